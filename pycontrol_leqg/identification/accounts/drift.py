"""The account that the controls do nothing, and the signal drifts."""

import numpy as np
import scipy.linalg

from ...numerics.regression import coefficients
from ...problem.inputs.signals import Labels
from ..process.process_fit import ProcessFit, onset
from ..process.structure_choice import RowChoice

# A response must lower the deviance by this much, which noise and a random walk all but never do.
_CLEAR = 50.0
# This is enough beside a smooth drift,
_CLEAR_OF_DRIFT = 25.0
# or after so many steps, which no such drift follows.
_SEVERAL_STEPS = 4
# A smooth drift is a polynomial of this degree, which can follow a plant that warms up or cools.
_DRIFT_DEGREE = 4
# It is taken to be smaller than so many times the noise, or the sensor's count.
_LARGEST_DRIFT = 20.0
# No response of fewer counts than this stands out from it, as rounding makes steps of any drift.
_FEWEST_COUNTS = 5.0
# The response to a lone step has barely begun before this share of the plant's lags has passed.
_BEGUN = 0.5
# If that is less than this share, it has not, however long the log is.
_HARDLY = 0.3
# Otherwise it may be an integrator's, whose ramp must last so many times its dead time and lags,
_RAMP_ONSETS = 8
# and at least so many rows.
_RAMP_ROWS = 60


def missing_response(fit: ProcessFit, labels: Labels) -> str | None:
    """Say why the log shows no response, and what to record."""
    steps = [len(run) - row for run in fit.runs for row in run.changes[:_SEVERAL_STEPS]]
    responding = [
        (labels.measured[signal], fit.entries[signal])
        for signal, row in enumerate(fit.rows)
        if _responds(row, fit.resolutions[signal], len(steps) >= _SEVERAL_STEPS)
    ]
    if not responding:
        return (
            f"{labels.measured[0]!r} has barely begun to respond, if it has at all: its motion "
            "cannot be told from noise and drift. Record again from rest, with several steps up "
            "and down, each held until the signal settles. Larger steps help, if the control has "
            "room for them."
        )
    for name, entries in responding if len(steps) == len(labels.controls) == 1 else ():
        after, entry = steps[0], entries[0]
        passed = (after - entry.delay) / entry.times.sum()
        is_ramp = after > max(_RAMP_ONSETS * onset(entry), _RAMP_ROWS) and not 0 < passed < _HARDLY
        if passed < _BEGUN and not is_ramp:
            return (
                f"The log ends {after} rows after its one step, when {name!r} has barely begun to "
                "respond. Record again, and hold the step until the signal settles. If it never "
                "does, as with a tank's level, step the control back after a long, straight ramp. "
                "Record an unstable plant under feedback."
            )
    return None


def _responds(row: RowChoice, count: float, has_several_steps: bool) -> bool:
    """Whether the response rules out drift: by its size, by its shape, or by several steps."""
    fit, left = row.fit, row.best.residual / row.fit.noise.size
    whole = fit.without_starts(row.best.row, fit.target[None])[0] / fit.noise.size
    if whole @ whole - left @ left <= (_CLEAR_OF_DRIFT if has_several_steps else _CLEAR):
        return False
    size = max(np.ptp(row.best.response(run)) for run in fit.runs)
    if has_several_steps or size > _LARGEST_DRIFT * max(fit.noise.deviation, count):
        return True
    powers = [np.linspace(-1, 1, len(run)) ** np.c_[1 : _DRIFT_DEGREE + 1] for run in fit.runs]
    drifts = fit.by_run(scipy.linalg.block_diag(*powers))
    X = fit.without_starts(row.best.row, fit.whitened(drifts))
    whole, left = (one - coefficients(X, one) @ X for one in (whole, left))
    return bool(whole @ whole - left @ left > _CLEAR_OF_DRIFT and size > _FEWEST_COUNTS * count)
