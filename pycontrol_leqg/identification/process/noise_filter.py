"""The noise of one signal: a random walk, for drift, and an autoregression.

It is the ARIMA(k, 1, 1) model of Box and Jenkins, "Time Series Analysis". Without the walk, drift
would pass for slow dynamics, and the ranges would be far too narrow.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.signal import lfilter

from ...numerics.matrices import Array

# The autoregression has at most this order.
_MAX_ORDER = 10
# So many rates of drift are tried, evenly in the logarithm, from one record's length to one row.
_DRIFTS = 12
# A fit takes up part of any drift. So the fastest is taken whose deviance is within this of the
# best.
_DRIFT_BENEFIT = 2.0
# What lasts longer than a lag with this pole is a disturbance that a control should reject, not
# noise.
_SLOWEST_NOISE = 0.9
# The frequencies over which a spectrum is averaged, which resolve that lag.
_BAND = np.linspace(0, math.pi, 2000)


@dataclass(frozen=True)
class NoiseFilter:
    """White noise of that `size`, times (1 − pole/z) / ((1 − 1/z) · polynomial(1/z)).

    With a `pole` of one there is no drift. The first row has no past, so it counts by its `share`.
    """

    pole: float = 1.0
    polynomial: Array = field(default_factory=lambda: np.ones(1))
    size: float = 1.0
    share: float = 1.0

    def whitened(self, values: Array) -> Array:
        if self.pole == 1:
            return values
        white: Array = lfilter(np.convolve(self.polynomial, [1, -1]), [1, -self.pole], values)
        return white

    def response(self, frequencies: Array) -> np.ndarray:
        """Return the filter's frequency response, without the drift."""
        back = np.exp(-1j * frequencies)
        slow = (1 - self.pole * back) / (1 - max(self.pole, _SLOWEST_NOISE) * back)
        return self.size * slow / np.polyval(self.polynomial[::-1], back)

    @property
    def deviation(self) -> float:
        """The standard deviation of the noise, without the drift."""
        return math.sqrt(np.mean(np.abs(self.response(_BAND)) ** 2))

    @property
    def roughness(self) -> float:
        """The standard deviation of white noise that changes as much from row to row."""
        return math.sqrt(np.mean(np.abs(self.response(_BAND)) ** 2 * (1 - np.cos(_BAND))))


def fit_noise(residuals: Sequence[Array], floor: float) -> NoiseFilter:
    """Fit a noise filter to `residuals` of any offset, plus white noise of the size `floor`."""
    rows, found = sum(map(len, residuals)), []
    for pole in 1 - np.geomspace(1 / rows, 1, _DRIFTS):
        covariances, unknown_start = np.zeros(_MAX_ORDER + 1), 0.0
        for run in residuals:
            rest, start = lfilter([1, -1], [1, -pole], [run, np.ones(len(run))])
            rest -= start * (start @ rest) / (start @ start)
            covariances += np.correlate(np.append(rest, np.zeros(_MAX_ORDER)), rest)
            unknown_start += math.log(start @ start)
        covariances /= rows
        covariances[0] += floor**2
        criterion, polynomial, variance = _autoregression(covariances, rows)
        share = math.sqrt(variance / covariances[0])
        found.append(
            (criterion + unknown_start, NoiseFilter(pole, polynomial, math.sqrt(variance), share))
        )
    best = min(criterion for criterion, _ in found)
    return [noise for criterion, noise in found if not criterion > best + _DRIFT_BENEFIT][-1]


def _autoregression(covariances: Array, rows: int) -> tuple[float, Array, float]:
    """Return the least BIC, with its polynomial and variance, by Levinson's recursion."""
    polynomial, variance = np.ones(1), float(covariances[0])
    best = rows * math.log(variance), polynomial, variance
    for order in range(1, len(covariances)):
        reflection = -float(polynomial @ covariances[order:0:-1]) / variance
        polynomial = np.append(polynomial, 0) + reflection * np.append(0, polynomial[::-1])
        variance *= 1 - reflection**2
        if (criterion := rows * math.log(variance) + order * math.log(rows)) < best[0]:
            best = criterion, polynomial, variance
    return best
