"""Algorithm 2: the game's operators Γ and Ω, estimated from data without a model."""

import numpy as np

from ..data.block import Block
from ..errors import DataError, ProblemError, log_fallback
from ..game.game import BalancedGain
from ..identification.arx import excitation
from ..identification.arx.layout import Layout
from ..numerics.matrices import Array
from ..numerics.regression import RunningFactor
from ..problem.problem import Problem

# The work for each sample grows as the fourth power of n + m + q.
MAX_REGRESSORS = 32
# A product with less than this share of its own follows from the others, but for rounding.
_OWN_SHARE = 1e-12


def _pairs(columns: list[int]) -> list[tuple[int, int]]:
    """The entries of the paper's vecv, in the order of `numpy.triu_indices`."""
    return [(a, b) for start, a in enumerate(columns) for b in columns[start:]]


def _symmetric(packed: Array, size: int) -> Array:
    """Unfold a last axis that is in the order of `_pairs`."""
    rows, columns = np.triu_indices(size)
    full = np.empty((*packed.shape[:-1], size, size))
    full[..., rows, columns] = full[..., columns, rows] = packed
    return full


def require_suitable(layout: Layout) -> None:
    if layout.inputs == layout.m:
        raise DataError(
            'method="off-policy" needs the disturbance w to have been applied and recorded: '
            "it learns the adversary's effect from it. Give the data its disturbances, or "
            'use method="identify", which takes the residual as the disturbance.'
        )
    if layout.regressors > MAX_REGRESSORS:
        raise ProblemError(
            f'method="off-policy" is limited to {MAX_REGRESSORS} states, controls and '
            f"disturbances in all, as its cost grows with the fourth power of that number, "
            f'and this data has {layout.regressors}. Use method="identify".'
        )


class QuadraticRegression:
    """Regresses vecv(x⁺) on [vecv(z), 1]. With `offset`, also on z, and x⁺ as well."""

    def __init__(self, layout: Layout, offset: bool) -> None:
        self._layout, self._offset = layout, offset
        # Column -1 is the constant.
        z, x, one = layout.game_order, layout.next_state, [-1] * offset
        self._features = [(-1, -1), *((c, a) for c in one for a in z), *_pairs(z)]
        self._targets = [*((c, a) for c in one for a in x), *_pairs(x)]
        self._factor = RunningFactor(len(self._features) + len(self._targets))

    def add(self, block: Block) -> None:
        layout, pairs = self._layout, self._features + self._targets
        for rows in layout.rows(block, block.predictable(layout.lags)):
            signals = np.roll(rows, -1, axis=0)
            if not self._offset:
                signals[:-1] += block.origin[layout.signals, None]
            products = np.empty((len(pairs), rows.shape[1]))
            for row, (a, b) in zip(products, pairs, strict=True):
                np.multiply(signals[a], signals[b], out=row)
            self._factor.add(products.T)

    def moments(self) -> Array:
        """The array M for which zᵀM[a, b]z is the quadratic part of E[x⁺ₐ x⁺_b | z]."""
        count, n, size = len(self._features), self._layout.n, self._layout.regressors
        excitation.require_samples(self._factor.samples, count, 'method="off-policy"')
        T = self._factor.T
        self._require_independent(T[:count, :count])
        solved = np.linalg.solve(T[:count, :count], T[:count, count:])
        quadratic = _symmetric(solved[-size * (size + 1) // 2 :].T, size)
        # A product of two different signals stands for two entries of the quadratic form.
        quadratic *= (1 + np.eye(size)) / 2
        linear, products = np.split(quadratic, [n * self._offset])
        moments = _symmetric(products.transpose(1, 2, 0), n).transpose(2, 3, 0, 1)
        if self._offset:
            # Centering x⁺ on its exact mean makes the result independent of constant offsets.
            mean = T[0, count : count + n] / T[0, 0]
            shift = mean[:, None, None, None] * linear
            moments = moments - shift - shift.transpose(1, 0, 2, 3)
        return moments

    def _require_independent(self, T: Array) -> None:
        dependent = np.abs(T.diagonal()) <= _OWN_SHARE * np.linalg.norm(T, axis=0)
        if dependent.any():
            names = [*self._layout.names, "1"]
            a, b = self._features[int(np.argmax(dependent))]
            raise DataError(
                f'method="off-policy" needs the products of the signals to vary independently, '
                f"but {names[a]!r} times {names[b]!r} follows from the others. A signal with only "
                'two levels does this. Use Gaussian dither, or method="identify".'
            )


class DataOracle:
    """The dual loop's three operations, from the moments alone.

    Of the problem it takes the stage cost and the units, and nothing of A, B or G.
    """

    is_exact = False

    def __init__(self, moments: Array, problem: Problem, gamma: float) -> None:
        game = problem.game(gamma)
        self._W, self._n, self._u, self._w = game.W, game.n, game.u, game.w
        size = len(game.W)
        units = problem.units.signals[:size]
        units[game.w] /= gamma
        states = np.outer(units[: game.n], units[: game.n])[:, :, None, None]
        self._moments = moments[:, :, :size, :size] * np.outer(units, units) / states
        self._upper = np.triu_indices(game.n)
        # The linear part of Γ, on the basis of symmetric matrices that the paper's vecs uses.
        self._basis = self._moments[self._upper] * (2 - np.eye(game.n))[self._upper][:, None, None]

    def _Gamma(self, X: Array) -> Array:
        return np.tensordot(X, self._moments) + self._W

    def _Omega(self, Y: Array) -> Array:
        """GYGᵀ, as the adjoint of X ↦ GᵀXG."""
        return np.tensordot(self._moments[:, :, self._w, self._w], Y)

    def evaluate(self, K: BalancedGain, L: BalancedGain) -> Array | None:
        J, (rows, columns) = np.vstack([np.eye(self._n), -K, L]), self._upper
        propagate = (J.T @ self._basis @ J)[:, rows, columns].T
        packed = _solve(np.eye(len(rows)) - propagate, (J.T @ self._W @ J)[rows, columns])
        return None if packed is None else _symmetric(packed, self._n)

    def improve_L(self, K: BalancedGain, P: Array) -> BalancedGain | None:
        rows = self._Gamma(P)[self._w]
        return _gain(-rows[:, self._w], rows[:, : self._n] - rows[:, self._u] @ K)

    def improve_K(self, P: Array) -> BalancedGain | None:
        curvature = self._Gamma(P)[self._w, self._w]
        inverse = _solve(curvature, np.eye(len(curvature)))
        if inverse is None:
            return None
        rows = self._Gamma(P - P @ self._Omega(inverse) @ P)[self._u]
        return _gain(rows[:, self._u], rows[:, : self._n])


def _gain(M: Array, B: Array) -> BalancedGain | None:
    solved = _solve(M, B)
    return None if solved is None else BalancedGain(solved)


def _solve(M: Array, B: Array) -> Array | None:
    try:
        return np.linalg.solve(M, B)
    except np.linalg.LinAlgError as error:
        log_fallback("An estimated update is singular", error)
        return None
