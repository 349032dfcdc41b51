"""A gain for the whole confidence set, near the nominal optimum."""

import math

import numpy as np
from scipy.optimize import minimize_scalar

from ..linalg.basics import Array, largest_eigenvalue
from ..linalg.search import edge
from ..linalg.verify import Solution, evaluate_policy
from ..synthesis.solver import Solver
from .certificate import SMALLEST_RADIUS
from .confidence import ConfidenceSet

# Aim a little inside the bound, so that the certificate's own tolerance cannot undo the design.
_MARGIN = 1 - 5e-4
_MULTIPLIERS = 7


class RobustDesign:
    """For each multiplier the design is one game. The feasible multipliers form an interval."""

    def __init__(self, solver: Solver, region: ConfidenceSet, gamma: float, nominal: Array) -> None:
        self._solver, self._region, self._gamma, self._nominal = solver, region, gamma, nominal
        # Below this, Δ could make even the LQR cost unbounded in one step.
        self._least = max(largest_eigenvalue(region.entry.T @ solver.lqr.P @ region.entry), 1e-60)
        # Above this, the cost on Δ's input breaks the bound by itself.
        self._most = edge(lambda t: self._solve(t, 0.0), self._least * 1e-8, self._least * 1e12, 11)
        self._feasible: float | None = None
        lowest = min(self._least, self._most / 100)
        search = minimize_scalar(
            lambda exponent: -self._largest_radius(math.exp(exponent)),
            bounds=(math.log(lowest), math.log(self._most)),
            options={"xatol": 0.02},
        )
        #: How much of the set some gain can cover. It is 1 if all of it.
        self.radius = float(-search.fun)

    def _solve(self, multiplier: float, radius: float = 1.0) -> Solution | None:
        return self._solver.attempt(self._region.game(self._gamma * _MARGIN, multiplier, radius))

    def _largest_radius(self, multiplier: float) -> float:
        if self._feasible is None and self._solve(multiplier):
            self._feasible = multiplier
        if self._feasible is not None:
            return 1.0
        return edge(lambda radius: self._solve(multiplier, radius), SMALLEST_RADIUS, 1.0, 11)

    def best(self) -> Solution | None:
        """The cheapest such gain that was found, evaluated on the fitted model."""
        if self._feasible is None:
            return None
        problem, gamma = self._solver.problem, self._gamma
        ends = [edge(self._solve, self._feasible, end, 8) for end in (self._least, self._most)]
        multipliers = [self._feasible, *np.geomspace(ends[0], ends[1], _MULTIPLIERS + 2)[1:-1]]
        gains = [self._towards_nominal(multiplier) for multiplier in multipliers]
        solutions = [evaluate_policy(problem.game(gamma), K) for K in gains if K is not None]
        return min(
            filter(None, solutions),
            key=lambda solution: problem.leqg_cost(problem.stated_P(solution.P), gamma),
            default=None,
        )

    def _towards_nominal(self, multiplier: float) -> Array | None:
        """The game's own gain is more careful than it must be: slide it to the set's edge."""
        central = self._solve(multiplier)
        if central is None:
            return None
        game = self._region.game(self._gamma * _MARGIN, multiplier)
        K, away = self._nominal, central.K - self._nominal
        return K + away * edge(lambda t: evaluate_policy(game, K + t * away), 1.0, 1e-3, 9)
