"""The margins of one controller on every plausible plant."""

import math
from dataclasses import replace

import numpy as np

from ..bench.controller_file import MarginFigures
from ..numerics.matrices import Array
from ..numerics.structured_gain import scalar_block_bounds
from ..results.margins import Margins
from .loops import Feedback, Loops
from .plants.plausible import Plants
from .sweep import first_grid, sweep

NO_MARGINS = Margins(MarginFigures(False, 0.0, (1.0, 1.0), 0.0, 0.0, math.inf))
_TOLERANCE = 1e-3


class LoopsAtControls(Loops):
    """The disturbance adds to the controls, and the gain is μ(S − I/2)."""

    def __init__(self, plants: Plants, feedback: Feedback) -> None:
        p, closed = len(plants.center), feedback.law.shape[2] - feedback.states
        signals = np.r_[:closed, p:closed]
        pushed = Plants(
            plants.memory, plants.center[..., signals], plants.errors[..., signals], None
        )
        super().__init__(pushed, replace(feedback, cost=np.eye(feedback.law.shape[2])[p:closed]))

    def _gains(self, response: np.ndarray) -> Array:
        m = response.shape[-1]
        balanced = (response + np.eye(m) / 2).reshape(-1, m, m)
        return scalar_block_bounds(balanced, None).reshape(response.shape[:-2])


class _Crossing(LoopsAtControls):
    """The gain is positive where that of some loop, broken at one control, is above one."""

    def _gains(self, response: np.ndarray) -> Array:
        return (-0.5 - np.diagonal(response, axis1=-2, axis2=-1).real).max(axis=-1)


def plausible_margins(plants: Plants, feedback: Feedback, rank: int, period: float) -> Margins:
    """The disk margin that the plants up to that `rank` have, and what follows from it."""
    norms = sweep(LoopsAtControls(plants, feedback), rank, _TOLERANCE).norms
    peak = float(np.sort(norms)[rank]) * (1 + _TOLERANCE)
    if not 0 < peak < math.inf:
        return NO_MARGINS
    disk, phase = 1 / peak, 2 * math.atan(1 / peak / 2)
    lowest = max((2 - disk) / (2 + disk), 0.0)
    # A delay takes the most phase at the highest crossover.
    crossing = _Crossing(plants, feedback)
    grid = first_grid(crossing.central_poles(), plants.memory.lags)
    above = np.flatnonzero((crossing.everywhere(grid)[1][norms <= peak] > 0).any(axis=0))
    highest = grid[min(above.max(initial=0) + 1, len(grid) - 1)] if above.size else math.pi
    one_loop = plants.center.shape[0] == 1 and feedback.law.shape[2] - feedback.states == 2
    return Margins(
        MarginFigures(
            True,
            disk,
            (lowest, 1 / lowest if lowest else math.inf),
            math.degrees(phase),
            float(phase / highest * period),
            peak + 0.5 if one_loop else math.inf,
        )
    )
