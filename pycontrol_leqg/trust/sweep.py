"""The stability and the H∞ norm of many loops, from a frequency grid that each one refines."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..numerics.matrices import Array
from .loops import Indices, Loops

#: The norms that decide the answer are found to this share.
NORM_TOLERANCE = 1e-4
# A step of the first grid is this share of the distance to the nearest pole of the central loop.
_STEP = 0.5
# A pole this near the unit circle counts as unstable.
_ON_THE_CIRCLE = 1e-12
# An interval is split while the log of a return difference moves by more than this across it.
_RESOLVED = 0.6
# By then an interval is as narrow as rounding allows.
_MAX_SPLITS = 45


@dataclass(frozen=True)
class Outcomes:
    """For each plant: whether its loop is stable, its peak gain, and where that is."""

    stable: NDArray[np.bool_]
    peaks: Array
    frequencies: Array

    @property
    def norms(self) -> Array:
        return np.where(self.stable, self.peaks, math.inf)


def sweep(loops: Loops, rank: int, tolerance: float = NORM_TOLERANCE) -> Outcomes:
    """The norm at index `rank` of the sorted ones, and those above it, are found to `tolerance`.

    By the argument principle, a loop has as many unstable poles as the central one, less the
    half turns that its return difference makes from frequency 0 to π.
    """
    poles, count = loops.central_poles(), len(loops.plants)
    central_unstable = int((np.abs(poles) > 1).sum())
    if (np.abs(np.abs(poles) - 1) < _ON_THE_CIRCLE).any():
        return Outcomes(np.zeros(count, dtype=bool), np.full(count, math.inf), np.zeros(count))
    grid = first_grid(poles, loops.plants.memory.lags)
    logs, gains = (values.ravel() for values in loops.everywhere(grid))
    # All the plants' points lie end to end, each plant's in order of frequency.
    plant, frequency = np.repeat(np.arange(count), len(grid)), np.tile(grid, count)
    for splits in range(_MAX_SPLITS + 1):
        firsts, within = np.searchsorted(plant, np.arange(count)), plant[1:] == plant[:-1]
        moves = np.diff(logs) * within
        turns = (moves.imag + math.pi) % (2 * math.pi) - math.pi
        unresolved = ~(np.hypot(moves.real, turns) <= _RESOLVED)
        stable = np.round(np.add.reduceat(turns, firsts) / math.pi) == central_unstable
        stable &= ~np.logical_or.reduceat(unresolved, firsts)
        peaks = np.maximum.reduceat(gains, firsts)
        if not unresolved.any():
            level = np.sort(np.where(stable, peaks, math.inf))[rank]
            floors = np.where(stable, np.maximum(peaks, level), math.inf)
            unresolved = _beside_a_summit(gains, frequency, within, floors[plant], tolerance)
        split = np.flatnonzero(unresolved)
        if not split.size or splits == _MAX_SPLITS:
            break
        middle = (frequency[split] + frequency[split + 1]) / 2
        added = (plant[split], middle, *loops.at(plant[split], middle))
        plant, frequency, logs, gains = (
            np.insert(old, split + 1, new)
            for old, new in zip((plant, frequency, logs, gains), added, strict=True)
        )
    return Outcomes(stable, peaks, frequency[_summits(plant, gains, peaks)])


def first_grid(poles: np.ndarray, lags: int) -> Array:
    """Fine enough for the central loop's resonances, and for the ripple of the oldest lag."""
    grid, widest = [0.0], math.pi / (2 * lags + 2)
    while grid[-1] < math.pi:
        nearest = np.abs(np.exp(1j * grid[-1]) - poles).min()
        grid.append(min(grid[-1] + min(_STEP * nearest, widest), math.pi))
    return np.array(grid)


def _beside_a_summit(
    gains: Array, frequency: Array, within: np.ndarray, floors: Array, tolerance: float
) -> np.ndarray:
    """The intervals in which a local maximum may still rise above its floor."""
    rises, widths = np.diff(gains) * within, np.abs(np.diff(frequency))
    # At 0 and π the gain is even, so the missing side mirrors the other.
    inner_left, inner_right = np.append(False, within), np.append(within, False)
    left, right = np.append(0.0, rises), np.append(-rises, 0.0)
    before, after = np.append(1.0, widths), np.append(widths, 1.0)
    before, after = np.where(inner_left, before, after), np.where(inner_right, after, before)
    # A concave peak lies below the line through the two points on either side of it.
    headroom = np.maximum(left * after / before, right * before / after)
    summit = (left >= 0) & (right >= 0) & (gains + headroom > floors * (1 + tolerance))
    return (summit[:-1] | summit[1:]) & within


def _summits(plant: Indices, gains: Array, peaks: Array) -> Indices:
    """The first point at which each plant has its peak."""
    tops = np.flatnonzero(~(gains < peaks[plant]))
    return tops[np.unique(plant[tops], return_index=True)[1]]
