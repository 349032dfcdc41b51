"""What the residuals and the excitation say about a fit."""

import math
import textwrap
from typing import Any

import control as ct
import numpy as np

from ..linalg.basics import Array
from .identification import Fit

# Whiteness is rejected only when it is plainly false.
SIGNIFICANCE = 1e-3

_EXTRA_LAGS = 10
_SHOWN_SAMPLES = 300


class Diagnostics:
    """Checks on the data behind a learned controller.

    Attributes
    ----------
    samples : int
        The number of steps that were fitted.
    lags : int
        The number of lags in the state; 1 for plain state feedback.
    excitation : dict of str to float
        For each signal, the share of its standard deviation that no other regressor explains.
        Near 0, its effect is hard to tell from theirs.
    whiteness : float
        The p-value of the hypothesis that the residuals are uncorrelated with past residuals and
        past inputs.
    white : bool
        Whether `whiteness` is at least 0.001.

    Examples
    --------
    >>> data = lq.collect_data(ct.ss(0.9, 1, 1, 0, dt=1), 2000, G=1, noise_cov=0.1, rng=0)
    >>> diagnostics = lq.learn_from_data(data, 3, Q=1, R=1).diagnostics
    >>> diagnostics.samples, diagnostics.white
    (2000, True)
    """

    def __init__(self, fit: Fit) -> None:
        layout, rows = fit.layout, fit.excerpt.rows
        self.samples, self.lags = fit.samples, layout.lags
        present = slice(layout.inputs + layout.p)
        size = fit.deviation if fit.offset else np.hypot(fit.deviation, fit.mean)
        inflation = np.linalg.norm(fit.inverse_factor[:, present], axis=0) * size[present]
        shares = 1 / (inflation * math.sqrt(fit.samples))
        self.excitation = dict(zip(layout.names, shares.tolist(), strict=False))

        measured = rows[-layout.p :]
        predicted = fit.coefficients @ rows[: -layout.p] + fit.constant[:, None]
        residuals = (measured - predicted) * fit.noisy[:, None]
        past = np.vstack([residuals, rows[: layout.inputs] - fit.mean[: layout.inputs, None]])
        lags = max(1, min(layout.lags + _EXTRA_LAGS, residuals.shape[1] // 4))
        correlation, scores = _lagged_correlation(residuals, past, fit.excerpt.stamps, lags)
        # Bonferroni's bound holds however the scores depend on each other.
        tail = math.erfc(np.abs(scores).max() / math.sqrt(2))
        self.whiteness = min(1.0, tail * scores.size)
        self.white = self.whiteness >= SIGNIFICANCE

        lag, signal, source = np.unravel_index(np.abs(scores).argmax(), scores.shape)
        self._names, self._recorded_w = layout.labels.measured, fit.recorded_disturbance
        sources = [f"the residual of {name!r}" for name in self._names]
        sources += [repr(name) for name in layout.names]
        self._strongest = (
            f"the residual of {self._names[signal]!r} has correlation "
            f"{correlation[lag, signal, source]:.2f} with {sources[source]} "
            f"{lag + 1} step(s) earlier"
        )
        self._autocorrelation = correlation[:, :, : layout.p].diagonal(axis1=1, axis2=2).T
        self._tested = residuals.shape[1]
        start = max(0, (self._tested - _SHOWN_SAMPLES) // 4)
        self._measured, self._predicted = (
            signals[:, start : start + _SHOWN_SAMPLES].copy() for signals in (measured, predicted)
        )

    def plot(self, ax: Any = None) -> ct.ControlPlot:
        """Draw a stretch of the one-step fit, and the residuals' autocorrelation.

        Parameters
        ----------
        ax : array of matplotlib.axes.Axes, optional
            Two for each measured signal. The default is a new figure.

        Returns
        -------
        control.ControlPlot

        Examples
        --------
        >>> data = lq.collect_data(ct.ss(0.9, 1, 1, 0, dt=1), 500, G=1, noise_cov=0.1, rng=0)
        >>> lq.learn_from_data(data, 3, Q=1, R=1).diagnostics.plot().axes.shape
        (1, 2)
        """
        from ..plotting import plot_diagnostics

        return plot_diagnostics(self, ax)

    def __str__(self) -> str:
        shares = ", ".join(f"{name} {share:.2g}" for name, share in self.excitation.items())
        verdict = "white" if self.white else f"correlated, not white: {self._strongest}"
        lines = [
            f"Fitted {self.samples} samples with {self.lags} lag(s).",
            f"Excitation (the share of each signal that is its own): {shares}.",
            f"Residuals: {verdict} (p = {self.whiteness:.2g}).",
        ]
        return "\n".join(textwrap.fill(line, 96, subsequent_indent="  ") for line in lines)

    __repr__ = __str__


def _lagged_correlation(
    residuals: Array, past: Array, stamps: np.ndarray, lags: int
) -> tuple[Array, Array]:
    """Correlations by (lag, residual, past signal), and each as a standard normal score.

    The scores are normalized by their own terms, so noise of varying size raises no alarm.
    """

    def unit_rows(signals: Array) -> Array:
        return signals / np.maximum(np.linalg.norm(signals, axis=1, keepdims=True), 1e-300)

    residuals, past = unit_rows(residuals), unit_rows(past)
    past_squared = past**2
    sums, variances = np.zeros((2, lags, len(residuals), len(past)))
    for lag in range(1, lags + 1):
        later = residuals[:, lag:] * (stamps[lag:] - stamps[:-lag] == lag)
        sums[lag - 1] = later @ past[:, :-lag].T
        variances[lag - 1] = later**2 @ past_squared[:, :-lag].T
    return sums, sums / np.sqrt(np.maximum(variances, 1e-300))
