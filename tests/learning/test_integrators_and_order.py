"""Learned controllers with integral action, or of a smaller order."""

import numpy as np
import pytest

import benches
import pycontrol_leqg as lq
from expected import may_not_be_certified
from oracles import Case, distance

CASE = Case.random(3, growth=0.9)


def exact_log(**changes):
    data = lq.collect_data(CASE.sys, 300, G=CASE.G, rng=0)
    return lq.learn_from_data(data, **{"relative_gamma": 1.2, "Q": 1, "R": 1, **changes})


@pytest.mark.parametrize("integrands", [["y[2]"], "y[2]", [0, 0, 1, 0]])
def test_learned_integrators_are_those_of_the_model_and_are_certified(integrands):
    ctrl = exact_log(Q=[1, 1, 1, 1, 0.3], integral_action=integrands)
    A = np.block([[CASE.A, np.zeros((4, 1))], [np.array([0, 0, 1, 0, 1])]])
    B, G = (np.pad(M, ((0, 1), (0, 0))) for M in (CASE.B, CASE.G))
    whole = Case(A, B, G, np.diag(np.sqrt([1, 1, 1, 1, 0.3, 1, 1, 0, 0])))
    assert distance(ctrl.K, whole.dare(ctrl.gamma)[0]) < 1e-8
    assert ctrl.certificate.gamma == pytest.approx(whole.norm(ctrl.K), rel=2e-4)
    assert (ctrl.model.nstates, ctrl.state_labels) == (4, ["integral[0]"])


def test_an_integrator_that_dead_time_makes_unstable_is_noticed():
    bench, rng = benches.Bench.scalar(0.5, {0: 0.3, 6: 0.7}, 0.1), np.random.default_rng(0)
    late = benches.Trial(
        bench, bench.run(rng, rng.standard_normal(3000)), False, {"gamma": np.inf, "R": 4}
    )
    assert late.learn().certificate.holds
    with pytest.warns(lq.LEQGWarning, match="probably unstable"):
        assert late.true_norm(late.learn(integral_action=1)) == np.inf


@may_not_be_certified
def test_robust_works_with_integrators():
    noisy = benches.sensor_noise(np.random.default_rng(0), samples=5000)
    settings = {"Q": [1, 1e-3], "integral_action": 1, "gamma": 8}
    assert noisy.true_norm(noisy.learn(**settings)) == np.inf
    assert noisy.true_norm(noisy.learn(**settings, robust=True)) < 8


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"integral_action": np.eye(3, 4)}, "3 integrators, but 2 control"),
        ({"integral_action": ["y[0]", "y[0]"]}, "different measured signals"),
        ({"integral_action": "y[0]", "Q": np.ones(4)}, "integrators included"),
        ({"integral_action": "y[0]", "method": "off-policy"}, "cannot be used with"),
        ({"integral_action": "y[0]", "order": 0}, "count as states"),
        ({"order": 3, "robust": True}, "cannot be used with order"),
        ({"order": -1}, "order, if not"),
        ({"order": "small"}, "order, if not"),
    ],
)
def test_what_cannot_be_done_is_refused(change, message):
    with pytest.raises(lq.ProblemError, match=message):
        exact_log(**change)


def test_the_reduced_controller_is_the_one_that_is_checked_and_certified():
    bench, rng = benches.Bench.scalar(0.95, {4: 0.2}, 0.05, sensor=0.03), np.random.default_rng(0)
    run = benches.Trial(
        bench,
        bench.run(rng, rng.standard_normal(30000)),
        False,
        {"relative_gamma": 4, "R": 0.01, "lags": 12},
    )
    full, small = run.learn(), run.learn(order=1)
    assert (type(small), small.nstates, full.nstates) == (lq.OutputFeedback, 1, 22)
    assert small.hinf_norm == pytest.approx(run.true_norm(small), rel=0.03)
    assert run.true_norm(small) < small.certificate.gamma < 1.1 * run.true_norm(small)
    assert abs(small.certificate.gamma / full.certificate.gamma - 1) > 0.01
    assert run.learn(order=99).certificate == full.certificate
    np.testing.assert_array_equal(small.model.A, full.model.A)
