"""The cutting of a table into stretches of complete, evenly spaced samples."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import DataError, warn
from ...numerics.matrices import Array
from . import clock
from .columns import Table, to_numbers
from .resampling import LONGEST_FILLED, even_period, resampled


def read_log(
    frame: Any,
    names: Sequence[Hashable],
    time: Hashable | None,
    dt: float | None,
    time_unit: str | None,
    interpolated: int = 0,
) -> tuple[Array, dict[int, int | None], float | None]:
    """Return the usable samples as (signals, time), where each stretch starts, and the period.

    With each start is its `Episode.gap`. If the first so many signals may be `interpolated`, the
    log is resampled.
    """
    table = Table(frame)
    for position, name in enumerate(names):
        key = table.find(name)
        if key is not None and key in map(table.find, names[:position]):
            raise DataError(f"Column {name!r} is listed twice: a duplicate adds no information.")
    columns = [table.read(name) for name in names]
    table.require_aligned()
    times, clock_name, is_clock = _time_stamps(table, time, dt)
    others = table.other_clocks(list(names), time)
    if times is not None and time is not None:
        _warn_of_second_clock(times, others, clock_name)
    is_unitless = time is not None and not (time_unit or dt or table.has_unit(time))
    if time_unit is not None:
        seconds = clock.seconds_in(time_unit)
        if time is None or times is None or (table.has_unit(time) and seconds != 1):
            raise DataError("time_unit is for a column of plain numbers that time= names.")
        times = (times - np.nanmin(times, initial=np.inf)) * seconds
    elif is_unitless and time is not None:
        clock.warn_of_unit(table.heading(time), table.first_stamp(time), clock_name)
    lengths = {len(column) for column in columns} | (set() if times is None else {len(times)})
    if len(lengths) > 1:
        raise DataError(f"The columns must have the same length, but have {sorted(lengths)}.")
    values, keyed = np.array(columns), table.episode_keys()
    values[:, values.shape[1] - table.footer_rows() :] = np.nan
    clocks = (
        [times] if times is not None and is_clock else [*filter(clock.is_even, others.values())]
    )
    if clocks and all(map(clock.runs_backwards, clocks)):
        # The newest row is first. Any row numbers are then of no use.
        values, keyed = values[:, ::-1], None if keyed is None else keyed[::-1]
        times = times[::-1] if times is not None and is_clock else None
    present = np.isfinite(values)
    for name, row in zip(names, present, strict=True):
        if row.sum() < 2:
            raise DataError(f"Too few samples: column {name!r} has {row.sum()} values.")

    if not (interpolated or present.all(axis=0).any()):
        raise DataError(
            "No row has all the signals. If each has rows of its own, pass time= and resample=True."
        )

    # Empty rows before and after the log are no fault in it.
    filled = np.flatnonzero(present.any(axis=0))
    span = slice(filled[0], filled[-1] + 1)
    values, complete = values[:, span], np.asarray(present[:, span].all(axis=0))
    regular = np.ones(len(complete) - 1, dtype=bool)
    steps = np.ones(len(regular))
    same_run = regular.copy() if keyed is None else ~keyed[span.start : span.stop - 1]
    rows = np.arange(len(complete), dtype=float)
    if interpolated and (times is None or not is_clock):
        raise DataError("resample=True needs the rows' times. Name their column with time=.")
    if times is not None and interpolated:
        dt = even_period(values[:interpolated], times[span], same_run, clock_name, dt)
        values, times, same_run = resampled(values, times[span], same_run, interpolated, dt)
        rows, complete = times / dt, np.ones(len(times), dtype=bool)
        steps = np.diff(rows)
        regular = steps.round() == 1
    elif times is not None:
        complete &= np.isfinite(times[span])
        steps = np.diff(times[span])
        otherwise = _without_stamps(table, time)
        period, regular = clock.sampling(np.where(same_run, steps, np.nan), clock_name, otherwise)
        if is_unitless:
            clock.warn_of_day_numbers(times, period, clock_name)
        if is_clock and dt is not None and abs(period / dt - 1) > clock.SAME_PERIOD:
            advice = "Give only one." if time_unit else clock.unit_advice(period, dt)
            raise DataError(f"dt is {dt:g}, but {clock_name} steps by {period:g}. {advice}")
        dt, rows = dt or (period if is_clock else None), times[span] / period

    paired = complete[:-1] & complete[1:] & same_run
    joined = np.concatenate([[False], paired & regular, [False]])
    kept = joined[:-1] | joined[1:]
    if not kept.any():
        raise DataError(
            "Too few samples: no two neighbouring rows are both complete. If a sensor is read "
            "less often than the rows are written, pass time= and resample=True."
        )
    starts = np.flatnonzero(~joined[:-1][kept])
    runs = np.append(0, np.cumsum(~same_run | (steps <= 0)))
    dropped, restarts = (np.diff(one[kept])[starts[1:] - 1].tolist() for one in (rows, runs))
    gaps = [
        None if new else max(round(one) - 1, 0) for one, new in zip(dropped, restarts, strict=True)
    ]
    _report_faults(complete, paired & ~regular, steps, len(starts), int(filled[0]), is_clock)
    return values[:, kept], dict(zip(starts.tolist(), [None, *gaps], strict=True)), dt


def _warn_of_second_clock(times: Array, others: dict[Hashable, Array], what: str) -> None:
    """Warn of another column that covers about the same times, but with other stamps."""
    low, high = np.fmin.reduce(times, initial=np.inf), np.fmax.reduce(times, initial=-np.inf)
    step = (high - low) / max(len(times) - 1, 1)
    for name, other in others.items():
        if len(other) == len(times) and clock.is_even(other):
            ends = np.abs([np.nanmin(other) - low, np.nanmax(other) - high])
            if ends.max() < (high - low) / 2 + step and (np.abs(other - times) > step / 10).any():
                warn(
                    f"{what} was used for every signal, but the column {name!r} has other times. "
                    "If each signal has its own, join them by pandas.merge_asof, or by "
                    "pandas.concat and sort_values with resample=True, and use from_frame."
                )


def _time_stamps(
    table: Table, time: Hashable | None, dt: float | None
) -> tuple[Array | None, str, bool]:
    """Return the stamps, what to call them, and whether they are times and not row numbers."""
    if time is not None and not table.names_index(time):
        return table.read(time, is_time=True), f"The time column {time!r}", True
    index = table.row_labels()
    periods = str(getattr(index, "dtype", "")).startswith("period")
    if index is None or (time is None and index.dtype.kind not in "iufmM" and not periods):
        return None, "", False
    # Row numbers set no period, but their gaps still show where rows were dropped or joined.
    keyed = index is not table.index
    numbers_rows = index.dtype.kind in "iu" and (index.name is None or keyed)
    counts = index.dtype.kind in "iu" or periods or keyed
    is_clock = time is not None or not (numbers_rows or (dt and counts))
    return to_numbers(index, "the index", is_time=True), "The index", is_clock


def _without_stamps(table: Table, time: Hashable | None) -> str:
    is_index = time is None or table.names_index(time)
    how = "pass frame.reset_index(drop=True) and no time=," if is_index else "leave out time="
    advice = f"If the rows are evenly spaced, {how} and give dt=."
    shifted = " If the columns are shifted, read the file with index_col=False."
    return advice + shifted * (table.index is not None)


def _report_faults(
    complete: NDArray[np.bool_],
    broken: NDArray[np.bool_],
    steps: Array,
    episodes: int,
    first: int,
    is_clock: bool,
) -> None:
    faults = {
        "row(s) with a missing value": np.flatnonzero(~complete),
        "gap(s) or uneven step(s) from dropped samples": np.flatnonzero(broken & (steps > 0)) + 1,
        "restart(s) or repeat(s) of the clock": np.flatnonzero(broken & (steps <= 0)) + 1,
    }
    found = [
        f"{len(rows)} {kind}, first at row {rows[0] + first}"
        for kind, rows in faults.items()
        if rows.size
    ]
    if found:
        is_uneven = (broken & (steps > 0) & (steps < LONGEST_FILLED * np.nanmedian(steps))).any()
        advice = " If the clock is only uneven, pass resample=True." * bool(is_uneven and is_clock)
        warn(
            f"The log has {'; '.join(found)}. It was split there, leaving {episodes} episode(s), "
            f"so that no pair of samples spans a break.{advice}"
        )
