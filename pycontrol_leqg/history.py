"""Internal. The record of a policy iteration."""

from collections.abc import Iterable

import numpy as np

from .linalg.basics import Array
from .problem import Problem


class History:
    """The iterates of a policy iteration, in the plant's units.

    Attributes
    ----------
    K : ndarray, shape (steps + 1, controls, states)
        The starting gain, then the gain after each outer step.
    P : ndarray, shape (steps + 1, states, states)
        The cost matrix that the iteration found for each gain; NaN where it found none. When
        the iteration succeeds, the last is the checked cost on the model.
    inner_P : list of list of ndarray
        For each outer step, the cost matrices of its inner loop. An exact evaluation has none.
    inner_iterations : list of int
        The lengths of those lists.

    Examples
    --------
    >>> plant = ct.ss(2, 1, 1, 0, dt=1)
    >>> ctrl = lq.dual_loop(plant, 5, Q=1, R=1, G=1, outer_iterations=3, inner_iterations=4)
    >>> len(ctrl.history.K), ctrl.history.inner_iterations
    (4, [4, 4, 4])
    """

    def __init__(self, problem: Problem, gamma: float) -> None:
        self._problem, self._gamma = problem, gamma
        self._gains: list[Array] = []
        self._costs: list[Array] = []
        self.inner_P: list[list[Array]] = []

    @property
    def K(self) -> Array:
        return np.array(self._gains)

    @property
    def P(self) -> Array:
        return np.array(self._costs)

    @property
    def inner_iterations(self) -> list[int]:
        return [len(costs) for costs in self.inner_P]

    def _record_gain(self, K: Array) -> None:
        self._gains.append(K * self._problem.gain_units)
        self._costs.append(np.full((K.shape[1], K.shape[1]), np.nan))

    def _record_cost(self, P: Array) -> None:
        self._costs[-1] = self._problem.stated_P(P)

    def _record_inner_loop(self, costs: Iterable[Array]) -> None:
        self.inner_P.append([self._problem.stated_P(P) for P in costs])

    def __repr__(self) -> str:
        return f"<History: {len(self._gains) - 1} outer steps, {sum(self.inner_iterations)} inner>"
