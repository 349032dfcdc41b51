"""Put a log with an uneven clock on an even one."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from ...errors import DataError
from ...numerics.matrices import Array

#: A pause of more than so many periods is left as a gap, as filling it would be to make data up.
LONGEST_FILLED = 10
# The period near a step is the median of so many, so that a slower part of a log is not all gaps.
_NEARBY = 9
# A period of more than this many of the log's own spans several controls, which are averaged.
_COARSER = 1.5
# The new clock has at most so many rows for each of the old, or most would be made up.
_MAX_GROWTH = 20
# The last time may fall short of a tick by this share of a period, from rounding.
_ROUNDING = 1e-6


def resampled(
    values: Array, times: Array, same_run: NDArray[np.bool_], measured: int, period: float
) -> tuple[Array, Array, NDArray[np.bool_]]:
    """The values and their times, and which rows are in the same run as the next.

    The first so many signals are `measured`, and are interpolated. The others are held.
    """
    complete = np.isfinite(values).all(axis=0) & np.isfinite(times)
    runs = np.append(0, np.cumsum(~same_run))[complete]
    values, times = values[:, complete], times[complete]
    steps = np.diff(times)
    restarts = (np.diff(runs) > 0) | (steps < 0)
    nearby = np.maximum(median_filter(steps, _NEARBY, mode="mirror"), period) if steps.size else 0
    breaks = np.flatnonzero(restarts | (steps > LONGEST_FILLED * nearby)) + 1
    if np.delete(steps, breaks - 1).sum() > _MAX_GROWTH * period * len(times):
        raise DataError(
            f"A period of {period:g} is far shorter than the log's steps, so nearly every row "
            "would "
            "be made up. Give a longer dt, or the time_unit of the stamps."
        )
    parts, clocks, origin = [], [], 0.0
    for first, stop in zip([0, *breaks], [*breaks, len(times)], strict=True):
        origin = times[first] if not first or restarts[first - 1] else origin
        low, high = (times[[first, stop - 1]] - origin) / period
        clocks.append(origin + period * np.arange(np.ceil(low - _ROUNDING), high + _ROUNDING))
        parts.append(_at(clocks[-1], values[:, first:stop], times[first:stop], measured, period))
    run = np.repeat(np.append(0, restarts[breaks - 1].cumsum()), [*map(len, clocks)])
    return np.hstack(parts), np.concatenate(clocks), np.diff(run) == 0


def _at(clock: Array, values: Array, times: Array, measured: int, period: float) -> Array:
    rows = [np.interp(clock, times, signal) for signal in values[:measured]]
    # That in the middle of each period, so that a step moves neither way on average.
    held = values[measured:, np.searchsorted(times, clock + period / 2, "right") - 1]
    if len(times) > 1 and period > _COARSER * np.median(np.diff(times)):
        edges = np.append(times, times[-1] + period)
        for row, signal in zip(held, values[measured:], strict=True):
            total, moves = (
                np.diff(
                    np.interp([clock, clock + period], edges, np.append(0, one.cumsum())), axis=0
                )[0]
                for one in (signal * np.diff(edges), np.abs(np.diff(signal, append=signal[-1])))
            )
            # A constant stays exactly so.
            row[moves > 0] = total[moves > 0] / period
    return np.vstack([*rows, held])
