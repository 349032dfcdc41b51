"""The set of plants that the data cannot rule out."""

import math
from dataclasses import dataclass

import numpy as np

from ..linalg.basics import Array
from ..linalg.game import Game
from ..problem.problem import Problem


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
    def around(
        cls,
        problem: Problem,
        noise: Array,
        inverse_factor: Array,
        freedom: int,
        estimated_G: bool,
        confidence: float,
    ) -> "ConfidenceSet":
        """The columns of `inverse_factor` are those of [x; u; w]."""
        p = len(noise)
        # Two statements must then both be true, and each gets half of the risk.
        tail = math.sqrt(2 * math.log((1 + estimated_G) / (1 - confidence)))
        beta = math.sqrt(p) + math.sqrt(len(inverse_factor)) + tail
        # The noise is estimated too. As for Student's t, that widens the set on short records.
        spare = freedom - p + 1
        beta = math.sqrt(freedom * math.expm1(min(beta**2 / spare, 50.0)))

        units, n = problem.units.signals, problem.stated.n
        entry = np.zeros((n, p))
        entry[:p] = beta * noise / units[:p, None]
        probe = np.zeros((len(inverse_factor), len(units)))
        probe[:, : inverse_factor.shape[1]] = inverse_factor
        slack = (math.sqrt(p) + tail) / math.sqrt(freedom) if estimated_G else 0.0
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
