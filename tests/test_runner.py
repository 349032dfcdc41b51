"""From a log to a loop that runs: integral action, smaller controllers, and the runner."""

import copy
import re

import control as ct
import numpy as np
import pytest

import benches
import pycontrol_leqg as lq
from heater import Heater, step_test
from oracles import Case, close, distance, norm_of, with_sensors
from problems import ONE_LOOP, moved, s, weighted
from pycontrol_leqg.synthesis import reduction

LOG = lq.Trajectories.from_frame(step_test(), states="T", inputs="power", time="t")
CASE = Case.random(3, growth=0.9)
SENSORS = np.random.default_rng(1).standard_normal((2, 4))
SENSED = ct.ss(CASE.A, CASE.B, SENSORS, 0.1 * np.eye(2), 1)
NOISY = {"Q": 1, "R": 1, "G": CASE.G, "RN": 0.01, "relative_gamma": 1.5}


def heater(**changes):
    settings = {"Q": [1, 0.003], "R": 0.01, "lags": "auto", "integral_action": ["T"], **changes}
    return lq.learn_from_data(LOG, relative_gamma=2, **settings)


def drive(bench, runner, setpoints):
    rows = []
    for setpoint in setpoints:
        power = runner.step(bench.temperature(), setpoint)
        bench.heat(power)
        rows.append((bench.sensor, *power))
    return np.transpose(rows)


def settle(plant, runner, setpoint, push=0.0, steps=600):
    """A plant with feedthrough is measured under the control that it was last given."""
    x, u = np.zeros(plant.nstates), np.zeros(plant.ninputs)
    for _ in range(steps):
        y = plant.C @ x + plant.D @ u
        u = runner.step(y, setpoint)
        x = plant.A @ x + plant.B @ (u + push)
    return y, u


DESIGNS = {
    "static": lambda: lq.leqg(CASE.sys, relative_gamma=1.5, **CASE.keywords),
    "integral": lambda: lq.leqg(CASE.sys, 99, Q=1, R=1, G=1, integral_action=SENSORS),
    "observer": lambda: lq.output_feedback(SENSED, **NOISY),
    "predictor": lambda: lq.output_feedback(
        SENSED, **NOISY, estimator="predictor", integral_action="y[0]"
    ),
    "reduced": lambda: lq.output_feedback(SENSED, **NOISY, integral_action=np.eye(2), order="auto"),
    "lags": lambda: heater(Q=1, integral_action=None),
    "learned": heater,
    "small": lambda: heater(order=4),
}
every_design = pytest.mark.parametrize("kind", DESIGNS)


@pytest.mark.filterwarnings("error::pycontrol_leqg.LEQGWarning")
@pytest.mark.parametrize("order", [None, 4, "auto"])
def test_a_saved_heater_controller_holds_its_set_point_and_does_not_wind_up(order, tmp_path):
    heater(order=order).save(tmp_path / "heater.json")
    runner, bench = (
        lq.load(tmp_path / "heater.json").runner(limits=(0, 100)),
        Heater(room=17, seed=1),
    )
    temperature, power = drive(bench, runner, [50] * 500)
    assert np.abs(temperature[300:] - 50).max() < 0.1
    assert temperature.max() < 51
    power = drive(bench, runner, [120] * 300)[1]
    assert (power == 100).all()
    temperature, power = drive(bench, runner, [70] * 300)
    assert ((power[:10] > 0) & (power[:10] < 100)).any()
    assert abs(temperature[-1] - 70) < 0.1


def test_without_integrators_the_set_point_is_met_only_as_well_as_the_model_allows():
    ctrl = DESIGNS["lags"]()
    errors = [
        drive(Heater(room, noise=0), ctrl.runner((0, 100)), [55] * 500)[0][-1] - 55
        for room in (23, 17)
    ]
    assert abs(errors[0]) < 0.1 < 0.5 < abs(errors[1])


