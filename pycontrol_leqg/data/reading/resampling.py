"""The resampling of a log with an uneven clock, with each signal on its own stamps."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from ...errors import DataError, warn
from ...numerics.matrices import Array
from .clock import usual_period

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


class _Readings(NamedTuple):
    """One signal in one run, without its missing values."""

    times: Array
    values: Array


def even_period(
    measured: Array, times: Array, same_run: NDArray[np.bool_], name: str, dt: float | None
) -> float:
    """Return `dt`, or the usual period of the slowest `measured` signal if that is much longer."""
    runs = np.append(0, np.cumsum(~same_run))
    slowest = max(
        usual_period(np.diff(times[rows])[np.diff(runs[rows]) == 0], name)
        for rows in np.isfinite(measured + times)
    )
    if dt is None or slowest < _COARSER * dt:
        return dt or slowest
    if slowest > _MAX_GROWTH * dt and np.isfinite(measured).all():
        # The unit of the stamps is then the likely mistake, which the resampling reports.
        return dt
    warn(
        f"The log was resampled to dt = {slowest:g}, the period of its slowest sensor, and not to "
        f"{dt:g}. Rows between two readings would look ahead, and hide a dead time. Run the "
        "controller at that period, and leave out dt."
    )
    return slowest


def resampled(
    values: Array, times: Array, same_run: NDArray[np.bool_], measured: int, period: float
) -> tuple[Array, Array, NDArray[np.bool_]]:
    """Return the values and their times, and which rows are in the same run as the next.

    The first so many signals are `measured`, and are interpolated. The others are held.
    """
    timed = np.isfinite(times)
    runs, values, times = np.append(0, np.cumsum(~same_run))[timed], values[:, timed], times[timed]
    restarts = np.flatnonzero((np.diff(runs) > 0) | (np.diff(times) < 0)) + 1
    parts, clocks = [], []
    for rows in np.split(np.arange(len(times)), restarts):
        signals = [
            _Readings(times[rows][known], signal[known])
            for signal, known in zip(values[:, rows], np.isfinite(values[:, rows]), strict=True)
        ]
        if all(len(signal.times) for signal in signals):
            clocks.append(_even_clock(signals, measured, period, len(times)))
            parts.append(
                [np.interp(clocks[-1], *signal) for signal in signals[:measured]]
                + [_held(clocks[-1], signal, period) for signal in signals[measured:]]
            )
    if sum(map(len, clocks)) < 2:
        raise DataError("Too few samples: the signals were not recorded over the same times.")
    run = np.repeat(np.arange(len(clocks)), [*map(len, clocks)])
    return np.hstack(parts), np.concatenate(clocks), np.diff(run) == 0


def _even_clock(signals: list[_Readings], measured: int, period: float, rows: int) -> Array:
    """Return the ticks at which every signal is known, counted from a reading of the first."""
    first = signals[0].times
    start = max(
        one.times[0] - (place >= measured) * period / 2 for place, one in enumerate(signals)
    )
    origin = first[min(np.searchsorted(first, start - _ROUNDING * period), len(first) - 1)]
    gaps = sorted(
        gap
        for place, one in enumerate(signals)
        if place < measured or not _is_written_on_change(one.times, first)
        for gap in _gaps(one.times, period, place >= measured)
    )
    stretches, low = [], max(origin, start)
    for high, resumed in gaps:
        stretches += [((low - origin) / period, (high - origin) / period)] * bool(low <= high)
        low = max(low, resumed)
    if sum(high - low for low, high in stretches) > _MAX_GROWTH * rows:
        raise DataError(
            f"A period of {period:g} is far shorter than the log's steps, so nearly every row "
            "would be made up. Give a longer dt, or the time_unit of the stamps."
        )
    ticks = [np.arange(np.ceil(low - _ROUNDING), high + _ROUNDING) for low, high in stretches]
    return origin + period * np.concatenate([[], *ticks])


def _is_written_on_change(control_times: Array, sensor_times: Array) -> bool:
    """Tell a control that holds between its few entries from one whose entries were lost."""
    return 2 * len(control_times) <= len(sensor_times)


def _gaps(times: Array, period: float, is_held: bool) -> Iterator[tuple[float, float]]:
    """Yield each span in which a signal is not known, the one after its last reading included."""
    steps = np.diff(times)
    nearby = np.maximum(median_filter(steps, _NEARBY, mode="mirror"), period) if steps.size else 0
    for row in np.flatnonzero(steps > LONGEST_FILLED * nearby):
        yield times[row], times[row + 1]
    yield times[-1] + is_held * period * (1 - 2 * _ROUNDING), np.inf


def _held(clock: Array, signal: _Readings, period: float) -> Array:
    times, values = signal
    # The value in the middle of each period, so that a step moves neither way on average.
    held = values[np.searchsorted(times, clock + period * (0.5 + 2 * _ROUNDING), "right") - 1]
    if len(times) > 1 and period > _COARSER * np.median(np.diff(times)):
        edges = np.append(times, max(times[-1], clock.max(initial=-np.inf)) + period)
        total, moves = (
            np.diff(np.interp([clock, clock + period], edges, np.append(0, one.cumsum())), axis=0)
            for one in (values * np.diff(edges), np.abs(np.diff(values, append=values[-1])))
        )
        # A constant stays exactly so.
        held[moves[0] > 0] = total[moves > 0] / period
    return held
