"""The likely physical cause of what the validation model has, and the design's model lacks."""

import numpy as np
from scipy.special import chdtrc, ndtri

from ..identification.arx.validation import ValidationModel
from ..numerics.matrices import Array
from ..results.diagnostics import SIGNIFICANCE, Diagnostics

# The p-value below which regressors are said to matter. It is strict, because they were chosen for
# fitting well.
_ACTING = 1e-4


class Comparison:
    """Tests on the validation model's coefficients, beside the design's `diagnostics`."""

    def __init__(self, model: ValidationModel, diagnostics: Diagnostics) -> None:
        self._model, self._diagnostics = model, diagnostics
        self._p, self._closed = (
            len(model.residuals),
            len(model.residuals) + len(model.labels.controls),
        )
        self._columns = np.arange(model.coefficients[0].size).reshape(model.memory.terms, -1)
        self._weights = model.coefficients.reshape(self._p, -1)
        designed = np.zeros(self._columns.shape, dtype=bool)
        designed[0] = designed[: diagnostics.lags, : self._closed] = True
        self._extra = self._columns[~designed]

    def design_is_adequate(self) -> bool:
        return not self._matters(self._extra)

    def without_extra_memory(self) -> Array:
        """Return the validation model's best coefficients on the design's regressors alone.

        They keep their bias, so they are the plant that the design is right for.
        """
        estimate = self._model.estimate
        basis, scores = self._evidence(self._extra, estimate.coefficients)
        kept = (
            estimate.coefficients
            - estimate.definite_noise @ scores @ basis.T @ estimate.inverse_factor
        )
        return kept.reshape(self._model.coefficients.shape)

    def likely_cause(self) -> str:
        """Return sentences on why more lags help."""
        diagnostics, lags = self._diagnostics, self._diagnostics.lags
        delay = self._dead_time()
        if delay >= lags:
            cause = f"dead time: a control takes about {delay} step(s) longer than one to act"
        elif self._looks_like_sensor_noise():
            cause = "sensor noise, which makes a fit with few lags forget too fast"
        else:
            cause = "too few lags: the measured signals are not the whole state"
            controls = self._columns[: self._model.memory.lags, self._p : self._closed]
            late = [lag for lag in range(lags, len(controls)) if self._matters(controls[lag])]
            if late:
                cause += f", and a control still acts after a dead time of {late[-1]} step(s)"
        text = f"The likely cause is {cause}."
        if diagnostics.whiteness < SIGNIFICANCE:
            text += f" The residuals are correlated ({diagnostics.residuals.strongest})."
        return text

    def needs_past_disturbances(self) -> bool:
        return self._matters(self._columns[1:, self._closed :].ravel())

    def _dead_time(self) -> int:
        """Return the most steps for which a control that does act has no effect."""
        longest = 0
        for lags in self._columns[: self._model.memory.lags, self._p : self._closed].T:
            acting = (step for step in range(len(lags)) if self._matters(lags[: step + 1]))
            longest = max(longest, next(acting, 0))
        return longest

    def _looks_like_sensor_noise(self) -> bool:
        """Whether each residual is partly undone by the next, as under sensor noise."""
        test = self._diagnostics.residuals
        early = test.autocorrelation[:, : self._diagnostics.lags]
        return bool(early.min() * np.sqrt(test.tested) < ndtri(SIGNIFICANCE / early.size))

    def _matters(self, columns: np.ndarray) -> bool:
        """Whether these regressors have any weight, by Wald's test."""
        scores = self._evidence(columns, self._weights)[1]
        return bool(scores.size and chdtrc(scores.size, np.vdot(scores, scores)) < _ACTING)

    def _evidence(self, columns: np.ndarray, weights: Array) -> tuple[Array, Array]:
        """Return orthonormal directions of error in these coefficients, and their normal scores."""
        estimate = self._model.estimate
        columns = columns[estimate.inverse_factor[:, columns].any(axis=0)]
        basis, T = np.linalg.qr(estimate.inverse_factor[:, columns])
        scaled = np.linalg.solve(estimate.definite_noise, weights[:, columns])
        return basis, np.linalg.solve(T.T, scaled.T).T
