"""The set of plants that the data cannot rule out."""

import math
from dataclasses import dataclass

import numpy as np

from ..linalg.basics import Array
from ..linalg.game import Game
from ..problem import Problem
from .identification import Fit


@dataclass(frozen=True)
class ConfidenceSet:
    """The plants [A B G] + entry @ Δ @ probe with ‖Δ‖ ≤ 1, in the problem's balanced units.

    Where G came from the residuals, its true size may also be 1 / (1 − `slack`) times as large.
    """

    problem: Problem
    entry: Array
    probe: Array
    slack: float

    @classmethod
    def around(cls, fit: Fit, problem: Problem, confidence: float) -> "ConfidenceSet":
        layout, freedom = fit.layout, fit.degrees_of_freedom
        estimated_G = not fit.recorded_disturbance and bool(fit.noisy.any())
        # Two statements must then both be true, and each gets half of the risk.
        tail = math.sqrt(2 * math.log((1 + estimated_G) / (1 - confidence)))
        beta = math.sqrt(layout.p) + math.sqrt(len(fit.inverse_factor)) + tail
        # The noise is estimated too. As for Student's t, that widens the set on short records.
        spare = freedom - layout.p + 1
        beta = math.sqrt(freedom * math.expm1(min(beta**2 / spare, 50.0)))

        units, n = problem.units, layout.n
        entry = np.zeros((n, layout.p))
        entry[: layout.p] = beta * fit.noise / units[: layout.p, None]
        probe = np.zeros((len(fit.inverse_factor), len(units)))
        probe[:, : layout.regressors] = fit.inverse_factor[:, layout.game_order]
        slack = (math.sqrt(layout.p) + tail) / math.sqrt(freedom) if estimated_G else 0.0
        return cls(problem, entry, probe * units, slack)

    def headroom(self, radius: float = 1.0) -> float:
        """The share of γ that is left once the size of G is allowed for."""
        return max(1 - radius * self.slack, 1e-9)

    def game(self, gamma: float, multiplier: float, radius: float = 1.0) -> Game:
        """A game whose admissible gains meet γ on the whole set, shrunk to `radius`.

        Δ's output is one more disturbance, and Δ's input one more cost, both weighted by
        `multiplier`.
        """
        gamma *= self.headroom(radius)
        nominal = self.problem.game(gamma)
        size, added = len(nominal.W), self.entry.shape[1]
        probe = self.probe[:, :size].copy()
        probe[:, nominal.w] /= gamma
        W = -np.eye(size + added)
        W[:size, :size] = nominal.W + multiplier * probe.T @ probe
        F = np.hstack([nominal.F, self.entry * (radius / math.sqrt(multiplier))])
        return Game(F, W, nominal.m)
