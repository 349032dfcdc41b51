"""The two systems of units, and the only conversions between them.

Users give and get a `StatedGain`. Solvers work on a `BalancedGain`. Both are plain arrays at run
time, and mypy refuses one where the other is due.
"""

import math
from dataclasses import dataclass
from typing import NewType

import numpy as np

from ..errors import ProblemError
from ..game.game import BalancedGain, Game
from ..game.natural_units import game_rate, game_units
from ..numerics.matrices import Array, all_finite

#: A gain K or L in the units of the user's own signals.
StatedGain = NewType("StatedGain", Array)


@dataclass(frozen=True)
class Units:
    """The stated size of one balanced unit of each signal.

    In continuous time, `rate` balanced units of time make one of the user's. The unit of w is
    √rate, which leaves P and every H∞ norm as they were, and at a bound γ it is √rate / γ.
    """

    states: Array
    controls: Array
    disturbances: int
    rate: float

    @classmethod
    def balancing(cls, stated: Game) -> "Units":
        rate = game_rate(stated)
        timed = stated.with_matrices(stated.F / rate, stated.W / rate) if rate != 1 else stated
        return cls(*game_units(timed), stated.q, rate)

    @property
    def signals(self) -> Array:
        """The units of [x; u; w], before w has a price."""
        return self._signals(self.disturbances)

    def _signals(self, disturbances: int) -> Array:
        return np.concatenate([self.states, self.controls, [math.sqrt(self.rate)] * disturbances])

    def balanced_game(self, stated: Game) -> Game:
        signals = self._signals(stated.q)
        F = stated.F * signals / (self.rate * self.states[:, None])
        W = stated.W * signals * (signals[:, None] / self.rate)
        if not (all_finite(F) and all_finite(W)):
            raise ProblemError("The plant and weights overflow floating point. Change their units.")
        output = None if stated.output is None else stated.output * (signals / math.sqrt(self.rate))
        return stated.with_matrices(F, W, output)

    def stated_K(self, K: BalancedGain) -> StatedGain:
        return StatedGain(K * (self.controls[:, None] / self.states))

    def balanced_K(self, K: StatedGain) -> BalancedGain:
        return BalancedGain(K / (self.controls[:, None] / self.states))

    def stated_L(self, L: BalancedGain, gamma: float) -> StatedGain:
        if gamma == math.inf:
            return StatedGain(np.zeros((self.disturbances, len(self.states))))
        return StatedGain(L * math.sqrt(self.rate) / gamma / self.states)

    def balanced_L(self, L: StatedGain, gamma: float) -> BalancedGain:
        """Return L in balanced units, for a finite `gamma`."""
        return BalancedGain(L * gamma * self.states / math.sqrt(self.rate))

    def stated_P(self, P: Array) -> Array:
        return P / self.states / self.states[:, None]

    def balanced_P(self, P: Array) -> Array:
        return P * self.states * self.states[:, None]

    def stated_slope(self, by_balanced_K: Array) -> Array:
        """Convert a derivative by the balanced K to one by the stated K."""
        return by_balanced_K / (self.controls[:, None] / self.states)

    def balanced_slope(self, by_stated_K: Array) -> Array:
        return by_stated_K * (self.controls[:, None] / self.states)
