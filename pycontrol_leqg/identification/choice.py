"""The one rule for which of a log's two models to believe."""

from collections.abc import Iterator

from .arx_model import ArxModel
from .model import LogModel
from .process_model import ProcessModel

# Where the validation model needs only so many terms, the state is measured, and no path is hidden.
_STATE_TERMS = 3


def credible_models(arx: ArxModel, asked: ProcessModel | None = None) -> Iterator[LogModel]:
    """Yield the models that the log does not rule out, with the better predictor first.

    A process model is ruled out by misfit that the controls explain, or if it predicts worse and
    fits loosely. Otherwise a step test rules out an ARX model that predicts worse, or that is alone
    in seeing a response. A process model that is dear to fit is considered only if `asked` for.
    """
    log, process = arx.log, asked or ProcessModel(arx)
    is_tried = asked or log.is_small or (log.is_step_test and not log.labels.disturbances)
    if not is_tried or process.unsuitable or "misfit" in process.diagnostics.findings:
        yield arx
    elif log.is_step_test and (process.predicts_better or _doubts_the_log(process)):
        yield process
    elif process.predicts_better and (process.fits_closely or not process.looks_unstable):
        yield from (process, arx)
    elif process.fits_closely and not process.looks_unstable:
        yield from (arx, process)
    else:
        yield arx


def rival_of(arx: ArxModel) -> LogModel | None:
    """Return the process model, if a step test of several loops rules out the ARX model.

    A few steps leave an ARX model sure of steady gains that can be out severalfold, as slow paths
    between the loops pass for noise.
    """
    layout = arx.fit.layout
    if min(layout.p, layout.m) < 2 or arx.validation.memory.terms <= _STATE_TERMS:
        return None
    first = next(credible_models(arx)) if arx.log.is_step_test else arx
    return None if first is arx else first


def _doubts_the_log(process: ProcessModel) -> bool:
    return bool({"no answer", "unknown start"} & set(process.diagnostics.findings))
