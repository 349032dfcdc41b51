"""Matrices of about 29 digits, each held as the sum of two in double precision.

A product is made of ordinary ones that happen to be exact, so it runs at the speed of BLAS on any
machine. The splitting is that of K. Ozaki, T. Ogita, S. Oishi and S. M. Rump, "Error-free
transformations of matrix multiplication by using fast routines of matrix multiplication and its
applications".
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .matrices import TINY, power_of_two

# The bits in a double.
_MANTISSA = 53


@dataclass(frozen=True)
class Extended:
    """The matrix ``high + low``, real or complex. `high` is its value in double precision."""

    high: np.ndarray
    low: np.ndarray

    # Makes ``array @ extended`` come here.
    __array_ufunc__ = None

    @classmethod
    def of(cls, X: Matrix) -> Extended:
        return X if isinstance(X, Extended) else cls(X, np.zeros_like(X))

    @classmethod
    def stacked(cls, parts: Iterable[Matrix], axis: int = 0) -> Extended:
        each = [cls.of(part) for part in parts]
        return cls(
            np.concatenate([part.high for part in each], axis),
            np.concatenate([part.low for part in each], axis),
        )

    def mapped(self, exact: Callable[[np.ndarray], np.ndarray]) -> Extended:
        """Apply a linear map that rounds nothing, such as a scaling by powers of two."""
        return Extended(exact(self.high), exact(self.low))

    @property
    def T(self) -> Extended:
        return self.mapped(np.transpose)

    def __getitem__(self, index: Any) -> Extended:
        return Extended(self.high[index], self.low[index])

    def __add__(self, other: Matrix) -> Extended:
        other = Extended.of(other)
        total = _sum(self.high, other.high)
        return _sum(total.high, total.low + (self.low + other.low))

    def __sub__(self, other: Matrix) -> Extended:
        return self + Extended.of(other).mapped(np.negative)

    def __matmul__(self, other: Matrix) -> Extended:
        small = self.low @ Extended.of(other).high
        if isinstance(other, Extended):
            small, other = small + self.high @ other.low, other.high
        return _product(self.high, other, small)

    def __rmatmul__(self, other: np.ndarray) -> Extended:
        return _product(other, self.high, other @ self.low)

    def __mul__(self, factors: np.ndarray) -> Extended:
        """Multiply entry by entry."""
        left, right = (_slices(X, np.abs(X), _MANTISSA // 2 - 1) for X in (self.high, factors))
        return _from_slices(np.multiply, left, right, self.low * factors)

    def solve(self, B: Extended) -> Extended:
        """Return self⁻¹B, by one step of iterative refinement."""
        X = np.linalg.solve(self.high, B.high)
        return _sum(X, np.linalg.solve(self.high, (B - self @ X).high))


Matrix = Extended | np.ndarray


def _sum(a: np.ndarray, b: np.ndarray) -> Extended:
    """Return a + b with no rounding, by Knuth's two-sum."""
    total = a + b
    from_b = total - a
    return Extended(total, (a - (total - from_b)) + (b - from_b))


def _product(A: np.ndarray, B: np.ndarray, small: np.ndarray) -> Extended:
    """Return AB + small."""
    # The slices are cut at each row's or column's largest entry, so even out the units between.
    inner = power_of_two(np.sqrt(_largest(B, 1)) / np.sqrt(_largest(A, 0).T))
    A, B = A * inner.T, B / inner
    # Products of two slices of this many bits add up without rounding, complex ones too.
    bits = (_MANTISSA - (2 * len(B)).bit_length()) // 2
    left, right = _slices(A, _largest(A, 1), bits), _slices(B, _largest(B, 0), bits)
    return _from_slices(np.matmul, left, right, small)


def _largest(X: np.ndarray, axis: int) -> np.ndarray:
    sizes = np.abs(X).max(axis, keepdims=True, initial=0.0)
    return np.where(sizes > 0, sizes, 1.0)


def _slices(X: np.ndarray, sizes: np.ndarray, bits: int) -> list[np.ndarray]:
    """Split numbers of up to these sizes into their leading `bits`, as many more, and the rest."""
    unit = power_of_two(np.maximum(sizes, TINY)) / 2**bits
    first = np.rint(X / unit) * unit
    rest, unit = X - first, unit / 2**bits
    second = np.rint(rest / unit) * unit
    return [first, second, rest - second]


def _from_slices(
    times: Callable[..., np.ndarray], A: list[np.ndarray], B: list[np.ndarray], small: np.ndarray
) -> Extended:
    middle, tail = _sum(times(A[0], B[1]), times(A[1], B[0])), B[1] + B[2]
    rest = times(A[0], B[2]) + times(A[1], tail) + times(A[2], B[0] + tail) + small
    return _sum(times(A[0], B[0]), middle.high) + (middle.low + rest)
