"""The two systems of units, and the only conversions between them.

Users give and get a `StatedGain`. Solvers work on a `BalancedGain`. Both are plain arrays at run
time, and mypy refuses one where the other is due.
"""

import math
from dataclasses import dataclass
from typing import NewType

import numpy as np

from ..linalg.balance import game_units
from ..linalg.basics import Array
from ..linalg.game import BalancedGain, Game

#: A gain K or L in the units of the user's own signals.
StatedGain = NewType("StatedGain", Array)


@dataclass(frozen=True)
class Units:
    """The stated size of one balanced unit of each signal. At a bound γ, that of w is 1/γ."""

    states: Array
    controls: Array
    disturbances: int

    @classmethod
    def balancing(cls, stated: Game) -> "Units":
        return cls(*game_units(stated), stated.q)

    @property
    def signals(self) -> Array:
        """Of [x; u; w], before w has a price."""
        return np.concatenate([self.states, self.controls, np.ones(self.disturbances)])

    def stated_K(self, K: BalancedGain) -> StatedGain:
        return StatedGain(K * (self.controls[:, None] / self.states))

    def balanced_K(self, K: StatedGain) -> BalancedGain:
        return BalancedGain(K / (self.controls[:, None] / self.states))

    def stated_L(self, L: BalancedGain, gamma: float) -> StatedGain:
        if gamma == math.inf:
            return StatedGain(np.zeros((self.disturbances, len(self.states))))
        return StatedGain(L / gamma / self.states)

    def balanced_L(self, L: StatedGain, gamma: float) -> BalancedGain:
        """For a finite `gamma`."""
        return BalancedGain(L * gamma * self.states)

    def stated_P(self, P: Array) -> Array:
        return P / self.states / self.states[:, None]

    def stated_slope(self, by_balanced_K: Array) -> Array:
        """A derivative by the balanced K, as one by the stated K."""
        return by_balanced_K / (self.controls[:, None] / self.states)

    def balanced_slope(self, by_stated_K: Array) -> Array:
        return by_stated_K * (self.controls[:, None] / self.states)
