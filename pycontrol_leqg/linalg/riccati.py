"""Candidate solutions of a game's Riccati equation. None of them is an answer until verified."""

import numpy as np
import slycot
from slycot.exceptions import SlycotError

from . import blocked
from .basics import Array, is_positive_definite, symmetric_part
from .game import Game
from .stein import MAX_DOUBLINGS_TO_ROUNDING, OVERFLOW, central_rate, flush_tiny

# What the rest of the horizon adds is quadratic in the next A, so this squared norm is rounding.
_SETTLED = 1e-15
# A cost that falls by more than this share has not just been rounded.
_REAL_FALL = 1e-4


class UnboundedGame(Exception):
    """The cost of some finite horizon is already unbounded."""


def doubling(game: Game, terminal: Array | None = None, monotone: bool = False) -> Array | None:
    """Structure-preserving doubling: step k gives the cost of a horizon of 2^k.

    `terminal` is the cost at the end of the horizon. It shifts the equation, which admits a
    singular R and a Q that misses unstable modes. Set `monotone` when it is known to lie below
    the solution: the costs must then rise, and `UnboundedGame` is raised when they do not.
    Returns None on a breakdown, or without convergence.
    """
    n = game.n
    base = np.zeros((n, n)) if terminal is None else terminal
    try:
        A, S, H = _standard_form(game, terminal)
        if game.continuous:
            A, S, H = _cayley(A, S, H)
        identity = np.eye(n)
        for _ in range(MAX_DOUBLINGS_TO_ROUNDING):
            solved = blocked.solve(identity + S @ H, np.hstack([A, S]))
            increment = A.T @ (H @ solved[:, :n])
            H = flush_tiny(symmetric_part(H + increment))
            if monotone:
                _require_growth(game, base + H, increment)
            advanced = A @ solved
            size = np.einsum("ij,ij->", advanced[:, :n], advanced[:, :n])
            if size < _SETTLED:
                return base + H
            if not size < OVERFLOW:
                break
            S = flush_tiny(symmetric_part(S + advanced[:, n:] @ A.T))
            A = flush_tiny(np.ascontiguousarray(advanced[:, :n]))
    except np.linalg.LinAlgError:
        pass
    return None


def _standard_form(game: Game, terminal: Array | None) -> tuple[Array, Array, Array]:
    """A, S and H such that X = P − terminal solves X = AᵀX(I + SX)⁻¹A + H.

    In continuous time the equation is AᵀX + XA − XSX + H = 0.
    """
    n, W = game.n, game.W
    if terminal is not None and game.continuous:
        change = np.pad(terminal @ game.F, ((0, len(W) - n), (0, 0)))
        W = W + change + change.T
    elif terminal is not None:
        W = W + game.F.T @ terminal @ game.F
        W[:n, :n] -= terminal
    inputs, cross = game.F[:, n:], W[n:, :n]
    S = inputs @ np.linalg.solve(W[n:, n:], inputs.T)
    if not cross.any():
        return game.A, S, W[:n, :n]
    V = np.linalg.solve(W[n:, n:], cross)
    return game.A - inputs @ V, S, symmetric_part(W[:n, :n] - cross.T @ V)


def _cayley(A: Array, S: Array, H: Array) -> tuple[Array, Array, Array]:
    """The discrete-time equation that has the same solution as a continuous-time one."""
    n = len(A)
    shift = central_rate(np.block([[A, -S], [-H, -A.T]]))
    shifted = A - shift * np.eye(n)
    # The shift may be near an unstable pole, so A − shift is never inverted by itself.
    inverse = 2 * shift * np.linalg.inv(np.block([[shifted, -S], [H, shifted.T]]))
    top, bottom = inverse[:n], inverse[n:]
    return np.eye(n) + top[:, :n], symmetric_part(top[:, n:]), -symmetric_part(bottom[:, :n])


def _require_growth(game: Game, P: Array, increment: Array) -> None:
    fell = (increment.diagonal() < -_REAL_FALL * game.cost_scale(P)).any()
    if fell or not is_positive_definite(-game.disturbance_block(P)):
        raise UnboundedGame


def schur_method(game: Game) -> Array | None:
    """SLICOT's SB02OD, which reports by errors alone and never warns. None where it fails."""
    n, inputs = game.n, game.m + game.q
    # Copies, since the routine overwrites arguments that are already in Fortran order.
    A, B, Q, R, N = (
        np.array(block, order="F")
        for block in (game.A, game.F[:, n:], game.W[:n, :n], game.W[n:, n:], game.W[:n, n:])
    )
    if not (np.isfinite(game.F).all() and np.isfinite(game.W).all()):
        return None
    try:
        timebase = "C" if game.continuous else "D"
        return symmetric_part(slycot.sb02od(n, inputs, A, B, Q, R, timebase, L=N)[0])
    except SlycotError:
        return None
