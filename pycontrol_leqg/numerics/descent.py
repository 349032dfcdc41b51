"""Descent on a function that has kinks, and is infinite outside some set.

SciPy's line searches ask for the strong Wolfe condition and for finite values, and give up on both.
Bisection on the weak condition copes, as in A. S. Lewis and M. L. Overton, "Nonsmooth optimization
via quasi-Newton methods".
"""

import enum
import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from .matrices import TINY, Array

#: The value and the gradient. Where the value is infinite, the gradient is not used.
Objective = Callable[[Array], tuple[float, Array]]

# The usual constant of Wolfe's condition of sufficient decrease.
_DECREASE = 1e-4
# The usual constant of his condition on the curvature, for a quasi-Newton method.
_CURVATURE = 0.9
# With nothing known of the curvature, the first step aims to take this share off the value.
_FIRST_SHARE = 0.01
# The share of a value that may be rounding.
_NOISE = 1e-13
# A search that still gained this share in its last steps is told to be unfinished.
_MATERIAL_GAIN = 0.01
# With more variables, the whole inverse Hessian is too dear, and limited-memory BFGS takes over.
_WHOLE_UP_TO = 1000
# It remembers this many steps, which is more than most descents here take.
_REMEMBERED = 100


@dataclass(frozen=True)
class Stopping:
    """The rule for when a descent ends.

    It has converged once its last `window` steps gained less than `absolute` plus the share
    `relative` of the value. A line search gives up after so many `trials`.
    """

    max_steps: int
    trials: int
    window: int = 1
    absolute: float = 0.0
    relative: float = 0.0


class Ending(enum.Enum):
    CONVERGED = enum.auto()
    #: No better point was found along a line, as at a kink, at an edge, or at a minimum.
    NO_BETTER_POINT = enum.auto()
    STEP_LIMIT = enum.auto()
    #: Its caller has stopped it, or has not yet run it to the end.
    UNFINISHED = enum.auto()


class Descent:
    """A BFGS descent, which yields ever better points.

    `values` has the start's, and then one for each point. The first step has the given length, or
    else that of the gradient up to one. If `wary`, the first guess at the inverse Hessian shrinks
    as far as the first step had to. With `precondition`, it steps along ``−precondition(point,
    gradient)``, by Barzilai and Borwein's length.
    """

    def __init__(
        self,
        objective: Objective,
        start: Array,
        stopping: Stopping,
        first_step: float | None = None,
        *,
        wary: bool = False,
        precondition: Callable[[Array, Array], Array] | None = None,
    ) -> None:
        self._objective, self._stopping, self.point = objective, stopping, start
        value, gradient = objective(start)
        self.values, self.ending = [value], Ending.UNFINISHED
        if not (math.isfinite(value) and gradient.any()):
            self._path: Iterator[tuple[Array, float]] = iter(())
        elif precondition is not None:
            self._path = self._barzilai_borwein(value, gradient, precondition)
        else:
            self._path = self._bfgs(value, gradient, first_step, wary)

    def __iter__(self) -> Iterator[Array]:
        stopping = self._stopping
        for point, value in self._path:
            self.point = point
            self.values.append(value)
            yield point
            if self.recent_gain() < stopping.absolute + stopping.relative * abs(value):
                self.ending = Ending.CONVERGED
                return
            if self.steps >= stopping.max_steps:
                self.ending = Ending.STEP_LIMIT
                return
        self.ending = Ending.NO_BETTER_POINT

    def run(self) -> "Descent":
        deque(self, maxlen=0)
        return self

    @property
    def steps(self) -> int:
        return len(self.values) - 1

    def recent_gain(self) -> float:
        """Return the fall in value over the last window of steps, or inf before it is full."""
        window = self._stopping.window
        return abs(self.values[-window - 1] - self.values[-1]) if self.steps >= window else math.inf

    def _bfgs(
        self, value: float, gradient: Array, first_step: float | None, wary: bool
    ) -> Iterator[tuple[Array, float]]:
        point, steepness = self.point, float(np.linalg.norm(gradient))
        scale = (min(steepness, 1.0) if first_step is None else first_step) / steepness
        inverse_hessian = (
            _Whole(len(point), scale) if len(point) <= _WHOLE_UP_TO else _Limited(scale)
        )
        while True:
            direction = -inverse_hessian.times(gradient)
            slope = float(gradient @ direction)
            found = _line_search(
                self._objective, point, value, direction, slope, self._stopping.trials
            )
            if found is None:
                return
            step, change = found[0] - point, found[2] - gradient
            point, value, gradient = found
            yield point, value
            if wary:
                inverse_hessian.scale(
                    min(float(np.linalg.norm(step) / np.linalg.norm(direction)), 1)
                )
                wary = False
            if step @ change > 0:
                inverse_hessian.update(step, change)

    def _barzilai_borwein(
        self, value: float, gradient: Array, precondition: Callable[[Array, Array], Array]
    ) -> Iterator[tuple[Array, float]]:
        point, trials = self.point, self._stopping.trials
        direction = -precondition(point, gradient)
        length = value / max(-float(gradient @ direction), TINY) * _FIRST_SHARE
        while True:
            slope = length * float(gradient @ direction)
            found = _line_search(
                self._objective, point, value, length * direction, slope, trials, _NOISE
            )
            if found is None:
                return
            step, change = found[0] - point, found[2] - gradient
            point, value, gradient = found
            yield point, value
            direction, bend = -precondition(point, gradient), change @ precondition(point, change)
            if step @ change > 0 and bend > 0:
                length = float(step @ change / bend)


