"""The paper's theorems, and the controls on its iterations."""

import control as ct
import numpy as np
import pytest
import scipy.linalg as sl

import pycontrol_leqg as lq
from oracles import Case, distance
from pycontrol_leqg.synthesis.state.state_solver import Solver
from support.paper_plants import CART_POLE, COUNTS, THREE_STATE

ITERATIONS = [lq.leqg_policy_iteration, lq.dual_loop]


both_timebases = pytest.mark.parametrize("dt", [1, 0])


def hard_start(seed, dt):
    case = Case.random(seed, n=5, dt=dt)
    start = lq.hinf_initial_gain(case.sys, relative_gamma=1.05, **case.keywords, method="riccati")
    return case, start


def rises(matrices):
    steps = np.diff(matrices, axis=0)
    return all(np.linalg.eigvalsh(step)[0] > -1e-9 * np.linalg.norm(matrices[0]) for step in steps)


@pytest.mark.parametrize("solve", ITERATIONS)
@pytest.mark.parametrize("seed", range(6))
@both_timebases
def test_iterates_stay_admissible_and_their_cost_falls(solve, seed, dt):
    case, start = hard_start(seed, dt)
    ctrl = solve(case.sys, start.gamma, **case.keywords, K0=start)
    history = ctrl.history
    assert distance(history.K[0], ctrl.K) > 1e-4
    np.testing.assert_array_equal(history.K[0], start.K)
    np.testing.assert_array_equal(history.K[-1], ctrl.K)
    np.testing.assert_array_equal(history.P[-1], ctrl.P)
    assert all(case.norm(K) < start.gamma for K in history.K)
    assert rises(history.P[::-1])
    assert distance(ctrl.K, case.dare(start.gamma)[0]) < 1e-8


@pytest.mark.parametrize("seed", range(6))
@both_timebases
def test_inner_costs_rise_to_the_worst_case_in_a_bounded_number_of_steps(seed, dt):
    case, start = hard_start(seed, dt)
    history = lq.dual_loop(
        case.sys, start.gamma, **case.keywords, K0=start, outer_iterations=25
    ).history
    assert max(history.inner_iterations) <= 15
    # In continuous time the first gains are further inside the bound, and take fewer steps.
    assert history.inner_iterations[-1] <= history.inner_iterations[0 if dt else 5] + 1
    for K, costs in zip(history.K, history.inner_P, strict=False):
        assert rises(costs)
        loop = case.loop(K)
        Q, price = loop.C.T @ loop.C, -(start.gamma**2) * np.eye(case.q)
        idle = sl.solve_discrete_lyapunov(loop.A.T, Q) if dt else ct.lyap(loop.A.T, Q)
        riccati = sl.solve_discrete_are if dt else sl.solve_continuous_are
        assert distance(costs[0], idle) < 1e-8
        assert distance(costs[-1], riccati(loop.A, loop.B, Q, price)) < 1e-7


def test_fixed_counts_and_perturbations_follow_the_printed_algorithm():
    case, gamma = Case.of(CART_POLE), 0.6
    A, B, G = case.A, case.B, case.G
    K = K0 = case.dare(0.5)[0]
    for _ in range(2):
        L = np.zeros((4, 4))
        for _ in range(3):
            cost = np.eye(4) + K.T @ K - gamma**2 * L.T @ L
            P = sl.solve_discrete_lyapunov((A - B @ K + G @ L).T, cost)
            reply = np.linalg.solve(gamma**2 * np.eye(4) - G.T @ P @ G, G.T @ P)
            L = 1.02 * reply @ (A - B @ K)
        U = P + P @ G @ reply
        K = np.linalg.solve(1 + B.T @ U @ B, B.T @ U @ A) + 0.01
    ctrl = lq.dual_loop(
        case.sys,
        gamma,
        **case.keywords,
        K0=K0,
        outer_iterations=2,
        inner_iterations=3,
        perturb_K=lambda gain: np.full(gain.shape, 0.01),
        perturb_L=lambda gain: 0.02 * gain,
    )
    assert distance(ctrl.K, K) < 1e-9
    assert ctrl.history.inner_iterations == [3, 3]
    assert distance(ctrl.K, case.dare(gamma)[0]) > 1e-3


