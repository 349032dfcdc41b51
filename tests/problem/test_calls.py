"""Calls as python-control users make them, and input that is refused at once."""

import control as ct
import numpy as np
import pytest

import pycontrol_leqg as lq
from oracles import Case, distance

SOLVERS = [lq.leqg, lq.leqg_policy_iteration, lq.dual_loop]


both_timebases = pytest.mark.parametrize("dt", [1, 0])


def test_outputs_with_feedthrough_are_not_taken_for_the_states():
    plant = ct.ss(0.5 * np.eye(2), [[1], [1]], np.eye(2), [[0], [1]], 1)
    assert lq.leqg(plant, 9, Q=1, R=1, G=1).input_labels == plant.state_labels


@both_timebases
def test_the_documented_way_closes_the_loop_whatever_the_outputs(dt):
    case = Case.random(0, dt=dt)
    plant = ct.ss(case.A, case.B, -np.eye(4), 0, dt, states=list("abcd"))
    ctrl = lq.leqg(plant, relative_gamma=2, **case.keywords)
    labels = {"inputs": plant.input_labels, "outputs": ctrl.input_labels}
    sensed = ct.ss(plant.A, plant.B, np.eye(plant.nstates), 0, plant.dt, **labels)
    wired = ct.interconnect([sensed, ctrl], inputs=[], outputs=ctrl.input_labels)
    for loop in (ct.feedback(sensed, ctrl, sign=1), wired):
        np.testing.assert_allclose(loop.A, case.A - case.B @ ctrl.K, atol=1e-8)


@both_timebases
@pytest.mark.parametrize("solve", SOLVERS)
def test_lqr_needs_no_disturbance_and_its_result_is_a_gain(solve, dt):
    case = Case.random(0, dt=dt)
    peers = ct.lqr(case.sys, np.eye(4), np.eye(2))
    ctrl = solve(case.sys, np.inf, Q=1, R=1)
    assert distance(ctrl.K, peers[0]) < 1e-8
    assert (ctrl.cost, ctrl.hinf_norm) == (0, 0)
    assert distance(lq.evaluate_gain(case.sys, peers, np.inf, Q=1, R=1).P, peers[1]) < 1e-8
    with pytest.raises(lq.ProblemError, match=r"0\.5 \* ctrl\.K"):
        lq.evaluate_gain(case.sys, 0.5 * ctrl, np.inf, Q=1, R=1)


@pytest.mark.parametrize("call", [*SOLVERS, lq.hinf_initial_gain, lq.gamma_min, lq.risk_tradeoff])
def test_a_call_in_the_style_of_lqr_is_shown_the_right_one(call):
    A, B = np.eye(2), np.ones((2, 1))
    for given in ((A, B), (A.tolist(), B, 1, 1), (ct.ss(A, B, A, 0), A, 1)):
        with pytest.raises(lq.ProblemError, match=rf"{call.__name__}\(sys, .*Q=Q.*control\.ss"):
            call(*given)


def test_too_many_states_are_refused_before_they_are_read():
    plant = ct.ss(0.5, 1, 1, 0, 1)
    plant.nstates, plant.A = 20000, None
    for call in (lambda: lq.leqg(plant, 5, Q=1, R=1, G=1), lambda: lq.hinfnorm(plant)):
        with pytest.raises(lq.ProblemError, match="20,000 states, and the limit is 10,000"):
            call()


def test_a_call_in_the_style_of_hinfsyn_is_shown_the_right_one():
    with pytest.raises(lq.ProblemError, match=r"^Every argument after gamma.*nmeas=1, ncon=1\)"):
        lq.output_feedback(ct.ss(-1, [[1, 1]], [[1], [1]], 0), 1, 1)


def test_a_vast_array_that_takes_no_memory_is_refused_before_it_does():
    plant = ct.ss(np.eye(30), np.eye(30), np.eye(30), 0, 1)
    with pytest.raises(lq.ProblemError, match="Q must be at most a matrix"):
        lq.leqg(plant, np.inf, Q=np.broadcast_to(np.eye(30), (10**7, 30, 30)), R=1)
    with pytest.raises(lq.ProblemError, match="the limit is 20,000"):
        lq.leqg(plant, 5, Q=1, R=1, G=np.broadcast_to(1.0, (30, 10**6)))
