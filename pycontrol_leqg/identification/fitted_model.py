"""`FittedModel`: the result of `identify`."""

from __future__ import annotations

import html
from functools import cached_property

import control as ct

from ..data.stream import flatten, require_alike
from ..data.timeline import traces
from ..data.trajectories import Data
from ..errors import DataError
from ..numerics.floating_point import guarded
from ..plotting import Overlay, Panels, percent, plot_simulation
from ..problem.delay_system import DelaySystem
from ..problem.inputs.signals import readable
from .model import LogModel, explained_shares


class FittedModel(DelaySystem):
    """A `DelaySystem` that `identify` fitted to a log. The constructor is internal.

    Printing it gives each transfer function, and a range for each number. As a source for
    `autotune` it stands for its log, so the controller is certified, and knows the noise.

    Attributes
    ----------
    system : control.TransferFunction or control.StateSpace
        Without the dead time. It is continuous, in seconds, or in rows if the log has no `dt`. Only
        an ARX model is a discrete-time `StateSpace`.
    delay : ndarray
        The dead time of each entry.
    fit : ndarray
        For each measured signal, the share of its variance that the simulation explains.
    operating_point : control.OperatingPoint
        The model's equilibrium nearest the log's mean. The model is of deviations from it.
    plausible : list of DelaySystem
        Other models that fit the log.

    Examples
    --------
    >>> u = np.repeat([0.0, 1.0], [20, 200])
    >>> y = ct.forced_response(lq.DelaySystem(ct.tf(2, [30, 1]), 5).sample(1), U=u).outputs
    >>> model = lq.identify(lq.Trajectories(y, u, dt=1))
    >>> model.delay.round(1), model.fit.round(3)
    (array([[5.]]), array([1.]))
    """

    def __init__(self, model: LogModel, confidence: float, remark: str = "") -> None:
        self._model, self._confidence, self._remark = model, confidence, remark
        (nominal,) = model.systems(None)
        super().__init__(nominal.system, nominal.delay)
        self.operating_point, self.fit = model.operating_point(), model.explained

    @cached_property
    @guarded
    def plausible(self) -> list[DelaySystem]:
        return self._model.systems(self._confidence)

    @guarded
    def plot(self, data: Data | None = None, ax: Panels = None) -> ct.ControlPlot:
        """Lay the model's simulation over a log, and draw what is left and the controls.

        The simulation sees only the controls. Each run's offset and initial state are fitted. That
        of an unstable model starts anew every few rows.

        Parameters
        ----------
        data : Trajectories or a list of them, optional
            A second run, for a check. The default is the log that was fitted.
        ax : array of matplotlib.axes.Axes, optional
            One for each measured signal, and two more. The default is a new figure.

        Returns
        -------
        control.ControlPlot
        """
        log = self._model.log
        episodes = log.episodes if data is None else [e for e in flatten(data) if e.transitions]
        if not episodes:
            raise DataError("There is no data to draw: every episode is empty.")
        for episode in episodes:
            require_alike(episode, log.labels, log.dt, "The run to check", "the fitted log")
        simulation = self._model.simulation(episodes, data is None)
        signals = [one.measured for one in episodes], simulation, [one.controls for one in episodes]
        overlay = Overlay(*(traces(episodes, some) for some in signals))
        names = [list(log.labels.measured), list(log.labels.controls)]
        shares = explained_shares(episodes, simulation)
        return plot_simulation(overlay, names, shares, episodes[0].dt is not True, ax)

    @guarded
    def __str__(self) -> str:
        model = self._model
        shares = zip(self.fit, model.log.labels.measured, strict=True)
        explained = ", and ".join(f"{percent(share)} of {readable(name)}" for share, name in shares)
        lines = [
            self._remark,
            *model.printout(self._confidence),
            f"Its simulation explains {explained}.",
            *(f"Finding, {one.name}: {one.text}" for one in model.diagnostics.failed_checks),
        ]
        return "\n".join(filter(None, lines))

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"


def log_model(model: FittedModel) -> LogModel:
    return model._model
