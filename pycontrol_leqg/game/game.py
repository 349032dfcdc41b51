"""The zero-sum linear-quadratic game, and the operators that every solver shares."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, NewType

import numpy as np

from ..loop.closing import close, static_gain
from ..numerics import dense
from ..numerics.extended import Extended
from ..numerics.matrices import (
    Array,
    diagonal_scale,
    gram_factor,
    is_positive_definite,
    symmetric_part,
)
from .stein import Motion

#: A gain K or L in the units that the solvers work in: balanced, and with γ scaled to one.
BalancedGain = NewType("BalancedGain", Array)


class Pricing(NamedTuple):
    """The game before w had a price, the `gamma` that set the price, and the `bound` to prove."""

    unpriced: "Game"
    gamma: float
    bound: float


@dataclass(frozen=True)
class Game:
    """The game with dynamics F z and stage cost zᵀWz, where z = [x; u; w] and F = [A B G].

    F z is the next state or, if `continuous`, the state's derivative. Γ(P) is the matrix of the
    stage cost plus the change in xᵀPx.

    `u`, with `m` entries, minimizes. `w` maximizes, and W includes its price. With no `w` this
    is the LQR problem, and with no `u` it is the bounded real lemma. `open_weight` is the
    diagonal of the state weight before the loop was closed, where it was. With
    `full_information`, u may react to the present w as well as x. `output` is the cost output as a
    map from z, where the cost was stated that way.
    """

    F: Array
    W: Array
    m: int
    continuous: bool = False
    open_weight: Array | float = 0.0
    full_information: bool = False
    output: Array | None = None
    pricing: "Pricing | None" = None
    n: int = field(init=False)
    q: int = field(init=False)
    u: slice = field(init=False)
    w: slice = field(init=False)

    def __post_init__(self) -> None:
        # These are read too often to be properties.
        n, size = self.F.shape
        kept = n + self.m
        vars(self).update(n=n, q=size - kept, u=slice(n, kept), w=slice(kept, None))

    @classmethod
    def of_output(
        cls, F: Array, output: Array, m: int, continuous: bool, full_information: bool = False
    ) -> "Game":
        return cls(F, output.T @ output, m, continuous, 0.0, full_information, output)

    @cached_property
    def cost_output(self) -> Array:
        """The [C E H] for which the stage cost is |Cx + Eu + Hw|², before w has a price."""
        if self.output is not None:
            return self.output
        size = self.n + self.m
        return np.hstack([gram_factor(self.W[:size, :size]), np.zeros((size, self.q))])

    @property
    def A(self) -> Array:
        return self.F[:, : self.n]

    @property
    def B(self) -> Array:
        return self.F[:, self.u]

    @property
    def G(self) -> Array:
        return self.F[:, self.w]

    def with_matrices(
        self, F: Array, W: Array, output: Array | None = None, pricing: Pricing | None = None
    ) -> "Game":
        """Return a copy with other matrices, in a third of the time of `dataclasses.replace`."""
        kind = self.m, self.continuous, self.open_weight, self.full_information
        return Game(F, W, *kind, output, pricing)

    def with_output(self, F: Array, output: Array) -> "Game":
        return self.with_matrices(F, output.T @ output, output)

    def priced(self, gamma: float, bound: float | None = None) -> "Game":
        """Charge γ²wᵀw, in units of w that make γ one. An infinite γ removes w.

        The check holds a solution to γ, unless another `bound` is given.
        """
        kept, pricing = self.n + self.m, Pricing(self, gamma, gamma if bound is None else bound)
        if gamma == math.inf:
            return self.with_matrices(self.F[:, :kept], self.W[:kept, :kept], None, pricing)
        divisors = np.array([1.0] * kept + [gamma] * self.q)
        W = self.W / divisors / divisors[:, None]
        W.ravel("K")[kept * (len(W) + 1) :: len(W) + 1] -= 1
        return self.with_matrices(self.F / divisors, W, None, pricing)

    def loop(self, K: Array) -> Extended:
        """Return the system matrix from the unpriced w to the cost output, under u = −Kx."""
        return close(self.F, self.cost_output, np.eye(*self.F.shape), static_gain(-K))

    def closed_by(self, K: BalancedGain) -> "Game":
        """Return the game that is left to w once u = −Kx."""
        n, u, w = self.n, self.u, self.w
        columns = np.concatenate([self.W[:, :n] - self.W[:, u].dot(K), self.W[:, w]], axis=1)
        W = np.concatenate([columns[:n] - K.T.dot(columns[u]), columns[w]])
        F = np.concatenate([self.A - self.B.dot(K), self.G], axis=1)
        return Game(F, symmetric_part(W), 0, self.continuous, self.W.diagonal()[:n])

    def motion(self, M: Array) -> Motion:
        return Motion(M, self.continuous)

    def rows(self, P: Array, inputs: slice) -> Array:
        """Return the rows of Γ(P) for some of u and w."""
        pull = self.F[:, inputs].T.dot(P)
        if not self.continuous:
            return pull.dot(self.F) + self.W[inputs]
        rows = self.W[inputs].copy()
        rows[:, : self.n] += pull
        return rows

    def input_rows(self, P: Array) -> Array:
        return self.rows(P, slice(self.n, None))

    def disturbance_block(self, P: Array) -> Array:
        """Return the block of Γ(P) that is quadratic in w."""
        direct = self.W[self.w, self.w]
        return direct if self.continuous else self.G.T @ P @ self.G + direct

    def input_block(self, P: Array) -> Array:
        """Return the block of Γ(P) that is quadratic in u and w."""
        direct, inputs = self.W[self.n :, self.n :], self.F[:, self.n :]
        return direct if self.continuous else inputs.T @ P @ inputs + direct

    def feedforward(self, block: Array) -> Array:
        """Return the Kw of the best reply u = −Kw w to the present w, from the `input_block`."""
        return dense.solve(block[: self.m, : self.m], block[: self.m, self.m :])

    def has_maximum(self, block: Array) -> bool:
        """Whether w's price outweighs what it gains, by the `input_block`."""
        curvature = block[self.m :, self.m :]
        if self.full_information:
            curvature = curvature - block[self.m :, : self.m] @ self.feedforward(block)
        return is_positive_definite(-curvature)

    def stationary_gain(self, P: Array) -> tuple[Array, bool]:
        """Return the V for which [u; w] = Vx makes zᵀΓ(P)z stationary, and if it is a saddle."""
        n, rows = self.n, self.input_rows(P)
        return -dense.solve(rows[:, n:], rows[:, :n]), self.has_maximum(rows[:, n:])

    def saddle_gain(self, P: Array) -> Array | None:
        """Return the stationary gain V, or None if it is no saddle point."""
        try:
            V, is_saddle = self.stationary_gain(P)
        except np.linalg.LinAlgError:
            return None
        return V if is_saddle else None

    def stage_cost(self, V: Array) -> Array:
        """Return the matrix of the stage cost under [u; w] = Vx."""
        n = self.n
        columns = self.W[:, :n] + self.W[:, n:].dot(V)
        return columns[:n] + V.T.dot(columns[n:])

    def bellman_residual(self, P: Array, V: Array) -> tuple[Array, Array]:
        """Return the loop matrix M and the residual of Bellman's equation, under [u; w] = Vx."""
        pushed = self.F[:, self.n :].dot(V)
        stage, M = self.stage_cost(V), self.A + pushed
        if self.continuous:
            return M, symmetric_part(2 * (P @ M) + stage)
        # MᵀPM − P would lose a slow pole's digits. In terms of the step M − I, nothing cancels.
        step = self.drift[:, : self.n] + pushed
        moved = P.dot(step)
        stage += step.T.dot(moved)
        stage += 2 * moved
        return M, symmetric_part(stage)

    @cached_property
    def drift(self) -> Array:
        """The map from z to the change in x, in a step or per unit of time."""
        if self.continuous:
            return self.F
        drift, own = self.F.copy(), np.arange(self.n)
        drift[own, own] -= 1
        return drift

    def step_back(self, P: Array, V: Array) -> Array:
        """Return the cost matrix one discrete step before P, under [u; w] = Vx."""
        M = self.A + self.F[:, self.n :] @ V
        return symmetric_part(M.T @ (P @ M) + self.stage_cost(V))

    def cost_scale(self, P: Array) -> Array:
        """Return scales for judging P. They include the weight, as cross terms can cancel P."""
        return diagonal_scale(np.abs(P.diagonal()) + self._state_weight)

    @cached_property
    def _state_weight(self) -> Array:
        return np.abs(self.W.diagonal()[: self.n]) + self.open_weight
