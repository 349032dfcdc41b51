"""A gain for each step of a horizon."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..errors import ProblemError
from ..numerics.floating_point import guarded
from ..numerics.matrices import Array
from ..plotting import Panels, plot_gains
from ..problem.inputs import arguments
from ..problem.inputs.signals import system_name
from ..problem.problem import Problem

_FIRST_TIMES = "_first_times_of_schedule"


@dataclass(frozen=True)
class _Law:
    """The system's two functions. As methods of a plain object, they can be copied and pickled."""

    K: Array
    integrands: Array
    period: float | None

    def update(self, t: float, z: Array, x: Array, params: object) -> Array:
        return z + self.integrands @ x

    def output(self, t: float, z: Array, x: Array, params: dict[str, object]) -> Array:
        step = round(t / self.period) if self.period else _counted_step(t, params)
        # For schedule(x), python-control passes a state even where there is none.
        signals = np.concatenate([np.ravel(x), np.ravel(z)[: len(self.integrands)]])
        if len(signals) != self.K.shape[2]:
            raise ProblemError(
                f"The schedule takes {self.integrands.shape[1]} state(s), and not {np.size(x)}."
            )
        return -self.K[min(max(step, 0), len(self.K) - 1)] @ signals


def _counted_step(t: float, params: dict[str, Any]) -> int:
    """Return the step of a time, where a simulation from zero has the period of its first step.

    python-control gives each simulation new `params`, which hold its first two times.
    """
    times = params.setdefault(_FIRST_TIMES, [])
    if not t:
        times.clear()
    if len(times) < 2 and t not in times:
        times.append(t)
    period = times[-1] - times[0] or 1.0
    if times[0] and not (period == 1 and t == round(t)):
        raise ProblemError(
            "This schedule's plant has no stated sampling period, so its times must start at zero "
            f"or count steps, and {t:g} does neither. Give the plant its dt, and design again."
        )
    return round(t / period)


class GainSchedule(ct.NonlinearIOSystem):
    """The controller ``u = -K[t] x``, as a system from the state to the controls.

    `finite_horizon` makes these; the constructor is internal. Time zero is the first step. Past
    its horizon it keeps the last gain, for which nothing is promised.

    Attributes
    ----------
    K : ndarray, shape (horizon, controls, states)
    P : ndarray, shape (horizon + 1, states, states)
        The worst-case cost to go from each step. The last is `Qf`.
    L : ndarray, shape (horizon, disturbances, states)
        The worst disturbance, ``w = L[t] x``.
    gamma : float
        From a zero state, the cost over the horizon is below γ² times the energy of `w`.

    Examples
    --------
    >>> schedule = lq.finite_horizon(ct.ss(1, 1, 1, 0, dt=1), 3, np.inf, Q=1, R=1, Qf=1)
    >>> schedule.K.ravel().round(3), round(schedule.cost(1), 3)
    (array([0.615, 0.6  , 0.5  ]), 1.615)
    """

    def __init__(
        self,
        first: Problem,
        gamma: float,
        gains: tuple[Array, Array, Array],
        noise_cost: float,
        name: str | None,
    ) -> None:
        (self.K, self.P, self.L), self.gamma, self._noise_cost = gains, gamma, noise_cost
        labels, dt = first.labels, first.dt or True
        measured = len(labels.measured)
        law = _Law(self.K, first.real.stated.A[measured:, :measured], None if dt is True else dt)
        super().__init__(
            law.update,
            law.output,
            dt=dt,
            name=system_name(name),
            inputs=list(labels.measured),
            outputs=list(labels.controls),
            states=list(labels.memory),
        )

    @guarded
    def cost(self, x0: ArrayLike) -> float:
        """Compute the LEQG cost ``2γ² log E exp(total cost / 2γ²)`` under unit white noise.

        Parameters
        ----------
        x0 : array_like
            The first state, integrators included.

        Returns
        -------
        float
            The mean total cost when `gamma` is inf.
        """
        x = arguments.matrix(x0, "x0", len(self.P[0]), 1, "one value for each state")[:, 0]
        return float(x @ self.P[0] @ x + self._noise_cost)

    @guarded
    def plot(self, ax: Panels = None) -> ct.ControlPlot:
        """Draw each entry of the gain against time.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or a sequence of them, optional
            One for each control. The default is a new figure.

        Returns
        -------
        control.ControlPlot
        """
        times = float(self.dt) * np.arange(len(self.K))
        return plot_gains(
            times, self.K, self.output_labels, self.input_labels + self.state_labels, ax
        )

    def __str__(self) -> str:
        return (
            f"GainSchedule u = -K[t] x (dt = {self.dt})\n  {len(self.K)} steps of "
            f"{self.noutputs} control(s) on {self.K.shape[2]} state(s), gamma = {self.gamma:.6g}"
        )

    def __repr__(self) -> str:
        return str(self)
