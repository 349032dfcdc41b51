"""What `autotune` tunes for, where the source is a log's model with lags."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..certification.certifier import rounded_up
from ..certification.feedback import Feedback
from ..identification.arx.plausible import PlantSamples, held_for
from ..identification.log import LogModels
from ..learning.fitted import measured_problem, problem_of
from ..loop.systems import ListedStack, Model, Responses
from ..numerics.matrices import Array
from ..problem.inputs import signals
from ..problem.problem import Problem
from ..problem.sensing import SensedProblem
from ..results.certificate import Certificate
from ..results.evidence import Evidence
from ..results.state_feedback import memory_entry, realization
from ..synthesis.state.state_solver import Solver
from .log_problem import BETTER_STEPS, LogTuningProblem
from .scores import search_grid
from .tuning_problem import Candidate, Track, Weights, lqg_candidate

# For advice, the plants' spread is tried at these shares, which take 1/share² times the samples.
_SHARES = 0.5, 0.3, 0.1


class LagsTuningProblem(LogTuningProblem):
    """Designs are made on the fit that `learn_from_data` uses, and judged on the validation
    model. At a longer period than the log's, they are made on that model too. Where there is none,
    or `on_fit`, the fit serves for both.
    """

    def __init__(
        self, log: LogModels, track: Track, dt: float | None, on_fit: bool = False
    ) -> None:
        super().__init__(log, track, dt)
        self.certifier = certifier = replace(
            log.certifier(False), period=self.period, stride=self.stride
        )
        self._fit, self.description = log.lags, log.description(False)
        p, m, estimate = len(self.measured), len(self.controls), self._fit.estimate
        plausible = None if on_fit or certifier.obstacle else self._other_plants()
        if plausible is None:
            game = problem_of(self._fit, np.zeros((0, p)), 0.0, self.dt).stated
            F = game.F[:, : game.n + m]
        else:
            F = np.hstack(replace(plausible, stride=1).model(plausible.center)[:2])
            estimate = certifier.model.estimate
        noise = estimate.noise * estimate.noisy[:, None]
        self._F = _held(F, np.eye(len(F), p) @ noise, self.stride)
        A, inputs = np.hsplit(self._F, [len(F)])
        C, D = np.eye(p, len(A)), np.zeros((p, inputs.shape[1]))
        self.grid = search_grid([Model((A, inputs[:, :m], C, D[:, :m]), continuous=False)])
        values, denominators = ListedStack([Model((A, inputs, C, D), False)]).on_grid(self.grid)
        self.responses, self.noise = Responses(values[..., :m], denominators), values[..., m:]
        if plausible is not None:
            self.set_plant_samples(plausible)

    def _other_plants(self) -> PlantSamples:
        plants = self.certifier.other_plants()
        assert isinstance(plants, PlantSamples)
        return plants

    def _problem(self, integrands: Array, weight: Array | float) -> Problem:
        labels = replace(
            self.log.labels,
            disturbances=signals.numbered("w", self.noise.shape[-1]),
            memory=signals.numbered("memory", len(self._F) - len(self.measured)),
        )
        return measured_problem(self._F, labels, integrands, weight, self.dt)

    def plants(self, weights: Weights) -> list[SensedProblem]:
        return [SensedProblem.of_first_states(self._problem(self.tracked, self.weight(weights)))]

    def optimum(self, weights: Weights) -> Candidate:
        if self.stride > 1:
            return lqg_candidate(self.plants(weights)[0])
        problem = problem_of(self._fit, self.tracked, self.weight(weights), self.dt)
        K = problem.units.stated_K(Solver(problem).solve(math.inf).K)
        return Candidate(realization(problem, K), memory_entry(problem))

    def _model_keywords(self) -> dict[str, Any]:
        return {"lags": self._fit.layout.lags}

    def evidence(self, certificate: Certificate) -> Evidence:
        return Evidence(
            self._fit.operating_point(),
            certificate,
            self.certifier.diagnostics,
            self._problem(np.zeros((0, len(self.measured))), 0.0).plant,
            self.sizes,
            self.certifier.shown_plants(),
        )

    def better_experiment(self, feedback: Feedback, disk: float) -> str:
        """Its size is that by which the plants would have to close in on the validation model."""
        certifier, plants = self.certifier, self._other_plants()

        def would_hold(share: float) -> bool:
            closer = plants.shrunk(share, plants.center, certifier.model.estimate.definite_noise)
            return feedback.margins(closer, certifier.rank, certifier.period).disk > disk

        share = next(filter(would_hold, _SHARES[:-1]), _SHARES[-1])
        samples = rounded_up(certifier.diagnostics.samples / share**2, 2)
        return (
            f"{BETTER_STEPS} Make the steps at least {1 / share:.2g} times as large as in this "
            f"log, or record {samples:,.0f} samples."
        )


def _held(F: Array, noise: Array, stride: int) -> Array:
    """[A B G], with the controls held for so many steps. Each of those steps has its own noise."""
    A, B = np.hsplit(F, [len(F)])
    total = noise
    # By the binary digits of the stride, so that a long one takes no longer.
    power = A
    for digit in bin(stride)[3:]:
        total, power = np.hstack([total, power @ total]), power @ power
        if digit == "1":
            total, power = np.hstack([noise, A @ total]), A @ power
        total = np.linalg.qr(total.T)[1].T
    return np.hstack([*held_for(A, B, stride), total])
