"""The stability margins of a loop."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import control as ct
import numpy as np

from ..bench.controller_file import MarginFigures
from ..numerics.floating_point import guarded
from ..numerics.frequency_sweep import Sweep, crossings, resolving_grid
from ..numerics.matrices import Array
from ..numerics.structured_gain import scalar_block_bounds
from ..plotting import Panels, plot_margins
from ..problem.closed_loop import ClosedLoop
from ..problem.sensing import Matrices, SensedProblem

# A gain margin beyond this factor, either way, is rounding in a loop that has no limit.
_UNLIMITED = 1e9
# A summary leaves out margins that would take longer than about a tenth of a second.
_QUICK_STATES, _QUICK_CONTROLS = 60, 4
# A plot has this many points between two of the resolving grid.
_SMOOTH = 6


class _Classical(NamedTuple):
    """The `delay` is in steps, or in continuous time in its unit."""

    lowest: float
    highest: float
    phase: float
    delay: float


def disk_sweep(sensed: SensedProblem, controller: Matrices) -> Sweep:
    """Of μ(S − I/2), with S the sensitivity at the controls. Its peak is 1 over the disk margin."""
    return Sweep(ClosedLoop(sensed.at_controls(), controller).sweep.response, scalar_block_bounds)


def _classical(sweep: Sweep, control: int) -> _Classical:
    """Of the loop L that is broken at one control. Its sensitivity is S = 1/(1 + L)."""
    response = sweep.response

    def S(frequencies: Array) -> np.ndarray:
        return response(frequencies)[0][:, control, control] + 0.5

    grid = resolving_grid(response, response.poles)
    last = response.D[control, control] + 0.5 if response.continuous else S(grid[-1:])[0]
    # 1 + kL is zero where S is real and k = S/(S − 1).
    real = np.append(S(np.append(0.0, crossings(lambda at: S(at).imag, grid))), last).real
    factors = real / (real - 1)
    factors = factors[(factors > 1 / _UNLIMITED) & (factors < _UNLIMITED)]
    # |L| = 1 where the real part of S is 1/2.
    crossovers = crossings(lambda at: S(at).real - 0.5, grid)
    lags = np.angle(1 - 1 / S(crossovers)) if crossovers.size else crossovers
    delay = (lags % (2 * math.pi) / crossovers).min(initial=math.inf)
    return _Classical(
        factors[factors < 1].max(initial=0.0),
        factors[factors > 1].min(initial=math.inf),
        math.degrees(np.abs(lags).min(initial=math.inf)),
        # A loop whose gain does not fall below one stands no delay at all.
        0.0 if response.continuous and last <= 0.5 else delay,
    )


class Margins:
    """How far a loop may change at its controls, and stay stable.

    `margins` and a controller's ``margins`` make these; the constructor is internal. With several
    plants, each figure is the worst of theirs. An unstable loop has no
    margin: zeros, a `gain` of (1, 1) and an infinite `sensitivity`.

    Attributes
    ----------
    stable : bool
        Whether every pole of the closed loop is, those that cancel included.
    disk : float
        The disk margin α, as in `control.disk_margins`. The loop stays stable if every control at
        once is multiplied by its own ``(1 + δ/2) / (1 - δ/2)``, for any complex ``|δ| < α``.
    gain : (float, float)
        The lowest and the highest factor on one control, with the other loops closed. They are 0
        and inf where there is no limit.
    phase : float
        Likewise the least change of phase, in degrees; inf if no loop's gain crosses one.
    delay : float
        Likewise the least added delay, in the plant's unit of time, or in steps if `dt` is True.
    sensitivity : float
        The peak gain from a disturbance at the sensors to the measured signals.

    Examples
    --------
    >>> found = lq.margins(ct.tf(4, [1, 3, 3, 1]), ct.tf(-1, 1))
    >>> round(found.gain[1], 3), round(found.phase, 1)
    (2.0, 27.1)
    """

    stable: bool
    disk: float
    gain: tuple[float, float]
    phase: float
    delay: float
    sensitivity: float

    def __init__(self, figures: MarginFigures) -> None:
        vars(self).update(figures._asdict())

    def figures(self) -> MarginFigures:
        return MarginFigures(*(getattr(self, name) for name in MarginFigures._fields))

    @guarded
    def plot(self, ax: Panels = None) -> ct.ControlPlot:
        """Draw each loop's Nyquist curve with the disk that it avoids, and the margin by frequency.

        Parameters
        ----------
        ax : sequence of 2 matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        control.ControlPlot

        Examples
        --------
        >>> lq.margins(ct.tf(4, [1, 3, 3, 1]), ct.tf(-1, 1)).plot().axes.shape
        (1, 2)
        """
        return plot_margins(*self.curves(), self.disk, ax)

    def curves(self) -> tuple[list[tuple[Array, np.ndarray, Array]], Sequence[str]]:
        """Without a loop, there is only the disk to draw."""
        return [], ()

    def is_quick(self) -> bool:
        """Whether the figures, sensitivity apart, take no time to speak of."""
        return True

    def headline(self) -> str:
        if not self.stable:
            return "unstable"
        return (
            f"disk {self.disk:.3g}, gain {self.gain[0]:.3g} to {self.gain[1]:.3g}, "
            f"phase {self.phase:.3g} degrees, delay {self.delay:.3g}"
        )

    def line(self) -> str:
        """For a controller's summary. It is empty if it would be slow."""
        return f"margins: {self.headline()}" if self.is_quick() else ""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Margins) and self.figures() == other.figures()

    def __hash__(self) -> int:
        return hash(self.figures())

    def __repr__(self) -> str:
        peak = f", peak sensitivity {self.sensitivity:.3g}" if self.stable else ""
        return f"Margins: {self.headline()}{peak}"


