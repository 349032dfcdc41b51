"""What all controllers have in common."""

from __future__ import annotations

import html
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from ..linalg.basics import Array
from ..problem.problem import Timebase
from ..problem.signals import Labels, system_name
from .certificate import Certificate
from .diagnostics import Diagnostics
from .history import History

# A summary lists this many signals in full.
_LISTED = 8


@dataclass(frozen=True)
class Evidence:
    """What the data says about a learned controller."""

    operating_point: ct.OperatingPoint
    certificate: Certificate
    diagnostics: Diagnostics


class Controller(ct.StateSpace):
    """A system from the measured signals to the controls, which meets the bound `gamma`."""

    def __init__(
        self,
        matrices: Iterable[Array],
        labels: Labels,
        dt: Timebase,
        gamma: float,
        history: History | None,
        evidence: Evidence | None,
        name: str | None,
    ) -> None:
        self.gamma, self.history = gamma, history
        self.operating_point = None if evidence is None else evidence.operating_point
        self.certificate = None if evidence is None else evidence.certificate
        self.diagnostics = None if evidence is None else evidence.diagnostics
        self._become_system(
            matrices,
            dt=dt,
            name=system_name(name),
            inputs=list(labels.measured),
            outputs=list(labels.controls),
            states=list(labels.memory),
        )

    def _become_system(self, matrices: Iterable[Array], **keywords: Any) -> None:
        A, B, C, D = matrices
        if len(A):
            super().__init__(A, B, C, D, remove_useless_states=False, **keywords)
            return
        # python-control 0.10 builds a system without states in a way that NumPy 2.5 warns of, and
        # no warning can be filtered safely among threads. So build it with one, and take that out.
        padded = (0, np.zeros((1, D.shape[1])), np.zeros((len(D), 1)), D)
        super().__init__(*padded, remove_useless_states=False, **{**keywords, "states": 1})
        self.A, self.B, self.C = A.copy(), B.copy(), C.copy()
        self.set_states(0)

    def __getstate__(self) -> dict[str, Any]:
        # A StateSpace holds closures over itself, which neither pickle nor follow a copy.
        rebuilt = ("updfcn", "outfcn", "closed_loop", "model")
        return {key: value for key, value in vars(self).items() if key not in rebuilt}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._become_system((state[name] for name in "ABCD"), dt=state["dt"], name=state["name"])
        self.__dict__.update(state)

    def summary(self, title: str, *details: str) -> str:
        def names(labels: list[str]) -> str:
            return ", ".join(labels if len(labels) <= _LISTED else [*labels[:3], "...", labels[-1]])

        lines = [
            f"from {names(self.input_labels)} to {names(self.output_labels)}"
            + (f", with {self.nstates} state(s) of its own" if self.nstates else ""),
            *details,
        ]
        if self.certificate is not None:
            verdict = "holds" if self.certificate.holds else "does not hold"
            lines.append(f"learned from data; the certificate {verdict}")
        return "\n  ".join([f"{title} (dt = {self.dt})", *lines])

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"
