"""The sampling period that time stamps show, and the places where the sampling broke."""

import math
import re

import numpy as np
from numpy.typing import NDArray

from ...errors import DataError, ProblemError, warn
from ...numerics.matrices import Array

# Periods that differ by less than this are one period, measured twice.
SAME_PERIOD = 0.01

# The rate is judged on the mean of so many steps, in which jitter averages out.
_WINDOW = 40
# It has changed if that mean is off by this share.
_OTHER_RATE = 0.1
# The period is known to so many standard errors.
_STANDARD_ERRORS = 3
# It is never known to more than this share, since stamps carry no more digits.
_STAMP_PRECISION = 1e-9
# A step is a whole number of ticks if it is within this of one.
_OFF_TICK = 0.05
# Stamps count as rounded to a tick if this share of the steps are.
_ON_TICK = 0.9
# The rarer length of step must be too common to be dropped samples: at least so many,
_MIN_ROUNDED = 8
# and this share of all.
_ROUNDED_SHARE = 0.04
# From so many samples on, stamps may also jitter by a tick.
_JITTER_ALLOWED_FROM = 500
# Stamps may be late if at least so many steps are short,
_MIN_SHORT = 3
# and this share as many as are long, since short ones catch up.
_CATCHING_UP = 0.5
# The earliest of so many stamps in a row is taken to be on time.
_ROUND = 20
# If more than this share of them repeat, they are too coarse to judge.
_REPEATED = 0.25


# The seconds in each unit of time.
_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "d": 86400.0}
_SPELLINGS = {
    "s": "sec|secs|seconds?",
    "ms": "msec|millis|milliseconds?",
    "us": "µs|μs|usec|micros|microseconds?",
    "ns": "nanos|nanoseconds?",
    "min": "mins|minutes?",
    "h": "hr|hrs|hours?",
    "d": "days?",
}
# The dates of 1950 to 2100, as a spreadsheet counts days and as MATLAB does.
_DAY_NUMBERS = (18_264, 73_051), (712_224, 767_011)
# The Unix times of 2001 to 2100, in seconds.
_UNIX_TIMES = 1e9, 4.1e9
# A clock's steps are of one size, and of one sign, in over this share of the rows.
_MOST_STEPS = 0.8
# A period is round if two digits give it to this share.
_ROUND_PERIOD = 0.002


def _unit_called(word: str) -> str | None:
    return next(
        (unit for unit, more in _SPELLINGS.items() if re.fullmatch(f"{unit}|{more}", word)), None
    )


def seconds_in(time_unit: object) -> float:
    unit = _unit_called(time_unit.strip().lower()) if isinstance(time_unit, str) else None
    if unit is None:
        raise ProblemError(f"time_unit must be one of {list(_UNITS)}, not {time_unit!r}.")
    return _UNITS[unit]


def warn_of_unit(heading: str, first: float, what: str) -> None:
    """Warn if a time column's `heading`, or the size of its `first` stamp, is not of seconds."""
    # Words may be joined, as in "TimeUS" or "timems". A "time of day" is not in days.
    heading = re.sub(r"(?<=[a-z])(?=[A-Z])|(?i:(?<=time)|(?<=stamp))(?=[mun]s\b)", " ", heading)
    words = set(re.findall(r"[^\W\d_]+", heading.lower())) - {"day"}
    units, sign = {_unit_called(word) for word in words} - {None}, "says"
    if not units:
        low, high = _UNIX_TIMES
        units = {unit for unit in ("ms", "us", "ns") if low < first * _UNITS[unit] < high}
        sign = "looks like Unix time in"
    if len(units) == 1 and (unit := units.pop()) != "s":
        warn(f'{what} {sign} {unit}, but its times were read as seconds. Pass time_unit="{unit}".')


def is_even(times: Array) -> bool:
    """Tell whether most steps are about the same, up or down, as those of a clock are."""
    steps = np.diff(times[np.isfinite(times)])
    typical = np.median(steps) if steps.size > 1 else 0.0
    return bool(typical and np.mean(np.abs(steps / typical - 1) < 0.5) > _MOST_STEPS)


