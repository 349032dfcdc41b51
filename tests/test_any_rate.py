"""Searches at fast sampling, and against controllers that they could have had for nothing."""

import logging
from math import inf

import control as ct
import numpy as np
import pytest

import pycontrol_leqg as lq
from expected import may_cost_much
from oracles import disk_margin, setpoint_step
from pycontrol_leqg.autotuning import pid_form
from rates import RATE_PLANTS, RATE_SEARCHES

s = ct.tf("s")
MARGINS = {"gain_margin": 2, "phase_margin": 40}
DOUBLE_INTEGRATOR = ct.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0)


def five_lags(dt):
    P = ct.ss(1 / (s + 1) ** 5)
    P = P.sample(dt) if dt else P
    return P, {"Q": 100 * P.C.T @ P.C, "R": 0.1, "G": P.B, "RN": 1e-4}


def loop_of(plant, ctrl):
    return ct.feedback(plant, ct.ss(*ct.ssdata(ctrl), plant.dt), 1)


@pytest.mark.slow(one_case_in=2)
@pytest.mark.parametrize(
    ("search", "plant"),
    [
        ("margins", "two masses"),
        ("several plants", "servo"),
        ("an uncertainty", "five lags"),
        ("γ under an uncertainty", "spread lags"),
        ("a structure", "large gain"),
        ("an order", "three lags"),
        ("autotune, PID", "flexible servo"),
        ("autotune", "two lags"),
    ],
)
def test_the_cost_settles_as_the_period_shrinks(search, plant):
    limit, *costs = (RATE_SEARCHES[search](RATE_PLANTS[plant], dt) for dt in (0, 1e-3, 1e-5))
    assert costs == pytest.approx([limit] * 2, rel=0.02)


def test_a_structured_gain_leaves_its_start():
    P = ct.ss(1 / (s + 1) ** 3).sample(0.001)
    ctrl = lq.policy_gradient(
        P, inf, Q=[0, 0, 10, 1e-6], R=0.1, G=P.B, integral_action=[[1]], nmeas=1
    )
    assert ctrl.K[0] == pytest.approx([3.546, 4.233e-4], rel=2e-3)
    assert ctrl.cost == pytest.approx(0.001355, rel=1e-3)


def test_two_undamped_masses_get_their_margins():
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [-1, 1, 0, 0], [1, -1, 0, 0]]
    P = ct.ss(A, [[0], [0], [1], [0]], [[0, 1, 0, 0]], 0).sample(0.01)
    ctrl = lq.output_feedback(P, inf, Q=1, R=1, G=P.B, RN=1, **MARGINS)
    assert disk_margin(P, ctrl) > 0.727


def test_margins_do_not_end_at_a_static_gain():
    P, problem = five_lags(0.01)
    assert lq.output_feedback(P, inf, **problem, **MARGINS).cost < 0.0305


def test_margins_with_an_integrator_at_ten_thousand_samples():
    P = ct.ss(1 / (s + 1) ** 3).sample(1e-4)
    problem = {"Q": [0, 0, 10, 1e-8], "R": 0.1, "G": 100 * P.B, "RN": 1, "integral_action": [[1]]}
    ctrl = lq.output_feedback(P, inf, **problem, gain_margin=3, phase_margin=55)
    assert ctrl.cost == pytest.approx(0.550, rel=0.01)


def test_an_uncertainty_that_no_feedback_stands_is_not_refused():
    P, problem = five_lags(0.01)
    assert lq.output_feedback(P, 20, **problem, input_uncertainty=0.4).hinf_norm < 20


def test_the_least_bound_under_an_uncertainty_is_near_one_that_is_solved():
    P, problem = five_lags(0)
    assert lq.output_feedback(P, relative_gamma=1.2, **problem, input_uncertainty=0.4).gamma < 3.6


