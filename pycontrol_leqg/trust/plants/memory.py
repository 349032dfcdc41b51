"""What the richer model remembers: some lags of every signal, and averages of the older past."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from ...data.block import Block, batches, earlier
from ...numerics.matrices import EPS, TINY, Array

# The least share of an input's variation that the past must leave unexplained. It is high enough to
# detect pure feedback in a log that was rounded to single precision or six digits.
INPUT_SHARE = 2e-5


def decay(time_constant: float) -> float:
    return float(np.exp(-1 / time_constant))


def average(signals: Array, age: np.ndarray, time_constant: float) -> Array:
    """For each column, the exponential average of the ones before it in its episode.

    The signals are centered. Before an episode, one that moves slowly is taken to have been near
    its first value, and one that jumps about, near its mean.
    """
    pole = decay(time_constant)
    running = lfilter([0, 1 - pole], [1, -pole], signals)
    # `1 − correlation` of neighbouring samples. It gives the best estimate of the unseen past, for
    # a first-order Markov process.
    power = np.einsum("st,st->s", signals, signals) + TINY
    jumpiness = 1 - np.einsum("st,st->s", signals[:, 1:], signals[:, :-1]) / power
    starts = np.flatnonzero(age == 0)
    guesses = signals[:, starts] / (1 + time_constant * jumpiness[:, None])
    # Each guess takes the place of what the average carried over from the episode before.
    near = np.flatnonzero(age < -time_constant * np.log(EPS))
    episode = np.searchsorted(starts, near, side="right") - 1
    running[:, near] += (guesses - running[:, starts])[:, episode] * pole ** age[near]
    return running


@dataclass(frozen=True)
class Memory:
    """The regressors for y(t), each a set of [y; u; w]: lags 1 to `lags`, then the averages."""

    lags: int
    time_constants: tuple[float, ...] = ()

    @property
    def terms(self) -> int:
        return self.lags + len(self.time_constants)

    def rows(self, block: Block, measured: int) -> Iterator[Array]:
        """Batches of [1; the regressors; y(t)], for every column that has this much past."""
        for piece in block.pieces():
            yield from self._rows(piece, measured)

    def _rows(self, block: Block, measured: int) -> Iterator[Array]:
        signals, size = block.centered(), len(block.signals)
        sources = [(signals, lag) for lag in range(1, self.lags + 1)]
        sources += [(average(signals, block.age, one), self.lags) for one in self.time_constants]
        for columns, count in batches(block.predictable(self.lags), self.terms * size + measured):
            rows = np.empty((1 + self.terms * size + measured, count))
            rows[0] = 1.0
            for term, (source, lag) in enumerate(sources):
                rows[1 + term * size :][:size] = source[:, earlier(columns, lag)]
            rows[-measured:] = signals[:measured, columns]
            yield rows

    def at(self, signals: Array, age: np.ndarray, columns: np.ndarray) -> Array:
        """The regressors alone, of any centered signals, for those columns."""
        terms = [signals[:, columns - lag] for lag in range(1, self.lags + 1)]
        terms += [average(signals, age, one)[:, columns - self.lags] for one in self.time_constants]
        return np.vstack(terms)

    def origin(self, block: Block, measured: int) -> Array:
        """What was taken off each of those rows but the first."""
        return np.concatenate([np.tile(block.origin, self.terms), block.origin[:measured]])

    def response(self, frequencies: Array) -> np.ndarray:
        """Each term's transfer function, as (frequency, term)."""
        delays = np.exp(-1j * np.outer(frequencies, np.arange(1, self.lags + 1)))
        poles = np.array([decay(constant) for constant in self.time_constants])
        step, oldest = delays[:, :1], delays[:, -1:]
        return np.hstack([delays, oldest * step * (1 - poles) / (1 - poles * step)])

    def shift(self) -> Array:
        """S for which the terms move on as ``terms⁺ = S @ terms``, the newest lag apart."""
        S = np.zeros((self.terms, self.terms))
        S[: self.lags, : self.lags] = np.eye(self.lags, k=-1)
        for term, constant in enumerate(self.time_constants, start=self.lags):
            S[term, term], S[term, self.lags - 1] = decay(constant), 1 - decay(constant)
        return S
