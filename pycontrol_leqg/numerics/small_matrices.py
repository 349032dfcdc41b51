"""Operations on stacks of tiny matrices.

LAPACK's overhead on each would set a search's time, as `benchmarks/kernels.py` shows.
"""

import numpy as np

# Up to this inner size, a sum of outer products is quicker than `@`.
_SMALL_PRODUCT = 3


def inverses(X: np.ndarray) -> np.ndarray:
    if X.shape[-1] == 2:
        inverse, factor = np.empty_like(X), 1 / determinants(X)
        inverse[..., 0, 0], inverse[..., 1, 1] = X[..., 1, 1] * factor, X[..., 0, 0] * factor
        inverse[..., 0, 1], inverse[..., 1, 0] = X[..., 0, 1] * -factor, X[..., 1, 0] * -factor
        return inverse
    return 1 / X if X.shape[-1] == 1 else np.linalg.inv(X)


def solutions(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    if X.shape[-1] == 2:
        return products(inverses(X), Y)
    return Y / X if X.shape[-1] == 1 else np.linalg.solve(X, Y)


def determinants(X: np.ndarray) -> np.ndarray:
    if X.shape[-1] == 2:
        return X[..., 0, 0] * X[..., 1, 1] - X[..., 0, 1] * X[..., 1, 0]
    return X[..., 0, 0] if X.shape[-1] == 1 else np.linalg.det(X)


def log_determinants(X: np.ndarray) -> np.ndarray:
    """Return the complex logarithm of each matrix's determinant."""
    if X.shape[-1] <= 2:
        found = determinants(X)
        return np.log(np.abs(found)) + 1j * np.angle(found)
    signs, sizes = np.linalg.slogdet(X)
    return sizes + 1j * np.angle(signs)


def products(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    if X.shape[-1] > _SMALL_PRODUCT:
        return X @ Y
    total = X[..., :, :1] * Y[..., :1, :]
    for k in range(1, X.shape[-1]):
        total += X[..., :, k, None] * Y[..., None, k, :]
    return total


def gram_gains(X: np.ndarray) -> np.ndarray:
    """Return the largest singular value of each matrix, to the digits that squaring leaves."""
    if 1 in X.shape[-2:]:
        return np.linalg.norm(X, axis=(-2, -1))
    if X.shape[-2] == 2:
        first, second = np.moveaxis((X.real**2 + X.imag**2).sum(axis=-1), -1, 0)
        shared = np.abs((X[..., 0, :] * X[..., 1, :].conj()).sum(axis=-1))
        return np.sqrt((first + second) / 2 + np.hypot((first - second) / 2, shared))
    return np.sqrt(np.linalg.eigvalsh(X.conj().swapaxes(-1, -2) @ X)[..., -1])