def runs_backwards(times: Array) -> bool:
    steps = np.diff(times[np.isfinite(times)])
    return bool((steps < 0).sum() > max(_MOST_STEPS * np.count_nonzero(steps), 1))


def warn_of_day_numbers(times: Array, period: float, what: str) -> None:
    """Warn if the `times` are of the size of dates, and their `period` is round only in days."""
    known, steps = times[np.isfinite(times)], np.diff(times)
    even = steps[np.abs(steps - period) < period / 2]
    seconds = _UNITS["d"] * float(even.mean() if even.size else period)
    is_round = abs(float(f"{seconds:.1e}") / seconds - 1) < _ROUND_PERIOD
    if is_round and any(low < known[0] < high for low, high in _DAY_NUMBERS):
        warn(
            f"{what} looks like a spreadsheet's dates, which count days, but was read as seconds. "
            f'Pass time_unit="d" for a period of {seconds:.3g} s, or time_unit="s".'
        )


def unit_advice(period: float, dt: float) -> str:
    """Return advice on the unit of stamps that step by `period`, where the user says `dt`."""
    for unit, seconds in _UNITS.items():
        if abs(period * seconds / dt - 1) < SAME_PERIOD:
            return f'Its unit seems to be {unit}: pass time_unit="{unit}".'
    return "Give only one."


