"""Algorithm 1: the three operations of the dual loop, on a model.

Each is written in the blocks of Γ(P) from (40), which also cover cross terms and continuous time.
"""

import numpy as np

from ..game.game import BalancedGain, Game
from ..numerics import dense
from ..numerics.matrices import Array, frobenius, is_positive_definite


class ModelOracle:
    """The `Oracle` of a priced game. Its first evaluation starts from the cost matrix `near`."""

    is_exact = True

    def __init__(self, game: Game, near: Array) -> None:
        self._game, self._last = game, near

    def evaluate(self, K: BalancedGain, L: BalancedGain) -> Array | None:
        # (28a)  MᵀPM − P + Q + KᵀRK − γ²LᵀL = 0,  where M = A − BK + GL  (27a)
        # Solving for the change from the last P also corrects that matrix's rounding.
        M, residual = self._game.bellman_residual(self._last, np.concatenate([-K, L]))
        change = self._game.motion(M).total(residual, frobenius(self._last))
        if change is None:
            return None
        self._last = self._last + change
        return self._last

    def improve_L(self, K: BalancedGain, P: Array) -> BalancedGain | None:
        game = self._game
        Gamma_w = game.rows(P, game.w)
        Gamma_wx, Gamma_wu, Gamma_ww = Gamma_w[:, : game.n], Gamma_w[:, game.u], Gamma_w[:, game.w]
        if not is_positive_definite(-Gamma_ww):
            return None
        # (28b)  L = (γ²I − GᵀPG)⁻¹ GᵀP(A − BK) = −Γww⁻¹(Γwx − Γwu K)
        return BalancedGain(dense.solve(-Gamma_ww, Gamma_wx - Gamma_wu.dot(K)))

    def improve_K(self, P: Array) -> BalancedGain | None:
        # (17b)  U = P + PG(γ²I − GᵀPG)⁻¹GᵀP
        # (17c)  K = (R + BᵀUB)⁻¹BᵀUA
        # Together they eliminate w from the saddle point of zᵀΓ(P)z, which one solve finds.
        V = self._game.saddle_gain(P)
        return None if V is None else BalancedGain(-V[: self._game.m])
