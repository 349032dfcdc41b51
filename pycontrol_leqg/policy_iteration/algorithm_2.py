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
    """Return the entries of the paper's vecv, in the order of `numpy.triu_indices`."""
    return [(a, b) for start, a in enumerate(columns) for b in columns[start:]]


def _symmetric(packed: Array, size: int) -> Array:
    """Unfold a last axis that is in the order of `_pairs`."""
    rows, columns = np.triu_indices(size)
    full = np.empty((*packed.shape[:-1], size, size))
    full[..., rows, columns] = full[..., columns, rows] = packed
    return full


def require_suitable(layout: Layout, is_bounded: bool) -> None:
    if is_bounded and layout.inputs == layout.m:
        raise DataError(
            'method="off-policy" needs the disturbance w to have been applied and recorded: '
            "it learns the adversary's effect from it. Give the data its disturbances, pass "
            'gamma=inf for LQR, or use method="least-squares", whose w is the residual.'
        )
    if layout.regressors > MAX_REGRESSORS:
        raise ProblemError(
            f'method="off-policy" is limited to {MAX_REGRESSORS} states, controls and '
            f"disturbances in all, as its cost grows with the fourth power of that number, "
            f'and this data has {layout.regressors}. Use method="least-squares".'
        )


class QuadraticRegression:
    """The regression of vecv(x⁺) on [vecv(z), 1]. With `offset` it has z and x⁺ as well."""

    def __init__(self, layout: Layout, offset: bool) -> None:
        self._layout, self._offset = layout, offset
        # (43)  z̄ = [vecv(z); 1], with the constant first, as column -1.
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
            # (50)  Φ = mean of z̄z̄ᵀ,  Ξ = mean of z̄ vecv(x⁺)ᵀ
            # The factor is [T₁ T₂; 0 T₃], where T₁ᵀT₁ and T₁ᵀT₂ are the sums behind Φ and Ξ.
            self._factor.add(products.T)

    def moments(self) -> Array:
        """Return the M for which zᵀM[a, b]z is the quadratic part of E[x⁺ₐ x⁺_b | z]."""
        count, n, size = len(self._features), self._layout.n, self._layout.regressors
        excitation.require_samples(self._factor.samples, count, 'method="off-policy"')
        root_Phi, root_Xi = np.hsplit(self._factor.T[:count], [count])
        self._require_independent(root_Phi)
        # (46)  θ(X) = Φ†Ξ vecs(X) + Φ†Ψ. The stage cost is known, so Φ†Ψ needs no estimate.
        Phi_inverse_Xi = np.linalg.solve(root_Phi, root_Xi)
        quadratic = _symmetric(Phi_inverse_Xi[-size * (size + 1) // 2 :].T, size)
        # A product of two different signals stands for two entries of the quadratic form.
        quadratic *= (1 + np.eye(size)) / 2
        linear, products = np.split(quadratic, [n * self._offset])
        moments = _symmetric(products.transpose(1, 2, 0), n).transpose(2, 3, 0, 1)
        if self._offset:
            # Centering x⁺ on its exact mean makes the result independent of constant offsets.
            mean = root_Xi[0, :n] / root_Phi[0, 0]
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
                'two levels does this. Use Gaussian dither, or method="least-squares".'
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
        # (40)  Γ(X) = [A B G]ᵀX[A B G] + diag(Q, R, −γ²I), estimated by
        # (52)  vecs(Γ(X)) = Φ†Ξ vecs(X) + Φ†Ψ, in the rows for vecv(z)
        return np.tensordot(X, self._moments) + self._W

    def _Omega(self, Y: Array) -> Array:
        # (59)  Ω(Y) = GYGᵀ, estimated by (60) as the adjoint of X ↦ GᵀXG, the ww block of Φ†Ξ
        return np.tensordot(self._moments[:, :, self._w, self._w], Y)

    def evaluate(self, K: BalancedGain, L: BalancedGain) -> Array | None:
        # (53)  JᵀΓ(P)J − P = 0,  where J = [I; −K; L]
        J, (rows, columns) = np.vstack([np.eye(self._n), -K, L]), self._upper
        # (54)  The same, as a linear equation in vecs(P).
        propagate = (J.T @ self._basis @ J)[:, rows, columns].T
        packed = _solve(np.eye(len(rows)) - propagate, (J.T @ self._W @ J)[rows, columns])
        return None if packed is None else _symmetric(packed, self._n)

    def improve_L(self, K: BalancedGain, P: Array) -> BalancedGain | None:
        # (55)  L = −Γww(P)⁻¹(Γwx(P) − Γwu(P)K)
        Gamma_w = self._Gamma(P)[self._w]
        return _gain(-Gamma_w[:, self._w], Gamma_w[:, : self._n] - Gamma_w[:, self._u] @ K)

    def improve_K(self, P: Array) -> BalancedGain | None:
        Gamma_ww = self._Gamma(P)[self._w, self._w]
        inverse = _solve(Gamma_ww, np.eye(len(Gamma_ww)))
        if inverse is None:
            return None
        # (61)  U = P − PΩ(Γww(P)⁻¹)P,  K = Γuu(U)⁻¹Γux(U)
        U = P - P @ self._Omega(inverse) @ P
        Gamma_u = self._Gamma(U)[self._u]
        return _gain(Gamma_u[:, self._u], Gamma_u[:, : self._n])


def _gain(M: Array, B: Array) -> BalancedGain | None:
    solved = _solve(M, B)
    return None if solved is None else BalancedGain(solved)


def _solve(M: Array, B: Array) -> Array | None:
    try:
        return np.linalg.solve(M, B)
    except np.linalg.LinAlgError as error:
        log_fallback("An estimated update is singular", error)
        return None
