"""The stages of tuning: make the loops stable, widen the margin, lower the bound, lower the cost.

Each is a few rounds of the one descent on a `Barrier`, which is made sharper from round to round.
"""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ...numerics.descent import descend
from ...numerics.matrices import Array, frobenius
from .barrier import Barrier, Goal, Level, Setting, admits

# The barriers' weight in each round: while a level moves, and while the cost falls.
_MOVING, _FALLING = (0.2, 0.04, 0.008), (0.1, 0.02, 0.004)
# A round has at most _STEPS. It ends once _WINDOW of them gain under _SMALL_GAIN of that weight,
# or under _LEAST_GAIN.
_STEPS, _WINDOW, _SMALL_GAIN, _LEAST_GAIN, _TRIALS = 40, 4, 0.03, 5e-4, 20
# A round that runs out of steps is repeated from a new Hessian, up to this many times.
_REPEATS = 2
# One that gains this much has left its Hessian behind, and gets so many more repeats besides.
_STRIDE, _MOST_STRIDES = 0.7, 8
# Beyond this total of the cubes of the loops' states, a round has fewer steps, down to the least.
_FULL_EFFORT, _LEAST_STEPS = 1.5e5, 10
# A shift keeps this share of its distance from the rightmost pole.
_KEPT, _MOST_SHIFTS = 0.3, 40
# While shifting, each state gets noise and a weight at this share of the loop's own.
_EVERY_STATE = 0.1
# A loop is stable, and not just by rounding, if it decays at this share of its usual rate.
_DECAYING = 1e-7
# A level is found to this share, and within this factor of where it was.
_CLOSE, _MOST_DOUBLINGS = 1e-3, 60
# It starts this factor short of its limit, which is found to the share _ROUGH.
_FIRST_ROOM, _ROUGH = 1.2, 0.2


