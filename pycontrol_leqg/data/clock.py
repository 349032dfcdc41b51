"""From time stamps to a sampling period, and the places where the sampling broke."""

import math

import numpy as np
from numpy.typing import NDArray

from ..errors import DataError
from ..linalg.basics import Array

# Periods that differ by less than this are one period, measured twice.
SAME_PERIOD = 0.01

# The rate has changed if the mean step of this many samples is off by a tenth, which jitter is not.
_WINDOW, _OTHER_RATE = 40, 0.1
# The period is known to three standard errors, and never to more digits than stamps carry.
_STANDARD_ERRORS, _STAMP_PRECISION = 3, 1e-9


def sampling(times: Array, name: str) -> tuple[float, NDArray[np.bool_]]:
    """The period, and for each pair of neighbours whether it is one period apart."""
    steps = np.diff(times)
    known = steps[np.isfinite(steps)]
    # The lower median is a step that occurs, even in a very short log.
    typical = float(np.sort(known)[(len(known) - 1) // 2]) if known.size else 0.0
    regular = np.abs(steps - typical) < typical / 2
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


def _other_period(steps: Array, regular: NDArray[np.bool_], period: float) -> float | None:
    whole = len(steps) // _WINDOW * _WINDOW
    windows, even = steps[:whole].reshape(-1, _WINDOW), regular[:whole].reshape(-1, _WINDOW)
    # A window with some breaks in it says nothing about the rate.
    steady = (even.all(axis=1) | ~even.any(axis=1)) & (windows > 0).all(axis=1)
    means = windows[steady].mean(axis=1)
    others = means[np.abs(means / period - 1) > _OTHER_RATE]
    return float(others[0]) if others.size else None


def _fewest_digits(value: float, error: float) -> float:
    """A jittery 0.01 should come out as 0.01, or python-control will not connect the systems."""
    error = min(max(error, _STAMP_PRECISION * value), SAME_PERIOD * value / 2)
    roundings = (float(f"{value:.{digits}e}") for digits in range(12))
    return next(rounded for rounded in roundings if abs(rounded - value) <= error)
