"""The statement of a `Problem` from python-control's objects and the shared keywords."""

from dataclasses import replace
from typing import cast

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..errors import ProblemError
from ..game.game import Game
from ..numerics.matrices import Array
from .delay_system import DelaySystem
from .inputs import arguments, signals
from .inputs.requirements import RequestedGamma
from .inputs.signals import Indices, Integrands, Labels
from .problem import Problem, Timebase


def stage_weight(
    Q: ArrayLike | None, R: ArrayLike | None, N: ArrayLike | None, states: int, controls: int
) -> Array:
    """Return the checked weight [Q N; Nᵀ R]."""
    if Q is None or R is None:
        raise ProblemError("Give both Q and R: the stage cost is x'Qx + u'Ru + 2x'Nu.")
    W = np.zeros((states + controls, states + controls))
    W[:states, :states] = arguments.weight(Q, "Q", states, "state (integrators included)")
    W[states:, states:] = arguments.weight(R, "R", controls, "control")
    if N is None:
        return W
    cross = arguments.real_array(N, "N")
    if cross.ndim == 0 and states == controls:
        cross = arguments.square_matrix(cross, "N", states, "state")
    else:
        cross = arguments.shaped(cross, "N", states, controls, "states by controls")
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
    integral_action: Integrands,
    bound: RequestedGamma | None = None,
) -> Problem:
    """Return the problem that a plant and the shared keywords describe. LQR needs no w."""
    require_state_space(sys)
    continuous = sys.isctime(strict=True)
    A, inputs = arguments.real_array(sys.A, "sys.A"), arguments.real_array(sys.B, "sys.B")
    controls, others = signals.split_inputs(sys.input_labels, ncon, control_indices)
    disturbance = signals.disturbance_matrix(G, len(A), others)
    if disturbance is None and not others:
        if bound is None or bound.value < np.inf:
            raise ProblemError(f"There is no disturbance. {signals.TWO_WAYS}")
        disturbance = np.zeros((len(A), 1))
    labels = signals.plant_labels(sys, controls, others, disturbance)
    given = () if disturbance is None else (disturbance,)
    F = np.concatenate([A, inputs.take(controls + others, axis=1), *given], axis=1)
    if integral_action is not None:
        C = _integrated_states(sys, integral_action)
        F = with_integrators(F, np.pad(C, ((0, 0), (0, F.shape[1] - len(A)))), continuous)
        labels = replace(labels, memory=signals.numbered("integral", len(F) - len(A)))

    size, output = F.shape[1], None
    if Q is None and R is None and N is None:
        if integral_action is not None:
            raise ProblemError("integral_action needs Q and R, with Q covering the integrators.")
        C, D = arguments.real_array(sys.C, "sys.C"), arguments.real_array(sys.D, "sys.D")
        output = np.zeros((len(C), size))
        output[:, : len(A) + sys.ninputs] = np.hstack([C, D[:, controls + others]])
        W = output.T @ output
    else:
        W = np.zeros((size, size))
        weighted = len(F) + len(controls)
        W[:weighted, :weighted] = stage_weight(Q, R, N, len(F), len(controls))
    game = Game(F, W, len(controls), continuous, output=output)
    return Problem(game, labels, sys.dt, len(F) - len(A))


def _integrated_states(sys: ct.StateSpace, integral_action: Integrands) -> Array:
    """Return `integral_action` as a matrix on the state, from one or from signals' names."""
    states = signals.legal_labels(sys.state_labels)
    labels = [*states, *(name for name in sys.output_labels if name not in states)]
    names = signals.integrand_names(integral_action, labels, "states or outputs")
    if names is None:
        given = cast(ArrayLike, integral_action)
        return arguments.matrix(
            given, "integral_action", None, len(states), "a column for each state"
        )
    rows = dict(zip(sys.output_labels, arguments.real_array(sys.C, "sys.C"), strict=True))
    rows |= {name: np.eye(1, len(states), at)[0] for at, name in enumerate(states) if name in names}
    for name in set(names) - set(states):
        if sys.D[sys.output_labels.index(name)].any():
            raise ProblemError(
                f"integral_action names {name!r}, which has feedthrough, so a state feedback "
                "cannot compute it. Name a state, or use output_feedback."
            )
    return np.array([rows[name] for name in names])


def require_state_space(sys: object) -> None:
    if isinstance(sys, ct.TransferFunction):
        raise ProblemError(
            "The plant is a transfer function, which has no state to feed back. Pass a "
            "StateSpace whose states you can measure; control.ss(sys) makes one with arbitrary "
            "states."
        )
    if isinstance(sys, DelaySystem):
        raise ProblemError(
            "A dead time has no finite state, which this call needs. Pass sys.sample(dt), which is "
            "exact, or sys.pade(order). autotune, margins and worst_case take a DelaySystem."
        )
    if not isinstance(sys, ct.StateSpace):
        raise ProblemError(
            f"The plant must be a control.StateSpace, not {type(sys).__name__}. Build one with "
            "control.ss(A, B, C, D, dt), or linearize a nonlinear system with sys.linearize."
        )
    arguments.require_few_states(sys.nstates)
    if not sys.nstates:
        raise ProblemError("The plant has no states to feed back.")


def with_integrators(F: Array, integrands: Array, continuous: bool) -> Array:
    """Add states to the dynamics that integrate ``integrands @ [x; u; w]``."""
    n, added = len(F), len(integrands)
    own = np.eye(n + added, added, k=-n) * (not continuous)
    rows = np.vstack([F, integrands])
    return np.hstack([rows[:, :n], own, rows[:, n:]])


def measured_problem(
    F: Array, labels: Labels, integrands: Array, weight: Array | float, dt: Timebase
) -> Problem:
    """Return the problem for a plant [A B G] whose first states are the measured signals."""
    n, p, m, added = len(F), len(labels.measured), len(labels.controls), len(integrands)
    F = with_integrators(F, integrands @ np.eye(p, F.shape[1]), continuous=False)
    labels = replace(labels, memory=labels.memory + signals.numbered("integral", added))
    weighted = [*range(p), *range(n, n + added + m)]
    W = np.zeros((F.shape[1], F.shape[1]))
    W[np.ix_(weighted, weighted)] = weight
    return Problem(Game(F, W, m), labels, dt, integrators=added)
