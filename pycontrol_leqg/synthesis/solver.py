"""The direct solver: a verified solution at a bound, the smallest bound, or the reason for none."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..errors import ConvergenceError, ProblemError
from ..linalg.basics import EPS, all_finite, has_full_rank, largest_eigenvalue
from ..linalg.floor import clairvoyant_floor
from ..linalg.game import BalancedGain, Game
from ..linalg.margin import root_and_margin
from ..linalg.riccati import (
    SCHUR_UP_TO_STATES,
    UnboundedGame,
    doubling,
    quickest_candidate,
    schur_method,
)
from ..linalg.verify import Solution, verified
from ..problem.bound import Bound
from ..problem.problem import Problem
from .assumptions import (
    require_full_cost,
    require_priced_controls,
    require_stabilizable,
    unexplained_failure,
)
from .bounds import lowest_feasible, too_small, warn_of_zero_limit, zero_crossing

DEFAULT_RTOL = 1e-6
# Bisection cannot split an interval much narrower than this.
FINEST_RTOL = 1e-14
# Stands in for a bound of zero.
LEAST_GAMMA = 1e-100
# The search uses half of the tolerance. Just under half more is a margin against a knife edge.
_MARGIN_DIVISOR = 2.01

# Rounding can pull a mode that the cost misses just inside the boundary of stability, so loops
# that take this long to settle get a rank test.
_SLOW = 256
# Below this share of the resolution, squared, what w costs is rounding.
_CANCELLED = 0.1


def plainly_regular(game: Game, solution: Solution) -> bool:
    """Whether the solution itself shows that the cost sees every control and every motion."""
    return solution.duration < _SLOW and has_full_rank(game.W[game.u, game.u])


def confirmed(problem: Problem, solution: Solution, gamma: float) -> Solution:
    """The last word on a solution of ``problem.game(gamma)``, where w can be cancelled."""
    resolution = problem.resolution
    if gamma < resolution:
        norm = problem.hinf_norm(problem.units.stated_K(solution.K))
        if not norm < gamma:
            raise ConvergenceError(
                f"gamma = {gamma:.6g} is below what rounding lets this problem decide: the "
                f"gain found has H-infinity norm {norm:.3g}. Use {resolution:.3g} or more."
            )
    if _felt(problem, solution) ** 2 < _CANCELLED * resolution**2:
        return replace(solution, L=BalancedGain(np.zeros_like(solution.L)))
    return solution


def _felt(problem: Problem, solution: Solution) -> float:
    """The root of the most that a unit impulse of w costs."""
    game = problem.balanced
    block = game.G.T.dot(solution.P).dot(game.G) + game.W[game.w, game.w]
    if not all_finite(block):
        raise ProblemError("The cost of w overflows floating point. Change its units.")
    return math.sqrt(largest_eigenvalue(block))


class Solver:
    """Solves one problem's games, sharing the work that does not depend on the bound."""

    def __init__(self, problem: Problem, method: str | None = None) -> None:
        require_priced_controls(problem)
        self.problem = problem
        self._method = method
        self._known_regular = False
        # A search that found this bound feasible, but could not verify it, leaves it here.
        self._likely_feasible = math.inf

    @cached_property
    def lqr(self) -> Solution:
        """The solution at γ = ∞. If there is none, no bound has one, and this raises."""
        solution = self._solve_lqr("doubling")
        if solution is None:
            # The rank tests come before the fallback, as they cost far less than it does.
            require_stabilizable(self.problem)
            self.require_regular()
            solution = self._solve_lqr("slycot")
        if solution is None:
            raise unexplained_failure(self.problem)
        return self._unless_degenerate(solution)

    def _solve_lqr(self, method: str) -> Solution | None:
        game = self.problem.game(math.inf)
        if method == "slycot":
            return verified(game, schur_method(game))
        return verified(game, doubling(game)) or verified(game, doubling(game, np.eye(game.n)))

    def _unless_degenerate(self, solution: Solution) -> Solution:
        if not plainly_regular(self.problem.balanced, solution):
            self.require_regular()
        return solution

    def require_regular(self) -> None:
        """Raise if the cost leaves the optimum undefined."""
        if not self._known_regular:
            require_full_cost(self.problem)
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

    def _solution(self, game: Game, method: str | None = None) -> Solution | None:
        """Most problems need no shift, and so no LQR solution either."""
        solution = None
        if method is None:
            solution = verified(game, quickest_candidate(game))
        if method == "doubling" or (method is None and game.n <= SCHUR_UP_TO_STATES):
            solution = solution or verified(game, doubling(game))
        return solution or self.attempt(game, method)

    def solve(self, gamma: float) -> Solution:
        """The optimal gain at `gamma` by the chosen method, or the error that says why not."""
        method = self._method
        if gamma == math.inf:
            solution = self.lqr if method is None else self._solve_lqr(method)
        else:
            solution = self._solution(self.problem.game(gamma), method)
        if solution is not None:
            return confirmed(self.problem, self._unless_degenerate(solution), gamma)
        self.require_feasible(gamma)
        raise ConvergenceError(
            f"gamma = {gamma:.6g} is feasible, but no solution could be verified there. "
            + ("Try a larger gamma." if method is None else "Try method=None.")
        )

    def require_feasible(self, gamma: float) -> None:
        smallest = self.smallest_gamma()
        if self._likely_feasible <= gamma < smallest:
            raise ConvergenceError(
                f"gamma = {gamma:.6g} may be feasible, but rounding lets no solution be verified "
                f"there. Use {smallest:.9g} or more."
            )
        if gamma < smallest:
            raise too_small(gamma, smallest)

    def resolve(self, bound: Bound) -> float:
        if not bound.relative or bound.value == math.inf:
            return bound.value
        smallest = self.smallest_gamma()
        if smallest <= 2 * self._least_gamma:
            warn_of_zero_limit(smallest)
        return bound.value * smallest

    @cached_property
    def _least_gamma(self) -> float:
        """Where w never reaches the cost the infimum is zero, and rounding sets the answer."""
        size = np.abs(self.problem.balanced.G).max(initial=0.0)
        least = max(self.problem.resolution, EPS * size * math.sqrt(np.abs(self.lqr.P).max()))
        return least or EPS * size or LEAST_GAMMA

    def _floor(self, solution: Solution) -> float:
        """P only grows as γ falls, and Γww(P) must stay negative."""
        game = self.problem.balanced
        if game.continuous:
            return math.sqrt(largest_eigenvalue(game.W[game.w, game.w]))
        return _felt(self.problem, solution)

    def smallest_gamma(self, rtol: float = DEFAULT_RTOL) -> float:
        """A verified bound within `rtol` of the infimum."""
        sinusoid = clairvoyant_floor(self.problem.balanced, self.lqr.P)
        low = max(self._floor(self.lqr), self._least_gamma, sinusoid)
        return self._by_margin(low, rtol) or self._by_bisection(low, rtol)

    def _by_margin(self, low: float, rtol: float) -> float | None:
        """Only the answer is verified. None where rounding leaves it in doubt."""
        game_at, nearest = self.problem.game, low * (1 + rtol / 2)
        root, margin = root_and_margin(game_at(nearest))
        if not -math.inf < margin < 0:
            return nearest if verified(game_at(nearest), root) else None
        found, below = zero_crossing(
            lambda gamma: root_and_margin(game_at(gamma))[1], nearest, margin, rtol / 2
        )
        if found == math.inf or (below == -math.inf and self.attempt(game_at(found / (1 + rtol)))):
            return None
        padded = found * (1 + rtol / _MARGIN_DIVISOR)
        if self._solution(game_at(padded)):
            return padded
        self._likely_feasible = padded if below > -math.inf else math.inf
        return None

    def _by_bisection(self, low: float, rtol: float) -> float:
        def floor_at(gamma: float) -> float | None:
            solution = self.attempt(self.problem.game(gamma))
            return None if solution is None else self._floor(solution)

        # In continuous time the floor says little, and an impulse's cost is the better guess.
        high = lowest_feasible(floor_at, low, max(low, _felt(self.problem, self.lqr)), rtol / 2)
        padded = high * (1 + rtol / _MARGIN_DIVISOR)
        return float(padded if self.attempt(self.problem.game(padded)) else high)
