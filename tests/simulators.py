"""Plants whose simulation is exact, or has fewer disturbances than states."""

import control as ct
import numpy as np

import pycontrol_leqg as lq


def learned(trial, **keywords):
    """Learn from a trial of `few_samples`, with no bound unless one is given."""
    data = [lq.Trajectories(x, u, full_state=True) for x, u in trial.episodes]
    return lq.learn_from_data(data, Q=trial.Q, R=trial.R, **keywords)


def integrators(n, dt):
    """Return n integrators in a row, with the control at the last, and G for w at the second."""
    inputs = np.eye(n)[:, [1, n - 1]]
    both = ct.ss(np.eye(n, k=1), inputs, np.eye(n), 0).sample(dt)
    return ct.ss(both.A, both.B[:, 1:], np.eye(n), 0, dt), both.B[:, :1]


def random_plant(seed, n=4):
    """Return a plant near the edge of stability, and G for one disturbance."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n, n))
    A *= rng.uniform(0.8, 1.2) / np.abs(np.linalg.eigvals(A)).max()
    return ct.ss(A, rng.standard_normal((n, 1)), np.eye(n), 0, 1), rng.standard_normal((n, 1))


def exact_log(plant, G, recorded, full_state, samples=3000, seed=0):
    """Explore with no noise, under the optimal gain at twice the least bound."""
    K = lq.leqg(plant, relative_gamma=2, Q=1, R=1, G=G)
    data = lq.collect_data(plant, samples, K=K, G=G, rng=seed)
    w = data.disturbances if recorded else None
    return lq.Trajectories(data.states, data.inputs, w, dt=data.dt, full_state=full_state)


def as_log(data):
    """Return the same episodes, without the claim that they are of the whole state."""
    return [lq.Trajectories(one.states, one.inputs, one.disturbances, dt=one.dt) for one in data]
