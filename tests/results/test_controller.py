"""StateFeedback among python-control's own tools."""

import copy
import gc
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import control as ct
import numpy as np
import pytest

import pycontrol_leqg as lq
from oracles import Case, distance
from support.paper_plants import CART_POLE, THREE_STATE

CASE = Case.of(CART_POLE)
NAMES = ["s", "v", "phi", "omega"]


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ({}, ["y[0]", "y[1]", "y[2]", "y[3]"]),
        ({"outputs": NAMES}, NAMES),
        ({"outputs": NAMES, "states": NAMES}, NAMES),
    ],
)
def test_interconnect_wires_itself(names, expected):
    sys = ct.ss(CASE.A, np.hstack([CASE.G, CASE.B]), np.eye(4), 0, 0.01, **names)
    ctrl = lq.leqg(sys, 0.55, Q=1, R=1, ncon=1)
    assert (ctrl.input_labels, ctrl.output_labels, ctrl.dt) == (expected, ["u[4]"], 0.01)
    loop = ct.interconnect([sys, ctrl], inputs=sys.input_labels[:4], outputs=[*expected, "u[4]"])
    assert lq.hinfnorm(loop) == pytest.approx(ctrl.hinf_norm, rel=1e-6)


def test_named_states_or_other_outputs_give_the_state_labels():
    for C, names in ((np.eye(4), {"states": NAMES}), (np.eye(1, 4), {})):
        sys = ct.ss(CASE.A, CASE.B, C, 0, 0.01, **names)
        assert lq.leqg(sys, 0.55, **CASE.keywords).input_labels == sys.state_labels


@pytest.mark.parametrize("C", [None, np.eye(1, 4)])
def test_feedback_and_create_statefbk_iosystem_close_the_same_loop(C):
    ctrl = lq.leqg(CART_POLE.sys, relative_gamma=1.3, **CART_POLE.problem, integral_action=C)
    assert ctrl.nstates == (C is not None)
    np.testing.assert_allclose(ct.feedback(CART_POLE.sys, ctrl, sign=1).A, ctrl.closed_loop.A)
    loop = ct.create_statefbk_iosystem(CART_POLE.sys, ctrl.K, integral_action=C)[1]
    np.testing.assert_allclose(loop.A, ctrl.closed_loop.A, atol=1e-8)


@pytest.mark.filterwarnings("error")
def test_making_and_copying_a_controller_lets_no_warning_out():
    assert copy.deepcopy(lq.leqg(CASE.sys, 0.55, **CASE.keywords)).nstates == 0


def test_forced_response_includes_the_sign():
    ctrl, x = lq.leqg(CASE.sys, 0.55, **CASE.keywords), np.arange(20.0).reshape(4, 5)
    np.testing.assert_allclose(ct.forced_response(ctrl, np.arange(5), x).outputs, -ctrl.K @ x)


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda c: c.copy(), lambda c: pickle.loads(pickle.dumps(c))]
)
def test_copies_are_whole_and_stand_alone(clone):
    ctrl = lq.learn_from_data(THREE_STATE.record(0, 500), 5, Q=1, R=1, lags=2, outer_iterations=3)
    expected = (ctrl.K, ctrl.model.A, ctrl.closed_loop.A, ctrl.history.P, str(ctrl.certificate))
    action = ctrl.output(0, np.ones(6), [1, 2, 3])
    twin = clone(ctrl)
    ctrl.D = None
    del ctrl
    gc.collect()
    found = (twin.K, twin.model.A, twin.closed_loop.A, twin.history.P, str(twin.certificate))
    np.testing.assert_equal(found, expected)
    np.testing.assert_array_equal(twin.outfcn(0, np.ones(6), [1, 2, 3], {}), action)


def redesign(start, gamma):
    return lq.dual_loop(CART_POLE.sys, gamma, **CART_POLE.problem, K0=start)


@pytest.mark.slow
def test_controllers_and_errors_cross_a_process_pool():
    start = lq.leqg(CART_POLE.sys, 0.5, **CART_POLE.problem)
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        good, bad = (pool.submit(redesign, start, gamma) for gamma in (0.55, 0.1))
    assert distance(good.result().K, CASE.dare(0.55)[0]) < 1e-8
    assert good.result().hinf_norm < 0.55
    assert bad.exception().gamma_min == pytest.approx(0.46164, abs=1e-5)


def test_summaries_are_short_and_escaped():
    case = Case.random(0, n=40, m=10)
    sys = ct.ss(case.A, case.B, np.eye(40), 0, 1, inputs=[f"<u{i}>" for i in range(10)])
    ctrl = lq.leqg(sys, np.inf, **case.keywords)
    assert len(repr(ctrl)) < 800
    assert "gamma = inf" in str(ctrl)
    assert "&lt;u0&gt;" in ctrl._repr_html_()
    assert ctrl.model is ctrl.certificate is ctrl.diagnostics is ctrl.operating_point is None


def test_methods_are_opt_in():
    sys = THREE_STATE.sys
    assert not hasattr(sys, "dual_loop")
    lq.register_methods()
    lq.register_methods()
    K = Case.of(THREE_STATE).dare(0.7)[0]
    for method in (sys.leqg, sys.dual_loop, sys.leqg_policy_iteration):
        assert distance(method(0.7, **THREE_STATE.problem).K, K) < 1e-8
    start = sys.hinf_initial_gain(0.7, **THREE_STATE.problem)
    learned = sys.learn_from_data(0.7, samples=300, K=start, rng=0, **THREE_STATE.problem)
    assert distance(learned.K, K) < 1e-8
