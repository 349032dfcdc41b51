"""What `autotune` tunes for, where the source is a log's process model."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..certification.feedback import Feedback
from ..identification.log import LogModels
from ..identification.process.plausible import ProcessSamples
from ..learning.process_design import ProcessPlant
from ..problem.dead_time import SHORT_CHAIN
from ..problem.sensing import SensedProblem
from ..results.certificate import Certificate
from ..results.evidence import Evidence
from .log_problem import BETTER_STEPS, LogTuningProblem
from .tuning_problem import Candidate, Track, Weights, lqg_candidate

# Slow noise still counts as white noise of at least its size over this.
_SLOW_NOISE = 3.0


class ProcessTuningProblem(LogTuningProblem):
    """Designs are made on a Padé model of any long dead time, and judged on the exact one."""

    # The certificate's samples share their refits with the search's, so less need be spared.
    allowed_failures = (0.8,)

    def __init__(self, log: LogModels, track: Track, dt: float | None) -> None:
        super().__init__(log, track, dt)
        self._plant = plant = ProcessPlant.of(log, self.stride, self.dt)
        self.certifier, self.description = plant.certifier(log, self.stride), log.description(True)
        samples = None if self.certifier.obstacle else self.certifier.other_plants()
        self.set_plants(
            [plant.exact], samples.resonances() if isinstance(samples, ProcessSamples) else ()
        )
        responses = np.transpose([one.response(self.grid) for one in plant.noises])
        self.noise = responses[..., None] * np.eye(len(self.measured))
        # Only noise that changes between samples makes a control chatter, so the usual limit is for
        # that.
        self.usual_sensor_noise = np.diag(
            [max(one.roughness, one.deviation / _SLOW_NOISE) for one in plant.noises]
        )
        if samples is not None:
            self.set_plant_samples(samples)

    def plants(self, weights: Weights) -> list[SensedProblem]:
        return [self._plant.sensed(self.tracked, self.weight(weights), SHORT_CHAIN)]

    def exact_plant(self, weights: Weights) -> Callable[[], SensedProblem]:
        return partial(self._plant.sensed, self.tracked, self.weight(weights))

    def optimum(self, weights: Weights) -> Candidate:
        return lqg_candidate(self.plants(weights)[0])

    def _model_keywords(self) -> dict[str, Any]:
        return {"method": "process"}

    def evidence(self, certificate: Certificate) -> Evidence:
        return self._plant.evidence(self.log, self.certifier, certificate)

    def better_experiment(self, feedback: Feedback, disk: float) -> str:
        return f"{BETTER_STEPS} Make the steps at least 3 times as large as in this log."
