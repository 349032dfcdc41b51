"""A problem with unmodelled dynamics: any stable, block-diagonal Δ whose gain is at most one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import control as ct
import numpy as np
import scipy.linalg

from ..errors import ProblemError
from ..numerics.matrices import Array, Matrices, decay_rates
from ..numerics.structured_gain import Blocks
from .inputs import arguments
from .inputs.transfer_functions import system_matrices
from .problem import Timebase
from .sensing import SensedProblem

InputUncertainty: TypeAlias = float | ct.LTI | Sequence[float | ct.LTI] | None
BlockSizes = int | Sequence[int | tuple[int, int]] | None


@dataclass(frozen=True)
class UncertainProblem:
    """A problem with an uncertainty Δ, which is the `nominal` one at Δ = 0.

    Δ takes the first cost outputs of the `whole` problem, and drives the first entries of its w, as
    `blocks` says.
    """

    nominal: SensedProblem
    whole: SensedProblem
    blocks: Blocks

    @property
    def with_performance(self) -> Blocks:
        """The blocks, with one more from the cost to w."""
        game, (rows, columns) = self.whole.problem.stated, self.blocks
        last = self.blocks.number
        return Blocks(
            np.append(rows, [last] * (len(game.cost_output) - len(rows))).astype(int),
            np.append(columns, [last] * (game.q - len(columns))).astype(int),
        )

    @property
    def for_stability(self) -> SensedProblem:
        """The problem with the signals of Δ alone."""
        return self.whole.part(slice(len(self.blocks.rows)), slice(len(self.blocks.columns)))


def uncertain_problem(
    sensed: SensedProblem,
    input_uncertainty: InputUncertainty,
    uncertainty: BlockSizes,
    leading: int,
) -> UncertainProblem:
    """Return the problem that the keywords state, with `leading` inputs before any control."""
    if uncertainty is None:
        return _at_controls(sensed, input_uncertainty)
    if input_uncertainty is not None:
        raise ProblemError(
            "Give input_uncertainty or uncertainty, not both. A generalized plant can hold the "
            "error at its controls as further blocks."
        )
    if not sensed.is_generalized:
        raise ProblemError(
            "uncertainty is for a generalized plant, with nmeas and ncon. With Q and R, use "
            "input_uncertainty."
        )
    return _of_blocks(sensed, uncertainty, leading)


def _of_blocks(sensed: SensedProblem, given: Any, leading: int) -> UncertainProblem:
    def shape(size: Any) -> tuple[int, ...]:
        pair = size if isinstance(size, list | tuple | np.ndarray) else (size, size)
        if len(pair) != 2:
            raise ProblemError(f"A block of uncertainty is n or (rows, columns), not {size!r}.")
        return tuple(arguments.count(one, "The size of a block of uncertainty") for one in pair)

    shapes = [shape(one) for one in (given if np.iterable(given) else [given])]
    drives, takes = (sum(one[side] for one in shapes) for side in (0, 1))
    game, labels = sensed.problem.stated, sensed.problem.labels
    if not shapes or takes >= len(game.cost_output) or drives >= game.q:
        raise ProblemError(
            f"uncertainty takes {takes} output(s) and drives {drives} input(s). Besides its "
            f"controls and measurements, the plant has {len(game.cost_output)} output(s) and "
            f"{game.q} input(s). Give a block, and leave at least one of each for the cost and w."
        )
    if drives > leading:
        raise ProblemError(
            f"uncertainty drives the {drives} first inputs, so none may be a control."
        )
    columns, rows = (np.repeat(np.arange(len(shapes)), side) for side in zip(*shapes, strict=True))
    nominal = sensed.part(slice(takes, None), slice(drives, None))
    labels = replace(labels, disturbances=labels.disturbances[drives:])
    nominal = replace(nominal, problem=replace(nominal.problem, labels=labels))
    return UncertainProblem(nominal, sensed, Blocks(rows, columns))


def _at_controls(sensed: SensedProblem, given: Any) -> UncertainProblem:
    """Return the problem whose plant gets u + ΔWu, for a diagonal Δ and the weights W."""
    game, n = sensed.problem.stated, sensed.hidden
    each = list(given) if not isinstance(given, ct.LTI | str) and np.iterable(given) else None
    if each is not None and len(each) != game.m:
        raise ProblemError(
            f"input_uncertainty has {len(each)} entries, but there are {game.m} control(s). Give "
            "one for each, or one for all."
        )
    weights = [_weight(one, sensed.problem.dt) for one in each or [given] * game.m]
    wrong = [control for control, (_, _, C, D) in enumerate(weights) if C.any() or D.any()]
    if not wrong:
        raise ProblemError("input_uncertainty is zero for every control. Leave it out.")
    A, B, C, D = (scipy.linalg.block_diag(*parts) for parts in zip(*weights, strict=True))

    def widened(rows: Array, by_error: Array) -> Array:
        """Map rows on [x; u; w] to [hidden x; W's states; integrators; u; Δ's output; w]."""
        lags, kept = np.zeros((len(rows), len(A))), game.n + game.m
        return np.hstack([rows[:, :n], lags, rows[:, n:kept], by_error[:, wrong], rows[:, kept:]])

    def of_weights(by_state: Array, by_control: Array) -> Array:
        rows = np.zeros((len(by_state), len(game.W) + len(A) + len(wrong)))
        rows[:, n : n + len(A)] = by_state
        rows[:, game.n + len(A) : game.n + len(A) + game.m] = by_control
        return rows

    F, cost = widened(game.F, game.B), game.cost_output
    F = np.vstack([F[:n], of_weights(A, B), F[n:]])
    # The cost is of the control that was asked for.
    output = np.vstack([of_weights(C, D)[wrong], widened(cost, 0 * cost[:, game.u])])
    whole = replace(
        sensed,
        problem=replace(sensed.problem, stated=game.with_output(F, output)),
        sensors=widened(sensed.sensors, sensed.sensors[:, game.u]),
    )
    return UncertainProblem(sensed, whole, Blocks.scalars(len(wrong)))


def _weight(given: Any, dt: Timebase) -> Matrices:
    name = "input_uncertainty"
    if not isinstance(given, ct.InputOutputSystem):
        is_zero = isinstance(given, int | float | np.number) and given is not False and given == 0
        share = 0.0 if is_zero else arguments.number(given, f"{name}, if not a weight,")
        return np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.array([[share]])
    A, B, C, D = system_matrices(given, name)
    if D.shape != (1, 1):
        raise ProblemError(f"A weight in {name} has one input and one output. List several.")
    try:
        ct.common_timebase(True if dt is None else dt, given.dt if len(A) else None)
    except ValueError:
        advice = f'weight.sample({dt}, "tustin")' if given.dt == 0 else "the plant's timebase"
        raise ProblemError(
            f"The weight in {name} has dt = {given.dt}, and the plant dt = {dt}. Use {advice}."
        ) from None
    if not (decay_rates(np.linalg.eigvals(A) - (dt != 0), dt == 0) > 0).all():
        raise ProblemError(f"The weight in {name} must be stable. Only its magnitude matters.")
    return A, B, C, D
