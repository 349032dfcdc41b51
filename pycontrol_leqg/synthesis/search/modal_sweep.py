"""The rough cost of a sinusoid of w at many frequencies, from the modes of the LQR loop."""

import copy
import math

import numpy as np

from ...errors import log_fallback
from ...game.game import Game
from ...loop.grid import sparse_grid
from ...numerics import dense
from ...numerics.matrices import TINY, Array

# Beside the poles' own frequencies, the grid has so many more.
_SPREAD = 36
# They start at this share of the slowest pole's.
_BELOW_SLOWEST = 0.05
# Each resonance is also tried this many of its half-widths away.
_FLANKS = np.array([-2.0, -0.7, 0.0, 0.7, 2.0])
# So many of the grid's highest peaks are refined, as it may rank them wrongly.
_PEAKS = 3
# Each round looks at these points between a peak's neighbours.
_ZOOM = np.arange(9)
# So many rounds find a peak to the digits that the bound needs.
_ROUNDS = 7
# A round searches at least this many of the last one's steps to each side.
_MIN_REACH = 0.4
# Where the points bend by less than this share, a parabola finds their top.
_SMOOTH = 1e-6
# If the eigenvectors are worse conditioned than this, the matrix is perturbed by its reciprocal.
_DEFECTIVE = 1e8
# The sweep's work array has about this many entries.
_BATCH = 2**16


def boundary_point(game: Game, frequency: Array) -> np.ndarray:
    return 1j * frequency if game.continuous else np.exp(1j * frequency)


class ModalSweep:
    """The cost D + T₂ + T₂ᴴ − T₁T₁ᴴ of a sinusoid of w, by frequency.

    With u as LQR's reply to x and w, plus U⁻¹v, the cost is |v|² + wᵀDw + 2wᵀCx. With Cx = T₁v +
    T₂w at some frequency, the best v leaves that matrix.
    """

    def __init__(self, game: Game, P: Array) -> None:
        self._game, n, m, rows = game, game.n, game.m, game.input_rows(P)
        reply = dense.solve(rows[:m, game.u], rows[:m])
        left = rows[m:] - rows[m:, game.u] @ reply
        closed = game.F - game.B @ reply
        steer = game.B @ dense.inverse(np.linalg.cholesky(rows[:m, game.u])).T
        inputs = np.concatenate([steer, closed[:, game.w]], axis=1)
        self._poles, vectors, self._input_gains = _modes(closed[:, :n], inputs)
        self._output_gains, self._direct = left[:, :n] @ vectors, left[:, game.w]

    def resonant_directions(self, count: int) -> np.ndarray:
        """Return the w that best drives each of the modes that would cost most by themselves."""
        poles, (steer, drive) = self._poles, np.hsplit(self._input_gains, [self._game.m])
        pull = (drive * self._output_gains.T).sum(axis=1) / (self._resonant_points() - poles)
        steered = np.abs(pull) * np.linalg.norm(steer, axis=1) / np.linalg.norm(drive, axis=1)
        costs = np.where(poles.imag >= 0, np.nan_to_num(2 * pull.real - steered**2), -np.inf)
        return drive[np.argsort(costs)[-count:]].conj().T

    def _resonant_points(self) -> np.ndarray:
        poles = self._poles
        return boundary_point(self._game, poles.imag if self._game.continuous else np.angle(poles))

    def along(self, directions: Array) -> "ModalSweep":
        """Return the sweep with w confined to these orthonormal directions."""
        narrow, m = copy.copy(self), self._game.m
        narrow._input_gains = np.concatenate(
            [self._input_gains[:, :m], self._input_gains[:, m:] @ directions], axis=1
        )
        narrow._output_gains = directions.T @ self._output_gains
        narrow._direct = directions.T @ self._direct @ directions
        return narrow

    def worst_frequency(self) -> Array:
        frequencies = self._grid()
        costs = self._costs(frequencies)
        padded = np.concatenate([[-np.inf], costs, [-np.inf]])
        peaks = np.flatnonzero((costs >= padded[:-2]) & (costs > padded[2:]))
        if not len(peaks):
            raise np.linalg.LinAlgError
        peaks = peaks[np.argsort(costs[peaks])[-_PEAKS:]]
        low, high = (frequencies.take(peaks + side, mode="clip") for side in (-1, 1))
        for _ in range(_ROUNDS):
            step, each = (high - low) / (len(_ZOOM) - 1), np.arange(len(low))
            costs = self._costs((low[:, None] + step[:, None] * _ZOOM).ravel()).reshape(
                len(low), -1
            )
            # The top of the parabola through the best point and its neighbours, within their span.
            middle = costs.argmax(axis=1).clip(1, len(_ZOOM) - 2)
            left, centre, right = (costs[each, middle + side] for side in (-1, 0, 1))
            bend = np.maximum(2 * centre - left - right, TINY)
            offset = ((right - left) / (2 * bend)).clip(-1, 1)
            best, highest = low + step * (middle + offset), costs.max(axis=1)
            winner = highest.argmax()
            rivals = highest + bend > highest[winner] * (1 + _SMOOTH)
            if not rivals.any():
                break
            rivals[winner] = True
            input_gains = step * np.maximum(np.abs(offset), _MIN_REACH)
            low, high = (best - input_gains)[rivals], (best + input_gains)[rivals]
        return best[winner]

    def _grid(self) -> Array:
        poles = self._poles[(self._poles.imag >= 0) & (self._poles != 0)]
        poles = poles if self._game.continuous else np.log(poles)
        sizes, sharp = np.abs(poles), poles[poles.imag > -2 * poles.real]
        top = sizes.max(initial=1.0) / _BELOW_SLOWEST if self._game.continuous else math.pi
        bottom = _BELOW_SLOWEST * sizes.min(initial=1.0)
        return np.append(0.0, sparse_grid(bottom, top, _SPREAD, sharp, _FLANKS))

    def _costs(self, frequencies: Array) -> Array:
        if len(frequencies) > 1 and len(frequencies) * self._output_gains.size > _BATCH:
            return np.concatenate([self._costs(half) for half in np.array_split(frequencies, 2)])
        m, weights = (
            self._game.m,
            1 / (boundary_point(self._game, frequencies)[:, None] - self._poles),
        )
        T = (self._output_gains * weights[:, None, :]).reshape(
            -1, len(self._poles)
        ) @ self._input_gains
        T = T.reshape(len(weights), len(self._output_gains), -1)
        steered, driven = T[:, :, :m], T[:, :, m:]
        if len(self._output_gains) == 1:
            return (
                self._direct[0] + 2 * driven.real.ravel() - (np.abs(steered) ** 2).sum(axis=(1, 2))
            )
        costs = self._direct + driven + driven.mT.conj() - steered @ steered.mT.conj()
        return np.linalg.eigvalsh(costs)[:, -1]


def _modes(M: Array, inputs: Array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the eigenvalues and eigenvectors of about M, and the inputs in those coordinates."""
    try:
        poles, vectors = np.linalg.eig(M)
        input_gains = np.linalg.solve(vectors, inputs)
        if np.abs(input_gains).max() <= _DEFECTIVE * np.abs(inputs).max():
            return poles.astype(complex), vectors, input_gains
    except np.linalg.LinAlgError as error:
        log_fallback("The loop is defective, so it is perturbed", error)
    nudge = np.random.default_rng(0).uniform(-1, 1, M.shape) * (np.abs(M).max() / _DEFECTIVE)
    poles, vectors = np.linalg.eig(M + nudge)
    return poles.astype(complex), vectors, np.linalg.solve(vectors, inputs)
