"""The H∞ norm, by SLICOT's AB13DD."""

import numpy as np
import slycot
from slycot.exceptions import SlycotError

from ..errors import ConvergenceError
from .balance import state_units
from .basics import Array, spectral_radius


def peak_gain(A: Array, B: Array, C: Array, D: Array, discrete: bool = True) -> tuple[float, float]:
    """The H∞ norm (inf if A is not stable) and the frequency at which it is reached."""
    try:
        return _peak_gain(A, B, C, D, discrete)
    except (SlycotError, np.linalg.LinAlgError) as error:
        reason = " ".join(str(error).split())
        raise ConvergenceError(f"The H-infinity norm could not be computed: {reason}") from None


def _peak_gain(A: Array, B: Array, C: Array, D: Array, discrete: bool) -> tuple[float, float]:
    if spectral_radius(A) >= 1 if discrete else (np.linalg.eigvals(A).real >= 0).any():
        return np.inf, 0.0
    if not all(np.isfinite(M).all() for M in (B, C, D)):
        return np.inf, 0.0
    if not (B.any() and C.any()):
        return float(np.linalg.norm(D, 2)) if D.size else 0.0, 0.0
    # AB13DD assumes a balanced system with a gain near one. Squares could underflow before that.
    b, c = np.abs(B).max(), np.abs(C).max()
    B, C = B / b, C / c
    reach, sight = np.linalg.norm(B, axis=1), np.linalg.norm(C, axis=0)
    gain = float(b * c * (reach @ sight or 1.0) + np.abs(D).max())
    if gain == 0:
        return 0.0, 0.0
    share = b * c / gain
    units = state_units(A, reach * share, sight)
    A, B, C = A * units / units[:, None], B * share / units[:, None], C * units
    n, domain = len(A), "D" if discrete else "C"
    peak, frequency = slycot.ab13dd(
        domain, "I", "S", "D", n, B.shape[1], len(C), A, np.eye(n), B, C, D / gain
    )
    return float(peak * gain), float(frequency)
