"""The curve of average cost against worst-case gain."""

from dataclasses import dataclass, field

import control as ct
import numpy as np

from ..numerics.floating_point import guarded
from ..numerics.matrices import Array
from ..plotting import Panels, plot_tradeoff


@dataclass(frozen=True, eq=False)
class Tradeoff:
    """The result of `risk_tradeoff`, which describes its attributes."""

    gammas: Array
    hinf_norm: Array
    h2_cost: Array
    gamma_min: float
    _lqr: tuple[float, float] = field(repr=False)
    _lqr_name: str = field(repr=False)

    @guarded
    def plot(self, ax: Panels = None) -> ct.ControlPlot:
        """Draw the H2 cost against the H∞ norm, with γ∞ and LQR marked.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        control.ControlPlot

        Examples
        --------
        >>> lq.risk_tradeoff(ct.ss(2, 1, 1, 0, dt=1), Q=1, R=1, G=1).plot().axes.shape
        (1, 1)
        """
        order = np.argsort(self.gammas)
        norms, costs = self.hinf_norm[order], self.h2_cost[order]
        return plot_tradeoff(norms, costs, self._lqr, self._lqr_name, self.gamma_min, ax)
