"""Solves and products, each by the route that is quickest at its size.

On a small matrix most of the time of `numpy.linalg` is its own wrapper, so LAPACK is called through
SciPy's. On a large one OpenBLAS runs triangular solves at a fraction of the speed of its products.
`benchmarks/kernels.py` measures the gains.
"""

import numpy as np
from scipy.linalg import lapack

from ..errors import log_fallback
from .matrices import SMALL, Array, generic_vector, symmetric_part

# From this size, an inverse and a product take less time than a solve.
_INVERT_FROM = 24
# The backward error that a pivoted solve would reach.
_PROBE_TOLERANCE = 1e-13
# From this size a symmetric product is quicker in panels, each from the diagonal on.
_PANELS_FROM = 96
# So many panels save a third of the work, and keep each product large.
_PANELS = 3


def solve(M: Array, B: Array) -> Array:
    """Return M⁻¹B, where M may be empty."""
    if len(M) >= _INVERT_FROM and 2 * B.shape[1] >= len(M):
        return _by_inverse(M, B)
    if not 0 < B.size <= SMALL * SMALL or len(M) > SMALL:
        return np.linalg.solve(M, B)
    _, _, X, singular = lapack.dgesv(M, B)
    if singular:
        raise np.linalg.LinAlgError("Singular matrix")
    return X


def inverse(M: Array) -> Array:
    return _inverse(M) if len(M) <= SMALL else _by_inverse(M, None)


def _by_inverse(M: Array, B: Array | None) -> Array:
    """Return M⁻¹B by a block inverse, or M⁻¹ if there is no B."""
    try:
        X = _inverse(M) if B is None else _inverse(M) @ B
        # Blocks are eliminated without pivoting, so test the result on one generic vector.
        probe = generic_vector(X.shape[1])
        solved = X @ probe
        error = M @ solved - (probe if B is None else B @ probe)
        size = np.abs(M) @ np.abs(solved)
        if error @ error <= _PROBE_TOLERANCE**2 * (size @ size):
            return X
    except np.linalg.LinAlgError as error:
        log_fallback("A block inverse failed, so a pivoted solve is used", error)
    return np.linalg.inv(M) if B is None else np.linalg.solve(M, B)


def _inverse(M: Array) -> Array:
    if not len(M):
        return M
    if len(M) <= SMALL:
        factors, pivots, singular = lapack.dgetrf(M)
        if singular:
            raise np.linalg.LinAlgError("Singular matrix")
        return lapack.dgetri(factors, pivots, overwrite_lu=True)[0]
    top, bottom = slice(len(M) // 2), slice(len(M) // 2, None)
    leading = _inverse(M[top, top])
    right, left = leading @ M[top, bottom], M[bottom, top] @ leading
    whole = np.empty(M.shape)
    whole[bottom, bottom] = trailing = _inverse(M[bottom, bottom] - M[bottom, top] @ right)
    whole[top, bottom] = -right @ trailing
    whole[bottom, top] = -trailing @ left
    whole[top, top] = leading - whole[top, bottom] @ left
    return whole


def symmetric_product(left: Array, right: Array) -> Array:
    """Return ``left @ right``, which is known to be symmetric."""
    n = len(left)
    if n < _PANELS_FROM:
        return symmetric_part(left.dot(right))
    product, width = np.empty((n, n)), -(-n // _PANELS)
    for start in range(0, n, width):
        own, later = slice(start, start + width), slice(start + width, None)
        np.matmul(left[own], right[:, start:], out=product[own, start:])
        product[own, own] = symmetric_part(product[own, own])
        product[later, own] = product[own, later].T
    return product


def congruence(X: Array, T: Array) -> Array:
    """Return TᵀXT, for a symmetric X."""
    return symmetric_product(T.T, X @ T)
