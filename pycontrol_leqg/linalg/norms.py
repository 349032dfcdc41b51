"""The H∞ norm, by SLICOT's AB13DD."""

import numpy as np
import slycot

from .balance import state_units
from .basics import Array, spectral_radius


def peak_gain(A: Array, B: Array, C: Array, D: Array, discrete: bool = True) -> tuple[float, float]:
    """The H∞ norm (inf if A is not stable) and the frequency at which it is reached."""
    if spectral_radius(A) >= 1 if discrete else (np.linalg.eigvals(A).real >= 0).any():
        return np.inf, 0.0
    if not (B.any() and C.any()):
        return float(np.linalg.norm(D, 2)) if D.size else 0.0, 0.0
    # AB13DD's tolerances assume a balanced system with a gain near one.
    reach, sight = np.linalg.norm(B, axis=1), np.linalg.norm(C, axis=0)
    gain = float(reach @ sight + np.linalg.norm(D)) or float(reach.max() * sight.max())
    units = state_units(A, reach / gain, sight)
    A, B, C = A * units / units[:, None], B / gain / units[:, None], C * units
    n = len(A)
    peak, frequency = slycot.ab13dd(
        "D" if discrete else "C", "I", "S", "D", n, B.shape[1], len(C), A, np.eye(n), B, C, D / gain
    )
    return float(peak * gain), float(frequency)
