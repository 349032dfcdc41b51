"""The error that a small model may have, by L. Ljung's model error modeling.

Each entry is multiplied by one plus a sum of band-pass filters, whose weights have a normal prior.
The residuals pin the weights down where the log shows the plant, and show any misfit there. At
other frequencies the prior is left, so a loop must stand that much error. A resonance that stands
out in the residuals gets a filter of its own. See "Model validation and model error modeling".
"""

import math
from dataclasses import dataclass

import numpy as np

from ...numerics.matrices import Array
from .filter_bank import BAND_DAMPING, band_poles, filtered
from .signal_fit import RowFit, SignalFit

#: Where the log shows nothing, the error has about this standard deviation, as a share of the
#: model.
UNSEEN_ERROR = 0.2
# One narrow filter is added for a resonance, which may have these dampings.
_RESONANCE_DAMPINGS = np.array([0.04, 0.1])
# It is sought at so many frequencies, which are about as far apart as it is wide.
_SCANNED = 80
# It must lower the deviance by this much, which noise does in about one log of fifty.
_RESONANCE_SHOWN = 13.0
# Its prior lets it be so many times the model's own response.
_RESONANCE_SIZE = 100.0


@dataclass(frozen=True)
class ModelError:
    """One signal's normal filter weights ``mean + factor @ z``, as (control, phase, filter)."""

    poles: np.ndarray
    mean: Array
    factor: Array

    @classmethod
    def of(cls, fit: SignalFit, best: RowFit, stride: int) -> "ModelError":
        """Estimate the error of a fit to averages of `stride` rows, with poles per logged row."""
        lowest = math.pi / fit.length
        outputs = [[one.response(u[k]) for u in fit.controls] for k, one in enumerate(best.entries)]

        def columns(poles: np.ndarray) -> Array:
            parts = np.vstack([np.hstack([filtered(poles, y) for y in runs]) for runs in outputs])
            return fit.without_starts(best.row, parts * fit.weight) / fit.noise.size

        poles, residual = band_poles(fit.length, stride), best.residual / fit.noise.size
        X, sizes = columns(poles), np.full(len(poles), UNSEEN_ERROR)
        narrow = np.outer(1j - _RESONANCE_DAMPINGS, np.geomspace(2 * lowest, 1.0, _SCANNED)).ravel()
        gains = _gains_in_evidence(
            X, residual, columns(narrow).reshape(-1, len(narrow), len(residual))
        )
        if gains.max() > _RESONANCE_SHOWN:
            poles = np.append(poles, narrow[gains.argmax()])
            sizes = np.append(sizes, _RESONANCE_SIZE)
            X = columns(poles)
        precision = X @ X.T + np.diag(np.tile(sizes, len(X) // len(sizes)) ** -2)
        factor = np.linalg.inv(np.linalg.cholesky(precision).T)
        return cls(poles / stride, factor @ (factor.T @ (X @ residual)), factor)

    @property
    def resonances(self) -> np.ndarray:
        """The pole of any narrow filter."""
        return self.poles[-self.poles.real < BAND_DAMPING / 2 * self.poles.imag]

    def draw(self, rng: np.random.Generator, count: int, spread: float) -> Array:
        """Draw filter weights, as (sample, control, weight)."""
        weights = self.mean + spread * rng.standard_normal((count, len(self.mean))) @ self.factor.T
        return weights.reshape(count, -1, 2 * len(self.poles))

    def basis(self, frequencies: Array) -> np.ndarray:
        """Return each filter's response, as (weight, frequency)."""
        poles = self.poles[:, None]
        own, mirrored = (-poles.real / (1j * frequencies - one) for one in (poles, poles.conj()))
        return np.vstack([(own + mirrored) / 2, (own - mirrored) / 2j])


def _gains_in_evidence(X: Array, residual: Array, trials: Array) -> Array:
    """Return the fall in AIC that each of the `trials` (column, trial, row) adds to X."""
    root = np.linalg.solve(np.linalg.cholesky(X @ X.T + np.eye(len(X)) / UNSEEN_ERROR**2), X)
    trials = trials.swapaxes(0, 1)
    shared = trials @ root.T
    products = (trials @ residual - shared @ (root @ residual))[..., None]
    gram = trials @ trials.swapaxes(1, 2) - shared @ shared.swapaxes(1, 2)
    gram += np.eye(gram.shape[1]) / _RESONANCE_SIZE**2
    gains: Array = (products * np.linalg.solve(gram, products)).sum(axis=(1, 2)) - gram.shape[1]
    return gains
