"""Descent on a function that has kinks, and is infinite outside some set.

SciPy's line searches ask for the strong Wolfe condition and for finite values, and give up on both.
Bisection on the weak condition copes, as A. S. Lewis and M. L. Overton found.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator

import numpy as np

from .matrices import TINY, Array

#: The value and the gradient. Where the value is infinite, the gradient is not used.
Objective = Callable[[Array], tuple[float, Array]]

# The usual constants of the sufficient-decrease and curvature conditions.
_DECREASE, _CURVATURE = 1e-4, 0.9
# With nothing known of the curvature, the first step aims to take this share off the value.
_FIRST_SHARE = 0.01
# The share of a value that may be rounding.
_NOISE = 1e-13
# With more variables, limited-memory BFGS takes over.
_WHOLE_UP_TO = 1000
# The number of steps that it remembers.
_REMEMBERED = 100


def descend(
    objective: Objective, start: Array, first_step: float, trials: int, wary: bool = False
) -> Iterator[tuple[Array, float]]:
    """Ever better points and their values, until `trials` along one line find none.

    If `wary`, the first guess at the inverse Hessian shrinks as far as the first step had to.
    """
    point, (value, gradient) = start, objective(start)
    if not (math.isfinite(value) and gradient.any()):
        return
    scale = first_step / float(np.linalg.norm(gradient))
    inverse_hessian = _Whole(len(point), scale) if len(point) <= _WHOLE_UP_TO else _Limited(scale)
    while True:
        direction = -inverse_hessian.times(gradient)
        slope = float(gradient @ direction)
        found = _line_search(objective, point, value, direction, slope, trials)
        if found is None:
            return
        step, change = found[0] - point, found[2] - gradient
        point, value, gradient = found
        yield point, value
        if wary:
            inverse_hessian.scale(min(float(np.linalg.norm(step) / np.linalg.norm(direction)), 1))
            wary = False
        if step @ change > 0:
            inverse_hessian.update(step, change)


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
    """The same from the latest steps alone, by Nocedal's two loops."""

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


def descend_along(
    objective: Objective, start: Array, steer: Callable[[Array, Array], Array], trials: int
) -> Iterator[tuple[Array, float]]:
    """The same by steps along ``−steer(point, gradient)``, of Barzilai and Borwein's length."""
    point, (value, gradient) = start, objective(start)
    direction = -steer(point, gradient)
    length = value / max(-float(gradient @ direction), TINY) * _FIRST_SHARE
    while found := _line_search(
        objective,
        point,
        value,
        length * direction,
        length * float(gradient @ direction),
        trials,
        _NOISE,
    ):
        step, change = found[0] - point, found[2] - gradient
        point, value, gradient = found
        yield point, value
        direction, bend = -steer(point, gradient), change @ steer(point, change)
        if step @ change > 0 and bend > 0:
            length = float(step @ change / bend)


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
