"""The two plants of the paper, with the settings of its experiments.

From L. Cui, T. Başar and Z.-P. Jiang, "Robust Reinforcement Learning for Risk-Sensitive Linear
Quadratic Gaussian Control". Both have Q = I and R = I.
"""

from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

import pycontrol_leqg as lq

COUNTS: dict[str, Any] = {"outer_iterations": 10, "inner_iterations": 20}


@dataclass(frozen=True)
class PaperPlant:
    name: str
    sys: ct.StateSpace
    G: np.ndarray
    gamma: float
    samples: int
    exploration: float
    noise_cov: float

    @property
    def problem(self) -> dict[str, Any]:
        return {"Q": 1, "R": 1, "G": self.G}

    def record(self, seed: int, samples: int | None = None, **changes: Any) -> lq.Trajectories:
        """The paper's experiment, exploring under the LQR gain."""
        settings = {"exploration": self.exploration, "noise_cov": self.noise_cov, **changes}
        K = lq.leqg(self.sys, np.inf, **self.problem)
        return lq.collect_data(
            self.sys, samples or self.samples, K=K, G=self.G, rng=seed, **settings
        )


THREE_STATE = PaperPlant(
    "three-state",
    ct.ss(
        [[1, 0, -5], [-1, 1, 0], [0, 0, 1]], [[1, -10, 0], [0, 3, 1], [-1, 0, 2]], np.eye(3), 0, 1
    ),
    G=np.diag([0.5, 0.2, 0.2]),
    gamma=5.0,
    samples=5000,
    exploration=1.0,
    noise_cov=1.0,
)

CART_POLE = PaperPlant(
    "cart-pole",
    ct.ss(
        [[1, 0.01, 0, 0], [0, 1, -0.01, 0], [0, 0, 1, 0.01], [0, 0, 0.16, 1]],
        [[0], [0.01], [0], [-0.015]],
        np.eye(4),
        0,
        0.01,
    ),
    G=0.001 * np.eye(4),
    gamma=10.0,
    samples=10000,
    exploration=20.0,
    noise_cov=0.1,
)
