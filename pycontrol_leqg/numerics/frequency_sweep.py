"""The H∞ norm and the LEQG cost of a loop, from its frequency response alone.

A response can change only over a distance like that to its nearest pole. So a grid whose steps are
a small share of that distance shows every peak, however narrow.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .frequency_response import Response
from .matrices import EPS, TINY, Array

# A step of the grid is at most this share of the distance to a pole.
_STEP = 0.3
# In continuous time it goes on to this multiple of the fastest pole.
_BEYOND = 1e5
# Between points so close, the gain cannot rise by this share.
_HIDDEN = 0.1
# A peak is closed in on by this many points at a time, until they differ by rounding.
_ZOOM, _MOST_ZOOMS, _FLAT = np.linspace(0, 1, 13), 16, 8 * EPS
# The response's error is only estimated, so this multiple of it is allowed for.
_SAFETY = 4
# A dip towards zero is closed in on so many times, by these points. So is a change of sign.
_DIPS, _BETWEEN, _NARROWINGS = 5, np.arange(1, 13) / 13, 4
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


def resolving_grid(response: Response, poles: np.ndarray) -> Array:
    """Rising frequencies from zero, closest together near these poles."""
    sizes = np.abs(poles[poles != 0])
    slowest, fastest = (sizes.min(), sizes.max()) if sizes.size else (1.0, 1.0)
    bottom, top = _STEP * min(slowest, 1.0), math.pi
    if response.continuous:
        bottom, top = _STEP * slowest, _BEYOND * fastest
    grid = np.append(0.0, np.geomspace(bottom, top, math.ceil(math.log(top / bottom) / _STEP) + 2))
    found, low, high = [grid], grid[:-1], grid[1:]
    while low.size:
        middle = (low + high) / 2
        distance = np.abs(response.points(middle)[:, None] - poles).min(axis=1, initial=math.inf)
        split = (high - low > _STEP * distance) & (high - low > 4 * EPS * high + EPS * bottom)
        found.append(middle[split])
        low, high = np.append(low[split], found[-1]), np.append(found[-1], high[split])
    return np.sort(np.concatenate(found))


def with_peaks(size: Callable[[Array], Array], grid: Array) -> tuple[Array, Array]:
    """The grid, with the top of each peak that could be the highest, and the `size` at each."""
    values = size(grid)
    padded = np.concatenate([[-np.inf], values, [-np.inf]])
    best = values.max()
    at = np.flatnonzero(
        (values >= padded[:-2]) & (values > padded[2:]) & (values >= (1 - _HIDDEN) * best)
    )
    low, high = (grid.take(at + side, mode="clip") for side in (-1, 1))
    tops, heights = grid[at], values[at]
    live = np.arange(len(at))
    for _ in range(_MOST_ZOOMS):
        if not live.size:
            break
        points = low[:, None] + (high - low)[:, None] * _ZOOM
        found, each = size(points.ravel()).reshape(points.shape), np.arange(len(live))
        top = found.argmax(axis=1)
        left, right = (np.clip(top + side, 0, len(_ZOOM) - 1) for side in (-1, 1))
        tops[live], heights[live] = points[each, top], found[each, top]
        # The top of a parabola is less than this above the best of three points on it.
        bend = 2 * heights[live] - found[each, left] - found[each, right]
        best = max(best, heights.max())
        open_ = (bend > _FLAT * best) & (heights[live] + bend >= best)
        low, high, live = points[each, left][open_], points[each, right][open_], live[open_]
    frequencies, first = np.unique(np.append(grid, tops), return_index=True)
    return frequencies, np.append(values, heights)[first]


def crossings(function: Callable[[Array], Array], grid: Array) -> Array:
    """Where a real function changes sign, on a grid that resolves it."""
    values = function(grid)
    for _ in range(_DIPS):
        # Two crossings may lie between two points, but only beside a point that is nearest to zero.
        sizes = np.abs(values)
        at = np.flatnonzero((sizes[1:-1] < sizes[:-2]) & (sizes[1:-1] <= sizes[2:])) + 1
        at = at[2 * sizes[at] < np.maximum(sizes[at - 1], sizes[at + 1])]
        at = at[(values[at - 1] * values[at] > 0) & (values[at + 1] * values[at] > 0)]
        if not at.size:
            break
        more = (grid[at - 1, None] + (grid[at + 1] - grid[at - 1])[:, None] * _BETWEEN).ravel()
        grid, first = np.unique(np.append(grid, more), return_index=True)
        values = np.append(values, function(more))[first]
    at = np.flatnonzero((values[:-1] < 0) != (values[1:] < 0))
    low, high, each = grid[at], grid[at + 1], np.arange(len(at))
    for _ in range(_NARROWINGS if at.size else 0):
        points = low[:, None] + (high - low)[:, None] * _ZOOM
        found = function(points.ravel()).reshape(points.shape)
        after = np.maximum(((found < 0) != (found[:, :1] < 0)).argmax(axis=1), 1)
        low, high = points[each, after - 1], points[each, after]
        share = np.nan_to_num(1 / (1 - found[each, after] / found[each, after - 1]))
    return low + np.clip(share, 0, 1) * (high - low) if at.size else low


def largest_gains(matrices: np.ndarray) -> Array:
    """The largest singular value of each."""
    return _singular_values(matrices).max(axis=1, initial=0.0)


def _singular_values(matrices: np.ndarray) -> Array:
    if 1 in matrices.shape[1:]:
        return np.hypot.reduce(np.abs(matrices).reshape(len(matrices), -1), axis=1, keepdims=True)
    return np.linalg.svd(np.nan_to_num(matrices, nan=np.finfo(float).max), compute_uv=False)


class _Peaks(NamedTuple):
    grid: Array
    norm: float
    ceiling: float


class Sweep:
    """The gain of a `response` over all frequencies, or some other `size` of its matrices."""

    def __init__(
        self, response: Response, size: Callable[[np.ndarray], Array] = largest_gains
    ) -> None:
        self.response, self._size = response, size

    @cached_property
    def _peaks(self) -> _Peaks:
        ceilings = []

        def gains_at(frequencies: Array) -> Array:
            values, errors = self.response(frequencies)
            gains = self._size(values)
            ceilings.append((gains + _SAFETY * errors).max())
            return gains

        grid, gains = with_peaks(gains_at, resolving_grid(self.response, self.response.poles))
        at_infinity = self._size(self.response.D[None])[0] * self.response.continuous
        norm = float(max(gains.max(), at_infinity))
        return _Peaks(grid, norm, float(np.max([norm, *ceilings])) * (1 + _FLAT))

    @property
    def norm(self) -> float:
        """The H∞ norm; inf unless the system is stable."""
        return self._peaks.norm if self.response.is_stable else math.inf

    @property
    def ceiling(self) -> float:
        """The norm, plus what rounding may have taken off it."""
        return self._peaks.ceiling if self.response.is_stable else math.inf

    def meets(self, gamma: float) -> bool:
        return self.response.is_stable and (gamma == math.inf or self.ceiling < gamma)

    def cost(self, gamma: float) -> float:
        """The mean over frequency of −γ² log det(I − TᴴT/γ²), for a loop that meets γ.

        In continuous time it is an integral, and this leaves out the feedthrough's infinite part.
        """
        grid = self._peaks.grid
        half = np.diff(grid)[:, None] / 2
        nodes = np.append(grid[:-1, None] + half * (1 + _NODES), grid[-1])
        # Beyond the grid the integrand falls as 1/ω².
        weights = np.append(half * _WEIGHTS, grid[-1] * self.response.continuous)
        squares = _singular_values(self.response(nodes)[0]) ** 2
        shares = np.clip(squares / gamma / gamma, TINY, 1 - EPS / 2)
        return float(weights @ (squares * -np.log1p(-shares) / shares).sum(axis=1) / math.pi)
