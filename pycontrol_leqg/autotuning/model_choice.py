"""Which of a log's two models `autotune` designs on."""

from collections.abc import Callable
from typing import Any

from ..errors import DataError, NotFoundError, fallback, log_fallback
from ..identification.fitted_model import FittedModel, fitted_log
from ..identification.log import LogModels
from ..results.output_feedback import OutputFeedback
from .lags_problem import LagsTuningProblem
from .process_problem import ProcessTuningProblem
from .tuning_problem import Track, TuningProblem

#: A controller, and any warning for it.
Outcome = tuple[OutputFeedback, str]


def log_of(source: Any, confidence: float, progress: bool) -> tuple[LogModels, bool | None]:
    """With whether to use its process model, where a `FittedModel` has settled that."""
    if isinstance(source, FittedModel):
        log, is_process = fitted_log(source)
        return log.with_confidence(confidence), is_process
    return LogModels.of(source, confidence, progress), None


def on_the_better_model(
    log: LogModels,
    is_process: bool | None,
    track: Track,
    dt: float | None,
    tune: Callable[[TuningProblem], Outcome],
) -> Outcome:
    """That which predicts the better. But a step test suits the process model, and any other log
    the lags. So that one is also tried where the better predictor gives no certificate.
    """

    def on_process() -> Outcome:
        return tune(ProcessTuningProblem(log, track, dt))

    def on_lags() -> Outcome:
        task = LagsTuningProblem(log, track, dt)
        if task.plant_samples is None:
            return tune(task)
        # That model may have a slow unstable mode that a zero all but cancels. The certificate is
        # on the same plants either way.
        with fallback(
            "No controller suits the validation model, so the fit is used", NotFoundError
        ):
            return tune(task)
        return tune(LagsTuningProblem(log, track, dt, on_fit=True))

    def certified_on_lags() -> Outcome | None:
        with fallback("No controller suits the model with lags", NotFoundError, DataError):
            return found if _is_certified(found := on_lags()) else None
        return None

    if is_process is not None or not log.is_worth_trying:
        return on_process() if is_process else on_lags()
    if not log.lags_predict_better:
        with fallback("No controller suits the process model, so lags are used", NotFoundError):
            found = on_process()
            if log.is_step_test or _is_certified(found):
                return found
            log_fallback("The model with lags is tried", "the process model gave no certificate")
            return certified_on_lags() or found
    elif log.is_step_test:
        if outcome := certified_on_lags():
            return outcome
        log_fallback("The process model is used", "the model with lags gave no certificate")
        return on_process()
    return on_lags()


def _is_certified(outcome: Outcome) -> bool:
    return bool(outcome[0].certificate and outcome[0].certificate.holds)
