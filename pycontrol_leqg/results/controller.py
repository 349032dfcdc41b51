"""The controller that every design returns."""

from __future__ import annotations

import html
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..errors import ProblemError
from ..linalg.basics import Array
from ..linalg.floating_point import guarded
from ..linalg.verify import Solution
from ..problem import arguments
from ..problem.problem import Problem
from ..problem.units import StatedGain
from .certificate import Certificate
from .diagnostics import Diagnostics
from .history import History


@dataclass(frozen=True)
class Evidence:
    """What the data says about a learned controller."""

    operating_point: ct.OperatingPoint
    certificate: Certificate
    diagnostics: Diagnostics


class StateFeedback(ct.StateSpace):
    """A checked controller ``u = -K x``, as a system from the measured signals to the controls.

    The design functions make these; the constructor is internal. The system has states only for
    integrators or lags. It can be copied and pickled, and ``K, S, E = ctrl`` unpacks it as the
    result of `control.lqr`.

    The sign is included. Its input is the plant's state, so ``control.feedback(plant, ctrl,
    sign=1)`` and `control.interconnect` close the loop only if the plant's outputs are its states,
    under the names in ``ctrl.input_labels``. For any plant, ``control.ss(plant.A, plant.B,
    numpy.eye(plant.nstates), 0, plant.dt, inputs=plant.input_labels, outputs=ctrl.input_labels)``
    is such a one.

    Attributes
    ----------
    K : ndarray
        The gain. Its columns are the measured signals, then the controller's own states.
    P : ndarray
        The worst-case cost matrix of `K`.
    L : ndarray
        The gain of the worst disturbance, ``w = L x``.
    gamma : float
        The H∞ bound that `K` meets.
    cost : float
        The LEQG cost ``-γ² log det(I - γ⁻²(GᵀPG + HᵀH))``, where `H` is the feedthrough from `w`
        to the cost output; the H2 cost when `gamma` is inf. In continuous time it is
        ``trace(GᵀPG)``, and inf unless `H` is zero.
    game_cost : float
        ``trace(P)``.
    closed_loop : control.StateSpace
        The loop from `w` to the cost output.
    hinf_norm : float
        Its H∞ norm by slycot, computed on first use.
    history : object or None
        ``.K``, ``.P``, ``.inner_P``, ``.inner_iterations`` and ``.plot()`` of the iteration.
        None after a direct solve.
    model : control.StateSpace or None
        After learning, the fitted plant from ``[w; u]`` to the measured signals.
    operating_point : control.OperatingPoint or None
        After learning, the ``.states`` and ``.inputs`` from which the signals are deviations.
    certificate : object or None
        After learning, ``.holds``, ``.confidence`` and ``.gamma``. It prints as a sentence.
    diagnostics : object or None
        After learning, ``.excitation``, ``.white``, ``.whiteness``, ``.samples``, ``.lags`` and
        ``.plot()``.

    Examples
    --------
    >>> plant = ct.ss(2, 1, 1, 0, dt=1)
    >>> ctrl = lq.leqg(plant, 3, Q=1, R=1, G=1)
    >>> ctrl.K.round(3)
    array([[1.809]])
    >>> ct.feedback(plant, ctrl, sign=1).A.round(3)
    array([[0.191]])
    """

    def __init__(
        self,
        problem: Problem,
        gamma: float,
        solution: Solution,
        history: History | None = None,
        evidence: Evidence | None = None,
    ) -> None:
        self.problem, self.gamma, self.history = problem, gamma, history
        self.K = problem.units.stated_K(solution.K)
        self.P = problem.units.stated_P(solution.P)
        self.L = problem.units.stated_L(solution.L, gamma)
        self.operating_point = None if evidence is None else evidence.operating_point
        self.certificate = None if evidence is None else evidence.certificate
        self.diagnostics = None if evidence is None else evidence.diagnostics
        self._learned = evidence is not None

        game, labels = problem.stated, problem.labels
        measured = len(labels.measured)
        # Integrators and lags are rows of the problem that the controller runs itself.
        memory = game.A[measured:] - game.B[measured:] @ self.K
        A, B = memory[:, measured:], memory[:, :measured]
        self._become_system(
            (A, B, -self.K[:, measured:], -self.K[:, :measured]),
            dt=problem.dt,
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

    @property
    @guarded
    def cost(self) -> float:
        return self.problem.leqg_cost(self.P, self.gamma)

    @property
    @guarded
    def game_cost(self) -> float:
        return float(np.trace(self.P))

    @cached_property
    @guarded
    def hinf_norm(self) -> float:
        return self.problem.hinf_norm(self.K)

    @cached_property
    @guarded
    def closed_loop(self) -> ct.StateSpace:
        return self._system(self.problem.closed_loop(self.K), self.problem.labels.disturbances)

    @cached_property
    def model(self) -> ct.StateSpace | None:
        if not self._learned:
            return None
        game, labels = self.problem.stated, self.problem.labels
        measured = len(labels.measured)
        B, D = np.hstack([game.G, game.B]), np.zeros((measured, game.q + game.m))
        return self._system(
            (game.A, B, np.eye(measured, game.n), D),
            labels.disturbances + labels.controls,
            outputs=list(labels.measured),
        )

    def _system(
        self, matrices: tuple[Array, ...], inputs: tuple[str, ...], **names: list[str]
    ) -> ct.StateSpace:
        labels = self.problem.labels
        return ct.StateSpace(
            *matrices,
            # python-control would analyze a system with dt=None in continuous time.
            dt=True if self.problem.dt is None else self.problem.dt,
            inputs=list(inputs),
            states=list(labels.measured + labels.memory),
            remove_useless_states=False,
            **names,
        )

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self.K, self.P, np.linalg.eigvals(self.closed_loop.A)))

    def __getstate__(self) -> dict[str, Any]:
        # A StateSpace holds closures over itself, which neither pickle nor follow a copy.
        rebuilt = ("updfcn", "outfcn", "closed_loop", "model")
        return {key: value for key, value in vars(self).items() if key not in rebuilt}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._become_system((state[name] for name in "ABCD"), dt=state["dt"], name=state["name"])
        self.__dict__.update(state)

    def __str__(self) -> str:
        def names(labels: list[str]) -> str:
            return ", ".join(labels if len(labels) <= 8 else [*labels[:3], "...", labels[-1]])

        lines = [
            f"StateFeedback u = -K x (dt = {self.dt})",
            f"  from {names(self.input_labels)} to {names(self.output_labels)}"
            + (f", with {self.nstates} state(s) of its own" if self.nstates else ""),
            f"  gamma = {self.gamma:.6g}, cost = {self.cost:.6g}",
            "  K = "
            + np.array2string(self.K, precision=4, threshold=30, edgeitems=3, prefix="  K = "),
        ]
        if self.certificate is not None:
            verdict = "holds" if self.certificate.holds else "does not hold"
            lines.append(f"  learned from data; the certificate {verdict}")
        return "\n".join(lines)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"


Gain = ArrayLike | StateFeedback


def gain_matrix(gain: Gain, name: str, controls: int, states: int) -> StatedGain:
    """A gain that the user passed, as a checked array."""
    values = gain.K if isinstance(gain, StateFeedback) else gain
    if isinstance(values, ct.InputOutputSystem):
        raise ProblemError(
            f"{name} must be an array or a StateFeedback, and arithmetic on one gives a plain "
            "system. Use the gain itself, as in 0.5 * ctrl.K, where u = -K x."
        )
    if isinstance(values, tuple) and len(values) == 3 and getattr(values[0], "ndim", 0) == 2:
        # What control.lqr returns.
        values = values[0]
    return StatedGain(arguments.matrix(values, name, controls, states, "controls by states"))
