"""The stability margins of a loop."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import control as ct
import numpy as np

from ..loop.measured import Measured
from ..loop.stability_margins import UNSTABLE, ClassicalMargins, Loop, MarginFigures
from ..loop.systems import Model
from ..numerics.floating_point import guarded
from ..numerics.matrices import Array, Matrices
from ..plotting import Panels, plot_margins
from ..problem.problem import period_of
from ..problem.sensing import SensedProblem

# A summary leaves out margins that would take over about a tenth of a second, as with more states
# than this in all the loops,
_QUICK_STATES = 60
# or with more controls than this.
_QUICK_CONTROLS = 4


class Margins:
    """The stability margins of a loop: how far it may change at its controls, and stay stable.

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
    frequency : float
        Where the disk margin is least, in radians per unit of time. It is NaN for an unstable loop,
        and for the margins of a certificate or from a file.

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
    frequency: float = math.nan
    _assumption = ""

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
        """Return the curves to plot, of which stored margins have none."""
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
        """Return a line for a controller's summary, or nothing if that would be slow."""
        return f"margins: {self.headline()}{self._assumption}" if self.is_quick() else ""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Margins) and self.figures() == other.figures()

    def __hash__(self) -> int:
        return hash(self.figures())

    def __repr__(self) -> str:
        peak = f", peak sensitivity {self.sensitivity:.3g}" if self.stable else ""
        return f"Margins: {self.headline()}{peak}{self._assumption}"


class LoopMargins(Margins):
    """The margins of a controller on some plants. Each figure is computed on first use."""

    def __init__(self, plants: Sequence[SensedProblem], controller: Matrices) -> None:
        dt, continuous = plants[0].problem.dt, plants[0].problem.stated.continuous
        self._period = period_of(dt)
        self._controls = plants[0].problem.labels.controls
        self._states = sum(plant.hidden + len(controller[0]) for plant in plants)
        self._loops = [Loop.of(plant.judged, Model(controller, continuous)) for plant in plants]
        if any(isinstance(plant.exact, Measured) for plant in plants):
            self._assumption = (
                "; the measured plant is assumed to be stable or integrating, with no peak "
                "beyond the data"
            )

    @cached_property
    @guarded
    def stable(self) -> bool:  # type: ignore[override]
        return all(loop.is_stable for loop in self._loops)

    @cached_property
    @guarded
    def disk(self) -> float:  # type: ignore[override]
        return float(np.divide(1.0, max(loop.disk_peak[0] for loop in self._loops)))

    @cached_property
    @guarded
    def frequency(self) -> float:  # type: ignore[override]
        return max(loop.disk_peak for loop in self._loops)[1] / self._period

    @cached_property
    @guarded
    def _worst(self) -> ClassicalMargins:
        if not self.stable:
            return ClassicalMargins(*UNSTABLE.gain, UNSTABLE.phase, UNSTABLE.delay)
        controls = range(len(self._controls))
        table = np.array([loop.classical(one) for loop in self._loops for one in controls])
        return ClassicalMargins(float(table[:, 0].max()), *table[:, 1:].min(axis=0).tolist())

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
        return max(loop.sensitivity_peak for loop in self._loops)

    def curves(self) -> tuple[list[tuple[Array, np.ndarray, Array]], Sequence[str]]:
        each = (loop.curves() for loop in self._loops)
        return [(grid / self._period, *rest) for grid, *rest in each], self._controls  # type: ignore[misc]

    def is_quick(self) -> bool:
        is_small = self._states <= _QUICK_STATES and len(self._controls) <= _QUICK_CONTROLS
        return is_small or "_worst" in vars(self)
