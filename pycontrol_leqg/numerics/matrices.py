"""Small operations on matrices."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from ..errors import log_fallback

Array = NDArray[np.floating[Any]]

#: A, B, C and D.
Matrices = tuple[Array, Array, Array, Array]

EPS = float(np.finfo(float).eps)
# Stands in for zero where a divisor is needed. Its products with ordinary sizes stay normal.
TINY = 1e-200

# Up to this size OpenBLAS starts no threads, so SciPy's copy of it does not compete with NumPy's.
SMALL = 64

# Forming a weight such as CᵀC leaves errors of up to this share of its diagonal.
_RANK_MARGIN = 1e-10
# A state that costs less than this share of the dearest is not judged on its rounding errors.
_COST_FLOOR = 1e-8


def symmetric_part(X: Array) -> Array:
    # NumPy adds arrays of one layout faster than of two, copy included.
    total = X.T.copy()
    total += X
    total *= 0.5
    return total


@lru_cache(maxsize=32)
def generic_vector(size: int) -> Array:
    """Return a vector that no problem's structure singles out. It is shared, and read-only."""
    vector = np.sin(np.arange(1, size + 1))
    vector.flags.writeable = False
    return vector


def all_finite(X: Array) -> bool:
    # The sum of squares settles it in one quick pass, unless that overflows.
    return math.isfinite(np.vdot(X, X)) or bool(np.isfinite(X).all())


def frobenius(X: Array) -> float:
    return math.sqrt(np.vdot(X, X))


def is_positive_definite(X: Array) -> bool:
    if 0 < len(X) < SMALL:
        factor, failed = lapack.dpotrf(X, True, False)
        # LAPACK lets NaN and inf pass.
        return not failed and math.isfinite(sum(factor.diagonal().tolist()))
    try:
        return bool(np.isfinite(np.linalg.cholesky(X).trace()))
    except np.linalg.LinAlgError:
        return False


def unit_diagonal(X: Array) -> tuple[Array, Array]:
    """Split X as ``scale[:, None] * C * scale``, which frees C of the signals' units."""
    scale = np.sqrt(np.abs(X.diagonal()))
    scale[scale == 0] = 1.0
    return X / scale[:, None] / scale, scale


def has_full_rank(X: Array) -> bool:
    """Whether X ⪰ 0 is definite by more than rounding, in any units."""
    return is_positive_definite(plus_identity(X.copy(), -_RANK_MARGIN * X.diagonal()))


def gram_factor(X: Array) -> Array:
    """Return a square C with CᵀC = X ⪰ 0. Eigenvalues that are only rounding become zeros."""
    normalized, scale = unit_diagonal(X)
    values, vectors = np.linalg.eigh(normalized)
    values[values < 10 * EPS * len(X) * values.max(initial=0.0)] = 0.0
    return (vectors * np.sqrt(values)) @ vectors.T * (scale * (X.diagonal() > 0))


def eigenvalues(X: Array) -> Array:
    """Return the eigenvalues of a symmetric matrix, in rising order."""
    if 0 < len(X) < SMALL // 2:
        values, _, failed = lapack.dsyev(X, False, True)
        if not failed:
            return values
    return np.linalg.eigvalsh(X)


def largest_eigenvalue(X: Array) -> float:
    """Return the largest eigenvalue of a semidefinite matrix, which may be empty."""
    return max(float(eigenvalues(X)[-1]), 0.0) if len(X) else 0.0


def plus_identity(X: Array, multiple: float | Array = 1.0) -> Array:
    """Add a multiple of the identity to a contiguous X, in place. Each row may have its own."""
    X.ravel("K")[:: len(X) + 1] += multiple
    return X


def power_of_two(scale: Array) -> Array:
    """Return the next power of two above each scale, or one for a zero. Such scaling is exact."""
    return np.ldexp(1.0, np.frexp(scale)[1])


def decay_rates(poles: np.ndarray, continuous: bool) -> Array:
    """Return the decay rates of poles given as s or z − 1, which are positive for stable ones."""
    return -poles.real - np.abs(poles) ** 2 / 2 * (not continuous)


def spectral_radius(A: Array) -> float:
    if not np.isfinite(A).all():
        return np.inf
    return float(np.abs(np.linalg.eigvals(A)).max(initial=0.0))


def diagonal_scale(diagonal: Array) -> Array:
    """Return a positive size for each state, against which to judge changes in a cost matrix."""
    size = np.abs(diagonal)
    return size + (_COST_FLOOR * np.maximum.reduce(size, None) + TINY)


def relative_size(X: Array, scale: Array) -> float:
    """Return the largest ``|X[i, j]| / sqrt(scale[i] * scale[j])``, a norm that ignores units."""
    weight = scale**-0.5
    return float(np.maximum.reduce(np.abs(X * weight * weight[:, None]), None))


def steady_state(A: Array, B: Array) -> Array:
    """Solve x = Ax + B by elimination, which unlike least squares ignores the units of x."""
    leak = np.eye(len(A)) - A
    try:
        return np.linalg.solve(leak, B)
    except np.linalg.LinAlgError as error:
        log_fallback("There is no one steady state, so the least is taken", error)
        return np.linalg.lstsq(leak, B, rcond=None)[0]


def largest_gains(matrices: np.ndarray) -> Array:
    """Return the largest singular value of each matrix."""
    return singular_values(matrices).max(axis=1, initial=0.0)


def singular_values(matrices: np.ndarray) -> Array:
    """Return the singular values, in a row for each matrix."""
    if 1 in matrices.shape[1:]:
        return np.hypot.reduce(np.abs(matrices).reshape(len(matrices), -1), axis=1, keepdims=True)
    return np.linalg.svd(np.nan_to_num(matrices, nan=np.finfo(float).max), compute_uv=False)


def seen_states(A: Array, C: Array) -> NDArray[np.bool_]:
    """Mark the states with a path to an output, through the nonzero entries of A and C."""
    seen = np.asarray(C.any(axis=0))
    while (more := A[seen].any(axis=0) & ~seen).any():
        seen |= more
    return seen


def split_system(system: Array, n: int) -> Matrices:
    """Split [A B; C D], which has `n` states, into its parts."""
    return system[:n, :n], system[:n, n:], system[n:, :n], system[n:, n:]
