"""A log's ARX model, reduced to the states that the data can show."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.linalg import solve_discrete_lyapunov
from scipy.signal import lfilter

from ...loop.grid import off_the_boundary, resolving_grid
from ...loop.systems import Model
from ...numerics.matrices import Array, Matrices, spectral_radius
from ...numerics.regression import coefficients
from ...synthesis.output.truncation import balancing_projection, fewest_states
from .fit import Fit

# A reduced model may differ by the plausible plants' spread, or by this share of the response or
# of its size in the middle of the log's band.
_TOLERANCE = 0.02
# A mode that decays more slowly than this has no useful Gramian, and is kept as it is.
_LASTING = 1e-6
# An unstable model's simulation starts anew before it has grown by e to this power,
_GROWTH = 3.0
# but lasts at least so many rows for each state, or its starts would explain anything.
_ROWS_PER_STATE = 4


class _Truncations:
    """The balanced truncations of a model, which all keep its modes that do not decay."""

    def __init__(self, A: Array, B: Array, C: Array) -> None:
        T, Z, k = scipy.linalg.schur(A, sort=lambda re, im: math.hypot(re, im) > 1 - _LASTING)
        apart = np.eye(len(A))
        if 0 < k < len(A):
            apart[:k, k:] = scipy.linalg.solve_sylvester(T[:k, :k], -T[k:, k:], -T[:k, k:])
        self._left, self._right = np.linalg.solve(apart, Z.T), Z @ apart
        if k < len(A):
            ends = (T[k:, k:], self._left[k:] @ B), (T[k:, k:].T, (C @ self._right[:, k:]).T)
            left, right = balancing_projection(
                *(solve_discrete_lyapunov(F, X @ X.T) for F, X in ends)
            )
            self._left = np.vstack([self._left[:k], left @ self._left[k:]])
            self._right = np.hstack([self._right[:, :k], self._right[:, k:] @ right])
        self.orders = range(max(k, 1), len(self._left) + 1)

    def projection(self, order: int) -> tuple[Array, Array]:
        return self._left[:order], self._right[:, :order]


@dataclass(frozen=True)
class ReducedArx:
    """An ARX model with few states, from the controls to the measured signals."""

    matrices: Matrices

    @classmethod
    def of(cls, fit: Fit, others: Sequence[Model]) -> "ReducedArx":
        """Truncate the fit as far as the spread of `others` that are plausible allows."""
        full = Model(fit.matrices(), continuous=False)
        grid = resolving_grid(off_the_boundary(full.poles, False), False)[1:]
        y, u = np.split(fit.deviation[fit.layout.present], [fit.layout.p])

        def response(model: Model) -> np.ndarray:
            scaled: np.ndarray = model(grid).values * u / y[:, None]
            return scaled

        def size(values: np.ndarray) -> Array:
            sizes: Array = np.linalg.norm(values, axis=(-2, -1))
            return sizes

        whole = response(full)
        typical = np.interp(math.sqrt(math.pi / fit.estimate.samples), grid, size(whole))
        allowed = _TOLERANCE * np.maximum(size(whole), typical)
        if others:
            spread = np.median([size(response(one) - whole) for one in others], axis=0)
            allowed = np.maximum(allowed, 2 * spread)
        A, B, C, D = full.matrices
        truncations = _Truncations(A, B * u, C / y[:, None])

        def truncated(order: int) -> Matrices | None:
            left, right = truncations.projection(order)
            small = left @ A @ right, left @ B, C @ right, D
            return small if (size(response(Model(small, False)) - whole) <= allowed).all() else None

        return cls(fewest_states(truncated, truncations.orders) or full.matrices)

    def stretch(self, rows: int) -> int:
        """Return for how many of so many rows a simulation can run before it grows too far."""
        growth = math.log(max(spectral_radius(self.matrices[0]), 1.0))
        longest = _GROWTH / growth if growth * rows > _GROWTH else rows
        return max(int(longest), _ROWS_PER_STATE * len(self.matrices[0]))

    def simulated(self, y: Array, u: Array, sizes: Array) -> Array:
        """Simulate u from the initial states that best suit y, whose signals have those sizes."""
        (A, B, C, _), rows = self.matrices, y.shape[1]
        (poles, vectors), length = scipy.linalg.eig(A), self.stretch(rows)
        C, B = C @ vectors, np.linalg.solve(vectors, B)
        powers, parts = poles[:, None] ** np.arange(min(length, rows)), []
        for first in range(0, rows, length):
            measured, pushes = y[:, first : first + length], B @ u[:, first : first + length]
            modes = [
                lfilter([0, 1], [1, -pole], push) for pole, push in zip(poles, pushes, strict=True)
            ]
            forced = (C @ modes).real
            free = C.T[:, :, None] * powers[:, None, : forced.shape[1]]
            free = np.concatenate([free.real[poles.imag >= 0], free.imag[poles.imag > 0]])
            if length >= rows:
                free = np.concatenate([free, np.eye(len(C))[:, :, None] * np.ones(rows)])
            columns = (free / sizes[:, None]).reshape(len(free), -1)
            found = coefficients(columns, ((measured - forced) / sizes[:, None]).ravel())
            parts.append(forced + np.tensordot(found, free, 1))
        return np.hstack(parts)
