"""Internal. The record of a policy iteration."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import control as ct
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
        The cost matrix that the iteration found for each gain; NaN where it found none.
        From a model, the last is the checked `StateFeedback.P`. In Algorithm 2 all of them are
        estimates from the data.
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

    def plot(
        self, others: History | Iterable[History] = (), *, ax: Any = None, reference: Any = None
    ) -> ct.ControlPlot:
        """Draw the gain's error, the cost matrix's error and the H∞ norm, by outer iteration.

        Parameters
        ----------
        others : history or list of histories, optional
            More trials. The plot then shows the mean of all of them, and their range as a band.
        ax : sequence of 3 matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.
        reference : StateFeedback, optional
            The optimum to measure against, on whose plant the norms are taken. The default is
            the optimum of the history's own problem: after learning, of the fitted model.

        Returns
        -------
        control.ControlPlot

        Examples
        --------
        >>> ctrl = lq.dual_loop(ct.ss(2, 1, 1, 0, dt=1), 3, Q=1, R=1, G=1)
        >>> ctrl.history.plot().axes.shape
        (1, 3)
        """
        from .plotting import plot_histories

        rest = others if isinstance(others, Iterable) else [others]
        return plot_histories(
            [self, *(other for other in rest if other is not self)], ax, reference
        )

    def _record_gain(self, K: Array) -> None:
        self._gains.append(K * self._problem.gain_units)
        self._costs.append(np.full((K.shape[1], K.shape[1]), np.nan))

    def _record_cost(self, P: Array) -> None:
        self._costs[-1] = self._problem.stated_P(P)

    def _record_inner_loop(self, costs: Iterable[Array]) -> None:
        self.inner_P.append([self._problem.stated_P(P) for P in costs])

    def __repr__(self) -> str:
        return f"<History: {len(self._gains) - 1} outer steps, {sum(self.inner_iterations)} inner>"
