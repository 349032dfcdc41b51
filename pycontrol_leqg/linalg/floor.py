"""A lower limit on γ∞: what a sinusoid of w costs against a control that knows all its future.

On real plants γ∞ is often just that, and then no search is needed.
"""

import math

import numpy as np

from .basics import Array
from .game import Game

# The first grid has this many frequencies besides those of the least damped poles.
_SPREAD, _RESONANCES = 10, 6
# Each round spreads so many points between the best one's neighbours. Five find a peak to 1e-7.
_ZOOM_POINTS, _ROUNDS = 8, 5
_FLAT = 1e-8


class Clairvoyant:
    """For a balanced game with no price on w. `floor` is the best limit found so far."""

    def __init__(self, game: Game) -> None:
        self._game, n, size = game, game.n, game.n + game.m
        # The conditions for the least cost of [x; u] under the dynamics, less their terms in s.
        self._conditions = np.zeros((size + n, size + n), dtype=complex)
        self._conditions[:size, :size] = game.W[:size, :size]
        self._conditions[size:, :size], self._conditions[:size, size:] = (
            game.F[:, :size],
            game.F[:, :size].T,
        )
        self._pull = np.vstack([game.W[:size, size:], game.G])

        poles = np.linalg.eigvals(game.A).astype(complex)
        poles = poles if game.continuous else np.log(poles[poles != 0])
        poles = poles[(poles != 0) & (poles.imag >= 0)]
        sharpest = poles[np.argsort(np.abs(poles.real) / np.abs(poles))[:_RESONANCES]]
        slowest = min(max(np.abs(poles).min(initial=1.0), _FLAT), 1.0) / 4
        spread = slowest * (math.pi / slowest) ** (np.arange(_SPREAD) / (_SPREAD - 1))
        self._frequencies = np.unique([0.0, *sharpest.imag, *spread])
        self._gains = self._gains_at(self._frequencies)

    @property
    def floor(self) -> float:
        return float(self._gains.max())

    def refine(self) -> None:
        for _ in range(_ROUNDS):
            best = int(self._gains.argmax())
            near = slice(max(best - 1, 0), best + 2)
            frequencies, gains = self._frequencies[near], self._gains[near]
            if best == 0 or np.ptp(gains) <= _FLAT * self.floor:
                return
            inner = np.linspace(frequencies[0], frequencies[-1], _ZOOM_POINTS + 2)[1:-1]
            self._frequencies, order = np.unique([*frequencies, *inner], return_index=True)
            self._gains = np.concatenate([gains, self._gains_at(inner)])[order]

    def _gains_at(self, frequencies: Array) -> Array:
        game, states = self._game, np.arange(self._game.n)
        points = (1j * frequencies if game.continuous else np.exp(1j * frequencies))[:, None]
        conditions = np.repeat(self._conditions[None], len(points), axis=0)
        conditions[:, states + game.n + game.m, states] -= points
        conditions[:, states, states + game.n + game.m] -= points.conj()
        try:
            costs = game.W[game.w, game.w] - self._pull.T @ np.linalg.solve(
                conditions, self._pull[None]
            )
            return np.sqrt(np.maximum(np.linalg.eigvalsh(costs)[:, -1], 0.0))
        except np.linalg.LinAlgError:
            return np.zeros(len(points))
