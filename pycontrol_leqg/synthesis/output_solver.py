"""A checked output-feedback controller at a bound, the smallest bound, or the reason for none."""

import contextlib
import math
from functools import cache, cached_property

import numpy as np

from ..errors import ConvergenceError, LEQGError, warn
from ..linalg.game import BalancedGain
from ..linalg.riccati import quickest_candidate
from ..linalg.verify import evaluate_policy, verified
from ..problem.bound import Bound
from ..problem.sensing import Matrices, SensedProblem
from ..results.output_feedback import CheckedLoop
from .bounds import lowest_feasible, too_small, zero_crossing
from .limit import DEFAULT_RTOL, LEAST_GAMMA
from .regularize import COARSER_SHARES, SHARES, Regularizer
from .two_games import TwoGames

# Regularizing less is worth it while the smallest bound falls by this factor, and a controller at
# the second factor above that bound can still be checked.
_WORTHWHILE, _ROOM = 0.998, 1.01
# The search for γ∞ goes no lower than this share of the problem's resolution.
_DEPTH = 1e-2
# The quick search is confirmed by verified solutions this factor away.
_NEARBY = 1.0005


def checked_loop(sensed: SensedProblem, controller: Matrices, gamma: float) -> CheckedLoop | None:
    """The bounded real lemma, on the loop that these very matrices close."""
    # Where an estimate tracks a slow state closely, only their difference shows the slow pole well.
    for by_error in (False, True)[: 1 + (len(controller[0]) == sensed.problem.stated.n)]:
        with contextlib.suppress(np.linalg.LinAlgError, LEQGError):
            loop = sensed.closed_by(controller, by_error)
            game = loop.balanced.priced(gamma)
            solution = verified(game, quickest_candidate(game)) if game.q else None
            solution = solution or evaluate_policy(game, BalancedGain(np.zeros((0, game.n))))
            if solution is not None:
                checked = CheckedLoop(controller, loop, loop.units.stated_P(solution.P))
                if gamma >= loop.resolution or checked.hinf_norm() < gamma:
                    return checked
    return None


class OutputSolver:
    """Solves one problem, regularized as far as it must be."""

    def __init__(self, sensed: SensedProblem) -> None:
        self.sensed, self._regularizer = sensed, Regularizer(sensed)
        singular = self._regularizer.is_needed
        self._finer = SHARES if singular else (0.0,)
        self._coarser = COARSER_SHARES if singular else ()
        self._games = cache(lambda share: TwoGames(self._regularizer.regular(share)))
        self._used: list[float] = []
        self._searched = 0.0

    def _design(self, gamma: float, share: float) -> CheckedLoop | None:
        controller = self._games(share).controller(gamma)
        return controller and checked_loop(self.sensed, controller, gamma)

    def _first_design(self, gamma: float) -> tuple[CheckedLoop, float] | None:
        designs = ((self._design(gamma, share), share) for share in self._finer + self._coarser)
        return next(((design, share) for design, share in designs if design), None)

    def solve(self, gamma: float) -> CheckedLoop:
        found = self._first_design(gamma)
        if found is not None:
            self._used.append(found[1])
            return found[0]
        smallest = self.smallest_gamma()
        if gamma < smallest:
            raise too_small(gamma, smallest)
        raise ConvergenceError(
            f"gamma = {gamma:.6g} is feasible, but no controller could be verified there. Its "
            f"gains grow without bound towards {smallest:.6g}, so try a larger gamma."
        )

    def design(self, bound: Bound) -> tuple[CheckedLoop, float]:
        """The design for a bound as the user gave it, and that bound."""
        gamma = bound.value
        if bound.relative and gamma < math.inf:
            # The design's own check stands in for confirming that the search's answer is feasible.
            gamma = bound.value * self.smallest_gamma(confirm=False)
            with contextlib.suppress(LEQGError):
                return self.solve(gamma), gamma
            gamma = bound.value * self.smallest_gamma()
        return self.solve(gamma), gamma

    def smallest_gamma(self, rtol: float = DEFAULT_RTOL, confirm: bool = True) -> float:
        """A bound within `rtol` of the infimum, at which both games have a solution."""
        share = self._finer[0]
        smallest = self._search(share, rtol, confirm)
        for finer in self._finer[1:]:
            if self._games(finer).margin(_WORTHWHILE * smallest) <= 0:
                break
            better = self._search(finer, rtol, confirm)
            if not self._design(_ROOM * better, finer):
                break
            smallest, share = better, finer
        self._searched = share
        return smallest

    @cached_property
    def _lqg_norm(self) -> float:
        found = self._first_design(math.inf)
        if found is None:
            raise ConvergenceError(
                "No controller could be verified, even for gamma=inf. The loop is too "
                "ill-conditioned for double precision, or its feedthrough makes it ill-posed."
            )
        return max(found[0].hinf_norm(), LEAST_GAMMA)

    def _search(self, share: float, rtol: float, confirm: bool) -> float:
        """By the games' quick margin where it can be confirmed, and otherwise by bisection."""
        games, least = self._games(share), _DEPTH * self.sensed.problem.resolution or LEAST_GAMMA
        found, below = max(games.floor(), least) * (1 + rtol / 2), 0.0
        if (margin := games.margin(found)) <= 0:
            found, below = zero_crossing(games.margin, found, margin, rtol)
        # A root that is indefinite proves that a bound is infeasible. A missing root does not.
        in_doubt = below == -math.inf or (confirm and below == 0)
        too_high = found == math.inf or (
            in_doubt and found > 2 * least and games.controller(found / _NEARBY)
        )
        if not too_high and (not confirm or games.controller(found * _NEARBY)):
            return found
        high = self._lqg_norm
        return lowest_feasible(
            lambda gamma: games.controller(gamma) and 0.0, min(least, high), high / 2, rtol
        )

    def warn_if_regularized(self) -> None:
        """Once, of the most that went into any answer so far."""
        if self._regularizer.is_needed:
            warn(self._regularizer.description(max(self._used, default=self._searched)))
