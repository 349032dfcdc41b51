"""One validated, frozen problem."""

import math
import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import control as ct
import numpy as np

from ..errors import ProblemError
from ..game.game import Game
from ..game.riccati import quickest_candidate
from ..loop.response import Response
from ..loop.sweep import Sweep
from ..numerics.matrices import EPS, TINY, Array, split_system
from .inputs import arguments
from .inputs.signals import Labels
from .units import StatedGain, Units

Timebase = float | bool | None

# Of the gain that w would have if nothing cancelled. Its square is 1e4 times rounding.
_RESOLVED_SHARE = 1e-6


def period_of(dt: Timebase) -> float:
    """Return the period, or one in continuous time or where it is not given."""
    return float(dt or 1.0)


@dataclass(frozen=True)
class Problem:
    """A plant and a cost, with the balanced units in which the solvers work.

    `stated` is in the user's units and has no price on w. The last `integrators` states are the
    controller's.
    """

    stated: Game
    labels: Labels
    dt: Timebase
    integrators: int = 0
    undiscounted: "Problem | None" = None
    discount: float = 1.0

    def discounted(self, discount: object) -> "Problem":
        """Return the game on (√β A, √β B, G), whose gain is optimal if step t has the weight βᵗ.

        Its w(t) is the real one times √β to the power t + 1, as it is paid for a step later. So a
        feedthrough from w to the cost output is divided by √β.
        """
        if isinstance(discount, int | numbers.Real) and discount == 1 and discount is not True:
            return self
        beta, game = arguments.number(discount, "discount, if not 1,", below=1.0), self.stated
        if game.continuous:
            raise ProblemError(
                "discount is a factor for each step, so it needs a discrete-time plant."
            )
        F = np.hstack([math.sqrt(beta) * game.F[:, : game.n + game.m], game.G])
        shrunk = game.with_matrices(F, game.W)
        if game.output is not None:
            output = game.output.copy()
            output[:, game.w] /= math.sqrt(beta)
            shrunk = game.with_output(F, output)
        return replace(self, stated=shrunk, undiscounted=self, discount=beta)

    @property
    def real(self) -> "Problem":
        """The problem with the plant as it is, whatever the discount."""
        return self.undiscounted or self

    @property
    def is_disturbed(self) -> bool:
        game = self.stated
        return bool(game.G.any() or game.W[game.w].any())

    @cached_property
    def units(self) -> Units:
        return Units.balancing(self.stated)

    @cached_property
    def balanced(self) -> Game:
        return self.units.balanced_game(self.stated)

    def game(self, gamma: float) -> Game:
        """Return the balanced game at the bound `gamma`, or at the `resolution` if that is more."""
        return self.balanced.priced(max(gamma, self.resolution), gamma)

    @cached_property
    def lqr_candidate(self) -> Array | None:
        """The balanced cost matrix at γ = ∞, unchecked."""
        return quickest_candidate(self.game(math.inf))

    @cached_property
    def resolution(self) -> float:
        """The smallest bound that rounding in P cannot decide.

        It matters only where a control can cancel w's effect on the cost, so that γ∞ is zero.
        """
        game = self.balanced
        output_gains = np.sqrt(np.abs(game.W.diagonal()[: game.n]))
        return _RESOLVED_SHARE * max(output_gains.dot(np.abs(game.G)).tolist(), default=0.0)

    def closed_loop(self, K: StatedGain) -> tuple[Array, Array, Array, Array]:
        """Return A, B, C and D of the loop from w to the cost output."""
        return split_system(self.stated.loop(K).high, self.stated.n)

    def system(self, matrices: Iterable[Array], **names: Sequence[str]) -> ct.StateSpace:
        """Return a python-control system in this timebase, with these names for its signals."""
        # python-control would analyze a system with dt=None in continuous time.
        dt = True if self.dt is None else self.dt
        labels = {kind: list(given) for kind, given in names.items()}
        return ct.StateSpace(*matrices, dt=dt, remove_useless_states=False, **labels)

    def plant(self) -> ct.StateSpace:
        """Return the system from [w; u] to the measured signals."""
        game, labels = self.stated, self.labels
        C = np.eye(len(labels.measured), game.n)
        return self.system(
            (game.A, np.hstack([game.G, game.B]), C, np.zeros((len(C), game.q + game.m))),
            inputs=labels.disturbances + labels.controls,
            outputs=labels.measured,
            states=labels.measured + labels.memory,
        )

    def hinf_norm(self, K: StatedGain) -> float:
        return Sweep(Response(self.stated.loop(K), self.stated.n, self.stated.continuous)).norm

    def leqg_cost(self, P: Array, gamma: float) -> float:
        """Return −γ² log det(I − γ⁻²(GᵀPG + HᵀH)), which tends to the H2 cost as γ grows.

        In continuous time it is trace(GᵀPG) at any γ, and infinite unless H is zero.
        """
        game = self.stated
        block = game.disturbance_block(P)
        if game.continuous:
            return np.inf if block.any() else max(float(np.vdot(game.G, P @ game.G)), 0.0)
        if not np.isfinite(block).all():
            return np.inf
        values = np.maximum(np.linalg.eigvalsh(block), 0.0)
        shares = np.clip(values / gamma / gamma, TINY, 1 - EPS / 2)
        return float(values @ (-np.log1p(-shares) / shares))
