"""One validated, frozen problem."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..errors import ProblemError
from ..linalg.basics import EPS, TINY, Array, gram_factor
from ..linalg.game import Game
from ..linalg.norms import peak_gain
from .signals import Labels
from .units import StatedGain, Units

Timebase = float | bool | None


@dataclass(frozen=True)
class Problem:
    """A plant and a cost, with the balanced units in which the solvers work.

    `stated` is in the user's units and has no price on w. `output` is the plant's own cost
    output as a map from [x; u; w], where the cost was given that way.
    """

    stated: Game
    labels: Labels
    dt: Timebase
    output: Array | None = None

    @cached_property
    def units(self) -> Units:
        return Units.balancing(self.stated)

    @cached_property
    def balanced(self) -> Game:
        stated, signals = self.stated, self.units.signals
        F = stated.F * signals / self.units.states[:, None]
        W = stated.W * signals * signals[:, None]
        if not (np.isfinite(F).all() and np.isfinite(W).all()):
            raise ProblemError("The plant and weights overflow floating point. Change their units.")
        return Game(F, W, stated.m)

    def game(self, gamma: float) -> Game:
        """The balanced game at the bound `gamma`."""
        return self.balanced.priced(gamma)

    @cached_property
    def cost_output(self) -> Array:
        """[C E H] such that the stage cost is the squared length of Cx + Eu + Hw."""
        if self.output is not None:
            return self.output
        size = self.stated.n + self.stated.m
        factor = gram_factor(self.stated.W[:size, :size])
        return np.hstack([factor, np.zeros((size, self.stated.q))])

    def balanced_output(self) -> Array:
        """`cost_output` on the balanced signals, as a new array."""
        return self.cost_output * self.units.signals

    def closed_loop(self, K: StatedGain) -> tuple[Array, Array, Array, Array]:
        """A, B, C and D from w to the cost output."""
        game, output = self.stated, self.cost_output
        C = output[:, : game.n] - output[:, game.u] @ K
        return game.A - game.B @ K, game.G.copy(), C, output[:, game.w].copy()

    def hinf_norm(self, K: StatedGain) -> float:
        return peak_gain(*self.closed_loop(K))[0]

    def leqg_cost(self, P: Array, gamma: float) -> float:
        """−γ² log det(I − γ⁻²(GᵀPG + HᵀH)), which tends to the H2 cost as γ grows."""
        block = self.stated.disturbance_block(P)
        if not np.isfinite(block).all():
            return np.inf
        values = np.maximum(np.linalg.eigvalsh(block), 0.0)
        shares = np.clip(values / gamma / gamma, TINY, 1 - EPS / 2)
        return float(values @ (-np.log1p(-shares) / shares))
