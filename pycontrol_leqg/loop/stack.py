"""The stability and the peak gain of one controller's loops round a stack of plants.

Each loop refines its own grid. By the argument principle, it is stable if its characteristic
function does not wind round zero, so this needs no list of poles, and holds with dead time.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from ..errors import ConvergenceError, ProblemError
from ..numerics.matrices import Array, decay_rates
from .frequency_loop import FrequencyLoop, winds_as, wrapped
from .grid import GRID_STEP, off_the_boundary, past_unit_rate, resolving_grid
from .measured import Measured
from .systems import (
    ListedStack,
    Model,
    PlantIndices,
    Responses,
    Stack,
    System,
    log_polynomial,
)

#: What is measured of a loop, given its frequencies.
Size = Callable[[FrequencyLoop, Array], Array]

#: The peaks that decide an answer are found to this share, unless more is asked.
PEAK_TOLERANCE = 1e-4
# An interval is split while the log of the characteristic function moves by more than this across
# it.
_MAX_LOG_CHANGE = 0.6
# After so many splits an interval is as narrow as rounding allows.
_MAX_SPLITS = 45
# The splits may add as many points as there were, and so many more, which take about a second.
_MAX_ADDED = 300_000
# The grid goes on by these shares below its lowest point, as a loop may be far slower than its
# parts.
_LOW_TAIL = np.array([1e-6, 1e-4, 1e-3, 1e-2, 0.1, 0.4])
# Work arrays of about this many entries stay in the cache.
_BATCH = 2**18
# A delay is exact for this many radians beyond where the loop gain falls below _NEAR_ONE for good.
_EXACT_RADIANS = 300.0
# Below this loop gain, the margins hang on its size alone once the delay turns it quickly.
_NEAR_ONE = 0.9
# Further on, the phase turns by this many radians for each factor of e, so each peak has one
# nearby.
_SLOW_RADIANS = 100.0
# A delay's ripple is resolved where the loop gain is above this, since less changes no margin.
_FAINT_GAIN = 0.01
# It is always resolved for this many radians, which hold the first crossings of the real axis.
_FIRST_RADIANS = 30.0
# A pole with less damping than this makes a peak too narrow for an inexact phase.
_RESONANT = 0.3
# So many frequencies take about a second.
_MAX_FREQUENCIES = 300_000


@dataclass(frozen=True)
class Peaks:
    """Each loop's peak: whether the loop is `stable`, the peak's height, and its frequency.

    The `grid` has every loop's frequencies, end to end.
    """

    stable: NDArray[np.bool_]
    heights: Array
    frequencies: Array
    grid: Array

    @property
    def norms(self) -> Array:
        return np.where(self.stable, self.heights, math.inf)


@dataclass(frozen=True)
class LoopStack:
    """One controller's loops round a stack of plants, first closed on a `grid` above zero.

    In discrete time, any `typical_poles` of the loops are divided out of each one's characteristic
    function, which then needs fewer points.
    """

    plants: Stack
    controller: Model
    grid: Array
    typical_poles: np.ndarray = field(default_factory=lambda: np.zeros(0, complex))
    has_delay: bool = False

    @classmethod
    def near(cls, plants: Stack, controller: Model, poles: np.ndarray, memory: int) -> "LoopStack":
        """Return the discrete loops whose poles are near these, on plants with that many lags."""
        grid = resolving_grid(
            poles, False, log_step=2 * GRID_STEP, widest=math.pi / (2 * memory + 2)
        )
        # Further down, a plant's own integrators would leave no digits.
        return cls(plants, controller, _with_low_tail(grid, _LOW_TAIL[-3:]), poles)

    @classmethod
    def of_systems(cls, plants: Sequence[System], controller: Model) -> "LoopStack":
        delay, continuous = max(plant.delay.max() for plant in plants), controller.continuous
        poles = np.concatenate([system.poles for system in (*plants, controller)])
        poles = np.append(poles, -1 / max(delay, not continuous)) if delay else poles
        poles = off_the_boundary(poles, continuous)
        known = [plant.frequencies for plant in plants if isinstance(plant, Measured)]
        grid = np.unique(np.concatenate([resolving_grid(poles, continuous), *known]))
        loops = cls(
            ListedStack(plants), controller, _with_low_tail(past_unit_rate(grid, continuous))
        )
        return loops._resolving_delay(plants, poles, delay) if delay else loops

    def _resolving_delay(
        self, plants: Sequence[System], poles: np.ndarray, delay: float
    ) -> "LoopStack":
        grid, envelope = self.grid, self.closed(self.grid).envelope().max(axis=0)
        if self.controller.continuous and envelope[-1] >= 1:
            return replace(self, has_delay=True)
        after = np.append(grid[1:], grid[-1])
        resonances = np.abs(poles[-poles.real < _RESONANT * np.abs(poles)])
        highest = max(
            after[envelope > max(_NEAR_ONE, (1 + min(envelope[-1], 1)) / 2)].max(initial=0.0),
            2 * resonances.max(initial=0.0),
        )
        exact_to, slow_rate = highest + _EXACT_RADIANS / delay, _SLOW_RADIANS / delay
        radians = delay * (
            np.minimum(grid, exact_to) + slow_rate * np.log(np.maximum(grid / exact_to, 1))
        )
        matters = (np.maximum(envelope[1:], envelope[:-1]) > _FAINT_GAIN) | (
            radians[:-1] < _FIRST_RADIANS
        )
        counts = np.where(matters, np.ceil(np.diff(radians) / GRID_STEP), 1).clip(1)
        if counts.sum() > _MAX_FREQUENCIES:
            raise ProblemError(
                f"The loop gain is still high where the dead time has turned its phase "
                f"{highest * delay / 2 / math.pi:.2g} "
                "times, which is too many to follow. Lower the controller's gain at high "
                "frequencies."
            )
        finer = np.interp(np.arange(counts.sum() + 1), np.append(0, counts.cumsum()), grid)
        return replace(
            self, plants=ListedStack(plants, exact_to, slow_rate), grid=finer, has_delay=True
        )

    def closed(self, frequencies: Array, which: slice = slice(None)) -> FrequencyLoop:
        """Close the loops round the chosen plants, as (plant, frequency, …)."""
        return FrequencyLoop.of(
            self.plants.on_grid(frequencies, which), self._controller(frequencies)
        )

    def closed_at(self, which: PlantIndices, frequencies: Array) -> FrequencyLoop:
        """Close the loop round plant ``which[i]`` at ``frequencies[i]``."""
        distinct, position = np.unique(frequencies, return_inverse=True)
        controller = Responses(*(part[position] for part in self._controller(distinct)))
        return FrequencyLoop.of(self.plants.at(which, frequencies), controller)

    def _controller(self, frequencies: Array) -> Responses:
        values, denominators = self.controller(frequencies)
        return Responses(
            values, denominators - log_polynomial(self.typical_poles, frequencies, False)
        )

    def _batches(self, count: int, frequencies: int) -> list[slice]:
        step = max(1, _BATCH // (frequencies * sum(self.controller.delay.shape) ** 2))
        return [slice(first, first + step) for first in range(0, count, step)]

    def on_grid(self, size: Size) -> tuple[np.ndarray, Array]:
        """Return each loop's log characteristic and `size`, as (plant, frequency)."""
        controller, grid = self._controller(self.grid), self.grid
        batches = self._batches(len(self.plants), len(grid))
        loops = (
            FrequencyLoop.of(self.plants.on_grid(grid, which), controller) for which in batches
        )
        logs, gains = zip(
            *((loop.log_characteristic, size(loop, grid)) for loop in loops), strict=True
        )
        return np.concatenate(logs), np.concatenate(gains)

    def _at(self, size: Size, which: PlantIndices, frequencies: Array) -> tuple[np.ndarray, Array]:
        batches = [(which[part], frequencies[part]) for part in self._batches(len(which), 8)]
        loops = ((self.closed_at(*batch), batch[1]) for batch in batches)
        logs, gains = zip(
            *((loop.log_characteristic, size(loop, at)) for loop, at in loops), strict=True
        )
        return np.concatenate(logs), np.concatenate(gains)

    def peaks(
        self, size: Size, rank: int | None = None, tolerance: float = PEAK_TOLERANCE
    ) -> Peaks:
        """Find each loop's peak. With a `rank`, refine only the norms from that place up."""
        count, unstable = len(self.plants), int((decay_rates(self.typical_poles, False) < 0).sum())
        logs, gains = (values.ravel() for values in self.on_grid(size))
        # All the plants' points lie end to end, each plant's in order of frequency.
        plant, frequency = np.repeat(np.arange(count), len(self.grid)), np.tile(self.grid, count)
        ending, rolls_off = self._beyond_the_grid()
        for splits in range(_MAX_SPLITS + 1):
            firsts, within = np.searchsorted(plant, np.arange(count)), plant[1:] == plant[:-1]
            within &= rolls_off[plant[1:]]
            moves = np.where(within, np.diff(logs), 0)
            turns = wrapped(moves.imag)
            unresolved = ~(np.hypot(moves.real, turns) <= _MAX_LOG_CHANGE)
            stable = winds_as(unstable, logs.imag[firsts], np.add.reduceat(turns, firsts) + ending)
            stable &= rolls_off & ~np.logical_or.reduceat(unresolved, firsts)
            floors = heights = np.maximum.reduceat(gains, firsts)
            if not unresolved.any():
                if rank is not None:
                    level = np.sort(np.where(stable, heights, math.inf))[rank]
                    floors = np.where(stable, np.maximum(heights, level), math.inf)
                unresolved = _beside_a_peak(gains, frequency, within, floors[plant], tolerance)
            split = np.flatnonzero(unresolved & np.isfinite(moves))
            if not split.size or splits == _MAX_SPLITS:
                break
            if len(frequency) + split.size > 2 * count * len(self.grid) + _MAX_ADDED:
                raise ConvergenceError(
                    f"The frequency sweep gave up at {len(frequency):,} points: the loop's "
                    "response does not become smooth, as when it is lost in rounding."
                )
            middle = (frequency[split] + frequency[split + 1]) / 2
            added = (plant[split], middle, *self._at(size, plant[split], middle))
            plant, frequency, logs, gains = (
                np.insert(old, split + 1, new)
                for old, new in zip((plant, frequency, logs, gains), added, strict=True)
            )
        return Peaks(stable, heights, frequency[_peak_places(plant, gains, heights)], frequency)

    def _beyond_the_grid(self) -> tuple[Array | float, NDArray[np.bool_]]:
        """Return the phase that is still to come, and whether each loop can be stable at all.

        With a delay, it cannot unless its gain falls below one.
        """
        if not self.has_delay:
            return 0.0, np.ones(len(self.plants), dtype=bool)
        last = self.closed(self.grid[-1:])
        is_low = last.envelope()[:, 0] < 1
        return np.where(is_low, -last.closing_phase(), 0.0), is_low | (
            not self.controller.continuous
        )


