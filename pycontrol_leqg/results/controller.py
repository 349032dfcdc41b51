"""What all controllers have in common."""

from __future__ import annotations

import html
from collections.abc import Callable, Iterable
from typing import Any, Literal

import control as ct
import numpy as np

from ..bench import controller_file
from ..bench.export.c_header import export
from ..bench.operation import Operation
from ..bench.runner import Limits, Runner
from ..errors import ProblemError
from ..numerics.floating_point import guarded
from ..numerics.matrices import Array
from ..problem.problem import Timebase
from ..problem.signals import Labels, system_name
from .certificate import Certificate
from .margins import Margins

# A summary lists this many signals in full.
_LISTED = 8


def labels_of(system: ct.StateSpace) -> Labels:
    names = system.input_labels, system.output_labels, (), system.state_labels
    return Labels(*map(tuple, names))


class Controller(ct.StateSpace):
    """A system from the measured signals to the controls, which can be run and saved."""

    pid: controller_file.PID | None = None

    def __init__(
        self,
        matrices: Iterable[Array],
        labels: Labels,
        dt: Timebase,
        name: str | None,
        gamma: float,
        operating_point: ct.OperatingPoint | None,
        certificate: Certificate | None,
    ) -> None:
        self.gamma, self.operating_point, self.certificate = gamma, operating_point, certificate
        self._become_system(
            # The order in memory affects a product's rounding, and a file does not keep it.
            map(np.ascontiguousarray, matrices),
            dt=dt,
            name=system_name(name),
            inputs=list(labels.measured),
            outputs=list(labels.controls),
            states=list(labels.memory),
        )

    def operation(self) -> Operation | None:
        """None in continuous time."""
        raise NotImplementedError

    @guarded
    def runner(self, limits: Limits = None) -> Runner:
        """Make an object that runs this controller on the bench, by ``u = runner.step(y)``.

        It works in the plant's own signals: it takes off the operating point, and adds it back.
        Its first step takes the plant to have been at rest where it is. If the controller's input
        is an error, as from `control.augw`, call ``step(setpoint - y)``: it starts from zero.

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
        operation = self.operation()
        if operation is None:
            raise ProblemError(
                "A runner needs a discrete-time controller. Use ctrl.sample(dt), or design for "
                "plant.sample(dt)."
            )
        point = self._point() or (np.zeros(self.ninputs), np.zeros(self.noutputs))
        return Runner((self.A, self.B, self.C, self.D), operation, point, limits)

    @guarded
    def save(self, path: controller_file.FilePath) -> None:
        """Write the controller as JSON, for `load`. If that fails, an older file stays whole.

        Parameters
        ----------
        path : str or pathlib.Path
        """
        controller_file.write(path, self.contents())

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
        export(path, self.contents(), limits, precision)

    def sample(self, Ts: float, *args: Any, **keywords: Any) -> ct.StateSpace:
        """Discretize, with the arguments and matrices of `control.StateSpace.sample`.

        The result runs, saves and exports. It is checked on the plant with a zero-order hold, where
        the disturbance is held too, and its `gamma` and `margins` are those of that loop.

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
        plain = super().sample(Ts, *args, **keywords)
        if self.dt != 0 or plain.dt is True or not plain.dt > 0:
            return plain
        return self._sampled(plain, lambda system: system.sample(Ts, *args, **keywords))

    def _sampled(
        self, plain: ct.StateSpace, convert: Callable[[ct.StateSpace], ct.StateSpace]
    ) -> Controller:
        """With the matrices of `plain`, which `convert` made."""
        raise NotImplementedError

    def known_margins(self) -> Margins | None:
        """None if it has no plant, or they would be slow to find."""
        raise NotImplementedError

    def contents(self) -> controller_file.Contents:
        margins, verdict, stored = self.known_margins(), self.certificate, None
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
            (self.A, self.B, self.C, self.D),
            self.gamma,
            self._point(),
            stored,
            self.operation(),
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
            return ", ".join(labels if len(labels) <= _LISTED else [*labels[:3], "...", labels[-1]])

        lines = [
            f"from {names(self.input_labels)} to {names(self.output_labels)}"
            + (f", with {self.nstates} state(s) of its own" if self.nstates else ""),
            *filter(None, details),
        ]
        if self.certificate is not None:
            verdict = "holds" if self.certificate.holds else "does not hold"
            lines.append(f"learned from data; the certificate {verdict}")
        return "\n  ".join([f"{title} (dt = {self.dt})", *lines])

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"
