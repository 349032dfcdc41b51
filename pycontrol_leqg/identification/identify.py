"""`identify`: a process model of a log, or else its ARX model."""

from __future__ import annotations

from dataclasses import replace

from numpy.typing import ArrayLike

from ..data.trajectories import Data
from ..errors import DataError, ProblemError, warn
from ..numerics.floating_point import guarded
from ..problem.delay_system import delay_matrix
from ..problem.inputs import arguments
from ..problem.problem import period_of
from .arx_model import ArxModel
from .choice import credible_models
from .fitted_model import FittedModel
from .model import LogModel
from .process.order_search import Request
from .process_model import ProcessModel

# With more poles than this, a search from a few starts is not to be relied on.
_MAX_POLES = 6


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
    be an integrator. That includes first and second order plus dead time (FOPDT and SOPDT). One
    loop may get a resonance too, and BIC chooses among them. The fit allows for an offset, drift,
    spikes, dropped rows, feedback, and a plant that still moves when the log starts.

    Parameters
    ----------
    data : Trajectories, or a list or generator of them
        Steps, or any other changes of the controls. A recorded disturbance counts as noise.
    poles, zeros : int, optional
        How many each entry has. There may be up to six poles, and fewer zeros. With fewer poles
        than the plant, the model is the one that simulates the log best.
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
        If no such model fits, as for an unstable plant or many resonances. You then get the ARX
        model, reduced, unless you gave `poles`, `zeros` or `delay`.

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
    arx = ArxModel.of(data, progress)
    shape = arx.fit.layout.p, arx.fit.layout.m
    delays = None if delay is None else delay_matrix(delay, shape) / period_of(arx.log.dt)
    arx = replace(arx, log=replace(arx.log, request=Request(poles, zeros, delays)))
    process, is_free = ProcessModel(arx), poles is None and zeros is None and delay is None
    if process in credible_models(arx, process):
        return FittedModel(_require_sound(process), confidence)
    reason = _why_it_misfits(process)
    if is_free:
        remark = f"No small model with a dead time fits: {reason}."
        model = FittedModel(_require_sound(arx), confidence, remark)
        warn(
            f"{remark} So this is the ARX model, reduced to {model.system.nstates} state(s), in "
            "discrete time."
        )
        return model
    refusal = f"No such model fits: {reason}. Leave out poles, zeros and delay."
    if process.unsuitable:
        _require_sound(arx)
        raise DataError(refusal)
    model = FittedModel(_require_sound(process), confidence)
    warn(refusal)
    return model


def _why_it_misfits(process: ProcessModel) -> str:
    if process.unsuitable:
        return process.unsuitable
    if "no answer" in process.diagnostics.findings:
        return "none stands out from the drift"
    misfit = ", and leaves misfit that the controls explain"
    return f"the best explains {max(process.explained.min(), 0):.0%} of a signal" + misfit * (
        "misfit" in process.diagnostics.findings
    )


def _require_sound(model: LogModel) -> LogModel:
    """Raise if the log misleads. A model that only misfits can still be looked at."""
    for finding in model.diagnostics.failed_checks:
        if finding.misleads and finding.name != "misfit":
            raise DataError(f"The log cannot show a model. {finding.text}")
    return model
