"""The direct solver: a verified solution at a bound, the smallest bound, or the reason for none."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..errors import ConvergenceError, LEQGError
from ..linalg.basics import has_full_rank
from ..linalg.game import BalancedGain, Game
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
from .bounds import too_small, warn_of_zero_limit
from .limit import DEFAULT_RTOL, LimitSearch, impulse_size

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
    G, negligible = problem.balanced.G, _CANCELLED * resolution**2
    # The sum over the impulses usually shows that the dearest is not negligible.
    if negligible * G.shape[1] < np.vdot(G, solution.P.dot(G)) < math.inf:
        return solution
    if impulse_size(problem, solution) ** 2 < negligible:
        return replace(solution, L=BalancedGain(np.zeros_like(solution.L)))
    return solution


class Solver:
    """Solves one problem's games, sharing the work that does not depend on the bound."""

    def __init__(self, problem: Problem, method: str | None = None) -> None:
        require_priced_controls(problem)
        self.problem = problem
        self._method = method
        self._known_regular = False

    @cached_property
    def lqr(self) -> Solution:
        """The solution at γ = ∞. If there is none, no bound has one, and this raises."""
        small = self.problem.stated.n <= SCHUR_UP_TO_STATES
        solution = (self._solve_lqr("slycot") if small else None) or self._solve_lqr("doubling")
        if solution is None:
            # The rank tests come before the fallback, as they cost far less than it does.
            require_stabilizable(self.problem)
            self.require_regular()
            solution = None if small else self._solve_lqr("slycot")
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
        raise self._failure(gamma)

    def _failure(self, gamma: float) -> LEQGError:
        limit = self._search.run(DEFAULT_RTOL)
        if gamma < limit.unverified:
            return too_small(gamma, limit.verified)
        if gamma < limit.verified:
            return ConvergenceError(
                f"gamma = {gamma:.9g} may be feasible, but rounding lets no solution be verified "
                f"there. Use {limit.verified:.9g} or more."
            )
        return ConvergenceError(
            f"gamma = {gamma:.6g} is feasible, but no solution could be verified there. "
            + ("Try a larger gamma." if self._method is None else "Try method=None.")
        )

    def resolve(self, bound: Bound) -> float:
        if not bound.relative or bound.value == math.inf:
            return bound.value
        smallest = self.smallest_gamma()
        if smallest <= 2 * self._search.least_gamma:
            warn_of_zero_limit(smallest)
        return bound.value * smallest

    def smallest_gamma(self, rtol: float = DEFAULT_RTOL) -> float:
        """A verified bound within `rtol` of the infimum."""
        return self._search.run(rtol).verified

    @property
    def _search(self) -> LimitSearch:
        return LimitSearch(self.problem, self.lqr, self.attempt)