@every_design
def test_from_the_operating_point_and_without_limits_it_is_the_state_space(kind):
    ctrl = DESIGNS[kind]()
    y0, u0 = ctrl.operating_point or (0, 0)
    y = np.random.default_rng(0).standard_normal((30, ctrl.ninputs))
    y[0] = 0
    expected = ct.forced_response(ctrl, ctrl.dt * np.arange(30), y.T, squeeze=False).outputs.T
    runner = ctrl.runner()
    for _ in range(2):
        assert distance(np.array([runner.step(y0 + row) - u0 for row in y]), expected) < 1e-9
        runner.reset()


@pytest.mark.parametrize("kind", ["lags", "learned", "small"])
def test_it_starts_without_a_jolt(kind):
    bench, runner = Heater(noise=0), DESIGNS[kind]().runner()
    bench.block = bench.sensor = 35.0
    temperature, power = drive(bench, runner, [35] * 50)
    # 20% holds the plant there.
    assert np.abs(power - 20).max() < 1.5
    assert np.abs(temperature - 35).max() < 0.1


@pytest.mark.parametrize("kind", ["static", "observer"])
def test_a_set_point_goes_to_the_nearest_equilibrium(kind):
    plant = CASE.sys if kind == "static" else ct.ss(CASE.A, CASE.B[:, :1], SENSORS, 0, 1)
    ctrl = DESIGNS[kind]() if kind == "static" else lq.output_feedback(plant, **NOISY)
    wanted, gain = np.arange(1.0, 1 + plant.noutputs), plant.dcgain()
    y, u = settle(plant, ctrl.runner(), wanted)
    np.testing.assert_allclose(u, np.linalg.lstsq(gain, wanted, rcond=None)[0], atol=1e-8)
    np.testing.assert_allclose(y, gain @ u, atol=1e-8)


def test_an_integrating_plant_rests_at_its_set_point_with_no_control():
    cart = ct.ss([[1, 0.1], [0, 1]], [[0], [0.1]], np.eye(2), 0, 0.1)
    y, u = settle(cart, lq.leqg(cart, np.inf, Q=1, R=1).runner((-1, 1)), [5, 0.3])
    np.testing.assert_allclose([*y, *u], [5, 0, 0], atol=1e-8)


@pytest.mark.parametrize("order", [None, 3])
def test_the_integrated_signal_has_no_steady_error_under_a_load(order):
    plant = ct.ss(CASE.A, CASE.B[:, :1], SENSORS, 0, 1)
    ctrl = lq.output_feedback(
        plant, **{**NOISY, "relative_gamma": 3}, integral_action="y[1]", order=order
    )
    assert settle(plant, ctrl.runner(), [7, -2], push=0.4, steps=3000)[0][1] == pytest.approx(
        -2, abs=1e-8
    )


def test_a_free_control_takes_over_from_a_clipped_one():
    plant = ct.ss(0.5, [[1, 1]], 1, 0, 1)
    runner = lq.leqg(plant, np.inf, Q=1, R=1, integral_action=1).runner(([-1, -9], [1, 9]))
    y, u = settle(plant, runner, 10)
    np.testing.assert_allclose([*y, *u], [10, 1, 4], atol=1e-8)


@every_design
def test_nothing_winds_up_however_long_the_controls_are_clipped(kind):
    ctrl = DESIGNS[kind]()
    y0, u0 = ctrl.operating_point or (np.zeros(ctrl.ninputs), 0)
    answers = []
    for steps in (400, 2000):
        runner = ctrl.runner((u0 - 0.5, u0 + 0.5))
        assert all(np.abs(runner.step(y0 + 30) - u0).max() < 0.5 + 1e-9 for _ in range(steps))
        answers.append([runner.step(y0 + 30 - 1.5 * step) for step in range(30)])
    np.testing.assert_allclose(*answers, atol=1e-6)


def test_the_lags_hold_the_control_that_was_applied():
    ctrl = heater(Q=1, integral_action=None, lags=2)
    (y0,), (u0,) = ctrl.operating_point
    runner = ctrl.runner((0, 100))
    assert runner.step(y0 - 60) == 100
    assert runner.step(y0 - 30) == pytest.approx(
        np.clip(u0 - ctrl.K @ [-30, -60, 100 - u0], 0, 100)
    )
    assert runner.step(y0 - 15) == pytest.approx(np.clip(u0 - ctrl.K @ [-15, -30, 0 - u0], 0, 100))


