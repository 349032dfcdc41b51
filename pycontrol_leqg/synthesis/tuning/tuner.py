"""The stages of tuning: make the loops stable, widen the margin, lower the bound, lower the cost.

Each is a few rounds of the one descent on a `Barrier`, which is made sharper from round to round.
"""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ...errors import log_fallback
from ...numerics.descent import Descent, Ending, Objective, Stopping, still_gaining
from ...numerics.matrices import Array
from .barrier import Barrier, Goal, Iterate, Level, admits

# The barriers' weight in each round while a level moves. It falls fivefold, so that each round
# starts near its optimum.
_LEVEL_WEIGHTS = 0.2, 0.04, 0.008
# Their weight in each round while the cost falls. The last is about the share of the cost that the
# barriers leave.
_COST_WEIGHTS = 0.1, 0.02, 0.004
# The last round is repeated up to so many times while it still gains, as after a plateau.
_EXTRA_ROUNDS = 2
# While the poles are shifted, the weight only rounds off the worst plant's cost.
_SHIFTED_WEIGHT = 0.3
# A descent keeps its Hessian for so many steps. It ends sooner if a few gain almost nothing.
_STOPPING = Stopping(max_steps=40, trials=20, window=4, absolute=5e-4)
# It is not worth gaining less than this share of the barriers' weight, which the next round moves.
_RELATIVE_TOLERANCE = 0.03
# A round has steps for so many descents, each from a new Hessian.
_DESCENTS = 2
# A descent that gains this much has left its Hessian behind, and its steps are not counted.
_LARGE_GAIN = 0.7
# That may happen so many times, which covers a cost that starts 250 times too high.
_MAX_LARGE_GAINS = 8
# Beyond this total of the cubes of the loops' states, a round has fewer steps, to bound its time.
_FULL_EFFORT = 1.5e5
# It always has these.
_MIN_STEPS = 10
# A shift keeps this share of its distance from the rightmost pole, so that the loop stays
# admissible.
_SHIFT_KEPT = 0.3
# A pole is stuck if a round moves it by less than this share of that distance.
_STUCK = 0.05
# By then the shift is within rounding of that pole.
_MAX_SHIFTS = 40
# While shifting, each state gets noise and a weight at this share of the loop's own.
_EVERY_STATE = 0.1
# A loop is stable, and not just by rounding, if it decays at this share of its usual rate.
_DECAYING = 1e-7
# A level is found to this share, which is below what the barriers leave.
_LEVEL_TOLERANCE = 1e-3
# It is sought within e to this power of where it was, which spans any choice of units.
_MAX_DOUBLINGS = 60
# A level starts this factor short of its limit, where the barriers are mild.
_FIRST_SLACK = 1.2
# So that limit is needed only to this share.
_ROUGH_TOLERANCE = 0.2


