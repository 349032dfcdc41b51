"""`FittedModel`."""

from __future__ import annotations

import html
from collections.abc import Sequence
from functools import cached_property

import control as ct
import numpy as np

from ..data.episode import Episode
from ..data.stream import flatten, require_alike
from ..data.timeline import traces
from ..data.trajectories import Data
from ..errors import DataError
from ..numerics.floating_point import guarded
from ..numerics.matrices import Array, Matrices
from ..plotting import Overlay, Panels, percent, plot_simulation
from ..problem.delay_system import DelaySystem
from ..problem.inputs.signals import readable
from ..problem.problem import period_of
from .arx.reduction import ReducedLags
from .log import LogModels
from .process.printout import equations, ranges
from .process.process_fit import Entries
from .process.record import Run, runs_of

# So many poles of a model with lags are printed.
_PRINTED_POLES = 12


class FittedModel(DelaySystem):
    """A `DelaySystem` that `identify` fitted to a log. The constructor is internal.

    Printing it gives each transfer function, and a range for each number. As a source for
    `autotune` it stands for its log, so the controller is certified, and knows the noise.

    Attributes
    ----------
    system : control.TransferFunction or control.StateSpace
        Without the dead time. It is continuous, in seconds, or in rows if the log has no `dt`. Only
        a model with lags is a discrete-time `StateSpace`.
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

    def __init__(self, log: LogModels, lags: ReducedLags | None, reason: str = "") -> None:
        self._log, self._lags, self._reason = log, lags, reason
        self._period = period_of(log.dt)
        nominal = self._with_lags(lags.matrices) if lags else self._process(log.process.entries)
        super().__init__(nominal.system, nominal.delay)
        self.operating_point = (
            log.lags.operating_point()
            if lags
            else ct.OperatingPoint(*log.process.operating_point())
        )
        self.fit = _shares(log.episodes, self._simulation(log.episodes, is_own=True))

    @property
    def _names(self) -> dict[str, list[str]]:
        return {
            "outputs": list(self._log.labels.measured),
            "inputs": list(self._log.labels.controls),
        }

    def _process(self, entries: Entries) -> DelaySystem:
        rows = [[one.scaled(self._period) for one in row] for row in entries]
        numerators, denominators = (
            [[one.polynomials()[k] for one in row] for row in rows] for k in (0, 1)
        )
        system = ct.tf(numerators, denominators, 0, **self._names)
        return DelaySystem(system, [[one.delay for one in row] for row in rows])

    def _with_lags(self, matrices: Matrices) -> DelaySystem:
        return DelaySystem(ct.ss(*matrices, self._log.dt, **self._names), 0)

    @cached_property
    @guarded
    def plausible(self) -> list[DelaySystem]:
        if self._lags:
            return list(map(self._with_lags, self._lags.plausible))
        return list(map(self._process, self._log.process.refits))

    def _simulation(self, episodes: Sequence[Episode], is_own: bool) -> list[Array]:
        def simulated(run: Run) -> Array:
            if self._lags is None:
                return self._log.process.simulated(run, is_own)
            point = self.operating_point.states, self.operating_point.inputs
            return self._lags.simulated(run, point, self._log.sizes[: len(run.y)])

        values = np.hstack([simulated(run)[:, run.weight > 0] for run in runs_of(episodes)])
        return np.hsplit(values, np.cumsum([one.measured.shape[1] for one in episodes])[:-1])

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
        episodes = (
            self._log.episodes
            if data is None
            else [one for one in flatten(data) if one.transitions]
        )
        if not episodes:
            raise DataError("There is no data to draw: every episode is empty.")
        for episode in episodes:
            require_alike(
                episode, self._log.labels, self._log.dt, "The run to check", "the fitted log"
            )
        simulation = self._simulation(episodes, data is None)
        signals = [one.measured for one in episodes], simulation, [one.controls for one in episodes]
        overlay = Overlay(*(traces(episodes, some) for some in signals))
        names, shares = list(self._names.values()), _shares(episodes, simulation)
        return plot_simulation(overlay, names, shares, episodes[0].dt is not True, ax)

    def _process_lines(self) -> list[str]:
        process, lines = self._log.process, []
        texts = iter(equations(process.entries, list(self._names.values()), self._period))
        for i, j in np.ndindex(self.delay.shape):
            rows = ranges(
                process.entries[i][j], [one[i][j] for one in process.refits], self._period
            )
            lines += [
                next(texts),
                *(f"  {name:<21}{value:>9}   ({span})" for name, value, span in rows),
            ]
        unit = "rows" if self._log.dt is True else "seconds"
        return [
            *lines,
            f"Times are in {unit}, and the ranges are for {process.confidence:.4g} confidence.",
        ]

    def _lags_lines(self) -> list[str]:
        poles = np.log(self.system.poles() + 0j) / self._period
        poles = sorted(poles[(poles.imag >= 0) & np.isfinite(poles)], key=abs)
        texts = [
            f"{s.real:.3g}" + f" ± {s.imag:.3g}j" * bool(s.imag) for s in poles[:_PRINTED_POLES]
        ]
        lines = [
            f"No small model with a dead time fits: {self._reason}.",
            f"This is the model with {self._log.lags.layout.lags} lag(s), reduced to "
            f"{self.system.nstates} state(s), at dt = {self.dt}.",
            f"Its poles, as s = log(z) / dt: "
            f"{', '.join(texts)}{', ...' * (len(poles) > len(texts))}",
        ]
        rows = max(one.measured.shape[1] for one in self._log.episodes)
        if self._lags and (stretch := self._lags.stretch(rows)) < rows:
            lines.append(f"It is unstable, so its simulation starts anew every {stretch} rows.")
        return lines

    @guarded
    def __str__(self) -> str:
        shares = zip(self.fit, self._log.labels.measured, strict=True)
        explained = ", and ".join(f"{percent(share)} of {readable(name)}" for share, name in shares)
        findings = [
            f"Finding, {one.name}: {one.text}"
            for one in self._log.certifier(not self._lags).diagnostics.troubles
        ]
        lines = self._lags_lines() if self._lags else self._process_lines()
        return "\n".join([*lines, f"Its simulation explains {explained}.", *findings])

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"


def fitted_log(model: FittedModel) -> tuple[LogModels, bool]:
    """With whether it is the process model."""
    return model._log, model._lags is None


def _shares(episodes: Sequence[Episode], simulation: Sequence[Array]) -> Array:
    """Each episode has an offset of its own, so differences between them are not counted."""
    whole = sum(one.measured.var(axis=1) * one.measured.shape[1] for one in episodes)
    left = sum(
        ((one.measured - y) ** 2).sum(axis=1) for one, y in zip(episodes, simulation, strict=True)
    )
    shares: Array = 1 - np.divide(left, whole)
    return shares
