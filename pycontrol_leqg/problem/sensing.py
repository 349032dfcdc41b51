"""A problem in which the controller sees only some measurements."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..errors import ProblemError
from ..game.game import Game
from ..loop.closing import static_gain
from ..loop.stability_margins import StateSpaceLoop
from ..loop.systems import Model
from ..numerics.matrices import Array, Matrices, gram_factor
from .inputs import arguments, signals
from .inputs.signals import Indices, Integrands, Labels
from .inputs.transfer_functions import as_state_space
from .problem import Problem, Timebase
from .statement import require_state_space, stage_weight, with_integrators

# A direct gain round the loop that is this near to one is one.
_ILL_POSED = 1e-12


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

    @property
    def plant(self) -> Matrices:
        """From the controls to the measurements, without the integrators."""
        game, x = self.problem.stated, slice(self.hidden)
        return game.A[x, x], game.B[x], self.sensors[:, x], self.sensors[:, game.u]

    @cached_property
    def model(self) -> Model:
        return Model(self.plant, self.problem.stated.continuous)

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

    def with_channel(self, entry: Array, noise: Array, output: Array) -> "SensedProblem":
        """With another w and cost. That w has the effect `entry` on the hidden state and `noise` on
        the measurements. The cost `output` is on [x; u; w].
        """
        game = self.problem.stated
        kept = game.n + game.m
        F = np.hstack([game.F[:, :kept], np.vstack([entry, self.integrands @ noise])])
        problem = replace(self.problem, stated=game.with_output(F, output))
        return replace(self, problem=problem, sensors=np.hstack([self.sensors[:, :kept], noise]))

    def part(self, rows: slice | np.ndarray, columns: slice | np.ndarray) -> "SensedProblem":
        """With only these entries of the cost output, and of w."""
        game = self.problem.stated
        kept = np.r_[: game.w.start, np.arange(game.w.start, len(game.W))[columns]]
        stated = game.with_output(game.F[:, kept], game.cost_output[rows][:, kept])
        problem = replace(self.problem, stated=stated)
        return replace(self, problem=problem, sensors=self.sensors[:, kept])

    def at_controls(self, scales: Array | float = 1.0) -> "SensedProblem":
        """The plant gets u + Dw, and the cost output is D⁻¹(u + Dw/2), for a diagonal D.

        The loop is then D⁻¹(S − I/2)D, and a norm below 1/α proves the disk margin α.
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


def system_matrices(sys: object, name: str) -> Matrices:
    if not isinstance(sys, ct.StateSpace | ct.TransferFunction):
        raise ProblemError(
            f"{name} must be a control.StateSpace or TransferFunction, not {type(sys).__name__}."
        )
    system = as_state_space(sys)
    arguments.require_few_states(system.nstates)
    A, B, C, D = (arguments.real_array(getattr(system, one), f"{name}.{one}") for one in "ABCD")
    return A, B, C, D


def bare_plant(sys: ct.StateSpace | ct.TransferFunction, dt: Timebase = None) -> SensedProblem:
    """From the controls to the measurements, with no w or cost. `dt` fills in an open timebase."""
    A, B, C, D = system_matrices(sys, "sys")
    if sys.dt is not None and not (sys.dt is True and dt):
        dt = sys.dt
    elif dt is None and not len(A):
        dt = 0
    m = D.shape[1]
    game = Game.of_output(np.hstack([A, B]), np.zeros((0, len(A) + m)), m, continuous=dt == 0)
    labels = Labels(signals.numbered("x", len(A)), tuple(sys.input_labels), ())
    sensors, measured = np.hstack([C, D]), tuple(sys.output_labels)
    return SensedProblem(Problem(game, labels, dt), sensors, measured, np.zeros((0, len(C))), False)


def controller_for(plant: SensedProblem, ctrl: object) -> Matrices:
    """The matrices of any linear controller, or of a static gain, that fits this plant."""
    game, p = plant.problem.stated, len(plant.sensors)
    if isinstance(ctrl, ct.InputOutputSystem):
        A, B, C, D = system_matrices(ctrl, "ctrl")
        try:
            # A static gain is the same in any timebase.
            ct.common_timebase(plant.problem.dt, ctrl.dt if len(A) else None)
        except ValueError:
            raise ProblemError(
                f"The plant has dt = {plant.problem.dt}, and the controller dt = {ctrl.dt}. Sample "
                "the continuous one first, as in sys.sample(ctrl.dt)."
            ) from None
    else:
        D = arguments.matrix(cast(ArrayLike, ctrl), "ctrl", game.m, p, "controls by measurements")
        A, B, C, D = static_gain(D)
    if D.shape != (game.m, p):
        raise ProblemError(
            f"The controller takes {D.shape[1]} signal(s) and gives {len(D)}, but the plant has "
            f"{p} measured signal(s) and {game.m} control(s). Pick those out, as in "
            "sys[-nmeas:, -ncon:]. A state feedback needs a plant whose outputs are its states."
        )
    if np.abs(1 - np.linalg.eigvals(D @ plant.sensors[:, game.u])).min() < _ILL_POSED:
        raise ProblemError("The loop is ill-posed: its feedthroughs leave u undetermined.")
    return A, B, C, D
