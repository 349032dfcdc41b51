"""`StateFeedback.verify`, and the disturbance's gains in a history."""

import pickle

import control as ct
import numpy as np
import pytest

import pycontrol_leqg as lq
from support.paper_plants import THREE_STATE

A, B, G = [[1, 0.1], [0.2, 1]], [[0], [0.1]], [[0.1], [0.05]]
DESIGNS = {
    "near the least bound": {"relative_gamma": 1.01},
    "LQR": {"gamma": np.inf},
    "LQR with no disturbance": {"gamma": np.inf, "G": None},
    "a cross term": {"relative_gamma": 1.5, "N": [[0.3], [0]]},
    "an integrator": {"relative_gamma": 1.5, "integral_action": [[1, 0]]},
    "odd units": {"relative_gamma": 1.5, "Q": [1e12, 1e9], "R": 1e8},
}


@pytest.mark.parametrize("dt", [0, 0.1, True])
@pytest.mark.parametrize("name", DESIGNS)
def test_slycot_agrees_with_an_optimal_gain(name, dt):
    ctrl = lq.leqg(ct.ss(A, B, np.eye(2), 0, dt), **{"Q": 1, "R": 1, "G": G, **DESIGNS[name]})
    result = ctrl.verify()
    assert result.agrees
    assert all(word in str(result) for word in ("norm of P", "norm of K", "They agree"))


def test_a_gain_that_is_not_optimal_gets_the_norm_alone():
    plant = ct.ss(A, B, np.eye(2), 0, 1)
    result = lq.hinf_initial_gain(plant, 5, Q=1, R=1, G=G, method="riccati").verify()
    assert result.agrees and "norm of K" not in str(result) and "not the optimum" in str(result)


@pytest.mark.parametrize("spoiled", ["hinf_norm", "gamma"])
def test_a_wrong_figure_does_not_agree(spoiled):
    ctrl = lq.leqg(ct.ss(A, B, np.eye(2), 0, 1), relative_gamma=1.01, Q=1, R=1, G=G)
    setattr(ctrl, spoiled, 0.9 * getattr(ctrl, spoiled))
    assert not ctrl.verify().agrees and "do not agree" in str(ctrl.verify())


def test_a_failure_of_slycot_is_no_agreement(monkeypatch):
    ctrl = lq.leqg(ct.ss(A, B, np.eye(2), 0, 1), 5, Q=1, R=1, G=G)
    monkeypatch.setattr(ct, "dare", lambda *_, **__: 1 / 0)
    assert not ctrl.verify().agrees


@pytest.mark.parametrize("design", [lq.dual_loop, lq.leqg_policy_iteration, lq.policy_gradient])
def test_each_iterate_has_the_worst_disturbance_of_the_papers_formula(design):
    gamma, entry = 8, np.array(G)
    ctrl = design(ct.ss(A, B, np.eye(2), 0, 1), gamma, Q=[100, 1], R=1, G=G, K0=[[30, 15]])
    history = pickle.loads(pickle.dumps(ctrl.history))
    assert len(history.L) == len(history.K) > 2
    for K, P, L in zip(history.K, history.P, history.L, strict=True):
        pull = entry.T @ P
        np.testing.assert_allclose(L, pull @ (A - B @ K) / (gamma**2 - pull @ entry), rtol=1e-9)
    np.testing.assert_allclose(history.L[-1], ctrl.L, rtol=1e-6)


def test_algorithm_2_estimates_the_disturbances_gain_from_the_data():
    ctrl = lq.learn_from_data(THREE_STATE.record(0, 20000), 5, Q=1, R=1, method="off-policy")
    assert 1e-4 < np.linalg.norm(ctrl.history.L[-1] - ctrl.L) / np.linalg.norm(ctrl.L) < 0.5


def test_without_a_bound_no_disturbance_acts():
    ctrl = lq.dual_loop(ct.ss(A, B, np.eye(2), 0, 1), np.inf, Q=1, R=1, G=G)
    assert ctrl.history.L.shape[1:] == (1, 2) and not ctrl.history.L.any()