class Tuner:
    """`tick` is called at each step."""

    def __init__(self, goal: Goal, tick: Callable[[], object] = lambda: None) -> None:
        self.goal, self._tick = goal, tick
        work = sum(channel.n**3 for channel in goal.nominal + goal.robust)
        self._steps = max(int(_STEPS * _REPEATS * min(_FULL_EFFORT / work, 1) ** 0.7), _LEAST_STEPS)

    def _round(
        self, goal: Goal, start: Setting, softness: float, level: Level
    ) -> Iterator[Setting]:
        """Ever better settings."""
        left, strides = self._steps, _MOST_STRIDES
        enough = max(_SMALL_GAIN * softness, _LEAST_GAIN)
        while left > 0:
            try:
                barrier = Barrier(goal, start, softness, level)
                first, path = _path(barrier, barrier.basis())
            except np.linalg.LinAlgError:
                return
            values, has_stalled = [first], False
            for offset, value in itertools.islice(path, min(left, _STEPS)):
                start = barrier.setting(offset)
                self._tick()
                yield start
                values.append(value)
                if has_stalled := len(values) > _WINDOW and values[-_WINDOW - 1] - value < enough:
                    break
            if strides and first - values[-1] > _STRIDE:
                strides -= 1
            elif has_stalled or len(values) <= _WINDOW:
                return
            else:
                left -= len(values)

    def growth(self, K: Array) -> tuple[float, float]:
        """The fastest rate of growth in any loop, and the usual size of a pole."""
        poles = np.concatenate([one.poles(K) for one in self.goal.robust or self.goal.nominal])
        sizes = np.abs(poles[poles != 0])
        usual = float(np.median(sizes)) if sizes.size else 1.0
        return float(poles.real.max(initial=-math.inf)), usual

    def stabilized(self, K: Array) -> Array | None:
        """Minimize a mean cost with the poles shifted to the stable side, by ever less."""
        growth, usual = self.growth(K)
        shift = growth + max(abs(growth), 0.01 * usual)
        for _ in range(_MOST_SHIFTS):
            if growth < -_DECAYING * usual:
                return K
            nominal = [one.on_every_state(K, _EVERY_STATE) for one in self.goal.nominal]
            goal = replace(self.goal, nominal=[one.shifted(shift) for one in nominal], robust=[])
            for setting in itertools.islice(self._round(goal, Setting(K), 0.3, None), _STEPS):
                K = setting.K
            last, growth = growth, self.growth(K)[0]
            if shift - last < _CLOSE * abs(last) and growth > last - _CLOSE * abs(last):
                break
            shift = max(growth + _KEPT * (shift - growth), 0.0)
        return None

    def _limit(self, setting: Setting, level: Level, accuracy: float) -> Setting | None:
        """With the strictest level that this gain keeps, to that share."""
        kept, broken, power = math.inf, -math.inf, 0.0
        for doubling in range(_MOST_DOUBLINGS):
            if admits(self.goal, _eased(setting, level, math.exp(power))):
                kept = power
            else:
                broken = power
            if kept - broken <= accuracy or abs(power) > _MOST_DOUBLINGS:
                break
            step = 4 * accuracy * 2**doubling
            bisected = (kept + broken) / 2
            power = broken + step if kept == math.inf else max(bisected, kept - step)
        return None if kept == math.inf else _eased(setting, level, math.exp(kept))

    def reached(self, wanted: Setting, level: Level, beyond: bool = False) -> Setting | None:
        """Move that level to where it is `wanted`, or else as near as it goes.

        To go `beyond` is to take it as far as it goes. None if the gain keeps no level at all.
        """

        def at_target(setting: Setting) -> Setting | None:
            moved = replace(wanted, K=setting.K, scales=setting.scales)
            return moved if not beyond and admits(self.goal, moved) else None

        if at_target(wanted):
            return wanted
        if (limit := self._limit(wanted, level, _ROUGH)) is None:
            return None
        setting = _eased(limit, level, _FIRST_ROOM)
        for softness in _MOVING:
            for setting in self._round(self.goal, setting, softness, level):  # noqa: B020
                if not beyond and setting.gamma <= wanted.gamma and setting.size >= wanted.size:
                    break
            if found := at_target(setting):
                return found
        # A start that was already good may be better than where the barriers led.
        ends = (self._limit(one, level, _CLOSE) for one in (setting, limit))
        return max(filter(None, ends), key=lambda one: (one.size, -one.gamma), default=None)

    def cheapened(self, setting: Setting) -> list[Setting]:
        """The start, and every step from it."""
        path = [setting]
        smooth = len(self.goal.nominal + self.goal.robust) == 1 and setting.gamma == math.inf
        # What only stands in for the cost is not worth pressing on the bounds for.
        if not self.goal.finite:
            steps = self._round(self.goal, setting, _FALLING[0], None)
            return [setting, *itertools.islice(steps, _LEAST_STEPS)]
        for softness in _FALLING[-1:] if smooth else _FALLING:
            path += self._round(self.goal, path[-1], softness, None)
        return path


def _path(barrier: Barrier, basis: Array) -> tuple[float, Iterator[tuple[Array, float]]]:
    """The value at the start, and the descent from there."""

    def moved(step: Array) -> Array:
        return basis @ step if basis.ndim == 2 else basis * step

    def objective(step: Array) -> tuple[float, Array]:
        value, gradient = barrier(moved(step))
        return value, gradient @ basis if basis.ndim == 2 else gradient * basis

    start = np.zeros(barrier.size)
    value, gradient = objective(start)
    steps = descend(objective, start, min(frobenius(gradient), 1.0), _TRIALS, wary=True)
    return value, ((moved(step), value) for step, value in steps)


def _eased(setting: Setting, level: Level, factor: float) -> Setting:
    if level == "gamma":
        return replace(setting, gamma=setting.gamma * factor)
    return replace(setting, size=setting.size / factor)


@contextlib.contextmanager
def step_counter(shown: bool) -> Iterator[Callable[[], object]]:
    """What to call at each step, for the keyword `progress`."""
    if not shown:
        yield lambda: None
        return
    from tqdm.auto import tqdm

    with tqdm(unit=" steps", desc="Descending") as bar:
        yield bar.update
