"""What `autotune` tunes for, where the source is a log."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import ProblemError
from ...loop.systems import ListedStack, Model, Responses
from ...numerics.matrices import Array
from ...problem.inputs import signals
from ...problem.problem import Problem, period_of
from ...problem.sensing import SensedProblem
from ...results.state_feedback import memory_entry, realization
from ...synthesis.state.state_solver import Solver
from ...trust.plants.plausible import held_for
from ..fitted import FittedProblem, measured_problem, problem_of
from .scores import search_grid
from .tuning_problem import Candidate, Track, TuningProblem, Weights, lqg_candidate

# With over two controls a margin is dear to find, so a search takes one draw in so many.
_SAMPLE_THINNING = 3
# By default, noise may move a control by this share of what it moved in the log.
_NOISE_SHARE = 0.2
# A period may differ from a multiple of the log's by this share, as a clock is never exact.
_CLOCK_ERROR = 0.01


class LogTuningProblem(TuningProblem):
    """Designs are made on the fit that `learn_from_data` uses, and judged on the validation
    model. At a longer period than the log's, they are made on that model too. Where there is none,
    or `on_fit`, the fit serves for both.
    """

    def __init__(
        self, fitted: FittedProblem, track: Track, dt: float | None, on_fit: bool = False
    ) -> None:
        self.fitted, fit, logged = fitted, fitted.fit, fitted.solver.problem.dt
        self._stride = 1 if dt is None else _stride(dt, period_of(logged))
        self.dt, self.asked_dt = logged if dt is None else dt, dt
        self.certifier = certifier = fitted.certifier
        if dt is not None:
            self.certifier = certifier = replace(certifier, period=dt, stride=self._stride)
        self.measured, self.controls = fit.layout.labels.measured, fit.layout.labels.controls
        self.sizes = fit.deviation[fit.layout.present]
        self._track(track)
        p, m = len(self.measured), len(self.controls)
        self.usual_noise = _NOISE_SHARE * self.sizes[p:]
        plausible = None if on_fit or certifier.obstacle else certifier.other_plants()
        if plausible is None:
            game = problem_of(fit, np.zeros((0, p)), 0.0, self.dt).stated
            F, noise = game.F[:, : game.n + m], fit.estimate.noise * fit.estimate.noisy[:, None]
        else:
            F = np.hstack(replace(plausible, stride=1).model(plausible.center)[:2])
            estimate = certifier.model.estimate
            noise = estimate.noise * estimate.noisy[:, None]
        self._F = _held(F, np.eye(len(F), p) @ noise, self._stride)
        A, inputs = np.hsplit(self._F, [len(F)])
        C, D = np.eye(p, len(A)), np.zeros((p, inputs.shape[1]))
        self.grid = search_grid([Model((A, inputs[:, :m], C, D[:, :m]), continuous=False)])
        values, denominators = ListedStack([Model((A, inputs, C, D), False)]).on_grid(self.grid)
        self.responses, self.noise = Responses(values[..., :m], denominators), values[..., m:]
        if plausible is not None:
            searched = plausible.first(len(plausible) // (_SAMPLE_THINNING if m > 2 else 1))
            values, denominators = searched.on_grid(self.grid)
            self.plant_samples = Responses(values[..., :m].copy(), denominators)

    def model(self, integrands: Array, weight: Array | float) -> Problem:
        p = len(self.measured)
        labels = replace(
            self.fitted.fit.layout.labels,
            disturbances=signals.numbered("w", self.noise.shape[-1]),
            memory=signals.numbered("memory", len(self._F) - p),
        )
        return measured_problem(self._F, labels, integrands, weight, self.dt)

    def weight(self, weights: Weights) -> Array:
        """On [y; integrators; u]."""
        return np.diag(np.concatenate(self._diagonal(weights)))

    def plants(self, weights: Weights) -> list[SensedProblem]:
        return [SensedProblem.of_first_states(self.model(self.tracked, self.weight(weights)))]

    def optimum(self, weights: Weights) -> Candidate:
        if self._stride > 1:
            return lqg_candidate(self.plants(weights)[0])
        problem = problem_of(self.fitted.fit, self.tracked, self.weight(weights), self.dt)
        K = problem.units.stated_K(Solver(problem).solve(math.inf).K)
        return Candidate(realization(problem, K), memory_entry(problem))

    def keywords(self, weights: Weights) -> dict[str, Any] | None:
        if self._stride > 1:
            return None
        y, integrators, u = ([float(f"{w:.4g}") for w in one] for one in self._diagonal(weights))
        lags = self.fitted.fit.layout.lags
        return {"Q": y + integrators, "R": u, "integral_action": self.tracked_names, "lags": lags}


def _stride(dt: float, logged: float) -> int:
    stride = max(round(dt / logged), 1)
    if abs(dt / logged / stride - 1) > _CLOCK_ERROR:
        raise ProblemError(
            f"dt must be a whole multiple of the log's period, {logged:.6g}, as the log says "
            "nothing "
            f"of the times in between. The nearest is dt={stride * logged:.6g}."
        )
    return stride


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
