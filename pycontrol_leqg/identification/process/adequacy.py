"""Whether a log can show a process model, and whether a model with lags predicts it better."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from ...numerics.matrices import Array
from ...numerics.regression import nested_deviances, triangular
from ...problem.inputs.signals import Labels
from ..arx.regressors import regressors
from .process_fit import ProcessFit, onset
from .record import FEW_STEPS, Run, liveliest, longest_runs
from .structure_choice import RowChoice

# A process model has at most so many entries, as each takes about a second to fit.
_MAX_ENTRIES = 16
# An answer must lower the deviance by this much, which drift and noise all but never do. After many
# steps less will do, as drift cannot follow those.
_CLEAR_ANSWERS = 50.0, 25.0
# A lone step has barely been answered before this share of the plant's lags has passed.
_BEGUN = 0.5
# If that is less than this share, it has not, however long the log is.
_HARDLY = 0.3
# Otherwise it may be an integrator's, whose ramp must last so many times its dead time and lags,
_RAMP_ONSETS = 8
# and at least so many rows.
_RAMP_ROWS = 60
# A gain's departure from the model's counts for what is left after this many standard errors.
_DOUBT = 3.0


def unsuitability(runs: Sequence[Run]) -> str | None:
    """Why no process model can be fitted to them."""
    entries, longest = len(runs[0].y) * len(runs[0].u), longest_runs(runs)
    if entries > _MAX_ENTRIES:
        return f"it would have {entries} entries, and the most is {_MAX_ENTRIES}"
    if not (longest and np.any([np.ptp(run.u, axis=1) for run in longest], axis=0).all()):
        return "the episodes are too short, or a control moves only between them"
    return None


def missing_answer(fit: ProcessFit, labels: Labels) -> str | None:
    """Why the log shows no model, and what to record."""
    steps = [len(run) - row for run in fit.runs for row in run.changes[:FEW_STEPS]]
    answering = [
        (name, entries)
        for row, name, entries in zip(fit.rows, labels.measured, fit.entries, strict=True)
        if _explained(row) > _CLEAR_ANSWERS[len(steps) >= FEW_STEPS]
    ]
    if not answering:
        return (
            f"{labels.measured[0]!r} has barely begun to answer, if it has at all: its motion "
            "cannot be told from noise and drift. Record again, and hold each step until the "
            "signal settles. Make the steps at least 10 times as large as in this log, if you can."
        )
    for name, entries in answering if len(steps) == len(labels.controls) == 1 else ():
        after, entry = steps[0], entries[0]
        passed = (after - entry.delay) / entry.times.sum()
        is_ramp = after > max(_RAMP_ONSETS * onset(entry), _RAMP_ROWS) and not 0 < passed < _HARDLY
        if passed < _BEGUN and not is_ramp:
            return (
                f"The log ends {after} rows after its one step, when {name!r} has barely begun to "
                "answer. Record again, and hold the step until the signal settles. If it never "
                "does, as with a tank's level, step the control back after a long, straight ramp. "
                "Record an unstable plant under feedback."
            )
    return None


def _explained(row: RowChoice) -> float:
    """By how much the controls lower the deviance."""
    whole, left = row.fit.without_starts(row.best.row, row.fit.target[None])[0], row.best.residual
    return float(whole @ whole - left @ left) / row.fit.noise.size**2


def advantage_of_lags(fit: ProcessFit, lags: int) -> float:
    """Return the process model's BIC less an ARX model's, for predictions one row ahead."""
    p = len(fit.rows)
    joined = (
        Run(np.vstack([run.y, error]), run.u, run.weight)
        for run, error in zip(fit.runs, fit.errors, strict=True)
    )
    runs = [run for run in liveliest(list(joined)) if len(run) > lags]
    signals = [np.vstack([run.y[:p], run.u]) for run in runs]
    with_lags = _criteria(signals, runs, lags, fit.floors)[-1]
    with_noise = _criteria([run.y[p:] for run in runs], runs, lags, fit.floors).min()
    parameters = sum(row.best.parameters for row in fit.rows)
    return float(with_noise + parameters * math.log(sum(map(len, runs))) - with_lags)


def _criteria(signals: Sequence[Array], runs: Sequence[Run], lags: int, floors: Array) -> Array:
    """Return the BIC of ARX models of 0 to `lags` lags, for the signals that have `floors`."""
    p, parts = len(floors), []
    for values, run in zip(signals, runs, strict=True):
        terms = [*((values, lag) for lag in range(1, lags + 1)), (values[:p], 0)]
        rows = regressors(terms, lags + np.flatnonzero(run.weight[lags:]))[1:].T
        parts.append(rows - rows.mean(axis=0))
    rows, widths = np.vstack(parts), len(signals[0]) * np.arange(lags + 1)
    deviances = nested_deviances(triangular(rows), len(rows), widths, floors)
    return deviances + p * widths * math.log(len(rows))


def gain_ranges(fit: ProcessFit) -> Array:
    """Return each control's lowest and highest gain among its steps, over the model's.

    Steps are grouped by their direction, their level, and their half of the log.
    """
    ranges = np.ones((len(fit.runs[0].u), 2))
    for row, control in itertools.product(fit.rows, range(len(ranges))):
        levels = [run.u[control] for run in row.fit.runs]
        u = np.concatenate(levels)
        steps = np.concatenate([np.diff(one, prepend=one[0]) for one in levels])
        is_high, is_late = 2 * u - steps > u.min() + u.max(), 2 * np.arange(len(u)) > len(u)
        groups, parts = (steps > 0) + 2 * is_high + 4 * is_late, []
        for group in np.unique(groups[steps != 0]):
            runs = np.split(steps * (groups == group), np.cumsum([*map(len, levels)])[:-1])
            inputs = (row.fit.noise.whitened(one.cumsum()) for one in runs)
            parts.append(np.concatenate([*map(row.best.entries[control].response, inputs)]))
        X = (
            row.fit.without_starts(row.best.row, np.array(parts) * row.fit.weight)
            / row.fit.noise.size
        )
        # The prior keeps a step that the log hardly shows from seeming to have any gain.
        covariance = np.linalg.inv(X @ X.T + np.eye(len(X)))
        changes = covariance @ X @ row.best.residual / row.fit.noise.size
        doubts = _DOUBT * np.sqrt(covariance.diagonal())
        low, high = 1 + min((changes + doubts).min(), 0), 1 + max((changes - doubts).max(), 0)
        ranges[control] = min(ranges[control, 0], low), max(ranges[control, 1], high)
    return ranges
