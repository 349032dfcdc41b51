"""The zero-sum linear-quadratic game, and the operators that every solver shares."""

from dataclasses import dataclass
from typing import NewType

import numpy as np

from .basics import Array, diagonal_scale, is_positive_definite, symmetric_part

#: A gain K or L in the units that the solvers work in: balanced, and with γ scaled to one.
BalancedGain = NewType("BalancedGain", Array)


@dataclass(frozen=True)
class Game:
    """Dynamics x⁺ = F z and stage cost zᵀWz, where z = [x; u; w] and F = [A B G].

    `u`, with `m` entries, minimizes. `w` maximizes, and W includes its price. With no `w` this
    is the LQR problem, and with no `u` it is the bounded real lemma. `open_weight` is the
    diagonal of the state weight before the loop was closed, where it was.
    """

    F: Array
    W: Array
    m: int
    open_weight: Array | float = 0.0

    @property
    def n(self) -> int:
        return self.F.shape[0]

    @property
    def q(self) -> int:
        return self.F.shape[1] - self.n - self.m

    @property
    def u(self) -> slice:
        return slice(self.n, self.n + self.m)

    @property
    def w(self) -> slice:
        return slice(self.n + self.m, None)

    @property
    def A(self) -> Array:
        return self.F[:, : self.n]

    @property
    def B(self) -> Array:
        return self.F[:, self.u]

    @property
    def G(self) -> Array:
        return self.F[:, self.w]

    def priced(self, gamma: float) -> "Game":
        """Charge γ²wᵀw, in units of w that make γ one. An infinite γ removes w."""
        kept = self.n + self.m
        if gamma == np.inf:
            return Game(self.F[:, :kept], self.W[:kept, :kept], self.m)
        F, W = self.F.copy(), self.W.copy()
        F[:, kept:] /= gamma
        W[:, kept:] /= gamma
        W[kept:] /= gamma
        W[kept:, kept:] -= np.eye(self.q)
        return Game(F, W, self.m)

    def closed_by(self, K: BalancedGain) -> "Game":
        """The game that is left to w once u = −Kx."""
        n, u, w = self.n, self.u, self.w
        columns = np.hstack([self.W[:, :n] - self.W[:, u] @ K, self.W[:, w]])
        W = np.vstack([columns[:n] - K.T @ columns[u], columns[w]])
        F = np.hstack([self.A - self.B @ K, self.G])
        return Game(F, symmetric_part(W), 0, self.W.diagonal()[:n])

    def input_rows(self, P: Array) -> Array:
        """The u and w rows of Γ(P) = FᵀPF + W."""
        return (self.F[:, self.n :].T @ P) @ self.F + self.W[self.n :]

    def disturbance_block(self, P: Array) -> Array:
        """The block of Γ(P) that is quadratic in w."""
        return self.G.T @ P @ self.G + self.W[self.w, self.w]

    def saddle_gain(self, P: Array) -> Array | None:
        """The V of the saddle point [u; w] = Vx of zᵀΓ(P)z; None if w has no maximum."""
        n, m = self.n, self.m
        rows = self.input_rows(P)
        if not is_positive_definite(-rows[m:, n + m :]):
            return None
        try:
            return -np.linalg.solve(rows[:, n:], rows[:, :n])
        except np.linalg.LinAlgError:
            return None

    def bellman_residual(self, P: Array, V: Array) -> tuple[Array, Array]:
        """Under [u; w] = Vx: the loop matrix M, and MᵀPM + stage cost − P."""
        n = self.n
        M = self.A + self.F[:, n:] @ V
        columns = self.W[:, :n] + self.W[:, n:] @ V
        return M, symmetric_part(M.T @ (P @ M) - P + columns[:n] + V.T @ columns[n:])

    def cost_scale(self, P: Array) -> Array:
        """Sizes for judging P. They include the weight, as cross terms can cancel P to zero."""
        weight = np.abs(self.W.diagonal()[: self.n]) + self.open_weight
        return diagonal_scale(np.abs(P.diagonal()) + weight)
