"""Stein and Lyapunov equations, and stability tests, by repeated squaring."""

import math
from functools import cached_property

import numpy as np

from . import blocked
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
# A pole this near the imaginary axis, beside the largest entry of its matrix, counts as on it.
_ON_THE_AXIS = 1e-15
# A shift must not be an eigenvalue, as the mean of a single one would be.
_OFF_CENTER = 1.1371


def flush_tiny(X: Array) -> Array:
    """Round away, in place, entries whose products would be subnormal and so very slow."""
    if len(X) > _FLUSH_ABOVE_STATES:
        X += _FLUSH
        X -= _FLUSH
    return X


class Motion:
    """The motion x⁺ = Mx, or dx/dt = Mx.

    A Cayley transform makes the second a case of the first, with the same sums.
    """

    def __init__(self, M: Array, continuous: bool) -> None:
        self._step, self._entry, self._steps_per_time = M, None, 1.0
        if continuous:
            identity = np.eye(len(M))
            # Forming M may have moved a pole from the axis by this much.
            M = M + _ON_THE_AXIS * np.abs(M).max() * identity
            shift = central_rate(M)
            try:
                resolvent = blocked.solve(shift * identity - M, identity)
            except np.linalg.LinAlgError:
                resolvent = np.full_like(M, np.nan)
            self._step, self._steps_per_time = 2 * shift * resolvent - identity, 2 * shift
            self._entry = math.sqrt(2 * shift) * resolvent

    @cached_property
    def doublings(self) -> int | None:
        """The first k for which 2^k steps halve every state. None unless the motion is stable."""
        M = self._step
        for k in range(MAX_DOUBLINGS + 1):
            size = np.vdot(M, M)
            if size < _CONTRACTING:
                return k
            if not size < OVERFLOW:
                break
            M = flush_tiny(M @ M)
        return None

    @property
    def duration(self) -> float:
        """The time that those steps stand for."""
        return math.inf if self.doublings is None else 2**self.doublings / self._steps_per_time

    def total(self, C: Array, reference: float = 0.0) -> Array | None:
        """The X for which xᵀXx is the sum or integral of xᵀCx over all time; None if unstable.

        C is symmetric, of any sign. This is Smith's iteration with squaring. Where X is a
        correction to a matrix of Frobenius norm `reference`, it stops at that matrix's precision.
        """
        M, X = self._step, C.copy() if self._entry is None else self._entry.T @ C @ self._entry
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


def central_rate(M: Array) -> float:
    """A shift for a Cayley transform: about the geometric mean of the eigenvalues' sizes."""
    rate = _OFF_CENTER * np.exp(np.linalg.slogdet(M)[1] / len(M))
    return float(rate) if 0 < rate < math.inf else _OFF_CENTER
