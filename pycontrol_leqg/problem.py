"""Internal. One validated, frozen problem, from python-control's objects and the keywords."""

from dataclasses import dataclass, replace
from functools import cached_property

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from . import arguments, signals
from .errors import ProblemError
from .linalg.balance import game_units
from .linalg.basics import Array, gram_factor
from .linalg.game import Game
from .norm import hinf_peak
from .signals import Indices, Labels

Timebase = float | bool | None


@dataclass(frozen=True)
class Problem:
    """A plant and a cost, with the balanced units in which the solvers work.

    `stated` is in the user's units and has no price on w. `output` is the plant's own cost
    output as a map from [x; u; w], where the cost was given that way.
    """

    stated: Game
    labels: Labels
    dt: Timebase
    output: Array | None = None

    @cached_property
    def units(self) -> Array:
        """The d for which [x; u; w] = d · (the balanced signals)."""
        with np.errstate(all="ignore"):
            return np.concatenate([*game_units(self.stated), np.ones(self.stated.q)])

    @cached_property
    def balanced(self) -> Game:
        stated, units = self.stated, self.units
        with np.errstate(all="ignore"):
            F, W = stated.F * units / self._state_units[:, None], stated.W * units * units[:, None]
        if not (np.isfinite(F).all() and np.isfinite(W).all()):
            raise ProblemError("The plant and weights overflow floating point. Change their units.")
        return Game(F, W, stated.m)

    @cached_property
    def _state_units(self) -> Array:
        return self.units[: self.stated.n]

    @cached_property
    def gain_units(self) -> Array:
        """K = gain_units * (the balanced K)."""
        return self.units[self.stated.u, None] / self._state_units

    def game(self, gamma: float) -> Game:
        """The balanced game at the bound `gamma`."""
        with np.errstate(all="ignore"):
            return self.balanced.priced(gamma)

    def adversary_units(self, gamma: float) -> Array:
        """L = adversary_units * (the balanced L), for a finite `gamma`."""
        return 1 / gamma / self._state_units

    def stated_L(self, L: Array, gamma: float) -> Array:
        if gamma == np.inf:
            return np.zeros((self.stated.q, self.stated.n))
        return L / gamma / self._state_units

    def stated_P(self, P: Array) -> Array:
        return P / self._state_units / self._state_units[:, None]

    @cached_property
    def cost_output(self) -> Array:
        """[C E H] such that the stage cost is the squared length of Cx + Eu + Hw."""
        if self.output is not None:
            return self.output
        size = self.stated.n + self.stated.m
        factor = gram_factor(self.stated.W[:size, :size])
        return np.hstack([factor, np.zeros((size, self.stated.q))])

    def balanced_output(self) -> Array:
        """`cost_output` on the balanced signals, as a new array."""
        return self.cost_output * self.units

    def closed_loop(self, K: Array) -> tuple[Array, ...]:
        """A, B, C and D from w to the cost output."""
        game, output = self.stated, self.cost_output
        C = output[:, : game.n] - output[:, game.u] @ K
        return game.A - game.B @ K, game.G.copy(), C, output[:, game.w].copy()

    def hinf_norm(self, K: Array) -> float:
        with np.errstate(all="ignore"):
            A, B, C, D = self.closed_loop(K)
        return hinf_peak(A, B, C, D)[0]

    def leqg_cost(self, P: Array, gamma: float) -> float:
        """−γ² log det(I − γ⁻²(GᵀPG + HᵀH)), which tends to the H2 cost as γ grows."""
        with np.errstate(all="ignore"):
            block = self.stated.disturbance_block(P)
            if not np.isfinite(block).all():
                return np.inf
            values = np.maximum(np.linalg.eigvalsh(block), 0.0)
            shares = np.clip(values / gamma / gamma, 1e-200, 1 - 1e-16)
        return float(values @ (-np.log1p(-shares) / shares))


@dataclass(frozen=True)
class Bound:
    """The H∞ bound as it was asked for: `value` itself, or that multiple of the smallest."""

    value: float
    relative: bool

    @classmethod
    def parse(cls, gamma: float | None, relative_gamma: float | None) -> "Bound":
        if (gamma is None) == (relative_gamma is None):
            raise ProblemError(
                "Give exactly one of gamma (the H-infinity bound; inf for LQR) and relative_gamma "
                "(a multiple of the smallest feasible bound, such as 1.5)."
            )
        if gamma is not None:
            return cls(arguments.number(gamma, "gamma", infinite=True), False)
        return cls(arguments.number(relative_gamma, "relative_gamma", 1.0, infinite=True), True)


