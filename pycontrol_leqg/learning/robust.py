"""A gain for the whole confidence set, near the nominal optimum."""

import contextlib
import math

import numpy as np
from scipy.optimize import minimize_scalar

from ..linalg.basics import Array, diagonal_scale, largest_eigenvalue
from ..linalg.game import BalancedGain
from ..linalg.search import edge
from ..linalg.verify import Solution, evaluate_policy
from ..synthesis.analysis import worst_case_covariance
from ..synthesis.solver import Solver
from ..trust.certify import SMALLEST_RADIUS
from ..trust.confidence import ConfidenceSet
from .nearest import nearest_gain

# Aim a little inside the bound, so that the certificate's own tolerance cannot undo the design.
_MARGIN = 1 - 5e-4


class RobustDesign:
    """For each multiplier the design is one game. The feasible multipliers form an interval."""

    def __init__(
        self, solver: Solver, region: ConfidenceSet, gamma: float, nominal: BalancedGain
    ) -> None:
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
        """The passing gain nearest the nominal one, evaluated on the fitted model."""
        if self._feasible is None:
            return None
        ends = [edge(self._solve, self._feasible, end, 6) for end in (self._least, self._most)]
        multiplier = math.sqrt(ends[0] * ends[1])
        central = self._solve(multiplier)
        if central is None:
            return None
        # The game's own gain is more careful than it must be. Slide it to the edge, then along it.
        aim, away = self._gamma * _MARGIN, central.K - self._nominal
        game = self._region.game(aim, multiplier)
        share = edge(
            lambda t: evaluate_policy(game, BalancedGain(self._nominal + t * away)), 1.0, 1e-3, 7
        )
        K = BalancedGain(self._nominal + share * away)
        # A breakdown in SLSQP costs only the refinement.
        with contextlib.suppress(np.linalg.LinAlgError):
            K = nearest_gain(self._region, aim, (K, multiplier), self._nominal, self._metric())
        return evaluate_policy(self._solver.problem.game(self._gamma), K)

    def _metric(self) -> tuple[Array, Array]:
        """Factors for which the cost of K* + left Z right is ‖Z‖² more, to second order."""
        problem, optimum = self._solver.problem, self._solver.solve(self._gamma)
        game = problem.game(self._gamma)
        flexibility = np.linalg.inv(game.input_rows(optimum.P)[:, game.n :])[: game.m, : game.m]
        covariance = worst_case_covariance(problem, self._gamma, optimum)
        if covariance is None:
            covariance = np.eye(game.n)
        # States that w never reaches must still have a finite scale.
        covariance = covariance + np.diag(1e-9 * diagonal_scale(covariance.diagonal()))
        return np.linalg.cholesky(flexibility), np.linalg.inv(np.linalg.cholesky(covariance))