def test_a_controller_whose_natural_memory_would_wind_up_gets_an_observers():
    from pycontrol_leqg.results.operation import _windup_gain

    A, C = np.array([[1.2, 0.5], [0, 1]]), np.array([[0.3, 2.0]])
    gain, integrators = _windup_gain(A, C, np.zeros((1, 1)))
    assert integrators == 0
    assert np.abs(np.linalg.eigvals(A - gain @ C)).max() < 1


@pytest.mark.parametrize("started", [False, True])
@pytest.mark.parametrize(
    "bad",
    [
        [np.nan, 1],
        [1, np.inf],
        [1],
        [1, 2, 3],
        ["a", "b"],
        [1j, 0],
        [[1], [2, 3]],
        [1e308, 1e308],
        np.ma.array([1, 2], mask=[0, 1]),
    ],
)
def test_a_bad_sample_raises_and_changes_nothing(bad, started):
    runner = lq.output_feedback(SENSED * 1e-3, **{**NOISY, "RN": 1e-12, "R": 1e-6}).runner((-1, 1))
    if started:
        runner.step([0.1, 0.2])
    twin = copy.deepcopy(runner)
    for given in ((bad,), ([0, 0], bad)):
        with pytest.raises(lq.ProblemError, match=r"must be|overflowed"):
            runner.step(*given)
    for _ in range(2):
        np.testing.assert_array_equal(runner.step([0.3, 0.1]), twin.step([0.3, 0.1]))


def test_limits_and_timebases_are_checked():
    ctrl = DESIGNS["static"]()
    for limits in ((1, 0), (0, np.nan), 5, (0, 1, 2), ([0, 0, 0], 1), ("a", 1), (np.inf, np.inf)):
        with pytest.raises(lq.ProblemError, match="limits must be"):
            ctrl.runner(limits)
    one_sided = ctrl.runner((0, None)).step(np.ones(4))
    np.testing.assert_allclose(one_sided, np.maximum(-ctrl.K.sum(axis=1), 0), rtol=1e-14)
    with pytest.raises(lq.ProblemError, match=r"plant\.sample"):
        lq.leqg(ct.ss(1, 1, 1, 0), np.inf, Q=1, R=1).runner()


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


@pytest.mark.parametrize(
    ("dt", "estimator"), [(0, "current"), (0.1, "current"), (0.1, "predictor")]
)
def test_order_in_output_feedback(dt, estimator):
    A = np.diag(np.linspace(0.5, -9, 8)) + np.eye(8, k=-1)
    plant = ct.ss(A, np.ones((8, 1)), np.ones((1, 8)), 0)
    plant = plant.sample(dt) if dt else plant
    whole = with_sensors(Case(plant.A, plant.B, plant.B, dt=dt), plant.C, 0.1)
    problem = {
        "Q": 1,
        "R": 1,
        "G": plant.B,
        "RN": 0.01,
        "estimator": estimator,
        "relative_gamma": 1.02,
    }
    full, small = (lq.output_feedback(plant, **problem, order=order) for order in (None, "auto"))
    assert small.nstates < 5
    assert full.cost < small.cost <= 1.05 * full.cost
    assert norm_of(close(whole, small)) == pytest.approx(small.hinf_norm, rel=1e-6)
    assert small.hinf_norm < small.gamma
    assert small.D.any() == full.D.any()
    with pytest.raises(lq.InfeasibleError, match="order 0 was found") as caught:
        lq.output_feedback(plant, **problem, order=0)
    enough = int(re.search(r"order=(\d+)", str(caught.value))[1])
    assert lq.output_feedback(plant, **problem, order=enough).nstates == enough <= small.nstates


def test_reduction_keeps_the_integrators_exact():
    ctrl = heater(order=3)
    assert (ctrl.A[-1].tolist(), ctrl.B[-1].tolist()) == ([0, 0, 1], [1])
    assert ctrl.state_labels == ["memory[0]", "memory[1]", "integral[0]"]


def servo(drive, dt, *weights):
    plant = weighted(drive, *weights, dt=dt)
    return ct.ss(drive).sample(dt), lq.output_feedback(plant, relative_gamma=1.1, **ONE_LOOP)


