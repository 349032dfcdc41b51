"""Turn a candidate cost matrix into a proven solution, or reject it."""

from dataclasses import dataclass

import numpy as np

from .basics import (
    EPS,
    Array,
    all_finite,
    frobenius,
    is_positive_definite,
    plus_identity,
    relative_size,
    symmetric_part,
)
from .game import BalancedGain, Game
from .riccati import UnboundedGame, doubling, schur_method
from .stein import Motion

# No step of Newton's method is worth taking once the residual is below the first number and the
# error below the second, or a crude bound on the error below the third.
_POLISHED, _SMALL_ERROR, _SMALL_BOUND = 1e-12, 1e-9, 3e-8
# A cost's size tells the loop's duration, to within about this share.
_LIKELY_SHORT = 0.1
# Where rounding stops short of that: limits on the residual, and on Newton's estimate of the error.
_ACCEPTED_RESIDUAL = 1e-9
_ACCEPTED_CORRECTION = 1e-5
# Convergence is quadratic, so a candidate that needs more was no candidate.
_MAX_NEWTON_STEPS = 12
# The sizes of a balanced P at which other axes can help. Beyond them, turning would lose too much.
_LOPSIDED, _TOO_LARGE = 1e2, 1e13


@dataclass(frozen=True)
class Solution:
    """A gain that is proven admissible, its cost matrix and the worst disturbance against it.

    The worst-case loop settles in about the time `duration`.
    """

    K: BalancedGain
    L: BalancedGain
    P: Array
    duration: float


def verified(game: Game, P: Array | None) -> Solution | None:
    """Polish P by Newton's method, then check the conditions of the bounded real lemma.

    They are: P solves the equation, Γww(P) ≺ 0, and both A − BK and A − BK + GL are stable.
    P ⪰ 0 follows from these.
    """
    if P is None or not all_finite(P):
        return None
    return _checked(game, P) or _checked_along_axes(game, P)


def _checked_along_axes(game: Game, P: Array) -> Solution | None:
    """Where P is huge in some directions, its rounding hides the others until they are axes."""
    values, T = np.linalg.eigh(P)
    if not (values[0] > -_ACCEPTED_CORRECTION * values[-1] and _LOPSIDED < values[-1] < _TOO_LARGE):
        return None
    found = _checked(game.turned(T), np.diag(values))
    if found is None:
        return None
    K, L = BalancedGain(found.K @ T.T), BalancedGain(found.L @ T.T)
    P = symmetric_part(T @ found.P @ T.T)
    # Turning rounds exact zeros away, which could give a control a reach that it does not have.
    if not _settles_undisturbed(game, K, L, P):
        return None
    return Solution(K, L, P, found.duration)


def _checked(game: Game, P: Array) -> Solution | None:
    polished = _polish(game, P)
    if polished is None:
        return None
    P, V, motion, error = polished
    K, L = BalancedGain(-V[: game.m]), BalancedGain(V[game.m :])
    if not motion.is_stable:
        return None
    # Given the rest, A − BK is stable just if P ⪰ 0. A clear margin settles that at less cost.
    settled = not game.q or is_positive_definite(plus_identity(P.copy(), -len(P) * error))
    if not settled and not _settles_undisturbed(game, K, L, P):
        return None
    return Solution(K, L, P, motion.duration)


def _settles_undisturbed(game: Game, K: Array, L: Array, P: Array) -> bool:
    if game.full_information:
        # At the saddle point, part of K is the answer to w = Lx.
        K = K - game.feedforward(game.input_block(P)) @ L
    return game.motion(game.A - game.B @ K).is_stable


def _polish(game: Game, P: Array) -> tuple[Array, Array, Motion, Array] | None:
    """A slow pole magnifies a residual, so what must be small is the error that it implies.

    The last result bounds that error, for each state.
    """
    best, best_error, floor = None, np.inf, 0.0
    for _ in range(_MAX_NEWTON_STEPS):
        V = game.saddle_gain(P)
        if V is None:
            break
        M, residual = game.bellman_residual(P, V)
        motion, scale = game.motion(M), game.cost_scale(P) + floor
        size = relative_size(residual, scale)
        # Newton's step finds the duration on its way, so it goes first if it is likely to be due.
        is_due = size > _POLISHED or size * game.least_duration(P) > _LIKELY_SHORT * _SMALL_BOUND
        if not is_due and size * motion.duration <= _SMALL_BOUND:
            return P, V, motion, _SMALL_BOUND * scale
        correction = motion.total(residual, frobenius(P))
        if correction is None:
            break
        error = relative_size(correction, scale)
        # The terms of a continuous residual, and so its rounding, grow with the loop's speed.
        speed = max(np.abs(M).max(), 1.0) if game.continuous else 1.0
        if size <= _ACCEPTED_RESIDUAL * speed and error <= _ACCEPTED_CORRECTION:
            if error <= _SMALL_ERROR and size <= _POLISHED:
                return P, V, motion, _SMALL_ERROR * scale
            if error <= _SMALL_ERROR and _is_polished(game, P + correction, V, scale):
                # The gains are right already, and keeping them keeps the proof of stability.
                return P + correction, V, motion, _SMALL_ERROR * scale
            if error > best_error / 2:
                break
            best, best_error = (P, V, motion, _ACCEPTED_CORRECTION * scale), error
        # Where the solution is zero, each step would shrink the scale as much as the error.
        floor = floor or EPS * np.abs(P.diagonal()).max()
        P = P + correction
    return best


def _is_polished(game: Game, P: Array, V: Array, scale: Array) -> bool:
    size = relative_size(game.bellman_residual(P, V)[1], scale)
    return size <= _POLISHED and game.has_maximum(game.input_block(P))


def evaluate_policy(
    game: Game, K: BalancedGain, guess: Array | None = None, persistent: bool = True
) -> Solution | None:
    """The exact worst-case cost of u = −Kx, or None if K is not admissible.

    Unless `persistent`, it is None too where doubling alone cannot tell.
    """
    closed = game.closed_by(K)
    solution = verified(closed, guess)
    if solution is None and closed.motion(closed.A).is_stable:
        try:
            solution = verified(closed, doubling(closed, monotone=True))
        except UnboundedGame:
            return None
        if solution is None and closed.q and persistent:
            solution = verified(closed, schur_method(closed))
    return solution and Solution(K, solution.L, solution.P, solution.duration)
