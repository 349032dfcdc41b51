"""Internal. The H∞ norm, with slycot's failures as this package's errors."""

import numpy as np
from slycot.exceptions import SlycotError

from .errors import ConvergenceError
from .linalg.basics import Array
from .linalg.norms import peak_gain


def hinf_peak(A: Array, B: Array, C: Array, D: Array, discrete: bool = True) -> tuple[float, float]:
    """The norm, and the frequency at which it is reached."""
    try:
        with np.errstate(all="ignore"):
            return peak_gain(A, B, C, D, discrete)
    except (SlycotError, np.linalg.LinAlgError) as error:
        reason = " ".join(str(error).split())
        raise ConvergenceError(f"The H-infinity norm could not be computed: {reason}") from None
