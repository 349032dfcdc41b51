"""A quick regression on a few Laguerre filters, which compares accounts of what a control did."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.signal import lfilter

from ...numerics.matrices import TINY, Array
from ..process.order_search import DECISIVE
from ..process.record import Run

#: It is given at most so many rows,
MOST_ROWS = 6000
# and regresses on about so many of them.
_REGRESSED = 400
# It needs so many for each weight.
_ROWS_PER_WEIGHT = 4
# It has so many filters of each control. A freer model would explain a few steps in any case.
_FILTERS = 6
# Their time constant is tried at these shares of the record.
_TIMES = np.geomspace(1 / 500, 1 / 12, 6)
# This share of each regressor's square is added to it, which outweighs the rounding.
_RIDGE = 1e-12
# Beyond the white noise, an account must leave under this share of what the logged control leaves.
_MUCH_LESS = 0.25
# And that error must be this share of the signal's variance, or the account would change little.
_MATTERS = 1e-4


class LaguerreRegression:
    """The measured signals on filters of the controls, with candidates for one `control`."""

    def __init__(self, runs: Sequence[Run], control: int, time_constant: float) -> None:
        self._pole = math.exp(-1 / time_constant)
        self._stride = max(sum(map(len, runs)) // _REGRESSED, 1)
        starts = []
        for place, run in enumerate(runs):
            # A plant that does not start at rest moves as if from a step before the first row.
            ones = np.ones((1, len(run)))
            own = np.vstack([ones[:, :: self._stride], self._filtered(ones)[0]])
            blocks = [own * (place == other) for other in range(len(runs))]
            others = self._filtered(np.delete(run.u - run.u[:, :1], control, axis=0))
            starts.append(np.vstack([*blocks, *others]))
        self._basis = np.linalg.qr(np.hstack(starts).T)[0]
        y = np.hstack([run.y[:, :: self._stride] for run in runs])
        self._y = self._left(y / (y.std(axis=1, keepdims=True) + TINY)) / np.sqrt(y.shape[1])

    def _filtered(self, signals: Array) -> Array:
        """Filter each signal, and sum it, as (signal, filter, regressed row)."""
        outputs = [signals.cumsum(axis=1), lfilter([0, 1], [1, -self._pole], signals)]
        while len(outputs) <= _FILTERS:
            outputs.append(lfilter([-self._pole, 1], [1, -self._pole], outputs[-1]))
        return np.stack([one[:, :: self._stride] for one in outputs], axis=1)

    def _left(self, X: Array) -> Array:
        return X - X @ self._basis @ self._basis.T

    def errors(self, parts: Sequence[Array], mixes: Array) -> Array:
        """Return the share of each signal's variance that is left, as (candidate, signal).

        Each row of `mixes` makes a candidate control from the rows of each run's `parts`.
        """
        X = self._left(np.concatenate([self._filtered(one - one[:, :1]) for one in parts], axis=-1))
        flat = X.reshape(-1, X.shape[-1])
        cross = (flat @ flat.T).reshape(2 * X.shape[:2])
        gram = np.einsum("cifj,cf->cij", np.tensordot(mixes, cross, 1), mixes)
        ridge = _RIDGE * np.diag(np.einsum("ijij->ij", cross).max(axis=0) + TINY)
        products = np.tensordot(mixes, X @ self._y.T, 1)
        explained = (np.linalg.solve(gram + ridge, products) * products).sum(axis=1)
        left: Array = np.maximum((self._y**2).sum(axis=1) - explained, TINY)
        return left


def best_regression(
    runs: Sequence[Run], control: int, parts: Sequence[Array], mixes: Array
) -> tuple[LaguerreRegression, int, float] | None:
    """Return the regression and the signal that a candidate helps most, and the error to beat.

    The first candidate is the logged control. Return None if no other comes near that error.
    """
    weights = (_FILTERS + 2) * (len(runs) + len(runs[0].u))
    if sum(map(len, runs)) < _ROWS_PER_WEIGHT * weights:
        return None
    longest = max(map(len, runs))
    regressions = [LaguerreRegression(runs, control, longest * share) for share in _TIMES]
    errors = np.array([one.errors(parts, mixes) for one in regressions])
    signal = int((errors.min(axis=(0, 1)) / errors[:, 0].min(axis=0)).argmin())
    plain, least = errors[:, 0, signal].min(), errors[..., signal].min(axis=1)
    y = np.hstack([run.y[signal] for run in runs])
    noise = np.mean(np.diff(y, 2) ** 2) / 6 / (y.var() + TINY)
    by_chance = math.exp(-DECISIVE / min(len(y), _REGRESSED))
    needed = min(noise + _MUCH_LESS * (plain - noise), by_chance * plain)
    if plain < _MATTERS or least.min() > (plain + needed) / 2:
        return None
    return regressions[least.argmin()], signal, needed
