"""One run of `policy_gradient`: its bound, its start, and the descent that its history records."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from ...errors import (
    ConvergenceError,
    InadmissibleGainError,
    InfeasibleError,
    ProblemError,
    log_fallback,
)
from ...game.game import BalancedGain
from ...numerics.descent import Stopping
from ...numerics.matrices import Array
from ...problem.gain_structure import Structure
from ...problem.inputs.requirements import RequestedGamma
from ...problem.problem import Problem
from ...results.history import History
from ..iteration.admissible_start import starting_gain, why_inadmissible
from ..iteration.recorder import Recorder
from ..state.assumptions import require_stabilizable
from ..state.state_solver import Solver
from .cost_landscape import TRIALS, Landscape, Point
from .norm_search import NormSearch

# A structured optimum may lie at an infinite gain, or on the bound. So the cost counts as having
# stopped falling once a long run of steps takes less than this share off it.
_STALLED = 1e-6
# That run, in steps.
_WINDOW = 29
# A structured descent has stopped short if a Gauss-Newton step still promises this share.
_STOPPED_SHORT = 0.05
# The descent ends this far inside the bound, so that no rounding can put its answer outside.
_INSIDE = 1 - 1e-5
# Gauss-Newton steps converge quadratically, so they never need this many.
_MAX_FINISHING_STEPS = 50


def require_possible(problem: Problem, gamma: float) -> None:
    """Raise if even a full state feedback fails, which alone proves that a structured one must."""
    require_stabilizable(problem)
    try:
        if gamma < math.inf:
            Solver(problem).solve(gamma)
    except InfeasibleError as error:
        if error.gamma_min < math.inf:
            raise InfeasibleError(
                f"Even for a full state feedback, {error}", error.gamma_min
            ) from None
    except (ProblemError, ConvergenceError) as error:
        log_fallback("A full state feedback proves nothing here", error)
        # A singular problem has no optimal full gain, but may well have a structured one.


class GradientRun:
    def __init__(
        self,
        structure: Structure,
        bound: RequestedGamma,
        given: Array | None,
        tick: Callable[[], object],
    ) -> None:
        self._structure, self._tick = structure, tick
        self._problem = structure.problem
        self._search = NormSearch(structure, tick)
        if structure.is_unrestricted:
            solver = Solver(self._problem)
            self.gamma = solver.resolve(bound)
            start = starting_gain(
                solver, self.gamma, None if given is None else structure.gain(given)
            )
            entries = self._problem.units.stated_K(start.K).ravel()
        else:
            self.gamma, entries = self._searched(bound, given)
        self._landscape = Landscape.at_bound(structure, self.gamma)
        point = self._landscape.point(entries, thorough=True)
        if point is None:
            raise self._local_failure(f"its best gain {self._fault(entries, self.gamma)}")
        self._start = point
        #: Any warning on how the descent ended.
        self.stopped_short = ""

    def _searched(self, bound: RequestedGamma, given: Array | None) -> tuple[float, Array]:
        search, gamma = self._search, bound.value
        relative = bound.relative and gamma < math.inf
        require_possible(self._problem, math.inf if relative else gamma)
        if given is not None:
            if not search.norm(given) < (math.inf if relative else gamma):
                raise InadmissibleGainError(
                    f"K0 {self._fault(given, gamma)}. The convention is u = -K0 x, or -K0 y. "
                    "Leave K0 out to have one found."
                )
            if not relative:
                return gamma, given
        found = search.smallest(0.0 if relative else gamma * _INSIDE, given)
        if found is None:
            raise self._local_failure("it found no gain that stabilizes the plant")
        if relative:
            return gamma * max(found.norm, self._problem.resolution), found.entries
        if not found.norm < gamma:
            raise self._local_failure(
                f"the best bound that it found is {found.norm:.6g}, not {gamma:.6g}",
                "Use relative_gamma, give a K0",
            )
        return gamma, found.entries

    def _fault(self, entries: Array, gamma: float) -> str:
        K = self._structure.on_state(self._structure.gain(entries))
        return why_inadmissible(self._problem, self._problem.units.balanced_K(K), gamma)

    @staticmethod
    def _local_failure(outcome: str, advice: str = "Give a K0") -> ConvergenceError:
        return ConvergenceError(
            f"The search for a gain with this structure failed: {outcome}. It is a local search, "
            f"so a better gain may exist. {advice}, or free more entries."
        )

    def descend(self, method: str, tol: float, limit: int) -> tuple[Point, History]:
        structure, point = self._structure, self._start
        recorder = Recorder(self._problem, self.gamma, structure)
        recorder.add_iterate(structure.gain(point.entries), point.solution.P)
        for step, point in enumerate(self._path(method, tol, limit), start=1):
            if step > limit:
                raise ConvergenceError(
                    f"The descent did not converge in {limit} iterations. Its gains so far, all "
                    "admissible, are in this error's history. Allow more, or use a larger tol or "
                    'method="bfgs".',
                    recorder.history(),
                )
            recorder.add_iterate(structure.gain(point.entries), point.solution.P)
            self._tick()
        if self._structure.is_unrestricted and self._landscape.promise(point) > max(tol, _STALLED):
            raise ConvergenceError(
                "The descent stalled short of the optimum. Use a larger gamma, or leqg.",
                recorder.history(),
            )
        self.stopped_short = self._stopped_short(point)
        return point, recorder.history()

    def _stopped_short(self, point: Point) -> str:
        """Return a warning if the descent stalled, unless the bound or the gain's size holds it."""
        promise, structure = self._landscape.promise(point), self._structure
        if promise < _STOPPED_SHORT or not structure.is_practical(10 * point.entries):
            return ""
        if self._search.norm(point.entries) > (1 - _STOPPED_SHORT) * self.gamma:
            return ""
        return (
            "The descent stopped before it converged: it found no step that it could check, though "
            "the cost still falls there. The gain is checked, but a better one is likely. Try "
            "another K0."
        )

    def _path(self, method: str, tol: float, limit: int) -> Iterator[Point]:
        landscape, point, free = self._landscape, self._start, self._structure.is_unrestricted
        stopping = Stopping(limit + 1, TRIALS, _WINDOW, relative=_STALLED * (method == "bfgs"))
        steps = (
            landscape.descent(point, method, stopping)[1] if landscape.promise(point) > tol else ()
        )
        for point in steps:
            if (
                not free
                and self.gamma < math.inf
                and self._search.norm(point.entries) > _INSIDE * self.gamma
            ):
                return
            yield point
            if landscape.promise(point) <= tol:
                break
        if free and method == "bfgs":
            yield from self._finish(point, tol)

    def _finish(self, point: Point, tol: float) -> Iterator[Point]:
        """Yield Gauss-Newton steps, for the gain on any state that w moves too little to count."""
        game, units = self._problem.game(self.gamma), self._problem.units
        last = math.inf
        for _ in range(_MAX_FINISHING_STEPS):
            V = game.saddle_gain(point.solution.P)
            if V is None:
                return
            K = BalancedGain(-V[: game.m])
            change = np.abs(K - point.solution.K).max() / (np.abs(K).max() or 1.0)
            if change <= tol or last <= change < _STALLED:
                return
            better = self._landscape.point(units.stated_K(K).ravel(), thorough=True)
            if better is None:
                return
            point, last = better, change
            yield point
