"""The test of whether a fit's residuals are uncorrelated with the past."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import erfc, ndtri

from ...data.block import Block
from ...numerics.correlation import lagged_products
from ...numerics.matrices import TINY, Array
from ...problem.inputs.signals import Labels
from ...results.diagnostics import ResidualTest

# How far beyond the model's own memory the diagnostics look.
_EXTRA_LAGS = 10
# A plot of the fit has so many samples, as more could not be told apart.
_SHOWN_SAMPLES = 300
# Episodes are separated by zeros. At most this many are added for each sample, which limits the
# lags that are tested on short episodes.
_PADDING = 4
# A lag is not tested if the pairs of samples that far apart hold less than this share of a signal's
# energy.
_UNPAIRED = 1e-9
# A p-value above this changes no verdict.
_WORTH_A_LOOK = 0.02


@dataclass(frozen=True)
class Correlations:
    """Correlations by (lag − 1, residual, source).

    For white residuals a score is standard normal.
    """

    values: Array
    scores: Array
    tests: int
    sources: list[str]

    def p_values(self) -> Array:
        """Return each lag's p-value by Bonferroni's bound, which holds for dependent scores too."""
        largest = np.abs(self.scores).max(axis=(1, 2))
        return np.minimum(1.0, self.tests * erfc(largest / math.sqrt(2)))

    def strongest(self, names: tuple[str, ...]) -> str:
        lag, signal, source = np.unravel_index(np.abs(self.scores).argmax(), self.scores.shape)
        return (
            f"the residual of {names[signal]!r} has correlation "
            f"{self.values[lag, signal, source]:.2f} with {self.sources[source]} "
            f"{lag + 1} step(s) earlier"
        )


def correlate(
    block: Block, residuals: Array, model_lags: int, labels: Labels, reach: int
) -> Correlations:
    """Correlate residuals with earlier ones, inputs and their changes, up to `reach` steps back.

    `residuals` are those of the columns that are predictable from `model_lags`.
    """
    p, chosen = len(residuals), block.predictable(model_lags)
    inputs, samples = block.signals[p:], len(chosen)
    affordable = _PADDING * samples // int(block.starts.sum())
    reach = max(1, min(reach, int(block.age.max()), residuals.shape[1] // 4, affordable))
    place = np.arange(samples) + reach * (block.starts.cumsum() - 1)
    sources = np.zeros((p + 2 * len(inputs), place[-1] + 1))
    sources[:p, place[chosen]] = residuals
    # After a few steps in the input, a misfit correlates little with the input's level, and
    # strongly with its changes.
    for row, signal in enumerate(inputs, start=p):
        sources[row, place] = signal - signal.mean()
        sources[row + len(inputs), place] = np.diff(signal, prepend=0.0) * ~block.starts
    sources /= np.sqrt(np.einsum("st,st->s", sources, sources) + TINY)[:, None]
    tested = np.zeros((1, sources.shape[1]))
    tested[0, place[chosen]] = 1.0
    values, scores, paired = _scores(sources[:p], sources, tested, reach)
    names = labels.controls + labels.disturbances
    described = [f"the residual of {name!r}" for name in labels.measured]
    described += [*map(repr, names), *(f"the change in {name!r}" for name in names)]
    return Correlations(values, scores, p * int(paired.sum()), described)


def _scores(e: Array, x: Array, tested: Array, reach: int) -> tuple[Array, Array, np.ndarray]:
    """Return the t-statistics of a regression of e on each lag of x. Rows have unit length.

    Its variance is Σ(e − βx)²x², so that noise of varying size raises no alarm. Taking out βx
    keeps a misfit at a few samples from passing as such noise.
    """
    sums = lagged_products(e, x, reach)[1:]
    energy = lagged_products(tested, x, reach, power=2)[1:]
    paired = energy > _UNPAIRED
    # A few samples can be fitted exactly by chance, so the variance is never taken to be below the
    # usual one.
    scores = paired * sums / np.sqrt(np.maximum(energy, _UNPAIRED) / max(tested.sum(), 1))
    # The full variance can only lower a score, so it is needed only where one is high.
    high = np.flatnonzero(np.abs(scores).max(axis=(0, 1)) > -ndtri(_WORTH_A_LOOK / scores.size))
    for source in (slice(row, row + 1) for row in high):
        own = sums[:, :, source]
        slope = own / np.maximum(energy[:, :, source], _UNPAIRED)
        variance = lagged_products(e * e, x[source], reach, power=2)[1:]
        variance -= 2 * slope * lagged_products(e, x[source], reach, power=3)[1:]
        variance += slope**2 * lagged_products(tested, x[source], reach, power=4)[1:]
        careful = np.abs(own) / np.sqrt(np.maximum(variance, TINY))
        scores[:, :, source] = np.clip(scores[:, :, source], -careful, careful)
    return sums, scores, paired


def check_residuals(
    block: Block, residuals: Array, model_lags: int, labels: Labels
) -> ResidualTest:
    """Return the whiteness test of the diagnostics. With nothing to test, its p-value is NaN."""
    p, tested = residuals.shape
    found = correlate(block, residuals, model_lags, labels, model_lags + _EXTRA_LAGS)
    testable = tested > 0 and block.age[block.fresh].max() > model_lags
    start = max(0, (tested - _SHOWN_SAMPLES) // 4)
    shown = slice(start, start + _SHOWN_SAMPLES)
    columns = np.flatnonzero(block.predictable(model_lags))[shown]
    measured = block.signals[:p, columns]
    return ResidualTest(
        p_value=float(found.p_values().min()) if testable else math.nan,
        strongest=found.strongest(labels.measured),
        tested=tested,
        names=labels.measured,
        measured=measured,
        predicted=measured - residuals[:, shown],
        autocorrelation=found.values[:, :, :p].diagonal(axis1=1, axis2=2).T,
    )
