"""The one rule for which of a log's two models to believe."""

from collections.abc import Iterator

import numpy as np

from .arx_model import ArxModel
from .model import LogModel
from .process_model import ProcessModel

# Unasked, a process model is tried only up to so many entries, or on a step test.
_TRIED_ENTRIES = 4
# A process model fits well enough if it leaves less than this share of each signal's variance.
_CLOSE_FIT = 0.01
# Otherwise it is ruled out if the ARX model leaves less than this share as much.
_MUCH_CLOSER = 0.33
# Where the validation model needs only so many terms, the state is measured, and no path is hidden.
_STATE_TERMS = 3


def credible_models(arx: ArxModel, asked: ProcessModel | None = None) -> Iterator[LogModel]:
    """Yield the models that the log does not rule out, with the better predictor first.

    A step test rules out an ARX model that predicts worse, or one that is alone in seeing a
    response. Any log rules out a process model that both predicts worse and simulates much worse.
    A process model that is dear to fit is considered only if it is `asked` for.
    """
    log, process, layout = arx.log, asked or ProcessModel(arx), arx.fit.layout
    is_small = layout.p * layout.m <= _TRIED_ENTRIES
    is_tried = asked or (not log.labels.disturbances and (is_small or log.is_step_test))
    if not is_tried or process.unsuitable:
        yield arx
    elif process.predicts_better or (log.is_step_test and _sees_no_response(process)):
        yield process
        if not log.is_step_test:
            yield arx
    else:
        yield arx
        left = 1.0 if _sees_no_response(process) else 1 - process.explained
        is_poor = np.greater(left, _CLOSE_FIT)
        if not (is_poor.any() and (is_poor & (1 - arx.explained < _MUCH_CLOSER * left)).any()):
            yield process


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


def _sees_no_response(process: ProcessModel) -> bool:
    return "no answer" in process.diagnostics.findings
