"""The search for γ∞ under state feedback."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..errors import ProblemError
from ..linalg.basics import EPS, all_finite, largest_eigenvalue
from ..linalg.floor import clairvoyant_floor
from ..linalg.game import Game
from ..linalg.margin import root_and_margin
from ..linalg.riccati import quickest_candidate
from ..linalg.verify import Solution, verified
from ..problem.problem import Problem
from .bounds import lowest_feasible, zero_crossing

DEFAULT_RTOL = 1e-6
# Bisection cannot split an interval much narrower than this.
FINEST_RTOL = 1e-14
# Stands in for a bound of zero.
LEAST_GAMMA = 1e-100
# The search uses half of the tolerance. Just under half more is a margin against a knife edge.
_MARGIN_DIVISOR = 2.01


def impulse_size(problem: Problem, solution: Solution) -> float:
    """The root of the most that a unit impulse of w costs."""
    game = problem.balanced
    block = game.G.T.dot(solution.P).dot(game.G) + game.W[game.w, game.w]
    if not all_finite(block):
        raise ProblemError("The cost of w overflows floating point. Change its units.")
    return math.sqrt(largest_eigenvalue(block))


class Limit(NamedTuple):
    """The smallest bound with a `verified` solution, and the smallest that seems feasible."""

    verified: float
    unverified: float


class LimitSearch:
    """`attempt` gives a game's verified solution, by a named method or else by any."""

    def __init__(
        self,
        problem: Problem,
        lqr: Solution,
        attempt: Callable[[Game, str | None], Solution | None],
    ) -> None:
        self._problem, self._lqr, self._attempt = problem, lqr, attempt

    @property
    def least_gamma(self) -> float:
        """Where w never reaches the cost the infimum is zero, and rounding sets the answer."""
        size = np.abs(self._problem.balanced.G).max(initial=0.0)
        least = max(self._problem.resolution, EPS * size * math.sqrt(np.abs(self._lqr.P).max()))
        return float(least or EPS * size or LEAST_GAMMA)

    def run(self, rtol: float) -> Limit:
        """At a floor if that is feasible, or else where the margin crosses zero.

        Only the answer and its neighbour are verified. Where rounding leaves them in doubt, it
        bisects on verified solutions alone.
        """
        game_at, sinusoid = (
            self._problem.game,
            clairvoyant_floor(self._problem.balanced, self._lqr.P),
        )
        low = max(self._floor(self._lqr), self.least_gamma, sinusoid)
        nearest = low * (1 + rtol / 2)
        root, margin = root_and_margin(game_at(nearest))
        if not -math.inf < margin < 0:
            found = nearest if verified(game_at(nearest), root) else self._bisected(low, rtol)
            return Limit(found, found)
        found, below = zero_crossing(self._margin, nearest, margin, rtol / 2)
        # Rounding can move the margin's zero, which a solution just below it would show.
        under, jumps = found / (1 + rtol / 2), below == -math.inf
        if found == math.inf or self._attempt(game_at(under), None if jumps else "doubling"):
            found = self._bisected(low, rtol, under)
            return Limit(found, found)
        padded = found * (1 + rtol / _MARGIN_DIVISOR)
        game = game_at(padded)
        if verified(game, quickest_candidate(game)) or self._attempt(game, None):
            return Limit(padded, padded)
        found = self._bisected(low, rtol)
        return Limit(found, found if jumps else min(found, padded))

    def _margin(self, gamma: float) -> float:
        return root_and_margin(self._problem.game(gamma))[1]

    def _floor(self, solution: Solution) -> float:
        """P only grows as γ falls, and Γww(P) must stay negative."""
        game = self._problem.balanced
        if game.continuous:
            return math.sqrt(largest_eigenvalue(game.W[game.w, game.w]))
        return impulse_size(self._problem, solution)

    def _floor_at(self, gamma: float) -> float | None:
        solution = self._attempt(self._problem.game(gamma), None)
        return None if solution is None else self._floor(solution)

    def _bisected(self, low: float, rtol: float, high: float = math.inf) -> float:
        # In continuous time the floor says little, and an impulse's cost is the better guess.
        guess = max(low, impulse_size(self._problem, self._lqr))
        high = lowest_feasible(self._floor_at, low, guess, rtol / 2, high)
        padded = high * (1 + rtol / _MARGIN_DIVISOR)
        return float(high if self._floor_at(padded) is None else padded)
