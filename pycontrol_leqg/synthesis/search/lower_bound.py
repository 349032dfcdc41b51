"""A lower bound on γ∞: what a sinusoid of w costs against a control that knows all its future.

On real plants γ∞ is often just that, and then no search is needed. Any frequency gives a true
bound. So a quick sum over modes picks the frequency, and an exact solve gives the value there.
"""

import math

import numpy as np

from ...errors import fallback
from ...game.game import Game
from ...numerics.matrices import EPS, Array
from .modal_sweep import ModalSweep, boundary_point

# If w has over twice so many entries, the sweep follows only this many likely directions.
_DIRECTIONS = 8
# Each of up to so many rounds adds the worst direction at the frequency found.
_DIRECTION_ROUNDS = 4
# A cost's rounding error is under this share of its terms.
_ROUNDING = 8 * EPS
# It is subtracted, unless it is below this share of the cost.
_NEGLIGIBLE = 1e-5
# A rise of this share does not call for another round.
_FLAT = 1e-9


def sinusoid_lower_bound(game: Game, P: Array) -> float:
    """Return the bound for a balanced, unpriced game with LQR's cost P, or zero if none."""
    best = 0.0
    with fallback("No sinusoid's lower bound was found", np.linalg.LinAlgError):
        sweep = ModalSweep(game, P)
        directions: Array = np.eye(game.q)
        if game.q > 2 * _DIRECTIONS:
            felt = game.G.T @ P @ game.G + game.W[game.w, game.w]
            steady = np.linalg.eigh(felt)[1][:, -_DIRECTIONS // 2 :]
            directions = _span(steady, sweep.resonant_directions(_DIRECTIONS // 2))
        for _ in range(_DIRECTION_ROUNDS):
            cost, worst_direction = _exact_cost(game, sweep.along(directions).worst_frequency())
            last, best = best, max(best, cost)
            if directions.shape[1] == game.q or best <= last * (1 + _FLAT):
                break
            directions = _span(directions, worst_direction)
    return math.sqrt(best)


def _span(real: Array, more: np.ndarray) -> Array:
    return np.linalg.qr(np.column_stack([real, more.real, more.imag]))[0]


def _exact_cost(game: Game, frequency: Array) -> tuple[float, np.ndarray]:
    """Return the cost of the worst unit w at that frequency, and that w."""
    n, size, point = game.n, game.n + game.m, boundary_point(game, frequency)
    conditions, states = np.zeros((size + n, size + n), dtype=complex), np.arange(n)
    conditions[:size, :size], conditions[size:, :size] = game.W[:size, :size], game.F[:, :size]
    conditions[states + size, states] -= point
    conditions[:size, size:] = conditions[size:, :size].conj().T
    pull = np.concatenate([game.W[:size, size:], game.G])
    replies = np.linalg.solve(conditions, pull)
    # In this form an error in the solve is of second order, which leaves the rounding of the terms.
    costs = game.W[game.w, game.w] - pull.T @ replies
    costs += replies.conj().T @ (conditions @ replies - pull)
    if not np.isfinite(costs).all():
        raise np.linalg.LinAlgError
    values, ws = np.linalg.eigh(costs)
    worst_direction = ws[:, -1]
    sizes = np.abs(replies @ worst_direction)
    terms = sizes @ np.abs(conditions) @ sizes + np.abs(game.W[game.w, game.w]).max()
    cost, doubt = float(values[-1]), float(_ROUNDING * terms)
    return cost if doubt <= _NEGLIGIBLE * cost else cost - doubt, worst_direction
