"""A continuous design that is sampled: the same matrices, checked, and ready for the bench."""

import copy

import control as ct
import numpy as np
import pytest

import pycontrol_leqg as lq

s = ct.tf("s")
PLANT = ct.ss([[-1, 0], [1, -1]], [[1], [0]], [[0, 1]], 0, inputs="volts", outputs="speed")
PROBLEM = {"Q": [0, 1, 3], "R": 0.1, "G": [1, 0], "RN": 0.01, "integral_action": "speed"}
CTRL = lq.output_feedback(PLANT, relative_gamma=1.5, **PROBLEM)


def settled(plant, control, steps=1500):
    x, outputs = np.zeros(plant.nstates), []
    for _ in range(steps):
        outputs.append(plant.C @ x)
        x = plant.A @ x + plant.B @ control(outputs[-1])
    return np.array(outputs)


@pytest.mark.parametrize("method", ["zoh", "tustin", "foh", "euler", "backward_diff"])
def test_it_has_python_controls_matrices_and_tracks_within_limits(method, tmp_path):
    plain = ct.StateSpace.sample(CTRL, 0.01, method, name="rig")
    sampled = ct.c2d(CTRL, 0.01, method, name="rig")
    np.testing.assert_array_equal(
        np.block([[sampled.A, sampled.B], [sampled.C, sampled.D]]),
        np.block([[plain.A, plain.B], [plain.C, plain.D]]),
    )
    assert (sampled.name, sampled.input_labels, sampled.gamma) == ("rig", ["speed"], CTRL.gamma)
    assert sampled.margins.disk == pytest.approx(lq.margins(PLANT.sample(0.01), plain).disk)
    sampled.save(tmp_path / "rig.json")
    for twin in (copy.deepcopy(sampled), lq.load(tmp_path / "rig.json")):
        runner = twin.runner((0, 1.2))
        y = settled(PLANT.sample(0.01), lambda y, runner=runner: runner.step(y, 1) - 0.1)
        assert y.max() < 1.1
        assert y[-1] == pytest.approx(1, abs=1e-3)


def test_a_state_feedback_is_checked_on_the_plant_with_a_hold():
    plant = ct.ss(1, 1, 1, 0)
    ctrl = lq.leqg(plant, 1.5, Q=1, R=1, G=1)
    sampled, K, held = ctrl.sample(0.05), ctrl.K.item(), plant.sample(0.05)
    loop = ct.ss(held.A - held.B * K, held.B, [[1], [-K]], 0, 0.05)
    assert sampled.hinf_norm == pytest.approx(ct.linfnorm(loop)[0])
    assert sampled.runner().step(1.0) == pytest.approx(-K)


def test_a_lost_bound_or_lost_stability_is_warned_of_and_not_claimed():
    with pytest.warns(lq.LEQGWarning, match="breaks the bound.*shorter period"):
        sampled = CTRL.sample(0.2)
    assert CTRL.gamma < sampled.hinf_norm < sampled.gamma < np.inf
    with pytest.warns(lq.LEQGWarning, match="unstable. Do not run it"):
        sampled = CTRL.sample(1.0)
    assert np.abs(ct.feedback(PLANT.sample(1.0), sampled, sign=1).poles()).max() > 1
    assert sampled.gamma == np.inf


def test_a_controller_on_an_error_stays_one():
    plant = ct.ss(2 / (s + 1))
    weighted = ct.augw(plant, ct.ss((s / 2 + 1) / (s + 1e-3)), ct.ss([], [], [], 0.1))
    sampled = lq.output_feedback(weighted, relative_gamma=1.5, nmeas=1, ncon=1).sample(
        0.01, "tustin"
    )
    runner = sampled.runner((-3, 3))
    assert settled(plant.sample(0.01), lambda y: runner.step(1 - y))[-1] == pytest.approx(
        1, abs=0.01
    )
    with pytest.raises(lq.ProblemError, match="takes no setpoint"):
        runner.step(0, 1)
    runner.reset(0.5)
    assert [runner.step(0).item() for _ in range(100)] == pytest.approx([0.5] * 100, abs=0.01)


def test_what_cannot_be_checked_is_said(tmp_path):
    CTRL.save(tmp_path / "rig.json")
    with pytest.warns(lq.LEQGWarning, match="no plant"):
        sampled = lq.load(tmp_path / "rig.json").sample(0.01)
    assert (sampled.gamma, sampled.margins) == (np.inf, None)
    assert sampled.runner().step(0.0) == 0
    ctrl = lq.output_feedback(PLANT, np.inf, Q=1, R=1, G=1, RN=1, input_uncertainty=0.2)
    with pytest.warns(lq.LEQGWarning, match="nominal plant alone"):
        ctrl.sample(0.01)
