"""The step responses that a controller's plot shows."""

import math
from collections.abc import Sequence

import numpy as np

from ..loop.steps import ResponseSteps, Steps, steps_on
from ..loop.systems import Model, System
from ..numerics.matrices import Array, Matrices
from ..plotting import StepCurves
from ..problem.sensing import SensedProblem
from .operation import Operation
from .setpoint_shaping import followed_signals

# So many signals and controls are drawn, as more could not be told apart.
_MAX_SIGNALS = 4
# A curve has at most so many points, which is finer than a screen.
_POINTS = 2000
# Even a deadbeat loop is drawn for so many steps.
_FEWEST = 10
# The curves run this many times as long as they take to settle.
_BEYOND = 1.5
# They have settled within this share of their ends, as is usual.
_NEAR = 0.02
# An unstable loop never settles, so it is drawn for so many steps.
_UNSTABLE_STEPS = 64


def loop_steps(
    plant: System, controller: Matrices, operation: Operation, rows: Array
) -> Steps | ResponseSteps:
    """Return the responses to a set-point step for each of `rows`, and a load at each control."""
    (A, B, C, D), directions = controller, np.linalg.pinv(rows)
    into = (B, D) if operation.acts_on_error else (operation.setpoint_B, operation.setpoint_D)
    (sB, sD), pole, count = (M @ directions for M in into), operation.setpoint_pole, len(rows)
    # The filter's last outputs are more states of the controller.
    filtered = (
        np.block([[A, pole * sB], [np.zeros((count, len(A))), pole * np.eye(count)]]),
        np.pad(B, ((0, count), (0, 0))),
        np.hstack([C, pole * sD]),
        D,
    )
    setpoint = (1 - pole) * np.vstack([sB, np.eye(count)]), (1 - pole) * sD
    return steps_on(plant, filtered, setpoint, np.eye(len(D))[:, :_MAX_SIGNALS])


def shown_signals(sensed: SensedProblem, controller: Matrices, operation: Operation) -> Array:
    if operation.acts_on_error:
        return np.eye(len(sensed.sensors))[:_MAX_SIGNALS]
    return followed_signals(sensed, controller, operation)[:_MAX_SIGNALS]


def duration(steps: Steps | ResponseSteps, which: slice = slice(None)) -> int:
    """Return the number of samples for which those steps are worth drawing."""
    if not steps.is_stable:
        return _UNSTABLE_STEPS
    horizon = 2 * steps.horizon()
    stride = math.ceil(horizon / _POINTS)
    values = steps.at(horizon // stride, stride)[..., which]
    sizes = np.abs(values).max(axis=0)
    sizes = np.maximum(sizes, _NEAR * sizes.max(axis=1, keepdims=True))
    moving = (np.abs(values - values[-1]) > _NEAR * sizes).any(axis=(1, 2))
    return math.ceil(_BEYOND * stride * max(np.flatnonzero(moving).max(initial=0), _FEWEST))


def step_curves(
    plants: Sequence[SensedProblem],
    plausible: Sequence[Model],
    controller: Matrices,
    operation: Operation,
) -> StepCurves:
    sensed, dt = plants[0], plants[0].problem.dt
    rows = shown_signals(sensed, controller, operation)
    every = [*(one.judged for one in plants), *plausible]
    loops = [loop_steps(plant, controller, operation, rows) for plant in every]
    period, (count, p) = None if dt is None or dt is True else float(dt), rows.shape

    def responses(which: slice) -> tuple[Array, Array, Array]:
        length = max(duration(loop, which) for loop in loops[: len(plants)])
        stride = math.ceil(length / _POINTS)
        values = np.array([loop.at(length // stride + 1, stride)[..., which] for loop in loops])
        # An error falls as the plant's output rises.
        y = (-rows if operation.acts_on_error else rows) @ values[:, :, :p]
        times = np.arange(values.shape[1], dtype=float) * (stride * (period or 1.0))
        return times, y, values[:, :, p : p + _MAX_SIGNALS]

    times, y, u = responses(slice(count))
    load_times, loaded, _ = responses(slice(count, None))
    return StepCurves(
        (times, np.diagonal(y, axis1=2, axis2=3)),
        (load_times, loaded.reshape(*loaded.shape[:2], -1)),
        (times, u.reshape(*u.shape[:2], -1)),
        len(plants),
        [" + ".join(np.array(sensed.measured)[row != 0]) for row in rows],
        sensed.problem.labels.controls[:_MAX_SIGNALS],
        "Time" if period else "Step",
    )
