"""The distance of a game from having no solution, as a guide for the search for γ∞."""

import contextlib
import math
from functools import cached_property

import numpy as np

from ..errors import log_fallback
from ..numerics import dense
from ..numerics.matrices import EPS, Array, all_finite, eigenvalues
from .game import Game
from .riccati import quickest_candidate
from .roots import Root, accurate_root, is_admissible, polished

# A rough root's residual, and its negative part, are below this share of its size.
_ROUGH = 1e-6


class Equilibrium:
    """A priced game's stabilizing root, which is found only as accurately as it is asked for."""

    def __init__(self, game: Game) -> None:
        self.game = game

    @cached_property
    def candidate(self) -> Array | None:
        return quickest_candidate(self.game)

    @cached_property
    def polished(self) -> Root | None:
        return polished(self.game, self.candidate)

    @cached_property
    def root(self) -> Root | None:
        """An accurate root, or None if none was found, which proves nothing."""
        root = self.polished
        if root is None or not root.is_accurate or root.is_admissible is None:
            root = accurate_root(self.game, self.candidate)
        return None if root is None or root.is_admissible is None else root

    def P(self, accurate: bool) -> Array | None:
        if not accurate and self._is_close:
            return self.candidate
        root = self.root if accurate else self.polished
        return None if root is None else root.P

    @cached_property
    def _is_close(self) -> bool:
        game, P = self.game, self.candidate
        with contextlib.suppress(np.linalg.LinAlgError):
            if P is not None and all_finite(P):
                M, residual = game.bellman_residual(P, game.stationary_gain(P)[0])
                size = game.cost_scale(P).max() * max(np.abs(M).max(), 1.0)
                return bool(np.abs(residual).max() <= _ROUGH * size)
        return False

    def slack(self, accurate: bool) -> float | None:
        """Return a number that is positive if the root is a controller's cost.

        It is the reciprocal size of the cost before w moves, so it passes through zero where that
        cost grows without bound.
        """
        game, P = self.game, self.P(accurate)
        if P is None:
            return None
        block = game.input_block(P)
        if accurate and self.root is not None:
            admissible = self.root.is_admissible
        else:
            admissible = game.has_maximum(block) and is_admissible(game, P, 0.0, _ROUGH)
        if admissible is None:
            return None
        if not (game.continuous or game.full_information):
            # Here w's best move is the first to grow without bound, while P is still finite.
            pull = game.G.T.dot(P)
            try:
                P = P - pull.T.dot(dense.solve(block[game.m :, game.m :], pull))
            except np.linalg.LinAlgError as error:
                log_fallback("The game has no margin at this bound", error)
                return 0.0
        values = eigenvalues(P)
        if admissible:
            return 1 / max(float(values[-1]), EPS)
        return 1 / float(values[0]) if values[0] < 0 else -math.inf
