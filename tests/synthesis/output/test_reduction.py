"""Smaller controllers, by `order`."""

import re

import control as ct
import numpy as np
import pytest

import pycontrol_leqg as lq
from oracles import Case, close, norm_of, with_sensors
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
    with pytest.raises(lq.InfeasibleError, match="stabilizes") as caught:
        lq.output_feedback(plant, **problem, order=0)
    assert "gamma" not in str(caught.value)
