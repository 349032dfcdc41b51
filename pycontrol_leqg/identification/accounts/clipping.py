"""The account that an actuator clipped, so that its gain for small signals is higher."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from ...numerics.matrices import TINY, Array
from ..process.record import Run, liveliest

# The test takes at most so many rows,
_ROWS = 6000
# and regresses on about so many of them.
_REGRESSED = 400
# It needs so many for each weight.
_ROWS_PER_WEIGHT = 4
# It has so many filters of each control,
_FILTERS = 6
# whose time constant is tried at these shares of the record.
_TIMES = np.geomspace(1 / 500, 1 / 12, 6)
# With limits, the fit must leave under this share of the squared error that it leaves without.
_MUCH_LESS = 0.25
# And that error must be this share of the signal's variance, or the limits would change little.
_MATTERS = 1e-3
# A limit is first tried at these shares of the way from the first row's control to either extreme,
_NEAR_REST = np.array([0, 0.03, 0.06, 0.12, 0.25])
# and at so many even places.
_EVEN = 9
# Each limit is then tried at so many places round the best,
_NEARBY = 5
# and twice as closely in each of so many rounds.
_ZOOMS = 5
# Other limits are plausible if they leave under this many times the least squared error.
_AS_GOOD = 1.1
# This share of each regressor's square is added to it, which outweighs the rounding.
_RIDGE = 1e-12


class Limits(NamedTuple):
    """A control's `low` and `high` limit, and the range of gains that other plausible ones give."""

    low: float
    high: float
    gains: tuple[float, float]


class _Regression:
    """The measured signals on a few Laguerre filters of the controls, of which one is clipped.

    A freer model would explain a few set-point steps with no limits at all.
    """

    def __init__(self, runs: Sequence[Run], control: int, time_constant: float) -> None:
        self._runs, self._control, self._pole = runs, control, math.exp(-1 / time_constant)
        self._stride = max(sum(map(len, runs)) // _REGRESSED, 1)
        starts = []
        for place, run in enumerate(runs):
            # A plant that does not start at rest moves as if from a step before the first row.
            ones = np.ones((1, len(run)))
            own = np.vstack([ones[:, :: self._stride], self._filtered(ones)[0]])
            blocks = [own * (place == other) for other in range(len(runs))]
            others = self._filtered(np.delete(run.u - run.u[:, :1], control, axis=0))
            starts.append(np.vstack([*blocks, *others]))
        self._basis = np.linalg.qr(np.hstack(starts).T)[0]
        y = np.hstack([run.y[:, :: self._stride] for run in runs])
        self._y = self._left(y / (y.std(axis=1, keepdims=True) + TINY)) / np.sqrt(y.shape[1])

    def _filtered(self, signals: Array) -> Array:
        """Filter each signal, and sum it, as (signal, filter, regressed row)."""
        outputs = [signals.cumsum(axis=1), lfilter([0, 1], [1, -self._pole], signals)]
        while len(outputs) <= _FILTERS:
            outputs.append(lfilter([-self._pole, 1], [1, -self._pole], outputs[-1]))
        return np.stack(outputs, axis=1)[..., :: self._stride]

    def _left(self, X: Array) -> Array:
        return X - X @ self._basis @ self._basis.T

    def errors(self, lows: Array, highs: Array) -> Array:
        """Return the share of each signal's variance that is left, as (low, high, signal)."""
        knots, parts = np.append(lows, highs)[:, None], []
        for run in self._runs:
            above = np.maximum(run.u[self._control], knots)
            parts.append(self._filtered(above - above[:, :1]))
        hinges = self._left(np.concatenate(parts, axis=-1))
        # The clipped control is the difference of two hinges, so their products give every pair's.
        flat, low, high = hinges.reshape(-1, hinges.shape[-1]), *np.indices((len(lows), len(highs)))
        cross, high = (flat @ flat.T).reshape(2 * hinges.shape[:2]), high + len(lows)
        gram = cross[low, :, low] + cross[high, :, high] - cross[low, :, high] - cross[high, :, low]
        ridge = _RIDGE * np.diag(np.einsum("ijij->ij", cross).max(axis=0) + TINY)
        products = (hinges @ self._y.T)[low] - (hinges @ self._y.T)[high]
        weights = np.linalg.solve(gram + ridge, products)
        left: Array = (self._y**2).sum(axis=1) - (weights * products).sum(axis=-2)
        return np.where((lows[:, None] < highs)[..., None], np.maximum(left, TINY), np.inf)


def actuator_limits(runs: Sequence[Run], control: int) -> Limits | None:
    """Return the limits of that control, if the log fits much better with them than without."""
    runs = liveliest(runs, _ROWS)
    u = np.hstack([run.u[control] for run in runs])
    if len(u) < _ROWS_PER_WEIGHT * (_FILTERS + 2) * (len(runs) + len(runs[0].u)):
        return None
    near = u[0] + np.outer([u.min() - u[0], u.max() - u[0]], _NEAR_REST)
    lows = highs = knots = np.union1d(np.linspace(u.min(), u.max(), _EVEN), near)
    regressions = [_Regression(runs, control, max(map(len, runs)) * share) for share in _TIMES]
    each = np.array([one.errors(lows, highs) for one in regressions])
    signal = int((each.min(axis=(0, 1, 2)) / each[:, 0, -1].min(axis=0)).argmin())
    plain, place = each[:, 0, -1, signal].min(), each[..., signal].min(axis=(1, 2)).argmin()
    regression, errors = regressions[place], each[place, ..., signal]
    if plain < _MATTERS or errors.min() > np.sqrt(_MUCH_LESS) * plain:
        return None
    tried: dict[tuple[float, float], float] = {}
    for zoom in range(_ZOOMS + 1):
        tried |= {(lows[i], highs[j]): errors[i, j] for i, j in np.ndindex(errors.shape)}
        best = min(tried, key=tried.__getitem__)
        reach = min(best[1] - best[0], np.ptp(knots) / 2) / 2 ** (zoom + 1)
        lows, highs = (
            np.clip(one + reach * np.linspace(-1, 1, _NEARBY), *knots[[0, -1]]) for one in best
        )
        errors = regression.errors(lows, highs)[..., signal]
    if tried[best] > _MUCH_LESS * plain:
        return None
    sizes = [u.clip(*pair).std() for pair, error in tried.items() if error < _AS_GOOD * tried[best]]
    size = u.clip(*best).std()
    return Limits(float(best[0]), float(best[1]), (size / max(sizes), size / min(sizes)))
