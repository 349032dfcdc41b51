"""A linear solver made of matrix products.

OpenBLAS runs triangular solves at a fraction of the speed of its products, and they were half
the time of a doubling step. `benchmarks/solvers.py kernel` measures the gain.
"""

import numpy as np

from .basics import Array

# Below this size LAPACK is the faster.
_LEAF = 40
# The backward error that a pivoted solve would reach.
_PROBE_TOLERANCE = 1e-13


def solve(M: Array, B: Array) -> Array:
    """M⁻¹B, for a B of many columns."""
    if len(M) > 2 * _LEAF:
        try:
            X = _inverse(M) @ B
            # Blocks are eliminated without pivoting, so test the result on one generic vector.
            probe = np.sin(np.arange(1, B.shape[1] + 1))
            solved = X @ probe
            error = np.linalg.norm(M @ solved - B @ probe)
            if error <= _PROBE_TOLERANCE * np.linalg.norm(np.abs(M) @ np.abs(solved)):
                return X
        except np.linalg.LinAlgError:
            pass
    return np.linalg.solve(M, B)


def _inverse(M: Array) -> Array:
    if len(M) <= _LEAF:
        return np.linalg.inv(M)
    top, bottom = slice(len(M) // 2), slice(len(M) // 2, None)
    leading = _inverse(M[top, top])
    right, left = leading @ M[top, bottom], M[bottom, top] @ leading
    inverse = np.empty_like(M)
    inverse[bottom, bottom] = trailing = _inverse(M[bottom, bottom] - M[bottom, top] @ right)
    inverse[top, bottom] = -right @ trailing
    inverse[bottom, top] = -trailing @ left
    inverse[top, top] = leading - inverse[top, bottom] @ left
    return inverse
