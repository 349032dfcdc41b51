"""The account that the plant's gain differs from step to step."""

import itertools

import numpy as np

from ...numerics.matrices import Array
from ..process.free_fit import FreeFit
from ..process.process_fit import ProcessFit
from ..process.record import FEW_STEPS
from ..process.structure_choice import RowChoice

# A gain counts as another if it is this many standard errors away, which chance gives a step in one
# log of 400.
_DOUBT = 3.0
# That departure must also be this share of the gain, or it changes no margin much.
_MATTERS = 0.1


def gain_ranges(fit: ProcessFit) -> Array:
    """Return each control's lowest and highest gain among its steps, over the model's."""
    ranges = np.ones((len(fit.runs[0].u), 2))
    for row, control in itertools.product(fit.rows, range(len(ranges))):
        changes, errors = _changes_of_gain(row, control)
        if (np.abs(changes) > np.maximum(_DOUBT * errors, _MATTERS)).any():
            seen = (1 + changes + np.sign(changes) * errors)[np.abs(changes) > _DOUBT * errors]
            ranges[control] = min(ranges[control, 0], *seen), max(ranges[control, 1], *seen)
    return ranges


def _changes_of_gain(row: RowChoice, control: int) -> tuple[Array, Array]:
    """Return each step's gain over the model's, less one, and its standard error.

    Many steps are grouped by their direction, their level, and their half of the log.
    """
    fit, entry = row.fit, row.best.entries[control]
    u = np.concatenate([run.u[control] for run in fit.runs])
    steps = np.concatenate([np.diff(one, prepend=one[0]) for one in fit.by_run(u)])
    groups = np.arange(len(u))
    if np.count_nonzero(steps) >= FEW_STEPS:
        is_high, is_late = 2 * u - steps > u.min() + u.max(), 2 * groups > len(u)
        groups = (steps > 0) + 2 * is_high + 4 * is_late
    parts = steps * (groups == np.unique(groups[steps != 0])[:, None])
    if len(parts) < 2:
        return np.zeros(1), np.zeros(1)
    columns = []
    for run, moves in zip(fit.runs, fit.by_run(parts), strict=True):
        own = np.array([entry.response(one.cumsum()) for one in moves])
        others = [row.best.response(run) - own.sum(axis=0)] * (len(run.u) > 1)
        columns.append(np.vstack([own, *others]))
    free = FreeFit.of(fit, row.best.row, columns)
    X = free.columns / free.noise.size
    # The prior keeps a step that the log hardly shows from seeming to have any gain.
    covariance = np.linalg.inv(X @ X.T + np.eye(len(X)))
    changes = covariance @ X @ X.T @ (free.weights - 1)
    return changes[: len(parts)], np.sqrt(covariance.diagonal())[: len(parts)]