class _Whole:
    """The inverse Hessian of BFGS."""

    def __init__(self, size: int, scale: float) -> None:
        self._matrix = np.eye(size) * scale

    def scale(self, factor: float) -> None:
        self._matrix *= factor

    def times(self, gradient: Array) -> Array:
        return self._matrix @ gradient

    def update(self, step: Array, change: Array) -> None:
        curvature = step @ change
        pulled = self._matrix @ change / curvature
        self._matrix += np.outer(step, step) * (1 + change @ pulled) / curvature
        self._matrix -= np.outer(step, pulled) + np.outer(pulled, step)


class _Limited:
    """The inverse Hessian of limited-memory BFGS, by Nocedal's two loops."""

    def __init__(self, scale: float) -> None:
        self._scale = scale
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=_REMEMBERED)

    def scale(self, factor: float) -> None:
        self._scale *= factor

    def times(self, gradient: Array) -> Array:
        shares = []
        for step, change in reversed(self._pairs):
            shares.append(step @ gradient / (step @ change))
            gradient = gradient - shares[-1] * change
        result = self._scale * gradient
        for step, change in self._pairs:
            result += step * (shares.pop() - change @ result / (step @ change))
        return result

    def update(self, step: Array, change: Array) -> None:
        self._pairs.append((step, change))
        self._scale = float(step @ change / (change @ change))


def _line_search(
    objective: Objective,
    point: Array,
    value: float,
    direction: Array,
    slope: float,
    trials: int,
    noise: float = 0.0,
) -> tuple[Array, float, Array] | None:
    short, long, length, best = 0.0, math.inf, 1.0, None
    for _ in range(trials if slope < 0 else 0):
        trial = point + length * direction
        reached, gradient = objective(trial)
        # Where the values differ only by noise, the slope still shows whether the step went down.
        level = reached < value + noise * abs(value) and gradient @ direction < -_CURVATURE * slope
        if reached < value + _DECREASE * length * slope or (noise and level):
            short, best = length, (trial, reached, gradient)
            if gradient @ direction > _CURVATURE * slope:
                break
        else:
            long = length
        length = 2 * length if long == math.inf else (short + long) / 2
    return best


def still_gaining(descent: Descent) -> float:
    """Return the share that the last steps still gained, if the step limit came too soon, or 0.

    The objective is the logarithm of a cost.
    """
    gain = -math.expm1(-descent.recent_gain())
    return gain if descent.ending is Ending.STEP_LIMIT and gain > _MATERIAL_GAIN else 0.0


def unconverged(gain: float) -> str:
    return (
        "The search reached its limit on steps before it converged: its last few still took "
        f"{gain:.1%} off the cost. The controller is checked, but a better one is likely."
    )
