"""Mixed-sensitivity and singular problems as people state them, judged in exact arithmetic."""

import re

import control as ct
import numpy as np
import pytest

import pycontrol_leqg as lq
from exact import ExactLoop
from expected import may_be_singular
from problems import ONE_LOOP, moved, s, singular, textbook, weighted
from pycontrol_leqg.synthesis.output.two_games import TwoGames

both_timebases = pytest.mark.parametrize("dt", [0, 0.05])
FAMILIES = [(kind, seed) for kind in (textbook, singular) for seed in range(12)]
# Harder ones: a narrow infeasible window, a gain that is zero, and a limit with no floor.
FAMILIES += [(textbook, 26), (singular, 18), (singular, 47)]
every_problem = pytest.mark.parametrize(("kind", "seed"), FAMILIES)


def design(plant, **keywords):
    ctrl = lq.output_feedback(plant, **{**ONE_LOOP, **keywords})
    assert ExactLoop.closed(plant, ctrl).meets(ctrl.gamma)
    assert ctrl.hinf_norm < ctrl.gamma
    return ctrl


def response(ctrl):
    points = 1j * np.array([0.03, 0.3, 3])
    return ctrl(np.exp(points * ctrl.dt) if ctrl.dt else points)


@pytest.mark.slow(one_case_in=5)
@both_timebases
@every_problem
@may_be_singular
def test_the_coordinates_do_not_matter(kind, seed, dt):
    plants = kind(seed, dt), moved(kind(seed, dt), seed)
    limits = [lq.gamma_min(plant, **ONE_LOOP) for plant in plants]
    # A singular problem's limit is approached in steps, which end once they gain 0.05%.
    assert limits[1] == pytest.approx(limits[0], rel=2e-3)
    for gamma in (1.3 * limits[0], np.inf):
        first, second = (design(plant, gamma=gamma) for plant in plants)
        assert second.cost == pytest.approx(first.cost, rel=1e-6)
        np.testing.assert_allclose(response(second), response(first), rtol=1e-3)


@both_timebases
@pytest.mark.parametrize("seed", range(8))
@may_be_singular
def test_the_realization_does_not_matter(seed, dt):
    plant = singular(seed, dt)
    # Two more modes: one that nothing drives, and one that nothing sees.
    idle = np.diag([0.9, 0.8] if dt else [-2, -5]), [[1, 0, 1], [0, 0, 0]]
    larger = moved(plant + ct.ss(*idle, [[0, 1]] * plant.noutputs, 0, dt), seed)
    limit = lq.gamma_min(plant, **ONE_LOOP)
    assert lq.gamma_min(larger, **ONE_LOOP) == pytest.approx(limit, rel=2e-3)
    first, second = (design(one, gamma=1.3 * limit) for one in (plant, larger))
    assert second.cost == pytest.approx(first.cost, rel=1e-6)
    np.testing.assert_allclose(response(second), response(first), rtol=1e-3)


@pytest.mark.slow(one_case_in=5)
@both_timebases
@every_problem
@may_be_singular
def test_every_bound_above_the_smallest_is_met_and_none_is_below_it(kind, seed, dt):
    plant = kind(seed, dt)
    smallest = lq.gamma_min(plant, **ONE_LOOP)
    for multiple in (1.001, 1.1, 3, 4.5, 1e3):
        assert design(plant, gamma=multiple * smallest).hinf_norm > smallest * (1 - 1e-3)
    with pytest.raises(lq.LEQGError):
        lq.output_feedback(plant, 0.98 * smallest, **ONE_LOOP)


@pytest.mark.parametrize("dt", [0, 1e-3])
def test_a_squared_weight(dt):
    on_error = ((s / 1.5**0.5 + 10) / (s + 0.001)) ** 2
    plant = weighted(200 / ((10 * s + 1) * (0.05 * s + 1) ** 2), on_error, 1, dt=dt)
    smallest = lq.gamma_min(plant, **ONE_LOOP)
    assert smallest < design(plant, gamma=2.25).hinf_norm
    with pytest.raises(lq.InfeasibleError, match=r"bound is 2\.2") as caught:
        lq.output_feedback(plant, 2.1, **ONE_LOOP)
    assert caught.value.gamma_min == smallest


@pytest.mark.parametrize("dt", [0, 1e-3])
@may_be_singular
def test_a_servo_with_a_very_slow_weight(dt):
    plant = weighted(11.2 / (s * (s + 0.12)), (s / 1.5 + 20) / (s + 2e-7), 1, dt=dt)
    assert design(plant, relative_gamma=1.01).gamma < 4.7


