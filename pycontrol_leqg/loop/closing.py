"""The closing of a loop in state space: exactly for the check, or quickly with a derivative."""

import math
from typing import NamedTuple

import numpy as np

from ..numerics.balancing import gramian_units
from ..numerics.extended import Extended
from ..numerics.matrices import Array, Matrices
from .response import response_at


def close(
    dynamics: Array, output: Array, sensors: Array, controller: Matrices, known: int = 0
) -> Extended:
    """Return the loop's [A B; C D] from w to the `output`, with the plant's states first.

    The three maps are from [x; c; u; w], where c are the last `known` states of the controller. It
    is formed in extended precision, since a slow pole may hang on that.
    """
    (A, B, C, D), n = controller, len(dynamics)
    order, controls = len(A), slice(n + known, n + known + len(D))
    disturbances = dynamics.shape[1] - controls.stop

    def without_u(rows: Array) -> Array:
        """Return the rows as a map from the loop's state and w."""
        unseen = np.zeros((len(rows), order - known))
        return np.hstack(
            [rows[:, :n], unseen, rows[:, n : controls.start], rows[:, controls.stop :]]
        )

    def on_memory(rows: Array) -> Array:
        return np.hstack([np.zeros((len(rows), n)), rows, np.zeros((len(rows), disturbances))])

    y, through = Extended.of(without_u(sensors)), sensors[:, controls]
    u = D @ y + on_memory(C)
    if through.any():
        u = (D @ Extended.of(-through) + np.eye(len(D))).solve(u)
        y = y + through @ u
    rows = np.vstack([dynamics, output])
    driven = rows[:, controls] @ u + without_u(rows)
    memory = [B @ y + on_memory(A)] if order else []
    return Extended.stacked([driven[:n], *memory, driven[n:]])


def static_gain(D: Array) -> Matrices:
    return np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D


class GainLoop(NamedTuple):
    """A `system` [A B; C D] with `n` states, closed by a gain.

    A small change in the gain changes it by ``left @ change @ right``.
    """

    system: Array
    left: Array
    right: Array
    n: int

    def times(self, rows: Array, columns: Array) -> "GainLoop":
        rows = rows[:, None]
        return GainLoop(
            self.system * rows * columns, self.left * rows, self.right * columns, self.n
        )

    def cayley(self) -> "GainLoop":
        """Map the loop from z to s = (z − 1)/(z + 1), which keeps the norm and the cost matrix."""
        n, system = self.n, self.system
        before, after = np.eye(len(system)), np.eye(system.shape[1])
        inverse = np.linalg.inv(before[:n, :n] + system[:n, :n])
        before[n:, :n], after[:n, n:] = -system[n:, :n] @ inverse, -inverse @ system[:n, n:]
        A = inverse @ (system[:n, :n] - before[:n, :n])
        before[:n, :n] = after[:n, :n] = math.sqrt(2) * inverse
        mapped = np.empty_like(system)
        mapped[:n, :n], mapped[:n, n:] = A, -math.sqrt(2) * after[:n, n:]
        mapped[n:, :n] = -math.sqrt(2) * before[n:, :n]
        mapped[n:, n:] = system[n:, n:] + before[n:, :n] @ system[:n, n:]
        return GainLoop(mapped, before @ self.left, self.right @ after, n)

    def responses(self, points: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return T, T₁, T₂ and the loop round the gain, at these s or z.

        T is the closed loop, and a change X in the gain changes it by T₁XT₂.
        """
        (system, left, right, n), (z, w) = self, np.subtract(self.system.shape, self.n)
        inputs, outputs = (
            np.hstack([system[:n, n:], left[:n]]),
            np.vstack([system[n:, :n], right[:, :n]]),
        )
        found = response_at((system[:n, :n], inputs, outputs, np.zeros(())), points)
        T, to_cost = found[:, :z, :w] + system[n:, n:], found[:, :z, w:] + left[n:]
        return T, to_cost, found[:, z:, :w] + right[:, n:], found[:, z:, w:]

    def state_units(self) -> Array:
        """Return units that balance the states of a continuous loop."""
        n, system = self.n, self.system
        return gramian_units(system[:n, :n], system[:n, n:], system[n:, :n])


def close_by_gain(
    base: Array, inputs: Array, sensors: Array, through: Array, n: int, K: Array
) -> GainLoop:
    """Close a static gain u = −Ky round a plant, for the descents.

    The plant is ``[x⁺; z] = base [x; w] + inputs u`` and ``y = sensors [x; w] + through u``. The
    check shares nothing with this.
    """
    if not through.any():
        return GainLoop(base - inputs @ (K @ sensors), -inputs, sensors, n)
    inverse = np.linalg.inv(np.eye(len(K)) + K @ through)
    u = -inverse @ K @ sensors
    return GainLoop(base + inputs @ u, -inputs @ inverse, sensors + through @ u, n)
