"""The runner: set points, limits and bad samples, for every kind of controller."""

import copy

import control as ct
import numpy as np
import pytest

import pycontrol_leqg as lq
from heater import Heater, step_test
from oracles import Case, distance, with_sensors
from problems import ONE_LOOP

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
    from pycontrol_leqg.deploy.anti_windup import windup_gain

    A, C = np.array([[1.2, 0.5], [0, 1]]), np.array([[0.3, 2.0]])
    gain = windup_gain((A, np.ones((2, 1)), C, np.ones((1, 1))), np.zeros((1, 1)))
    assert gain[1] == 0
    assert abs((A - gain @ C)[0, 0]) < 1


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


def test_reduction_keeps_the_integrators_exact():
    ctrl = heater(order=3)
    assert (ctrl.A[-1].tolist(), ctrl.B[-1].tolist()) == ([0, 0, 1], [1])
    assert ctrl.state_labels == ["memory[0]", "memory[1]", "integral[0]"]


def test_a_generalized_plant_that_measures_its_output_still_takes_a_set_point():
    case = Case(CASE.A, CASE.B[:, :1], CASE.G)
    plant = ct.ss(case.A, case.B, SENSORS[:1], 0, 1)
    ctrl = lq.output_feedback(with_sensors(case, plant.C, 0.1), relative_gamma=1.5, **ONE_LOOP)
    assert settle(plant, ctrl.runner(), 2)[0] == pytest.approx(2)
