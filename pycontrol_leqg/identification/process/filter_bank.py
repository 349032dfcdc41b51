"""A bank of band-pass filters, whose weighted sum can stand for any fairly smooth dynamics."""

import math

import numpy as np
from scipy.signal import lfilter

from ...numerics.matrices import Array

# The filters' frequencies are this factor apart,
_RATIO = 1.5
#: and with this damping each reaches to the next.
BAND_DAMPING = 0.3


def band_poles(length: int, stride: int = 1) -> np.ndarray:
    """Return poles from half a cycle in the record to the Nyquist rate of rows `stride` as fine."""
    lowest = math.pi / length
    rates = lowest * _RATIO ** np.arange(math.log(math.pi * stride / lowest, _RATIO))
    poles: np.ndarray = rates * (1j - BAND_DAMPING)
    return poles


def filtered(poles: np.ndarray, signals: Array) -> Array:
    """Filter by each −Re(pole) / (s − pole), and stack the real parts above the imaginary ones.

    The signals are taken to be straight between their rows.
    """
    held = np.expm1(poles) / poles
    newer = (held - 1) / poles
    numerators = -poles.real[:, None] * np.column_stack([newer, held - newer])
    each = [lfilter(b, [1, -a], signals) for b, a in zip(numerators, np.exp(poles), strict=True)]
    return np.concatenate([np.real(each), np.imag(each)])
