"""The regressors of every ARX model: past samples, and averages of the older past."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import orth
from scipy.signal import lfilter

from ...data.block import Block, Columns, Mask, batches, earlier
from ...loop.systems import log_polynomial
from ...numerics.matrices import EPS, TINY, Array

# The least share of an input's variation that the past must leave unexplained. It is high enough to
# detect pure feedback in a log that was rounded to single precision or six digits.
INPUT_SHARE = 2e-5
# A trend before a step is real beyond this many standard errors, which noise seldom reaches.
_TREND_ERRORS = 4.0
# Below this share of the signal's range, it is no more than a test rig's usual drift.
_TREND_SHARE = 0.02


#: Some signals as (signal, time), and the number of steps by which they are delayed.
Term = tuple[Array, int]


def regressors(terms: Sequence[Term], columns: Columns) -> Array:
    """Stack a row of ones on the terms' values at those columns."""
    parts = [signals[:, earlier(columns, lag)] for signals, lag in terms]
    return np.concatenate([np.ones((1, parts[0].shape[1])), *parts])


def regressor_batches(terms: Sequence[Term], chosen: Mask) -> Iterator[Array]:
    """Yield the `regressors` at the chosen columns, in batches that fit the cache."""
    for columns in batches(chosen, sum(len(signals) for signals, _ in terms)):
        yield regressors(terms, columns)


def decay(time_constant: float) -> float:
    return float(np.exp(-1 / time_constant))


def rows_at_rest(block: Block, measured: int) -> np.ndarray:
    """Return each episode's rows before its step if it starts as a step test does, or else zero.

    Its inputs are then held, for less time before the step than after it, and its measured signals
    show no trend. Too little comes before such a step to estimate the past, so it is taken as rest.
    """
    y, inputs = np.split(block.signals, [measured])
    starts, age = np.flatnonzero(block.starts), block.age
    ends = np.append(starts[1:], len(age))
    moves = np.flatnonzero(np.append(True, np.diff(inputs).any(axis=0)) | block.starts)
    first, second = (
        np.append(moves, [len(age)] * 2)[np.searchsorted(moves, starts) + later] for later in (1, 2)
    )
    is_step = (first < ends) & (second - first > first - starts) & block.fresh[starts]
    rows = np.where(is_step & (first - starts > 1), first - starts, 0)
    for episode in np.flatnonzero(rows > 2):
        before, whole = (y[:, starts[episode] : end[episode]] for end in (first, ends))
        time = np.linspace(-0.5, 0.5, rows[episode])
        change = before @ time / (time @ time)
        error = (before - change[:, None] * time).std(axis=1, ddof=2) / np.sqrt(time @ time)
        if (
            np.abs(change) > np.maximum(_TREND_ERRORS * error, _TREND_SHARE * np.ptp(whole, 1))
        ).any():
            rows[episode] = 0
    return rows