def sampling(steps: Array, name: str, otherwise: str = "") -> tuple[float, NDArray[np.bool_]]:
    """Return the period, and which `steps` between stamps are one period. NaN is no step.

    `otherwise` is the caller's own advice for stamps that are of no use.
    """
    known = steps[np.isfinite(steps)]
    # The lower median is a step that occurs, even in a very short log.
    typical = float(np.sort(known)[(len(known) - 1) // 2]) if known.size else 0.0
    regular = np.abs(steps - typical) < typical / 2
    rounded = _rounded_stamps(steps, typical)
    if rounded is not None:
        return rounded
    if (late := _late_stamps(steps, regular)) is not None:
        return late
    if typical <= 0 or regular.sum() < len(known) / 2:
        if typical == 0 and known.size and known.min() == 0 and known.any():
            raise DataError(
                f"{name} does not rise in even steps: its stamps repeat, so they are too coarse. "
                f"There is a row every {known.mean():.3g} on average. {otherwise}"
            )
        raise DataError(
            f"{name} does not rise in even steps. Sort the rows by time, and pass resample=True. "
            f"{otherwise}"
        )
    even = steps[regular]
    period = float(even.mean())
    other = _other_period(steps, regular, period)
    if other is not None:
        raise DataError(
            f"{name} changes its sampling period dt, between about {period:.4g} and {other:.4g}. "
            "Pass resample=True, or use one part of it."
        )
    return _fewest_digits(
        period, _STANDARD_ERRORS * float(even.std()) / math.sqrt(len(even))
    ), regular


def usual_period(steps: Array, name: str) -> float:
    """Return the usual period of a clock that may be uneven."""
    rising = steps[steps > 0]
    if not len(rising) > (1 - _REPEATED) * np.isfinite(steps).sum():
        return sampling(steps, name, "Leave out resample.")[0]
    typical = np.sort(rising)[(len(rising) - 1) // 2]
    near = rising[np.abs(rising / typical - 1) < _OTHER_RATE]
    return _fewest_digits(float(near.mean()), SAME_PERIOD * typical)


def _rounded_stamps(steps: Array, typical: float) -> tuple[float, NDArray[np.bool_]] | None:
    """Do as `sampling` does, if a period of one to three ticks was rounded to whole ticks.

    The steps then take two lengths, as they do when samples are dropped. But drops come at
    random, while rounding keeps every stretch within a tick or so of the same length.
    """
    for tick, short in ((typical, 1), (typical / 2, 1), (typical / 2, 2), (typical / 3, 2)):
        ticks = np.round(steps / tick)
        regular = (np.abs(steps / tick - ticks) < _OFF_TICK) & np.isin(ticks, (short, short + 1))
        long = ticks[regular] > short
        rarer = min(long.sum(), (~long).sum())
        if (
            rarer < max(_MIN_ROUNDED, _ROUNDED_SHARE * len(long))
            or len(long) < _ON_TICK * np.isfinite(steps).sum()
        ):
            continue
        window, count = min(_WINDOW, len(long) // 2), np.cumsum(long)
        if np.ptp(count[window:] - count[:-window]) <= 1 + (len(long) > _JITTER_ALLOWED_FROM):
            # Each unbroken run is timed to within a tick.
            error = tick * (1 + (~regular).sum()) / len(long)
            return _fewest_digits(float(steps[regular].mean()), error), regular
    return None


def _late_stamps(steps: Array, even: NDArray[np.bool_]) -> tuple[float, NDArray[np.bool_]] | None:
    """Do as `sampling` does, if samples were taken on time and stamped when they arrived.

    After a late stamp, short steps catch up. A dropped sample puts all the later ones behind. So
    the earliest stamps round each step show whether anything was lost there.
    """
    steps_known = np.nan_to_num(steps)
    if len(steps) < 2 * _WINDOW or (even | np.isnan(steps)).all():
        return None
    period = float(np.median(np.convolve(steps_known, np.ones(_WINDOW), "valid"))) / _WINDOW
    is_step = np.abs(steps) < _WINDOW * period / 2
    short, long = (steps[is_step] < 0.7 * period).sum(), (steps[is_step] > 1.5 * period).sum()
    # Many equal stamps are too coarse to tell from repeated rows.
    if (
        np.mean(steps == 0) > _REPEATED
        or not period > 0
        or short < max(_CATCHING_UP * long, _MIN_SHORT)
    ):
        return None
    for _ in range(2):
        delays = np.append(0.0, np.where(is_step, steps - period, 0.0).cumsum())
        padded = np.pad(delays, _ROUND - 1, constant_values=np.inf)
        earliest = np.lib.stride_tricks.sliding_window_view(padded, _ROUND).min(axis=1)
        jumps = np.abs(earliest[_ROUND:] - earliest[: len(steps)]) > period / 2
        # At either end, too few stamps are left to show the earliest.
        ends = np.r_[: _ROUND // 2, -_ROUND // 2 : 0]
        jumps[ends] = False
        regular = is_step & ~jumps
        runs = np.split(delays, np.flatnonzero(~regular) + 1)
        places = [np.arange(len(run)) - (len(run) - 1) / 2 for run in runs]
        moment = sum(place @ place for place in places)
        if not moment or regular.mean() < _ON_TICK:
            return None
        drift = sum(place @ run for place, run in zip(places, runs, strict=True)) / moment
        period += float(drift)
    scatter = np.concatenate(
        [run - run.mean() - drift * place for place, run in zip(places, runs, strict=True)]
    )
    # Delays come in bursts, so the usual standard error is too small.
    error = _STANDARD_ERRORS * float(scatter.std()) * math.sqrt(_ROUND / moment)
    return _fewest_digits(period, error), regular


def _other_period(steps: Array, regular: NDArray[np.bool_], period: float) -> float | None:
    whole = len(steps) // _WINDOW * _WINDOW
    windows, even = steps[:whole].reshape(-1, _WINDOW), regular[:whole].reshape(-1, _WINDOW)
    # A window with some breaks in it says nothing about the rate.
    steady = (even.all(axis=1) | ~even.any(axis=1)) & (windows > 0).all(axis=1)
    means = windows[steady].mean(axis=1)
    others = means[np.abs(means / period - 1) > _OTHER_RATE]
    return float(others[0]) if others.size else None


def _fewest_digits(value: float, error: float) -> float:
    """Return the simplest period, or that of the simplest rate, within `error` of the `value`.

    A jittery 0.01 should come out as 0.01, or python-control will not connect the systems.
    """
    error = min(max(error, _STAMP_PRECISION * value), SAME_PERIOD * value / 2)
    periods = [(digits, float(f"{value:.{digits}e}")) for digits in range(12)]
    # People set periods more often than rates, so a rate must be simpler by two digits.
    rates = [(digits + 1.5, 1 / float(f"{1 / value:.{digits}e}")) for digits in range(12)]
    return min(one for one in periods + rates if abs(one[1] - value) <= error)[1]
