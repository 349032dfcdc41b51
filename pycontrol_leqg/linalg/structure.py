"""Rank tests that explain why a Riccati equation has no stabilizing solution."""

import numpy as np
import scipy.linalg

from .basics import Array

# Each rank test is an SVD, so only the likeliest few modes get one.
_CANDIDATES = 6
# Rounding splits a repeated eigenvalue, so those this near the circle are tried on it.
_NEAR_MODE = 1e-4
# Zeros are found less accurately than modes.
_NEAR_ZERO = 1e-2
# Rank that is lost at three unrelated frequencies is lost at all of them.
_GENERIC_FREQUENCIES = (1e-3, 0.07, 1.3)


def _unit_rows(X: Array) -> Array:
    norms = np.linalg.norm(X, axis=1)
    return X[norms > 0] / norms[norms > 0, None]


def _column_rank_gap(X: np.ndarray) -> float:
    """How far X is from losing column rank, relative to its size."""
    if X.shape[0] < X.shape[1]:
        return 0.0
    values = np.linalg.svd(X, compute_uv=False)
    return float(values[-1] / max(values[0], 1.0))


def unstabilizable_mode(A: Array, B: Array, tolerance: float) -> complex | None:
    """An eigenvalue on or outside the unit circle that fails the Hautus test, if any."""
    n, inputs = len(A), _unit_rows(B.T)
    modes = np.linalg.eigvals(A)
    modes = modes[(np.abs(modes) > 1 - _NEAR_MODE) & (modes.imag >= 0)]
    if not modes.size:
        return None
    # A mode that no control reaches stays put under any feedback: try those that move least.
    feedback = np.random.default_rng(0).standard_normal(inputs.shape) / np.sqrt(n)
    moved = np.abs(modes[:, None] - np.linalg.eigvals(A + inputs.T @ feedback)).min(axis=1)
    modes = modes / np.minimum(np.abs(modes), 1)
    for mode in modes[np.argsort(moved)[:_CANDIDATES]]:
        if _column_rank_gap(np.vstack([A.T - mode * np.eye(n), inputs])) < tolerance:
            return complex(mode)
    return None


def _system_pencil(A: Array, B: Array, output: Array) -> tuple[Array, Array]:
    """M and E such that M − λE is the system matrix [A − λI, B; output]."""
    M = np.vstack([np.hstack([A, B]), _unit_rows(output)])
    E = np.zeros_like(M)
    E[: len(A), : len(A)] = np.eye(len(A))
    return M, E


def hides_a_control(A: Array, B: Array, output: Array, tolerance: float) -> bool:
    """Whether some control signal leaves ``output @ [x; u]`` at zero, at every frequency."""
    M, E = _system_pencil(A, B, output)
    return all(_column_rank_gap(M - np.exp(1j * w) * E) < tolerance for w in _GENERIC_FREQUENCIES)


def unit_circle_zero(A: Array, B: Array, output: Array, tolerance: float) -> complex | None:
    """An invariant zero on the unit circle, if any. Unobserved modes are such zeros."""
    M, E = _system_pencil(A, B, output)
    n, size = len(A), M.shape[1]
    # Mixing the outputs down to a square system keeps every zero and adds some spurious ones.
    mixing = np.random.default_rng(0).standard_normal((size - n, len(M) - n))
    square = np.vstack([M[:n], mixing @ M[n:]])
    zeros = scipy.linalg.eigvals(square, np.diag(np.arange(size) < n).astype(float))
    zeros = zeros[np.isfinite(zeros) & (zeros.imag >= 0)]
    distance = np.abs(np.abs(zeros) - 1)
    for index in np.argsort(distance)[:_CANDIDATES]:
        if distance[index] < _NEAR_ZERO:
            zero = zeros[index] / abs(zeros[index])
            if _column_rank_gap(M - zero * E) < tolerance:
                return complex(zero)
    return None