def test_a_numeric_perturbation_has_that_norm_and_follows_the_seed():
    def gain(**keywords):
        return lq.dual_loop(
            CART_POLE.sys, 10, **CART_POLE.problem, outer_iterations=1, **keywords
        ).K

    assert np.linalg.norm(gain(perturb_K=0.3, rng=1) - gain(perturb_K=0)) == pytest.approx(0.3)
    np.testing.assert_array_equal(gain(perturb_K=0.3, rng=1), gain(perturb_K=0.3, rng=1))
    assert distance(gain(perturb_K=0.3, rng=1), gain(perturb_K=0.3, rng=2)) > 1e-4


def test_the_final_error_shrinks_with_the_perturbation():
    best = Case.of(THREE_STATE).dare(0.7)[0]
    for size in (1e-3, 1e-6):
        ctrl = lq.dual_loop(
            THREE_STATE.sys,
            0.7,
            **THREE_STATE.problem,
            **COUNTS,
            perturb_K=size,
            perturb_L=size,
            rng=0,
        )
        assert size / 2 < np.linalg.norm(ctrl.K - best) < 2 * size


@pytest.mark.parametrize("solve", ITERATIONS)
def test_the_answer_does_not_come_from_the_direct_solver(solve, monkeypatch):
    case = Case.of(CART_POLE)
    for name in ("solve", "design", "lqr"):
        monkeypatch.setattr(Solver, name, None)
    ctrl = solve(case.sys, 0.55, **case.keywords, K0=case.dare(0.48)[0])
    assert distance(ctrl.K, case.dare(0.55)[0]) < 1e-8


@pytest.mark.parametrize("gamma", [0.55, 10, np.inf])
def test_the_default_start_is_not_the_answer(gamma):
    ctrl = lq.dual_loop(CART_POLE.sys, gamma, **CART_POLE.problem)
    assert distance(ctrl.history.K[0], ctrl.K) > 1e-3
    if gamma == 10:
        assert (
            distance(ctrl.history.K[0], lq.leqg(CART_POLE.sys, np.inf, **CART_POLE.problem).K) == 0
        )


@pytest.mark.parametrize("solve", ITERATIONS)
def test_a_bad_start_is_refused_with_its_radius_or_norm(solve):
    with pytest.raises(lq.InadmissibleGainError, match=r"spectral radius 1\.04"):
        solve(CART_POLE.sys, 0.55, **CART_POLE.problem, K0=np.zeros((1, 4)))
    lqr = lq.leqg(CART_POLE.sys, np.inf, **CART_POLE.problem)
    with pytest.raises(lq.InadmissibleGainError, match=r"norm 0\.91"):
        solve(CART_POLE.sys, 0.55, **CART_POLE.problem, K0=lqr)


def test_failures_carry_their_history():
    with pytest.raises(lq.ConvergenceError, match="2 iterations") as caught:
        lq.leqg_policy_iteration(CART_POLE.sys, 0.55, **CART_POLE.problem, max_iterations=2)
    assert len(caught.value.history.K) == 3
    for outer in (1, 5):
        with pytest.raises(lq.ConvergenceError, match="left the admissible set") as caught:
            lq.dual_loop(
                THREE_STATE.sys,
                5,
                **THREE_STATE.problem,
                outer_iterations=outer,
                perturb_K=50,
                rng=0,
            )
        history = caught.value.history
        assert Case.of(THREE_STATE).norm(history.K[-1]) > 5
        assert np.isnan(history.P[-1]).all()
    with pytest.raises(lq.ConvergenceError, match="outer_iterations"):
        lq.dual_loop(THREE_STATE.sys, 5, **THREE_STATE.problem, perturb_K=0.01, rng=0)
