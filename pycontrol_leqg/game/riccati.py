"""Candidate solutions of a game's Riccati equation. None of them is an answer until verified."""

import math

import numpy as np
import slycot
from slycot.exceptions import SlycotError

from ..errors import log_fallback
from ..numerics import dense
from ..numerics.dense import congruence
from ..numerics.matrices import Array, all_finite, symmetric_part
from .deflation import Deflation
from .doubling_step import Equation
from .game import Game
from .stein import MAX_DOUBLINGS_TO_ROUNDING, OVERFLOW

# What the rest of the horizon adds is quadratic in the next A, so this squared norm is rounding.
_SETTLED = 1e-15
# A cost that falls by more than this share has not just been rounded.
_REAL_FALL = 1e-4
# Up to this size, one call of SLICOT takes less time than the calls of NumPy in doubling.
SCHUR_UP_TO_STATES = 14


class UnboundedGame(Exception):
    """The signal that the cost of some finite horizon is already unbounded."""


def doubling(game: Game, terminal: Array | None = None, monotone: bool = False) -> Array | None:
    """Solve by structure-preserving doubling, whose step k gives the cost of a horizon of 2^k.

    `terminal` is the cost at the end of the horizon. It shifts the equation, which admits a
    singular R and a Q that misses unstable modes. Set `monotone` when it is known to lie below
    the solution: the costs must then rise, and `UnboundedGame` is raised when they do not.
    Returns None on a breakdown, or without convergence.
    """
    base = np.zeros((game.n, game.n)) if terminal is None else terminal
    deflation, frame = Deflation(), None

    def lifted(H: Array) -> Array:
        return base + (H if frame is None else congruence(H, frame.T))

    try:
        equation = _standard_form(game, terminal)
        if game.continuous:
            equation = equation.cayley()
        elif game.n > SCHUR_UP_TO_STATES:
            equation = equation.spread()
        P, size = lifted(equation.H), math.inf
        for _ in range(MAX_DOUBLINGS_TO_ROUNDING):
            if (factors := deflation.split(equation.A, size)) is not None:
                base, V = lifted(equation.H), factors[1]
                equation, frame = equation.restricted(*factors), V if frame is None else frame @ V
            equation = equation.doubled()
            if monotone:
                last, P = P, lifted(equation.H)
                _require_growth(game, P, P.diagonal() - last.diagonal())
            size = float(np.vdot(equation.A, equation.A))
            if size < _SETTLED:
                return P if monotone else lifted(equation.H)
            if size * size < _SETTLED and not monotone:
                return lifted(equation.last_H())
            if not size < OVERFLOW:
                break
    except np.linalg.LinAlgError as error:
        log_fallback("Doubling broke down", error)
    return None


def _standard_form(game: Game, terminal: Array | None) -> Equation:
    """Return the equation that P − terminal solves."""
    n, W = game.n, game.W
    if terminal is not None and game.continuous:
        change = np.zeros_like(W)
        change[:n] = terminal @ game.F
        W = W + change + change.T
    elif terminal is not None:
        W = W + congruence(terminal, game.F)
        W[:n, :n] -= terminal
    inputs, cross, J = game.F[:, n:], W[n:, :n], dense.inverse(W[n:, n:])
    if not cross.any():
        return Equation.of(game.A, inputs, J, W[:n, :n])
    V = dense.solve(W[n:, n:], cross)
    return Equation.of(game.A - inputs @ V, inputs, J, symmetric_part(W[:n, :n] - cross.T @ V))


def _require_growth(game: Game, P: Array, rise: Array) -> None:
    fell = (rise < -_REAL_FALL * game.cost_scale(P)).any()
    if fell or not game.has_maximum(game.input_block(P)):
        raise UnboundedGame("the cost of a finite horizon fell, or has no maximum")


def quickest_candidate(game: Game) -> Array | None:
    """Return the stabilizing root, a controller's cost or not, by the faster method."""
    if game.n <= SCHUR_UP_TO_STATES and game.m + game.q:
        return schur_method(game)
    P = doubling(game)
    return doubling(game, np.eye(game.n)) if P is None else P


def schur_method(game: Game) -> Array | None:
    """Solve by SLICOT's SB02OD, which never warns. Return None where it fails."""
    n, inputs = game.n, game.m + game.q
    # Copies, since the routine overwrites arguments that are already in Fortran order.
    F, W = game.F.copy("F"), game.W.copy("F")
    A, B, Q, R, N = F[:, :n], F[:, n:], W[:n, :n], W[n:, n:], W[:n, n:]
    if not (all_finite(game.F) and all_finite(game.W)):
        return None
    try:
        timebase = "C" if game.continuous else "D"
        return symmetric_part(slycot.sb02od(n, inputs, A, B, Q, R, timebase, L=N)[0])
    except SlycotError as error:
        log_fallback("The Schur method failed", error)
        return None
