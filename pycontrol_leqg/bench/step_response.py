"""The step responses of a discrete-time loop."""

import numpy as np

from ..numerics.matrices import Array, steady_state
from ..problem.sensing import Matrices

# A signal has settled when it stays within this share of its range. It has so many doublings of
# time to do so.
_SETTLED, _DOUBLINGS = 0.01, 30


class Steps:
    """Each column of `setpoint` = (B, D) enters the controller, and each of `load` adds to the
    controls. The signals are [y; u], and the steps are those two kinds, in that order.
    """

    def __init__(
        self, plant: Matrices, controller: Matrices, setpoint: tuple[Array, Array], load: Array
    ) -> None:
        (Ap, Bp, Cp, Dp), (A, B, C, D) = plant, controller
        n, self.states = len(Ap), len(Ap) + len(A)
        identity = np.eye(self.states + setpoint[1].shape[1] + load.shape[1])
        x, own, s, d = np.vsplit(identity, [n, self.states, len(identity) - load.shape[1]])
        free = Cp @ x + Dp @ load @ d
        u = np.linalg.solve(np.eye(len(D)) - D @ Dp, C @ own + D @ free + setpoint[1] @ s)
        y = free + Dp @ u
        #: On the loop's state and the steps, which stay as they are.
        self.motion = np.vstack(
            [Ap @ x + Bp @ (u + load @ d), A @ own + B @ y + setpoint[0] @ s, s, d]
        )
        self.signals = np.vstack([y, u])

    def equilibria(self) -> Array:
        """The loop's state at rest after each step."""
        return steady_state(*np.hsplit(self.motion[: self.states], [self.states]))

    def horizon(self) -> int:
        """A power of two, of steps, by which a stable loop has settled."""
        power, values = self.motion, [self.signals[:, self.states :]]
        for _ in range(_DOUBLINGS):
            values.append(self.signals @ power[:, self.states :])
            power = power @ power
            if not np.abs(power[: self.states, : self.states]).max(initial=0.0) > 1e-30:
                break
        # A signal that one step hardly moves is judged by what the others do to it.
        sizes = np.abs(values).max(axis=0)
        sizes = np.maximum(sizes, 1e-6 * sizes.max(axis=1, keepdims=True))
        moving = (np.abs(np.array(values) - values[-1]) > _SETTLED * sizes).any(axis=(1, 2))
        return 2 ** max(int(np.flatnonzero(moving).max(initial=0)) + 1, 4)

    def at(self, count: int, stride: int) -> Array:
        """As (time, signal, step), for `count` times that are `stride` steps apart."""
        power = np.linalg.matrix_power(self.motion, stride)
        states = np.eye(len(power))[:, self.states :]
        steps = states.shape[1]
        while states.shape[1] < count * steps:
            states, power = np.hstack([states, power @ states]), power @ power
        values = self.signals @ states[:, : count * steps]
        return values.reshape(len(values), count, steps).swapaxes(0, 1)
