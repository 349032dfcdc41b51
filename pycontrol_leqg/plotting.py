"""The figures of the `.plot()` methods, drawn from arrays and labels."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from .errors import ProblemError
from .numerics.matrices import Array

Panels = Axes | Sequence[Axes] | Sequence[Sequence[Axes]] | np.ndarray | None

# Beyond this multiple of γ, a linear axis would flatten the admissible iterates.
_LOG_SCALE_ABOVE = 5
# The half-width of the central 95% of a normal distribution.
_NORMAL_95 = 1.96
# Beyond this, matplotlib's colors repeat.
_LEGEND_ENTRIES = 10
# At a disk margin of 2, the disk becomes the whole left half-plane.
_WIDEST_DISK = 1.98
# A Nyquist curve is left out beyond this gain, which is far outside its panel.
_FAR_GAIN = 20
# A long signal is drawn by its extremes in so many stretches, which is finer than a screen.
_STRETCHES = 2000
# So many signals get a panel each.
_PANELS = 8
# A band is cut off at this multiple of its central curve's size.
_BAND_REACH = 3


def _axes(ax: Panels, rows: int, columns: int, size: tuple[float, float]) -> np.ndarray:
    if ax is None:
        return plt.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")[1]
    axes = np.array(ax, dtype=object)
    if axes.size != rows * columns or not all(isinstance(one, Axes) for one in axes.flat):
        raise ProblemError(f"This plot needs ax to be {rows * columns} Axes ({rows} by {columns}).")
    return axes.reshape(rows, columns)


def _control_plot(axes: np.ndarray, lines: Sequence[list[Line2D]]) -> ct.ControlPlot:
    drawn = np.empty(axes.shape, dtype=object)
    for index, panel, panel_lines in zip(np.ndindex(axes.shape), axes.flat, lines, strict=True):
        drawn[index] = panel_lines
        panel.grid(True, alpha=0.3)
    return ct.ControlPlot(drawn, axes, axes[0, 0].figure)


def _mean_and_band(ax: Axes, trials: Array) -> list[Line2D]:
    steps, values = np.arange(trials.shape[1]), np.ma.masked_invalid(trials)
    many = len(trials) > 1
    lines = ax.plot(steps, values.mean(axis=0), ".-", label="mean" if many else "iterate")
    if many:
        low, high, color = values.min(axis=0), values.max(axis=0), lines[0].get_color()
        label = f"range of {len(trials)} trials"
        ax.fill_between(steps, low, high, color=color, alpha=0.2, linewidth=0, label=label)
    ax.set_xlabel("Outer iteration")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return lines


def plot_convergence(runs: Sequence[Array], gamma: float, ax: Panels) -> ct.ControlPlot:
    """Plot runs that each have rows of gain error, cost-matrix error and H∞ norm, by iterate."""
    table = np.full((3, len(runs), max(run.shape[1] for run in runs)), np.nan)
    for trial, run in enumerate(runs):
        table[:, trial, : run.shape[1]] = run
    axes = _axes(ax, 1, 3, (10.5, 3.4))
    lines = [_mean_and_band(panel, trials) for panel, trials in zip(axes[0], table, strict=True)]
    gain, cost, norm = axes[0]
    gain.set(yscale="log", ylabel="Relative error of the gain K")
    cost.set(yscale="log", ylabel="Relative error of the cost matrix P")
    norm.set_ylabel("H∞ norm")

    if gamma < math.inf:
        lines[2].append(norm.axhline(gamma, color="C3", linestyle="--", label=f"γ = {gamma:.4g}"))
    # An unstable iterate has no finite norm to draw, so the count says what the curves cannot.
    left = int((table[2] >= gamma).any(axis=1).sum())
    if left:
        norm.set_title(f"{left} of {len(runs)} left the admissible set", fontsize="medium")
    if table[2][np.isfinite(table[2])].max(initial=0.0) > _LOG_SCALE_ABOVE * gamma:
        norm.set_yscale("log")
    norm.legend(fontsize="small")
    return _control_plot(axes, lines)


def plot_tradeoff(
    norms: Array,
    costs: Array,
    lqr: tuple[float, float],
    lqr_name: str,
    gamma_min: float,
    ax: Panels,
) -> ct.ControlPlot:
    axes = _axes(ax, 1, 1, (5.5, 4.0))
    panel = axes[0, 0]
    lines = panel.plot(norms, costs, ".-", label="LEQG, by γ")
    lines += panel.plot(*lqr, "s", color="C1", label=f"{lqr_name} (γ = ∞)")
    label = f"γ∞ = {gamma_min:.4g}"
    lines.append(panel.axvline(gamma_min, color="C3", linestyle="--", label=label))
    panel.set(xlabel="H∞ norm (worst case)", ylabel="H2 cost (average)")
    panel.legend()
    return _control_plot(axes, [lines])


def plot_fit(
    names: Sequence[str],
    measured: Array,
    predicted: Array,
    autocorrelation: Array,
    tested: int,
    verdict: str,
    ax: Panels,
) -> ct.ControlPlot:
    """Plot each signal's fit and autocorrelation, which starts at lag 1, of `tested` samples."""
    count = len(names)
    axes = _axes(ax, count, 2, (10.0, 0.9 + 2.0 * count))
    lines = []
    band = _NORMAL_95 / math.sqrt(tested)
    for row, (name, (fit, residual)) in enumerate(zip(names, axes, strict=True)):
        lines.append(
            fit.plot(measured[row], ".", markersize=3, label="measured")
            + fit.plot(predicted[row], linewidth=1, label="predicted")
        )
        fit.set_ylabel(name, parse_math=False, usetex=False)
        correlation = autocorrelation[row]
        lags = np.arange(1, len(correlation) + 1)
        residual.axhspan(-band, band, color="0.85", label="95% band of white noise")
        residual.vlines(lags, 0, correlation)
        lines.append(residual.plot(lags, correlation, "o", markersize=3))
        residual.set_ylabel("Correlation")
        residual.xaxis.set_major_locator(MaxNLocator(integer=True))
    for column, title, label in (
        (0, "One-step fit", "Sample"),
        (1, f"Residuals: {verdict}", "Lag"),
    ):
        axes[0, column].set_title(title)
        axes[0, column].legend(fontsize="small")
        axes[-1, column].set_xlabel(label)
    return _control_plot(axes, lines)


