"""Grids of frequencies, and the peaks and the changes of sign of a function on them.

A response can change only over a distance like that to its nearest pole. So a grid whose steps are
a small share of that distance shows every peak, however narrow.
"""

import math
from collections.abc import Callable

import numpy as np

from ..numerics.matrices import EPS, Array, decay_rates

#: A step of the grid is at most this share of the distance to a pole, or this many radians of
#: delay.
GRID_STEP = 0.3
#: A peak has been found once the points round it differ by only this share, which is rounding.
FLAT_PEAK = 8 * EPS

# In continuous time the grid goes on to this multiple of the fastest pole, where only D is left.
_TOP_FACTOR = 1e5
# Between two points of the grid, the gain cannot rise by this share.
_MAX_HIDDEN_RISE = 0.1
# An interval is searched at these places at once, which costs little more than one would.
_REFINEMENT = np.linspace(0, 1, 13)
# Each refinement narrows a peak sixfold, so this many reach rounding.
_MAX_REFINEMENTS = 16
# A dip towards zero is refined so many times, to see whether it crosses.
_DIP_REFINEMENTS = 5
# After so many refinements of a change of sign, a straight line gives ten digits.
_CROSSING_REFINEMENTS = 4
# A pole this near zero, beside the fastest one or the sampling rate, is taken for an integrator.
_INTEGRATOR = 1e-10
# The loop round an undamped pole is refined by itself, so the first grid need go no nearer than
# this.
_MIN_DAMPING = 1e-4


def boundary_points(frequencies: Array, continuous: bool) -> np.ndarray:
    """Return the frequencies as s, or as z − 1, where a slow pole keeps its digits."""
    return 1j * frequencies if continuous else np.expm1(1j * frequencies)


def resolving_grid(
    poles: np.ndarray,
    continuous: bool,
    below: float = GRID_STEP,
    log_step: float = GRID_STEP,
    widest: float = math.inf,
) -> Array:
    """Return frequencies from zero, closest together near the `poles`, which are as s or z − 1.

    From that share `below` the slowest pole, no step is more than `log_step` in the logarithm, nor
    more than the `widest`.
    """
    sizes = np.abs(poles[poles != 0])
    slowest, fastest = (sizes.min(), sizes.max()) if sizes.size else (1.0, 1.0)
    bottom, top = below * min(slowest, 1.0), math.pi
    if continuous:
        bottom, top = below * slowest, _TOP_FACTOR * fastest
    knee = min(widest / log_step, top)
    grid = np.append(
        0.0, np.geomspace(bottom, knee, math.ceil(math.log(knee / bottom) / log_step) + 2)
    )
    if knee < top:
        grid = np.append(grid, np.linspace(knee, top, math.ceil((top - knee) / widest) + 1)[1:])
    found, low, high = [grid], grid[:-1], grid[1:]
    while low.size:
        middle = (low + high) / 2
        distance = np.abs(boundary_points(middle, continuous)[:, None] - poles)
        split = high - low > GRID_STEP * distance.min(axis=1, initial=math.inf)
        # Rounding, or else the bottom of the grid, ends the approach to a pole on the boundary.
        split &= (high - low > 4 * EPS * high) & (high > bottom)
        found.append(middle[split])
        low, high = np.append(low[split], found[-1]), np.append(found[-1], high[split])
    return np.sort(np.concatenate(found))


def past_unit_rate(grid: Array, continuous: bool) -> Array:
    """Extend a continuous grid well past a rate of one, on both sides.

    A system with no poles but integrators has its denominator scaled at that rate.
    """
    if not continuous:
        return grid
    below, above = (
        2.0 ** np.arange(1, math.log2(ratio / GRID_STEP**4) + 1)
        for ratio in (grid[1], 1 / grid[-1])
    )
    return np.concatenate([grid[:1], grid[1] / below[::-1], grid[1:], grid[-1] * above])


def sparse_grid(
    low: float, high: float, count: int, resonances: np.ndarray, half_widths: Array
) -> Array:
    """Return a few frequencies, for where a rough answer will do.

    There are `count` over that range, and others at those multiples of each resonance's half-width
    from it. The `resonances` are poles in s.
    """
    spread = low * (high / low) ** (np.arange(count) / (count - 1))
    flanks = resonances.imag[:, None] + resonances.real[:, None] * half_widths
    return np.unique(np.abs(np.append(spread, flanks)))


