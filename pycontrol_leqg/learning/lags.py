"""The regression's columns, and the state that past outputs and inputs make up."""

from dataclasses import dataclass, replace

import numpy as np

from ..data.episode import Episode
from ..linalg.basics import Array
from ..linalg.regression import triangular
from ..problem.signals import Labels

# A design at this size takes seconds, and the time grows as its cube.
MAX_LAGGED_STATES = 1000

# Limits on the automatic choice.
_MOST_LAGS = 40
_MOST_STATES = 200
_SAMPLES_PER_COEFFICIENT = 10
_KEPT_SHARE = 2 / 3

# No limit in `largest_order` binds beyond this much data, so a stream is read ahead no further.
LOOK_AHEAD = 5000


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
    def row_names(self) -> tuple[str, ...]:
        return self.names + self.labels.measured

    def fill(self, rows: Array, episode: Episode, start: int) -> None:
        """Write the samples from t = `start` on into the columns of `rows`."""
        y, u, w = episode.arrays
        past = [(array, lag) for lag in range(1, self.lags) for array in (y, u)]
        top = 0
        for array, lag in [(u, 0), (w, 0), (y, 0), *past, (y, -1)]:
            rows[top : top + len(array)] = array[:, start - lag : start - lag + rows.shape[1]]
            top += len(array)

    def dynamics(self, coefficients: Array) -> Array:
        """[A B G], whose first rows are the fitted coefficients."""
        shifts = np.eye(self.regressors)[self.next_state[self.p :]]
        return np.vstack([coefficients, shifts])[:, self.game_order]


def largest_order(labels: Labels, transitions: list[int]) -> int:
    """The most lags that episodes of these lengths can support."""
    lengths = np.array(transitions)
    for lags in range(_MOST_LAGS, 1, -1):
        layout = Layout(labels, lags)
        # Each lag costs a sample at the start of every episode.
        usable = np.maximum(lengths - (lags - 1), 0).sum()
        needed = max(_SAMPLES_PER_COEFFICIENT * layout.regressors, _KEPT_SHARE * lengths.sum())
        if usable >= needed and layout.n <= _MOST_STATES:
            return lags
    return 1


def best_order(layout: Layout, factor: Array, samples: int, penalty: float, floor: Array) -> Layout:
    """The number of lags with the least information criterion, at `penalty` a coefficient.

    Residuals below `floor`, one size for each output, count as rounding.
    """

    def criterion(candidate: Layout) -> float:
        residual = np.vstack([factor[candidate.regressors :, -layout.p :], np.diag(floor)])
        log_det = 2 * np.log(triangular(residual).diagonal()).sum()
        return float(samples * log_det + layout.p * candidate.regressors * penalty)

    return min((Layout(layout.labels, lags) for lags in range(1, layout.lags + 1)), key=criterion)
