"""Least squares on a triangular factor that is built block by block."""

import numpy as np
from scipy.linalg.lapack import dtpqrt

from .basics import Array

# LAPACK's panel width. A wide panel pays for its set-up only on a wide factor.
_NARROW_PANEL, _WIDE_PANEL, _WIDE_FACTOR = 4, 16, 40


class RunningFactor:
    """An upper triangular T with TᵀT = XᵀX, for all the rows X seen so far.

    Forming XᵀX itself would square the condition number.
    """

    def __init__(self, columns: int) -> None:
        self._T = np.zeros((columns, columns), order="F")

    def add(self, X: Array) -> None:
        """Take in more rows. X is overwritten, and is fastest in Fortran order."""
        panel = min(len(self._T), _NARROW_PANEL if len(self._T) < _WIDE_FACTOR else _WIDE_PANEL)
        self._T = dtpqrt(0, panel, self._T, X, overwrite_a=1, overwrite_b=1)[0]

    @property
    def T(self) -> Array:
        return np.triu(self._T)


def triangular(X: Array) -> Array:
    """An upper triangular T with TᵀT = XᵀX and no negative entry on its diagonal."""
    T = np.asarray(np.linalg.qr(X, mode="r"))
    return T * np.where(T.diagonal() < 0, -1.0, 1.0)[:, None]
