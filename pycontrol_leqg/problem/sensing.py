"""A problem in which the controller sees only some measurements."""

from dataclasses import dataclass, replace
from functools import cached_property

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..errors import ProblemError
from ..game.game import Game
from ..loop.measured import Measured
from ..loop.stability_margins import StateSpaceLoop
from ..loop.systems import Model
from ..numerics.matrices import Array, Matrices, gram_factor
from .inputs import arguments, signals
from .inputs.signals import Indices, Integrands, Labels
from .inputs.transfer_functions import as_state_space
from .problem import Problem
from .statement import require_state_space, stage_weight, with_integrators


@dataclass(frozen=True)
class SensedProblem:
    """A `problem` with the measurements ``sensors @ [x; u; w]``, called `measured`.

    Its last states integrate ``integrands @ y``. The controller runs those itself, and so knows
    them. A `predictor` may not use y(t) for u(t). It `is_generalized` if its cost is the plant's
    own output.

    A plant with a dead time, or a measured one, is `exact`, and every loop is judged on that. The
    matrices are then only a stand-in, from which a design can start.
    """

    problem: Problem
    sensors: Array
    measured: tuple[str, ...]
    integrands: Array
    predictor: bool
    is_generalized: bool = False
    exact: Model | Measured | None = None

    @classmethod
    def of_first_states(cls, problem: Problem) -> "SensedProblem":
        """Return the problem whose measurements are the states that `problem` calls measured."""
        game, measured = problem.stated, problem.labels.measured
        integrands = game.A[game.n - problem.integrators :, : len(measured)]
        return cls(problem, np.eye(len(measured), game.F.shape[1]), measured, integrands, False)

    @property
    def hidden(self) -> int:
        """The number of states that must be estimated."""
        return self.problem.stated.n - len(self.integrands)

    @property
    def plant(self) -> Matrices:
        """The plant from the controls to the measurements, without the integrators."""
        game, x = self.problem.stated, slice(self.hidden)
        return game.A[x, x], game.B[x], self.sensors[:, x], self.sensors[:, game.u]

    @cached_property
    def model(self) -> Model:
        return Model(self.plant, self.problem.stated.continuous)

    @property
    def judged(self) -> Model | Measured:
        return self.exact or self.model

    @cached_property
    def dual(self) -> Problem:
        """The estimator's problem at γ = ∞, as one of control."""
        game, x = self.problem.stated, slice(self.hidden)
        F = np.hstack([game.A[x, x].T, self.sensors[:, x].T])
        output = np.hstack([game.G[x].T, self.sensors[:, game.w].T])
        dual = Game.of_output(F, output, len(self.sensors), game.continuous)
        return replace(self.problem, stated=dual)

    def with_more(self, cost: Array, noise: Array) -> "SensedProblem":
        """Add rows of cost output on [x; u], and noise as columns on [hidden x; y]."""
        game, on_sensors = self.problem.stated, noise[self.hidden :]
        F = np.hstack([game.F, np.vstack([noise[: self.hidden], self.integrands @ on_sensors])])
        output = np.vstack([game.cost_output, np.pad(cost, ((0, 0), (0, game.q)))])
        output = np.pad(output, ((0, 0), (0, noise.shape[1])))
        problem = replace(self.problem, stated=game.with_output(F, output))
        return replace(self, problem=problem, sensors=np.hstack([self.sensors, on_sensors]))

    def with_channel(self, entry: Array, noise: Array, output: Array) -> "SensedProblem":
        """Replace w and the cost.

        The new w has the effect `entry` on the hidden state, and `noise` on the measurements. The
        cost `output` is on [x; u; w].
        """
        game = self.problem.stated
        kept = game.n + game.m
        F = np.hstack([game.F[:, :kept], np.vstack([entry, self.integrands @ noise])])
        problem = replace(self.problem, stated=game.with_output(F, output))
        return replace(self, problem=problem, sensors=np.hstack([self.sensors[:, :kept], noise]))

    def part(self, rows: slice | np.ndarray, columns: slice | np.ndarray) -> "SensedProblem":
        """Keep only these entries of the cost output, and of w."""
        game = self.problem.stated
        kept = np.r_[: game.w.start, np.arange(game.w.start, len(game.W))[columns]]
        stated = game.with_output(game.F[:, kept], game.cost_output[rows][:, kept])
        problem = replace(self.problem, stated=stated)
        return replace(self, problem=problem, sensors=self.sensors[:, kept])

    def at_controls(self, scales: Array | float = 1.0) -> "SensedProblem":
        """Return the problem whose loop is D⁻¹(S − I/2)D, for a diagonal D.

        The plant gets u + Dw, and the cost output is D⁻¹(u + Dw/2). A norm below 1/α proves the
        disk margin α.
        """
        game = self.problem.stated
        identity = np.eye(game.m)
        output = np.hstack([np.zeros((game.m, game.n)), identity / scales, identity / 2])
        entry, noise = game.B[: self.hidden], self.sensors[:, game.u]
        return self.with_channel(entry * scales, noise * scales, output)

    def loop(self, controller: Matrices) -> StateSpaceLoop:
        return StateSpaceLoop(self.plant, controller, self.problem.stated.continuous)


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
    """Return the problem that a plant and the keywords of `output_feedback` describe."""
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
