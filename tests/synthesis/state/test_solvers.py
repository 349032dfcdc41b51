"""The three solvers against control.dare, slycot and published values."""

import control as ct
import numpy as np
import pytest

import pycontrol_leqg as lq
from expected import may_cancel_the_disturbance
from oracles import Case, distance
from pycontrol_leqg.synthesis.state import state_solver
from support.paper_plants import CART_POLE, THREE_STATE

SOLVERS = [lq.leqg, lq.leqg_policy_iteration, lq.dual_loop]
every_solver = pytest.mark.parametrize("solve", SOLVERS)

# γ, trace P, LEQG cost, H∞ norm, K[0, 0]
REFERENCE = [
    (THREE_STATE, 5, 6.856751538, 0.5666448395, 0.65906645, -0.3237878557),
    (THREE_STATE, 0.7, 7.286319924, 1.105402857, 0.64789327, -0.3652345715),
    (CART_POLE, 10, 14583.26412, 0.01458427248, 0.91588782, -0.956921628),
    (CART_POLE, 0.55, 41468.09739, 0.04453633438, 0.54110382, -4.863446562),
]


@every_solver
@pytest.mark.parametrize(("plant", "gamma", "trace", "cost", "norm", "corner"), REFERENCE)
def test_paper_plants(solve, plant, gamma, trace, cost, norm, corner):
    ctrl = solve(plant.sys, gamma, **plant.problem)
    for ours, theirs in zip((ctrl.K, ctrl.L, ctrl.P), Case.of(plant).dare(gamma), strict=True):
        assert distance(ours, theirs) < 1e-8
    assert (ctrl.game_cost, ctrl.cost, ctrl.K[0, 0]) == pytest.approx((trace, cost, corner), 1e-8)
    assert ctrl.hinf_norm == pytest.approx(norm, abs=1e-8)


@pytest.mark.parametrize(("plant", "expected"), [(THREE_STATE, 0.645844), (CART_POLE, 0.461640)])
def test_gamma_min_is_feasible_and_tight(plant, expected):
    smallest = lq.gamma_min(plant.sys, **plant.problem)
    assert type(smallest) is float
    assert smallest == pytest.approx(expected, abs=1.5e-6)
    assert Case.of(plant).norm(lq.leqg(plant.sys, smallest, **plant.problem).K) < smallest
    with pytest.raises(lq.InfeasibleError):
        lq.leqg(plant.sys, smallest * (1 - 2e-6), **plant.problem)
    assert lq.leqg(plant.sys, relative_gamma=1.5, **plant.problem).gamma == 1.5 * smallest


@every_solver
@pytest.mark.parametrize("seed", range(6))
def test_cross_terms_and_feedthrough_near_the_limit(solve, seed):
    case = Case.random(seed, cross=True, feedthrough=True)
    ctrl = solve(case.generalized, relative_gamma=1.02, ncon=case.m)
    K, L, P = case.dare(ctrl.gamma)
    assert max(distance(ctrl.K, K), distance(ctrl.L, L), distance(ctrl.P, P)) < 1e-8
    assert ctrl.hinf_norm == pytest.approx(case.norm(K), rel=1e-7)
    assert ctrl.gamma / 1.02 < ctrl.hinf_norm < ctrl.gamma
    assert ctrl.cost == pytest.approx(case.entropy(K, ctrl.gamma), rel=1e-7)


@every_solver
def test_infinite_gamma_is_dlqr(solve):
    case = Case.random(1, cross=True)
    Q, R, N, _ = case.keywords.values()
    K, P, _ = ct.dlqr(case.sys, Q, R, N)
    ctrl = solve(case.sys, np.inf, **case.keywords)
    assert max(distance(ctrl.K, K), distance(ctrl.P, P)) < 1e-10
    assert ctrl.L.shape == (case.q, case.n)
    assert not ctrl.L.any()
    assert ctrl.cost == pytest.approx(case.h2_cost(K), rel=1e-9)
    assert solve(case.sys, 1e200, **case.keywords).cost == pytest.approx(ctrl.cost, rel=1e-9)


@pytest.mark.parametrize(
    ("method", "other"), [("slycot", "doubling"), ("doubling", "schur_method")]
)
def test_a_named_method_works_alone(method, other, monkeypatch):
    monkeypatch.delattr(state_solver, other)
    ctrl = lq.leqg(CART_POLE.sys, 0.55, **CART_POLE.problem, method=method)
    assert distance(ctrl.K, Case.of(CART_POLE).dare(0.55)[0]) < 1e-8
    assert ctrl.history is None


