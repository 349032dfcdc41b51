"""`input_uncertainty` and `uncertainty`, judged by AB13MD and by errors that are drawn."""

import re

import control as ct
import numpy as np
import pytest

import pycontrol_leqg as lq
from oracles import fine_grid, is_stable, norm_of, structured_peak, worst_case_gain
from problems import doyle, s
from pycontrol_leqg.synthesis.tuning import tuner

WEIGHT = (s + 2) / (0.5 * s + 10)
TANKS = ct.ss([[-1, 0.5], [0.4, 0.3]], [[1, 0.3], [0.2, 1]], np.eye(2), 0)


def stated_loop(plant, problem):
    """From w and the sensor noise to a cost output, for scalar or full weights."""
    (p, n), m, G = plant.C.shape, plant.ninputs, problem["G"]
    values, vectors = np.linalg.eigh(problem["Q"])
    C = np.vstack([(vectors * np.sqrt(np.abs(values))).T, np.zeros((m, n)), plant.C])
    B, D = np.hstack([G, np.zeros((n, p)), plant.B]), np.zeros((n + m + p, G.shape[1] + p + m))
    D[n : n + m, -m:] = np.sqrt(problem["R"]) * np.eye(m)
    D[-p:, -m - p : -m] = np.sqrt(problem["RN"]) * np.eye(p)
    return ct.ss(plant.A, B, C, D, plant.dt)


def with_error(plant, problem, ctrl, weight):
    """The loop, with the error's signals first. The cost is of the control that was asked for."""
    whole, m = stated_loop(plant, problem), plant.ninputs
    whole = ct.ss(
        whole.A, np.hstack([plant.B, whole.B]), whole.C, np.pad(whole.D, ((0, 0), (m, 0))), plant.dt
    )
    asked = ct.ss([], [], [], np.eye(whole.ninputs)[-m:], plant.dt)
    both = ct.append(ct.append(*[ct.ss(weight)] * m) * asked, whole)
    return (both * np.vstack([np.eye(whole.ninputs)] * 2)).lft(ctrl, m, plant.noutputs)


def all_pass(value, frequency):
    """A stable error of gain |value| that has this value at that frequency."""
    sign, phase = (1, -np.angle(value)) if np.angle(value) <= 0 else (-1, np.pi - np.angle(value))
    corner = frequency / np.tan(max(phase, 1e-6) / 2)
    return sign * abs(value) * (corner - s) / (corner + s)


def test_no_drawn_error_breaks_the_bound_and_one_comes_near():
    plant, problem = doyle()
    ctrl = lq.output_feedback(plant, relative_gamma=1.05, **problem, input_uncertainty=WEIGHT)
    loop, rng = with_error(plant, problem, ctrl, WEIGHT), np.random.default_rng(0)
    norms = []
    for _ in range(150):
        error = all_pass(np.exp(2j * np.pi * rng.random()), 10 ** rng.uniform(-1.5, 2))
        norms.append(norm_of(ct.ss(error).lft(loop, 1, 1)))
    assert 0.93 * ctrl.gamma < max(norms) < ctrl.gamma
    assert ctrl.hinf_norm < 0.9 * ctrl.gamma


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("more", [{}, {"order": 1}], ids=str)
def test_two_controls(dt, more):
    plant, weight = (TANKS.sample(dt), WEIGHT.sample(dt, "tustin")) if dt else (TANKS, WEIGHT)
    problem = {"Q": np.eye(2), "R": 0.01, "G": np.eye(2), "RN": 0.01}
    gamma = lq.gamma_min(plant, **problem) * (12 if more else 2.5)
    ctrl = lq.output_feedback(plant, gamma, **problem, input_uncertainty=weight, **more)
    loop = with_error(plant, problem, ctrl, weight)
    assert is_stable(loop)
    assert structured_peak(loop, [1, 1], gamma) < 1
    assert ctrl.nstates <= more.get("order", 20)


@pytest.mark.slow(one_case_in=2)
@pytest.mark.parametrize("order", ["auto", 3])
def test_a_smaller_controller_keeps_a_bound_that_binds(order):
    plant, problem = doyle()
    ctrl = lq.output_feedback(
        plant, relative_gamma=1.1, **problem, input_uncertainty=WEIGHT, order=order
    )
    loop = with_error(plant, problem, ctrl, WEIGHT)
    assert is_stable(loop)
    assert 0.85 * ctrl.gamma < worst_case_gain(loop, [1], 100) < ctrl.gamma


@pytest.mark.parametrize("dt", [0, 0.02])
def test_an_infinite_gamma_asks_for_stability_alone(dt):
    plant, problem = doyle(dt)
    ctrl = lq.output_feedback(plant, np.inf, **problem, input_uncertainty=0.3)
    assert 0.98 < 0.3 * norm_of(ct.feedback(-ctrl * plant)) < 1
    assert ctrl.history.plot().axes.shape == (1, 2)