def plot_gains(
    times: Array, K: Array, controls: Sequence[str], states: Sequence[str], ax: Panels
) -> ct.ControlPlot:
    """Plot gains shaped (time, controls, states), with a panel for each control."""
    axes, lines = _axes(ax, len(controls), 1, (7.0, 1.0 + 2.2 * len(controls))), []
    for panel, name, gains in zip(axes[:, 0], controls, K.transpose(1, 0, 2), strict=True):
        lines.append(panel.step(times, gains, where="post"))
        panel.set_ylabel(f"Gain to {name}", parse_math=False, usetex=False)
    if len(states) <= _LEGEND_ENTRIES:
        for text in axes[0, 0].legend(lines[0], states, fontsize="small").get_texts():
            text.set_parse_math(False)
    axes[-1, 0].set_xlabel("Time")
    return _control_plot(axes, lines)


def draw_loops(panel: Axes, loops: Sequence[np.ndarray], disk: float) -> list[Line2D]:
    """Draw Nyquist curves, with a color for each column, and the disk that none may enter."""
    lines = []
    for curves in loops:
        # A curve leaves for infinity at an undamped pole, and must not be joined across the panel.
        for column, curve in enumerate(np.where(np.abs(curves) < _FAR_GAIN, curves, np.nan).T):
            lines += panel.plot(curve.real, curve.imag, color=f"C{column % _LEGEND_ENTRIES}")
    edge = min(disk, _WIDEST_DISK) / 2 * np.exp(1j * np.linspace(0, 2 * math.pi, 400))
    rim = (edge - 1) / (edge + 1)
    title = f"Disk margin {disk:.3g}" if disk else "Unstable"
    panel.fill(rim.real, rim.imag, color="C3", alpha=0.2, linewidth=0)
    panel.plot(-1, 0, "+", color="C3")
    panel.set(xlim=(-3, 1), ylim=(-2, 2), aspect="equal", title=title)
    panel.set(xlabel="Real part of the loop gain", ylabel="Imaginary part")
    return lines


