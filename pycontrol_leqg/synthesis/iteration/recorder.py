"""Collects an iteration's steps, and makes its `History`."""

from collections.abc import Iterable
from functools import partial

import numpy as np

from ...game.game import BalancedGain
from ...game.verify import Solution
from ...numerics.matrices import Array
from ...problem.gain_structure import Structure
from ...problem.problem import Problem
from ...results.history import History
from ..state.state_solver import Solver


class Recorder:
    """Takes balanced gains and costs, and keeps them in the user's units."""

    def __init__(
        self,
        problem: Problem,
        gamma: float,
        structure: Structure | None = None,
        is_constrained: bool = False,
    ) -> None:
        self._problem, self._gamma = problem, gamma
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
        """A gain in the shape of the structure, and its exact cost."""
        if self._gains:
            self._inner_costs.append([])
        self._gains.append(stated_K)
        self._costs.append(self._problem.units.stated_P(P))

    def set_cost(self, P: Array) -> None:
        """Of the latest gain."""
        self._costs[-1] = self._problem.units.stated_P(P)

    def add_inner_loop(self, costs: Iterable[Array]) -> None:
        self._inner_costs.append([self._problem.units.stated_P(P) for P in costs])

    def history(self) -> History:
        K, P, problem = np.array(self._gains), np.array(self._costs), self._problem
        optimum = partial(_optimum, problem, self._gamma)
        return History(
            K, P, list(self._inner_costs), problem, self._gamma, optimum, self._structure
        )


def _optimum(problem: Problem, gamma: float) -> Solution:
    return Solver(problem).solve(gamma)
