"""The paper's Algorithm 2, from one noisy trajectory of its cart-pole, beside a linear fit."""

from functools import partial
from typing import Any

import control as ct
import numpy as np

import pycontrol_leqg as lq
from support.paper_trials import report

A = [[1, 0.01, 0, 0], [0, 1, -0.01, 0], [0, 0, 1, 0.01], [0, 0, 0.16, 1]]
B = [[0], [0.01], [0], [-0.015]]
plant = ct.ss(A, B, np.eye(4), 0, dt=0.01)
G, gamma = 0.001 * np.eye(4), 10

# The paper names no gain to explore under, so we take LQR's.
exploring = lq.leqg(plant, np.inf, Q=1, R=1)


def trial(seed: int, noise_cov: float = 0.1, method: Any = "off-policy") -> lq.StateFeedback:
    data = lq.collect_data(
        plant, 10_000, K=exploring, exploration=20, noise_cov=noise_cov, G=G, rng=seed
    )
    start = lq.hinf_initial_gain(data, gamma, Q=1, R=1, method="lmi")
    # The paper's regression has no linear terms, which is offset=False.
    return lq.learn_from_data(
        data,
        gamma,
        Q=1,
        R=1,
        method=method,
        offset=False,
        K0=start,
        outer_iterations=10,
        inner_iterations=20,
    )


if __name__ == "__main__":
    trials = {
        "Algorithm 2, cart-pole": trial,
        # The paper defines its 0.1 as a covariance, and here calls it a standard deviation.
        "Algorithm 2, covariance 0.01": partial(trial, noise_cov=0.01),
        "identify, cart-pole": partial(trial, method="identify"),
    }
    report(__doc__, trials, plant, gamma, G)
