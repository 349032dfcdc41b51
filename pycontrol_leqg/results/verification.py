"""A second opinion on a state feedback, from python-control and slycot."""

from collections.abc import Sequence
from dataclasses import dataclass

import control as ct
import numpy as np

from ..errors import fallback
from ..game.game import BalancedGain
from ..numerics.matrices import TINY, Array, symmetric_part
from ..problem.problem import Problem
from ..problem.units import StatedGain

# A gain is optimal if a step of policy iteration would change it by less than this share.
_STATIONARY = 1e-6
# Two results agree if they differ by less than this share. Near γ∞, slycot keeps few more digits.
_AGREEMENT = 1e-4

#: A quantity's name, our value, and slycot's, which is NaN where it failed.
Row = tuple[str, Array | float, Array | float]


@dataclass(frozen=True, repr=False)
class Verification:
    """Our results beside slycot's. It prints as a table, and `agrees` says whether they match."""

    _rows: Sequence[Row]
    _gamma: float

    @property
    def agrees(self) -> bool:
        is_bounded = bool(self._rows[-1][2] < self._gamma * (1 + _STATIONARY))
        return is_bounded and all(_difference(*row[1:]) < _AGREEMENT for row in self._rows)

    def __str__(self) -> str:
        lines = [f"{'':16}{'ours':>14}{'slycot':>14}{'difference':>12}"]
        for name, ours, theirs in self._rows:
            sizes = "".join(f"{np.linalg.norm(one):14.8g}" for one in (ours, theirs))
            lines.append(f"{name:16}{sizes}{_difference(ours, theirs):12.1e}")
        if self.agrees:
            lines.append(f"They agree, and the norm is below gamma = {self._gamma:.6g}.")
        else:
            lines.append("They do not agree. slycot can fail on a stiff loop, or near the bound.")
        if len(self._rows) == 1:
            lines.append("The gain is not the optimum of one game, so only its norm is compared.")
        return "\n".join(lines)

    __repr__ = __str__


def _difference(ours: Array | float, theirs: Array | float) -> float:
    return float(np.linalg.norm(ours - theirs) / (np.linalg.norm(ours) + TINY))


def riccati_rows(problem: Problem, gamma: float, K: StatedGain, P: Array) -> list[Row]:
    """Solve the game as one Riccati equation, by slycot. There are no rows unless K is optimal."""
    game, units, n = problem.game(gamma), problem.units, len(P)
    ours, V = units.balanced_K(K), game.saddle_gain(units.balanced_P(P))
    if V is None or _difference(ours, -V[: game.m]) > _STATIONARY:
        return []
    W, X, gains = symmetric_part(game.W), np.nan * P, np.nan * ours
    solve = ct.care if game.continuous else ct.dare
    with fallback("slycot found no solution", ArithmeticError, ValueError, UserWarning):
        A, inputs = game.A.copy(), game.F[:, n:].copy()
        X, _, gains = solve(A, inputs, W[:n, :n], W[n:, n:], W[:n, n:], np.eye(n), method="slycot")
    theirs = units.stated_K(BalancedGain(gains[: game.m]))
    return [("norm of P", P, units.stated_P(X)), ("norm of K", K, theirs)]


def slycot_norm(problem: Problem, K: StatedGain) -> float:
    """Return the loop's H∞ norm by `control.linfnorm`, which does not test stability."""
    loop = problem.system(problem.closed_loop(K))
    growth = loop.poles().real if problem.stated.continuous else np.abs(loop.poles()) - 1
    with fallback("slycot found no norm", ArithmeticError, ValueError):
        return float(ct.linfnorm(loop)[0]) if growth.max() < 0 else np.inf
    return np.nan
