"""Anti-windup: gains that feed the clipped part of a control back into the controller's state."""

import math

import numpy as np

from ..errors import ConvergenceError
from ..game.equilibrium import Equilibrium
from ..game.game import BalancedGain, Game
from ..numerics.matrices import Array, Matrices, spectral_radius
from ..problem.units import Units

# While the controls are clipped, the controller's own state must decay, and not just by rounding.
_UNWINDS = 1 - 1e-9
# In conditioning, the applied control is doubted by this share of what a unit error does at once.
_DOUBT = 0.01


def windup_gain(controller: Matrices, entry: Array) -> Array:
    """Return the natural anti-windup gain if it is stable, and otherwise that of conditioning.

    It has zeros for the integrators, which are the states beyond `entry`.
    """
    (A, B, C, D), own = controller, len(entry)
    if own and not spectral_radius(A[:own, :own] - entry @ C[:, :own]) < _UNWINDS:
        entry = conditioning_gain((A[:own, :own], B[:own], C[:, :own], D))
    return np.pad(entry, ((0, len(A) - own), (0, 0)))


def conditioning_gain(controller: Matrices) -> Array:
    """Return the anti-windup gain of R. Hanus's conditioning technique.

    It runs the controller on the error that would have asked for the applied control. As a Kalman
    filter, it is stable whatever the zeros are.
    """
    A, B, C, D = controller
    if not len(A):
        return C.T
    kick = np.linalg.norm(np.hstack([D, C @ B]), axis=1)
    doubt = np.hstack([np.zeros_like(C), np.diag(_DOUBT * np.where(kick > 0, kick, 1.0))])
    return _observer_gain(A, C, np.vstack([np.hstack([B.T, D.T]), doubt]))


def _observer_gain(A: Array, C: Array, noise: Array) -> Array:
    """Return the Kalman predictor's gain. Each row of `noise` is one noise's effect on [x⁺; Cx]."""
    stated = Game.of_output(np.hstack([A.T, C.T]), noise, len(C), continuous=False)
    units = Units.balancing(stated)
    root = Equilibrium(units.balanced_game(stated).priced(math.inf)).root
    if root is None:
        raise ConvergenceError("No way was found to keep this controller from winding up.")
    return units.stated_K(BalancedGain(-root.V)).T
