"""The account that an optional resonance is a passing disturbance."""

import numpy as np

from ...numerics.matrices import Array
from ...numerics.regression import coefficients
from ..process.entry import power_responses
from ..process.order_search import DECISIVE
from ..process.structure_choice import RowChoice

# The disturbance is tried at so many of the largest moves.
_MOVES = 4


def rings_again(row: RowChoice) -> bool:
    """Whether one loop's resonance fits much better than any single burst of its ringing does."""
    fit, (entry,) = row.fit, row.best.entries
    is_ringing = np.isclose(np.cos(np.angle(-entry.poles)), entry.damping)
    pair, others = entry.poles[is_ringing], entry.poles[~is_ringing]
    controls = [run.u[0] - run.u[0, 0] for run in fit.runs]

    def modes(poles: np.ndarray, inputs: list[Array]) -> Array:
        each = [power_responses(poles, entry.delay, len(poles), u) for u in inputs]
        return fit.without_starts(row.best.row, fit.whitened(each))

    target = fit.without_starts(row.best.row, fit.target[None])[0]

    def deviance(*columns: Array) -> float:
        X = np.vstack(columns)
        return fit.deviance(target - coefficients(X, target) @ X)

    calm, ringing = modes(others, controls), modes(pair, controls)
    moves = np.abs(np.concatenate([np.diff(u, prepend=0) for u in controls]))
    for place in np.argsort(-moves)[:_MOVES]:
        step = [part.cumsum() for part in fit.by_run(1.0 * (np.arange(len(moves)) == place))]
        burst = modes(pair, step)
        if deviance(calm, burst) - deviance(calm, burst, ringing) < DECISIVE:
            return False
    return True
