"""Internal. What the `.plot()` methods draw."""

import math
from collections.abc import Sequence
from typing import Any

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from .controller import StateFeedback
from .errors import ProblemError
from .history import History
from .learning.diagnostics import Diagnostics
from .linalg.basics import EPS, Array
from .synthesis.solver import Solver
from .synthesis.tradeoff import Tradeoff


def _axes(ax: Any, rows: int, columns: int, size: tuple[float, float]) -> np.ndarray:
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


def _progress(history: History, reference: StateFeedback | None) -> Array:
    """Rows of gain error, cost-matrix error and H∞ norm, with a column for each iterate."""
    if reference is None:
        optimum = Solver(history._problem).solve(history._gamma)
        reference = StateFeedback(history._problem, history._gamma, optimum)
    gains = history.K
    if gains.shape[1:] != reference.K.shape:
        raise ProblemError("reference must be a design for a plant of the same size.")

    def errors(iterates: Array, target: Array) -> Array:
        distance = np.linalg.norm(iterates - target, axis=(1, 2))
        return np.maximum(distance / (np.linalg.norm(target) or 1.0), EPS)

    norms = [reference._problem.hinf_norm(K) for K in gains]
    return np.array([errors(gains, reference.K), errors(history.P, reference.P), norms])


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


def plot_histories(
    histories: Sequence[History], ax: Any, reference: StateFeedback | None
) -> ct.ControlPlot:
    if not all(isinstance(history, History) for history in histories):
        raise ProblemError("plot takes other histories; a direct solve has none. Pass ax=...")
    runs = [_progress(history, reference) for history in histories]
    table = np.full((3, len(runs), max(run.shape[1] for run in runs)), np.nan)
    for trial, run in enumerate(runs):
        table[:, trial, : run.shape[1]] = run
    axes = _axes(ax, 1, 3, (10.5, 3.4))
    lines = [_mean_and_band(panel, trials) for panel, trials in zip(axes[0], table, strict=True)]
    gain, cost, norm = axes[0]
    gain.set(yscale="log", ylabel="Relative error of the gain K")
    cost.set(yscale="log", ylabel="Relative error of the cost matrix P")
    norm.set_ylabel("H∞ norm")

    gamma = histories[0]._gamma
    if gamma < math.inf:
        lines[2].append(norm.axhline(gamma, color="C3", linestyle="--", label=f"γ = {gamma:.4g}"))
    # An unstable iterate has no finite norm to draw, so the count says what the curves cannot.
    left = int((table[2] >= gamma).any(axis=1).sum())
    if left:
        norm.set_title(f"{left} of {len(runs)} left the admissible set", fontsize="medium")
    if table[2][np.isfinite(table[2])].max(initial=0.0) > 5 * gamma:
        norm.set_yscale("log")
    norm.legend(fontsize="small")
    return _control_plot(axes, lines)


def plot_tradeoff(curve: Tradeoff, ax: Any) -> ct.ControlPlot:
    axes = _axes(ax, 1, 1, (5.5, 4.0))
    panel, order = axes[0, 0], np.argsort(curve.gammas)
    lines = panel.plot(curve.hinf_norm[order], curve.h2_cost[order], ".-", label="LEQG, by γ")
    lines += panel.plot(*curve._lqr, "s", color="C1", label="LQR (γ = ∞)")
    label = f"γ∞ = {curve.gamma_min:.4g}"
    lines.append(panel.axvline(curve.gamma_min, color="C3", linestyle="--", label=label))
    panel.set(xlabel="H∞ norm (worst case)", ylabel="H2 cost (average)")
    panel.legend()
    return _control_plot(axes, [lines])


def plot_diagnostics(diagnostics: Diagnostics, ax: Any) -> ct.ControlPlot:
    count = len(diagnostics._names)
    axes = _axes(ax, count, 2, (10.0, 0.9 + 2.0 * count))
    lines = []
    band = 1.96 / math.sqrt(diagnostics._tested)
    for row, (name, (fit, residual)) in enumerate(zip(diagnostics._names, axes, strict=True)):
        lines.append(
            fit.plot(diagnostics._measured[row], ".", markersize=3, label="measured")
            + fit.plot(diagnostics._predicted[row], linewidth=1, label="predicted")
        )
        fit.set_ylabel(name, parse_math=False, usetex=False)
        correlation = diagnostics._autocorrelation[row]
        lags = np.arange(1, len(correlation) + 1)
        residual.axhspan(-band, band, color="0.85", label="95% band of white noise")
        residual.vlines(lags, 0, correlation)
        lines.append(residual.plot(lags, correlation, "o", markersize=3))
        residual.set_ylabel("Correlation")
        residual.xaxis.set_major_locator(MaxNLocator(integer=True))
    verdict = "white" if diagnostics.white else "not white"
    for column, title, label in (
        (0, "One-step fit", "Sample"),
        (1, f"Residuals: {verdict}", "Lag"),
    ):
        axes[0, column].set_title(title)
        axes[0, column].legend(fontsize="small")
        axes[-1, column].set_xlabel(label)
    return _control_plot(axes, lines)
