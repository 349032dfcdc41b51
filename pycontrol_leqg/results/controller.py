"""The controller that every design gives: it runs, saves, exports, samples and plots."""

from __future__ import annotations

import html
import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Literal

import control as ct
import numpy as np

from ..deploy import controller_file
from ..deploy.design_basis import DesignBasis, Sampler
from ..deploy.export.c_header import export
from ..deploy.operation import Operation, on_an_error
from ..deploy.pid import PID, without_filter
from ..deploy.runner import Limits, Runner
from ..errors import ProblemError, warn
from ..numerics.floating_point import guarded
from ..numerics.matrices import Array, Matrices, all_finite
from ..plotting import Panels, plot_loop
from ..problem.inputs.signals import Labels, readable, system_name
from ..problem.problem import Timebase
from .certificate import Certificate, Details
from .diagnostics import Diagnostics
from .evidence import Evidence
from .history import History
from .margins import LoopMargins, Margins
from .scaling_history import ScalingHistory

# A summary lists this many signals in full.
_LISTED = 8
# A file gets the margins unless they would take seconds, as with more states than this in the
# loops,
_STORED_STATES = 250
# or more signals than this of either kind.
_STORED_SIGNALS = 12
# The bound of a sampled loop that lost its own is this multiple of its norm.
_JUST_ABOVE = 1.001
# A loop that was tuned for its margin should keep this share of it when it is sampled.
_KEPT_MARGIN = 2 / 3


def labels_of(system: ct.StateSpace) -> Labels:
    names = system.input_labels, system.output_labels, (), system.state_labels
    return Labels(*map(tuple, names))


