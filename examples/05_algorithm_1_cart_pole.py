"""The paper's Algorithm 1, with errors in its updates, on its cart-pole."""

import control as ct
import numpy as np

import pycontrol_leqg as lq
from support.paper_trials import report

A = [[1, 0.01, 0, 0], [0, 1, -0.01, 0], [0, 0, 1, 0.01], [0, 0, 0.16, 1]]
B = [[0], [0.01], [0], [-0.015]]
plant = ct.ss(A, B, np.eye(4), 0, dt=0.01)
G, gamma = 0.001 * np.eye(4), 10

start = lq.hinf_initial_gain(plant, gamma, Q=1, R=1, G=G, method="lmi")


def trial(seed: int) -> lq.StateFeedback:
    """Each update of K and of L gets a random error, of that Frobenius norm."""
    return lq.dual_loop(
        plant,
        gamma,
        Q=1,
        R=1,
        G=G,
        K0=start,
        outer_iterations=10,
        inner_iterations=20,
        perturb_K=0.7,
        perturb_L=0.1,
        rng=seed,
    )


if __name__ == "__main__":
    report(__doc__, {"Algorithm 1, cart-pole": trial}, plant, gamma, G)
