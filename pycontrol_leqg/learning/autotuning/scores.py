"""Quick scores of a loop, from frequency responses on a fixed grid. They steer a search, and prove
nothing.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...numerics.matrices import TINY, Array
from ...numerics.structured_gain import scalar_block_bounds
from ...problem.sensing import Matrices
from ...trust.plants.plausible import Plants

# The grid starts this far below the slowest pole, within those limits, and rises by this ratio.
_BELOW, _LOWEST, _RATIO = 1e-3, (1e-8, 1e-5), 1.07
# It has so many even steps for each state, as each may be a step of delay, within those limits.
_PER_STATE, _EVEN_STEPS = 5, (100, 500)
# Round a resonance, it has points at these multiples of the pole's distance from the circle.
_ACROSS, _LEAST_DAMPING = np.sinh(np.arange(0.1, 5, 0.2)), 1e-3
# A loop that follows by less than this share counts as not following. A fit's noise may do so much.
_ROLLED_OFF = 0.15
_FEW_PLANTS, _LIKELY_PEAKS = 8, 4


def frequency_grid(plants: Sequence[Matrices]) -> Array:
    poles = np.concatenate([np.linalg.eigvals(A) for A, *_ in plants])
    speeds = np.abs(poles - 1)
    lowest = np.clip(_BELOW * speeds[speeds > _LOWEST[0]].min(initial=1.0), *_LOWEST)
    memory = max(len(A) / sum(D.shape) * 2 for A, _, _, D in plants)
    step = math.pi / np.clip(_PER_STATE * memory, *_EVEN_STEPS)
    knee = step / (_RATIO - 1)
    parts = [np.exp(np.arange(math.log(lowest), math.log(knee), math.log(_RATIO)))]
    parts.append(np.linspace(knee, math.pi, math.ceil((math.pi - knee) / step) + 1))
    for pole in poles[poles.imag > 0]:
        angle = np.angle(pole)
        offsets = max(abs(1 - abs(pole)), _LEAST_DAMPING * angle) * _ACROSS
        offsets = offsets[offsets < 2 * min(step, angle * (_RATIO - 1))]
        parts += [angle - offsets, angle + offsets]
    grid = np.unique(np.concatenate(parts).round(12))
    return np.append(grid[grid < math.pi - step / 100], math.pi)


class Responses(NamedTuple):
    """Of some systems, as (system, frequency, …): their `values`, and the `denominators`
    det(I − A/z), scaled to size one.
    """

    values: np.ndarray
    denominators: np.ndarray

    @classmethod
    def of_systems(cls, systems: Sequence[Matrices], grid: Array) -> "Responses":
        return cls(*map(np.array, zip(*(_response(one, grid) for one in systems), strict=True)))

    @classmethod
    def of_draws(cls, plants: Plants, controls: int, grid: Array) -> "Responses":
        p = len(plants.center)
        coefficients = (plants.center + plants.errors)[..., : p + controls]
        model = np.tensordot(coefficients, plants.memory.response(grid), (2, 1))
        model = np.moveaxis(model, 3, 1)
        left = np.eye(p) - model[..., :p]
        return cls(_inverse(left) @ model[..., p:], np.exp(1j * np.angle(_determinant(left))))

    def chosen(self, which: np.ndarray | slice) -> "Responses":
        return Responses(self.values[which], self.denominators[which])


def _response(system: Matrices, grid: Array) -> tuple[np.ndarray, np.ndarray]:
    A, B, C, D = system
    z = np.exp(1j * grid)
    if not len(A):
        return np.tile(D + 0j, (len(z), 1, 1)), np.ones_like(z)
    A, (units, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
    T, Z = scipy.linalg.rsf2csf(*scipy.linalg.schur(A))
    gaps = z - T.diagonal()[:, None]
    X, each = np.tile(Z.conj().T @ (B / units[:, None]), len(z)), np.repeat(gaps, B.shape[1], 1)
    for row in reversed(range(len(A))):
        X[row] = (X[row] + T[row, row + 1 :] @ X[row + 1 :]) / each[row]
    values = (C * units @ Z @ X).reshape(len(C), len(z), -1).swapaxes(0, 1) + D
    return values, (gaps / np.abs(gaps) / z).prod(axis=0)


# Most rigs have one loop or two, and LAPACK's overhead on such matrices would set the search's
# time.
def _inverse(X: np.ndarray) -> np.ndarray:
    if X.shape[-1] == 2:
        adjugate = X[..., ::-1, ::-1].swapaxes(-1, -2) * [[1, -1], [-1, 1]]
        return adjugate / _determinant(X)[..., None, None]
    return 1 / X if X.shape[-1] == 1 else np.linalg.inv(X)


def _determinant(X: np.ndarray) -> np.ndarray:
    if X.shape[-1] == 2:
        return X[..., 0, 0] * X[..., 1, 1] - X[..., 0, 1] * X[..., 1, 0]
    return X[..., 0, 0] if X.shape[-1] == 1 else np.linalg.det(X)


def _structured_gains(X: np.ndarray) -> Array:
    """μ, for a complex scalar on each row, as (plant, frequency).

    For many plants with over two controls, it is only at the frequencies where it is likely to
    peak.
    """
    if (m := X.shape[-1]) == 1:
        return np.abs(X)
    if m > 2:
        if len(X) > _FEW_PLANTS:
            # No scaling changes these two measures.
            pairs = np.abs(X * X.swapaxes(-1, -2))
            measures = pairs.sum(axis=(-2, -1)), pairs.sum(axis=-1).max(axis=-1)
            likely = np.hstack([np.argsort(one)[:, -_LIKELY_PEAKS:] for one in measures])
            X = np.take_along_axis(X, likely[..., None, None], axis=1)
        return scalar_block_bounds(X.reshape(-1, m, m), None)
    sizes = np.abs(X)
    half = (sizes[..., 0, 0] ** 2 + sizes[..., 1, 1] ** 2) / 2 + sizes[..., 0, 1] * sizes[..., 1, 0]
    return np.sqrt(half + np.sqrt(np.maximum(half**2 - np.abs(_determinant(X)) ** 2, 0.0)))


class Closed:
    """One controller round each of some plants."""

    def __init__(self, plants: Responses, controller: Responses, grid: Array) -> None:
        self._P, self._K, self._grid = plants.values, controller.values, grid
        self._identity = np.eye(self._K.shape[-2])
        difference = self._identity - _product(self._K, self._P)
        #: The sensitivity at the controls.
        self._S = _inverse(difference)
        # The loop is stable if its characteristic polynomial in 1/z starts positive, and does not
        # wind round zero.
        polynomial = plants.denominators * controller.denominators * _determinant(difference)
        start = np.angle(polynomial[:, 0])
        end = start + np.angle(polynomial[:, 1:] * polynomial[:, :-1].conj()).sum(axis=1)
        self.stable = (np.abs(start) < math.pi / 2) & (np.abs(end) < math.pi / 2)

    def disks(self) -> Array:
        """Negative where the loop is unstable, so that they pass through zero as it becomes so."""
        gains = _structured_gains(self._S - self._identity / 2)
        return np.where(self.stable, 1.0, -1.0) / gains.reshape(len(self._S), -1).max(axis=1)

    def load_error(self, tracked: Array, load: Array) -> float:
        """The worst summed size of ``tracked @ y``, after a step of each `load` at its control.

        By F. Carlson's inequality, π^½ (Σe² Σt²e²)^¼ is a close upper bound on Σ|e|.
        """
        step = (1 / -np.expm1(-1j * self._grid))[:, None, None]
        error = _product(_product(tracked, self._P), self._S) * load * step
        widths, power = np.diff(self._grid), _power(error)
        energy = (power[:, 1:] + power[:, :-1]) @ widths / 2 + power[:, 0] * self._grid[0]
        late = _power(np.diff(error, axis=1)) @ (1 / widths)
        return float((energy * (energy + late)).max() ** 0.25 + TINY)

    def control_noise(self, noise: np.ndarray) -> Array:
        """The worst standard deviation of each control, where white noise reaches y by `noise`."""
        power = (np.abs(_product(_product(self._S, self._K), noise)) ** 2).sum(axis=-1)
        variances = np.diff(self._grid) @ (power[:, 1:] + power[:, :-1]) / (2 * math.pi)
        return np.sqrt(variances.max(axis=0))

    def delay_sensitivity(self, share: float) -> float:
        """Of one loop. Below one, it stands a delay of that `share` of its own response time."""
        S = self._S[..., 0, 0]
        sizes = np.maximum.accumulate(np.abs(S), axis=1)
        delays = share / np.array([np.interp(math.sqrt(0.5), one, self._grid) for one in sizes])
        changes = 2 * np.sin(np.minimum(np.outer(delays, self._grid), math.pi) / 2)
        return float((np.abs(1 - S) * changes).max())

    def beyond(self, bandwidth: float, tracked: Array) -> float:
        """Above that `bandwidth`, how many times more the loop follows than a lag of it would."""
        high = self._grid >= min(bandwidth, math.pi)
        follows = _product(_product(self._P[:, high], self._S[:, high]), self._K[:, high])
        own = np.einsum("iy,nfyz,zi->nfi", tracked, follows, np.linalg.pinv(tracked))
        lag = np.maximum(1 / np.hypot(1, self._grid[high] / bandwidth), _ROLLED_OFF)
        return float((np.abs(own) / lag[:, None]).max())


def _product(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """Stacks of tiny matrices multiply far faster this way than by `@`."""
    return sum(X[..., :, k, None] * Y[..., None, k, :] for k in range(X.shape[-1]))  # type: ignore[return-value]


def _power(X: np.ndarray) -> Array:
    return (X.real**2 + X.imag**2).sum(axis=(-2, -1))
