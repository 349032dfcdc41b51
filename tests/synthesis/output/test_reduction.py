"""Smaller controllers, by `order`."""

import re

import control as ct
import numpy as np
import pytest

import pycontrol_leqg as lq
from oracles import Case, close, norm_of, with_sensors
from problems import ONE_LOOP, s, weighted
from pycontrol_leqg.synthesis.output import truncation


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


def test_auto_takes_the_fewest_states_that_cost_5_percent_more(calls_of):
    case = Case.random(0, 40, 10, 10, growth=1.1)
    plant = ct.ss(case.A, case.B / 6, case.B.T, 0, 1)
    problem = {"gamma": np.inf, "Q": 1, "R": 1, "G": case.G / 6, "RN": 0.01}
    checks = calls_of(truncation, "checked_loop")
    small = lq.output_feedback(plant, **problem, order="auto")
    assert len(checks) < 8 < small.nstates
    assert 1.03 < small.cost / lq.output_feedback(plant, **problem).cost <= 1.05


def test_an_order_that_cannot_stabilize_is_not_blamed_on_gamma():
    plant = ct.ss(1 / (s**2 * (s + 1)))
    with pytest.raises(lq.InfeasibleError, match="stabilizes") as caught:
        lq.output_feedback(plant, np.inf, Q=1, R=1, G=1, RN=1, order=0)
    assert "gamma" not in str(caught.value)


def test_a_weighted_design_of_first_order():
    weights = (0.5 * s + 2) / (s + 0.02), 0.01, (0.1 * s + 0.22) / (0.04 * s + 1)
    plant = weighted(0.638 / (0.5 * s + 1), *weights)
    ctrl = lq.output_feedback(plant, 0.65, **ONE_LOOP, order=1)
    assert ctrl.nstates == 1
    assert norm_of(plant.lft(ctrl)) < 0.65


def four_disks(order):
    A, B = np.eye(8, k=-1), np.eye(8, 1)
    A[0] = -np.array([0.161, 6.004, 0.58215, 9.9835, 0.40727, 3.982, 0, 0])
    C = [[0, 0, 6.4432e-3, 2.3196e-3, 7.1252e-2, 1.0002, 0.10455, 0.99551]]
    H = np.array([[0, 0, 0, 0, 0.55, 11, 1.32, 18]])
    problem = {"Q": 1e-6 * H.T @ H, "R": 1, "RN": 1, "G": np.sqrt(2000) * B}
    return lq.output_feedback(ct.ss(A, B, C, 0), np.inf, **problem, order=order)


@pytest.mark.parametrize("order", [2, 3, 4])
def test_a_small_controller_is_tuned_and_not_only_truncated(order):
    ctrl = four_disks(order)
    assert (ctrl.nstates, 229 < ctrl.cost < 272) == (order, True)
    assert ctrl.margins.gain[1] > 3


def test_an_order_that_is_barely_enough_comes_with_a_warning():
    with pytest.warns(lq.LEQGWarning, match="fragile"):
        assert four_disks(1).margins.disk < 0.01
