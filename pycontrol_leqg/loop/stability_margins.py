"""The stability margins of one loop, however it is closed."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..numerics.matrices import Array, Matrices
from ..numerics.small_matrices import gram_gains
from ..numerics.structured_gain import quick_scalar_bounds, scalar_block_bounds
from .closing import close
from .frequency_loop import FrequencyLoop
from .grid import GRID_STEP, crossings, with_peaks
from .measured import Measured
from .response import Response
from .stack import LoopStack, Peaks
from .sweep import Sweep
from .systems import Model, System, is_rational

# A gain margin beyond this factor, either way, is rounding in a loop that has no limit.
_UNLIMITED = 1e9
# This share of a step from the end of the grid, nothing has changed yet.
_FROM_THE_END = 1e-3
# A plot has this many points for each of the resolving grid, so that its curves look smooth.
_PLOT_DENSITY = 6
# A plot ends at this multiple of the fastest pole, beyond which nothing changes.
_PLOT_TOP = 100.0
# Where the loop is closed on frequency responses, its peaks are found to this share.
_PEAK_ACCURACY = 1e-9


class MarginFigures(NamedTuple):
    """The numbers that `Margins` has as its attributes."""

    stable: bool
    disk: float
    gain: tuple[float, float]
    phase: float
    delay: float
    sensitivity: float

    @classmethod
    def of_disk(cls, disk: float, crossover: float, is_one_loop: bool) -> "MarginFigures":
        """Return the margins that a disk margin implies, if no loop crosses above `crossover`."""
        lowest, phase = max((2 - disk) / (2 + disk), 0.0), 2 * math.atan(disk / 2)
        gain = lowest, 1 / lowest if lowest else math.inf
        sensitivity = 1 / disk + 0.5 if is_one_loop else math.inf
        return cls(True, disk, gain, math.degrees(phase), phase / crossover, sensitivity)


UNSTABLE = MarginFigures(False, 0.0, (1.0, 1.0), 0.0, 0.0, math.inf)


class ClassicalMargins(NamedTuple):
    """The `lowest` and `highest` factor on the gain. The `delay` is in steps, or in time."""

    lowest: float
    highest: float
    phase: float
    delay: float


class Loop(ABC):
    """The loop u = ctrl y round one plant. Each figure is computed on first use."""

    continuous: bool

    @staticmethod
    def of(plant: System, controller: Model) -> "Loop":
        if is_rational(plant):
            return StateSpaceLoop(plant.matrices, controller.matrices, plant.continuous)
        return ResponseLoop(plant, controller)

    @property
    @abstractmethod
    def is_stable(self) -> bool: ...

    @property
    @abstractmethod
    def disk_peak(self) -> tuple[float, float]:
        """The reciprocal of the disk margin, and the frequency at which that margin is least."""

    @property
    @abstractmethod
    def sensitivity_peak(self) -> float:
        """The peak of the sensitivity at the measured signals."""

    @property
    @abstractmethod
    def grid(self) -> Array:
        """A grid that resolves the loop, from zero or from where nothing changes any more."""

    @abstractmethod
    def balanced_sensitivity(self, frequencies: Array) -> np.ndarray:
        """Return S − I/2, at the controls."""

    @abstractmethod
    def _real_ends(self, control: int) -> Array:
        """Return that control's S at the two ends of the axis, where it is real."""

    @abstractmethod
    def _fastest(self) -> float:
        """Return the highest frequency at which anything happens."""

    def classical(self, control: int) -> ClassicalMargins:
        """Return the margins of the loop L that is broken at one control, where S = 1/(1 + L)."""

        def S(frequencies: Array) -> np.ndarray:
            return self.balanced_sensitivity(frequencies)[:, control, control] + 0.5

        # 1 + kL is zero where S is real and k = S/(S − 1).
        inside = self.grid.copy()
        # At an end S is real, so the sign of its imaginary part there is only rounding.
        inside[[0, -1]] += _FROM_THE_END * (inside[[1, -2]] - inside[[0, -1]])
        real, ends = crossings(lambda at: S(at).imag, inside), self._real_ends(control)
        real = np.append(S(real).real if real.size else real, ends)
        factors = real / (real - 1)
        factors = factors[(factors > 1 / _UNLIMITED) & (factors < _UNLIMITED)]
        # |L| = 1 where the real part of S is 1/2.
        crossovers = crossings(lambda at: S(at).real - 0.5, self.grid)
        lags = np.angle(1 - 1 / S(crossovers)) if crossovers.size else crossovers
        delay = (lags % (2 * math.pi) / crossovers).min(initial=math.inf)
        return ClassicalMargins(
            factors[factors < 1].max(initial=0.0),
            factors[factors > 1].min(initial=math.inf),
            math.degrees(np.abs(lags).min(initial=math.inf)),
            # A loop whose gain does not fall below one stands no delay at all.
            0.0 if self.continuous and ends[-1] <= 0.5 else delay,
        )

    def curves(self) -> tuple[Array, np.ndarray, Array]:
        """Return frequencies for a plot, with each control's loop gain and the disk margin."""
        grid = self.grid[(self.grid > 0) & (self.grid <= _PLOT_TOP * self._fastest())]
        places = np.arange(_PLOT_DENSITY * (len(grid) - 1) + 1) / _PLOT_DENSITY
        grid = np.interp(places, np.arange(len(grid)), grid)
        values = self.balanced_sensitivity(grid)
        gains = 1 / (np.diagonal(values, axis1=1, axis2=2) + 0.5) - 1
        return grid, gains, 1 / scalar_block_bounds(values, 0.0)


