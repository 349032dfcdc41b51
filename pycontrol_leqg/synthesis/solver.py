"""The direct solver: a verified solution at a bound, the smallest bound, or the reason for none."""

import decimal
import math
from functools import cached_property

import numpy as np

from ..errors import ConvergenceError, InfeasibleError, ProblemError
from ..linalg.basics import EPS, has_full_rank, largest_eigenvalue
from ..linalg.game import Game
from ..linalg.riccati import UnboundedGame, doubling, schur_method
from ..linalg.verify import Solution, verified
from ..problem.bound import Bound
from ..problem.problem import Problem
from .assumptions import require_full_cost, require_stabilizable

DEFAULT_RTOL = 1e-6
# Bisection cannot split an interval much narrower than this.
FINEST_RTOL = 1e-14
# The ends of the search for γ∞: a stand-in for zero, and the edge of floating point.
_LEAST_GAMMA, _GREATEST_GAMMA = 1e-100, 1e300
# The search uses half of the tolerance. Just under half more is a margin against a knife edge.
_MARGIN_DIVISOR = 2.01

# Rounding can pull a mode that the cost misses just inside the unit circle, so slow loops get a
# rank test. After a failure the test is looser, as it then only has to name the cause.
_SLOW_DOUBLINGS = 8
_STRICT_RANK, _LOOSE_RANK = 1e-13, 1e-8


class Solver:
    """Solves one problem's games, sharing the work that does not depend on the bound."""

    def __init__(self, problem: Problem, method: str | None = None) -> None:
        self.problem = problem
        self._method = method
        self._known_regular = False

    @cached_property
    def lqr(self) -> Solution:
        """The solution at γ = ∞. If there is none, no bound has one, and this raises."""
        # The rank tests come before the fallback, as they cost far less than it does.
        for method, tolerance in (("doubling", _STRICT_RANK), ("slycot", _LOOSE_RANK)):
            solution = self._solve_lqr(method)
            if solution is not None:
                return self._unless_degenerate(solution)
            require_stabilizable(self.problem, tolerance)
            require_full_cost(self.problem, tolerance)
        raise ConvergenceError(
            "No stabilizing solution could be verified, even for LQR: the problem is within "
            "rounding of one that is not stabilizable, or whose cost misses a mode on the "
            "unit circle. Make Q and R positive definite, or sample more slowly."
        )

    def _solve_lqr(self, method: str) -> Solution | None:
        game = self.problem.game(math.inf)
        if method == "slycot":
            return verified(game, schur_method(game))
        return verified(game, doubling(game)) or verified(game, doubling(game, np.eye(game.n)))

    def _unless_degenerate(self, solution: Solution) -> Solution:
        game = self.problem.balanced
        if solution.doublings >= _SLOW_DOUBLINGS or not has_full_rank(game.W[game.u, game.u]):
            self.require_regular()
        return solution

    def require_regular(self) -> None:
        """Raise if the cost leaves the optimum undefined."""
        if not self._known_regular:
            require_full_cost(self.problem, _STRICT_RANK)
            self._known_regular = True

    def attempt(self, game: Game, method: str | None = None) -> Solution | None:
        """Solve a game in the problem's units that costs at least what its LQR problem does."""
        solution = None
        if method != "slycot":
            try:
                solution = verified(game, doubling(game, self.lqr.P, monotone=True))
            except UnboundedGame:
                return None
        if method != "doubling":
            solution = solution or verified(game, schur_method(game))
        return solution

    def solve(self, gamma: float) -> Solution:
        """The optimal gain at `gamma` by the chosen method, or the error that says why not."""
        method, solution = self._method, None
        if gamma == math.inf:
            solution = self.lqr if method is None else self._solve_lqr(method)
        else:
            game = self.problem.game(gamma)
            if method != "slycot":
                # Most problems need no shift, and so no LQR solution either.
                solution = verified(game, doubling(game))
            solution = solution or self.attempt(game, method)
        if solution is not None:
            return self._unless_degenerate(solution)
        self.require_feasible(gamma)
        raise ConvergenceError(
            f"gamma = {gamma:.6g} is feasible, but no solution could be verified there. "
            + ("Try a larger gamma." if method is None else "Try method=None.")
        )

    def require_feasible(self, gamma: float) -> None:
        smallest = self.smallest_gamma()
        if gamma < smallest:
            rounded_up = decimal.Context(6, decimal.ROUND_CEILING).create_decimal(smallest)
            raise InfeasibleError(
                f"gamma = {gamma:.6g} is too small: the smallest feasible bound is "
                f"{float(rounded_up):.6g}. Use a larger gamma, or relative_gamma (say 1.2).",
                smallest,
            )

    def resolve(self, bound: Bound) -> float:
        if not bound.relative or bound.value == math.inf:
            return bound.value
        return bound.value * self.smallest_gamma()

    def smallest_gamma(self, rtol: float = DEFAULT_RTOL) -> float:
        """A feasible bound within `rtol` of the infimum, by bisection."""
        balanced = self.problem.balanced

        def floor(solution: Solution) -> float:
            # P only grows as γ falls, and γ²I must stay above GᵀPG.
            block = balanced.disturbance_block(solution.P)
            if not np.isfinite(block).all():
                raise ProblemError("The cost of w overflows floating point. Change its units.")
            return math.sqrt(largest_eigenvalue(block))

        # Where w never reaches the cost the infimum is zero, and rounding sets the answer.
        reach = np.abs(balanced.G).max(initial=0.0) * math.sqrt(np.abs(self.lqr.P).max())
        low = max(floor(self.lqr), EPS * reach)
        if low == 0:
            low = EPS * np.abs(balanced.G).max(initial=0.0) or _LEAST_GAMMA
        high, growth = math.inf, 2.0
        while high > low * (1 + rtol / 2):
            gamma = low * growth if high == math.inf else low * math.sqrt(high / low)
            if gamma > _GREATEST_GAMMA:
                raise ConvergenceError("No finite gamma could be verified, although LQR can be.")
            solution = self.attempt(self.problem.game(gamma))
            if solution is None:
                low, growth = gamma, growth * 2
            else:
                low, high = max(low, floor(solution)), gamma
        padded = high * (1 + rtol / _MARGIN_DIVISOR)
        return float(padded if self.attempt(self.problem.game(padded)) else high)
