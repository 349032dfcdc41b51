"""`gain_margin` and `phase_margin`, judged by `control.disk_margins`."""

import re

import control as ct
import numpy as np
import pytest
import scipy.optimize

import pycontrol_leqg as lq
from expected import may_cost_much
from oracles import disk_margin, norm_of
from problems import ONE_LOOP, doyle, s, weighted
from pycontrol_leqg.synthesis.tuning import tuner
from pycontrol_leqg.synthesis.tuning.tuned_design import BestReached
from pycontrol_leqg.synthesis.uncertain.robust_controller import ControllerSearch

MARGINS, DISK = {"gain_margin": 2, "phase_margin": 40}, 2 * np.tan(np.radians(20))
BOUNDS = pytest.mark.parametrize("bound", [{"gamma": np.inf}, {"relative_gamma": 1.2}], ids=str)
A, B = [[1, 0.05, 0], [0.4, 1, 0.05], [0, 0, 0.7]], [[0], [0], [0.3]]
LAGGED_PENDULUM = ct.ss(A, B, np.eye(3), 0, 0.05)


def assert_kept(plant, ctrl, disk=DISK):
    assert disk <= ctrl.margins.disk == pytest.approx(disk_margin(plant, ctrl), rel=2e-3)
    assert norm_of(ctrl.closed_loop) < ctrl.gamma


@BOUNDS
@pytest.mark.parametrize("dt", [0, 0.002, 0.05])
def test_doyles_plant_gets_them(dt, bound):
    plant, problem = doyle(dt)
    plain, ctrl = (lq.output_feedback(plant, **bound, **problem, **more) for more in ({}, MARGINS))
    assert plain.margins.disk < 0.02
    assert_kept(plant, ctrl)
    assert ctrl.margins.disk < 1.02 * DISK
    assert plain.gamma <= ctrl.gamma <= 1.2 * plain.gamma
    assert plain.cost < ctrl.cost < 12 * plain.cost
    price = ctrl.cost / lq.output_feedback(plant, ctrl.gamma, **problem).cost
    assert f"the cost is {price:.3g} times" in str(ctrl)


@pytest.mark.parametrize("weight", [60.0, 300.0, 1000.0])
def test_a_margin_that_binds_at_zero_frequency_needs_no_second_start(weight, monkeypatch):
    monkeypatch.setattr(ControllerSearch, "max_margin_starts", lambda *_: [])
    plant, problem = doyle(weight=weight)
    ctrl = lq.output_feedback(plant, np.inf, **problem, **MARGINS)
    assert_kept(plant, ctrl)
    assert ctrl.cost < 7 * lq.output_feedback(plant, np.inf, **problem).cost


@pytest.mark.parametrize("weight", [60.0, 300.0, 1000.0])
def test_a_fast_sample_needs_no_second_start_and_does_not_ring(weight, monkeypatch):
    monkeypatch.setattr(ControllerSearch, "max_margin_starts", lambda *_: [])
    plant, problem = doyle(0.002, weight)
    ctrl = lq.output_feedback(plant, np.inf, **problem, **MARGINS)
    assert_kept(plant, ctrl)
    assert ctrl.closed_loop.poles().real.min() > -0.9


@pytest.mark.parametrize("weight", [60.0, 300.0, 1000.0])
def test_the_second_start_leads_to_the_same_cost(weight, monkeypatch):
    plant, problem = doyle(weight=weight)
    first = lq.output_feedback(plant, np.inf, **problem, **MARGINS)
    from_starts, failures = ControllerSearch.from_starts, [BestReached(True)]
    monkeypatch.setattr(
        ControllerSearch, "from_starts", lambda *a: failures.pop() if failures else from_starts(*a)
    )
    second = lq.output_feedback(plant, np.inf, **problem, **MARGINS)
    assert not failures
    assert second.cost == pytest.approx(first.cost, rel=0.01)


def test_a_dear_margin_gets_a_warning():
    plant, problem = doyle()
    with pytest.warns(lq.LEQGWarning, match="are costly"):
        assert_kept(plant, lq.output_feedback(plant, np.inf, **problem, phase_margin=70), 1.4)


