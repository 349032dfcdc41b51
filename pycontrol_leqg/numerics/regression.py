"""Least squares on a triangular factor that is built block by block."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgecon, dtpqrt

from .matrices import TINY, Array, gram_factor

# LAPACK's panel width for a narrow factor.
_NARROW_PANEL = 4
# A wider panel is quicker once it pays for its set-up,
_WIDE_PANEL = 16
# which is from this many columns.
_WIDE_FACTOR = 40
# A residual this small beside the terms that it is the difference of is rounding.
ROUNDING = 1e-11
# The square of this condition number leaves six digits.
_SQUARABLE = 1e5
# Columns that each have this share of their own cannot magnify rounding enough to hide a relation.
_CLEARLY_OWN = 1e-5
# This is added to the normal equations of unit columns, as modes may all but repeat each other.
_RIDGE = 1e-13


class RunningFactor:
    """An upper triangular T with TᵀT = XᵀX, for all the rows X seen so far.

    Forming XᵀX itself would square the condition number.
    """

    def __init__(self, columns: int) -> None:
        self._T = np.zeros((columns, columns), order="F")
        self.samples = 0
        self._sums: Array | None = None

    def add(self, X: Array) -> None:
        """Take in more rows. X is overwritten, and is fastest in Fortran order."""
        panel = min(len(self._T), _NARROW_PANEL if len(self._T) < _WIDE_FACTOR else _WIDE_PANEL)
        self._T = dtpqrt(0, panel, self._T, X, overwrite_a=1, overwrite_b=1)[0]
        self.samples += len(X)

    @property
    def T(self) -> Array:
        T = np.triu(self._T)
        if self._sums is None:
            return T
        return triangular(np.vstack([T, gram_factor(self._sums)]))

    def add_roughly(self, X: Array) -> None:
        """Take in rows as `add` does, several times as fast, but to only about six digits.

        It forms XᵀX after all, once the rows so far have shown that to be safe.
        """
        if self._sums is None and _condition(self.T) < _SQUARABLE:
            self._sums = np.zeros_like(self._T)
        if self._sums is None:
            self.add(X)
        else:
            self._sums += X.T @ X
            self.samples += len(X)


def _condition(T: Array) -> float:
    """Estimate the condition number, in the best units for the columns."""
    unit = T / np.maximum(np.linalg.norm(T, axis=0), TINY)
    # A triangular matrix is its own LU factorization.
    return 1 / max(dgecon(unit, np.abs(unit).sum(axis=0).max())[0], TINY)


def triangular(X: Array) -> Array:
    """Return an upper triangular T with TᵀT = XᵀX, and no negative entry on its diagonal."""
    T = np.asarray(np.linalg.qr(X, mode="r"))
    return T * np.where(T.diagonal() < 0, -1.0, 1.0)[:, None]


@dataclass(frozen=True)
class Moments:
    """The mean of some samples, and a triangular factor of their scatter about it."""

    mean: Array
    centered: Array
    samples: int

    @classmethod
    def from_factor(cls, T: Array, origin: Array, samples: int) -> "Moments":
        """Return the moments of samples, from the factor T of the rows [1, sample − origin]."""
        return cls(origin + T[0, 1:] / T[0, 0], T[1:, 1:], samples)

    @property
    def spread(self) -> Array:
        """Each column's length about its mean."""
        return np.linalg.norm(self.centered, axis=0)

    @property
    def size(self) -> Array:
        """Each column's length about zero."""
        return np.hypot(self.spread, self.mean * np.sqrt(self.samples))

    def factor(self, offset: bool) -> Array:
        """Return the triangular factor for a regression with a constant term, or without one."""
        if offset:
            return self.centered
        return triangular(np.vstack([self.mean * np.sqrt(self.samples), self.centered]))


def coefficients(columns: Array, targets: Array) -> Array:
    """Fit each target by the `columns`, which are given as rows, by the normal equations."""
    gram = columns @ columns.T
    sizes = np.sqrt(gram.diagonal()) + TINY
    gram = gram / sizes / sizes[:, None] + _RIDGE * np.eye(len(gram))
    found: Array = np.linalg.solve(gram, (targets @ columns.T / sizes).T).T / sizes
    return found


