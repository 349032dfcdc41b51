"""The H∞ norm, by SLICOT's AB13DD: quick enough to steer a descent, but no judge of stiff loops.

It is kept beside `Sweep` for its speed, which `benchmarks/kernels.py` measures.
"""

import numpy as np
import slycot
from scipy.linalg import block_diag
from slycot.exceptions import SlycotError

from ..errors import ConvergenceError
from ..numerics.balancing import state_units
from ..numerics.matrices import Array, largest_gains
from .grid import boundary_points, sparse_grid
from .response import response_at

# AB13DD's answer is checked against the gain at so many of the sharpest resonances,
_RESONANCES = 6
# and at so many other frequencies,
_GENERIC = 10
# up to this one. It is irrational, so that no filter has a zero there.
_HIGHEST = np.e
# A gain more than this share above the answer shows that it is wrong.
_AGREEMENT = 1e-8
# A second search starts from this share of a gain that is known to be reached.
_HEAD_START = 0.9


def peak_gain(A: Array, B: Array, C: Array, D: Array, discrete: bool = True) -> tuple[float, float]:
    """Return the H∞ norm, or inf if A is not stable, and the frequency of the peak."""
    try:
        return _peak_gain(A, B, C, D, discrete)
    except (SlycotError, np.linalg.LinAlgError) as error:
        reason = " ".join(str(error).split())
        raise ConvergenceError(f"The H-infinity norm could not be computed: {reason}") from None


def _peak_gain(A: Array, B: Array, C: Array, D: Array, discrete: bool) -> tuple[float, float]:
    if not all(np.isfinite(M).all() for M in (A, B, C, D)):
        return np.inf, 0.0
    poles = np.linalg.eigvals(A)
    margins = 1 - np.abs(poles) if discrete else -poles.real
    if (margins <= 0).any():
        return np.inf, 0.0
    if not (B.any() and C.any()):
        return float(np.linalg.norm(D, 2)) if D.size else 0.0, 0.0
    rate = 1.0 if discrete else float(np.abs(poles).max())
    A, B = A / rate, B / rate
    # AB13DD assumes a balanced system with a gain near one. Squares could underflow before that.
    b, c = np.abs(B).max(), np.abs(C).max()
    B, C = B / b, C / c
    input_gains, output_gains = np.linalg.norm(B, axis=1), np.linalg.norm(C, axis=0)
    gain = float(b * c * (input_gains @ output_gains or 1.0) + np.abs(D).max())
    if gain == 0:
        return 0.0, 0.0
    share = b * c / gain
    units = state_units(A, input_gains * share, output_gains, not discrete)
    system = A * units / units[:, None], B * share / units[:, None], C * units, D / gain
    peak, frequency = _level_sets(*system, discrete)
    seen, where = _probe(*system, _telling_frequencies(poles / rate, discrete), discrete)
    if seen > peak * (1 + _AGREEMENT):
        # AB13DD cannot leave a start at which the gain is zero. So set a constant gain beside the
        # system, a little below what is known to be reached, and it starts from there.
        A, B, C, D = system
        B, C = np.pad(B / seen, ((0, 0), (0, 1))), np.pad(C, ((0, 1), (0, 0)))
        peak, frequency = _level_sets(A, B, C, block_diag(D / seen, _HEAD_START), discrete)
        peak, frequency = max((peak * seen, frequency), (seen, where))
    return peak * gain, frequency * rate


def _level_sets(A: Array, B: Array, C: Array, D: Array, discrete: bool) -> tuple[float, float]:
    n, domain = len(A), "D" if discrete else "C"
    found = slycot.ab13dd(domain, "I", "S", "D", n, B.shape[1], len(C), A, np.eye(n), B, C, D)
    return float(found[0]), float(found[1])


def _telling_frequencies(poles: np.ndarray, discrete: bool) -> Array:
    """Return the least damped poles' frequencies, and some that no design would single out."""
    if discrete:
        poles = np.log(poles[poles != 0].astype(complex))
    sharpest = poles[np.argsort(np.abs(poles.real) / np.abs(poles))[:_RESONANCES]]
    slowest = min(np.abs(poles).min(initial=1.0), _HIGHEST) / 10
    return sparse_grid(slowest, _HIGHEST, _GENERIC, sharpest, np.zeros(1))


def _probe(
    A: Array, B: Array, C: Array, D: Array, frequencies: Array, discrete: bool
) -> tuple[float, float]:
    """Return the largest gain at these frequencies, and where it is."""
    points = boundary_points(frequencies, not discrete) + discrete
    gains = largest_gains(response_at((A, B, C, D), points))
    return float(gains.max()), float(frequencies[gains.argmax()])
