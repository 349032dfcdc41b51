"""The frequency response of a system, to nearly full precision however stiff the system is.

A weighted loop often has poles 1e12 times slower than its fastest, which zeros all but cancel.
Rounding in the Schur form of its A would move them by much of their size. So the Schur vectors
serve only as coordinates. The system is taken there in extended precision, and wherever double
precision then falls short, the response is refined in extended precision too.
"""

import math
from functools import cached_property

import numpy as np
import scipy.linalg

from ..numerics.balancing import system_units
from ..numerics.extended import Extended
from ..numerics.matrices import EPS, SMALL, Array, Matrices, all_finite, decay_rates, generic_vector
from .grid import boundary_points, resolving_grid

# A response is refined until its error is below this share of the largest.
_ACCURATE = 1e-12
# Each refinement gains several digits, so more than this many would not converge at all.
_MAX_REFINEMENTS = 6
# A pole nearer the boundary than this share of the fastest one counts as on it.
_ON_THE_BOUNDARY = 2 * EPS
# Work arrays of about this many entries stay in the cache.
_BATCH = 2**18


class Response:
    """The frequency response of the system matrix [A B; C D], which has `n` states.

    Frequencies are in radians per step, or per unit of time.
    """

    def __init__(self, system: Extended, n: int, continuous: bool) -> None:
        self.continuous, self.D = continuous, system.high[n:, n:]
        self._is_finite = all_finite(system.high)
        # With A − I for A, and z − 1 for z, a slow pole keeps its digits.
        A, B, C = system[:n, :n] - np.eye(n) * (not continuous), system[:n, n:], system[n:, :n]
        if n and self._is_finite:
            A, B, C = _in_schur_coordinates(*_balanced(A, B, C))
        self._A, self._B, self._C = A, B, C
        self._upper, self._lower = np.triu(A.high), np.tril(A.high, -1)

    @cached_property
    def poles(self) -> np.ndarray:
        """The poles as s, or as z − 1."""
        return np.linalg.eigvals(self._A.high).astype(complex)

    @cached_property
    def is_stable(self) -> bool:
        if not self._is_finite:
            return False
        least = _ON_THE_BOUNDARY * np.abs(self.poles).max(initial=0.0)
        return bool((decay_rates(self.poles, self.continuous) > least).all())

    @cached_property
    def grid(self) -> Array:
        return resolving_grid(self.poles, self.continuous)

    def __call__(self, frequencies: Array) -> tuple[np.ndarray, Array]:
        """Return a matrix for each frequency, and an estimate of the error in its norm."""
        points = boundary_points(frequencies, self.continuous)
        batches = math.ceil(len(points) * (self._B.high.size + self.D.size + 1) / _BATCH)
        parts = map(self._quickly, np.array_split(points, min(batches, len(points))))
        values, errors = map(np.concatenate, zip(*parts, strict=True))
        enough = _ACCURATE * np.nan_to_num(_norms(values) - errors).max()
        coarse = np.flatnonzero(~(errors <= enough))
        batches = math.ceil(coarse.size * (self._upper.size + self._B.high.size) / _BATCH)
        for some in np.array_split(coarse, min(batches, coarse.size)) if batches else ():
            values[some], errors[some] = self._refined(points[some], enough)
        return values, errors

    def _quickly(self, points: np.ndarray) -> tuple[np.ndarray, Array]:
        """Return the response to first order in what lies below the diagonal, and its error.

        The error is the effect of the next order, and of a unit of rounding in every term.
        """
        U, C, B = self._upper, self._C.high, np.tile(self._B.high, len(points))
        each = np.repeat(points, self.D.shape[1])
        X = back_substitute(each, U, B.copy())
        change = back_substitute(each, U, self._lower @ X)
        sizes, phases = np.abs(X), np.exp(3j * generic_vector(len(U)))[:, None]
        rounding = EPS * phases * (np.abs(U) @ sizes + np.abs(B))
        error = np.abs(C @ back_substitute(each, U, self._lower @ change + rounding))
        error += EPS * np.abs(C) @ sizes
        return self._apart(C @ (X + change), points) + self.D, _norms(self._apart(error, points))

    def _refined(self, points: np.ndarray, enough: float) -> tuple[np.ndarray, Array]:
        """Return the response by iterative refinement, and the last change as its error."""
        each, n = np.repeat(points, self.D.shape[1]), len(self._upper)
        B = self._B.mapped(lambda X: np.tile(X, len(points)))

        def solved(X: np.ndarray) -> np.ndarray:
            if n > SMALL:
                return back_substitute(each, self._upper, X.copy())
            # This converges even where what lies below the diagonal moves a pole far.
            pencils = points[:, None, None] * np.eye(n) - self._A.high
            return np.hstack(list(np.linalg.solve(pencils, self._apart(X, points))))

        X = Extended.of(solved(B.high))
        for _ in range(_MAX_REFINEMENTS):
            change = solved((B + self._A @ X - X * each).high)
            X, errors = X + change, _norms(self._apart(self._C.high @ change, points))
            if (errors <= enough).all():
                break
        return self._apart((self._C @ X).high, points) + self.D, errors

    def _apart(self, side_by_side: np.ndarray, points: np.ndarray) -> np.ndarray:
        return side_by_side.reshape(len(side_by_side), len(points), self.D.shape[1]).swapaxes(0, 1)


def _norms(matrices: np.ndarray) -> Array:
    """Return upper limits on the norms, which cannot underflow."""
    return np.abs(matrices).max(axis=(1, 2), initial=0.0) * math.sqrt(matrices[0].size)


def _balanced(A: Extended, B: Extended, C: Extended) -> tuple[Extended, Extended, Extended]:
    units = system_units(A.high, B.high, C.high)
    return (
        A.mapped(lambda X: X * units / units[:, None]),
        B.mapped(lambda X: X / units[:, None]),
        C.mapped(lambda X: X * units),
    )


def _in_schur_coordinates(
    A: Extended, B: Extended, C: Extended
) -> tuple[Extended, Extended, Extended]:
    U, Z = scipy.linalg.rsf2csf(*scipy.linalg.schur(A.high))
    inverse = Z.conj().T

    def solved(rough: np.ndarray, right: Extended) -> Extended:
        """Solve by Z, which is unitary only to rounding. That is enough for a small remainder."""
        return Extended.of(rough) + inverse @ (right - Extended.of(Z) @ rough).high

    return solved(U, A @ Z), solved(inverse @ B.high, B), C @ Z


def back_substitute(points: np.ndarray, U: np.ndarray, X: np.ndarray) -> np.ndarray:
    """Replace each column of X by (pI − U)⁻¹ times itself, with its own p, by halves for BLAS."""
    half = len(U) // 2
    if half:
        X[:half] += U[:half, half:] @ back_substitute(points, U[half:, half:], X[half:])
        back_substitute(points, U[:half, :half], X[:half])
    elif len(U):
        X /= points - U[0, 0]
    return X


def response_at(system: Matrices, points: np.ndarray) -> np.ndarray:
    """Return C (pI − A)⁻¹ B + D at a few points p, where a Schur form would not pay."""
    A, B, C, D = system
    return C @ np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A, B[None]) + D
