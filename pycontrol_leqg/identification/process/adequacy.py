"""The tests of whether a log can show a process model, and an ARX model predicts better."""

import math
from collections.abc import Sequence

import numpy as np

from ...numerics.matrices import Array
from ...numerics.regression import nested_deviances, triangular
from ..arx.regressors import regressors
from .process_fit import ProcessFit
from .record import Run, liveliest, longest_runs

# A process model has at most so many entries, as each takes about a second to fit.
_MAX_ENTRIES = 16


def unsuitability(runs: Sequence[Run]) -> str | None:
    """Return the reason why no process model can be fitted to the runs, if there is one."""
    entries, longest = len(runs[0].y) * len(runs[0].u), longest_runs(runs)
    if entries > _MAX_ENTRIES:
        return f"it would have {entries} entries, and the most is {_MAX_ENTRIES}"
    if not (longest and np.any([np.ptp(run.u, axis=1) for run in longest], axis=0).all()):
        return "the episodes are too short, or a control moves only between them"
    return None


def arx_advantage(fit: ProcessFit, lags: int) -> float:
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
