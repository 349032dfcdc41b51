"""The rule of the check, on loops whose gain from w to x magnifies a residual."""

from dataclasses import replace

import numpy as np
import pytest

import pycontrol_leqg as lq
from exact import ExactLoop
from oracles import Case, norm_of, with_sensors
from problems import resonators
from pycontrol_leqg.game import verify
from pycontrol_leqg.game.game import Game
from pycontrol_leqg.game.riccati import quickest_candidate
from pycontrol_leqg.game.roots import corrected, polished

both_timebases = pytest.mark.parametrize("dt", [0, 0.1])


@pytest.mark.slow(one_case_in=3)
@both_timebases
@pytest.mark.parametrize(("damping", "multiple"), [(1e-5, 1.2), (1e-3, 1.001), (1e-7, 1.05)])
@pytest.mark.parametrize("seed", [0, 3, 6, 9, 15])
def test_lightly_damped_modes_meet_their_bound(seed, damping, multiple, dt):
    case = resonators(seed, damping, dt)
    ctrl = lq.leqg(case.sys, relative_gamma=multiple, **case.keywords)
    assert ExactLoop.with_gain(case, ctrl.K).meets(ctrl.gamma)
    assert lq.evaluate_gain(case.sys, ctrl, ctrl.gamma, **case.keywords).admissible


@pytest.mark.slow(one_case_in=4)
@both_timebases
@pytest.mark.parametrize("seed", [0, 15])
def test_lightly_damped_modes_under_output_feedback(seed, dt):
    case = resonators(seed, 1e-5, dt)
    keywords = {**case.keywords, "RN": 1e-6}
    ctrl = lq.output_feedback(case.sys, relative_gamma=1.2, **keywords)
    assert ExactLoop.closed(with_sensors(case, np.eye(12), 1e-3), ctrl).meets(ctrl.gamma)
    lqg = lq.output_feedback(case.sys, np.inf, **keywords)
    assert lq.gamma_min(case.sys, **keywords) == pytest.approx(ctrl.gamma / 1.2)
    assert ctrl.gamma / 1.2 < min(lqg.hinf_norm, ctrl.hinf_norm)


@both_timebases
@pytest.mark.parametrize("solve", [lq.leqg_policy_iteration, lq.dual_loop, lq.hinf_initial_gain])
def test_no_other_design_passes_a_lightly_damped_loop_that_misses(solve, dt):
    outcomes = []
    for seed in (0, 3, 15):
        case = resonators(seed, 1e-5, dt)
        try:
            ctrl = solve(case.sys, relative_gamma=1.2, **case.keywords)
        except lq.ConvergenceError:
            continue
        outcomes.append(ExactLoop.with_gain(case, ctrl.K).meets(ctrl.gamma))
    assert outcomes
    assert all(outcomes)


def solved(case, gamma):
    game = Game.of_output(np.hstack([case.A, case.B, case.G]), case.output, case.m, not case.dt)
    game = game.priced(gamma)
    return game, polished(game, quickest_candidate(game))


@pytest.mark.parametrize("dt", [0, 1])
def test_the_rule_judges_the_gain_and_not_the_root_that_came_with_it(dt):
    case = Case.random(0, dt=dt)
    gamma = 1.05 * lq.gamma_min(case.sys, **case.keywords)
    game, root = solved(case, gamma)
    K = -root.V[: case.m]
    assert verify.satisfies_lemma(game, root, K)
    assert not case.norm(0.8 * K) < gamma
    assert not verify.satisfies_lemma(game, root, 0.8 * K)


def test_a_root_that_is_no_cost_fails_the_rule():
    # Below γ∞ = 1 this root solves the equation, but it is negative and its gain is unstable.
    game, root = solved(Case(np.eye(1), np.eye(1), np.eye(1), dt=0), 0.9)
    assert root.P < 0
    assert not verify.satisfies_lemma(game, root, -root.V[:1])


def test_the_rule_allows_for_rounding(monkeypatch):
    # A slow mode that w drives, and that the cost sees by 1e-9 only: its gain is 10. In W that
    # is lost to rounding beside the weight that the control cancels.
    output = np.array([[1 + 1e-9, 1, 0]])
    game = Game.of_output(np.array([[-1e-10, 0, 1]]), output, 1, True).priced(1.0)
    closed = game.closed_by(np.eye(1))
    assert not closed.W[0, 0]
    root = polished(closed, np.zeros((1, 1)))
    assert verify.checked(game, replace(root, noise=0.0), np.eye(1)) is None
    # This S would prove the bound, if W were exact.
    monkeypatch.setattr(verify, "_storage_matrices", lambda *_: [np.array([[1e-10]])])
    assert not verify.satisfies_lemma(game, root, np.eye(1))


def test_the_rule_allows_for_the_rounding_of_a_slow_pole_in_forming_a_loop():
    # Half a unit in the last place of this pole moves the loop's norm by 6e-8.
    leak = 2.0**-30
    game = Game.of_output(np.array([[1 - leak, leak]]), np.array([[1.0, 0]]), 0, False)
    for gamma, passes in ((1 + 1e-8, False), (1.01, True)):
        priced = game.priced(gamma)
        root = corrected(priced, np.zeros((1, 1)))
        assert verify.satisfies_lemma(priced, root, np.zeros((0, 1))) == passes


def test_a_loop_with_a_fast_estimator_needs_no_sweep(monkeypatch):
    monkeypatch.delattr(verify.Sweep, "meets")
    case = Case.random(0, dt=0)
    ctrl = lq.output_feedback(case.sys, relative_gamma=1.05, **case.keywords, RN=1e-10)
    assert ExactLoop.closed(with_sensors(case, np.eye(4), 1e-5), ctrl).meets(ctrl.gamma)


@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize("Q", [1, [1, 0, 0, 0]])
def test_an_ordinary_design_needs_no_sweep(Q, dt, monkeypatch):
    monkeypatch.delattr(verify.Sweep, "meets")
    case = Case.random(0, dt=dt)
    keywords = {"relative_gamma": 1.05, "Q": Q, "R": 1, "G": case.G}
    for ctrl in (lq.leqg(case.sys, **keywords), lq.output_feedback(case.sys, **keywords, RN=1e-8)):
        assert norm_of(ctrl.closed_loop) < ctrl.gamma
