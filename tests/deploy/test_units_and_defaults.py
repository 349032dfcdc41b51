"""Neither the units of the states nor python-control's settings change what a controller does."""

import control as ct
import numpy as np
import pytest

import pycontrol_leqg as lq
from pycontrol_leqg.deploy.anti_windup import windup_gain

s = ct.tf("s")
UNITS = np.array([[1, 1, 1], [1e3, 1e-2, 7], [1e-6, 37, 1e5]])
LAGS = ct.ss((1 - s) / (s + 1) ** 3)


def in_units(plant, units):
    return ct.ss(
        plant.A * units[:, None] / units, plant.B * units[:, None], plant.C / units, 0, plant.dt
    )


def outputs(runner, plant, setpoint, sensors):
    x, seen = np.zeros(plant.nstates), []
    for _ in range(200):
        seen.append(plant.C @ x)
        x = plant.A @ x + plant.B @ runner.step(sensors @ x, setpoint)
    return np.ravel(seen)


def weights(plant, integral):
    Q = np.pad(plant.C.T @ plant.C, (0, integral))
    Q[3:, 3:] = 0.003
    return {"Q": Q, "R": 0.01, "G": plant.B}


@pytest.mark.parametrize("integral", [0, 1])
@pytest.mark.parametrize("more", [{}, {"order": "auto"}, {"estimator": "predictor"}], ids=str)
def test_an_output_feedback_answers_a_step_alike(more, integral):
    steps = []
    for units in UNITS:
        plant = in_units(LAGS.sample(0.1), units)
        problem = {**weights(plant, integral), "integral_action": "y[0]" if integral else None}
        ctrl = lq.output_feedback(plant, np.inf, **problem, RN=1e-3, **more)
        steps.append(outputs(ctrl.runner((-60, 60)), plant, 30, plant.C))
    np.testing.assert_allclose(steps[1:], [steps[0]] * 2, atol=1e-3)


@pytest.mark.parametrize("integral", [0, 1])
def test_a_state_feedback_answers_a_set_point_that_is_no_equilibrium_alike(integral):
    steps = []
    for units in UNITS:
        plant = in_units(LAGS.sample(0.1), units)
        problem = {**weights(plant, integral), "integral_action": "y[0]" if integral else None}
        runner = lq.leqg(plant, np.inf, **problem).runner((-60, 60))
        steps.append(outputs(runner, plant, units * [3, -2, 20], np.eye(3)))
    np.testing.assert_allclose(steps[1:], [steps[0]] * 2, atol=1e-3)


def test_an_unstable_controller_unwinds_alike():
    own = ct.ss(1 / (s - 0.2) / (s + 1) ** 2).sample(0.1)
    gains = [
        windup_gain(ct.ssdata(in_units(own, units)), np.zeros((3, 1))) / units[:, None]
        for units in UNITS
    ]
    np.testing.assert_allclose(gains[1:], [gains[0]] * 2, rtol=1e-6)


@pytest.mark.parametrize("default", [True, 0.5, None])
def test_the_default_timebase_does_not_matter(default, monkeypatch):
    def used():
        ctrl = lq.output_feedback(LAGS, 9, **weights(LAGS, 1), RN=1, integral_action="y[0]")
        return ctrl.sample(0.01).runner().step(1, 2), ctrl.plot().lines.flat[0][0].get_xydata()

    expected = used()
    monkeypatch.setitem(ct.config.defaults, "control.default_dt", default)
    np.testing.assert_equal(used(), expected)
