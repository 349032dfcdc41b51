"""A problem in which the controller sees only some measurements."""

from dataclasses import dataclass, replace
from functools import cached_property

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..errors import ProblemError
from ..game.game import Game
from ..numerics.matrices import Array, gram_factor
from . import arguments, signals
from .problem import Problem
from .signals import Indices, Integrands, Labels
from .statement import as_state_space, require_state_space, stage_weight, with_integrators

#: A, B, C and D.
Matrices = tuple[Array, Array, Array, Array]


@dataclass(frozen=True)
class SensedProblem:
    """A `problem` with the measurements ``sensors @ [x; u; w]``, called `measured`.

    Its last states integrate ``integrands @ y``. The controller runs those itself, and so knows
    them. A `predictor` may not use y(t) for u(t). It `is_generalized` if its cost is the plant's
    own output.
    """

    problem: Problem
    sensors: Array
    measured: tuple[str, ...]
    integrands: Array
    predictor: bool
    is_generalized: bool = False

    @classmethod
    def of_first_states(cls, problem: Problem) -> "SensedProblem":
        """Where the states that `problem` calls measured are the measurements."""
        game, measured = problem.stated, problem.labels.measured
        integrands = game.A[game.n - problem.integrators :, : len(measured)]
        return cls(problem, np.eye(len(measured), game.F.shape[1]), measured, integrands, False)

    @property
    def hidden(self) -> int:
        """How many states must be estimated."""
        return self.problem.stated.n - len(self.integrands)

    @cached_property
    def dual(self) -> Problem:
        """The estimator's problem at γ = ∞, as one of control."""
        game, x = self.problem.stated, slice(self.hidden)
        F = np.hstack([game.A[x, x].T, self.sensors[:, x].T])
        output = np.hstack([game.G[x].T, self.sensors[:, game.w].T])
        dual = Game.of_output(F, output, len(self.sensors), game.continuous)
        return replace(self.problem, stated=dual)

    def with_more(self, cost: Array, noise: Array) -> "SensedProblem":
        """With more rows of cost output on [x; u], and more noise as columns on [hidden x; y]."""
        game, on_sensors = self.problem.stated, noise[self.hidden :]
        F = np.hstack([game.F, np.vstack([noise[: self.hidden], self.integrands @ on_sensors])])
        output = np.vstack([game.cost_output, np.pad(cost, ((0, 0), (0, game.q)))])
        output = np.pad(output, ((0, 0), (0, noise.shape[1])))
        problem = replace(self.problem, stated=game.with_output(F, output))
        return replace(self, problem=problem, sensors=np.hstack([self.sensors, on_sensors]))


def is_sensed(nmeas: int | None, RN: ArrayLike | None, estimator: str) -> bool:
    """Whether a call that can mean either state or output feedback means the latter."""
    if nmeas is None and RN is None and estimator != "current":
        raise ProblemError("estimator is for output feedback, which needs nmeas or RN.")
    return nmeas is not None or RN is not None


def sensed_problem(
    sys: ct.StateSpace | ct.TransferFunction,
    weights: tuple[ArrayLike | None, ArrayLike | None, ArrayLike | None],
    G: ArrayLike | None,
    ncon: int | None,
    control_indices: Indices,
    integral_action: Integrands,
    nmeas: int | None,
    RN: ArrayLike | None,
    estimator: str,
) -> SensedProblem:
    """The problem that a plant and the keywords of `output_feedback` describe."""
    arguments.choice(estimator, "estimator", ("current", "predictor"))
    weighted = any(weight is not None for weight in weights)
    if isinstance(sys, ct.TransferFunction) and (weighted or G is not None):
        raise ProblemError(
            "Q and G refer to states, and a transfer function has none. Pass control.ss(sys), or "
            "a generalized plant with nmeas and ncon."
        )
    sys = as_state_space(sys)
    require_state_space(sys)
    A, B, C, D = (arguments.real_array(getattr(sys, name), f"sys.{name}") for name in "ABCD")
    n, costs = len(A), len(C) - _measurements(nmeas, len(C), weighted)
    controls, others = signals.split_inputs(sys.input_labels, ncon, control_indices)
    disturbance = signals.disturbance_matrix(G, n, others)
    if disturbance is None and not others:
        raise ProblemError(f"There is no disturbance. {signals.TWO_WAYS}")
    named = signals.plant_labels(sys, controls, others, disturbance)

    # The rows are the dynamics, the cost outputs and the measurements, on [x; u; w].
    system = np.block([[A, B[:, controls + others]], [C, D[:, controls + others]]])
    if disturbance is not None:
        system = np.hstack([system, np.pad(disturbance, ((0, len(C)), (0, 0)))])
    measured, noises = tuple(sys.output_labels[costs:]), named.disturbances
    if RN is not None:
        noise = gram_factor(arguments.weight(RN, "RN", len(measured), "measurement")).T
        system = np.hstack([system, np.pad(noise, ((n + costs, 0), (0, 0)))])
        noises = signals.legal_labels(noises + signals.numbered("v", len(measured)))
    F, output, sensors = np.split(system, [n, n + costs])

    continuous = sys.isctime(strict=True)
    integrands: Array = np.zeros((0, len(measured)))
    if integral_action is not None:
        if not weighted:
            raise ProblemError("integral_action needs Q and R, with Q covering the integrators.")
        integrands = signals.integrated_signals(integral_action, measured, len(controls))
        F = with_integrators(F, integrands @ sensors, continuous)
        sensors = np.insert(sensors, [n] * len(integrands), 0.0, axis=1)
    if weighted:
        factor = gram_factor(stage_weight(*weights, len(F), len(controls)))
        output = np.pad(factor, ((0, 0), (0, len(noises))))
    labels = Labels(
        tuple(sys.state_labels),
        named.controls,
        noises,
        signals.numbered("integral", len(integrands)),
    )
    game = Game.of_output(F, output, len(controls), continuous, full_information=True)
    problem = Problem(game, labels, sys.dt, len(integrands))
    predictor = estimator == "predictor"
    return SensedProblem(problem, sensors, measured, integrands, predictor, not weighted)


def _measurements(nmeas: int | None, outputs: int, weighted: bool) -> int:
    if nmeas is None and weighted and outputs:
        return outputs
    if nmeas is None:
        raise ProblemError(
            "Say what is measured and what it costs: give Q and R for a plant whose outputs are "
            "measured, or nmeas for a generalized plant whose other outputs are the cost."
        )
    count = arguments.count(nmeas, "nmeas")
    if count > outputs - (not weighted):
        rest = "" if weighted else ", and without Q and R at least one must be the cost"
        raise ProblemError(f"nmeas is {count}, but the plant has {outputs} output(s){rest}.")
    return count
