"""The record of a policy iteration."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import control as ct
import numpy as np

from ..errors import ProblemError
from ..game.verify import Solution
from ..numerics.floating_point import guarded
from ..numerics.matrices import EPS, Array
from ..plotting import Panels, plot_convergence
from ..problem.gain_structure import Structure
from ..problem.problem import Problem
from ..problem.units import StatedGain


class Reference(Protocol):
    """A design that iterates can be measured against."""

    K: StatedGain
    P: Array
    problem: Problem


@dataclass(frozen=True, eq=False, repr=False)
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
    L : ndarray, shape (steps + 1, disturbances, states)
        The gain of the worst disturbance, ``w = L x``, against each `K` and by its `P`.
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

    K: Array
    P: Array
    inner_P: list[list[Array]]
    _problem: Problem
    _gamma: float
    # Only a plot needs the optimum, so it is not solved for until then.
    _find_optimum: Callable[[], Solution]
    _find_L: Callable[[], Array]
    _structure: Structure | None = None

    @cached_property
    @guarded
    def L(self) -> Array:
        return self._find_L()

    @property
    def inner_iterations(self) -> list[int]:
        return [len(costs) for costs in self.inner_P]

    @guarded
    def plot(
        self,
        others: History | Iterable[History] = (),
        *,
        ax: Panels = None,
        reference: Reference | None = None,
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
            the optimum of the history's own problem: after learning, of the fitted model. With a
            structure it is the last gain.

        Returns
        -------
        control.ControlPlot

        Examples
        --------
        >>> ctrl = lq.dual_loop(ct.ss(2, 1, 1, 0, dt=1), 3, Q=1, R=1, G=1)
        >>> ctrl.history.plot().axes.shape
        (1, 3)
        """
        rest = others if isinstance(others, Iterable) else [others]
        histories = [self, *(other for other in rest if other is not self)]
        if not all(isinstance(history, History) for history in histories):
            raise ProblemError("plot takes other histories; a direct solve has none. Pass ax=...")
        runs = [History._progress(history, reference) for history in histories]
        return plot_convergence(runs, self._gamma, ax)

    def _progress(self, reference: Reference | None) -> Array:
        """Return rows of gain error, cost-matrix error and H∞ norm, with a column per iterate."""
        if reference is None and self._structure is not None:
            problem, K, P = self._problem, self.K[-1], self.P[-1]
        elif reference is None:
            problem, optimum = self._problem, self._find_optimum()
            K, P = problem.units.stated_K(optimum.K), problem.units.stated_P(optimum.P)
        else:
            problem, K, P = reference.problem, reference.K, reference.P
        if self.K.shape[1:] != K.shape or self.P.shape[1:] != P.shape:
            raise ProblemError("reference must be a design for a plant of the same size.")
        gains = self.K if self._structure is None else map(self._structure.on_state, self.K)
        norms = [problem.hinf_norm(gain) for gain in gains]
        return np.array([_errors(self.K, K), _errors(self.P, P), norms])

    def __repr__(self) -> str:
        return f"<History: {len(self.K) - 1} outer steps, {sum(self.inner_iterations)} inner>"


def _errors(iterates: Array, target: Array) -> Array:
    distance = np.linalg.norm(iterates - target, axis=(1, 2))
    return np.maximum(distance / (np.linalg.norm(target) or 1.0), EPS)
