"""A controller with its cost, and what its loops do on the plausible plants."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..identification.model import AnySamples
from ..loop.frequency_loop import FrequencyLoop
from ..loop.grid import boundary_points
from ..loop.stability_margins import UNSTABLE, MarginFigures, disk_size
from ..loop.stack import PEAK_TOLERANCE, LoopStack, Peaks
from ..loop.systems import Model
from ..numerics.matrices import Array, Matrices
from ..numerics.small_matrices import gram_gains, products

# The margins are stated to two digits, so their peak need be found only to this share.
_MARGIN_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Feedback:
    """A controller whose last states sum ``integrands @ y``, and a cost output on [y; sums; u]."""

    controller: Matrices
    cost: Array
    integrands: Array

    @cached_property
    def _model(self) -> Model:
        return Model(self.controller, continuous=False)

    def loops(self, plants: AnySamples) -> LoopStack:
        return plants.loops(self._model)

    def cost_output(self, y: np.ndarray, u: np.ndarray, frequencies: Array) -> np.ndarray:
        """Return the response of the cost output, from the responses of y and u."""
        p, m = y.shape[-2], u.shape[-2]
        on_y, on_sums, on_u = np.hsplit(self.cost, [p, self.cost.shape[1] - m])
        summing = 1 / boundary_points(frequencies, continuous=False)[:, None, None]
        return products(on_y + on_sums @ self.integrands * summing, y) + products(on_u, u)

    def cost_gain(self, loop: FrequencyLoop, frequencies: Array) -> Array:
        """Return the loop's gain from the disturbances to the cost, whose peak is the H∞ norm."""
        # As u = K y, the cost is a matrix times y, and its triangular factor has the same gains.
        on_y = self.cost_output(np.eye(loop.K.shape[-1]), loop.K, frequencies)
        factor: Any = np.linalg.qr(on_y, mode="r")
        return gram_gains(products(factor, loop.disturbance_response))

    def norms(self, plants: AnySamples, rank: int, tolerance: float = PEAK_TOLERANCE) -> Peaks:
        return self.loops(plants).peaks(self.cost_gain, rank, tolerance)

    def stable(self, plants: AnySamples) -> np.ndarray:
        """Return whether the loop is stable on each plant, with no search for its peak."""
        if (stable := plants.stable(self._model)) is not None:
            return stable
        return self.loops(plants).peaks(lambda loop, _: np.zeros(loop.S.shape[:-2])).stable

    def margins(self, plants: AnySamples, rank: int, period: float) -> MarginFigures:
        """Return the disk margin of the plants up to that `rank`, and what follows from it."""
        loops = self.loops(plants)
        norms = loops.peaks(disk_size, rank, _MARGIN_TOLERANCE).norms
        peak = float(np.sort(norms)[rank]) * (1 + _MARGIN_TOLERANCE)
        if not 0 < peak < math.inf:
            return UNSTABLE
        # A delay takes the most phase at the highest crossover.
        above = np.flatnonzero(loops.on_grid(_has_gain_above_one)[1][norms <= peak].any(axis=0))
        highest = loops.grid.take(above[-1] + 1, mode="clip") if above.size else math.pi
        return MarginFigures.of_disk(
            1 / peak, float(highest) / period, self.controller[3].size == 1
        )


def _has_gain_above_one(loop: FrequencyLoop, frequencies: Array) -> Any:
    """Whether any loop that is broken at one control has a gain above one, by frequency."""
    return (np.diagonal(loop.S, axis1=-2, axis2=-1).real < 0.5).any(axis=-1)
