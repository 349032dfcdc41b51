"""The H∞ bound that one gain is sure to meet over a confidence set."""

import math

import numpy as np
from scipy.optimize import minimize_scalar

from ..linalg.basics import Array
from ..norm import hinf_peak
from .confidence import ConfidenceSet

_RTOL = 1e-4
_MAX_CUTS = 40


class WorstCase:
    """The scaled small-gain test on the loop from [w; Δ's output] to [y; Δ's input].

    A few frequencies give the best multiplier and a lower estimate of the bound. slycot then
    either confirms that estimate, or names a frequency that must be added.
    """

    def __init__(self, region: ConfidenceSet, K: Array) -> None:
        problem = region.problem
        game = problem.balanced
        cost = problem.cost_output * problem.units
        outputs = np.vstack([cost[cost.any(axis=1)], region.probe])
        self._region, self._q = region, game.q
        self._is_probe = np.arange(len(outputs)) >= len(outputs) - len(region.probe)
        self._A = game.A - game.B @ K
        self._B = np.hstack([game.G, region.entry])
        self._C = outputs[:, : game.n] - outputs[:, game.u] @ K
        self._D = np.hstack([outputs[:, game.w], np.zeros((len(outputs), region.entry.shape[1]))])
        poles = np.linalg.eigvals(self._A)
        resonances = np.abs(np.angle(poles[np.argsort(-np.abs(poles))[:8]]))
        grid = np.concatenate([[0.0], np.geomspace(1e-3, np.pi, 8), resonances])
        self._grams = np.array([self._gram(frequency) for frequency in np.unique(grid)])

    def _gram(self, frequency: float) -> np.ndarray:
        """T*T at one frequency, for the cost output and for Δ's input."""
        resolvent = np.exp(1j * frequency) * np.eye(len(self._A)) - self._A
        response = self._C @ np.linalg.solve(resolvent, self._B) + self._D
        parts = (response[~self._is_probe], response[self._is_probe])
        return np.array([part.conj().T @ part for part in parts])

    def estimate(self, radius: float = 1.0) -> tuple[float, float]:
        """The bound at the frequencies so far, for the set shrunk to `radius`; its multiplier."""
        q, size = self._q, self._B.shape[1]
        scale = np.where(np.arange(size) < q, 1 / self._region.headroom(radius), radius)
        cost, probe = np.moveaxis(self._grams * np.outer(scale, scale), 1, 0)
        identity = np.eye(size - q)
        if radius * self._region.slack >= 1 or np.linalg.eigvalsh(probe[:, q:, q:]).max() >= 1:
            return math.inf, 1.0
        ratio = np.linalg.solve(identity - probe[:, q:, q:], cost[:, q:, q:])
        least = max(float(np.linalg.eigvals(ratio).real.max()), 1e-60)

        def squared_bound(excess: float) -> float:
            multiplier = least * (1 + math.exp(excess))
            X = cost + multiplier * probe
            coupling = np.linalg.solve(multiplier * identity - X[:, q:, q:], X[:, q:, :q])
            return float(np.linalg.eigvalsh(X[:, :q, :q] + X[:, :q, q:] @ coupling).max())

        if not (cost + probe)[:, :q, :q].any():
            return 0.0, 2 * least
        # The bound is convex in the multiplier, so it has one minimum.
        best = minimize_scalar(squared_bound, bounds=(-9.0, 130.0), options={"xatol": 1e-3})
        return math.sqrt(max(best.fun, 0.0)), least * (1 + math.exp(best.x))

    def proven_bound(self, gamma: float) -> float:
        """The smallest bound that slycot confirms, or inf. It resolves a tie with `gamma`."""
        for _ in range(_MAX_CUTS):
            estimate, multiplier = self.estimate()
            if estimate == math.inf:
                break
            bound = max(estimate * (1 + _RTOL), 1e-100)
            if estimate < gamma < bound:
                bound = gamma
            is_w = np.arange(self._B.shape[1]) < self._q
            inputs = np.where(is_w, 1 / bound / self._region.headroom(), multiplier**-0.5)
            outputs = np.where(self._is_probe, multiplier**0.5, 1.0)[:, None]
            norm, frequency = hinf_peak(
                self._A, self._B * inputs, outputs * self._C, outputs * self._D * inputs
            )
            if norm < 1:
                return bound
            self._grams = np.concatenate([self._grams, [self._gram(frequency)]])
        return math.inf
