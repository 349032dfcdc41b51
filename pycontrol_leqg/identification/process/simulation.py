"""A process model's simulation of a run, from the start that suits the run best."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...numerics.matrices import Array
from ...numerics.regression import coefficients
from .entry import Entry, free_responses
from .record import Run


class Simulation(NamedTuple):
    """One signal's values, and the `level` or ramp `slope` that its first controls lead to."""

    values: Array
    level: float
    slope: float


def forced_response(row: Sequence[Entry], run: Run) -> Array:
    """Return the response to the controls' changes, from rest."""
    return np.sum([one.response(u - u[0]) for one, u in zip(row, run.u, strict=True)], axis=0)


def simulate(row: Sequence[Entry], run: Run, signal: int, moving: bool) -> Simulation:
    forced = forced_response(row, run)
    poles = np.concatenate([one.poles for one in row])[: None if moving and run.may_move else 0]

    def starts(times: Array) -> Array:
        return np.vstack([np.ones(len(times)), free_responses(poles, times)])

    columns, first = starts(np.arange(float(len(run)))), run.y[signal, 0]
    found = coefficients(columns * run.weight, (run.y[signal] - first - forced) * run.weight)
    late = 50 / np.abs(poles.real[poles != 0]).min(initial=1.0)
    level, later = first + found @ starts(np.array([late, 2 * late]))
    return Simulation(first + forced + found @ columns, level, (later - level) / late)
