"""A quick regression on a few Laguerre filters, which compares accounts of what a control did."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from ...numerics.matrices import TINY, Array
from ...numerics.regression import coefficients
from ..process.noise_filter import fit_noise
from ..process.record import Run

#: It is given at most so many rows,
MOST_ROWS = 6000
# and regresses on about so many of them.
_REGRESSED = 400
# With fewer for each weight, some candidate would follow any disturbance.
_ROWS_PER_WEIGHT = 16
# It has so many filters of the control. A freer model would explain a few steps in any case.
_FILTERS = 6
# Their time constant is tried at these shares of the record.
_TIMES = np.geomspace(1 / 500, 1 / 12, 6)
# This share of each regressor's square is added to it, which outweighs the rounding.
_RIDGE = 1e-12
# Beyond the white noise, an account must leave under this share of what the logged control leaves.
_MUCH_LESS = 0.5
# And that error must be this share of the signal's variance, or the account would change little.
_MATTERS = 1e-4
# The account must also lower the deviance of the predictions by this much.
_CLEAR = 25.0
# It is refined only if a first, rough candidate leaves under this share of the error.
_PROMISING = 0.9


class LaguerreRegression:
    """The measured signals on filters of the one control, or of candidates in its place."""

    def __init__(self, runs: Sequence[Run], time_constant: float) -> None:
        self._pole = math.exp(-1 / time_constant)
        self._stride = max(sum(map(len, runs)) // _REGRESSED, 1)
        starts = []
        for place, run in enumerate(runs):
            # A plant that does not start at rest moves as if from a step before the first row.
            ones = np.ones((1, len(run)))
            own = np.vstack([ones[:, :: self._stride], self._filtered(ones)[0]])
            starts.append(np.vstack([own * (place == other) for other in range(len(runs))]))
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

    def _regressors(self, parts: Sequence[Array]) -> Array:
        return self._left(np.concatenate([self._filtered(one - one[:, :1]) for one in parts], -1))

    def errors(self, parts: Sequence[Array], mixes: Array) -> Array:
        """Return the share of each signal's variance that is left, as (candidate, signal).

        Each row of `mixes` makes a candidate control from the rows of each run's `parts`.
        """
        X = self._regressors(parts)
        flat = X.reshape(-1, X.shape[-1])
        cross = (flat @ flat.T).reshape(2 * X.shape[:2])
        gram = np.einsum("cifj,cf->cij", np.tensordot(mixes, cross, 1), mixes)
        ridge = _RIDGE * np.diag(np.einsum("ijij->ij", cross).max(axis=0) + TINY)
        products = np.tensordot(mixes, X @ self._y.T, 1)
        explained = (np.linalg.solve(gram + ridge, products) * products).sum(axis=1)
        left: Array = np.maximum((self._y**2).sum(axis=1) - explained, TINY)
        return left

    def residual(self, controls: Sequence[Array], signal: int) -> Array:
        """Return one signal's residual, with each run's control replaced by these."""
        X = self._regressors([one[None] for one in controls])[0]
        left: Array = self._y[signal] - coefficients(X, self._y[signal]) @ X
        return left


class Comparison(NamedTuple):
    """The `regression` and the `signal` that a candidate helps most, and the residual to beat."""

    regression: LaguerreRegression
    signal: int
    plain: Array

    @classmethod
    def of(cls, runs: Sequence[Run], parts: Sequence[Array], mixes: Array) -> "Comparison | None":
        """Return None unless some candidate fits better than the first, the logged control."""
        weights = (_FILTERS + 2) * (len(runs) + 1)
        if sum(map(len, runs)) < _ROWS_PER_WEIGHT * weights:
            return None
        longest = max(map(len, runs))
        regressions = [LaguerreRegression(runs, longest * share) for share in _TIMES]
        errors = np.array([one.errors(parts, mixes) for one in regressions])
        signal = int((errors.min(axis=(0, 1)) / errors[:, 0].min(axis=0)).argmin())
        plain, least = errors[:, 0, signal], errors[..., signal].min(axis=1)
        if plain.min() < _MATTERS or least.min() > _PROMISING * plain.min():
            return None
        residual = regressions[plain.argmin()].residual([run.u[0] for run in runs], signal)
        return cls(regressions[least.argmin()], signal, residual)

    def errors(self, parts: Sequence[Array], mixes: Array) -> Array:
        return self.regression.errors(parts, mixes)[:, self.signal]

    def favors(self, controls: Sequence[Array]) -> bool:
        """Whether these controls both simulate and predict the signal much better.

        A slow disturbance can favor any candidate in a simulation, but not in a prediction.
        """
        residuals = self.plain, self.regression.residual(controls, self.signal)
        before, after = (fit_noise([one], TINY**0.25).size ** 2 for one in residuals)
        plain, ours = (np.mean(one**2) - after for one in residuals)
        gain = len(self.plain) * math.log(before / after)
        return bool(ours < _MUCH_LESS * plain and gain > _CLEAR)