def _with_low_tail(grid: Array, shares: Array = _LOW_TAIL) -> Array:
    return np.append(shares * grid[1], grid[1:])


def _beside_a_peak(
    gains: Array, frequency: Array, within: np.ndarray, floors: Array, tolerance: float
) -> np.ndarray:
    """Mark the intervals in which a local maximum may still rise above its floor."""
    rises, widths = np.diff(gains) * within, np.abs(np.diff(frequency))
    # At 0 and π the gain is even, so the missing side mirrors the other.
    inner_left, inner_right = np.append(False, within), np.append(within, False)
    left, right = np.append(0.0, rises), np.append(-rises, 0.0)
    before, after = np.append(1.0, widths), np.append(widths, 1.0)
    before, after = np.where(inner_left, before, after), np.where(inner_right, after, before)
    # A concave peak lies below the line through the two points on either side of it.
    headroom = np.maximum(left * after / before, right * before / after)
    may_rise = (left >= 0) & (right >= 0) & (gains + headroom > floors * (1 + tolerance))
    return (may_rise[:-1] | may_rise[1:]) & within


def _peak_places(plant: PlantIndices, gains: Array, peaks: Array) -> PlantIndices:
    """Return the first point at which each plant has its peak."""
    tops = np.flatnonzero(~(gains < peaks[plant]))
    return tops[np.unique(plant[tops], return_index=True)[1]]