def plot_margins(
    curves: Sequence[tuple[Array, np.ndarray, Array]],
    controls: Sequence[str],
    disk: float,
    ax: Panels,
) -> ct.ControlPlot:
    """Plot each plant's loop gains and its disk margin, against its own frequencies."""
    axes = _axes(ax, 1, 2, (9.5, 4.2))
    nyquist, by_frequency = axes[0]
    loops = draw_loops(nyquist, [gains for _, gains, _ in curves], disk)
    if 1 < len(controls) <= _LEGEND_ENTRIES:
        for text in nyquist.legend(loops[: len(controls)], controls, fontsize="small").get_texts():
            text.set_parse_math(False)
    lines = [by_frequency.semilogx(at, margins, color="C0")[0] for at, _, margins in curves]
    lines.append(by_frequency.axhline(disk, color="C3", linestyle="--"))
    by_frequency.set(xlabel="Frequency (rad per unit of time)", ylabel="Disk margin")
    by_frequency.set_ylim(0, max(2.5, 1.2 * min(disk, 10)))
    return _control_plot(axes, [loops, lines])


class StepCurves(NamedTuple):
    """Times, and responses as (plant, time, curve). Plants beyond the first `lines` are a band."""

    setpoint: tuple[Array, Array]
    load: tuple[Array, Array]
    control: tuple[Array, Array]
    lines: int
    signals: Sequence[str]
    controls: Sequence[str]
    axis: str


def plot_loop(
    curves: StepCurves, loops: Sequence[np.ndarray], disk: float, ax: Panels
) -> ct.ControlPlot:
    axes, lines = _axes(ax, 2, 2, (9.5, 6.6)), []
    signals, controls = curves.signals, curves.controls
    for panel, (times, values), title, names in (
        (axes[0, 0], curves.setpoint, "Set-point step", signals),
        (axes[0, 1], curves.load, "Load step", _pairs(signals, controls, "load at")),
        (
            axes[1, 0],
            curves.control,
            "Control, for the set-point step",
            _pairs(controls, signals, "for"),
        ),
    ):
        drawn: list[Line2D] = []
        for column, one in enumerate(np.moveaxis(values, 2, 0)):
            color = f"C{column % _LEGEND_ENTRIES}"
            drawn += panel.plot(times, one[: curves.lines].T, color=color)
            if len(one) > curves.lines:
                # Unstable plants would set the scale, so the band is cut off.
                reach = _BAND_REACH * np.abs(one[: curves.lines]).max()
                band = np.nan_to_num(one[curves.lines :]).clip(-reach, reach)
                edges = np.quantile(band, [0.025, 0.975], axis=0)
                panel.fill_between(times, *edges, color=color, alpha=0.2, linewidth=0)
        if len(names) <= _LEGEND_ENTRIES:
            for text in panel.legend(drawn[:: curves.lines], names, fontsize="small").get_texts():
                text.set_parse_math(False)
        panel.set(title=title, xlabel=curves.axis)
        lines.append(drawn)
    return _control_plot(axes, [*lines, draw_loops(axes[1, 1], loops, disk)])


def _pairs(names: Sequence[str], others: Sequence[str], link: str) -> list[str]:
    return [name + f", {link} {other}" * (len(others) > 1) for name in names for other in others]


def plot_scaling(gammas: Array, frequencies: Array, gains: Array, ax: Panels) -> ct.ControlPlot:
    axes = _axes(ax, 1, 2, (9.5, 3.6))
    by_step, by_frequency = axes[0]
    steps = by_step.plot(np.arange(1, len(gammas) + 1), np.ma.masked_invalid(gammas), ".-")
    by_step.set(xlabel="Step", ylabel="Worst-case gain")
    by_step.xaxis.set_major_locator(MaxNLocator(integer=True))
    lines = by_frequency.semilogx(frequencies, gains)
    lines.append(by_frequency.axhline(1, color="C3", linestyle="--"))
    by_frequency.set(xlabel="Frequency (rad per unit of time)", ylabel="Bound on μ", ylim=(0, 1.1))
    return _control_plot(axes, [steps, lines])


class Trace(NamedTuple):
    """An episode's `values`, as (signal, row), from the time `start` on."""

    start: float
    period: float
    values: Array


