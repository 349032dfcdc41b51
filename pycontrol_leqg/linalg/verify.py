"""Turn a candidate cost matrix into a proven solution, or reject it."""

from dataclasses import dataclass

import numpy as np

from .basics import EPS, Array, relative_size
from .game import BalancedGain, Game
from .riccati import UnboundedGame, doubling, schur_method
from .stein import decay_doublings, solve_stein

# A residual this small is rounding, and Newton's method cannot better it.
_POLISHED = 1e-12
# Where rounding stops short of that: limits on the residual, and on Newton's estimate of the error.
_ACCEPTED_RESIDUAL = 1e-9
_ACCEPTED_CORRECTION = 1e-5
# Convergence is quadratic, so a candidate that needs more was no candidate.
_MAX_NEWTON_STEPS = 12


@dataclass(frozen=True)
class Solution:
    """A gain that is proven admissible, its cost matrix and the worst disturbance against it.

    The worst-case loop settles in about ``2**doublings`` steps.
    """

    K: BalancedGain
    L: BalancedGain
    P: Array
    doublings: int


def verified(game: Game, P: Array | None) -> Solution | None:
    """Polish P by Newton's method, then check the conditions of the bounded real lemma.

    They are: P solves the equation, Γww(P) ≺ 0, and both A − BK and A − BK + GL are stable.
    P ⪰ 0 follows from these.
    """
    polished = None if P is None else _polish(game, P)
    if polished is None:
        return None
    P, V, M = polished
    K, L = BalancedGain(-V[: game.m]), BalancedGain(V[game.m :])
    doublings = decay_doublings(M)
    if doublings is None or (game.q and decay_doublings(game.A - game.B @ K) is None):
        return None
    return Solution(K, L, P, doublings)


def _polish(game: Game, P: Array) -> tuple[Array, Array, Array] | None:
    floor = EPS * np.abs(P.diagonal()).max()
    best, best_error = None, np.inf
    for _ in range(_MAX_NEWTON_STEPS):
        V = game.saddle_gain(P)
        if V is None:
            return None
        M, residual = game.bellman_residual(P, V)
        scale = game.cost_scale(P) + floor
        error = relative_size(residual, scale)
        if error <= _POLISHED:
            return P, V, M
        correction = solve_stein(M, residual)
        if correction is None:
            return None
        # Slow poles magnify a residual, so Newton's estimate of the error must be small too.
        if error <= _ACCEPTED_RESIDUAL and relative_size(correction, scale) <= _ACCEPTED_CORRECTION:
            if error > best_error / 2:
                break
            best, best_error = (P, V, M), error
        P = P + correction
    return best


def evaluate_policy(game: Game, K: BalancedGain, guess: Array | None = None) -> Solution | None:
    """The exact worst-case cost of u = −Kx, or None if K is not admissible."""
    closed = game.closed_by(K)
    solution = verified(closed, guess)
    if solution is None and decay_doublings(closed.A) is not None:
        try:
            solution = verified(closed, doubling(closed, monotone=True))
        except UnboundedGame:
            return None
        if solution is None and closed.q:
            solution = verified(closed, schur_method(closed))
    return solution and Solution(K, solution.L, solution.P, solution.doublings)
