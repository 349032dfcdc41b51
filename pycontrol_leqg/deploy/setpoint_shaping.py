"""The shaping of set points, so that an integrator or a low order does not spoil a step.

The state at which the controller rests, for a given set point, is free: moving it changes only the
feedforward. For a PI controller that is the set-point weight. No choice here affects the loop.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.signal import lfilter

from ..loop.steps import Steps, steps_on
from ..numerics.matrices import TINY, Array, Matrices, diagonal_scale
from ..problem.sensing import SensedProblem
from .operation import Operation

# The step of least cost stands if it overshoots by no more than this share.
_SLIGHT = 0.05
# Any other has at most this, which leaves room below the 10% that the manual promises.
_MAX_OVERSHOOT = 0.08
# Among those, the IAE counts this much more for each share of overshoot.
_OVERSHOOT_WEIGHT = 10.0
# The blends of two feedforwards that are tried. Finer ones change a step by little.
_BLENDS = np.linspace(0, 1, 6)
# The number of filters that are tried with each, about a fifth apart.
_FILTERS = 40
# So many more are tried round the best, so that the step does not hang on that grid.
_FINER_FILTERS = 21
# A longer step is thinned to so many samples, to bound the time.
_MAX_SAMPLES = 2**13
# A response has risen when it has covered this share.
_RISEN = 0.9
# Without integrators, a signal follows its set point if its equilibrium moves by this share of it.
_FOLLOWS = 0.3
# This ridge keeps a state that hardly affects the cost from resting far away.
_RIDGE = 1e-6


def followed_signals(sensed: SensedProblem, controller: Matrices, operation: Operation) -> Array:
    """Return rows that pick the integrated signals, or else those that a set point moves."""
    if len(sensed.integrands):
        return sensed.integrands
    steps = _steps(sensed, controller, [operation], np.eye(len(sensed.sensors)))
    moved = (
        steps.signals @ np.vstack([steps.equilibria(), np.eye(len(sensed.sensors))])
    ).diagonal()
    return np.eye(len(moved))[moved >= min(_FOLLOWS, moved.max())]


def shaped_setpoint(
    plants: Sequence[SensedProblem],
    controller: Matrices,
    operation: Operation,
    is_observer: bool,
    sizes: Array | None,
    rise: float = 0.0,
) -> Operation:
    """Return the operation with the best feedforward and filter for a set-point step.

    If the controller `is_observer`, only its integrators' states are moved. `sizes` are as in
    `operation`. A step is to take at least `rise` steps.
    """
    sensed, (_, B, _, D) = plants[0], controller
    first = len(B) - len(sensed.integrands) if is_observer else 0
    optimal = _moved(controller, operation, _least_cost(sensed, controller, operation, first))
    integral_only = optimal
    if len(sensed.integrands):
        through_integrators = operation.setpoint_B.copy()
        through_integrators[: len(B) - len(sensed.integrands)] = 0.0
        bare = replace(operation, setpoint_B=through_integrators, setpoint_D=np.zeros_like(D))
        rests = _steps(sensed, controller, [operation, bare], np.eye(D.shape[1])).equilibria()
        before, after = np.hsplit(rests[sensed.hidden :], 2)
        integral_only = _moved(controller, operation, after - before)
    return _best_blend(
        plants, controller, optimal, integral_only, rise, sizes, prefers_optimal=True
    )


def weighted(
    plants: Sequence[SensedProblem],
    controller: Matrices,
    operation: Operation,
    direct: tuple[float, float],
    rise: float,
) -> Operation:
    """Return one loop's best operation whose `direct` gain from the set point is in that range."""
    least, most = (with_direct_gain(controller, operation, gain) for gain in direct)
    return _best_blend(plants, controller, most, least, rise, None, prefers_optimal=False)


def with_direct_gain(controller: Matrices, operation: Operation, gain: float) -> Operation:
    """Set the direct gain from set point to control, in a loop whose last state integrates."""
    change = np.zeros_like(operation.setpoint_B)
    change[-1] = (operation.setpoint_D.item() - gain) / controller[2][0, -1]
    return _moved(controller, operation, change)


def _steps(
    sensed: SensedProblem, controller: Matrices, ways: Sequence[Operation], directions: Array
) -> Steps:
    return Steps(sensed.plant, controller, *_inputs(ways, directions))


