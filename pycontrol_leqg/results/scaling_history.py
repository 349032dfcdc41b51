"""The record of a design for unmodelled dynamics."""

from __future__ import annotations

from dataclasses import dataclass

import control as ct

from ..numerics.floating_point import guarded
from ..numerics.matrices import Array
from ..plotting import Panels, plot_scaling


@dataclass(frozen=True, eq=False, repr=False)
class ScalingHistory:
    """The fall of the worst-case gain, and the frequencies where the result nears its bound.

    Attributes
    ----------
    gamma : ndarray
        An estimate of the worst-case gain after each D-K step, and then after the
        descent, before any reduction. It is inf where some error could make the loop unstable.
    frequencies, scaled_gain : ndarray
        The gain of the final scaled loop. It is an upper bound on μ, and below one.

    Examples
    --------
    >>> keywords = {"Q": 1, "R": 1, "G": 1, "RN": 1, "input_uncertainty": 0.3}
    >>> history = lq.output_feedback(ct.ss(1, 1, 1, 0), 10, **keywords).history
    >>> bool(history.scaled_gain.max() < 1), history.plot().axes.shape
    (True, (1, 2))
    """

    gamma: Array
    frequencies: Array
    scaled_gain: Array

    @guarded
    def plot(self, *, ax: Panels = None) -> ct.ControlPlot:
        """Draw the worst-case gain by step, and the bound on μ by frequency.

        Parameters
        ----------
        ax : sequence of 2 matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        control.ControlPlot
        """
        return plot_scaling(self.gamma, self.frequencies, self.scaled_gain, ax)

    def __repr__(self) -> str:
        return f"<History: {len(self.gamma)} steps>"
