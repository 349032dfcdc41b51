"""An ARX model of a log with ample memory, and tests of whether further regressors add to it."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.special import chdtrc

from ...data.block import Block
from ...identification.arx.regressors import Memory, regressors, rows_at_rest
from ...numerics.matrices import TINY, Array
from ...numerics.regression import LeastSquares, Moments, independent_columns, triangular

# The model has at least this many lags, so that what it lacks is not taken for a finding,
_LAGS = 12
# where there are so many samples for each regressor.
_SAMPLES_PER_REGRESSOR = 8
# It has no more regressors than this, to bound the time.
_MAX_REGRESSORS = 130
# The tests use at most so many samples.
_MAX_SAMPLES = 12000
# They use fewer if samples × regressors² would pass this, which is a tenth of a second.
_WORK = 2.5e7
# But they keep so many, which is enough for the effects that are reported.
_ENOUGH = 3500
# The samples come in stretches of this length.
_STRETCH = 256
# A regressor with less than this share of its own is left out. A residual that small is rounding.
_OWN = 1e-7
#: A column has this many more of its episode after it, for tests that look ahead.
AHEAD = 3


class Verdict(NamedTuple):
    """The weights of added regressors, a factor of their covariance, and the p-value of zero."""

    weights: Array
    errors: Array
    p_value: float


def _orthonormal(X: Array, sizes: Array) -> tuple[Array, Array]:
    """Return an orthonormal basis of X's columns, and the M for which it is X M."""
    scaled = np.divide(X, np.maximum(sizes, TINY), order="F")
    Q, R, order = scipy.linalg.qr(scaled, True, mode="economic", pivoting=True, check_finite=False)
    rank = int((np.abs(R.diagonal()) > _OWN).sum())
    M = np.zeros((X.shape[1], rank))
    M[order[:rank]] = np.linalg.inv(R[:rank, :rank])
    return Q[:, :rank], M / np.maximum(sizes, TINY)[:, None]


class Baseline:
    """A regression of the `p` measured signals on their `memory`, at a block's `columns`."""

    def __init__(self, block: Block, p: int, memory: Memory, columns: np.ndarray) -> None:
        self.block, self.p, self.memory, self.columns = block, p, memory, columns
        self.signals = block.signals - block.signals.mean(axis=1, keepdims=True)
        self._resting = rows_at_rest(block, p)
        terms = [*memory.past(self.signals, block.age, self._resting), (self.signals[:p], 0)]
        rows, width = regressors(terms, columns).T, memory.terms * len(self.signals)
        moments = Moments.from_factor(triangular(rows), np.zeros(width + p), len(rows))
        shares, groups = np.full(width, _OWN), memory.groups(len(self.signals))
        kept = independent_columns(moments.centered, range(width), shares, groups)
        estimate, y = LeastSquares.solve(moments, True, kept, p), rows[:, -p:]
        whitened = (rows[:, 1:-p] - moments.mean[:-p]) @ estimate.inverse_factor.T
        self._basis = np.hstack([rows[:, :1] / np.sqrt(len(rows)), whitened])
        #: As (term, signal, measured signal).
        self.coefficients = estimate.coefficients.T.reshape(memory.terms, -1, p)
        self.residuals = self.unexplained(y)
        self._floors = _OWN * np.linalg.norm(y, axis=0)
        self.noisy = np.linalg.norm(self.residuals, axis=0) > self._floors

    @classmethod
    def of(
        cls, block: Block, p: int, validation: Memory, least_lags: int = _LAGS
    ) -> "Baseline | None":
        """Fit as much of that memory, or of `least_lags`, as the log allows, if it allows any."""
        size, goes_on = len(block.signals), np.roll(block.age, -AHEAD) == block.age + AHEAD
        goes_on[-AHEAD:] = False
        for lags in range(max(validation.lags, least_lags), 0, -1):
            memory = Memory(lags, validation.time_constants if lags >= validation.lags else ())
            columns, width = np.flatnonzero(block.predictable(lags) & goes_on), memory.terms * size
            fits = width <= _MAX_REGRESSORS or (lags == 1 and width <= 3 * _MAX_REGRESSORS)
            if not fits or len(columns) < _SAMPLES_PER_REGRESSOR * (width + 2):
                continue
            most = max(min(_MAX_SAMPLES, _WORK / width**2), _ENOUGH)
            # Stretches from all over keep both the steps and the tones.
            stretches = np.arange(len(columns)) // _STRETCH
            columns = columns[stretches % np.ceil(len(columns) / most) == 0]
            # An only step may come before the first sample that has so many lags.
            later = columns[block.age[columns] > lags]
            if (block.signals[p:, later] != block.signals[p:, later - 1]).any(axis=1).all():
                return cls(block, p, memory, columns)
        return None

    @property
    def precision(self) -> Array:
        """The inverse of the residuals' scatter, in which rounding counts as noise."""
        root = np.linalg.inv(
            triangular(np.vstack([self.residuals, np.diag(self._floors + TINY**0.25)]))
        )
        return root @ root.T

    def unexplained(self, X: Array) -> Array:
        """Return the residual of each column of X on the model's regressors."""
        return X - self._basis @ (self._basis.T @ X)

    def effect(self, signal: Array, row: int) -> Array:
        """Return the model's prediction from `signal` in place of that row, as (column, signal)."""
        terms = self.memory.past(signal[None], self.block.age, self._resting)
        return regressors(terms, self.columns)[1:].T @ self.coefficients[:, row]

    def verdict(self, X: Array, target: int, beside: Array | None = None) -> Verdict:
        """Test X's columns as added regressors for one measured signal, with those `beside` them.

        Noise of varying size must not pass for a regressor's effect, so the variance is the larger
        of the usual one and White's.
        """
        residual, own = self.residuals[:, target], self.unexplained(X)
        if beside is not None:
            others = _orthonormal(self.unexplained(beside), np.linalg.norm(beside, axis=0))[0]
            residual, own = (one - others @ (others.T @ one) for one in (residual, own))
        basis, M = _orthonormal(own, np.linalg.norm(X, axis=0))
        scores = basis.T @ residual
        left = residual - basis @ scores
        freedom = len(left) - self._basis.shape[1] - len(scores)
        leverage = np.minimum((basis**2).sum(axis=1) + (self._basis**2).sum(axis=1), 0.9)
        weighted = basis * (left / (1 - leverage))[:, None]
        values, vectors = np.linalg.eigh(weighted.T @ weighted)
        spreads = np.sqrt(np.maximum(values, left @ left / freedom) + TINY)
        statistic = float(((scores @ vectors / spreads) ** 2).sum())
        p_value = float(chdtrc(len(scores), statistic)) if len(scores) else 1.0
        return Verdict(M @ scores, M @ vectors * spreads, p_value)
