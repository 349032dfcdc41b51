"""The closing of a loop on frequency responses, and its stability by the Nyquist criterion."""

import math
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..numerics.matrices import Array
from ..numerics.small_matrices import inverses, log_determinants, products, solutions
from ..numerics.structured_gain import quick_scalar_bounds
from .systems import Responses

# With more plants than this, μ of three or more loops is too dear to find at every frequency.
_FEW_PLANTS = 8
# It is then found where each of two cheap measures of it has its highest values, so many of each.
_LIKELY_PEAKS = 4


class FrequencyLoop:
    """The loop u = K y round y = G u + Gw w, as stacks of matrices.

    Any further inputs of the plants are w. The `denominators` are the logarithms of those of G and
    K, added up.
    """

    def __init__(
        self, plants: np.ndarray, K: np.ndarray, denominators: np.ndarray | float = 0.0
    ) -> None:
        m, self._denominators = K.shape[-2], denominators
        self.G, self.Gw, self.K = plants[..., :m], plants[..., m:], K
        self._return_difference = np.eye(m) - products(K, self.G)
        #: The sensitivity at the controls.
        self.S = inverses(self._return_difference)

    @classmethod
    def of(cls, plants: Responses, controller: Responses) -> "FrequencyLoop":
        return cls(plants.values, controller.values, plants.denominators + controller.denominators)

    @cached_property
    def log_characteristic(self) -> np.ndarray:
        """The log of the characteristic function, whose zeros are all of the loop's poles."""
        return self._denominators + log_determinants(self._return_difference)

    @cached_property
    def noise_response(self) -> np.ndarray:
        """The response S K, from an addition to y to the controls."""
        return products(self.S, self.K)

    @cached_property
    def load_response(self) -> np.ndarray:
        """The response G S, from an addition to the controls to y."""
        return products(self.G, self.S)

    @property
    def output_sensitivity(self) -> np.ndarray:
        return np.eye(self.G.shape[-2]) + products(self.G, self.noise_response)

    @property
    def balanced_sensitivity(self) -> np.ndarray:
        """The response S − I/2, whose peak μ is 1 over the disk margin.

        See P. Seiler, A. Packard and P. Gahinet, "An Introduction to Disk Margins".
        """
        return self.S - np.eye(self.S.shape[-1]) / 2

    @property
    def disturbance_response(self) -> np.ndarray:
        """The response from w to y."""
        # Gw + G S K Gw would lose twice as many digits near a plant's integrators.
        return solutions(np.eye(self.G.shape[-2]) - products(self.G, self.K), self.Gw)

    def envelope(self) -> Array:
        """Return the most that the loop gain's spectral radius can be, whatever the phases."""
        sizes = products(np.abs(self.K), np.abs(self.G))
        return (
            sizes[..., 0, 0]
            if sizes.shape[-1] == 1
            else np.abs(np.linalg.eigvals(sizes)).max(axis=-1)
        )

    def closing_phase(self) -> Array:
        """Return the phase of det(I − KG) at the last frequency, summed over its eigenvalues."""
        last = self._return_difference[..., -1, :, :]
        return np.angle(last[..., 0] if last.shape[-1] == 1 else np.linalg.eigvals(last)).sum(
            axis=-1
        )

    def stable_on_grid(self) -> NDArray[np.bool_]:
        """Return whether each loop seems stable on a fixed grid, which proves nothing."""
        X = self._return_difference
        phases = np.imag(self._denominators) + (
            np.angle(X[..., 0, 0]) if X.shape[-1] == 1 else log_determinants(X).imag
        )
        return winds_as(0, phases[:, 0], wrapped(np.diff(phases)).sum(axis=1))

    def disks_by_frequency(self) -> Array:
        """Return the disk margins, which are negative for a loop that is not stable on the grid."""
        X = self.balanced_sensitivity
        if X.shape[-1] > 2 and len(X) > _FEW_PLANTS:
            # No scaling changes these two measures.
            pairs = np.abs(X * X.swapaxes(-1, -2))
            measures = pairs.sum(axis=(-2, -1)), pairs.sum(axis=-1).max(axis=-1)
            likely = np.hstack([np.argsort(one)[:, -_LIKELY_PEAKS:] for one in measures])
            X = np.take_along_axis(X, likely[..., None, None], axis=1)
        return np.where(self.stable_on_grid(), 1.0, -1.0)[:, None] / quick_scalar_bounds(X)


def least_disks(disks: Array) -> Array:
    """Return each loop's least disk margin, which passes through zero as it becomes unstable."""
    return np.copysign(np.abs(disks).min(axis=1), disks[:, 0])


def wrapped(angles: Array) -> Array:
    return angles - 2 * math.pi * np.round(angles / (2 * math.pi))


def winds_as(half_turns: int, first_phase: Array, change: Array) -> NDArray[np.bool_]:
    """Whether a characteristic function's phase makes that `change` from near zero frequency on.

    It starts real, unless the loop has a pole that is too slow to tell from an integrator.
    """
    offset = wrapped(2 * first_phase) / 2
    return (np.abs(offset) < math.pi / 4) & (np.round((offset + change) / math.pi) == half_turns)
