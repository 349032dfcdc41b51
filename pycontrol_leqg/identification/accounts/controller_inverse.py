"""The account that the controls only follow the signal, and the fit inverts the controller."""

import numpy as np

from ..process.process_fit import ProcessFit

# Feedback shows if its correlation is so many standard errors from zero.
_CLEAR = 3.0


def may_be_the_controller(fit: ProcessFit) -> bool:
    """Whether the log fails to show feedback that opposes the model's gain.

    A controller moves against the noise times the plant's gain, and with the noise times the gain
    of its own inverse. The test is for one loop.
    """
    row = fit.rows[0]
    if not row.fit.is_one_loop:
        return True
    step = row.best.entries[0].response(np.ones(row.fit.length))
    # Second differences leave little of a smooth set point.
    moves = np.concatenate(
        [np.diff(run.u[0], 2, prepend=[run.u[0, 0]] * 2) for run in row.fit.runs]
    )
    products = np.sign(step[np.abs(step).argmax()]) * moves * row.best.residual
    return bool(products.sum() > -_CLEAR * np.linalg.norm(products))
