"""The H∞ norm and the LEQG cost of a loop in state space, from its frequency response alone."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..numerics.matrices import EPS, TINY, Array, largest_gains, singular_values
from .grid import FLAT_PEAK, with_peaks
from .response import Response

# The response's error is only estimated, so this multiple of it is allowed for.
_SAFETY = 4
# Eight points of Gauss's rule are exact to rounding over a step of the resolving grid.
_GAUSS_RULE = np.polynomial.legendre.leggauss(8)


class _Peaks(NamedTuple):
    grid: Array
    frequency: float
    norm: float
    ceiling: float


class Sweep:
    """The gain of a `response` over all frequencies, or some other `size` of its matrices."""

    def __init__(
        self, response: Response, size: Callable[[np.ndarray], Array] = largest_gains
    ) -> None:
        self.response, self._size = response, size

    @cached_property
    def _peaks(self) -> _Peaks:
        ceilings = []

        def gains_at(frequencies: Array) -> Array:
            values, errors = self.response(frequencies)
            gains = self._size(values)
            ceilings.append((gains + _SAFETY * errors).max())
            return gains

        grid, gains = with_peaks(gains_at, self.response.grid)
        at_infinity = self._size(self.response.D[None])[0] * self.response.continuous
        norm = float(max(gains.max(), at_infinity))
        top = math.inf if at_infinity > gains.max() else float(grid[gains.argmax()])
        return _Peaks(grid, top, norm, float(np.max([norm, *ceilings])) * (1 + FLAT_PEAK))

    @property
    def norm(self) -> float:
        """The H∞ norm; inf unless the system is stable."""
        return self._peaks.norm if self.response.is_stable else math.inf

    @property
    def frequency(self) -> float:
        """The frequency of the peak."""
        return self._peaks.frequency

    @property
    def ceiling(self) -> float:
        """The norm, plus what rounding may have taken off it."""
        return self._peaks.ceiling if self.response.is_stable else math.inf

    def meets(self, gamma: float) -> bool:
        return self.response.is_stable and (gamma == math.inf or self.ceiling < gamma)

    def cost(self, gamma: float) -> float:
        """Return the mean over frequency of −γ² log det(I − TᴴT/γ²), for a loop that meets γ.

        In continuous time it is an integral, and this leaves out the feedthrough's infinite part.
        """
        grid, (places, shares) = self._peaks.grid, _GAUSS_RULE
        half = np.diff(grid)[:, None] / 2
        nodes = np.append(grid[:-1, None] + half * (1 + places), grid[-1])
        # Beyond the grid the integrand falls as 1/ω².
        weights = np.append(half * shares, grid[-1] * self.response.continuous)
        squares = singular_values(self.response(nodes)[0]) ** 2
        shares = np.clip(squares / gamma / gamma, TINY, 1 - EPS / 2)
        return float(weights @ (squares * -np.log1p(-shares) / shares).sum(axis=1) / math.pi)
