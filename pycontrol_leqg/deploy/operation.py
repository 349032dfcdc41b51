"""The data, beyond its matrices, that a discrete-time controller needs to run on a plant."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..numerics.matrices import Array, Matrices, steady_state
from ..problem.sensing import SensedProblem
from .anti_windup import conditioning_gain, windup_gain

# An equilibrium that moves the measurements by less than this share does not move them.
_UNMOVED = 1e-12


@dataclass(frozen=True)
class Operation:
    """The equations by which a controller runs with a set point and limits.

    With y and the set point s as deviations from the operating point, and `excess` the applied
    control less the wanted one::

        wanted = C x + D y + setpoint_D s
        x⁺ = A x + B y + setpoint_B s + windup_gain excess

    The last `integrators` states are held, as far as they would push a control further beyond its
    limit. A plant at rest at y has the control ``rest_control @ y``, and if that is u, it leaves
    the state ``start_measured @ y + start_control @ u``. The set point first passes through a
    first-order filter with that `setpoint_pole`.
    """

    setpoint_B: Array
    setpoint_D: Array
    windup_gain: Array
    integrators: int
    rest_control: Array
    start_measured: Array
    start_control: Array
    setpoint_pole: float = 0.0

    @property
    def acts_on_error(self) -> bool:
        """Whether its input is an error, so that it starts from zero and takes no set point."""
        unused = self.setpoint_B, self.setpoint_D, self.rest_control, self.start_measured
        return not any(matrix.any() for matrix in unused)


def on_an_error(controller: Matrices) -> Operation:
    """Return the operation of a controller whose input is an error, which needs no plant."""
    (A, B, C, D), gain, zeros = controller, conditioning_gain(controller), np.zeros_like
    at_rest = np.linalg.solve(np.eye(len(A)) - A + gain @ C, gain)
    return Operation(zeros(B), zeros(D), gain, 0, zeros(D), zeros(B), at_rest)


def operation(
    controller: Matrices, entry: Array, sensed: SensedProblem, sizes: Array | None
) -> Operation:
    """Return the operation of a controller on the `sensed` plant.

    `entry` is how the applied control enters the controller's states, integrators aside. `sizes`,
    of [y; u], are the units in which an equilibrium is near.
    """
    (A, B, C, D), own = controller, len(entry)
    gain, integrators = windup_gain(controller, entry), len(A) - own
    y, u = _equilibria(sensed, sizes)
    # With the applied control as an input, the states other than integrators come to rest.
    start = np.zeros((len(A), D.shape[1] + len(D)))
    start[:own] = steady_state((A - gain @ C)[:own, :own], np.hstack([B - gain @ D, gain])[:own])
    x = start @ np.vstack([y, u])
    setpoint_B = x - A @ x - B @ y
    # Exactly the error that is integrated, so that no rounding is left in the steady state.
    setpoint_B[own:] = -B[own:]
    measured, control = np.hsplit(start, [len(y)])
    return Operation(setpoint_B, u - C @ x - D @ y, gain, integrators, u, measured, control)


def _equilibria(sensed: SensedProblem, sizes: Array | None) -> tuple[Array, Array]:
    """Return the maps from a set point to the y and u of the model's nearest equilibrium.

    The integrated signals are met exactly. Where several are as near, the control is the least.
    """
    problem, n, p = sensed.problem, sensed.hidden, len(sensed.sensors)
    game = problem.balanced
    moving = np.r_[:n, game.n : game.n + game.m]
    # The plant is stabilizable, so it has as many directions of rest as it has controls.
    resting = np.linalg.svd(game.F[:n, moving] - np.eye(n, len(moving)))[2][n:].T
    resting = resting * problem.units.signals[moving, None]
    sizes = np.ones(p + game.m) if sizes is None else sizes
    signals = np.vstack([sensed.sensors[:, moving] @ resting, resting[n:]])
    basis = np.linalg.qr(signals / sizes[:, None])[0]
    wanted, integrands = np.diag(1 / sizes[:p]), sensed.integrands * sizes[:p]
    held = integrands @ basis[:p]
    exact = np.linalg.pinv(held) @ integrands @ wanted
    free = np.linalg.svd(held)[2][len(held) :].T if len(held) else np.eye(game.m)
    nearest = exact
    if free.size:
        nearest = exact + free @ scipy.linalg.pinv(basis[:p] @ free, atol=_UNMOVED) @ (
            wanted - basis[:p] @ exact
        )
    y, u = np.split(sizes[:, None] * basis @ nearest, [p])
    return y, u