def _draw_trace(
    panel: Axes, traces: Sequence[Trace], signal: int, held: bool = False, **style: Any
) -> list[Line2D]:
    """Draw a signal as one line, which is broken between the episodes."""
    stride = sum(trace.values.shape[1] for trace in traces) // (2 * _STRETCHES) + 1
    times: list[Any] = []
    values: list[Any] = []
    for start, period, every in traces:
        row, places = every[signal], np.arange(every.shape[1])
        if stride > 2 and len(row) > stride:
            blocks = row[: len(row) // stride * stride].reshape(-1, stride)
            extremes = np.array([blocks.argmin(axis=1), blocks.argmax(axis=1)])
            extremes += stride * np.arange(len(blocks))
            places = np.unique(np.concatenate([[0], *extremes, places[blocks.size - 1 :]]))
        times += [start + period * places, [np.nan]]
        values += [row[places], [np.nan]]
    style = {"drawstyle": "steps-post" if held else "default", "linewidth": 1, **style}
    return panel.plot(np.concatenate(times[:-1]), np.concatenate(values[:-1]), **style)


def _finish_log(
    axes: np.ndarray, names: Sequence[str], traces: Sequence[Trace], timed: bool
) -> None:
    gaps = [
        (one.start + one.period * (one.values.shape[1] - 1), after.start, one.period)
        for one, after in itertools.pairwise(traces)
    ]
    spans = [(end, start - end) for end, start, period in gaps if start - end > 1.5 * period]
    for panel, name in zip(axes[:, 0], names, strict=True):
        upright = {"transform": panel.get_xaxis_transform()}
        if gaps:
            panel.vlines([start for _, start, _ in gaps], 0, 1, "0.4", ":", linewidth=1, **upright)
            panel.broken_barh(spans, (0, 1), color="0.85", **upright)
        panel.set_ylabel(name, parse_math=False, usetex=False)
        panel.set_xlim(axes[0, 0].get_xlim())
    axes[-1, 0].set_xlabel("Time" if timed else "Row")


def plot_log(
    groups: Sequence[Sequence[Trace]], names: Sequence[Sequence[str]], timed: bool, ax: Panels
) -> ct.ControlPlot:
    """Plot a log, whose `groups` are the measured signals, and then the kinds of input."""
    signals = [(kind, row) for kind, some in enumerate(names) for row in range(len(some))]
    panels, titles = [[one] for one in signals], list(itertools.chain(*names))
    if len(signals) > _PANELS:
        panels, titles = (
            [signals[: len(names[0])], signals[len(names[0]) :]],
            ["Measured", "Inputs"],
        )
    axes = _axes(ax, len(panels), 1, (9.0, 0.8 + 1.8 * len(panels)))
    lines = [
        [_draw_trace(panel, groups[kind], row, kind > 0)[0] for kind, row in some]
        for panel, some in zip(axes[:, 0], panels, strict=True)
    ]
    _finish_log(axes, titles, groups[0], timed)
    return _control_plot(axes, lines)


def percent(share: float) -> str:
    """Format a share as a percentage, rounded down so that only a perfect fit has 100%."""
    return f"{np.floor(1000 * share) / 10:g}%"


class Overlay(NamedTuple):
    """A log's measured signals, a model's simulation of them, and the controls."""

    measured: Sequence[Trace]
    simulated: Sequence[Trace]
    controls: Sequence[Trace]


def plot_simulation(
    overlay: Overlay, names: Sequence[Sequence[str]], shares: Array, timed: bool, ax: Panels
) -> ct.ControlPlot:
    """Plot each measured signal with its simulation, then the errors, and then the controls."""
    (measured, controls), lines = names, []
    axes = _axes(ax, len(measured) + 2, 1, (9.0, 3.6 + 2.2 * len(measured)))
    if ax is None:
        axes[0, 0].get_gridspec().set_height_ratios([2] * len(measured) + [1, 1])
    for row, (panel, share) in enumerate(zip(axes[:, 0], shares, strict=False)):
        label = f"model: explains {percent(share)}"
        lines.append(_draw_trace(panel, overlay.measured, row, color="0.6", label="log"))
        lines[-1] += _draw_trace(
            panel, overlay.simulated, row, label=label, color=f"C{row}", linewidth=1.5
        )
        panel.legend(fontsize="small")
    left = [
        one._replace(values=one.values - other.values)
        for one, other in zip(overlay.measured, overlay.simulated, strict=True)
    ]
    for panel, some, labels in zip(axes[-2:, 0], (left, overlay.controls), names, strict=True):
        lines.append([_draw_trace(panel, some, k, some is not left)[0] for k in range(len(labels))])
        if len(labels) > 1:
            for text in panel.legend(lines[-1], labels, fontsize="small").get_texts():
                text.set_parse_math(False)
    titles = [*measured, "Log − model", controls[0] if len(controls) == 1 else "Controls"]
    _finish_log(axes, titles, overlay.measured, timed)
    return _control_plot(axes, lines)