class Tuner:
    """The tuner of a gain for a `Goal`, which calls `tick` at each step."""

    def __init__(self, goal: Goal, tick: Callable[[], object] = lambda: None) -> None:
        self.goal, self._tick = goal, tick
        work = sum(channel.n**3 for channel in goal.nominal + goal.robust)
        effort = min(_FULL_EFFORT / work, 1) ** 0.7
        self._steps = max(int(_STOPPING.max_steps * _DESCENTS * effort), _MIN_STEPS)
        #: The share that the latest descent was still gaining when it stopped.
        self.still_gaining = 0.0

    def _round(
        self, goal: Goal, start: Iterate, barrier_weight: float, level: Level
    ) -> Iterator[Iterate]:
        """Yield ever better iterates, at one weight of the barriers."""
        left, uncounted = self._steps, _MAX_LARGE_GAINS
        stopping = replace(
            _STOPPING, absolute=max(_RELATIVE_TOLERANCE * barrier_weight, _STOPPING.absolute)
        )
        while left > 0:
            try:
                barrier = Barrier(goal, start, barrier_weight, level)
                basis = barrier.basis()
            except np.linalg.LinAlgError as error:
                log_fallback("No Hessian was found, so a round of tuning ends early", error)
                return
            # With fewer steps than its window, a descent could not tell that it has converged.
            steps = max(min(left, _STOPPING.max_steps), stopping.window)
            stopping = replace(stopping, max_steps=steps)
            descent = Descent(_along(barrier, basis), np.zeros(barrier.size), stopping, wary=True)
            for step in descent:
                start = barrier.iterate(_offset(basis, step))
                self._tick()
                yield start
            self.still_gaining = still_gaining(descent)
            if uncounted and descent.values[0] - descent.values[-1] > _LARGE_GAIN:
                uncounted -= 1
            elif descent.ending is Ending.CONVERGED or descent.steps < stopping.window:
                return
            else:
                left -= len(descent.values)

    def growth(self, K: Array) -> tuple[float, float]:
        """Return the fastest rate of growth in any loop, and the usual size of a pole."""
        poles = np.concatenate([one.poles(K) for one in self.goal.robust or self.goal.nominal])
        sizes, rate = np.abs(poles), self.goal.nominal[0].rate()
        sizes = sizes[sizes > _DECAYING * rate]
        usual = min(float(np.median(sizes)), rate) if sizes.size else rate
        return float(poles.real.max(initial=-math.inf)), usual

    def stabilized(self, K: Array) -> Array | None:
        """Minimize a mean cost with the poles shifted to the stable side, by ever less."""
        growth, usual = self.growth(K)
        shift = growth + max(abs(growth), 0.01 * usual)
        for _ in range(_MAX_SHIFTS):
            if growth < -_DECAYING * usual:
                return K
            nominal = [one.on_every_state(K, _EVERY_STATE) for one in self.goal.nominal]
            goal = replace(self.goal, nominal=[one.shifted(shift) for one in nominal], robust=[])
            for iterate in itertools.islice(
                self._round(goal, Iterate(K), _SHIFTED_WEIGHT, None), _STOPPING.max_steps
            ):
                K = iterate.K
            last, growth = growth, self.growth(K)[0]
            # A pole that even so near a shift does not push away is stuck.
            room = shift - last
            if room < _LEVEL_TOLERANCE * abs(last) and last - growth < _STUCK * room:
                break
            shift = max(growth + _SHIFT_KEPT * (shift - growth), 0.0)
        return None

    def _limit(self, iterate: Iterate, level: Level, accuracy: float) -> Iterate | None:
        """Return the iterate with the strictest level that its gain keeps, to that `accuracy`."""
        kept, broken, power = math.inf, -math.inf, 0.0
        for doubling in range(_MAX_DOUBLINGS):
            if admits(self.goal, _relaxed(iterate, level, math.exp(power))):
                kept = power
            else:
                broken = power
            if kept - broken <= accuracy or abs(power) > _MAX_DOUBLINGS:
                break
            step = 4 * accuracy * 2**doubling
            bisected = (kept + broken) / 2
            power = broken + step if kept == math.inf else max(bisected, kept - step)
        return None if kept == math.inf else _relaxed(iterate, level, math.exp(kept))

    def reached(self, start: Iterate, level: Level, target: float | None) -> Iterate | None:
        """Move that level to the `target`, or as near as it goes. With none, go as far as it can.

        The path does not depend on the target, which only ends it. So a level that a failed search
        reports is reached when it is asked for. The result is None if the gain keeps no level.
        """
        beyond = target is None
        wanted = start
        if target is not None:
            wanted = (
                replace(start, gamma=target) if level == "gamma" else replace(start, size=target)
            )

        def at_target(iterate: Iterate) -> Iterate | None:
            moved = replace(wanted, K=iterate.K, scales=iterate.scales)
            return moved if not beyond and admits(self.goal, moved) else None

        if at_target(wanted):
            return wanted
        if (limit := self._limit(start, level, _ROUGH_TOLERANCE)) is None:
            return None
        iterate = _relaxed(limit, level, _FIRST_SLACK)
        for barrier_weight in _LEVEL_WEIGHTS:
            for iterate in self._round(self.goal, iterate, barrier_weight, level):  # noqa: B020
                is_there = iterate.gamma <= wanted.gamma and iterate.size >= wanted.size
                if is_there and (found := at_target(iterate)):
                    return found
            if found := at_target(iterate):
                return found
        # A start that was already good may be better than where the barriers led.
        ends = (self._limit(one, level, _LEVEL_TOLERANCE) for one in (iterate, limit))
        return max(filter(None, ends), key=lambda one: (one.size, -one.gamma), default=None)

    def minimize_cost(self, iterate: Iterate) -> list[Iterate]:
        """Descend the cost, and return the start and every step from it."""
        path = [iterate]
        smooth = len(self.goal.nominal + self.goal.robust) == 1 and iterate.gamma == math.inf
        # What only stands in for the cost is not worth pressing on the bounds for.
        if not self.goal.finite:
            steps = self._round(self.goal, iterate, _COST_WEIGHTS[0], None)
            return [iterate, *itertools.islice(steps, _MIN_STEPS)]
        for barrier_weight in _COST_WEIGHTS[-1:] if smooth else _COST_WEIGHTS:
            path += self._round(self.goal, path[-1], barrier_weight, None)
        for _ in range(_EXTRA_ROUNDS):
            if self.still_gaining:
                path += self._round(self.goal, path[-1], _COST_WEIGHTS[-1], None)
        return path


def _offset(basis: Array, step: Array) -> Array:
    return basis @ step if basis.ndim == 2 else basis * step


def _along(barrier: Barrier, basis: Array) -> Objective:
    def objective(step: Array) -> tuple[float, Array]:
        value, gradient = barrier(_offset(basis, step))
        return value, _offset(basis.T, gradient)

    return objective


def _relaxed(iterate: Iterate, level: Level, factor: float) -> Iterate:
    if level == "gamma":
        return replace(iterate, gamma=iterate.gamma * factor)
    return replace(iterate, size=iterate.size / factor)


@contextlib.contextmanager
def step_counter(shown: bool) -> Iterator[Callable[[], object]]:
    """Give the function to call at each step, for the keyword `progress`."""
    if not shown:
        yield lambda: None
        return
    from tqdm.auto import tqdm

    with tqdm(unit=" steps", desc="Descending") as bar:
        yield bar.update
