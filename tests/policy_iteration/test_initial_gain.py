import control as ct
import cvxpy as cp
import numpy as np
import pytest

import pycontrol_leqg as lq
from oracles import Case, distance
from pycontrol_leqg.policy_iteration import lmi, sdp
from support.paper_plants import CART_POLE, THREE_STATE


def on_cart_pole(**keywords):
    return lq.hinf_initial_gain(CART_POLE.sys, 0.55, **CART_POLE.problem, **keywords)


@pytest.mark.parametrize("method", ["lmi", "riccati"])
@pytest.mark.parametrize(
    ("plant", "gamma"), [(THREE_STATE, 5), (THREE_STATE, 0.7), (CART_POLE, 10), (CART_POLE, 0.55)]
)
def test_the_gain_is_admissible_and_not_the_optimum(plant, gamma, method):
    case = Case.of(plant)
    for source, keywords in ((plant.sys, {"G": plant.G}), (plant.record(0, 200, noise_cov=0), {})):
        start = lq.hinf_initial_gain(source, gamma, Q=1, R=1, method=method, **keywords)
        assert case.norm(start.K) < gamma
        assert distance(start.K, case.dare(gamma)[0]) > 1e-4
    assert start.certificate.holds


def test_the_lmi_takes_feedthrough_a_blind_cost_and_an_infinite_bound():
    case = Case.random(0, cross=True, feedthrough=True)
    for bound in ({"relative_gamma": 1.05}, {"gamma": np.inf}):
        start = lq.hinf_initial_gain(case.generalized, **bound, ncon=2, method="lmi")
        assert case.norm(start.K) < start.gamma
    plant = ct.ss(np.diag([1.2, 0.5]), [[1], [1]], np.eye(2), 0, 1)
    start = lq.hinf_initial_gain(plant, relative_gamma=1.2, Q=[1, 0], R=1, G=1, method="lmi")
    assert start.hinf_norm < start.gamma


def test_epsilon_and_mu_constrain_the_lmi():
    assert on_cart_pole(method="lmi", epsilon=1e-6, mu=1e-3).hinf_norm < 0.55
    for keywords in ({"epsilon": 0.5}, {"mu": 1e3}):
        with pytest.raises(lq.ConvergenceError, match="largest feasible epsilon"):
            on_cart_pole(method="lmi", **keywords)


def inaccurate(monkeypatch):
    monkeypatch.setattr(cp.Problem, "status", cp.OPTIMAL_INACCURATE)


def crashing(monkeypatch):
    def solve(*args, **kwargs):
        raise cp.SolverError

    monkeypatch.setattr(cp.Problem, "solve", solve)


def wrong(monkeypatch):
    monkeypatch.setattr(lmi, "_solve", lambda *args: np.zeros((1, 4)))


@pytest.mark.parametrize("fault", [inaccurate, crashing, wrong])
def test_a_failed_sdp_never_comes_back_as_a_gain(fault, monkeypatch):
    fault(monkeypatch)
    with pytest.raises(lq.ConvergenceError, match='method="riccati"'):
        on_cart_pole(method="lmi")
    np.testing.assert_array_equal(on_cart_pole().K, on_cart_pole(method="riccati").K)


def test_the_widest_margin_need_not_be_accurate(monkeypatch):
    expected, honest = on_cart_pole(method="lmi").K, sdp.failure_of

    def first_inaccurate(objective, *args):
        return honest(objective, *args) or (
            "inaccurate" if isinstance(objective, cp.Maximize) else None
        )

    monkeypatch.setattr(sdp, "failure_of", first_inaccurate)
    np.testing.assert_array_equal(on_cart_pole(method="lmi").K, expected)


def test_a_large_lmi_is_refused_and_the_default_avoids_it():
    case = Case.random(0, n=25, m=8)
    with pytest.raises(lq.ProblemError, match=r'24 states.*method="riccati"'):
        lq.hinf_initial_gain(case.sys, 1e3, **case.keywords, method="lmi")
    assert case.norm(lq.hinf_initial_gain(case.sys, 1e3, **case.keywords).K) < 1e3


def test_bad_options():
    with pytest.raises(lq.ProblemError, match="CLARABEL"):
        on_cart_pole(solver="none such")
    with pytest.raises(lq.ConvergenceError, match="semidefinite"):
        on_cart_pole(method="lmi", solver="SCIPY")
    with pytest.raises(lq.ProblemError, match="describe a model"):
        lq.hinf_initial_gain(THREE_STATE.record(0, 100), 5, Q=1, R=1, G=1)
