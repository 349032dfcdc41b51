"""The check: a proof that a loop is stable and meets its bound.

The rule is the bounded real lemma, as two strict inequalities. With γ scaled to one, let Γ(S) be
the matrix of the stage cost, less wᵀw, plus the change in xᵀSx. A loop passes if, for some S,

    S ≻ 0  and  Γ(S) + Δ ≺ 0,

where the diagonal Δ bounds the rounding in Γ(S). Then xᵀSx falls when w = 0, so the loop is stable,
and summing over time gives ‖cost output‖ < ‖w‖. Two Cholesky factorizations decide that. Whatever
proposed S need not be trusted.

The S that is tried is P + X. P is the root of the Riccati equation, and X is the cost to go, under
the worst w, of its residual plus a small weight D that outweighs Δ. The worst that w can then make
of Γ(S) is about XGGᵀX − D. The first term is the effect of residual and rounding on the norm. It is
their square times the squared gain from w to x, so a lightly damped loop passes only if they are
small enough for that gain.

Where the rule fails, a sweep of the frequency response decides. It shares nothing with the rule.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import fallback
from ..loop.response import Response
from ..loop.sweep import Sweep
from ..numerics.dense import symmetric_product
from ..numerics.matrices import (
    EPS,
    Array,
    diagonal_scale,
    is_positive_definite,
    plus_identity,
    symmetric_part,
)
from .game import BalancedGain, Game
from .riccati import SCHUR_UP_TO_STATES, UnboundedGame, doubling, schur_method
from .roots import Root, accurate_root, corrected, polished

# D is this multiple of what it must outweigh, which leaves the rest for XGGᵀX.
_OUTWEIGHS = 3
# The sum that makes X may leave out this share of D.
_LEFT_OUT = 0.5


@dataclass(frozen=True)
class Solution:
    """A gain that has passed the check, its cost matrix and the worst disturbance against it.

    The worst-case loop settles in about the time `duration`.
    """

    K: BalancedGain
    L: BalancedGain
    P: Array
    duration: float


def satisfies_lemma(game: Game, root: Root, K: Array) -> bool:
    """Whether u = −Kx passes the bounded real lemma. `root.V` ends with the worst w against it."""
    loop = _Loop(game, K)
    for S in _storage_matrices(root, loop):
        root.motion.forget_powers()
        if is_positive_definite(plus_identity(loop.decrease(S), -loop.rounding(S))) and (
            is_positive_definite(plus_identity(S, -loop.unit * S.diagonal()))
        ):
            return True
    return False


def _storage_matrices(root: Root, loop: "_Loop") -> Iterator[Array]:
    n, L = root.game.n, root.V[root.game.m :]
    rounding, stage = _OUTWEIGHS * loop.rounding(root.P), root.game.stage_cost(root.V)
    is_definite, costs = is_positive_definite(stage), stage.diagonal().copy()
    del stage
    if is_definite:
        # Then a share of the stage cost serves for D, and X is that share of P, at no expense.
        yield root.P * (1 + np.sqrt(rounding[:n] / costs).max())
    source = plus_identity((L.T * rounding[n:]).dot(L), rounding[:n])
    source += root.residual
    X = root.motion.total(source, _LEFT_OUT * rounding[:n].min() / EPS)
    del source
    if X is not None:
        X += root.P
        yield X


class _Loop:
    """The game under u = −Kx, on [x; w], with the sizes of the terms that went into it."""

    def __init__(self, game: Game, K: Array) -> None:
        n, gains, self._continuous = game.n, np.abs(K), game.continuous
        self._game, self._K = game, BalancedGain(K)
        self._step_terms = np.abs(np.concatenate([game.drift[:, :n], game.G], axis=1))
        self._step_terms[:, :n] += np.abs(game.B).dot(gains)
        if not (game.m or game.continuous):
            # A loop that came closed was rounded as A, and not as A − I.
            self._step_terms[:, :n] += np.eye(n)
        # No term of a weight's entry is above the root of the two diagonal entries.
        roots = np.sqrt(np.abs(game.W.diagonal() + (np.arange(len(game.W)) >= n + game.m)))
        self._seen = np.concatenate([roots[:n] + roots[game.u].dot(gains), roots[game.w]])
        # Rounding errors add up as the root of their number.
        self.unit = EPS * (2 + len(game.W) ** 0.5)

    def decrease(self, S: Array) -> Array:
        """Return −Γ(S)."""
        game, n, Gamma = self._game, len(S), self._game.closed_by(self._K).W
        step = np.concatenate([game.drift[:, :n] - game.B.dot(self._K), game.G], axis=1)
        moved = S.dot(step)
        Gamma[:n] += moved
        Gamma[:, :n] += moved.T
        if not self._continuous:
            Gamma += symmetric_product(step.T, moved)
        return np.negative(Gamma, out=Gamma)

    def rounding(self, S: Array) -> Array:
        """Return Δ, by Gershgorin's theorem on the sizes of the terms of each entry of Γ(S)."""
        n, S, step, seen = len(S), np.abs(S), self._step_terms, self._seen
        # Any positive weights would do. These make the diagonal terms about one.
        own = seen**2 + (
            0 if self._continuous else np.einsum("i,ij,ij->j", S.diagonal(), step, step)
        )
        own[:n] += 2 * np.einsum("ij,ij->j", S, step[:, :n])
        own[n:] += 1
        scale = diagonal_scale(own)
        weight = scale**-0.5
        moved = S.dot(step.dot(weight))
        pulled = S.dot(weight[:n]) + (0 if self._continuous else moved)
        sums = pulled.dot(step) + seen * seen.dot(weight)
        sums[:n] += moved
        return self.unit * (sums / weight + scale)


