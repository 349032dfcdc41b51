"""Minimal realizations that do not depend on the units of time, inputs or outputs."""

import numpy as np
import slycot

from .balancing import system_units
from .matrices import Array, Matrices, power_of_two

# Rows and columns are scaled in turn so many times, which settles them to within a factor of two.
_SWEEPS = 8


def channel_units(gains: Array) -> tuple[Array, Array]:
    """Return powers of two for the outputs and inputs, in which the nonzero `gains` are near 1."""
    present = gains > 0
    logs, inputs = np.log(np.where(present, gains, 1.0)), np.zeros(gains.shape[1])
    for _ in range(_SWEEPS):
        outputs = ((logs + inputs) * present).sum(axis=1) / present.sum(axis=1).clip(1)
        inputs = ((outputs[:, None] - logs) * present).sum(axis=0) / present.sum(axis=0).clip(1)
    return power_of_two(np.exp(outputs)), power_of_two(np.exp(inputs))


def minimal_realization(system: Matrices, gains: Array, tolerance: float = 0.0) -> Matrices:
    """Remove the states that are not reachable or not observable, by SLICOT's TB01PD.

    A is the drift, which in discrete time is A − I. `gains` are the typical sizes of the entries of
    the transfer matrix. A system that is minimal already keeps its coordinates.
    """
    A, B, C, D = system
    if not len(A):
        return system
    outputs, inputs = channel_units(gains)
    B, C = B * inputs, C / outputs[:, None]
    units = system_units(A, B, C)
    A, B, C = A * units / units[:, None], B / units[:, None], C * units
    # The rank tests compare each of the three matrices with a tolerance of its own size.
    rate, drive, sight = (float(power_of_two(np.abs(X).max())) for X in (A, B, C))
    (p, m), n = D.shape, len(A)
    B, C = np.pad(B, ((0, 0), (0, max(p - m, 0)))), np.pad(C, ((0, max(m - p, 0)), (0, 0)))
    A, B, C, order = slycot.tb01pd(n, m, p, A / rate, B / drive, C / sight, tol=tolerance)
    if order == n:
        return system
    B, C = B[:order, :m] * drive / inputs, C[:p, :order] * sight * outputs[:, None]
    return A[:order, :order] * rate, B, C, D