@pytest.mark.parametrize("dt", [0, 1e-3])
@may_be_singular
def test_a_double_integrator(dt):
    on_error = (s / 1.5 + 1) / (s + 0.001)
    plant = weighted(0.21 / s**2, on_error, 0.01, dt=dt)
    # 46.8 (s + 0.01) / (s + 8) has this norm.
    assert lq.gamma_min(plant, **ONE_LOOP) < 0.82
    for bound in ({"relative_gamma": 1.01}, *({"gamma": gamma} for gamma in (1, 3, 4.5))):
        design(plant, **bound)
    design(weighted(1 / s**2, on_error, 0.1, dt=dt), gamma=1)


def test_a_load_is_not_held_unless_it_is_stated_as_the_warning_says():
    drive = 0.21 / s**2
    plant = weighted(drive, (s / 1.5 + 1) / (s + 0.001), 0.01)
    with pytest.warns(lq.LEQGWarning, match="will not hold a load") as caught:
        unaware = design(plant, relative_gamma=1.1)
    advice = re.search(r"sys \* numpy\.array\(.*\)", str(caught[0].message))[0]
    aware = design(eval(advice, {"sys": plant, "numpy": np}), relative_gamma=1.1)
    errors = [ct.feedback(ct.ss(drive), ctrl).dcgain() for ctrl in (unaware, aware)]
    assert abs(errors[1]) < 0.01 < 0.1 < abs(errors[0])


@both_timebases
@pytest.mark.parametrize("form", [ct.ss, ct.tf])
@may_be_singular
def test_a_spinning_satellite(form, dt):
    body = form(ct.ss([[0, 10], [-10, 0]], np.eye(2), [[1, 10], [-10, 1]], 0))
    on_error = ct.ss((s / 1.5 + 0.25) / (s + 2.5e-5))
    plant = weighted(body, ct.append(on_error, on_error), ct.ss([], [], [], np.eye(2)), dt=dt / 10)
    assert design(plant, relative_gamma=1.1, nmeas=2, ncon=2).gamma < 1.42
    design(plant, gamma=2, nmeas=2, ncon=2)


@pytest.mark.parametrize("angle", [0, 0.5])
@may_be_singular
def test_a_rotation_does_not_change_what_is_added(angle):
    T = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    plant = ct.ss(T @ [[0, 1], [0, -1]] @ T.T, T[:, 1:], T.T[:1], 0)
    keywords = {"Q": 1, "R": 0, "RN": 0.01, "G": plant.B}
    assert lq.gamma_min(plant, **keywords) == pytest.approx(0.324, abs=5e-4)
    assert lq.output_feedback(plant, np.inf, **keywords).cost == pytest.approx(0.458, abs=5e-4)


def test_a_very_slow_squared_weight_is_not_taken_for_a_singular_problem(recwarn):
    plant = weighted(2 / (s + 1) / (1e-4 * s + 1), ((s / 1.2 + 1) / (s + 1e-5)) ** 2, 0.1)
    assert design(plant, relative_gamma=1.05).gamma < 1
    assert not [one for one in recwarn if one.category is lq.LEQGWarning]
    # To rounding this weight is on the axis, but no controller could move it, and none need.
    design(weighted(2 / (s + 1) / (1e-4 * s + 1), ((s / 1.2 + 1) / (s + 1e-8)) ** 2, 0.1), gamma=50)


def as_transfer_function(drive, on_error, on_effort):
    one = ct.tf(1, 1, 0)
    return ct.combine_tf([[on_error, -on_error * drive], [0 * one, on_effort * one], [one, -drive]])


@may_be_singular
def test_a_transfer_function_gets_the_design_of_its_parts():
    parts = 3 / (s * (s + 2)), (s / 1.5 + 1) / (s + 1e-4), 0.1
    ctrl = lq.output_feedback(as_transfer_function(*parts), relative_gamma=1.05, **ONE_LOOP, RN=0)
    assert ctrl.gamma == pytest.approx(design(weighted(*parts), relative_gamma=1.05).gamma, 2e-3)
    assert ExactLoop.closed(weighted(*parts), ctrl).meets(ctrl.gamma)


