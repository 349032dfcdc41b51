"""The account that an actuator clipped, so that its gain for small signals is higher."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...numerics.matrices import TINY, Array
from ..process.filter_bank import band_poles, filtered
from ..process.record import Run, liveliest

# The test takes at most so many rows, and regresses on about so many of them.
_ROWS, _REGRESSED = 6000, 400
# Its filters respond no faster than in so many of the regressed rows.
_QUICKEST = 2.0
# With limits, the fit must leave under this share of the squared error that it leaves without.
_MUCH_LESS = 0.25
# And that error must be this share of the signal's variance, or the limits would change little.
_MATTERS = 1e-3
# A limit is first tried at these shares of the way from the first row's control to either extreme,
_NEAR_REST = np.array([0, 0.03, 0.06, 0.12, 0.25])
# and at so many even places.
_EVEN = 9
# Each limit is then tried at so many places round the best, twice as closely in each of the rounds.
_NEARBY, _ZOOMS = 5, 5
# Other limits are plausible if they leave under this many times the least squared error.
_AS_GOOD = 1.1


class Limits(NamedTuple):
    """A control's `low` and `high` limit, and the range of gains that other plausible ones give."""

    low: float
    high: float
    gains: tuple[float, float]


class _Regression:
    """The measured signals on a bank of filters of the controls, of which one is clipped."""

    def __init__(self, runs: Sequence[Run], control: int) -> None:
        self._runs, self._control = runs, control
        self._stride = max(sum(map(len, runs)) // _REGRESSED, 1)
        poles = band_poles(max(map(len, runs)))
        self._poles = poles[np.abs(poles) * self._stride * _QUICKEST < np.pi]
        starts = []
        for place, run in enumerate(runs):
            # A plant that does not start at rest moves as if from a step before the first row.
            ones = np.ones((1, len(run)))
            own = np.vstack([ones, self._bank(ones)[0]])[:, :: self._stride]
            blocks = [own * (place == other) for other in range(len(runs))]
            others = self._bank(np.delete(run.u - run.u[:, :1], control, axis=0))
            starts.append(np.vstack([*blocks, *others[..., :: self._stride]]))
        self._basis = np.linalg.qr(np.hstack(starts).T)[0]
        y = np.hstack([run.y[:, :: self._stride] for run in runs])
        self._y = self._left(y / (y.std(axis=1, keepdims=True) + TINY)) / np.sqrt(y.shape[1])
        self.has_room = y.shape[1] > 2 * (self._basis.shape[1] + 2 * len(self._poles))

    def _bank(self, signals: Array) -> Array:
        """Filter each signal, and sum it, as (signal, filter, row)."""
        return np.vstack([filtered(self._poles, signals), [signals.cumsum(axis=1)]]).swapaxes(0, 1)

    def _left(self, X: Array) -> Array:
        return X - X @ self._basis @ self._basis.T

    def errors(self, lows: Array, highs: Array) -> Array:
        """Return the share of each signal's variance that is left, as (low, high, signal)."""
        knots, parts = np.append(lows, highs)[:, None], []
        for run in self._runs:
            above = np.maximum(run.u[self._control], knots)
            parts.append(self._bank(above - above[:, :1])[..., :: self._stride])
        hinges = self._left(np.concatenate(parts, axis=-1))
        X = hinges[: len(lows), None] - hinges[len(lows) :]
        X /= np.linalg.norm(X, axis=-1, keepdims=True) + TINY
        products = X @ self._y.T
        weights = np.linalg.solve(X @ X.swapaxes(-1, -2) + 1e-10 * np.eye(X.shape[2]), products)
        left: Array = (self._y**2).sum(axis=1) - (weights * products).sum(axis=-2)
        return np.where((lows[:, None] < highs)[..., None], np.maximum(left, TINY), np.inf)


def actuator_limits(runs: Sequence[Run], control: int) -> Limits | None:
    """Return the limits of that control, if the log fits much better with them than without."""
    runs = liveliest(runs, _ROWS)
    regression, u = _Regression(runs, control), np.hstack([run.u[control] for run in runs])
    if not regression.has_room:
        return None
    near = u[0] + np.outer([u.min() - u[0], u.max() - u[0]], _NEAR_REST)
    lows = highs = knots = np.union1d(np.linspace(u.min(), u.max(), _EVEN), near)
    errors = regression.errors(lows, highs)
    signal = int((errors.min(axis=(0, 1)) / errors[0, -1]).argmin())
    plain, errors = errors[0, -1, signal], errors[..., signal]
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
