"""`identify`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..data.trajectories import Data
from ..errors import DataError, ProblemError, warn
from ..numerics.floating_point import guarded
from ..problem.delay_system import delay_matrix
from ..problem.inputs import arguments
from ..problem.problem import period_of
from .arx.reduction import ReducedLags
from .fitted_model import FittedModel
from .log import LogModels
from .process.adequacy import missing_answer
from .process.order_search import Request

# With more poles than this, a search from a few starts is not to be relied on.
_MAX_POLES = 6
# A process model fits well enough if it leaves less than this share of each signal's variance.
_CLOSE_FIT = 0.01
# Otherwise the model with lags takes its place if it leaves less than this share as much.
_MUCH_CLOSER = 0.33


@guarded
def identify(
    data: Data,
    *,
    poles: int | None = None,
    zeros: int | None = None,
    delay: ArrayLike | None = None,
    confidence: float = 0.95,
    progress: bool = False,
) -> FittedModel:
    """Fit a small continuous model with a dead time from each control to each measured signal.

    Each entry is ``K (Tz s + 1) exp(−L s) / D(s)``, where D has up to three poles, of which one may
    be an integrator. BIC chooses among them. The fit allows for an offset, drift, spikes, dropped
    rows, feedback, and a plant that still moves when the log starts.

    Parameters
    ----------
    data : Trajectories, or a list or generator of them
        Steps, or any other changes of the controls. A recorded disturbance counts as noise.
    poles, zeros : int, optional
        How many each entry has. There may be up to six poles, and fewer zeros.
    delay : float or array_like, optional
        A known dead time, in the log's unit of time, as in `DelaySystem`.
    confidence : float, optional
        That of the printed ranges, and of the `plausible` models.
    progress : bool, optional
        Show a progress bar while the data is read.

    Returns
    -------
    FittedModel

    Raises
    ------
    DataError
        If the log cannot show a model. The message says what to record.

    Warns
    -----
    LEQGWarning
        If no such model fits, as for an unstable plant or many resonances. You then get the model
        with lags, reduced, unless you gave `poles`, `zeros` or `delay`.

    See Also
    --------
    autotune, learn_from_data, Trajectories.plot

    Examples
    --------
    >>> u = np.repeat([0.0, 1.0], [20, 200])
    >>> y = ct.forced_response(lq.DelaySystem(ct.tf(2, [30, 1]), 5).sample(1), U=u).outputs
    >>> print(lq.identify(lq.Trajectories(y, u, dt=1)))  # doctest: +ELLIPSIS
    x[0] / u[0] = 2 e^(-5 s) / (30 s + 1)
    ...
    """
    confidence = arguments.number(confidence, "confidence", below=1.0)
    poles = None if poles is None else arguments.count(poles, "poles")
    zeros = None if zeros is None else arguments.count(zeros, "zeros", least=0)
    if not (zeros or 0) < (poles or _MAX_POLES) <= _MAX_POLES:
        raise ProblemError(
            f"A model has at most {_MAX_POLES} poles, and fewer zeros than poles, so it cannot "
            f"have poles={poles} and zeros={zeros}."
        )
    log = LogModels.of(data, confidence, progress)
    shape = len(log.labels.measured), len(log.labels.controls)
    delays = None if delay is None else delay_matrix(delay, shape) / period_of(log.dt)
    log = replace(log, request=Request(poles, zeros, delays))
    # A process model can clear a step test of what the lags found in it.
    _require_sound(log, is_for_process=log.is_step_test and not log.unsuitable)
    is_free = poles is None and zeros is None and delay is None
    if log.unsuitable and not is_free:
        raise DataError(f"No such model fits: {log.unsuitable}. Leave out poles, zeros and delay.")
    if log.unsuitable:
        return _announced(FittedModel(log, ReducedLags.of(log), log.unsuitable), log.unsuitable)
    model = FittedModel(log, None)
    is_hidden = not log.is_step_test and missing_answer(log.process, log.labels)
    if (is_hidden or model.fit.min() < 1 - _CLOSE_FIT) and log.lags_predict_better:
        reason = f"the best explains {max(model.fit.min(), 0):.0%} of a signal"
        reason = "none stands out from the drift" if is_hidden else reason
        other = FittedModel(log, ReducedLags.of(log), reason)
        left = 1.0 if is_hidden else np.where(model.fit < 1 - _CLOSE_FIT, 1 - model.fit, 0.0)
        if (1 - other.fit < _MUCH_CLOSER * left).any():
            if is_free:
                return _announced(other, reason)
            warn(f"No such model fits: {reason}. Leave out poles, zeros and delay.")
    _require_sound(log, is_for_process=True)
    return model


def _require_sound(log: LogModels, is_for_process: bool) -> None:
    for trouble in log.certifier(is_for_process).diagnostics.troubles:
        if trouble.misleads:
            raise DataError(f"The log cannot show a model. {trouble.text}")


def _announced(model: FittedModel, reason: str) -> FittedModel:
    warn(
        f"No small model with a dead time fits: {reason}. So this is the model with lags, reduced "
        f"to {model.system.nstates} state(s), in discrete time."
    )
    return model
