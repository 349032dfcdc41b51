"""What all controllers have in common."""

from __future__ import annotations

import html
from collections.abc import Iterable, Sequence
from dataclasses import astuple, dataclass
from functools import cached_property
from typing import Any

import control as ct
import numpy as np

from ..bench import controller_file
from ..bench.operation import Operation, operation
from ..bench.runner import Limits, Runner
from ..errors import ProblemError
from ..numerics.floating_point import guarded
from ..numerics.matrices import Array
from ..problem.problem import Problem, Timebase
from ..problem.sensing import SensedProblem
from ..problem.signals import Labels, system_name
from .certificate import Certificate
from .diagnostics import Diagnostics
from .history import History
from .margins import Margins
from .scaling_history import ScalingHistory

# A summary lists this many signals in full.
_LISTED = 8


@dataclass(frozen=True)
class Evidence:
    """What the data says about a learned controller.

    `fitted` is the plant without integrators, and `sizes` the standard deviations of [y; u].
    """

    operating_point: ct.OperatingPoint
    certificate: Certificate
    diagnostics: Diagnostics
    fitted: Problem
    sizes: Array


class Controller(ct.StateSpace):
    """A system from the measured signals to the controls, which can be run and saved."""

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
            With ``step(y, setpoint=None)`` and ``reset()``.

        Examples
        --------
        >>> ctrl = lq.leqg(ct.ss(0.5, 1, 1, 0, dt=1), 5, Q=1, R=1, G=1)
        >>> ctrl.runner(limits=(0, 10)).step(4, setpoint=4)
        array([2.])
        """
        operation = self.operation()
        if operation is None:
            raise ProblemError(
                "A runner needs a discrete-time controller. Design it for plant.sample(dt)."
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
        labels = Labels(
            tuple(self.input_labels), tuple(self.output_labels), (), tuple(self.state_labels)
        )
        matrices, verdict = (self.A, self.B, self.C, self.D), self.certificate
        controller_file.write(
            path,
            controller_file.Contents(
                self.name,
                self.dt,
                labels,
                matrices,
                self.gamma,
                self._point(),
                None if verdict is None else controller_file.StoredCertificate(*astuple(verdict)),
                self.operation(),
            ),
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
        return Margins(self.plants(), (self.A, self.B, self.C, self.D))

    def operation_on(self, sensed: SensedProblem, entry: Array) -> Operation | None:
        if sensed.problem.stated.continuous:
            return None
        sizes = None if self._evidence is None else self._evidence.sizes
        return operation((self.A, self.B, self.C, self.D), entry, sensed, sizes)