def nested_deviances(factor: Array, samples: int, widths: Iterable[int], floors: Array) -> Array:
    """Return N log det Σ for the regression of the last columns on each number of the first.

    Σ is the covariance of the residuals, to which white noise of the sizes `floors` is added.
    """
    left, noise = factor[:, -len(floors) :] / np.sqrt(samples), np.diag(floors)
    roots = [triangular(np.vstack([left[width:], noise])).diagonal() for width in widths]
    deviances: Array = 2 * samples * np.log(roots).sum(axis=1)
    return deviances


def independent_columns(
    factor: Array, order: Sequence[int], least_share: Array, groups: Sequence[int] = ()
) -> list[int]:
    """Return the columns of `order` with more than their `least_share` outside the earlier ones.

    Among neighbours with the same entry of `groups`, the most independent goes first. One that is
    barely independent would magnify rounding, until an exact relation passed for none.
    """
    lengths = np.linalg.norm(factor, axis=0)
    columns = factor / np.where(lengths > 0, lengths, 1.0)
    least = np.maximum(least_share[order], _CLEARLY_OWN * bool(len(groups)))
    if (triangular(columns[:, order]).diagonal() > least).all():
        return list(order)
    kept: list[int] = []
    basis = np.empty((len(order), len(factor)))
    for _, group in itertools.groupby(order, groups.__getitem__ if len(groups) else None):
        left = list(group)
        while left:
            own, known = columns[:, left], basis[: len(kept)]
            # Gram-Schmidt needs a second sweep to be accurate.
            for _ in range(2):
                own = own - known.T @ (known @ own)
            shares = np.linalg.norm(own, axis=0)
            best = int(np.argmax(shares / least_share[left]))
            if not shares[best] > least_share[left[best]]:
                break
            basis[len(kept)] = own[:, best] / shares[best]
            kept.append(left.pop(best))
    return kept


@dataclass(frozen=True)
class LeastSquares:
    """The regression targets ≈ coefficients @ regressors + constant.

    With Z the regressors, ``inverse_factor.T @ inverse_factor`` is (ZᵀZ)⁻¹, and
    ``noise @ noise.T`` is the residual covariance. Noise below `floor` is rounding.
    """

    coefficients: Array
    constant: Array
    inverse_factor: Array
    noise: Array
    floor: Array
    samples: int
    freedom: int

    @classmethod
    def solve(cls, moments: Moments, offset: bool, kept: list[int], targets: int) -> "LeastSquares":
        """Regress the last `targets` columns on the `kept` ones. The rest get no weight."""
        p, width = targets, len(moments.mean) - targets
        reduced = triangular(moments.factor(offset)[:, [*kept, *range(-p, 0)]])
        inverse_factor = np.zeros((len(kept), width))
        inverse_factor[:, kept] = np.linalg.inv(reduced[:-p, :-p]).T
        coefficients = reduced[:-p, -p:].T @ inverse_factor
        constant = (moments.mean[-p:] - coefficients @ moments.mean[:width]) * offset
        freedom = moments.samples - len(kept) - offset
        terms = np.abs(coefficients) @ moments.size[:width] + moments.size[-p:]
        noise, floor = reduced[-p:, -p:].T / np.sqrt(freedom), ROUNDING * terms / np.sqrt(freedom)
        return cls(coefficients, constant, inverse_factor, noise, floor, moments.samples, freedom)

    def residuals(self, batches: Iterable[Array], origin: Array) -> Array:
        """Return the residuals of batches of [1; sample − origin], with rounding as zero."""
        p = len(self.constant)
        error = np.hstack([-self.coefficients, np.eye(p)])
        weights = np.column_stack([error @ origin - self.constant, error]) * self.noisy[:, None]
        return np.hstack([np.empty((p, 0)), *(weights @ batch for batch in batches)])

    @property
    def noisy(self) -> np.ndarray:
        """Whether each target's residual is more than rounding."""
        return np.linalg.norm(self.noise, axis=1) > self.floor

    @property
    def real_noise(self) -> Array:
        """The factor `noise`, with rounding counted as zero."""
        return self.noise * self.noisy[:, None]

    @property
    def definite_noise(self) -> Array:
        """The factor `noise`, with rounding counted in so that it has an inverse."""
        return triangular(np.vstack([self.noise.T, np.diag(self.floor + TINY)])).T
