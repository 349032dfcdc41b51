"""Whether a fit's residuals are uncorrelated with the past."""

import math

import numpy as np

from ..linalg.basics import Array
from ..problem.signals import Labels
from ..results.diagnostics import ResidualTest

# How far beyond the model's own memory the test looks.
_EXTRA_LAGS = 10
_SHOWN_SAMPLES = 300


def check_residuals(
    measured: Array,
    predicted: Array,
    noisy: np.ndarray,
    inputs: Array,
    stamps: np.ndarray,
    labels: Labels,
    model_lags: int,
) -> ResidualTest:
    """`inputs` are centered. Only the residuals of `noisy` signals are more than rounding."""
    residuals = (measured - predicted) * noisy[:, None]
    names, tested = labels.measured, residuals.shape[1]
    lags = max(1, min(model_lags + _EXTRA_LAGS, tested // 4))
    past = np.vstack([residuals, inputs])
    correlation, scores = _lagged_correlation(residuals, past, stamps, lags)
    # Bonferroni's bound holds however the scores depend on each other.
    tail = math.erfc(np.abs(scores).max() / math.sqrt(2))

    lag, signal, source = np.unravel_index(np.abs(scores).argmax(), scores.shape)
    sources = [f"the residual of {name!r}" for name in names]
    sources += [repr(name) for name in labels.controls + labels.disturbances]
    start = max(0, (tested - _SHOWN_SAMPLES) // 4)
    shown = slice(start, start + _SHOWN_SAMPLES)
    return ResidualTest(
        p_value=min(1.0, tail * scores.size),
        strongest=f"the residual of {names[signal]!r} has correlation "
        f"{correlation[lag, signal, source]:.2f} with {sources[source]} {lag + 1} step(s) earlier",
        tested=tested,
        names=names,
        measured=measured[:, shown].copy(),
        predicted=predicted[:, shown].copy(),
        autocorrelation=correlation[:, :, : len(names)].diagonal(axis1=1, axis2=2).T,
    )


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