def test_the_price_is_the_least_that_a_direct_search_finds():
    plant = ct.ss(1.5, 1, 1, 0, 1)
    ctrl = lq.leqg(plant, np.inf, Q=1, R=100, G=1, gain_margin=1.4)

    def shortfall(K):
        return disk_margin(plant, ct.ss([], [], [], -K, 1)) - 1 / 3

    K = scipy.optimize.brentq(shortfall, 0.51, 0.9)
    least = (1 + 100 * max(K, 0.84) ** 2) / (1 - (1.5 - max(K, 0.84)) ** 2)
    assert least * (1 - 1e-3) <= ctrl.cost <= 1.005 * least


@BOUNDS
@pytest.mark.parametrize("design", [lq.leqg, lq.policy_gradient])
@pytest.mark.parametrize("more", [{}, {"integral_action": [[1, 0, 0]]}], ids=str)
def test_state_feedback(design, more, bound):
    problem = {"Q": 1, "R": 0.01, "G": 0.1, **more, **bound}
    assert design(LAGGED_PENDULUM, **problem).margins.disk < 1
    assert_kept(LAGGED_PENDULUM, design(LAGGED_PENDULUM, **problem, gain_margin=3), 1)


@pytest.mark.parametrize("more", [{}, {"gamma": 5, "G": 0}, {"G": 1, "discount": 0.7}], ids=str)
def test_with_no_disturbance_or_with_a_discount(more):
    ctrl = lq.leqg(LAGGED_PENDULUM, **{"gamma": np.inf, **more}, Q=1, R=0.01, gain_margin=3)
    assert_kept(LAGGED_PENDULUM, ctrl, 1)
    assert ctrl.margins.sensitivity < 100


@pytest.mark.parametrize("dt", [0, 0.1])
def test_two_pi_loops_keep_their_structure(dt):
    plant = ct.ss(
        ct.combine_tf([[1 / (s + 1) ** 3, 0.4 / (s + 2) ** 2], [0.3 / (s + 1), 2 / (s + 1) ** 2]])
    )
    plant, structure = plant.sample(dt) if dt else plant, np.hstack([np.eye(2)] * 2)
    problem = {"Q": 1, "R": 0.01, "G": plant.B, "nmeas": 2, "integral_action": np.eye(2)}
    ctrl = lq.policy_gradient(plant, np.inf, **problem, structure=structure, phase_margin=60)
    assert_kept(plant, ctrl, 2 * np.tan(np.pi / 6))
    assert not ctrl.K[structure == 0].any()
    np.testing.assert_array_equal(ctrl.history.K[-1], ctrl.K)
    assert ctrl.history.plot().axes.shape == (1, 3)


@pytest.mark.parametrize(
    "more", [{"order": 2}, {"order": "auto"}, {"estimator": "predictor"}], ids=str
)
def test_a_smaller_or_slower_controller_keeps_them(more):
    plant = ct.ss(8 / (s * (s + 1) * (s / 8 + 1) ** 2)).sample(0.02)
    problem = {"Q": plant.C.T @ plant.C, "R": 1e-3, "G": plant.B, "RN": 1e-4}
    ctrl = lq.output_feedback(plant, np.inf, **problem, **MARGINS, **more)
    assert_kept(plant, ctrl)
    assert ctrl.nstates < 4 if "order" in more else not ctrl.D.any()
    runner, x = ctrl.runner(limits=(-0.2, 0.2)), np.zeros(4)
    for _ in range(1000):
        x = plant.A @ x + plant.B @ runner.step(plant.C @ x, setpoint=5)
    assert plant.C @ x == pytest.approx(5, abs=1e-3)


def test_mixed_sensitivity():
    plant = 1 / (s - 0.5) / (s / 5 + 1)
    generalized = weighted(plant, (s / 2 + 1) / (s + 1e-4), 0.3)
    assert lq.output_feedback(generalized, relative_gamma=1.1, **ONE_LOOP).margins.disk < 1
    assert_kept(
        -plant, lq.output_feedback(generalized, relative_gamma=1.1, **ONE_LOOP, gain_margin=3), 1
    )