@pytest.mark.parametrize(("gain", "pole"), [(1, 1e-4), (3, 1e-3), (10, 1e-5), (30, 1e-6)])
@may_be_singular
def test_integrators_that_a_realization_has_moved_off_the_axis(gain, pole):
    parts = gain / s**2, (s / 1.5 + 1) / (s + pole), 0.01
    ctrl = design(ct.ss(as_transfer_function(*parts)), relative_gamma=1.05)
    assert ctrl.gamma == pytest.approx(design(weighted(*parts), relative_gamma=1.05).gamma, 2e-3)


def test_a_bound_that_holds_only_on_a_poor_realization_is_not_claimed(monkeypatch):
    drive, weights = 3 / (s + 2), ((s / 1.5 + 1) / (s + 1e-4), 0.1)
    poor = weighted(drive, (s / 1.5 + 1) / (s + 1e-3), 0.1)
    monkeypatch.setattr("pycontrol_leqg.problem.sensing.as_state_space", lambda _: poor)
    with pytest.raises(lq.ConvergenceError, match="on the transfer function itself"):
        lq.output_feedback(as_transfer_function(drive, *weights), 1, **ONE_LOOP)


def test_a_feedthrough_that_the_controller_cancels_costs_nothing():
    plant = ct.ss(-1, [[1, 0, 1]], [[1], [0], [1]], [[0, 0, 0], [0, 0.3, 0.7], [0, 0.9, 0]])
    ctrl = lq.output_feedback(plant, np.inf, **ONE_LOOP)
    assert ctrl.cost == pytest.approx(0.4455, abs=5e-5)
    assert ctrl.cost == pytest.approx(ct.norm(ctrl.closed_loop, 2) ** 2)


@pytest.mark.parametrize("gamma", [np.inf, 50])
def test_where_the_cost_is_infinite_a_small_controller_keeps_the_norm(gamma):
    plant = weighted(30 / ((2 * s + 1) * (0.1 * s + 1) ** 2), (s / 2 + 4) / (s + 0.004), 0.3)
    full, small = (design(plant, gamma=gamma, order=order) for order in (None, "auto"))
    assert full.cost == np.inf
    assert 0 < small.nstates < full.nstates
    assert small.hinf_norm < 1.05 * full.hinf_norm < 1.05 * 1.13


@both_timebases
def test_a_zero_on_the_boundary_that_no_measured_signal_shows(dt):
    # The cost and the sensor both see only the control's changes.
    plant = ct.ss([[-1, 0], [-1, -2]], [[1, 1], [0, 1]], [[-1, 0], [0, 1]], [[0, 1], [1, 0]])
    with pytest.warns(lq.LEQGWarning, match="a weight R of"):
        design(plant.sample(dt) if dt else plant, gamma=np.inf)


@may_be_singular
def test_a_free_control_under_a_very_slow_weight():
    plant = weighted(0.7 / s**2, (s / 1.5 + 0.15) / (s + 1.5e-9))
    # The weight is 2/3 at high frequency, where nothing can lower the sensitivity.
    assert 2 / 3 < lq.gamma_min(plant, **ONE_LOOP) < 0.67


@may_be_singular
def test_a_limit_that_falls_with_what_is_added_is_no_higher_than_the_loop_reaches():
    plant, keywords = ct.ss(1 / (s + 1) ** 3), {"Q": [0, 0, 1], "R": 0, "G": [1, 0, 0], "nmeas": 1}
    ctrl = lq.output_feedback(plant, relative_gamma=1.001, **keywords)
    assert lq.gamma_min(plant, **keywords) <= ctrl.hinf_norm * (1 + 2e-6)
    with pytest.raises(lq.ConvergenceError, match="may be feasible"):
        lq.output_feedback(plant, 0.1 * ctrl.gamma, **keywords)


def test_a_limit_of_zero_is_never_quoted_against_a_larger_bound():
    plant = singular(94, 0.05)
    design(plant, gamma=1.001 * lq.gamma_min(plant, **ONE_LOOP))


def test_a_stable_loop_that_misses_its_bound_is_not_returned(monkeypatch):
    plant, honest = textbook(0), TwoGames.controller
    gamma = 0.98 * lq.output_feedback(plant, np.inf, **ONE_LOOP).hinf_norm
    monkeypatch.setattr(TwoGames, "controller", lambda games, _: honest(games, np.inf))
    with pytest.raises(lq.ConvergenceError):
        lq.output_feedback(plant, gamma, **ONE_LOOP)
