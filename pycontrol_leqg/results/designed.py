"""A controller that still knows its plants: its margins, its plot, and its sampled form."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import control as ct
import numpy as np

from ..bench.error_input import acts_on_error
from ..bench.operation import Operation, on_an_error, operation
from ..bench.sampling import sampled_problem
from ..bench.setpoint_shaping import shaped
from ..bench.step_curves import duration, loop_steps, shown_signals, step_curves
from ..errors import warn
from ..numerics.floating_point import guarded
from ..numerics.matrices import Array, Matrices, all_finite
from ..plotting import Panels, plot_loop
from ..problem.closed_loop import ClosedLoop
from ..problem.problem import Problem, Timebase
from ..problem.sensing import SensedProblem
from ..problem.signals import Labels
from .certificate import Certificate
from .controller import Controller, labels_of
from .diagnostics import Diagnostics
from .history import History
from .margins import LoopMargins, Margins
from .scaling_history import ScalingHistory

# A file gets the margins of a loop with up to this many states, and signals of each kind.
_STORED_STATES, _STORED_SIGNALS = 250, 12
# A continuous loop is drawn from so many steps of a generalized bilinear transform. With a little
# more than Tustin's 1/2, it keeps the loop stable, and its fastest poles do not ring.
_DRAWN_STEPS, _DAMPED_TUSTIN = 4000, 0.6
# The bound of a sampled loop that lost its own is this multiple of its norm.
_JUST_ABOVE = 1.001


@dataclass(frozen=True)
class Evidence:
    """What the data says about a learned controller.

    `fitted` is the plant without integrators, and `sizes` the standard deviations of [y; u].
    `plausible` gives some other plants that fit the data.
    """

    operating_point: ct.OperatingPoint
    certificate: Certificate
    diagnostics: Diagnostics
    fitted: Problem
    sizes: Array
    plausible: Callable[[], Sequence[Matrices]] | None = None


class DesignedController(Controller):
    """One that still knows its problem, and how it was found."""

    def __init__(
        self,
        matrices: Iterable[Array],
        labels: Labels,
        dt: Timebase,
        name: str | None,
        gamma: float,
        history: History | ScalingHistory | None,
        evidence: Evidence | None,
    ) -> None:
        self.history, self._evidence = history, evidence
        self.diagnostics = None if evidence is None else evidence.diagnostics
        learned = (
            (None, None) if evidence is None else (evidence.operating_point, evidence.certificate)
        )
        super().__init__(matrices, labels, dt, name, gamma, *learned)

    @cached_property
    def model(self) -> ct.StateSpace | None:
        return None if self._evidence is None else self._evidence.fitted.plant()

    def plants(self) -> Sequence[SensedProblem]:
        """Those that it was designed for."""
        raise NotImplementedError

    @cached_property
    def margins(self) -> Margins:
        return LoopMargins(self.plants(), (self.A, self.B, self.C, self.D))

    def known_margins(self) -> Margins | None:
        # The matrices of a system can be changed after it is made.
        matrices = self.A, self.B, self.C, self.D
        margins = LoopMargins(self.plants(), matrices)
        states = sum(plant.hidden + self.nstates for plant in self.plants())
        is_small = states <= _STORED_STATES and max(self.D.shape) <= _STORED_SIGNALS
        return margins if is_small and all(map(all_finite, matrices)) else None

    def entry(self) -> Array:
        """How the applied control enters the states, integrators aside."""
        raise NotImplementedError

    def signal_sizes(self) -> Array | None:
        """Of [y; u]: the units in which an equilibrium is near a set point. None for their own."""
        return None if self._evidence is None else self._evidence.sizes

    def acts_on_error(self) -> bool:
        return acts_on_error(self.plants()[0], has_states=len(self.entry()) > 0)

    def operation(self) -> Operation | None:
        plants, matrices = self.plants(), (self.A, self.B, self.C, self.D)
        if plants[0].problem.stated.continuous:
            return None
        if self.acts_on_error():
            return on_an_error(matrices)
        entry, sizes = self.entry(), self.signal_sizes()
        plain = operation(matrices, entry, plants[0], sizes)
        # With the measured signals, so many states can estimate all of the plant's.
        is_whole = len(entry) >= plants[0].hidden - self.ninputs
        if not self.nstates or (is_whole and not plain.integrators):
            return plain
        return shaped(plants, matrices, plain, is_whole, sizes)

    @guarded
    def plot(self, ax: Panels = None) -> ct.ControlPlot:
        """Draw the set-point step, the load step, the control, and the loop against its margin.

        The steps are of size one, as the runner answers them without limits. A load adds to a
        control. With several plants there is a line for each, and after learning a band holds 95%
        of the plants that fit the data. Up to four signals and controls are drawn.

        Parameters
        ----------
        ax : 2 by 2 array of matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        control.ControlPlot

        Examples
        --------
        >>> lq.leqg(ct.ss(0.9, 1, 1, 0, dt=1), np.inf, Q=1, R=1).plot().axes.shape
        (2, 2)
        """
        drawn, evidence = self._finely_sampled() if self.dt == 0 else self, self._evidence
        others = evidence.plausible() if evidence and evidence.plausible else ()
        curves = step_curves(drawn.plants(), others, *drawn._running())
        loops = [gains for _, gains, _ in self.margins.curves()[0]]
        return plot_loop(curves, loops, self.margins.disk, ax)

    def _running(self) -> tuple[Matrices, Operation]:
        operation = self.operation()
        assert operation is not None
        return (self.A, self.B, self.C, self.D), operation

    def _finely_sampled(self) -> DesignedController:
        def at(dt: float) -> SampledController:
            def convert(system: ct.StateSpace) -> ct.StateSpace:
                return ct.StateSpace.sample(system, dt, "gbt", _DAMPED_TUSTIN)

            plants = [sampled_problem(plant, dt, _DAMPED_TUSTIN) for plant in self.plants()]
            return SampledController(self, convert(self), convert, plants)

        speeds = np.abs(
            self.plants()[0].loop((self.A, self.B, self.C, self.D)).disk_sweep.response.poles
        )
        rough = at(1 / float(np.median(speeds[speeds > 0])) if speeds.any() else 1.0)
        sensed, running = rough.plants()[0], rough._running()
        steps = duration(loop_steps(sensed.plant, *running, shown_signals(sensed, *running)))
        return at(rough.dt * steps / _DRAWN_STEPS)

    @guarded
    def _sampled(
        self, plain: ct.StateSpace, convert: Callable[[ct.StateSpace], ct.StateSpace]
    ) -> Controller:
        plants = [sampled_problem(plant, plain.dt) for plant in self.plants()]
        sampled = SampledController(self, plain, convert, plants)
        advice = "Use a shorter period, or design for plant.sample(dt)."
        if not sampled.margins.stable:
            warn(f"Sampled at {plain.dt:g}, the loop is unstable. Do not run it. {advice}")
        elif sampled.gamma > self.gamma:
            warn(
                f"Sampled at {plain.dt:g}, the loop is stable, but its H-infinity norm of "
                f"{sampled.hinf_norm:.4g} breaks the bound {self.gamma:.4g}. {advice}"
            )
        elif isinstance(self.history, ScalingHistory):
            warn(
                "The sampled controller was checked on the nominal plant alone. For a bound under "
                "the uncertainty, design for plant.sample(dt)."
            )
        return sampled


class SampledController(DesignedController):
    """A continuous `source` with the matrices of `plain`, on its sampled `plants`."""

    def __init__(
        self,
        source: DesignedController,
        plain: ct.StateSpace,
        convert: Callable[[ct.StateSpace], ct.StateSpace],
        plants: Sequence[SensedProblem],
    ) -> None:
        self._plants, self._acts_on_error = plants, source.acts_on_error()
        self._sizes = source.signal_sizes()
        self._entry, matrices = source.entry(), (plain.A, plain.B, plain.C, plain.D)
        if own := len(self._entry):
            entry = np.pad(self._entry, ((0, source.nstates - own), (0, 0)))
            # Any keywords that name signals must fit this system too.
            for column, one in enumerate(entry.T):
                B = np.tile(one[:, None], source.ninputs)
                entry[:, column] = convert(ct.ss(source.A, B, source.C, 0 * source.D, 0)).B[:, 0]
            self._entry = entry[:own]
        gamma = source.gamma
        super().__init__(matrices, labels_of(plain), plain.dt, None, gamma, None, None)
        self.name = plain.name
        if gamma < math.inf and not self.hinf_norm < gamma:
            self.gamma = _JUST_ABOVE * self.hinf_norm

    def plants(self) -> Sequence[SensedProblem]:
        return self._plants

    def entry(self) -> Array:
        return self._entry

    def signal_sizes(self) -> Array | None:
        return self._sizes

    def acts_on_error(self) -> bool:
        return self._acts_on_error

    @cached_property
    @guarded
    def hinf_norm(self) -> float:
        matrices = self.A, self.B, self.C, self.D
        return max(ClosedLoop(plant, matrices).sweep.norm for plant in self._plants)

    def __str__(self) -> str:
        return self.summary("Sampled controller", f"gamma = {self.gamma:.6g}", self.margins.line())