def checked(
    game: Game, root: Root | None, K: BalancedGain | None = None, thorough: bool = True
) -> Solution | None:
    """Return the root's gain, or `K`, if it passes the lemma or, if `thorough`, the sweep."""
    if root is None or not root.is_saddle:
        return None
    assert game.pricing is not None
    unpriced, gamma, bound = game.pricing
    K = BalancedGain(-root.V[: game.m]) if K is None else K
    if (gamma <= bound and satisfies_lemma(game, root, K)) or (
        thorough
        and root.is_admissible
        and Sweep(Response(unpriced.loop(K), game.n, game.continuous)).meets(bound)
    ):
        L = BalancedGain(root.V[len(root.V) - game.q :])
        return Solution(K, L, root.P, root.motion.duration)
    return None


def verified(
    game: Game, P: Array | None, K: BalancedGain | None = None, thorough: bool = True
) -> Solution | None:
    """Return a priced game's checked optimum from a candidate P or, with `K`, that gain's cost.

    Return None if the check fails. Unless `thorough`, it is None too where double precision and the
    lemma are not enough.
    """
    root = polished(game if K is None else game.closed_by(K), P)
    # A sweep takes longer than a correction, so it waits for an accurate root.
    solution = checked(game, root, K, thorough and root is not None and root.is_accurate)
    if solution is None and thorough and (root is None or root.is_admissible is not False):
        return checked(game, corrected(game, P, K), K)
    return solution


def evaluate_policy(
    game: Game,
    K: BalancedGain,
    thorough: bool = True,
    expected: bool = False,
    is_stable: bool = False,
) -> Solution | None:
    """Return the exact worst-case cost of u = −Kx, or None if K is not admissible.

    Rounding can make the cost of a stiff loop seem unbounded. That is not believed if the gain is
    `expected` to pass. If it `is_stable` in theory, a first test of that is saved.
    """
    closed = game.closed_by(K)
    P = None
    with fallback("The gain's cost seems unbounded", UnboundedGame):
        if is_stable or closed.motion(closed.A).duration < math.inf:
            P = doubling(closed, monotone=True)
    solution = verified(game, P, K, thorough)
    return solution or (checked(game, accurate_root(game, None, K), K) if expected else None)


def evaluate_optimized(game: Game, K: BalancedGain, is_optional: bool = False) -> Solution | None:
    """Evaluate and check, as `evaluate_policy` does, a gain that is stabilizing in theory.

    A small game tries the Schur method first, and no other if the gain `is_optional`.
    """
    if game.n <= SCHUR_UP_TO_STATES and game.q:
        closed = game.closed_by(K)
        root = polished(closed, schur_method(closed))
        solution = checked(game, root, K, thorough=False) if root and root.is_accurate else None
        if solution or (is_optional and not (root and root.is_admissible is not False)):
            return solution
    return evaluate_policy(game, K, is_stable=True)


def schedule_meets_bound(games: Sequence[Game], K: Array, terminal: Array, gamma: float) -> bool:
    """Whether u = −K[t]x passes the bounded real lemma over a horizon, on unpriced games.

    It evaluates the gains as they are, and takes nothing from the recursion that found them.
    """
    P = terminal
    for game, gain in zip(reversed(games), K[::-1], strict=True):
        n, z = game.n, np.eye(len(game.W))[:, np.r_[: game.n, game.w.start : len(game.W)]]
        z[game.u, :n] = -gain
        moved = game.F @ z
        Gamma = moved.T @ P @ moved + z.T @ game.W @ z
        price = np.eye(game.q) - Gamma[n:, n:] / gamma / gamma
        if not is_positive_definite(price):
            return False
        cross = Gamma[n:, :n] / gamma
        P = symmetric_part(Gamma[:n, :n] + cross.T @ np.linalg.solve(price, cross))
    return True
