"""The two steps of a D-K iteration: a problem with scales on it, and scales that suit a loop."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.optimize

from ...numerics.matrices import TINY, Array, Matrices, largest_gains
from ...numerics.structured_gain import Blocks, balancing_scales, best_scales, constant_scales
from ...problem.closed_loop import ClosedLoop
from ...problem.sensing import SensedProblem
from ..tuning.scales import Diagonal, in_series, inverse, magnitude_slopes, magnitudes

# A scale's zeros and poles have a damping between these. Above one, they are real.
_DAMPINGS = 0.1, 30.0
# They lie where the loop's gain is above this share of its peak.
_MATTERS = 0.1
# They span at most so many decades, or the scaled problem would be too stiff.
_MAX_DECADES = 8
# A grid of more points than this is thinned.
_FEW_POINTS = 50
# A fit counts each frequency by this power of the gain there, since the peak is what matters.
_EMPHASIS = 2
# Every frequency counts by at least this share, so that a new peak does not rise.
_FLOOR = 0.05
# A fit has so many evaluations, since the descent refines it.
_MAX_EVALUATIONS = 30


def scaled_problem(
    sensed: SensedProblem, blocks: Blocks, scales: Array, rows: Array
) -> SensedProblem:
    """Return the problem with D on w and D⁻¹ on the cost output, which `rows` then multiplies."""
    game, last, (added, p) = sensed.problem.stated, len(scales), sensed.integrands.shape
    into = Diagonal(scales, np.append([last] * game.m, blocks.columns), game.continuous)
    out = Diagonal(inverse(scales), np.append(blocks.rows, [last] * p), game.continuous)
    plant = np.vstack([game.F, rows[:, None] * game.cost_output, sensed.sensors])
    system, n = in_series(plant, game.n, into, out)[0], game.n + into.n + out.n
    # The integrators stay last among the states.
    states = np.r_[: sensed.hidden, game.n : n, sensed.hidden : sensed.hidden + added]
    system = system[np.r_[states, n : len(system)]][:, np.r_[states, n : system.shape[1]]]
    F, output, sensors = np.split(system, [n, len(system) - p])
    problem = replace(sensed.problem, stated=game.with_output(F, output))
    return replace(sensed, problem=problem, sensors=sensors)


class Samples(NamedTuple):
    """A loop's response, at `frequencies` that are those of its Cayley transform if it is sampled.

    Its first `uncertain` rows feed Δ.
    """

    frequencies: Array
    values: np.ndarray
    blocks: Blocks
    uncertain: int

    @classmethod
    def of(
        cls, sensed: SensedProblem, controller: Matrices, blocks: Blocks, uncertain: int
    ) -> "Samples":
        response = ClosedLoop(sensed, controller).sweep.response
        grid = response.grid[1:-1]
        if response.continuous:
            grid = grid[grid < 10 * np.abs(response.poles).max()]
        # Every other point still shows each peak, and the scales take most of a step's time.
        grid = grid[:: 1 + (len(grid) > _FEW_POINTS)]
        frequencies = grid if response.continuous else np.tan(grid / 2)
        return cls(frequencies, response(grid)[0], blocks, uncertain)

    def _priced(self, gamma: float) -> np.ndarray:
        values = self.values.copy()
        values[:, self.uncertain :] /= gamma
        return values

    def worst_gain(self, gamma: float) -> float:
        """Return the least bound that balancing scales for `gamma` show, or inf for none."""
        scaled = self.blocks.scaled(self.values, balancing_scales(self._priced(gamma), self.blocks))
        fed, cost = np.split(scaled, [self.uncertain], axis=1)
        if largest_gains(fed).max() >= 1:
            return math.inf
        slack_factor = np.linalg.cholesky(np.eye(fed.shape[2]) - fed.swapaxes(1, 2) @ fed.conj())
        return float(largest_gains(np.linalg.solve(slack_factor, cost.swapaxes(1, 2))).max()) + TINY

    def fitted_scales(self, gamma: float, sections: int) -> Array:
        """Fit filters of that many sections, whose magnitudes are near the best scales."""
        values = self._priced(gamma)
        if not sections or self.blocks.number == 1:
            return np.log(constant_scales(values, self.blocks)[:-1, None])
        best = best_scales(values, self.blocks)
        gains = largest_gains(self.blocks.scaled(values, best))
        shares = gains / gains.max()
        band = self.frequencies[shares > _MATTERS]
        low, high = math.log(band[0]) - 1, math.log(band[-1]) + 1
        low = max(low, high - _MAX_DECADES * math.log(10))
        widths = np.gradient(np.log(self.frequencies))
        weights = np.sqrt(widths) * (shares**_EMPHASIS + _FLOOR)
        targets = np.log(best[:, :-1] / best[:, -1:]).T
        return np.array([self._fit(one, weights, low, high, sections) for one in targets])

    def _fit(self, target: Array, weights: Array, low: float, high: float, sections: int) -> Array:
        """Fit one scale from a constant, with each section's zeros on its poles at first."""
        start = np.zeros((sections, 2, 2))
        start[..., 0] = np.linspace(low, high, sections + 2)[1:-1, None]
        bounds = [
            np.append(gain, np.tile([frequency, math.log(damping)], 2 * sections))
            for gain, frequency, damping in zip(
                (-np.inf, np.inf), (low, high), _DAMPINGS, strict=True
            )
        ]

        def misfit(parameters: Array) -> Array:
            return weights * (np.log(magnitudes(parameters[None], self.frequencies)[:, 0]) - target)

        def slopes(parameters: Array) -> Array:
            return weights[:, None] * magnitude_slopes(parameters[None], self.frequencies)

        first = np.append(np.average(target, weights=weights**2), start)
        found = scipy.optimize.least_squares(
            misfit, first, slopes, bounds=bounds, max_nfev=_MAX_EVALUATIONS, ftol=1e-3
        )
        return found.x