def test_an_error_that_the_optimum_stands_changes_nothing():
    problem = {"gamma": 20, "Q": 1, "R": 1, "G": 1, "RN": 0.1, "integral_action": [[1, 0]]}
    plain = lq.output_feedback(TANKS, **problem)
    ctrl = lq.output_feedback(TANKS, **problem, input_uncertainty=[0.05, 0])
    np.testing.assert_array_equal(ctrl.A, plain.A)


def generalized(seed, rows, columns):
    rng = np.random.default_rng(seed)
    A, B, C = (rng.standard_normal(shape) for shape in ((3, 3), (3, rows + 3), (columns + 3, 3)))
    D = np.zeros((columns + 3, rows + 3))
    D[-2, -1] = D[-1, -2] = 0.5
    B[:, :rows] *= 0.25
    return ct.ss(A - 1.5 * np.eye(3), B, C, D)


def test_a_block_that_is_not_square():
    plant = generalized(1, 1, 2)
    ctrl = lq.output_feedback(plant, relative_gamma=1.01, nmeas=1, ncon=1, uncertainty=[(1, 2)])
    # A further input that does nothing makes the block square.
    loop = plant.lft(ctrl, 1, 1) * np.insert(np.eye(3), 1, 0, axis=1)
    assert 0.97 * ctrl.gamma < worst_case_gain(loop, [2], 100) < ctrl.gamma
    assert norm_of(ctrl.closed_loop) == pytest.approx(norm_of(loop[2:, 2:]))
    assert ctrl.history.scaled_gain.max() < 1
    assert ctrl.history.gamma[-1] == pytest.approx(ctrl.gamma / 1.01)


def test_too_much_uncertainty_says_how_much_can_be_kept():
    # An unstable plant has T = 1 at its pole, so no controller stands an error of one.
    plant, problem = doyle()
    with pytest.raises(
        lq.InfeasibleError, match=r"stands [78]\d\.\d%.*proved.* 8[34]\.\d%"
    ) as caught:
        lq.output_feedback(plant, relative_gamma=1.2, **problem, input_uncertainty=1.2)
    share = 1.2 * float(re.search(r"by ([\d.]+)", str(caught.value))[1])
    for bound in ({"gamma": np.inf}, {"relative_gamma": 1.2}):
        ctrl = lq.output_feedback(plant, **bound, **problem, input_uncertainty=share)
        T = ct.feedback(-ctrl * plant)
        assert is_stable(T)
        assert share * np.abs(T(1j * fine_grid(T))).max() < 1


def test_a_bound_that_is_too_small():
    plant, problem = doyle()
    with pytest.raises(lq.InfeasibleError, match="Even with no uncertainty"):
        lq.output_feedback(plant, 50, **problem, input_uncertainty=0.3)
    with pytest.raises(lq.InfeasibleError, match="no proof") as caught:
        lq.output_feedback(plant, 70, **problem, input_uncertainty=0.3)
    assert 70 < caught.value.gamma_min < 100


def test_a_descent_that_oversteps_is_caught_by_the_check(monkeypatch):
    plant, problem = doyle()
    minimize_cost = tuner.Tuner.minimize_cost

    def careless(self, setting):
        path = minimize_cost(self, setting)
        return [*path, tuner.replace(path[-1], K=path[-1].K * [[1], [1], [1.05]])]

    monkeypatch.setattr(tuner.Tuner, "minimize_cost", careless)
    ctrl = lq.output_feedback(plant, np.inf, **problem, input_uncertainty=0.3)
    assert 0.3 * norm_of(ct.feedback(-ctrl * plant)) < 1


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ({"input_uncertainty": -0.1}, "positive"),
        ({"input_uncertainty": 0}, "zero for every control"),
        ({"input_uncertainty": [0.1] * 3}, "3 entries"),
        ({"input_uncertainty": 1 / (s - 1)}, "stable"),
        ({"input_uncertainty": s + 1}, "no state-space form"),
        ({"input_uncertainty": ct.tf(1, [1, 0], 1)}, "dt = 1"),
        ({"input_uncertainty": TANKS}, "one input and one output"),
        ({"input_uncertainty": 0.1, "gain_margin": 2}, "gain_margin"),
        ({"input_uncertainty": 0.1, "uncertainty": [1]}, "not both"),
        ({"input_uncertainty": 0.1, "sys": [TANKS, TANKS]}, "list of plants"),
        ({"uncertainty": [1]}, "generalized plant"),
    ],
)
def test_what_is_refused(more, cause):
    with pytest.raises(lq.ProblemError, match=cause):
        lq.output_feedback(**{"sys": TANKS, **more}, gamma=9, Q=1, R=1, G=1, RN=1)


@pytest.mark.parametrize("blocks", [[], [0], [1.5], [(1, 2, 3)], [4], "ab"], ids=str)
def test_bad_blocks(blocks):
    with pytest.raises(lq.ProblemError, match="uncertainty"):
        lq.output_feedback(generalized(0, 1, 1), 9, nmeas=1, ncon=1, uncertainty=blocks)


def test_a_block_may_not_drive_a_control():
    with pytest.raises(lq.ProblemError, match="first inputs"):
        lq.output_feedback(generalized(0, 1, 1), 9, nmeas=1, control_indices=[0], uncertainty=[1])
