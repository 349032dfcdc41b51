"""The game whose disturbance is the fit's own error, which lets the data choose the bound.

With z = [x; u], F the fit, Σ its residuals' covariance and V = (Σₜ zₜzₜᵀ)⁻¹, the true plant is

    x⁺ = F z + Σ^½ (Ξ V^½ z + noise),

where Ξ has about standard normal entries. By small gain, a loop stands every ‖Ξ‖ ≤ r if it solves

    G = Σ^½,   stage cost zᵀ(W + γ²r²V)z − γ²wᵀw

at any γ, and its LEQG cost then bounds its mean cost on all of those plants.
"""

import math
from dataclasses import replace
from functools import cache

import numpy as np

from ..game.riccati import quickest_candidate
from ..game.verify import verified
from ..identification.arx.fit import Fit
from ..numerics.matrices import Array, largest_eigenvalue
from ..problem.problem import Problem
from ..synthesis.state.state_solver import Solver

# The search for γ moves by this factor at first,
_FIRST_STEP = 8.0
# and halves its logarithm so many times, which finds γ to 7%. The cost is flat there.
_HALVINGS = 5
# It looks for a feasible γ up to so many first steps above its guess. W then counts for nothing.
_REACH = 4


class FitErrorGame:
    """The games on a `fit`, whose `solver` has the stated cost and the residual as w."""

    def __init__(self, fit: Fit, solver: Solver) -> None:
        layout, self._problem = fit.layout, solver.problem
        game, n = self._problem.stated, fit.layout.n
        root = np.zeros((len(fit.estimate.inverse_factor), len(game.W)))
        columns = layout.game_order[: n + layout.m]
        root[:, np.r_[:n, game.n : game.n + game.m]] = fit.estimate.inverse_factor[:, columns]
        self._V: Array = root.T @ root
        # For much data the cost is LQR's + γ² tr(V cov z) + tr((GᵀPG)²) / 2γ², and tr(V cov z) is
        # the regressors over the samples. The last two terms balance near this γ.
        impulse = largest_eigenvalue(game.G.T @ self._problem.units.stated_P(solver.lqr.P) @ game.G)
        self._guess = math.sqrt(impulse) * (fit.estimate.samples / len(columns)) ** 0.25

    def problem(self, gamma: float, radius: float) -> Problem:
        game = self._problem.stated
        W = game.W + (gamma * radius) ** 2 * self._V
        return replace(self._problem, stated=game.with_matrices(game.F, W))

    def _cost(self, gamma: float, radius: float) -> float:
        problem = self.problem(gamma, radius)
        game = problem.game(gamma)
        solution = verified(game, quickest_candidate(game))
        return (
            problem.leqg_cost(problem.units.stated_P(solution.P), gamma) if solution else math.inf
        )

    def best_gamma(self, radius: float) -> float | None:
        """Return the γ of the least LEQG cost, or None if none is feasible for that radius r."""
        if not self._guess > 0:
            return None

        @cache
        def cost(place: float) -> float:
            return self._cost(self._guess * _FIRST_STEP**place, radius)

        # A larger γ is feasible wherever a smaller one is.
        if cost(0) == math.inf and cost(_REACH) == math.inf:
            return None
        best: float = next(place for place in range(_REACH + 1) if cost(place) < math.inf)
        for step in 0.5 ** np.arange(_HALVINGS + 1):
            for move in (step, -step):
                while abs(best + move) <= _REACH and cost(best + move) < cost(best):
                    best += move
        return float(self._guess * _FIRST_STEP**best)
