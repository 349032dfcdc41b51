"""The closed loop with the model's uncertainty pulled out as one more channel."""

import numpy as np

from ..linalg.basics import Array
from ..linalg.game import BalancedGain
from ..linalg.norms import peak_gain
from .confidence import ConfidenceSet


class UncertainLoop:
    """The loop from [w; Δ's output] to [y; Δ's input], under the balanced gain K."""

    def __init__(self, region: ConfidenceSet, K: BalancedGain) -> None:
        problem = region.problem
        game = problem.balanced
        cost = problem.balanced_output()
        outputs = np.vstack([cost[cost.any(axis=1)], region.probe])
        self._region, self._controls, self._control_output = region, game.B, outputs[:, game.u]
        self._A = game.A - game.B @ K
        self._B = np.hstack([game.G, region.entry])
        self._C = outputs[:, : game.n] - self._control_output @ K
        self._D = np.hstack([outputs[:, game.w], np.zeros((len(outputs), region.entry.shape[1]))])
        self.is_w = np.arange(self._B.shape[1]) < game.q
        self.is_probe = np.arange(len(outputs)) >= len(outputs) - len(region.probe)

    def telling_frequencies(self) -> list[float]:
        """A coarse grid, and the least damped resonances."""
        poles = np.linalg.eigvals(self._A)
        resonances = np.abs(np.angle(poles[np.argsort(-np.abs(poles))[:8]]))
        return sorted({0.0, *np.geomspace(1e-3, np.pi, 8), *resonances})

    def _resolve(self, frequency: float, inputs: Array) -> np.ndarray:
        return np.linalg.solve(np.exp(1j * frequency) * np.eye(len(self._A)) - self._A, inputs)

    def response(self, frequency: float) -> np.ndarray:
        return self._C @ self._resolve(frequency, self._B) + self._D

    def _scalings(self, gamma: float, multiplier: float) -> tuple[Array, Array]:
        inputs = np.where(self.is_w, 1 / gamma / self._region.headroom(), multiplier**-0.5)
        return inputs, np.where(self.is_probe, multiplier**0.5, 1.0)[:, None]

    def peak(self, gamma: float, multiplier: float) -> tuple[float, float]:
        """The scaled norm by slycot, and its frequency. Below one, it proves γ on the set."""
        inputs, outputs = self._scalings(gamma, multiplier)
        return peak_gain(self._A, self._B * inputs, outputs * self._C, outputs * self._D * inputs)

    def level(
        self, gamma: float, multiplier: float, frequency: float
    ) -> tuple[float, Array, float]:
        """The scaled gain at one frequency, and its derivatives by K and by log(multiplier)."""
        inputs, outputs = self._scalings(gamma, multiplier)
        resolved = self._resolve(frequency, np.hstack([self._B * inputs, self._controls]))
        to_state, from_control = np.hsplit(resolved, [len(inputs)])
        response = outputs * (self._C @ to_state + self._D * inputs)
        U, values, Vh = np.linalg.svd(response, full_matrices=False)
        left, right = U[:, 0].conj(), Vh[0].conj()
        through_control = left @ (outputs * (self._C @ from_control + self._control_output))
        imbalance = (
            np.linalg.norm(left[self.is_probe]) ** 2 - np.linalg.norm(right[~self.is_w]) ** 2
        )
        by_gain = -np.outer(through_control, to_state @ right).real
        return values[0], by_gain, values[0] * imbalance / 2
