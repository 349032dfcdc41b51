"""The zero-sum linear-quadratic game, and the operators that every solver shares."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NewType

import numpy as np

from . import dense
from .basics import Array, diagonal_scale, is_positive_definite, plus_identity, symmetric_part
from .stein import Motion

#: A gain K or L in the units that the solvers work in: balanced, and with γ scaled to one.
BalancedGain = NewType("BalancedGain", Array)


@dataclass(frozen=True)
class Game:
    """Dynamics F z and stage cost zᵀWz, where z = [x; u; w] and F = [A B G].

    F z is the next state or, if `continuous`, the state's derivative. Γ(P) is the matrix of the
    stage cost plus the change in xᵀPx.

    `u`, with `m` entries, minimizes. `w` maximizes, and W includes its price. With no `w` this
    is the LQR problem, and with no `u` it is the bounded real lemma. `open_weight` is the
    diagonal of the state weight before the loop was closed, where it was. With
    `full_information`, u may answer the present w as well as x.
    """

    F: Array
    W: Array
    m: int
    continuous: bool = False
    open_weight: Array | float = 0.0
    full_information: bool = False
    n: int = field(init=False)
    q: int = field(init=False)
    u: slice = field(init=False)
    w: slice = field(init=False)

    def __post_init__(self) -> None:
        # These are read too often to be properties.
        n, size = self.F.shape
        kept = n + self.m
        vars(self).update(n=n, q=size - kept, u=slice(n, kept), w=slice(kept, None))

    @property
    def A(self) -> Array:
        return self.F[:, : self.n]

    @property
    def B(self) -> Array:
        return self.F[:, self.u]

    @property
    def G(self) -> Array:
        return self.F[:, self.w]

    def with_matrices(self, F: Array, W: Array) -> "Game":
        """As `dataclasses.replace`, in a third of its time."""
        return Game(F, W, self.m, self.continuous, self.open_weight, self.full_information)

    def priced(self, gamma: float) -> "Game":
        """Charge γ²wᵀw, in units of w that make γ one. An infinite γ removes w."""
        kept = self.n + self.m
        if gamma == np.inf:
            return self.with_matrices(self.F[:, :kept], self.W[:kept, :kept])
        divisors = np.array([1.0] * kept + [gamma] * self.q)
        W = self.W / divisors / divisors[:, None]
        W.ravel("K")[kept * (len(W) + 1) :: len(W) + 1] -= 1
        return self.with_matrices(self.F / divisors, W)

    def closed_by(self, K: BalancedGain) -> "Game":
        """The game that is left to w once u = −Kx."""
        n, u, w = self.n, self.u, self.w
        columns = np.concatenate([self.W[:, :n] - self.W[:, u].dot(K), self.W[:, w]], axis=1)
        W = np.concatenate([columns[:n] - K.T.dot(columns[u]), columns[w]])
        F = np.concatenate([self.A - self.B.dot(K), self.G], axis=1)
        return Game(F, symmetric_part(W), 0, self.continuous, self.W.diagonal()[:n])

    def turned(self, T: Array) -> "Game":
        """The game in the state Tᵀx, for an orthogonal T."""
        n, F, W = self.n, T.T @ self.F, self.W.copy()
        F[:, :n], W[:, :n] = F[:, :n] @ T, W[:, :n] @ T
        W[:n] = T.T @ W[:n]
        open_weight = np.broadcast_to(self.open_weight, n) @ T**2
        return Game(
            F, symmetric_part(W), self.m, self.continuous, open_weight, self.full_information
        )

    def motion(self, M: Array) -> Motion:
        return Motion(M, self.continuous)

    def rows(self, P: Array, inputs: slice) -> Array:
        """The rows of Γ(P) for some of u and w."""
        pull = self.F[:, inputs].T.dot(P)
        if not self.continuous:
            return pull.dot(self.F) + self.W[inputs]
        rows = self.W[inputs].copy()
        rows[:, : self.n] += pull
        return rows

    def input_rows(self, P: Array) -> Array:
        return self.rows(P, slice(self.n, None))

    def disturbance_block(self, P: Array) -> Array:
        """The block of Γ(P) that is quadratic in w."""
        direct = self.W[self.w, self.w]
        return direct if self.continuous else self.G.T @ P @ self.G + direct

    def input_block(self, P: Array) -> Array:
        """The block of Γ(P) that is quadratic in u and w."""
        direct, inputs = self.W[self.n :, self.n :], self.F[:, self.n :]
        return direct if self.continuous else inputs.T @ P @ inputs + direct

    def feedforward(self, block: Array) -> Array:
        """From the `input_block`: the Kw of the best answer u = −Kw w to the present w."""
        return dense.solve(block[: self.m, : self.m], block[: self.m, self.m :])

    def has_maximum(self, block: Array) -> bool:
        """From the `input_block`: whether w's price outweighs what it gains."""
        curvature = block[self.m :, self.m :]
        if self.full_information:
            curvature = curvature - block[self.m :, : self.m] @ self.feedforward(block)
        return is_positive_definite(-curvature)

    def saddle_gain(self, P: Array) -> Array | None:
        """The V of the saddle point [u; w] = Vx of zᵀΓ(P)z; None if w has no maximum."""
        n, rows = self.n, self.input_rows(P)
        try:
            if not self.has_maximum(rows[:, n:]):
                return None
            return -dense.solve(rows[:, n:], rows[:, :n])
        except np.linalg.LinAlgError:
            return None

    def _stage_cost(self, V: Array) -> Array:
        """The matrix of the stage cost under [u; w] = Vx."""
        n = self.n
        columns = self.W[:, :n] + self.W[:, n:].dot(V)
        return columns[:n] + V.T.dot(columns[n:])

    def bellman_residual(self, P: Array, V: Array) -> tuple[Array, Array]:
        """Under [u; w] = Vx: the loop matrix M, and the matrix of the stage cost plus change."""
        pushed = self.F[:, self.n :].dot(V)
        stage, M = self._stage_cost(V), self.A + pushed
        if self.continuous:
            return M, symmetric_part(2 * (P @ M) + stage)
        # MᵀPM − P would lose a slow pole's digits. In terms of the step M − I, nothing cancels.
        step = self._drift + pushed
        moved = P.dot(step)
        stage += step.T.dot(moved)
        stage += 2 * moved
        return M, symmetric_part(stage)

    @cached_property
    def _drift(self) -> Array:
        return plus_identity(self.A.copy(), -1)

    def step_back(self, P: Array, V: Array) -> Array:
        """In discrete time: the cost matrix one step before P, under [u; w] = Vx."""
        M = self.A + self.F[:, self.n :] @ V
        return symmetric_part(M.T @ (P @ M) + self._stage_cost(V))

    def cost_scale(self, P: Array) -> Array:
        """Sizes for judging P. They include the weight, as cross terms can cancel P to zero."""
        return diagonal_scale(np.abs(P.diagonal()) + self._state_weight)

    def least_duration(self, P: Array) -> float:
        """A guess: how long the weight of some state takes to add up to its cost."""
        pairs = zip(P.diagonal().tolist(), self._state_weight.tolist(), strict=True)
        return max([1.0, *(cost / weight for cost, weight in pairs if weight > 0)])

    @cached_property
    def _state_weight(self) -> Array:
        return np.abs(self.W.diagonal()[: self.n]) + self.open_weight
