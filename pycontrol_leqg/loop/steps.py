"""The step responses of a loop, from a discrete state-space model or its frequency response."""

import math

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.special import sici

from ..numerics.matrices import TINY, Array, Matrices, spectral_radius, steady_state
from .closing import close
from .stability_margins import ResponseLoop
from .systems import Model, System, is_rational

# A signal has settled when it stays within this share of its range.
_SETTLED = 0.01
# It has so many doublings of time to do so, which is a billion steps.
_DOUBLINGS = 30
# A step from a response is computed at so many even times, and as many that crowd at its start.
_TIMES = 200


def steps_on(
    plant: System, controller: Matrices, setpoint: tuple[Array, Array], load: Array
) -> "Steps | ResponseSteps":
    if is_rational(plant):
        return Steps(plant.matrices, controller, setpoint, load)
    return ResponseSteps(plant, controller, setpoint, load)


class Steps:
    """The step responses [y; u] of a discrete loop, to set points and then to loads.

    Each column of `setpoint` = (B, D) enters the controller, and each of `load` adds to the
    controls.
    """

    def __init__(
        self, plant: Matrices, controller: Matrices, setpoint: tuple[Array, Array], load: Array
    ) -> None:
        (Ap, Bp, Cp, Dp), (A, B, C, D) = plant, controller
        n, m, count = len(Ap), len(D), setpoint[1].shape[1]
        x, u, s, d = np.vsplit(np.eye(n + m + count + load.shape[1]), np.cumsum([n, m, count]))
        y = Cp @ x + Dp @ (u + load @ d)
        # The controller measures the set point as well.
        whole = A, np.hstack([B, setpoint[0]]), C, np.hstack([D, setpoint[1]])
        loop = close(Ap @ x + Bp @ (u + load @ d), np.vstack([y, u]), np.vstack([y, s]), whole).high
        self.states, size = n + len(A), loop.shape[1]
        #: On the loop's state and the steps, which stay as they are.
        self.motion = np.vstack([loop[: self.states], np.eye(size)[self.states :]])
        self.signals = loop[self.states :]

    @property
    def is_stable(self) -> bool:
        return spectral_radius(self.motion[: self.states, : self.states]) < 1

    def equilibria(self) -> Array:
        """Return the loop's state at rest after each step."""
        return steady_state(*np.hsplit(self.motion[: self.states], [self.states]))

    def horizon(self) -> int:
        """Return a number of steps, a power of two, by which a stable loop has settled."""
        power, values = self.motion, [self.signals[:, self.states :]]
        for _ in range(_DOUBLINGS):
            values.append(self.signals @ power[:, self.states :])
            power = power @ power
            if not np.abs(power[: self.states, : self.states]).max(initial=0.0) > 1e-30:
                break
        return _settled_by(np.array(values), 1e-6)

    def at(self, count: int, stride: int) -> Array:
        """Return the responses as (time, signal, step), at `count` times `stride` steps apart."""
        power = np.linalg.matrix_power(self.motion, stride)
        states = np.eye(len(power))[:, self.states :]
        steps = states.shape[1]
        while states.shape[1] < count * steps:
            states, power = np.hstack([states, power @ states]), power @ power
        values = self.signals @ states[:, : count * steps]
        return values.reshape(len(values), count, steps).swapaxes(0, 1)


class ResponseSteps:
    """The step responses of `Steps`, for a plant with a dead time or a measured one."""

    def __init__(
        self, plant: System, controller: Matrices, setpoint: tuple[Array, Array], load: Array
    ) -> None:
        (A, _, C, _), closed = controller, ResponseLoop(plant, Model(controller, False))
        self.is_stable, places = closed.is_stable, np.arange(2 * len(closed.grid) - 1) / 2
        grid = np.interp(places, np.arange(len(closed.grid)), closed.grid)
        loop, forward = closed.stack.closed(grid), Model((A, setpoint[0], C, setpoint[1]), False)
        added = np.broadcast_to(load, (len(grid), *load.shape))
        applied = loop.S[0] @ np.concatenate([forward(grid).values, added], axis=2)
        y = loop.G[0] @ applied
        applied[..., setpoint[1].shape[1] :] -= load
        values = np.concatenate([y, applied], axis=1)
        self._values, self._grid = np.concatenate([values[:1], values]), np.append(0.0, grid)

    def horizon(self) -> int:
        times = np.append(0.0, 2.0 ** np.arange(_DOUBLINGS))
        return _settled_by(steps_from_response(self._values, self._grid, times, False), _SETTLED)

    def at(self, count: int, stride: int) -> Array:
        """Return the responses as `Steps.at` does, interpolated between the computed times."""
        spread = np.geomspace(1, count, _TIMES) - 1, np.linspace(0, count - 1, _TIMES)
        known = np.unique(np.concatenate(spread).round())
        values = steps_from_response(self._values, self._grid, known * stride, False)
        values = values if self.is_stable else np.full_like(values, np.nan)
        steps: Array = make_interp_spline(known, values, 1, check_finite=False)(np.arange(count))
        return steps


def _settled_by(values: Array, least: float) -> int:
    """Return when `values` settle, which are at time zero and then at each power of two.

    A signal that one step hardly moves is judged by that `least` share of what the others do to it.
    """
    sizes = np.abs(values).max(axis=0)
    sizes = np.maximum(sizes, least * sizes.max(axis=1, keepdims=True))
    moving = (np.abs(values - values[-1]) > _SETTLED * sizes).any(axis=(1, 2))
    return int(2 ** max(int(np.flatnonzero(moving).max(initial=0)) + 1, 4))


def steps_from_response(values: np.ndarray, grid: Array, times: Array, continuous: bool) -> Array:
    """Return a stable system's step responses, from its `values` on a resolving `grid`.

    A causal system's step is (2/π) ∫ Re T(ω) sin(ωt)/ω dω. That is summed exactly for straight
    lines between the points, as in Filon's method, so a dead time costs no states.
    """
    real, shape = values.real.reshape(len(grid), -1), values.shape[1:]
    if not continuous:
        real, times = real / np.sinc(grid / (2 * math.pi))[:, None], times + 0.5
    t = np.maximum(times, TINY)[:, None]
    # By parts, with F the integral of Si(ωt) over ω, only the lines' slopes and the end are left.
    integral = sici(t * grid)[0]
    F = grid * integral - 2 * np.sin(t * grid / 2) ** 2 / t
    total = integral[:, -1:] * real[-1] - np.diff(F) / np.diff(grid) @ np.diff(real, axis=0)
    return (2 / math.pi * total).reshape(len(times), *shape)
