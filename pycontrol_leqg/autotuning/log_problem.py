"""What `autotune` tunes for, where the source is a log."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..certification.certifier import Certifier
from ..certification.feedback import AnySamples, Feedback
from ..errors import ProblemError
from ..identification.log import LogModels
from ..loop.systems import Responses
from ..numerics.matrices import Array
from ..problem.problem import period_of
from ..problem.sensing import SensedProblem
from ..results.certificate import Certificate
from ..results.evidence import Evidence
from .tuning_problem import Track, TuningProblem, Weights

#: How the advice begins, where a certificate fails for want of data.
BETTER_STEPS = (
    "The plants that fit the data differ too much. Record again, with steps up and down added to "
    "each control, each held until the signals settle."
)

# With over two controls a margin is dear to find, so a search takes one draw in so many.
_SAMPLE_THINNING = 3
# By default, noise may move a control by this share of its range in the log.
_NOISE_SHARE = 0.1
# A period may differ from a multiple of the log's by this share, as a clock is never exact.
_CLOCK_ERROR = 0.01


class LogTuningProblem(TuningProblem):
    """What both of a log's models share. One step is so many of its rows, the `stride`."""

    certifier: Certifier
    #: Of the model, for the controller's printout.
    description: str

    def __init__(self, log: LogModels, track: Track, dt: float | None) -> None:
        self.log, self.dt = log, log.dt if dt is None else dt
        self.stride = 1 if dt is None else _stride(dt, period_of(log.dt))
        self.measured, self.controls = log.labels.measured, log.labels.controls
        self.sizes, self.usual_noise = log.sizes, _NOISE_SHARE * log.ranges
        self._track(track)

    def set_plant_samples(self, plants: AnySamples) -> None:
        m = len(self.controls)
        searched = plants.first(len(plants) // (_SAMPLE_THINNING if m > 2 else 1))
        values, denominators = searched.on_grid(self.grid)
        self.plant_samples = Responses(values[..., :m].copy(), denominators)

    def weight(self, weights: Weights) -> Array:
        """On [y; integrators; u]."""
        return np.diag(np.concatenate(self._diagonal(weights)))

    def keywords(self, weights: Weights) -> dict[str, Any] | None:
        if self.stride > 1:
            return None
        y, integrators, u = ([float(f"{w:.4g}") for w in one] for one in self._diagonal(weights))
        return {
            "Q": y + integrators,
            "R": u,
            "integral_action": self.tracked_names,
            **self._model_keywords(),
        }

    def _model_keywords(self) -> dict[str, Any]:
        raise NotImplementedError

    def exact_plant(self, weights: Weights) -> Callable[[], SensedProblem]:
        """What makes it in state space, where `plants` gives a stand-in."""
        raise NotImplementedError

    def evidence(self, certificate: Certificate) -> Evidence:
        raise NotImplementedError

    def better_experiment(self, feedback: Feedback, disk: float) -> str:
        """What to record, for that loop to be certified with that margin."""
        raise NotImplementedError


def _stride(dt: float, logged: float) -> int:
    stride = max(round(dt / logged), 1)
    if abs(dt / logged / stride - 1) > _CLOCK_ERROR:
        raise ProblemError(
            f"dt must be a whole multiple of the log's period, {logged:.6g}, as the log says "
            f"nothing of the times in between. The nearest is dt={stride * logged:.6g}."
        )
    return stride
