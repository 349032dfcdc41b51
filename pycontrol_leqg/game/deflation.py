"""The deflation of modes that have died out of a matrix that is being squared.

A real plant's modes decay at very different rates. Long before the slowest has gone, the powers of
its matrix are of low rank, and the rest of the squarings can be done in that subspace.
"""

import math
from functools import cache

import numpy as np

from ..numerics.matrices import EPS, Array, generic_vector

#: With so few states, looking for a lost rank does not pay.
FEW_STATES = 40
# Looking does not pay below this squared norm, as the sum is then nearly done.
_FROM_SIZE = 1e-2
# The rank is found from a random sample of this share of the rows. A higher rank would save
# nothing.
_WIDTH = 0.6
# The last so many of those must add nothing, which makes a miss all but impossible.
_SPARE = 4
# There is no point in looking while more than this share of the modes has not begun to decay.
_UNDECAYED = 0.25
# In the first squarings, only a matrix that was nearly singular anyway can lose rank.
_FIRST_LOOK = 3
# What is dropped is at most this many units of rounding, relative to the matrix's norm.
_MAX_STEPS = 256
# Up to this size, drawing random numbers takes as long as using them.
_KEPT_MIXING = 200


@cache
def _small_mixing() -> Array:
    return np.random.default_rng(0).uniform(-1, 1, (_KEPT_MIXING, _KEPT_MIXING))


def _mixing(rows: int, columns: int) -> Array:
    """Return a random matrix, which is the same at every call."""
    if columns <= _KEPT_MIXING:
        return _small_mixing()[:rows, :columns]
    return np.random.default_rng(0).uniform(-1, 1, (rows, columns))


class Deflation:
    """A watch on successive squares of a matrix, which tells when one has lost rank."""

    def __init__(self) -> None:
        self._squarings, self._next_look = -1, _FIRST_LOOK

    def split(self, A: Array, size: float) -> tuple[Array, Array] | None:
        """Return thin U and orthonormal V with A = UVᵀ to rounding, if any. `size` is ‖A‖²."""
        self._squarings += 1
        n = len(A)
        if n <= FEW_STATES or self._squarings < self._next_look or size < _FROM_SIZE:
            return None
        # Modes that have not begun to decay each add about one to this, in any units.
        if np.abs(A * A.T).sum() > _UNDECAYED * n:
            return None
        width = int(_WIDTH * n)
        negligible = EPS * min(2**self._squarings, _MAX_STEPS) * math.sqrt(size)
        sample = (_mixing(width, n) @ A).T
        # Each entry is the distance of one more generic row of A from the span of those before it.
        distances = np.abs(np.diagonal(np.linalg.qr(sample, "r")))
        left = distances[-_SPARE:].max()
        if left > negligible:
            # It is squared at each step, which tells when to look again.
            decay = max(math.log(distances[0] / left), 1.0)
            wait = math.log2(max(math.log(distances[0] / negligible) / decay, 1.0))
            self._next_look = self._squarings + math.ceil(wait)
            return None
        rank = int(np.flatnonzero(distances > negligible)[-1]) + 1 + _SPARE
        V = np.linalg.qr(sample[:, :rank])[0]
        U = A @ V
        probe = generic_vector(n)
        if not np.linalg.norm(A @ probe - U @ (probe @ V)) <= negligible:
            return None
        self._next_look = self._squarings + 2
        return U, V
