"""The refinement of a candidate into an accurate root of a game's Riccati equation.

A slow pole magnifies a residual, so what must be small is the error that the residual implies.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..errors import fallback
from ..numerics.dense import congruence, solve
from ..numerics.extended import Extended
from ..numerics.matrices import (
    EPS,
    SMALL,
    Array,
    all_finite,
    decay_rates,
    frobenius,
    is_positive_definite,
    plus_identity,
    relative_size,
    symmetric_part,
)
from .game import BalancedGain, Game
from .riccati import doubling
from .stein import Motion

# Errors and residuals are relative to the diagonals of P and Q. Newton's method ends at this error.
_SMALL_ERROR = 1e-9
# No step is taken if the residual is below this, which is near rounding,
_SMALL_RESIDUAL = 1e-12
# and the residual times the settling time, which bounds the error, is below this.
_SMALL_BOUND = 3e-8
# Double precision is not enough for a root that rounding in W can move by more than this.
_SMALL_NOISE = 1e-6
# Defect correction ends at this error.
_FULLY_CORRECTED = 1e-12
# Where rounding stops either method sooner, this error is accepted.
_ACCEPTED_ERROR = 1e-5
# Both methods converge quadratically, so a candidate that needs more steps is given up.
_MAX_STEPS = 6
# The safety factor on an estimate of the error.
_SURELY = 10
# A discount rate, in balanced time, that moves a lightly damped pole clear of rounding.
_DISCOUNT = 1e-4


@dataclass(frozen=True)
class Root:
    """The stabilizing root P of a `game`, its stationary gain V, and the `motion` under that.

    `error` is what the last step showed. `noise` is what rounding in W may add, as a share of the
    largest cost, and no residual shows that.
    """

    game: Game
    P: Array
    V: Array
    is_saddle: bool
    motion: Motion
    residual: Array
    error: float
    noise: float

    @property
    def is_accurate(self) -> bool:
        return self.error <= _SMALL_BOUND and self.noise <= _SMALL_NOISE

    @cached_property
    def is_admissible(self) -> bool | None:
        return is_admissible(self.game, self.P, self.error, self.noise) if self.is_saddle else False


def is_admissible(game: Game, P: Array, error: float, noise: float) -> bool | None:
    """Whether a stabilizing root, at which w has a maximum, is a controller's cost: P ⪰ 0.

    If not, no controller meets the bound. It is None where the errors in P leave that open.
    """
    scale = game.cost_scale(P)
    doubt = _SURELY * (max(error, _FULLY_CORRECTED) * scale + noise * scale.max())
    # On a large game the test below takes too long to spend on a P that is singular to rounding.
    enough = doubt if game.n <= SMALL else -_FULLY_CORRECTED * scale
    if is_positive_definite(plus_identity(P.copy(), -enough)):
        return True
    if not is_positive_definite(plus_identity(P.copy(), doubt)):
        return False
    # Given the rest, P ⪰ 0 just if the loop is stable without w.
    rows, seen = game.input_rows(P), game.m if game.full_information else game.m + game.q
    K = solve(rows[:seen, game.n : game.n + seen], rows[:seen, : game.n])[: game.m]
    poles = np.linalg.eigvals(game.drift[:, : game.n] - game.B @ K)
    return True if (decay_rates(poles, game.continuous) > 0).all() else None


def polished(game: Game, P: Array | None) -> Root | None:
    """Refine P by Newton's method in double precision, which rounding may stop short."""
    if P is None or not all_finite(P):
        return None
    rough, last = None, math.inf
    with fallback("Newton's method broke down", np.linalg.LinAlgError):
        for _ in range(_MAX_STEPS):
            V, is_saddle = game.stationary_gain(P)
            M, residual = game.bellman_residual(P, V)
            motion, scale = game.motion(M), game.cost_scale(P)
            size, noise = relative_size(residual, scale), EPS * motion.magnification
            root = Root(game, P, V, is_saddle, motion, residual, size * motion.duration, noise)
            if size <= _SMALL_RESIDUAL and root.error <= _SMALL_BOUND:
                return root
            correction = motion.total(residual, frobenius(P))
            if correction is None or not (error := relative_size(correction, scale)) < last / 2:
                break
            if error <= _ACCEPTED_ERROR:
                rough = replace(root, error=error)
            P, last = P + correction, error
            if error <= _SMALL_ERROR:
                # So small a change leaves the gains as they were, and no residual but rounding.
                return replace(root, P=P, residual=np.zeros_like(P), error=error)
    return rough


def corrected(game: Game, P: Array | None, K: BalancedGain | None = None) -> Root | None:
    """Refine P by defect correction, in which its error solves a Riccati equation of its own.

    That equation is formed from the cost output, in extended precision. So it keeps what W loses
    in being squared, and unlike a Newton step it finds the stabilizing root from a P that is not.
    With `K`, the root is that of the game which u = −Kx leaves to w.
    """
    if P is None or not all_finite(P):
        return None
    free, last = game if K is None else game.closed_by(K), math.inf
    with fallback("Defect correction broke down", np.linalg.LinAlgError):
        for _ in range(_MAX_STEPS):
            V = free.stationary_gain(P)[0]
            # Where P is huge in some directions, its rounding hides the others until they are axes.
            axes = np.linalg.eigh(P)[1]
            defect = _defect(game, P, V if K is None else np.vstack([-K, V]), axes)
            correction = doubling(defect if K is None else defect.closed_by(BalancedGain(0 * K)))
            if correction is None:
                break
            correction = congruence(correction, axes.T)
            error = relative_size(correction, free.cost_scale(P))
            if last <= _ACCEPTED_ERROR and not error < last / 2:
                break
            P, last = P + correction, error
            if error <= _FULLY_CORRECTED:
                break
        if last <= _ACCEPTED_ERROR:
            V, is_saddle = free.stationary_gain(P)
            M, residual = free.bellman_residual(P, V)
            return Root(free, P, V, is_saddle, free.motion(M), residual, last, 0.0)
    return None


def _defect(game: Game, P: Array, V: Array, axes: Array) -> Game:
    """Return the game whose root is what P lacks along these axes. Its inputs are added to Vx."""
    assert game.pricing is not None
    n, size, (unpriced, gamma, _) = game.n, len(game.W), game.pricing
    output = unpriced.cost_output[:, :size].copy()
    output[:, game.w] /= gamma
    z = np.eye(size)
    z[:n, :n], z[n:, :n] = axes, V @ axes
    w, cost = Extended.of(z[game.w]), Extended.of(output) @ z
    step = Extended.of(game.F) @ z - z[:n] * (not game.continuous)
    moved = P @ step
    change = z[:n].T @ moved
    W = cost.T @ cost - w.T @ w + change + change.T
    if not game.continuous:
        W = W + step.T @ moved
    F = (axes.T @ step).high + np.eye(n, size) * (not game.continuous)
    return game.with_matrices(F, symmetric_part(W.high))


def accurate_root(
    game: Game, near: Array | None = None, K: BalancedGain | None = None
) -> Root | None:
    """Find the root by defect correction from `near`, from zero, or from a discounted game's."""
    root = corrected(game, near, K) or corrected(game, np.zeros((game.n, game.n)), K)
    if root is None:
        free = game if K is None else game.closed_by(K)
        F = free.F - _DISCOUNT * (np.eye(*free.F.shape) if game.continuous else free.F)
        root = corrected(game, doubling(free.with_matrices(F, free.W), np.eye(game.n)), K)
    return root
