"""The account that an optional resonance is a passing disturbance."""

import itertools

import numpy as np

from ...numerics.matrices import Array
from ...numerics.regression import coefficients
from ..process.entry import power_responses
from ..process.order_search import DECISIVE
from ..process.structure_choice import RowChoice

# The disturbance is tried near so many of the largest moves,
_MOVES = 3
# and starts these shares of its period from the response to the move.
_ONSETS = np.linspace(-0.5, 0.5, 25)


def rings_again(row: RowChoice, plain: RowChoice) -> bool:
    """Whether one loop's resonance fits much better than the `plain` fit with one burst of it."""
    fit, (entry,), (other,) = row.fit, row.best.entries, plain.best.entries
    is_ringing = np.isclose(np.cos(np.angle(-entry.poles)), entry.damping)
    pair, controls = entry.poles[is_ringing], [run.u[0] - run.u[0, 0] for run in fit.runs]

    def columns(each: list[Array]) -> Array:
        return fit.without_starts(row.best.row, fit.whitened(each))

    def modes(poles: np.ndarray, delay: float) -> Array:
        return columns([power_responses(poles, delay, len(poles), u) for u in controls])

    def burst(onset: float) -> Array:
        """Return ringing of any phase, with its slopes by the frequency and the decay."""
        rows = np.arange(len(fit.target)) - onset
        wave = np.exp(pair[0] * np.maximum(rows, 0)) * (rows >= 0)
        waves = np.array([wave, wave * rows / fit.length])
        return columns(fit.by_run(np.vstack([waves.real, waves.imag])))

    target = fit.without_starts(row.best.row, fit.target[None])[0]

    def deviance(*some: Array) -> float:
        X = np.vstack(some)
        return fit.deviance(target - coefficients(X, target) @ X)

    calm = modes(entry.poles[~is_ringing], entry.delay), modes(other.poles, other.delay)
    moves = np.abs(np.concatenate([np.diff(u, prepend=0) for u in controls]))
    starts = itertools.product(np.argsort(-moves)[:_MOVES], _ONSETS * 2 * np.pi / abs(pair[0]))
    bursts = (burst(move + entry.delay + later) for move, later in starts)
    best = min(bursts, key=lambda one: deviance(*calm, one))
    return deviance(*calm, best) - deviance(*calm, best, modes(pair, entry.delay)) > DECISIVE
