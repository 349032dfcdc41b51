"""Set-point steps, limits under bad readings, and handovers from manual control."""

import control as ct
import numpy as np
import pytest
from scipy.signal import lfilter
from test_runner import DESIGNS, every_design

import pycontrol_leqg as lq

HEATER = ct.ss([[0.98, 0], [0.1, 0.9]], [[0.01], [0]], [[0, 1]], 0, dt=2, outputs="T")
PROBLEM = {"Q": [0, 1, 0.003], "R": 0.01, "G": [0.05, 0], "RN": 1e-3, "integral_action": "T"}
CTRL = lq.output_feedback(HEATER, relative_gamma=2, **PROBLEM, order="auto")


def heated(runner, start, setpoints, errors=0.0):
    """The temperatures and the controls, where the sensor has those `errors`."""
    x, rows = np.full(2, float(start)), []
    for setpoint, error in np.broadcast(setpoints, errors):
        u = runner.step(x[1] + error, setpoint)
        rows.append((x[1], *u))
        x = HEATER.A @ x + HEATER.B @ u
    return np.transpose(rows)


@pytest.mark.parametrize("order", [None, "auto", 1])
@pytest.mark.parametrize(("weight", "settles"), [(1e-4, 20), (1e-2, 35), (1, 20)])
def test_neither_an_integrator_nor_a_reduction_spoils_the_step(weight, settles, order):
    u, noise = np.random.default_rng(0).standard_normal((2, 3000))
    data = lq.Trajectories(lfilter([0, 0.15], [1, -0.85], u) + 0.1 * noise, u)
    keywords = {"Q": [1, weight], "R": 1, "lags": "auto", "integral_action": "x[0]"}
    runner, y = lq.learn_from_data(data, relative_gamma=2, **keywords, order=order).runner(), [0.0]
    for _ in range(300):
        y.append(0.85 * y[-1] + 0.15 * runner.step(y[-1], 1).item())
    assert max(y) < 1.1
    assert np.abs(np.array(y[settles:]) - 1).max() < 0.05


def test_one_bad_reading_does_not_reverse_the_control():
    y, u = heated(CTRL.runner((0, 100)), 30, 30, 55 * np.eye(200)[50])
    assert u[50:53].tolist() == [0, 0, 0]
    assert np.abs(y - 30).max() < 0.7


def test_noise_at_a_limit_leaves_little_offset():
    y, u = heated(
        CTRL.runner((0, 100)), 48, 48, 0.3 * np.random.default_rng(0).standard_normal(8000)
    )
    assert (u == 100).mean() > 0.1
    assert abs(y[500:].mean() - 48) < 0.14


def test_after_a_set_point_out_of_reach_the_next_is_met_without_a_dip():
    y, _ = heated(CTRL.runner((0, 100)), 30, np.repeat([90, 45], 400))
    assert y[400:].min() > 44.7


def test_a_manual_control_is_taken_over_where_the_model_would_jump():
    runner = CTRL.runner((0, 100))
    assert runner.step(21.5, 21.5) == pytest.approx(43)
    runner.reset(control=0)
    assert [runner.step(21.5, 21.5).item() for _ in range(50)] == pytest.approx([0] * 50, abs=1e-9)


@every_design
def test_every_controller_takes_over_without_a_bump(kind):
    ctrl = DESIGNS[kind]()
    y0, u0 = ctrl.operating_point or (np.zeros(ctrl.ninputs), np.zeros(ctrl.noutputs))
    runner, jump = ctrl.runner(), np.abs(ctrl.runner().step(y0 + 0.1, y0 + 0.1) - u0 - 5).max()
    runner.reset(control=u0 + 5)
    first, second = (runner.step(y0 + 0.1, y0 + 0.1) for _ in range(2))
    np.testing.assert_allclose(first, u0 + 5, atol=1e-9)
    assert np.abs(second - first).max() < 0.2 * jump


def test_a_handover_is_clipped_checked_and_forgotten():
    runner = CTRL.runner((0, 100))
    for bad in (np.nan, [1, 2], "high"):
        with pytest.raises(lq.ProblemError, match="control must be"):
            runner.reset(bad)
    runner.reset(150)
    assert runner.step(20, 30) == pytest.approx(100)
    runner.reset()
    assert runner.step(20, 20) == pytest.approx(40)