class Controller(ct.StateSpace):
    """A system from the measured signals to the controls.

    Its `basis` is what it was designed for, which one from a file lacks. `running` is how it runs,
    where that was chosen or stored already. `evidence` is what the data says of it.
    """

    pid: PID | None = None
    weights: dict[str, Any] | None = None
    operating_point: ct.OperatingPoint | None = None
    certificate: Certificate | None = None
    diagnostics: Diagnostics | None = None
    _is_autotuned = False

    def __init__(
        self,
        matrices: Iterable[Array],
        labels: Labels,
        dt: Timebase,
        name: str | None,
        gamma: float,
        basis: Callable[[], DesignBasis] | None,
        *,
        history: History | ScalingHistory | None = None,
        evidence: Evidence | None = None,
        running: Operation | None = None,
        stored_margins: Margins | None = None,
    ) -> None:
        self.gamma, self.history, self._evidence = gamma, history, evidence
        # Most controllers are never run, so the basis is made only when it is needed.
        self._basis, self._running, self._stored_margins = basis, running, stored_margins
        if evidence is not None:
            self.operating_point, self.certificate = evidence.operating_point, evidence.certificate
            self.diagnostics = evidence.diagnostics
        self._become_system(
            # The order in memory affects a product's rounding, and a file does not keep it.
            map(np.ascontiguousarray, matrices),
            dt=dt,
            name=system_name(name),
            inputs=list(labels.measured),
            outputs=list(labels.controls),
            states=list(labels.memory),
        )

    @classmethod
    def from_contents(cls, contents: controller_file.Contents) -> Controller:
        margins = contents.margins and Margins(contents.margins)
        parts = contents.matrices, contents.labels, contents.dt, None, contents.gamma, None
        ctrl = cls(*parts, running=contents.operation, stored_margins=margins)
        # python-control lets a name with a dot be set, but not be given to a constructor.
        ctrl.name, ctrl.pid = contents.name, contents.pid
        if contents.point is not None:
            ctrl.operating_point = ct.OperatingPoint(*contents.point)
        if stored := contents.certificate:
            certified = stored.margins and Margins(stored.margins)
            details = Details(stored.gamma, stored.statement, certified)
            ctrl.certificate = Certificate(*stored[:2], stored.stability, details)
        return ctrl

    @property
    def _matrices(self) -> Matrices:
        return self.A, self.B, self.C, self.D

    def _operation(self) -> Operation | None:
        """Return what the controller needs to run, or None in continuous time."""
        if self._running is not None or self._basis is None:
            return self._running
        return self._basis().operation(self._matrices)

    @cached_property
    def model(self) -> ct.StateSpace | None:
        return None if self._evidence is None else self._evidence.model()

    @cached_property
    def margins(self) -> Any:
        """The loop's `Margins`. A loaded controller has those of the design's plant, or None."""
        if self._basis is None:
            return self._stored_margins
        return LoopMargins(self._basis().plants, self._matrices)

    @cached_property
    @guarded
    def hinf_norm(self) -> float:
        if self._basis is None:
            raise AttributeError("A controller from a file has no plant, and so no hinf_norm.")
        return self._basis().hinf_norm(self._matrices)

    @guarded
    def runner(self, limits: Limits = None) -> Runner:
        """Make an object that runs this controller on the plant, by ``u = runner.step(y)``.

        It works in the plant's own signals: it takes off the operating point, and adds it back. Its
        first step takes the plant to have been at rest where it is. If the controller's input is an
        error, as from `control.augw`, call ``step(setpoint - y)``: it starts from zero.

        Parameters
        ----------
        limits : (low, high), optional
            Each a number, one number for each control, or None. The controls are clipped to them,
            and nothing winds up meanwhile.

        Returns
        -------
        Runner
            With ``step(y, setpoint=None)`` and ``reset(control=None)``.

        Examples
        --------
        >>> ctrl = lq.leqg(ct.ss(0.5, 1, 1, 0, dt=1), 5, Q=1, R=1, G=1)
        >>> ctrl.runner(limits=(0, 10)).step(4, setpoint=4)
        array([2.])
        """
        operation = self._operation()
        if operation is None:
            raise ProblemError(
                "A runner needs a discrete-time controller. Use ctrl.sample(dt), or design for "
                "plant.sample(dt)."
            )
        point = self._point() or (np.zeros(self.ninputs), np.zeros(self.noutputs))
        return Runner(self._matrices, operation, point, limits)

    @guarded
    def save(self, path: controller_file.FilePath) -> None:
        """Write the controller as JSON, for `load`. If that fails, an older file stays whole.

        Parameters
        ----------
        path : str or pathlib.Path
        """
        controller_file.write(path, self._contents())

    @guarded
    def to_c(
        self,
        path: controller_file.FilePath,
        *,
        limits: Limits = None,
        precision: Literal["single", "double"] = "single",
    ) -> None:
        """Write one C99 header that does what the `runner` does. It is also valid C++.

        For ``rig.h``, it has the type ``rig_t`` and the functions ``rig_reset``, ``rig_reset_to``,
        ``rig_step`` and ``rig_self_test``. It allocates nothing, and calls no library.

        Parameters
        ----------
        path : str or pathlib.Path
            Its stem starts each name, with ``_`` for whatever C does not allow.
        limits : (low, high), optional
            As in `runner`.
        precision : {"single", "double"}, optional
            Whether the numbers are of type ``float`` or ``double``.

        Warns
        -----
        LEQGWarning
            If rounding changes the controller by more than 1%.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> ctrl = lq.leqg(ct.ss(0.5, 1, 1, 0, dt=1), 5, Q=1, R=1, G=1)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     ctrl.to_c(header := pathlib.Path(folder, "rig.h"), limits=(0, 255))
        ...     "rig_step" in header.read_text()
        True
        """
        export(path, self._contents(), limits, precision)

    def sample(self, Ts: float, *args: Any, **keywords: Any) -> ct.StateSpace:
        """Discretize, with the arguments and matrices of `control.StateSpace.sample`.

        The result runs, saves and exports. It is checked on the plant with a zero-order hold, where
        the disturbance is held too, and its `gamma` and `margins` are those of that loop.

        A hold would spoil a derivative. So after `autotune` the default method is Tustin's or, for
        a PID, backward differences, which keep its gains.

        Warns
        -----
        LEQGWarning
            If that loop is unstable or breaks the bound, or there is no plant to check it on.

        Examples
        --------
        >>> ctrl = lq.output_feedback(ct.ss(-1, 1, 1, 0), 2, Q=1, R=1, G=1, RN=1)
        >>> ctrl.sample(0.01, "tustin").runner().step(1.0).shape
        (1,)
        """
        if self._is_autotuned and not args:
            keywords.setdefault("method", "backward_diff" if self.pid else "bilinear")
        plain = super().sample(Ts, *args, **keywords)
        if self.dt != 0 or plain.dt is True or not plain.dt > 0:
            return plain
        return self._sampled(
            plain, lambda system: ct.ssdata(ct.ss(*system, 0).sample(Ts, *args, **keywords))
        )

    @guarded
    def _sampled(self, plain: ct.StateSpace, sampler: Sampler) -> Controller:
        """Return the checked controller with the matrices of `plain`, which `sampler` made."""
        matrices, labels = ct.ssdata(plain), labels_of(plain)
        if self._basis is None:
            warn(
                "A loaded controller has no plant, so the sampled one is not checked, and takes no "
                "setpoint. Check it by lq.margins(plant.sample(dt), sampled), or sample before you "
                "save."
            )
            sampled = Controller(
                matrices, labels, plain.dt, None, math.inf, None, running=on_an_error(matrices)
            )
            sampled.name, sampled.operating_point = plain.name, self.operating_point
            return sampled
        basis = self._basis().sampled(self._matrices, sampler, plain.dt)
        sampled = Controller(matrices, labels, plain.dt, None, self.gamma, partial(replace, basis))
        sampled.name, redesign = plain.name, "design for plant.sample(dt)"
        advice = (
            f"Use a shorter period, or "
            f"{'autotune(plant, dt=dt)' if self._is_autotuned else redesign}."
        )
        sampled.pid = basis.pid
        if self.gamma < math.inf and not sampled.hinf_norm < self.gamma:
            sampled.gamma = _JUST_ABOVE * sampled.hinf_norm
        if not sampled.margins.stable:
            warn(f"Sampled at {plain.dt:g}, the loop is unstable. Do not run it. {advice}")
        elif sampled.gamma > self.gamma:
            warn(
                f"Sampled at {plain.dt:g}, the loop is stable, but its H-infinity norm of "
                f"{sampled.hinf_norm:.4g} breaks the bound {self.gamma:.4g}. {advice}"
            )
        elif self._is_autotuned and sampled.margins.disk < _KEPT_MARGIN * self.margins.disk:
            warn(
                f"Sampled at {plain.dt:g}, the loop is stable, but its disk margin falls from "
                f"{self.margins.disk:.3g} to {sampled.margins.disk:.3g}. {advice}"
            )
        elif isinstance(self.history, ScalingHistory):
            warn(
                "The sampled controller was checked on the nominal plant alone. For a bound under "
                "the uncertainty, design for plant.sample(dt)."
            )
        return sampled

    @guarded
    def plot(self, ax: Panels = None) -> ct.ControlPlot:
        """Draw the set-point step, the load step, the control, and the loop against its margin.

        The steps are of size one, as the runner follows them without limits. A load adds to a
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
        if self._basis is None:
            raise ProblemError(
                "A controller from a file has no plant to draw. Use lq.margins(plant, ctrl).plot()."
            )
        evidence = self._evidence
        others = evidence.plausible() if evidence and evidence.plausible else ()
        curves = self._basis().step_curves(self._matrices, self._operation(), others)
        loops = [gains for _, gains, _ in self.margins.curves()[0]]
        return plot_loop(curves, loops, self.margins.disk, ax)

    def _margins_to_store(self) -> Margins | None:
        """Find the margins afresh, as the matrices of a system can be changed after it is made."""
        if self._basis is None:
            return self._stored_margins
        plants, matrices = self._basis().plants, self._matrices
        states = sum(plant.hidden + self.nstates for plant in plants)
        is_small = states <= _STORED_STATES and max(self.D.shape) <= _STORED_SIGNALS
        return (
            LoopMargins(plants, matrices) if is_small and all(map(all_finite, matrices)) else None
        )

    def _contents(self) -> controller_file.Contents:
        margins, verdict, stored = self._margins_to_store(), self.certificate, None
        if verdict is not None:
            stored = controller_file.StoredCertificate(
                verdict.holds,
                verdict.confidence,
                verdict.gamma,
                verdict.stability,
                verdict.statement,
                verdict.margins.figures() if verdict.margins else None,
            )
        return controller_file.Contents(
            self.name,
            self.dt,
            labels_of(self),
            self._matrices,
            self.gamma,
            self._point(),
            stored,
            self._operation(),
            margins.figures() if margins else None,
            self.pid,
        )

    def _point(self) -> tuple[Array, Array] | None:
        point = self.operating_point
        return None if point is None else (np.asarray(point.states), np.asarray(point.inputs))

    def _become_system(self, matrices: Iterable[Array], **keywords: Any) -> None:
        A, B, C, D = matrices
        if len(A):
            super().__init__(A, B, C, D, remove_useless_states=False, **keywords)
            return
        # python-control 0.10 builds a system without states in a way that NumPy 2.5 warns of, and
        # no warning can be filtered safely among threads. So build it with one, and take that out.
        padded = (np.zeros((1, 1)), np.zeros((1, D.shape[1])), np.zeros((len(D), 1)), D)
        super().__init__(*padded, remove_useless_states=False, **{**keywords, "states": 1})
        self.A, self.B, self.C = A.copy(), B.copy(), C.copy()
        self.set_states(0)

    def __getstate__(self) -> dict[str, Any]:
        # A StateSpace holds closures over itself, which neither pickle nor follow a copy.
        rebuilt = ("updfcn", "outfcn", "closed_loop", "model", "margins")
        return {key: value for key, value in vars(self).items() if key not in rebuilt}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._become_system((state[name] for name in "ABCD"), dt=state["dt"])
        self.__dict__.update(state)

    def summary(self, title: str, *details: str) -> str:
        def names(labels: list[str]) -> str:
            shown = labels if len(labels) <= _LISTED else [*labels[:3], "...", labels[-1]]
            return ", ".join(map(readable, shown))

        lines = [
            f"from {names(self.input_labels)} to {names(self.output_labels)}"
            + (f", with {self.nstates} state(s) of its own" if self.nstates else ""),
            *filter(None, details),
        ]
        if self.certificate is not None:
            verdict = "holds" if self.certificate.holds else "does not hold"
            lines.append(f"learned from data; the certificate {verdict}")
        elif self.operating_point is not None:
            lines.append("learned from data, with no certificate")
        return "\n  ".join([f"{title} (dt = {self.dt})", *lines])

    def __str__(self) -> str:
        title = "Controller from a file" if self._basis is None else "Sampled controller"
        return self.summary(
            title,
            *(self._pid_lines() or [f"gamma = {self.gamma:.6g}"]),
            self.margins.line() if self.margins else "",
        )

    @guarded
    def _pid_lines(self) -> list[str]:
        if self.pid is None:
            return []
        # A log's period is in seconds, and only a controller from a log has a certificate.
        unit = "sample" if self.dt is True else "time" if self.certificate is None else "s"
        lines = self.pid.lines(
            readable(self.output_labels[0]), readable(self.input_labels[0]), unit
        )
        if self.pid.kd and self._basis is not None:
            lines.append("  " + without_filter(self.pid, self._basis().plants))
        return lines

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"
