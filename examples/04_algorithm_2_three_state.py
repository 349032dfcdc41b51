"""The paper's Algorithm 2, from one noisy trajectory of its three-state plant."""

import control as ct
import numpy as np

import pycontrol_leqg as lq
from support.paper_trials import report

A = [[1, 0, -5], [-1, 1, 0], [0, 0, 1]]
B = [[1, -10, 0], [0, 3, 1], [-1, 0, 2]]
plant = ct.ss(A, B, np.eye(3), 0, dt=1)
G, gamma = np.diag([0.5, 0.2, 0.2]), 5

# The paper names no gain to explore under, so we take LQR's.
exploring = lq.leqg(plant, np.inf, Q=1, R=1)


def trial(seed: int) -> lq.StateFeedback:
    data = lq.collect_data(plant, 5000, K=exploring, exploration=1, noise_cov=1, G=G, rng=seed)
    start = lq.hinf_initial_gain(data, gamma, Q=1, R=1, method="lmi")
    # The paper's regression has no linear terms, which is offset=False.
    return lq.learn_from_data(
        data,
        gamma,
        Q=1,
        R=1,
        method="off-policy",
        offset=False,
        K0=start,
        outer_iterations=10,
        inner_iterations=20,
    )


if __name__ == "__main__":
    report(__doc__, {"Algorithm 2, three-state": trial}, plant, gamma, G)
