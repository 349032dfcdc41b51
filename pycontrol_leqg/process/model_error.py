"""What a small model may have missed: L. Ljung's "Model validation and model error modeling".

Each entry is multiplied by one plus a sum of band-pass filters, whose weights have a normal prior.
The residuals pin the weights down where the log shows the plant, and show any misfit there. At
other frequencies the prior is left, so a loop must stand that much error.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from ..numerics.matrices import Array
from .signal_fit import RowFit, SignalFit

#: Where the log shows nothing, the error has about this standard deviation, as a share of the
#: model.
UNSEEN_ERROR = 0.2
# The filters' frequencies are this factor apart,
_RATIO = 1.5
# and with this damping each reaches to the next.
_DAMPING = 0.3


@dataclass(frozen=True)
class ModelError:
    """Of one signal. The weights are ``mean + factor @ z``, as (control, part, filter), for a
    standard normal z. The two parts are in phase and in quadrature.
    """

    poles: np.ndarray
    mean: Array
    factor: Array

    @classmethod
    def of(cls, fit: SignalFit, best: RowFit, stride: int) -> "ModelError":
        """Its `poles` are per row of the log, of which the fit averaged so many, its `stride`."""
        lowest = math.pi / fit.length
        rates = lowest * _RATIO ** np.arange(math.log(math.pi * stride / lowest, _RATIO))
        poles, columns = rates * (1j - _DAMPING), []
        for control, entry in enumerate(best.entries):
            outputs = [entry.response(u[control]) for u in fit.controls]
            parts = np.array(
                [np.concatenate([_passed(pole, y) for y in outputs]) for pole in poles]
            )
            columns += [parts.real, parts.imag]
        X = fit.without_starts(best.row, np.vstack(columns) * fit.weight) / fit.noise.size
        upper = np.linalg.cholesky(X @ X.T + np.eye(len(X)) / UNSEEN_ERROR**2).T
        factor = np.linalg.inv(upper)
        return cls(
            poles / stride, factor @ (factor.T @ (X @ best.residual)) / fit.noise.size, factor
        )

    def draw(self, rng: np.random.Generator, count: int, spread: float) -> Array:
        """As (sample, control, weight)."""
        weights = self.mean + spread * rng.standard_normal((count, len(self.mean))) @ self.factor.T
        return weights.reshape(count, -1, 2 * len(self.poles))

    def basis(self, frequencies: Array) -> np.ndarray:
        """Each filter's response, as (weight, frequency)."""
        poles = self.poles[:, None]
        own, mirrored = (-poles.real / (1j * frequencies - one) for one in (poles, poles.conj()))
        return np.vstack([(own + mirrored) / 2, (own - mirrored) / 2j])


def _passed(pole: complex, y: Array) -> np.ndarray:
    """Through −Re(pole) / (s − pole), with straight lines between the rows."""
    held = np.expm1(pole) / pole
    newer = (held - 1) / pole
    passed: np.ndarray = lfilter(
        -pole.real * np.array([newer, held - newer]), [1, -np.exp(pole)], y
    )
    return passed
