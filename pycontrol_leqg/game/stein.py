"""Stein and Lyapunov equations, by repeated squaring."""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from ..numerics import dense
from ..numerics.dense import congruence
from ..numerics.matrices import EPS, SMALL, Array, frobenius, plus_identity, symmetric_part
from .deflation import FEW_STATES, Deflation

# 2^44 steps: a pole within about 1e-13 of the unit circle counts as on it.
MAX_DOUBLINGS = 44
# From that horizon, six more squarings take a norm of 1/2 below rounding.
MAX_DOUBLINGS_TO_ROUNDING = MAX_DOUBLINGS + 6
# A squared norm beyond this is divergence, and one more squaring still stays finite.
OVERFLOW = 1e120
# The squared norm of a power that halves every state.
_CONTRACTING = 0.25
# Products of four entries of this size are still normal numbers.
_FLUSH = 1e-70
# Matrices of up to this size gain nothing from a flush.
_FLUSH_ABOVE_STATES = 24
# A pole this near the imaginary axis, beside the largest entry of its matrix, counts as on it.
_ON_THE_AXIS = 1e-15
# A shift must not be an eigenvalue, as the mean of a single one would be.
_OFF_CENTER = 1.1371
# Large structures have more fast modes than slow ones, and the slow ones set the number of steps.
# So a Cayley transform's shift is this share of the central rate.
CAYLEY_SHARE = 0.55


def flush_tiny(X: Array) -> Array:
    """Round away, in place, entries whose products would be subnormal and so very slow."""
    if len(X) > _FLUSH_ABOVE_STATES:
        X += _FLUSH
        X -= _FLUSH
    return X


# A power of the step, and its squared norm. One of low rank, UVᵀ, is VᵀU with its factors.
_Power = tuple[Array, float, tuple[Array, Array] | None]


class Motion:
    """The motion x⁺ = Mx, or dx/dt = Mx.

    A Cayley transform makes the second a case of the first, with the same sums. Modes that have
    decayed are dropped on the way, so nothing here proves stability. The check does that.
    """

    def __init__(self, M: Array, continuous: bool) -> None:
        self._step, self._entry, self._steps_per_time = M, None, 1.0
        if continuous:
            # Forming M may have moved a pole from the axis by this much.
            M = plus_identity(M.copy(), _ON_THE_AXIS * np.abs(M).max())
            shift = CAYLEY_SHARE * central_rate(M)
            try:
                resolvent = dense.inverse(plus_identity(-M, shift))
            except np.linalg.LinAlgError:
                resolvent = np.full_like(M, np.nan)
            self._step, self._steps_per_time = plus_identity(2 * shift * resolvent, -1), 2 * shift
            self._entry = math.sqrt(2 * shift) * resolvent
        self._known: list[_Power] = []
        self.forget_powers()

    def forget_powers(self) -> None:
        """Free the powers of a large step, which are found again if they are needed."""
        if len(self._step) > FEW_STATES:
            self._known, self._further = [], _squares(self._step)

    @cached_property
    def _halving(self) -> tuple[float, float]:
        """The `duration`, and the greatest squared growth on the way."""
        growth = 0.0
        for doublings, (_, size, _) in enumerate(self._powers()):
            if size < _CONTRACTING:
                return 2**doublings / self._steps_per_time, growth or 1.0
            growth = max(growth, size)
        return math.inf, growth or 1.0

    @property
    def duration(self) -> float:
        """A time in which every state is halved, or inf if there seems to be none."""
        return self._halving[0]

    @property
    def magnification(self) -> float:
        """An estimate of the most that `total` can magnify: the duration × the greatest growth."""
        return math.prod(self._halving)

    def total(self, C: Array, reference: float = 0.0) -> Array | None:
        """Return the X for which xᵀXx is the total of xᵀCx over all time, or None if it diverges.

        C is symmetric, of any sign. This is Smith's iteration with squaring. Where X is a
        correction to a matrix of Frobenius norm `reference`, it stops at that matrix's precision.
        """
        X = C.copy() if self._entry is None else congruence(C, self._entry)
        outer: list[tuple[Array, Array]] = []
        for M, size, factors in self._powers():
            if factors is not None:
                outer.append((X, factors[1]))
                X, reference = congruence(X, factors[0]), max(reference, frobenius(X))
            elif size < _CONTRACTING:
                norm = frobenius(X)
                if size * norm <= EPS * max(norm, reference):
                    for earlier, V in reversed(outer):
                        X = earlier + congruence(X, V.T)
                    return symmetric_part(X)
            X += M.T.dot(X.dot(M)) if len(M) <= SMALL else congruence(X, M)
        return None

    def _powers(self) -> Iterable[_Power]:
        """Return the step's successive squares.

        Each is kept, as the check sums along them twice.
        """
        if len(self._step) > FEW_STATES:
            return self._powers_as_needed()
        self._known = self._known or _small_squares(self._step)
        return self._known

    def _powers_as_needed(self) -> Iterator[_Power]:
        yield from self._known.copy()
        for power in self._further:
            self._known.append(power)
            yield power


def _small_squares(M: Array) -> list[_Power]:
    """Return all of M's squares at once, as a generator's calls would outlast the products."""
    found: list[_Power] = []
    for k in range(MAX_DOUBLINGS_TO_ROUNDING):
        size = float(np.vdot(M, M))
        if not size < (OVERFLOW if k < MAX_DOUBLINGS else _CONTRACTING):
            break
        found.append((M, size, None))
        if size <= EPS:
            break
        M = flush_tiny(M.dot(M))
    return found


def _squares(M: Array) -> Iterator[_Power]:
    deflation = Deflation()
    for k in range(MAX_DOUBLINGS_TO_ROUNDING):
        size = float(np.vdot(M, M))
        if not size < (OVERFLOW if k < MAX_DOUBLINGS else _CONTRACTING):
            return
        factors = deflation.split(M, size)
        if factors is not None:
            M = factors[1].T @ factors[0]
        yield M, size, factors
        M = flush_tiny(M.dot(M))


def central_rate(M: Array) -> float:
    """Return about the geometric mean of the eigenvalues' sizes."""
    return rate_of(np.linalg.slogdet(M)[1] / len(M))


def rate_of(mean_logarithm: float) -> float:
    rate = _OFF_CENTER * np.exp(mean_logarithm)
    return float(rate) if 0 < rate < math.inf else _OFF_CENTER