def stage_weight(
    Q: ArrayLike | None, R: ArrayLike | None, N: ArrayLike | None, states: int, controls: int
) -> Array:
    """[Q N; Nᵀ R], checked."""
    if Q is None or R is None:
        raise ProblemError("Give both Q and R: the stage cost is x'Qx + u'Ru + 2x'Nu.")
    W = np.zeros((states + controls, states + controls))
    W[:states, :states] = arguments.weight(Q, "Q", states, "state (integrators included)")
    W[states:, states:] = arguments.weight(R, "R", controls, "control")
    if N is None:
        return W
    if np.ndim(arguments.real_array(N, "N")) == 0 and states == controls:
        cross = arguments.square_matrix(N, "N", states, "state")
    else:
        cross = arguments.matrix(N, "N", states, controls, "states by controls")
    if not cross.any():
        return W
    W[:states, states:], W[states:, :states] = cross, cross.T
    return arguments.semidefinite(W, "With N, [[Q, N], [N.T, R]]", arguments.rounding_of(Q, R, N))


def state_problem(
    sys: ct.StateSpace,
    Q: ArrayLike | None,
    R: ArrayLike | None,
    N: ArrayLike | None,
    G: ArrayLike | None,
    ncon: int | None,
    control_indices: Indices,
    integral_action: ArrayLike | None,
) -> Problem:
    """The problem that a plant and the shared keywords describe."""
    _require_state_space(sys)
    A, inputs = arguments.real_array(sys.A, "sys.A"), arguments.real_array(sys.B, "sys.B")
    controls, others = signals.split_inputs(sys.input_labels, ncon, control_indices)
    disturbance = signals.disturbance_matrix(G, len(A), others)
    if disturbance is None and not others:
        raise ProblemError(f"There is no disturbance. {signals.TWO_WAYS}")
    labels = signals.plant_labels(sys, controls, others, disturbance)
    F = np.hstack(
        [A, inputs[:, controls], inputs[:, others] if disturbance is None else disturbance]
    )
    if integral_action is not None:
        F = _with_integrators(F, integral_action)
        labels = replace(labels, memory=signals.numbered("integral", len(F) - len(A)))

    size, output = F.shape[1], None
    if Q is None and R is None and N is None:
        if integral_action is not None:
            raise ProblemError("integral_action needs Q and R, with Q covering the integrators.")
        C, D = arguments.real_array(sys.C, "sys.C"), arguments.real_array(sys.D, "sys.D")
        output = np.zeros((len(C), size))
        output[:, : len(A) + sys.ninputs] = np.hstack([C, D[:, controls + others]])
        with np.errstate(over="ignore"):
            W = output.T @ output
    else:
        W = np.zeros((size, size))
        weighted = len(F) + len(controls)
        W[:weighted, :weighted] = stage_weight(Q, R, N, len(F), len(controls))
    return Problem(Game(F, W, len(controls)), labels, sys.dt, output)


def _require_state_space(sys: object) -> None:
    if isinstance(sys, ct.TransferFunction):
        raise ProblemError(
            "The plant is a transfer function, which has no state to feed back. Pass a "
            "StateSpace whose states you can measure; control.ss(sys) makes one with arbitrary "
            "states."
        )
    if not isinstance(sys, ct.StateSpace):
        raise ProblemError(
            f"The plant must be a control.StateSpace, not {type(sys).__name__}. Build one with "
            "control.ss(A, B, C, D, dt), or linearize a nonlinear system with sys.linearize."
        )
    signals.require_discrete(sys)
    if not sys.nstates:
        raise ProblemError("The plant has no states to feed back.")


def _with_integrators(F: Array, integral_action: ArrayLike) -> Array:
    n = len(F)
    C = arguments.matrix(integral_action, "integral_action", None, n, "a column for each state")
    added = len(C)
    return np.block(
        [
            [F[:, :n], np.zeros((n, added)), F[:, n:]],
            [C, np.eye(added), np.zeros((added, F.shape[1] - n))],
        ]
    )
