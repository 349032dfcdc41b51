"""State feedback: a checked gain at a bound, the smallest bound, or the reason for none."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from ...errors import ConvergenceError, ProblemError, log_fallback
from ...game.equilibrium import Equilibrium
from ...game.game import BalancedGain, Game
from ...game.riccati import SCHUR_UP_TO_STATES, doubling, schur_method
from ...game.roots import accurate_root, corrected
from ...game.verify import Solution, checked, verified
from ...numerics.matrices import EPS, Array, all_finite, has_full_rank, largest_eigenvalue
from ...problem.problem import Problem
from ..search.bracket import LEAST_GAMMA, Bracket, bracket
from ..search.gamma_search import Search
from ..search.lower_bound import sinusoid_lower_bound
from .assumptions import (
    require_full_cost,
    require_priced_controls,
    require_stabilizable,
    unexplained_failure,
)

# Rounding can pull a mode that the cost misses just inside the boundary of stability, so loops
# that take this long to settle get a rank test.
_SLOW = 256
# Below this share of the resolution, squared, what w costs is rounding.
_CANCELLED = 0.1
# Below this multiple of the resolution, what an impulse of w costs may be the error in P.
_FELT = 1e3
# Up to this size the smallest bound is confirmed by a checked gain. Above it, a sweep would take
# longer than the whole search, and a root of the Riccati equation confirms it.
_CHECKED_UP_TO_STATES = 100


def plainly_regular(game: Game, duration: float) -> bool:
    """Whether an optimal loop's speed shows that the cost sees every control and every motion."""
    return duration < _SLOW and has_full_rank(game.W[game.u, game.u])


def _impulse_size(game: Game, P: Array) -> float:
    """Return the root of the most that a unit impulse of w costs."""
    block = game.G.T.dot(P).dot(game.G) + game.W[game.w, game.w]
    if not all_finite(block):
        raise ProblemError("The cost of w overflows floating point. Change its units.")
    return math.sqrt(largest_eigenvalue(block))


def without_idle_disturbance(problem: Problem, solution: Solution) -> Solution:
    """Set the worst w to zero where the gain cancels it, in place of what rounding leaves."""
    game, negligible = problem.balanced, _CANCELLED * problem.resolution**2
    # The mean cost of an impulse is quicker to find than the largest, and usually settles it.
    is_felt = negligible * game.q < np.vdot(game.G, solution.P.dot(game.G)) < math.inf
    if not is_felt and _impulse_size(game, solution.P) ** 2 < negligible:
        return replace(solution, L=BalancedGain(np.zeros_like(solution.L)))
    return solution


class Solver(Search[Solution]):
    """The solver of one problem's games, which shares the work that is the same for any bound."""

    def __init__(self, problem: Problem, method: str | None = None) -> None:
        require_priced_controls(problem)
        self.problem = problem
        self._method = method
        self._known_regular = False
        self._equilibrium = lru_cache(2)(lambda gamma: Equilibrium(problem.game(gamma)))

    def _candidates(self, game: Game, method: str | None) -> Iterator[Array | None]:
        """Yield candidates for P by a named method, or else by each, with the quicker first."""
        small = game.n <= SCHUR_UP_TO_STATES
        if method == "slycot" or (method is None and small):
            yield schur_method(game)
        if method != "slycot":
            if method is None and small:
                log_fallback("Doubling is tried", "the Schur method's solution did not pass")
            yield doubling(game)
            log_fallback(
                "Doubling is tried with a terminal cost", "its first solution did not pass"
            )
            # A terminal cost admits a singular R, and a Q that misses an unstable mode.
            yield doubling(game, np.eye(game.n))

    def _optimum(self, game: Game, method: str | None) -> Solution | None:
        tried = (verified(game, P) for P in self._candidates(game, method))
        return next(filter(None, tried), None)

    @cached_property
    def lqr(self) -> Solution:
        """The solution at γ = ∞. If there is none, no bound has one, and this raises."""
        game = self.problem.game(math.inf)
        solution = self._optimum(game, None)
        if solution is None:
            # The rank tests cost far less than the other candidates do.
            require_stabilizable(self.problem)
            self.require_regular()
            solution = checked(game, accurate_root(game, schur_method(game)))
        if solution is None:
            raise unexplained_failure(self.problem)
        return self._unless_degenerate(solution)

    def _unless_degenerate(self, solution: Solution) -> Solution:
        if not plainly_regular(self.problem.balanced, solution.duration):
            self.require_regular()
        return solution

    def require_regular(self) -> None:
        """Raise if the cost leaves the optimum undefined."""
        if not self._known_regular:
            require_full_cost(self.problem)
            self._known_regular = True

    def design(self, gamma: float, bound: float) -> Solution | None:
        game = self.problem.game(gamma)
        if gamma != bound:
            roots = (corrected(game, P) for P in self._candidates(game, self._method))
            if (root := next(filter(None, roots), None)) is None:
                return None
            solution = verified(self.problem.game(bound), root.P, BalancedGain(-root.V[: game.m]))
        elif gamma == math.inf and self._method is None:
            solution = self.lqr
        else:
            solution = self._optimum(game, self._method)
            if solution is None and self._method is None and gamma > self._lower_bound:
                solution = checked(game, accurate_root(game, schur_method(game)))
        if solution is None:
            return None
        return without_idle_disturbance(self.problem, self._unless_degenerate(solution))

    def solve(self, gamma: float) -> Solution:
        if self._method is None:
            return super().solve(gamma)
        if found := self.design(gamma, gamma) or self.inside(gamma):
            return found
        Solver(self.problem).solve(gamma)
        raise ConvergenceError(
            f"gamma = {gamma:.6g} is feasible, but that method's solution could not be verified. "
            "Use method=None."
        )

    def is_feasible(self, gamma: float) -> bool:
        found = self._equilibrium(gamma)
        if found.game.n > _CHECKED_UP_TO_STATES:
            root = found.polished or found.root
            return bool(root and root.is_admissible)
        return bool(checked(found.game, found.root) or self.inside(gamma))

    def norm(self, design: Solution) -> float:
        return self.problem.hinf_norm(self.problem.units.stated_K(design.K))

    def bracket(self, rtol: float) -> Bracket:
        return bracket(self._lower_bound, self.slack, rtol, self.problem.stated.n)

    @cached_property
    def _lower_bound(self) -> float:
        game, P = self.problem.balanced, self.lqr.P
        # P only grows as γ falls, and Γww(P) must stay negative.
        at_once = _impulse_size(game, 0 * P if game.continuous else P)
        if at_once < _FELT * self.problem.resolution and not game.continuous:
            at_once = 0.0
        return max(at_once, sinusoid_lower_bound(game, P), self.least_gamma)

    def slack(self, gamma: float, accurate: bool) -> float | None:
        return self._equilibrium(gamma).slack(accurate)

    @property
    def least_gamma(self) -> float:
        size = np.abs(self.problem.balanced.G).max(initial=0.0)
        least = max(self.problem.resolution, EPS * size * math.sqrt(np.abs(self.lqr.P).max()))
        return float(least or EPS * size or LEAST_GAMMA)
