"""A loop with a controller of any order that has passed the check. Only this module makes one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..errors import ConvergenceError, LEQGError, fallback, log_fallback
from ..game.riccati import quickest_candidate
from ..game.verify import verified
from ..numerics.matrices import Array, Matrices
from .closed_loop import ClosedLoop


@dataclass(frozen=True)
class CheckedLoop:
    """A `loop` that meets `gamma`, with its cost matrix if that is what proved it."""

    loop: ClosedLoop
    gamma: float
    P: Array | None

    @property
    def controller(self) -> Matrices:
        return self.loop.controller

    def relaxed(self, gamma: float) -> "CheckedLoop":
        """Return the same loop for a larger bound, which it meets all the more."""
        assert gamma >= self.gamma
        return self if gamma == self.gamma else replace(self, gamma=gamma, P=None)

    def cost(self) -> float:
        problem = self.loop.problem
        if self.P is not None:
            return problem.leqg_cost(self.P, self.gamma)
        game = problem.stated
        is_infinite = game.continuous and game.W[game.w, game.w].any()
        return math.inf if is_infinite else self.loop.sweep.cost(self.gamma)

    def hinf_norm(self) -> float:
        return self.loop.sweep.norm


def checked_loop(loop: ClosedLoop, gamma: float, thorough: bool = True) -> CheckedLoop | None:
    """Check the loop that the controller's very matrices close, and return None if it fails.

    Unless `thorough`, the rule alone is tried.
    """
    with fallback("The loop could not be checked", np.linalg.LinAlgError, LEQGError):
        game = loop.problem.balanced.priced(gamma)
        if solution := verified(game, quickest_candidate(game), thorough=False):
            return CheckedLoop(loop, gamma, loop.problem.units.stated_P(solution.P))
        if thorough and loop.sweep.meets(gamma):
            log_fallback("The frequency sweep passed the loop", "the bounded real lemma did not")
            return CheckedLoop(loop, gamma, None)
    return None


def checked_loops(
    loops: Sequence[ClosedLoop], gamma: float, advice: str = "Use a larger gamma."
) -> list[CheckedLoop]:
    """Check each loop of a controller that a search has settled on, and raise unless all pass."""
    checks = [check for loop in loops if (check := checked_loop(loop, gamma))]
    if len(checks) < len(loops):
        raise ConvergenceError(f"The best controller that was found failed the check. {advice}")
    return checks
