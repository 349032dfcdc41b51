"""The paper's Algorithm 1, with errors in its updates, on its three-state plant."""

import control as ct
import numpy as np

import pycontrol_leqg as lq
from support.paper_trials import report

A = [[1, 0, -5], [-1, 1, 0], [0, 0, 1]]
B = [[1, -10, 0], [0, 3, 1], [-1, 0, 2]]
plant = ct.ss(A, B, np.eye(3), 0, dt=1)
G, gamma = np.diag([0.5, 0.2, 0.2]), 5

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
        perturb_K=0.09,
        perturb_L=0.09,
        rng=seed,
    )


if __name__ == "__main__":
    report(__doc__, {"Algorithm 1, three-state": trial}, plant, gamma, G)
