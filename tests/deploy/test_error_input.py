"""The runner, on a controller whose input is an error."""

import control as ct
import numpy as np
import pytest

import pycontrol_leqg as lq
from oracles import distance
from problems import ONE_LOOP, moved, s, weighted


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


def test_a_controller_on_an_error_settles_under_limits_and_does_not_wind_up():
    on_error = 0.95 * (s**2 + 1.8 * s + 10) / (s**2 + 8 * s + 0.01)
    plant, ctrl = servo(1 / (3 * s**2 + s + 2), 0.02, on_error, 0.01)
    y, u = follow(plant, ctrl.runner((-5, 5)).step, np.ones(1000))
    assert u.max() == 5
    assert np.abs(y[300:] - 1).max() < 0.02
    # The limits hold the output at 2.5, so the first minute's reference is out of reach.
    y, _ = follow(plant, ctrl.runner((-5, 5)).step, np.repeat([4, 1], [3000, 1000]))
    assert np.abs(y[3500:] - 1).max() < 0.02
