"""How far a game is from having no solution: a quick and unverified guide for the search for γ∞."""

import math

import numpy as np

from . import dense
from .basics import EPS, Array, all_finite, eigenvalues
from .game import Game
from .riccati import quickest_candidate

# In a search, a residual or a negative eigenvalue below this share of the solution is rounding.
_ROUGH = 1e-6


def root_and_margin(game: Game) -> tuple[Array | None, float]:
    """The stabilizing root, and a number that is positive if it is a controller's cost.

    That is the reciprocal size of the cost before w moves, so it passes through zero where the cost
    grows without bound. It is −inf where no root was found to measure.
    """
    P = quickest_candidate(game)
    if P is None or not all_finite(P):
        return None, -math.inf
    try:
        return P, _margin(game, P)
    except np.linalg.LinAlgError:
        return None, -math.inf


def _margin(game: Game, P: Array) -> float:
    rows, scale = game.input_rows(P), float(game.cost_scale(P).max())
    M, residual = game.bellman_residual(P, -dense.solve(rows[:, game.n :], rows[:, : game.n]))
    if not np.abs(residual).max() <= _ROUGH * scale * max(np.abs(M).max(), 1.0):
        return -math.inf
    if not (game.continuous or game.full_information):
        # Here w's best move is the first to grow without bound, while P is still finite.
        pull = game.G.T.dot(P)
        P = P - pull.T.dot(dense.solve(rows[game.m :, game.w], pull))
    values = eigenvalues(P)
    if values[0] < -_ROUGH * max(scale, values[-1]):
        return 1 / float(values[0])
    return 1 / max(float(values[-1]), EPS) if game.has_maximum(rows[:, game.n :]) else -math.inf
