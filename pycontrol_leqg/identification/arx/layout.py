"""The regression's columns, and the state that past outputs and inputs make up."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...data.block import Block, Mask
from ...numerics.matrices import TINY, Array
from ...numerics.regression import ROUNDING, Moments, nested_deviances
from ...problem.inputs.signals import Labels
from .regressors import regressor_batches

# A design at this size takes seconds, and the time grows as its cube.
MAX_LAGGED_STATES = 1000

# The automatic choice takes at most so many lags, which is enough for sensor noise and dead time.
_MAX_LAGS = 40
# Nor does it make more states than this, so that a design stays quick.
_MAX_STATES = 200
# It keeps this many samples for each coefficient, as is usual.
_SAMPLES_PER_COEFFICIENT = 10
# In short episodes it keeps this share of the samples, since each lag costs one of each episode.
_KEPT_SHARE = 2 / 3


@dataclass(frozen=True)
class Layout:
    """A sample as the row [u(t), w(t), y(t), y(t−1), u(t−1), ..., y(t+1)].

    The state runs from y(t) to the oldest past value, so one lag is plain state feedback. Fewer
    lags give a prefix of the same regressors, which lets one factorization fit every order.
    """

    labels: Labels
    lags: int

    @property
    def p(self) -> int:
        return len(self.labels.measured)

    @property
    def m(self) -> int:
        return len(self.labels.controls)

    @property
    def inputs(self) -> int:
        return self.m + len(self.labels.disturbances)

    @property
    def n(self) -> int:
        return self.p + (self.lags - 1) * (self.p + self.m)

    @property
    def regressors(self) -> int:
        return self.inputs + self.n

    @property
    def present(self) -> list[int]:
        """The columns of [y(t); u(t)]."""
        return [*range(self.inputs, self.inputs + self.p), *range(self.m)]

    @property
    def game_order(self) -> list[int]:
        """The columns of [x; u; w]."""
        return [*range(self.inputs, self.regressors), *range(self.inputs)]

    @property
    def next_state(self) -> list[int]:
        """The columns of x(t+1): the new measurement, and then exact shifts."""
        y, width = self.inputs, self.regressors
        shifted = [*range(y, y + self.p), *range(self.m), *range(y + self.p, width)]
        return [*range(width, width + self.p), *shifted][: self.n]

    @property
    def state_labels(self) -> Labels:
        signals = self.labels.measured + self.labels.controls
        memory = tuple(f"{name}(t-{lag})" for lag in range(1, self.lags) for name in signals)
        return replace(self.labels, memory=memory)

    @property
    def names(self) -> tuple[str, ...]:
        labels = self.state_labels
        return labels.controls + labels.disturbances + labels.measured + labels.memory

    @property
    def signals(self) -> list[int]:
        """The row of a block that each column comes from."""
        y, u = range(self.p), range(self.p, self.p + self.m)
        return [*range(self.p, self.p + self.inputs), *y, *[*y, *u] * (self.lags - 1), *y]

    def columns_for(self, fewer: "Layout") -> list[int]:
        """Return the places in this layout of the columns of one with fewer lags."""
        return [*range(fewer.regressors), *range(self.regressors, self.regressors + self.p)]

    def rows(self, block: Block, chosen: Mask) -> Iterator[Array]:
        """Yield batches of [1; the centered columns], with y(t+1) at the `chosen` samples."""
        signals = block.centered()
        y, inputs, pair = signals[: self.p], signals[self.p :], signals[: self.p + self.m]
        older = [(pair, lag) for lag in range(2, self.lags + 1)]
        return regressor_batches([(inputs, 1), (y, 1), *older, (y, 0)], chosen)

    def dynamics(self, coefficients: Array) -> Array:
        """Return [A B G], whose first rows are the fitted coefficients."""
        shifts = np.eye(self.regressors)[self.next_state[self.p :]]
        return np.vstack([coefficients, shifts])[:, self.game_order]


def largest_order(labels: Labels, head: Block, most_regressors: float = math.inf) -> int:
    """Return the most lags that episodes like these can support."""
    # Each lag costs a sample at the start of every episode.
    usable = head.counts(_MAX_LAGS)
    for lags in range(_MAX_LAGS, 1, -1):
        layout = Layout(labels, lags)
        needed = max(_SAMPLES_PER_COEFFICIENT * layout.regressors, _KEPT_SHARE * usable[1])
        if (
            usable[lags] >= needed
            and layout.n <= _MAX_STATES
            and layout.regressors <= most_regressors
        ):
            return lags
    return 1


def best_order(layout: Layout, moments: Moments, offset: bool, penalty: float) -> Layout:
    """Return the layout with the least information criterion, at `penalty` a coefficient."""
    layouts = [Layout(layout.labels, lags) for lags in range(1, layout.lags + 1)]
    widths = np.array([one.regressors for one in layouts])
    floors = (ROUNDING * moments.size[-layout.p :] + TINY) / math.sqrt(moments.samples)
    deviances = nested_deviances(moments.factor(offset), moments.samples, widths, floors)
    return layouts[np.argmin(deviances + penalty * layout.p * widths)]
