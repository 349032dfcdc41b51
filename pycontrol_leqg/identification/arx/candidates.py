"""Every regression up to some number of lags, from one matrix of sums of products.

That matrix squares the condition number, which is good enough for a choice. The chosen model is
then fitted by QR.
"""

import math

import numpy as np
import scipy.linalg
from scipy.special import chdtrc

from ...data.block import Block
from ...numerics.correlation import lagged_products
from ...numerics.matrices import TINY, Array
from .regressors import INPUT_SHARE, average, rows_at_rest

# The time constants of the averages, in steps. A factor of three apart, they can make up any lag
# between them.
_TIME_CONSTANTS = (3.0, 10.0, 30.0, 100.0)
# An exponential average is offered only if the record is this many of its time constants long.
_SPANS = 15
# A ridge of this share keeps the Cholesky factorization from failing on noise-free data.
_RIDGE = 1e-13
# A residual variance below this comes from that ridge, and is not noise.
_VARIANCE_FLOOR = 1e-10


class Candidates:
    """Regressions of y(t) on a constant, up to `depth` lags, and any of the averages.

    All are on the same samples. With the lags, an average of all the past spans the same as one
    of the older past, so one set of averages serves every number of lags.
    """

    def __init__(self, block: Block, measured: int, depth: int) -> None:
        chosen, size = block.predictable(depth), len(block.signals)
        self.measured, self.size = measured, size
        self.depth, self.samples = depth, int(chosen.sum())
        # An average over more than most episodes would only remember their first values.
        slowest = min(np.median(block.age[chosen]), self.samples / _SPANS)
        self.time_constants = tuple(one for one in _TIME_CONSTANTS if one <= slowest)
        scale = np.maximum(np.linalg.norm(block.centered(), axis=1, keepdims=True), TINY)
        # The sums are ordered as lags 0 to `depth`, the averages, the constant. They are factored
        # with the constant first and y(t) last.
        sums = np.zeros(2 * [1 + size * (1 + depth + len(self.time_constants))])
        for piece in block.pieces():
            self._add(sums, piece, piece.centered() / scale)
        order = [len(sums) - 1, *range(size, len(sums) - 1), *range(measured)]
        sums = sums[np.ix_(order, order)]
        factor = _factor(sums)
        lagged = 1 + depth * size
        self._lags = factor[:lagged, :lagged]
        rest, last = factor[1:lagged, lagged:].reshape(depth, size, -1), factor[lagged:, lagged:]
        explained = np.concatenate([rest.transpose(0, 2, 1) @ rest, [last.T @ last]])
        # The residual covariance of the averages and y(t), after a regression on 0, 1, … lags.
        self._left = explained[::-1].cumsum(axis=0)[::-1]

    def _add(self, sums: Array, block: Block, signals: Array) -> None:
        size, chosen = self.size, block.predictable(self.depth)
        resting = rows_at_rest(block, self.measured)
        averages = (
            average(signals, block.age, constant, resting) for constant in self.time_constants
        )
        present = np.vstack([signals, *averages, np.full(len(chosen), 1 / math.sqrt(self.samples))])
        present *= chosen
        rows, others = np.hstack([*lagged_products(present, signals, self.depth)]), present[size:]
        lagged = rows.shape[1]
        sums[:lagged, :lagged] += _shifted_on(rows[:size], signals, chosen)
        sums[lagged:, :lagged] += rows[size:]
        sums[:lagged, lagged:] += rows[size:].T
        sums[lagged:, lagged:] += others @ others.T

    def inputs_are_free(self) -> bool:
        """Whether the newest inputs are more than a function of the other lags."""
        inputs = np.eye(len(self._lags), self.size - self.measured, k=-1 - self.measured)
        inflation = scipy.linalg.solve_triangular(self._lags, inputs, trans="T")
        return bool((np.linalg.norm(inflation, axis=0) * INPUT_SHARE < 1).all())

    def deviances(self, constants: tuple[float, ...]) -> Array:
        """Return samples × log det of the residual covariance, for each number of lags from 0."""
        p, firsts = self.measured, [self.size * self.time_constants.index(one) for one in constants]
        averages = [first + signal for first in firsts for signal in range(self.size)]
        cross = self._left[:, averages, -p:]
        weights = np.linalg.solve(self._left[:, averages][:, :, averages], cross)
        variances = np.linalg.eigvalsh(self._left[:, -p:, -p:] - cross.transpose(0, 2, 1) @ weights)
        return self.samples * np.log(np.maximum(variances, _VARIANCE_FLOOR)).sum(axis=1)

    def p_value(self, beyond: int) -> float:
        """Return the p-value of the hypothesis that the lags `beyond` this many have no weight."""
        deviances = self.deviances(())
        # The small-sample correction: with few samples left, even a useless regressor lowers the
        # deviance by more than one.
        left = 1 - self.depth * self.size / self.samples
        freedom = (self.depth - beyond) * self.measured * self.size
        return float(chdtrc(freedom, left * (deviances[beyond] - deviances[-1])))


def _factor(sums: Array) -> Array:
    ridge = _RIDGE
    while True:
        sums[np.diag_indices(len(sums))] += ridge
        try:
            return np.linalg.cholesky(sums).T
        except np.linalg.LinAlgError:
            ridge *= 10


def _shifted_on(first_rows: Array, signals: Array, chosen: np.ndarray) -> Array:
    """Return the whole matrix of sums, from its rows for lag 0.

    One more lag on both factors moves a sum back a step: at each unbroken run of `chosen`
    columns, it gains a term at the front and loses one at the end.
    """
    size, width = first_rows.shape
    lags = np.arange(width // size - 1)
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False)) - 1
    gained, lost = (
        signals[:, ends - lags[:, None]].transpose(1, 0, 2).reshape(width - size, len(ends))
        for ends in (edges[::2], edges[1::2])
    )
    change = gained @ gained.T - lost @ lost.T
    sums = np.empty((width, width))
    sums[:size], sums[:, :size] = first_rows, first_rows.T
    for top in range(size, width, size):
        sums[top : top + size, size:] = sums[top - size : top, :-size] + change[top - size : top]
    return sums
