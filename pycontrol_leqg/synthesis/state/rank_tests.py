"""Rank tests that explain why a Riccati equation has no stabilizing solution."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ...numerics.matrices import Array

#: A rank test that fails to within this gap fails.
ROUNDING = 1e-13
# Each rank test is an SVD, so only the likeliest few modes get one.
_CANDIDATES = 6
# Rounding splits a repeated eigenvalue, so those this near the boundary are tried on it.
_NEAR_MODE = 1e-4
# Zeros are found less accurately than modes.
_NEAR_ZERO = 1e-2
# Rank that is lost at three unrelated frequencies is lost at all of them.
_GENERIC_FREQUENCIES = (1e-3, 0.07, 1.3)


@dataclass(frozen=True)
class Defect:
    """The `gap` by which a rank test passes, relative to its matrix, and at which z or s."""

    gap: float = np.inf
    point: complex = 0j


def _unit_rows(X: Array) -> Array:
    norms = np.linalg.norm(X, axis=1)
    return X[norms > 0] / norms[norms > 0, None]


def _column_rank_gap(X: np.ndarray) -> float:
    """Return X's distance from losing column rank, relative to its size."""
    if X.shape[0] < X.shape[1]:
        return 0.0
    values = np.linalg.svd(X, compute_uv=False)
    return float(values[-1] / max(values[0], 1.0))


def _outwards(points: np.ndarray, continuous: bool) -> Array:
    """Return how far each point is beyond the boundary of stability."""
    return points.real if continuous else np.abs(points) - 1


def _onto_boundary(point: complex, continuous: bool) -> complex:
    return 1j * point.imag if continuous else point / abs(point)


def least_reached_mode(A: Array, B: Array, continuous: bool) -> Defect:
    """Return the mode on or beyond the boundary that comes nearest to failing the Hautus test."""
    n, inputs = len(A), _unit_rows(B.T)
    modes = np.linalg.eigvals(A)
    modes = modes[(_outwards(modes, continuous) > -_NEAR_MODE) & (modes.imag >= 0)]
    if not modes.size:
        return Defect()
    # A mode that no control reaches stays put under any feedback: try those that move least.
    feedback = np.random.default_rng(0).standard_normal(inputs.shape) / np.sqrt(n)
    closed = np.linalg.eigvals(A + inputs.T @ feedback)
    distances = np.abs(modes[:, None] - closed)
    likeliest = np.argsort(distances.min(axis=1))[:_CANDIDATES]
    # Feedback also parts such a mode from a twin that blurs it, so try where it ends up as well.
    found = []
    for mode in (*modes[likeliest], *closed[distances.argmin(axis=1)[likeliest]]):
        if _outwards(mode, continuous) > -_NEAR_MODE:
            mode = mode if _outwards(mode, continuous) > 0 else _onto_boundary(mode, continuous)
            found.append(
                Defect(_column_rank_gap(np.vstack([A.T - mode * np.eye(n), inputs])), mode)
            )
    return min(found, key=lambda defect: defect.gap)


def _system_pencil(A: Array, B: Array, output: Array) -> tuple[Array, Array]:
    """Return M and E such that M − λE is the system matrix [A − λI, B; output]."""
    M = np.vstack([np.hstack([A, B]), _unit_rows(output)])
    E = np.zeros_like(M)
    E[: len(A), : len(A)] = np.eye(len(A))
    return M, E


def hides_a_control(A: Array, B: Array, output: Array, tolerance: float) -> bool:
    """Whether some control signal leaves ``output @ [x; u]`` at zero, at every frequency."""
    M, E = _system_pencil(A, B, output)
    return all(_column_rank_gap(M - np.exp(1j * w) * E) < tolerance for w in _GENERIC_FREQUENCIES)


def boundary_zero(A: Array, B: Array, output: Array, continuous: bool) -> Defect:
    """Return the invariant zero nearest to the boundary. Unobserved modes are such zeros.

    Modes that no control reaches do not count, since no cost could move them.
    """
    M = _system_pencil(A, B, output)[0]
    n, size = len(A), M.shape[1]
    # Mixing the outputs down to a square system keeps every zero and adds some spurious ones.
    mixing = np.random.default_rng(0).standard_normal((size - n, len(M) - n))
    square = np.vstack([M[:n], mixing @ M[n:]])
    zeros = scipy.linalg.eigvals(square, np.diag(np.arange(size) < n).astype(float))
    zeros = zeros[np.isfinite(zeros) & (zeros.imag >= 0)]
    distance = np.abs(_outwards(zeros, continuous))
    near = (index for index in np.argsort(distance)[:_CANDIDATES] if distance[index] < _NEAR_ZERO)
    points = (_onto_boundary(zeros[index], continuous) for index in near)
    found = (Defect(_gap_where_reached(A, B, output, point), point) for point in points)
    return min(found, key=lambda defect: defect.gap, default=Defect())


def _gap_where_reached(A: Array, B: Array, output: Array, point: complex) -> float:
    """Return the system matrix's rank gap at this point, less the modes that B does not reach."""
    shifted, inputs = A - point * np.eye(len(A)), _unit_rows(B.T).T
    C, D = np.hsplit(_unit_rows(output), [len(A)])
    while (gap := _column_rank_gap(np.block([[shifted, B], [C, D]]))) < ROUNDING and len(shifted):
        U, values, _ = np.linalg.svd(np.hstack([shifted, inputs]), full_matrices=False)
        if values[-1] > ROUNDING * max(values[0], 1.0):
            break
        onto = U[:, :-1].conj().T
        shifted, inputs, B, C = onto @ shifted @ U[:, :-1], onto @ inputs, onto @ B, C @ U[:, :-1]
    return gap