@may_cost_much
def test_an_integrator_alone_is_found_for_a_resonance():
    P = ct.ss([[0, 1], [-1, -0.02]], [[0], [1]], [[1, 0]], 0).sample(0.02)
    problem = {"Q": [10, 0, 4e-4], "R": 0.1, "G": P.B, "RN": 1e-3, "integral_action": [[1]]}
    with pytest.warns(lq.LEQGWarning, match="fragile"):
        ctrl = lq.output_feedback(P, inf, **problem, order=1)
    assert ctrl.nstates == 1 and np.abs(loop_of(P, ctrl).poles()).max() < 1


@pytest.mark.parametrize("form", [None, "PID"])
def test_a_sampled_transfer_function_is_tuned_as_its_state_space(form):
    G, dt = (1 / (s + 1) ** 4, 0.01) if form else (1 / (s + 1) ** 3, 0.001)
    P = ct.ss(G).sample(dt)
    typed, exact = (
        setpoint_step(P, lq.autotune(plant, form=form).runner().step, 1.0, round(30 / dt))
        for plant in (G.sample(dt), P)
    )
    assert typed == pytest.approx(exact, abs=0.03)
    assert typed.max() < (1.01 if form else 1.1)


def test_the_default_form_does_not_lose_to_a_pid():
    P = ct.ss(ct.tf([0.0075, 0], [1, -2.0375, 1], 0.05))
    loops = (loop_of(P, lq.autotune(P, control_noise=80, form=form)) for form in (None, "PID"))
    default, pid = (np.abs(ct.step_response(loop, 150).outputs).sum() for loop in loops)
    assert default < 1.05 * pid


def test_an_order_that_needs_feedthrough():
    problem = {"Q": [1, 0], "R": 1, "G": [0, 1], "RN": 1, "order": 1}
    with pytest.warns(lq.LEQGWarning, match="feedthrough"):
        ctrl = lq.output_feedback(DOUBLE_INTEGRATOR, 100, **problem)
    assert ctrl.cost == inf and ctrl.hinf_norm < 100
    assert loop_of(DOUBLE_INTEGRATOR, ctrl).poles().real.max() < 0
    with pytest.raises(lq.InfeasibleError, match="feedthrough"):
        lq.output_feedback(DOUBLE_INTEGRATOR, inf, **problem)


def test_a_low_order_on_an_unstable_plant_does_not_overshoot():
    P = ct.ss([[0, 1], [4, 0]], [[0], [1]], [[1, 0]], 0).sample(0.05)
    ctrl = lq.output_feedback(P, inf, Q=[10, 0], R=0.1, G=P.B, RN=1e-3, order=1)
    y = setpoint_step(P, ctrl.runner().step, 1.0, 600)
    assert y.max() < 1.08 and y[60:] == pytest.approx(1, abs=0.02)


def test_a_refusal_without_proof_is_a_convergence_error():
    """It is an `InfeasibleError` as well, which programs for earlier versions catch."""
    with pytest.raises(lq.ConvergenceError) as refusal:
        lq.autotune(DOUBLE_INTEGRATOR.sample(0.1), form="PI")
    assert isinstance(refusal.value, lq.InfeasibleError)


def test_a_search_that_runs_out_of_steps_says_so(monkeypatch):
    monkeypatch.setattr(pid_form, "_STEPS", 1)
    monkeypatch.setattr(pid_form, "_CROSSOVER_RATIO", 300.0)
    with pytest.warns(lq.LEQGWarning, match="converg"):
        lq.autotune((1 / (s + 1) ** 3).sample(0.1), form="PI")


def test_fallbacks_are_logged(caplog):
    P = ct.ss([[1, 0], [0, 0.5]], [[1], [1]], np.eye(2), 0, True)
    with caplog.at_level(logging.DEBUG, "pycontrol_leqg"):
        lq.policy_gradient(P, relative_gamma=1.0001, Q=1, R=1, G=1, nmeas=2)
        lq.autotune((1 / (s + 1) ** 3).sample(0.1))
    assert caplog.records and all(record.levelno == logging.DEBUG for record in caplog.records)