def test_slycot_is_the_fallback(monkeypatch):
    monkeypatch.setattr(state_solver, "doubling", lambda *args, **kwargs: None)
    ctrl = lq.leqg(THREE_STATE.sys, 0.7, **THREE_STATE.problem)
    assert distance(ctrl.K, Case.of(THREE_STATE).dare(0.7)[0]) < 1e-8
    with pytest.raises(lq.ConvergenceError, match="method=None"):
        lq.leqg(THREE_STATE.sys, 0.7, **THREE_STATE.problem, method="doubling")


@pytest.mark.parametrize("gamma", [50, np.inf])
def test_slycot_is_the_fallback_on_a_larger_plant_too(gamma, monkeypatch):
    case = Case.random(0, n=20, m=5)
    monkeypatch.setattr(state_solver, "doubling", lambda *args, **kwargs: None)
    K = lq.leqg(case.sys, gamma, **case.keywords).K
    assert distance(K, case.dare(min(gamma, 1e7))[0]) < 1e-8


def test_a_root_of_the_equation_is_not_enough():
    case, gamma = Case.of(THREE_STATE), 0.3
    assert case.residual(case.dare(gamma)[2], gamma) < 1e-9
    for method in (None, "doubling", "slycot"):
        with pytest.raises(lq.InfeasibleError):
            lq.leqg(case.sys, gamma, **case.keywords, method=method)


def _awkward():
    base = Case.random(3)
    A, B, G = base.A, base.B, base.G
    hidden = np.diag([1.5, 0.5, -0.3, 0.8])

    def weighing(*diagonal):
        return np.diag([*diagonal, 0.0, 0.0])[:6]

    return {
        "singular A": Case(A * [0, 1, 1, 1], B, G),
        "nilpotent A": Case(np.triu(A, 1), B, G),
        "semidefinite Q": Case(A, B, G, weighing(1, 0, 0, 0, 1, 1)),
        "Q blind to an unstable mode": Case(hidden, B, G, weighing(0, 1, 1, 1, 1, 1)),
        "Q blind to a stable mode": Case(hidden, B, G, weighing(1, 0, 1, 1, 1, 1)),
        "zero Q": Case(hidden, B, G, weighing(0, 0, 0, 0, 1, 1)),
        "singular R": Case(A, B, G, weighing(1, 1, 1, 1, 0, 1)),
        "zero R": Case(A, B, G, weighing(1, 1, 1, 1, 0, 0)),
        "rank-deficient G": Case(A, B, G[:, [0, 0]]),
        "fast sampling": base.sampled(1e-5),
    }


@every_solver
@pytest.mark.parametrize("name", _awkward())
def test_what_dlqr_solves(solve, name):
    case = _awkward()[name]
    K = ct.dlqr(case.sys, case.keywords["Q"], case.keywords["R"], method="scipy")[0]
    assert distance(solve(case.sys, np.inf, **case.keywords).K, K) < 1e-7
    ctrl = solve(case.sys, relative_gamma=1.1, **case.keywords)
    assert case.residual(ctrl.P, ctrl.gamma) < 1e-9
    assert ctrl.gamma / 1.1 < case.norm(ctrl.K) * (1 + 1e-6) < ctrl.gamma


@every_solver
@may_cancel_the_disturbance
def test_no_disturbance_path_gives_lqr(solve):
    case = Case.random(2)
    K = ct.dlqr(case.sys, np.eye(4), np.eye(2))[0]
    for bound in ({"gamma": 1e-3}, {"relative_gamma": 1.5}):
        ctrl = solve(case.sys, **bound, Q=1, R=1, G=np.zeros((4, 2)))
        assert distance(ctrl.K, K) < 1e-10
        assert ctrl.hinf_norm == ctrl.cost == 0


def test_a_cost_that_can_be_cancelled_exactly():
    # With as many cost outputs as controls and stable zeros, P is zero up to rounding.
    rng = np.random.default_rng(0)
    B, G, K = rng.standard_normal((4, 2)), rng.standard_normal((4, 1)), rng.standard_normal((2, 4))
    output = rng.standard_normal((2, 2)) @ np.hstack([K, np.eye(2), np.zeros((2, 1))])
    case = Case(Case.random(0, growth=0.7).A + B @ K, B, G, output)
    for solve in SOLVERS:
        assert distance(solve(case.sys, 1.0, **case.keywords).K, K) < 1e-9
    assert lq.evaluate_gain(case.sys, K, 1.0, **case.keywords).admissible


@pytest.mark.parametrize("solve", [lq.leqg, lq.dual_loop])
def test_a_plant_large_enough_for_the_blocked_kernel(solve):
    case = Case.random(0, n=90, m=22, q=22)
    gamma = 1.1 * lq.leqg(case.sys, np.inf, **case.keywords).hinf_norm
    assert distance(solve(case.sys, gamma, **case.keywords).K, case.dare(gamma)[0]) < 1e-8