def with_peaks(size: Callable[[Array], Array], grid: Array) -> tuple[Array, Array]:
    """Return the grid with the top of each peak that could be the highest, and `size` on it."""
    values = size(grid)
    padded = np.concatenate([[-np.inf], values, [-np.inf]])
    best = values.max()
    at = np.flatnonzero(
        (values >= padded[:-2]) & (values > padded[2:]) & (values >= (1 - _MAX_HIDDEN_RISE) * best)
    )
    low, high = (grid.take(at + side, mode="clip") for side in (-1, 1))
    tops, heights = grid[at], values[at]
    live = np.arange(len(at))
    for _ in range(_MAX_REFINEMENTS):
        if not live.size:
            break
        points = low[:, None] + (high - low)[:, None] * _REFINEMENT
        found, each = size(points.ravel()).reshape(points.shape), np.arange(len(live))
        top = found.argmax(axis=1)
        left, right = (np.clip(top + side, 0, len(_REFINEMENT) - 1) for side in (-1, 1))
        tops[live], heights[live] = points[each, top], found[each, top]
        # The top of a parabola is less than this above the best of three points on it.
        bend = 2 * heights[live] - found[each, left] - found[each, right]
        best = max(best, heights.max())
        open_ = (bend > FLAT_PEAK * best) & (heights[live] + bend >= best)
        low, high, live = points[each, left][open_], points[each, right][open_], live[open_]
    frequencies, first = np.unique(np.append(grid, tops), return_index=True)
    return frequencies, np.append(values, heights)[first]


def crossings(function: Callable[[Array], Array], grid: Array) -> Array:
    """Return the frequencies where a real function changes sign, from a grid that resolves it."""
    values, between = function(grid), np.arange(1, len(_REFINEMENT)) / len(_REFINEMENT)
    for _ in range(_DIP_REFINEMENTS):
        # Two crossings may lie between two points, but only beside a point that is nearest to zero.
        sizes = np.abs(values)
        at = np.flatnonzero((sizes[1:-1] < sizes[:-2]) & (sizes[1:-1] <= sizes[2:])) + 1
        at = at[2 * sizes[at] < np.maximum(sizes[at - 1], sizes[at + 1])]
        at = at[(values[at - 1] * values[at] > 0) & (values[at + 1] * values[at] > 0)]
        if not at.size:
            break
        more = (grid[at - 1, None] + (grid[at + 1] - grid[at - 1])[:, None] * between).ravel()
        grid, first = np.unique(np.append(grid, more), return_index=True)
        values = np.append(values, function(more))[first]
    at = np.flatnonzero((values[:-1] < 0) != (values[1:] < 0))
    low, high, each = grid[at], grid[at + 1], np.arange(len(at))
    for _ in range(_CROSSING_REFINEMENTS if at.size else 0):
        points = low[:, None] + (high - low)[:, None] * _REFINEMENT
        found = function(points.ravel()).reshape(points.shape)
        after = np.maximum(((found < 0) != (found[:, :1] < 0)).argmax(axis=1), 1)
        low, high = points[each, after - 1], points[each, after]
        share = np.nan_to_num(1 / (1 - found[each, after] / found[each, after - 1]))
    return low + np.clip(share, 0, 1) * (high - low) if at.size else low


def are_integrators(poles: np.ndarray, continuous: bool) -> np.ndarray:
    sizes = np.abs(poles)
    return sizes <= _INTEGRATOR * (sizes.max(initial=0.0) if continuous else 1.0)


def off_the_boundary(poles: np.ndarray, continuous: bool) -> np.ndarray:
    """Return an open loop's poles for a grid: no integrators, and a width for undamped ones."""
    poles = poles[~are_integrators(poles, continuous)]
    least = _MIN_DAMPING * np.abs(poles)
    is_undamped = np.abs(decay_rates(poles, continuous)) < least
    return poles - is_undamped * 2 * least * (1 if continuous else 1 + poles)