class LoopMargins(Margins):
    """Those of a controller on some plants. Each figure is computed on first use."""

    def __init__(self, plants: Sequence[SensedProblem], controller: Matrices) -> None:
        self._plants, self._controller = plants, controller
        dt = plants[0].problem.dt
        self._period = 1.0 if dt is None or dt is True or dt == 0 else float(dt)

    @cached_property
    def _sweeps(self) -> list[Sweep]:
        return [disk_sweep(plant, self._controller) for plant in self._plants]

    @cached_property
    @guarded
    def stable(self) -> bool:  # type: ignore[override]
        return all(sweep.response.is_stable for sweep in self._sweeps)

    @cached_property
    @guarded
    def disk(self) -> float:  # type: ignore[override]
        return float(np.divide(1.0, max(sweep.norm for sweep in self._sweeps)))

    @cached_property
    @guarded
    def _worst(self) -> _Classical:
        if not self.stable:
            return _Classical(1.0, 1.0, 0.0, 0.0)
        controls = range(len(self._controller[3]))
        table = np.array([_classical(sweep, one) for sweep in self._sweeps for one in controls])
        return _Classical(float(table[:, 0].max()), *table[:, 1:].min(axis=0).tolist())

    @cached_property
    def gain(self) -> tuple[float, float]:  # type: ignore[override]
        return self._worst.lowest, self._worst.highest

    @cached_property
    def phase(self) -> float:  # type: ignore[override]
        return self._worst.phase

    @cached_property
    def delay(self) -> float:  # type: ignore[override]
        return self._worst.delay * self._period

    @cached_property
    @guarded
    def sensitivity(self) -> float:  # type: ignore[override]
        loops = (ClosedLoop(plant.at_sensors(), self._controller) for plant in self._plants)
        return max(loop.sweep.norm for loop in loops)

    def curves(self) -> tuple[list[tuple[Array, np.ndarray, Array]], Sequence[str]]:
        curves: list[tuple[Array, np.ndarray, Array]] = []
        for sweep in self._sweeps:
            grid = resolving_grid(sweep.response, sweep.response.poles)[1:]
            if sweep.response.continuous:
                grid = grid[grid <= 100 * np.abs(sweep.response.poles).max(initial=1.0)]
            places = np.arange(_SMOOTH * (len(grid) - 1) + 1) / _SMOOTH
            grid = np.interp(places, np.arange(len(grid)), grid)
            values = sweep.response(grid)[0]
            loops = 1 / (np.diagonal(values, axis1=1, axis2=2) + 0.5) - 1
            curves.append((grid / self._period, loops, 1 / scalar_block_bounds(values, 0.0)))
        return curves, self._plants[0].problem.labels.controls

    def is_quick(self) -> bool:
        states = sum(plant.hidden + len(self._controller[0]) for plant in self._plants)
        is_small = states <= _QUICK_STATES and len(self._controller[3]) <= _QUICK_CONTROLS
        return is_small or "_worst" in vars(self)