def average(signals: Array, age: np.ndarray, time_constant: float, resting: np.ndarray) -> Array:
    """Return, for each column, the exponential average of the earlier ones in its episode.

    The signals are centered. Before an episode they are taken to have had their mean over its
    `resting` rows. Without such rows, one that moves slowly is taken to have been near its first
    value, and one that jumps about, near its mean.
    """
    pole = decay(time_constant)
    running = lfilter([0, 1 - pole], [1, -pole], signals)
    # `1 − correlation` of neighbouring samples. It gives the best estimate of the unseen past, for
    # a first-order Markov process.
    power = np.einsum("st,st->s", signals, signals) + TINY
    jumpiness = 1 - np.einsum("st,st->s", signals[:, 1:], signals[:, :-1]) / power
    starts = np.flatnonzero(age == 0)
    guesses = signals[:, starts] / (1 + time_constant * jumpiness[:, None])
    for at in np.flatnonzero(resting):
        guesses[:, at] = signals[:, starts[at] : starts[at] + resting[at]].mean(axis=1)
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
        """Yield batches of [1; the regressors; y(t)], for every column that has this much past.

        Unless an episode starts at rest, its averages start from a guess. Whatever its error could
        explain is projected out, or the fit takes that error's decay for the plant's own motion.
        """
        for piece in block.pieces():
            resting = rows_at_rest(piece, measured) if self.time_constants else np.zeros(0)
            transients = self._start_transients(piece, resting)
            if not transients.size:
                yield from self._rows(piece, measured, resting)
                continue
            sizes = sum(
                rows @ basis for rows, basis in self._paired(piece, measured, resting, transients)
            )
            for rows, basis in self._paired(piece, measured, resting, transients):
                yield rows - sizes @ basis.T

    def _paired(
        self, block: Block, measured: int, resting: np.ndarray, basis: Array
    ) -> Iterator[tuple[Array, Array]]:
        """Yield each batch, with its part of a `basis` on all the columns."""
        done = 0
        for rows in self._rows(block, measured, resting):
            yield rows, basis[done : (done := done + rows.shape[1])]

    def projected_poles(self, block: Block, measured: int) -> Array:
        """Return the poles of the decays that `rows` projects out."""
        bases = (self._start_transients(one, rows_at_rest(one, measured)) for one in block.pieces())
        count = sum(basis.shape[1] for basis in bases)
        return np.resize([decay(constant) for constant in self.time_constants], count)

    def _start_transients(self, block: Block, resting: np.ndarray) -> Array:
        """Return an orthonormal basis of the decays from a wrong start, on predictable columns.

        A few episodes each have their own. Beyond that, their sizes are taken to be linear in an
        episode's first values, since unknowns for each of many episodes would bias the fit.
        """
        if not self.time_constants:
            return np.zeros((0, 0))
        chosen, begins = block.predictable(self.lags), block.fresh[block.starts] & (resting == 0)
        if not (begins.any() and chosen.any()):
            return np.zeros((0, 0))
        signals = block.centered()
        firsts = signals[:, block.starts] / (signals.std(axis=1, keepdims=True) + TINY)
        sizes = orth((np.vstack([np.ones(len(begins)), firsts]) * begins).T)
        decays = np.exp(-np.outer(block.age[chosen] - self.lags, 1 / np.array(self.time_constants)))
        episode = block.starts.cumsum()[chosen] - 1
        return orth((sizes[episode, :, None] * decays[:, None]).reshape(len(decays), -1))

    def _rows(self, block: Block, measured: int, resting: np.ndarray) -> Iterator[Array]:
        signals = block.centered()
        terms = [*self.past(signals, block.age, resting), (signals[:measured], 0)]
        return regressor_batches(terms, block.predictable(self.lags))

    def past(self, signals: Array, age: np.ndarray, resting: np.ndarray) -> list[Term]:
        """Return the lags of some centered signals, and then their averages."""
        averages = [(average(signals, age, one, resting), self.lags) for one in self.time_constants]
        return [*((signals, lag) for lag in range(1, self.lags + 1)), *averages]

    def groups(self, size: int) -> list[int]:
        """Label the regressors: each of the newest lag by itself, and the others by their term."""
        return [*range(-size, 0), *np.repeat(range(1, self.terms), size).tolist()]

    def origin(self, block: Block, measured: int) -> Array:
        """Return what was taken off each of the `rows` but the first."""
        return np.concatenate([np.tile(block.origin, self.terms), block.origin[:measured]])

    def response(self, frequencies: Array) -> np.ndarray:
        """Return each term's transfer function, as (frequency, term)."""
        delays = np.exp(-1j * np.outer(frequencies, np.arange(1, self.lags + 1)))
        poles = np.array([decay(constant) for constant in self.time_constants])
        step, oldest = delays[:, :1], delays[:, -1:]
        return np.hstack([delays, oldest * step * (1 - poles) / (1 - poles * step)])

    def log_denominator(self, frequencies: Array) -> np.ndarray:
        """Return the logarithm of the common denominator of the terms' transfer functions."""
        poles = np.expm1(-1 / np.array(self.time_constants))
        return log_polynomial(poles, frequencies, continuous=False)

    def realization(self, coefficients: Array, controls: int) -> tuple[Array, Array]:
        """Return A and B for a state of y(t), and then the older terms of [y; u]."""
        shift = np.zeros((self.terms, self.terms))
        shift[: self.lags, : self.lags] = np.eye(self.lags, k=-1)
        for term, constant in enumerate(self.time_constants, start=self.lags):
            shift[term, term], shift[term, self.lags - 1] = decay(constant), 1 - decay(constant)
        p, closed = len(coefficients), len(coefficients) + controls
        motion = np.kron(shift, np.eye(closed))
        motion[:p] = coefficients[..., :closed].reshape(p, -1)
        states = np.r_[:p, closed : len(motion)]
        return motion[np.ix_(states, states)], motion[states, p:closed]