def _inputs(ways: Sequence[Operation], directions: Array) -> tuple[tuple[Array, Array], Array]:
    """Return the inputs of a set-point step for each way and direction, with no load."""
    B = np.hstack([way.setpoint_B @ directions for way in ways])
    D = np.hstack([way.setpoint_D @ directions for way in ways])
    return (B, D), np.zeros((len(D), 0))


def _moved(controller: Matrices, operation: Operation, change: Array) -> Operation:
    """Move the operation's state at rest by ``change @ setpoint``."""
    A, _, C, _ = controller
    return replace(
        operation,
        setpoint_B=operation.setpoint_B + (np.eye(len(A)) - A) @ change,
        setpoint_D=operation.setpoint_D - C @ change,
        start_measured=operation.start_measured + change,
    )


def _least_cost(
    sensed: SensedProblem, controller: Matrices, operation: Operation, first: int
) -> Array:
    """Return the change in the states from the `first` on that gives a step the least cost.

    That cost is the design's own, less the integrators', whose weight is there for loads.
    """
    game, n, p = sensed.problem.stated, sensed.hidden, len(sensed.sensors)
    steps, change = _steps(sensed, controller, [operation], np.eye(p)), 0 * operation.setpoint_B
    loop = slice(steps.states)
    output = game.cost_output[:, game.u] @ steps.signals[p:, loop]
    output[:, :n] += game.cost_output[:, :n]
    P = game.motion(steps.motion[loop, loop]).total(output.T @ output)
    if P is not None:
        free = slice(n + first, None)
        curvature = P[free, free] + np.diag(_RIDGE * diagonal_scale(P.diagonal()[free]))
        change[first:] = -np.linalg.solve(curvature, P[free] @ steps.equilibria())
    return change


def _best_blend(
    plants: Sequence[SensedProblem],
    controller: Matrices,
    optimal: Operation,
    integral_only: Operation,
    rise: float,
    sizes: Array | None,
    prefers_optimal: bool,
) -> Operation:
    """Return the best blend of two feedforwards, with a filter on the set point if that helps.

    If none meets the limits, return the one with the least overshoot.
    """
    rows = followed_signals(plants[0], controller, optimal)
    units = np.ones(rows.shape[1]) if sizes is None else sizes[: rows.shape[1]]
    directions = units[:, None] * np.linalg.pinv(rows * units)
    inputs = _inputs([optimal, integral_only], directions)
    loops = [steps_on(plant.judged, controller, *inputs) for plant in plants]
    horizon = 2 * max(math.ceil(2 * rise), *(loop.horizon() for loop in loops))
    stride = math.ceil(horizon / _MAX_SAMPLES)
    responses = np.array([loop.at(horizon // stride, stride)[:, : rows.shape[1]] for loop in loops])
    # Each signal's response to its own step, as (end, plant, signal, time).
    own = np.einsum("iy,ptyei->epit", rows, responses.reshape(*responses.shape[:3], 2, -1))
    own /= np.where(np.abs(own[..., -1:]) > TINY, own[..., -1:], 1.0)

    def penalized_error(blend: float, pole: float) -> tuple[float, float]:
        """Return by how much a step breaks its limits, and then its error."""
        step = lfilter([1 - pole**stride], [1, -(pole**stride)], own[0] + blend * (own[1] - own[0]))
        overshoot, risen = max(step.max() - 1, 0.0), (step < _RISEN).sum(axis=-1).min() * stride
        violation = max(overshoot - _MAX_OVERSHOOT, 0.0) + max(
            1 - risen / rise if rise else 0.0, 0.0
        )
        error = np.abs(1 - step).sum(axis=-1).max() * (1 + _OVERSHOOT_WEIGHT * overshoot)
        return violation, float(error)

    is_fine = own[0].max() < 1 + _SLIGHT and not penalized_error(0.0, 0.0)[0]
    if (prefers_optimal and is_fine) or not np.isfinite(own).all():
        return optimal
    lags = np.geomspace(stride / 2, horizon / 4, _FILTERS)
    pairs = itertools.product(_BLENDS, [0.0, *np.exp(-1 / lags)])
    blend, pole = min(pairs, key=lambda pair: penalized_error(*pair))
    nearby = pole ** ((lags[1] / lags[0]) ** np.linspace(-1, 1, _FINER_FILTERS))
    pole = min(nearby, key=partial(penalized_error, blend))
    blended = {
        name: getattr(optimal, name)
        + blend * (getattr(integral_only, name) - getattr(optimal, name))
        for name in ("setpoint_B", "setpoint_D", "start_measured")
    }
    return replace(optimal, **blended, setpoint_pole=float(pole))
