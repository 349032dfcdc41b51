"""A plant with one set of disturbances and cost outputs, closed by a static gain.

A controller with states is a static gain too, on the plant with that many integrators added.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from ...game.natural_units import fastest_rate
from ...loop.closing import GainLoop, close_by_gain
from ...numerics.balancing import system_units
from ...numerics.matrices import Array, seen_states
from ...numerics.structured_gain import Blocks
from ...problem.gain_structure import Structure
from ...problem.sensing import SensedProblem


@dataclass(frozen=True)
class Channel:
    """The loop u = −Ky of ``[x⁺; z] = base [x; w] + pushed u``, ``y = sensed [x; w] + through u``.

    The first `uncertain` entries of z feed the uncertainty, and the others are the cost. `blocks`
    pairs the entries of z and w, where the channel has scales. The last block's scale is one.
    """

    base: Array
    pushed: Array
    sensed: Array
    through: Array
    n: int
    continuous: bool
    blocks: Blocks | None = None
    uncertain: int = 0

    @classmethod
    def of_structure(cls, structure: Structure) -> "Channel":
        """Return the channel of the cost.

        With no w it is LQR's, from a unit start in each state.
        """
        game = structure.problem.stated
        system = np.vstack([game.F, game.cost_output])
        if not structure.problem.is_disturbed:
            system = np.hstack([system, np.eye(len(system), game.n)])
        sensed = np.pad(structure.sensors, ((0, 0), (0, system.shape[1] - game.n - game.m)))
        base = np.delete(system, game.u, axis=1)
        return cls(base, system[:, game.u], sensed, structure.through, game.n, game.continuous)

    @classmethod
    def at_controls(cls, structure: Structure) -> "Channel":
        """Return the channel S − I/2, as in `SensedProblem.at_controls`.

        A controller's lags hold the control that it asked for. So further states hold the lags of
        w, which the plant got as well.
        """
        problem = structure.problem.real
        game, p = problem.stated, len(problem.labels.measured)
        lags = np.arange(p, game.n - problem.integrators)
        # By duality, the states that a control reaches.
        holds_u = seen_states(game.A[np.ix_(lags, lags)].T, game.B[lags].T)
        lags, m = lags[holds_u], game.m
        A = scipy.linalg.block_diag(game.A, game.A[np.ix_(lags, lags)])
        A[:p, game.n :] = game.A[:p, lags]
        B = np.vstack([game.B, np.zeros((len(lags), m)), np.eye(m)])
        G = np.vstack([game.B, game.B[lags], np.eye(m) / 2])
        G[lags] = 0.0
        base = np.hstack([np.pad(A, ((0, m), (0, 0))), G])
        sensed = np.hstack([np.pad(structure.sensors, ((0, 0), (0, len(lags)))), structure.through])
        return cls(
            base, B, sensed, structure.through, len(A), game.continuous, Blocks.scalars(m), m
        )

    @classmethod
    def with_memory(cls, sensed: SensedProblem, states: int) -> "Channel":
        """Return the channel for a controller with that many `states` besides its integrators.

        The gain is then minus its [A B; C D], without the rows of the integrators.
        """
        game, known = sensed.problem.stated, len(sensed.integrands)
        system = np.vstack([game.F, game.cost_output])
        signals = np.vstack([np.eye(known, len(game.W), k=sensed.hidden), sensed.sensors])
        identity, nothing = np.eye(states), np.zeros((states, states))
        return cls(
            scipy.linalg.block_diag(nothing, np.delete(system, game.u, axis=1)),
            scipy.linalg.block_diag(identity, system[:, game.u]),
            scipy.linalg.block_diag(identity, np.delete(signals, game.u, axis=1)),
            scipy.linalg.block_diag(nothing, signals[:, game.u]),
            states + game.n,
            game.continuous,
        )

    def closed(self, K: Array) -> GainLoop:
        return close_by_gain(self.base, self.pushed, self.sensed, self.through, self.n, K)

    def in_continuous_time(self, K: Array) -> GainLoop:
        return self.closed(K) if self.continuous else self.closed(K).cayley()

    def poles(self, K: Array) -> np.ndarray:
        """Return the loop's poles as s, or as log z."""
        poles = np.linalg.eigvals(self.closed(K).system[: self.n, : self.n]).astype(complex)
        return poles if self.continuous else np.log(poles[poles != 0])

    def rate(self) -> float:
        """Estimate the fastest rate of the plant or its optimal loop, per step or unit of time."""
        n = self.n
        prices = (self.pushed[n:] ** 2).sum(axis=0)
        reach = np.sqrt(self.pushed[:n] ** 2 @ np.divide(1.0, prices, 0 * prices, where=prices > 0))
        drift = self.base[:n, :n] - np.eye(n) * (not self.continuous)
        rate = fastest_rate(drift, reach, np.linalg.norm(self.base[n:, :n], axis=0))
        return rate if self.continuous else min(rate, 1.0)

    def shifted(self, rate: float) -> "Channel":
        """Return the channel in which every motion of every loop decays by that much more."""
        base, pushed, n = self.base.copy(), self.pushed.copy(), self.n
        if self.continuous:
            base[:n, :n] -= rate * np.eye(n)
        else:
            base[:n] *= math.exp(-rate)
            pushed[:n] *= math.exp(-rate)
        return replace(self, base=base, pushed=pushed)

    def on_every_state(self, K: Array, share: float) -> "Channel":
        """Add noise and a weight on each state, at that `share` of the loop's own."""
        n, system = self.n, self.closed(K).system
        B, C = system[:n, n:], system[n:, :n]
        units = system_units(system[:n, :n] - np.eye(n) * (not self.continuous), B, C)
        noise = share * np.abs(B / units[:, None]).max(initial=0.0) or 1.0
        weight = share * np.abs(C * units).max(initial=0.0) or 1.0
        base = np.pad(self.base, (0, n))
        base[:n, -n:], base[-n:, :n] = np.diag(noise * units), np.diag(weight / units)
        pushed, sensed = (
            np.pad(self.pushed, ((0, n), (0, 0))),
            np.pad(self.sensed, ((0, 0), (0, n))),
        )
        return Channel(base, pushed, sensed, self.through, n, self.continuous)
