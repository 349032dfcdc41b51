"""Stein equations and stability tests by repeated squaring."""

import numpy as np

from .basics import EPS, Array, symmetric_part

# 2^44 steps: a pole within about 1e-13 of the unit circle counts as on it.
MAX_DOUBLINGS = 44
# From that horizon, six more squarings take a norm of 1/2 below rounding.
MAX_DOUBLINGS_TO_ROUNDING = MAX_DOUBLINGS + 6
# A squared norm beyond this is divergence, and one more squaring still stays finite.
OVERFLOW = 1e120
# Any norm below one proves decay. This is the square of 1/2, which leaves room for rounding.
_CONTRACTING = 0.25
# Products of four such entries are still normal. Small matrices gain nothing from a flush.
_FLUSH, _FLUSH_ABOVE_STATES = 1e-70, 24


def flush_tiny(X: Array) -> Array:
    """Round away, in place, entries whose products would be subnormal and so very slow."""
    if len(X) > _FLUSH_ABOVE_STATES:
        X += _FLUSH
        X -= _FLUSH
    return X


def decay_doublings(M: Array) -> int | None:
    """The first k with ‖M^(2^k)‖ < 1/2, which proves M stable. None if there is no such k."""
    for k in range(MAX_DOUBLINGS + 1):
        size = np.vdot(M, M)
        if size < _CONTRACTING:
            return k
        if not size < OVERFLOW:
            break
        M = flush_tiny(M @ M)
    return None


def solve_stein(M: Array, C: Array, reference: float = 0.0) -> Array | None:
    """Solve X = MᵀXM + C for symmetric C of any sign; None if M is not stable.

    This is Smith's iteration with squaring. Where X is a correction to a matrix of Frobenius
    norm `reference`, it stops at that matrix's precision.
    """
    X = C.copy()
    for _ in range(MAX_DOUBLINGS_TO_ROUNDING):
        size = np.vdot(M, M)
        if not size < OVERFLOW:
            break
        if size < _CONTRACTING:
            norm = np.sqrt(np.vdot(X, X))
            if size * norm <= EPS * max(norm, reference):
                return symmetric_part(X)
        X += M.T @ (X @ M)
        M = flush_tiny(M @ M)
    return None
