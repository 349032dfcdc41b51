"""The H∞ bound that one gain is sure to meet over a confidence set."""

import math

import numpy as np
from scipy.optimize import minimize_scalar

from ..linalg.game import BalancedGain
from .confidence import ConfidenceSet
from .uncertain_loop import UncertainLoop

_RTOL = 1e-4
_MAX_CUTS = 40


class WorstCase:
    """The scaled small-gain test on the uncertain loop.

    A few frequencies give the best multiplier and a lower estimate of the bound. slycot then
    either confirms that estimate, or names a frequency that must be added.
    """

    def __init__(self, region: ConfidenceSet, K: BalancedGain) -> None:
        self._region, self._loop = region, UncertainLoop(region, K)
        self._grams = np.array([self._gram(one) for one in self._loop.telling_frequencies()])

    def _gram(self, frequency: float) -> np.ndarray:
        """T*T at one frequency, for the cost output and for Δ's input."""
        response, is_probe = self._loop.response(frequency), self._loop.is_probe
        parts = (response[~is_probe], response[is_probe])
        return np.array([part.conj().T @ part for part in parts])

    def estimate(self, radius: float = 1.0) -> tuple[float, float]:
        """The bound at the frequencies so far, for the set shrunk to `radius`; its multiplier."""
        q, size = self._region.problem.stated.q, len(self._loop.is_w)
        scale = np.where(self._loop.is_w, 1 / self._region.headroom(radius), radius)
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
            norm, frequency = self._loop.peak(bound, multiplier)
            if norm < 1:
                return bound
            self._grams = np.concatenate([self._grams, [self._gram(frequency)]])
        return math.inf