def follow(plant, step, references):
    x, rows = np.zeros(plant.nstates), []
    for reference in references:
        y = plant.C @ x
        u = step(reference - y)
        x = plant.A @ x + plant.B @ u
        rows.append((*y, *u))
    return np.transpose(rows)


MOTOR = 0.638 / (0.5 * s + 1), 0.01, (0.5 * s + 2) / (s + 0.02), 0.01


def test_a_controller_on_an_error_runs_as_its_state_space_does(tmp_path):
    plant, ctrl = servo(*MOTOR, (0.1 * s + 0.22) / (0.04 * s + 1))
    ctrl.save(tmp_path / "servo.json")
    expected = ct.step_response(ct.feedback(ctrl, plant), 0.01 * np.arange(300)).outputs
    for one in (ctrl, lq.load(tmp_path / "servo.json")):
        y, u = follow(plant, one.runner().step, np.ones(300))
        assert u[0] == pytest.approx(2.48, abs=0.005)
        assert distance(u, expected) < 1e-9
        assert y[-1] == pytest.approx(1, abs=0.01)
        with pytest.raises(lq.ProblemError, match=r"step\(setpoint - y\)"):
            one.runner().step(0, setpoint=1)


@pytest.mark.parametrize("kind", ["static weight", "rotated", "filtered reference", "reduced"])
def test_an_error_is_recognized_however_the_plant_is_stated(kind):
    drive, dt, on_error, on_effort = MOTOR
    plant = weighted(drive, 2 if kind == "static weight" else on_error, on_effort, dt=dt)
    if kind == "filtered reference":
        plant = plant * ct.append(ct.ss(1 / (s + 1)).sample(dt), ct.ss([], [], [], 1, dt))
    plant, order = moved(plant, 0) if kind == "rotated" else plant, 1 if kind == "reduced" else None
    ctrl = lq.output_feedback(plant, relative_gamma=3, **ONE_LOOP, order=order)
    assert ctrl.runner().step(1) == pytest.approx(ctrl.D[0])


def test_a_generalized_plant_that_measures_its_output_still_takes_a_set_point():
    case = Case(CASE.A, CASE.B[:, :1], CASE.G)
    plant = ct.ss(case.A, case.B, SENSORS[:1], 0, 1)
    ctrl = lq.output_feedback(with_sensors(case, plant.C, 0.1), relative_gamma=1.5, **ONE_LOOP)
    assert settle(plant, ctrl.runner(), 2)[0] == pytest.approx(2)


def test_a_controller_on_an_error_settles_under_limits_and_does_not_wind_up():
    on_error = 0.95 * (s**2 + 1.8 * s + 10) / (s**2 + 8 * s + 0.01)
    plant, ctrl = servo(1 / (3 * s**2 + s + 2), 0.02, on_error, 0.01)
    y, u = follow(plant, ctrl.runner((-5, 5)).step, np.ones(1000))
    assert u.max() == 5
    assert np.abs(y[300:] - 1).max() < 0.02
    # The limits hold the output at 2.5, so the first minute's reference is out of reach.
    y, _ = follow(plant, ctrl.runner((-5, 5)).step, np.repeat([4, 1], [3000, 1000]))
    assert np.abs(y[3500:] - 1).max() < 0.02


def test_auto_takes_the_fewest_states_that_cost_5_percent_more(calls_of):
    case = Case.random(0, 40, 10, 10, growth=1.1)
    plant = ct.ss(case.A, case.B / 6, case.B.T, 0, 1)
    problem = {"gamma": np.inf, "Q": 1, "R": 1, "G": case.G / 6, "RN": 0.01}
    checks = calls_of(reduction, "checked_loop")
    small = lq.output_feedback(plant, **problem, order="auto")
    assert len(checks) < 8 < small.nstates
    full, smaller = (lq.output_feedback(plant, **problem, order=k) for k in (40, small.nstates - 1))
    assert small.cost <= 1.05 * full.cost < smaller.cost
    with pytest.raises(lq.InfeasibleError, match="stabilizes") as caught:
        lq.output_feedback(plant, **problem, order=0)
    assert "gamma" not in str(caught.value)
