"""The account that the plant rested under other controls than the first row's."""

import math

import numpy as np

from ...numerics.matrices import Array
from ..process.order_search import DECISIVE
from ..process.process_fit import ProcessFit
from ..process.record import Run
from ..process.structure_choice import RowChooser

# A difference in BIC of this much is strong evidence, by Kass and Raftery's "Bayes Factors".
_STRONG = 10.0
# An account is fitted in full only if one lag leaves it under this share of the plain one's error,
_PROMISING = 0.9
# or under this share if it need not fit better.
_COMPARABLE = 1.5


def earlier_controls(fit: ProcessFit) -> Array | None:
    """Return controls from before the first row that the log does not rule out, if there are any.

    Rows at rest before the first move rule them out, and so does a later move. The candidates are
    the controls that are held longest, as after a pulse, and zero.
    """
    runs = fit.rows[0].fit.runs
    is_open = [not (run.rested or run.may_move) for run in runs]
    if not any(is_open):
        return None
    first = runs[is_open.index(True)]
    held, zero = _held_longest(first), np.zeros(len(first.u))
    # A step just after the start fits as well as the end of a pulse on an integrator. It is taken
    # for a step, unless it turns the controls off.
    candidates = [(held, _STRONG), (zero, DECISIVE)] if held.any() else [(zero, -_STRONG)]
    for controls, needed in candidates:
        if (controls == first.u[:, 0]).all():
            continue
        others = [
            run.after_rest(controls) if doubted else run
            for run, doubted in zip(runs, is_open, strict=True)
        ]
        if _advantage(fit, others, _PROMISING if needed > 0 else _COMPARABLE) > needed:
            return controls
    return None


def _held_longest(run: Run) -> Array:
    edges = np.concatenate([[0], run.changes, [len(run)]])
    return run.u[:, edges[np.diff(edges).argmax()]]


def _advantage(fit: ProcessFit, others: list[Run], share: float) -> float:
    """Return the fall in BIC with the `others` for runs, or −inf if one lag rules out a fall."""
    ours, theirs = (
        [RowChooser(runs, *pair, fit.request) for pair in enumerate(fit.floors)]
        for runs in (fit.rows[0].fit.runs, others)
    )
    errors = [[one.least_simulation_error() for one in choosers] for choosers in (ours, theirs)]
    if np.prod(errors[1]) >= share * np.prod(errors[0]):
        return -math.inf
    return sum(
        row.best.bic - one.choice().best.bic for row, one in zip(fit.rows, theirs, strict=True)
    )
