"""From time stamps to a sampling period, and the places where the sampling broke."""

import math

import numpy as np
from numpy.typing import NDArray

from ..errors import DataError
from ..numerics.matrices import Array

# Periods that differ by less than this are one period, measured twice.
SAME_PERIOD = 0.01

# The rate has changed if the mean of _WINDOW steps is off by the share _OTHER_RATE. Jitter averages
# out.
_WINDOW, _OTHER_RATE = 40, 0.1
# The period is known to three standard errors, and never to more digits than stamps carry.
_STANDARD_ERRORS, _STAMP_PRECISION = 3, 1e-9
# Time stamps count as rounded to a tick if a share _ON_TICK of the steps are within _OFF_TICK of a
# whole number of ticks.
_OFF_TICK, _ON_TICK = 0.05, 0.9
# The rarer length of step must also be too common to be dropped samples: _FEWEST_ROUNDED steps, and
# _ROUNDED_SHARE of all. From _JITTER_ALLOWED_FROM samples on, stamps may also jitter by a tick.
_FEWEST_ROUNDED, _ROUNDED_SHARE, _JITTER_ALLOWED_FROM = 8, 0.04, 500


def sampling(steps: Array, name: str) -> tuple[float, NDArray[np.bool_]]:
    """The period, and which of the `steps` between stamps are one period. NaN is no step."""
    known = steps[np.isfinite(steps)]
    # The lower median is a step that occurs, even in a very short log.
    typical = float(np.sort(known)[(len(known) - 1) // 2]) if known.size else 0.0
    regular = np.abs(steps - typical) < typical / 2
    rounded = _rounded_stamps(steps, typical)
    if rounded is not None:
        return rounded
    if typical <= 0 or regular.sum() < len(known) / 2:
        raise DataError(
            f"{name} does not rise in even steps. Sort the rows by time and resample them to one "
            "period; if the stamps are too coarse, leave out time= and give dt=. If the columns "
            "are shifted, read the file with index_col=False."
        )
    even = steps[regular]
    period = float(even.mean())
    other = _other_period(steps, regular, period)
    if other is not None:
        raise DataError(
            f"{name} changes its sampling period dt, between about {period:.4g} and {other:.4g}. "
            "Resample the log to one period, or use one part of it."
        )
    return _fewest_digits(
        period, _STANDARD_ERRORS * float(even.std()) / math.sqrt(len(even))
    ), regular


def _rounded_stamps(steps: Array, typical: float) -> tuple[float, NDArray[np.bool_]] | None:
    """As `sampling`, where a period of one to three ticks was rounded to whole ticks.

    The steps then take two lengths, as they do when samples are dropped. But drops come at
    random, while rounding keeps every stretch within a tick or so of the same length.
    """
    for tick, short in ((typical, 1), (typical / 2, 1), (typical / 2, 2), (typical / 3, 2)):
        ticks = np.round(steps / tick)
        regular = (np.abs(steps / tick - ticks) < _OFF_TICK) & np.isin(ticks, (short, short + 1))
        long = ticks[regular] > short
        rarer = min(long.sum(), (~long).sum())
        if (
            rarer < max(_FEWEST_ROUNDED, _ROUNDED_SHARE * len(long))
            or len(long) < _ON_TICK * np.isfinite(steps).sum()
        ):
            continue
        window, count = min(_WINDOW, len(long) // 2), np.cumsum(long)
        if np.ptp(count[window:] - count[:-window]) <= 1 + (len(long) > _JITTER_ALLOWED_FROM):
            # Each unbroken run is timed to within a tick.
            error = tick * (1 + (~regular).sum()) / len(long)
            return _fewest_digits(float(steps[regular].mean()), error), regular
    return None


def _other_period(steps: Array, regular: NDArray[np.bool_], period: float) -> float | None:
    whole = len(steps) // _WINDOW * _WINDOW
    windows, even = steps[:whole].reshape(-1, _WINDOW), regular[:whole].reshape(-1, _WINDOW)
    # A window with some breaks in it says nothing about the rate.
    steady = (even.all(axis=1) | ~even.any(axis=1)) & (windows > 0).all(axis=1)
    means = windows[steady].mean(axis=1)
    others = means[np.abs(means / period - 1) > _OTHER_RATE]
    return float(others[0]) if others.size else None


def _fewest_digits(value: float, error: float) -> float:
    """The simplest period, or the period of the simplest rate, that is within `error`.

    A jittery 0.01 should come out as 0.01, or python-control will not connect the systems.
    """
    error = min(max(error, _STAMP_PRECISION * value), SAME_PERIOD * value / 2)
    periods = [(digits, float(f"{value:.{digits}e}")) for digits in range(12)]
    # People set periods more often than rates, so a rate must be simpler by two digits.
    rates = [(digits + 1.5, 1 / float(f"{1 / value:.{digits}e}")) for digits in range(12)]
    return min(one for one in periods + rates if abs(one[1] - value) <= error)[1]