class StateSpaceLoop(Loop):
    """A loop that is closed and swept in extended precision, so that it may be stiff."""

    def __init__(self, plant: Matrices, controller: Matrices, continuous: bool) -> None:
        self._plant, self._controller, self.continuous = plant, controller, continuous

    def _disturbed(self, at_controls: bool) -> Response:
        """Return the response S − I/2 to a w at the controls, or else S to a w at y."""
        A, B, C, D = self._plant
        (p, m), n = D.shape, len(A)
        x, u, w = np.vsplit(np.eye(n + m + (m if at_controls else p)), [n, n + m])
        applied = u + w if at_controls else u
        y = C @ x + D @ applied + (0.0 if at_controls else w)
        system = close(A @ x + B @ applied, u + w / 2 if at_controls else y, y, self._controller)
        return Response(system, n + len(self._controller[0]), self.continuous)

    @cached_property
    def disk_sweep(self) -> Sweep:
        return Sweep(self._disturbed(at_controls=True), scalar_block_bounds)

    @property
    def is_stable(self) -> bool:
        return self.disk_sweep.response.is_stable

    @property
    def disk_peak(self) -> tuple[float, float]:
        return self.disk_sweep.norm, self.disk_sweep.frequency if self.is_stable else math.nan

    @cached_property
    def sensitivity_peak(self) -> float:
        return Sweep(self._disturbed(at_controls=False)).norm

    @property
    def grid(self) -> Array:
        return self.disk_sweep.response.grid

    def balanced_sensitivity(self, frequencies: Array) -> np.ndarray:
        return self.disk_sweep.response(frequencies)[0]

    def _real_ends(self, control: int) -> Array:
        first, last = self.balanced_sensitivity(self.grid[[0, -1]])[:, control, control].real
        return (
            np.array(
                [first, self.disk_sweep.response.D[control, control] if self.continuous else last]
            )
            + 0.5
        )

    def _fastest(self) -> float:
        return float(np.abs(self.disk_sweep.response.poles).max(initial=1.0))


class ResponseLoop(Loop):
    """A loop that is closed on frequency responses, for dead time or a measured plant."""

    def __init__(self, plant: System, controller: Model) -> None:
        self._plant, self.continuous = plant, plant.continuous
        self.stack = LoopStack.of_systems([plant], controller)
        self._doubtful = plant.doubtful_gain(controller) if isinstance(plant, Measured) else 0.0

    def classical(self, control: int) -> ClassicalMargins:
        """Return the classical margins, with the worst phase where a measurement shows none."""
        found = super().classical(control)
        limit = 1 / self._doubtful if self._doubtful else math.inf
        return found._replace(highest=min(found.highest, limit))

    @cached_property
    def _disk(self) -> Peaks:
        return self.stack.peaks(disk_size, tolerance=_PEAK_ACCURACY)

    @property
    def is_stable(self) -> bool:
        return bool(self._disk.stable[0])

    @cached_property
    def disk_peak(self) -> tuple[float, float]:
        if not self.is_stable:
            return math.inf, math.nan
        if len(self._plant.delay.T) <= 2:
            return float(self._disk.heights[0]), float(self._disk.frequencies[0])
        grid, sizes = with_peaks(
            lambda at: scalar_block_bounds(self.balanced_sensitivity(at)), self.grid
        )
        return float(sizes.max()), float(grid[sizes.argmax()])

    @cached_property
    def sensitivity_peak(self) -> float:
        peaks = self.stack.peaks(
            lambda loop, _: gram_gains(loop.output_sensitivity), tolerance=_PEAK_ACCURACY
        )
        return float(peaks.norms[0])

    @property
    def grid(self) -> Array:
        return self._disk.grid

    def balanced_sensitivity(self, frequencies: Array) -> np.ndarray:
        return self.stack.closed(frequencies).balanced_sensitivity[0]

    def _real_ends(self, control: int) -> Array:
        ends = self.balanced_sensitivity(self.grid[[0, -1]])[:, control, control] + 0.5
        return np.where(
            np.abs(ends.imag) < GRID_STEP / 10 * np.abs(ends * (1 - ends)), ends.real, 1.0
        )

    def _fastest(self) -> float:
        poles = np.append(self._plant.poles, self.stack.controller.poles)
        delay = self._plant.delay.max()
        return 1 / delay if delay else float(np.abs(poles).max(initial=1.0))


def disk_size(loop: FrequencyLoop, frequencies: Array) -> Array:
    """Return μ(S − I/2) by frequency, whose peak is 1 over the disk margin."""
    return quick_scalar_bounds(loop.balanced_sensitivity)
