"""The recorder of an iteration's steps, which makes its `History`."""

import math
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from ...game.game import BalancedGain
from ...game.verify import Solution
from ...numerics.matrices import Array
from ...problem.gain_structure import Structure
from ...problem.problem import Problem
from ...problem.units import StatedGain
from ...results.history import History
from ..state.state_solver import Solver

Reply = Callable[[BalancedGain, Array], Array | None]


class Recorder:
    """A record that takes balanced gains and costs, and keeps them in the user's units.

    `reply` gives the disturbance's gain for a gain and its cost, where the model must not.
    """

    def __init__(
        self,
        problem: Problem,
        gamma: float,
        structure: Structure | None = None,
        is_constrained: bool = False,
        reply: Reply | None = None,
    ) -> None:
        self._problem, self._gamma, self._reply = problem, gamma, reply
        # With no structure kept, a plot measures against the Riccati equation's optimum.
        is_plain = structure is None or (structure.is_unrestricted and not is_constrained)
        self._structure = None if is_plain else structure
        self._gains: list[Array] = []
        self._costs: list[Array] = []
        self._inner_costs: list[list[Array]] = []

    @property
    def gains(self) -> int:
        return len(self._gains)

    def add_gain(self, K: BalancedGain) -> None:
        self._gains.append(self._problem.units.stated_K(K))
        self._costs.append(np.full((K.shape[1], K.shape[1]), np.nan))

    def add_iterate(self, stated_K: Array, P: Array) -> None:
        """Record a gain in the shape of the structure, and its exact cost."""
        if self._gains:
            self._inner_costs.append([])
        self._gains.append(stated_K)
        self._costs.append(self._problem.units.stated_P(P))

    def set_cost(self, P: Array) -> None:
        """Record the cost of the latest gain."""
        self._costs[-1] = self._problem.units.stated_P(P)

    def add_inner_loop(self, costs: Iterable[Array]) -> None:
        self._inner_costs.append([self._problem.units.stated_P(P) for P in costs])

    def history(self) -> History:
        K, P, problem = np.array(self._gains), np.array(self._costs), self._problem
        optimum = partial(_optimum, problem, self._gamma)
        gains = K if self._structure is None else np.array([*map(self._structure.on_state, K)])
        replies = partial(_replies, problem, self._gamma, self._reply, gains, P)
        inner = list(self._inner_costs)
        return History(K, P, inner, problem, self._gamma, optimum, replies, self._structure)


def _replies(
    problem: Problem, gamma: float, reply: Reply | None, gains: Array, costs: Array
) -> Array:
    """Return the worst disturbance's gain for each gain and cost, or NaN where there is none."""
    game, units = problem.game(gamma), problem.units
    found = np.full((len(gains), problem.stated.q, game.n), np.nan if game.q else 0.0)
    for at in np.flatnonzero(np.isfinite(costs).all(axis=(1, 2)) & (game.q > 0)):
        K, P = units.balanced_K(StatedGain(gains[at])), units.balanced_P(costs[at])
        if (L := reply(K, P) if reply else game.closed_by(K).saddle_gain(P)) is not None:
            found[at] = units.stated_L(BalancedGain(L), gamma) / math.sqrt(problem.discount)
    return found


def _optimum(problem: Problem, gamma: float) -> Solution:
    return Solver(problem).solve(gamma)