@pytest.mark.parametrize("more", [{}, {"order": 2}, {"integral_action": [[1]]}], ids=str)
def test_a_learned_controller_has_them_on_the_true_plant(more):
    plant = ct.ss(ct.tf([0.1], [1, -1.6, 0.65, 0], 1))
    rng = np.random.default_rng(0)
    u, w = rng.standard_normal((2, 20000))
    y = ct.forced_response(plant, U=u + 0.1 * w).outputs
    problem = {"gamma": np.inf, "Q": 1, "R": 0.01, "lags": 4, **more}
    assert lq.learn_from_data(lq.Trajectories(y, u), **problem).margins.disk < 0.6
    ctrl = lq.learn_from_data(lq.Trajectories(y, u), **problem, **MARGINS)
    assert DISK <= ctrl.margins.disk == pytest.approx(disk_margin(plant, ctrl), rel=0.03)
    assert ctrl.certificate.holds


def test_a_learned_relative_gamma_is_the_one_that_is_certified():
    K = lq.leqg(LAGGED_PENDULUM, np.inf, Q=1, R=1)
    data = lq.collect_data(LAGGED_PENDULUM, 5000, K=K, G=0.1, noise_cov=1e-6, rng=0)
    plain, ctrl = (
        lq.learn_from_data(data, relative_gamma=1.2, Q=1, R=0.01, gain_margin=margin)
        for margin in (None, 3.5)
    )
    assert plain.gamma < ctrl.gamma
    assert f"gamma = {ctrl.gamma:.4g}" in ctrl.certificate.statement


@BOUNDS
def test_margins_that_the_optimum_has_change_nothing(bound, calls_of):
    plant, rounds = ct.ss([[-1, 1], [0, -2]], np.eye(2), [[1, 0]], 0), calls_of(tuner, "Barrier")
    problem = {"Q": 1, "R": 1, "G": 1, "RN": 1, **bound}
    plain, asked = (lq.output_feedback(plant, **problem, **more) for more in ({}, MARGINS))
    np.testing.assert_allclose(asked.A, plain.A, rtol=1e-9)
    assert not rounds


@may_cost_much
def test_an_impossible_margin_is_proved_so_and_the_advice_works():
    # With a pole at p and a zero at z, both S and T peak at |z + p| / |z − p| or more.
    plant, problem = ct.ss((2 - s) / (s - 1) / (s + 3)), {"Q": 1, "R": 1, "G": 1, "RN": 1}
    with pytest.raises(lq.InfeasibleError, match="proved") as caught:
        lq.output_feedback(plant, np.inf, **problem, **MARGINS)
    found, ceiling = map(float, re.findall(r"(?:found is|more than) ([\d.]*\d)", str(caught.value)))
    assert 0.95 * ceiling < found <= ceiling == pytest.approx(0.343, abs=0.005)
    advice = {
        key: float(value)
        for key, value in re.findall(r"(\w+_margin)=([\d.]*\d)", str(caught.value))
    }
    assert_kept(
        plant, lq.output_feedback(plant, relative_gamma=1.2, **problem, **advice), 0.96 * found
    )


@may_cost_much
def test_a_search_that_fails_does_not_claim_a_proof():
    plant, problem = doyle()
    limit = lq.gamma_min(plant, **problem)
    with pytest.raises(lq.InfeasibleError, match="no proof") as caught:
        lq.output_feedback(plant, 1.02 * limit, **problem, **MARGINS)
    assert_kept(
        plant, lq.output_feedback(plant, 1.01 * caught.value.gamma_min, **problem, **MARGINS)
    )


def test_a_descent_that_oversteps_is_caught_by_the_check(monkeypatch):
    plant, problem = doyle()
    minimize_cost = tuner.Tuner.minimize_cost

    def careless(self, setting):
        path = minimize_cost(self, setting)
        return [*path, tuner.replace(path[-1], K=path[-1].K * [[1], [1], [0.7]])]

    monkeypatch.setattr(tuner.Tuner, "minimize_cost", careless)
    assert_kept(plant, lq.output_feedback(plant, np.inf, **problem, **MARGINS))


@pytest.mark.parametrize(
    "bad", [{"gain_margin": one} for one in (0.5, 1, np.inf, "6")] + [{"phase_margin": 90}], ids=str
)
def test_bad_margins(bad):
    with pytest.raises(lq.ProblemError, match=next(iter(bad))):
        lq.leqg(LAGGED_PENDULUM, np.inf, Q=1, R=1, **bad)
