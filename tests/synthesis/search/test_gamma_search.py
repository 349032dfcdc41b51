"""The search for γ∞: its lower bound, its few solves, and guides that mislead it."""

import re
from dataclasses import replace

import control as ct
import numpy as np
import pytest
import scipy.linalg as sl

import pycontrol_leqg as lq
from exact import ExactLoop
from oracles import Case, distance
from pycontrol_leqg.game import equilibrium
from pycontrol_leqg.problem.statement import state_problem
from pycontrol_leqg.synthesis.search.bracket import bracket
from pycontrol_leqg.synthesis.search.lower_bound import sinusoid_lower_bound
from pycontrol_leqg.synthesis.state import state_solver

both_timebases = pytest.mark.parametrize("dt", [1, 0])


def problem_of(case):
    return state_problem(case.generalized, None, None, None, None, case.m, None, None)


def lower_bound_of(case):
    problem = problem_of(case)
    return sinusoid_lower_bound(problem.balanced, state_solver.Solver(problem).lqr.P)


def uncancelled_gain(case):
    """The peak over frequency of the part of w's effect on the cost that no u can offset."""

    def gain(frequency):
        response = case.generalized(
            np.exp(1j * frequency) if case.dt else 1j * np.tan(frequency / 2)
        )
        beyond_u = sl.null_space(response[:, case.q :].conj().T)
        return np.linalg.norm(beyond_u.conj().T @ response[:, : case.q], 2)

    poles = np.linalg.eigvals(case.A)
    resonances = np.abs(np.angle(poles) if case.dt else 2 * np.arctan(poles.imag))
    grid = np.unique(np.r_[np.linspace(0, np.pi, 600), resonances].clip(1e-7, np.pi - 1e-7))
    for _ in range(5):
        gains = list(map(gain, grid))
        best = np.argmax(gains)
        grid = np.linspace(*grid.take([best - 1, best + 1], mode="clip"), 21)
    return max(gains)


def is_feasible(case, gamma):
    try:
        return case.norm(case.dare(gamma, "scipy")[0]) < gamma
    except (ArithmeticError, ValueError):
        return False


def masses(dt, count, damping=0.05):
    """A lightly damped chain, with the control at one end and w at the other."""
    springs = np.eye(count, k=1) + np.eye(count, k=-1) - 2 * np.eye(count)
    A = np.block([[0 * springs, np.eye(count)], [springs, -damping * np.eye(count)]])
    forces = np.eye(2 * count)[:, count:]
    case = Case(A, 0.1 * forces[:, :1], forces[:, -1:], dt=0)
    return case.sampled(0.3) if dt else case


def unstable(dt):
    """Here γ∞ is well above the lower_bound, so the search is needed."""
    case = Case.random(1, m=1, dt=dt)
    assert not is_feasible(case, 1.1 * lower_bound_of(case))
    return case


@both_timebases
@pytest.mark.parametrize("seed", range(4))
def test_the_lower_bound_is_what_a_sinusoid_costs(seed, dt):
    case = Case.random(seed, cross=True, feedthrough=dt, dt=dt)
    assert lower_bound_of(case) == pytest.approx(uncancelled_gain(case), rel=1e-7)
    assert not is_feasible(case, 0.999 * lower_bound_of(case))


@both_timebases
@pytest.mark.parametrize("count", [6, 10, 14])
def test_the_lower_bound_finds_the_dearest_of_many_sharp_resonances(count, dt):
    chain = masses(dt, count, damping=0.005)
    last_speed_and_control = np.eye(2 * count + 2)[-3:-1]
    case = Case(chain.A, 0.01 * chain.B, chain.G, last_speed_and_control, dt)
    assert lower_bound_of(case) == pytest.approx(uncancelled_gain(case), rel=1e-6)


@both_timebases
@pytest.mark.parametrize("seed", range(3))
def test_the_lower_bound_finds_the_dearest_of_many_disturbances(seed, dt):
    case = Case.random(seed, n=30, q=24, growth=0.95)
    case = Case(case.A - (dt == 0) * np.eye(30), case.B, case.G, dt=dt)
    assert lower_bound_of(case) == pytest.approx(uncancelled_gain(case), rel=1e-7)


@both_timebases
@pytest.mark.parametrize("n", [4, 12])
def test_the_lower_bound_of_a_loop_without_enough_eigenvectors(n, dt):
    # The control does not reach the chain of equal lags, so their pole stays repeated.
    A = sl.block_diag(np.eye(n, k=-1) + (0.3 if dt else -1) * np.eye(n), 0.5)
    output = np.eye(n + 3)[n - 1 : -1]
    output[0, n - 3] = -1
    case = Case(A, np.eye(n + 1)[:, -1:], np.eye(n + 1, 1), output, dt)
    assert lower_bound_of(case) == pytest.approx(uncancelled_gain(case), rel=1e-7)


@both_timebases
@pytest.mark.parametrize("seed", range(8))
def test_rounding_puts_no_lower_bound_under_a_disturbance_that_can_be_cancelled(seed, dt):
    rng = np.random.default_rng(seed)
    B, G, K = rng.standard_normal((4, 2)), rng.standard_normal((4, 1)), rng.standard_normal((2, 4))
    A = Case.random(seed, growth=0.99).A - (dt == 0) * np.eye(4) + B @ K
    assert lower_bound_of(Case(A, B, G, np.hstack([K, np.eye(2, 3)]), dt)) == 0


@both_timebases
def test_a_lower_bound_that_is_feasible_ends_the_search(dt, calls_of):
    case, solves = masses(dt, 2), calls_of(equilibrium, "quickest_candidate")
    case = Case(case.A, case.B, case.B, dt=dt)
    smallest = lq.gamma_min(case.sys, **case.keywords)
    # The lower_bound itself, and an accurate solution just above it.
    assert len(solves) == 2
    assert smallest == pytest.approx(uncancelled_gain(case), rel=1e-6)


@both_timebases
def test_the_secant_takes_fewer_solves_than_bisection(dt, calls_of):
    case = unstable(dt)
    solves = calls_of(equilibrium, "quickest_candidate")
    smallest = lq.gamma_min(case.sys, **case.keywords)
    # Bisection would take 20 or more to reach 1e-6. Three of these confirm the answer.
    assert len(solves) <= 15
    assert is_feasible(case, 1.001 * smallest)
    assert not is_feasible(case, 0.999 * smallest)


@both_timebases
def test_a_candidate_that_is_no_root_has_no_slack_of_its_own(dt, monkeypatch):
    case = unstable(dt)
    game = problem_of(case).game(2 * lq.gamma_min(case.sys, **case.keywords))
    honest = equilibrium.Equilibrium(game)
    right, P = honest.slack(False), honest.candidate
    monkeypatch.setattr(equilibrium, "quickest_candidate", lambda _: 0.9 * P)
    assert equilibrium.Equilibrium(game).slack(False) == pytest.approx(right, rel=1e-6)


@both_timebases
@pytest.mark.parametrize("fault", [0.9, 1 - 1e-4, 1 + 1e-4, 1.1, "no root", "never", "always"])
def test_rough_solutions_that_mislead_do_not_move_the_answer(fault, dt, monkeypatch):
    case = unstable(dt)
    smallest, honest = lq.gamma_min(case.sys, **case.keywords), state_solver.Solver.slack
    constant = {"no root": None, "never": -1.0, "always": 1.0}

    def misleading(self, gamma, accurate):
        if accurate:
            return honest(self, gamma, True)
        return constant[fault] if fault in constant else honest(self, gamma * fault, False)

    monkeypatch.setattr(state_solver.Solver, "slack", misleading)
    assert lq.gamma_min(case.sys, **case.keywords) == pytest.approx(smallest, rel=1e-6)


@both_timebases
@pytest.mark.parametrize("claim", [None, -1.0])
def test_the_smallest_bound_is_never_above_a_norm_that_was_reached(claim, dt, monkeypatch):
    """Here no equation can be solved below ten times the LQR loop's norm, or each says no."""
    case = unstable(dt)
    smallest, honest = lq.gamma_min(case.sys, **case.keywords), state_solver.Solver.slack
    norm = lq.leqg(case.sys, np.inf, **case.keywords).hinf_norm

    def blind(self, gamma, accurate):
        return honest(self, gamma, accurate) if gamma > 10 * norm else claim if accurate else None

    monkeypatch.setattr(state_solver.Solver, "slack", blind)
    assert smallest <= lq.gamma_min(case.sys, **case.keywords) < 1.01 * smallest


@pytest.fixture
def unverifiable(monkeypatch):
    """Make the optimum fail its check at any bound between two."""

    def between(low, high):
        honest = state_solver.Solver.design

        def design(self, gamma, bound):
            return None if low < gamma < high else honest(self, gamma, bound)

        monkeypatch.setattr(state_solver.Solver, "design", design)
        monkeypatch.setattr(
            state_solver.Solver, "is_feasible", lambda _, gamma: not low < gamma < high
        )

    return between


@both_timebases
def test_a_bound_that_only_the_check_refuses_is_not_called_infeasible(dt, unverifiable):
    case = unstable(dt)
    smallest = lq.gamma_min(case.sys, **case.keywords)
    reached = case.norm(case.dare(1.1 * smallest)[0])
    unverifiable(0, 1.1 * smallest)
    assert lq.gamma_min(case.sys, **case.keywords) == pytest.approx(reached, rel=1e-3)
    with pytest.raises(lq.ConvergenceError, match="may be feasible") as caught:
        lq.leqg(case.sys, 1.05 * smallest, **case.keywords)
    advised = float(re.search(r"Use ([\d.]+) or more", str(caught.value))[1])
    assert case.norm(lq.leqg(case.sys, advised, **case.keywords).K) < advised
    with pytest.raises(lq.InfeasibleError, match="lies between"):
        lq.leqg(case.sys, 0.95 * smallest, **case.keywords)


@both_timebases
def test_a_bound_is_met_by_the_optimum_of_a_smaller_one_if_its_own_fails(dt, unverifiable):
    case = unstable(dt)
    smallest = lq.gamma_min(case.sys, **case.keywords)
    unverifiable(3 * smallest, 5 * smallest)
    with pytest.warns(lq.LEQGWarning, match="could not be verified.*higher cost"):
        ctrl = lq.leqg(case.sys, 4 * smallest, **case.keywords)
    assert ctrl.cost == pytest.approx(
        lq.evaluate_gain(case.sys, ctrl, ctrl.gamma, **case.keywords).cost
    )
    assert case.norm(ctrl.K) < 2 * smallest


@both_timebases
@pytest.mark.parametrize("seed", range(12))
def test_the_smallest_bound_itself_is_met_in_exact_arithmetic(seed, dt):
    case = Case.random(seed, n=6, m=1, dt=dt)
    smallest = lq.gamma_min(case.sys, **case.keywords)
    ctrl = lq.leqg(case.sys, smallest, **case.keywords)
    assert ExactLoop.with_gain(case, ctrl.K).meets(smallest)
    assert ctrl.hinf_norm < smallest
    with pytest.raises(lq.LEQGError):
        lq.leqg(case.sys, smallest * (1 - 1e-4), **case.keywords)


def test_an_optimum_with_no_room_for_rounding_gives_way_to_one_just_inside(unverifiable):
    case = unstable(0)
    gamma = 1.01 * lq.gamma_min(case.sys, **case.keywords)
    unverifiable(gamma * (1 - 1e-9), np.inf)
    assert distance(lq.leqg(case.sys, gamma, **case.keywords).K, case.dare(gamma)[0]) < 1e-4


def test_the_lqr_loop_sets_a_limit_where_no_finite_bound_can_be_verified(unverifiable):
    case = unstable(1)
    norm = case.norm(lq.leqg(case.sys, np.inf, **case.keywords).K)
    unverifiable(0, np.inf)
    assert lq.gamma_min(case.sys, **case.keywords) == pytest.approx(norm, rel=2e-6)


def test_a_slack_that_cannot_be_had_at_the_crossing_costs_no_more_solves():
    asked = []

    def smooth(gamma, accurate):
        asked.append(gamma)
        return None if abs(gamma - 3) < 1e-5 else np.tanh(gamma - 3)

    assert bracket(1.0, smooth, 1e-6, 1).upper == pytest.approx(3, rel=1e-6)
    assert len(asked) < 20


def test_the_error_in_a_cost_of_zero_sets_no_lower_bound(monkeypatch):
    plant = ct.ss([[0.9, 0.1], [0, 0.8]], [[0, 0], [0.1, 0.1]], [[0.3, 0.7]], [[0, 0.9]], 1)
    honest = state_solver.Solver.lqr.func
    rounded = property(lambda self: replace(honest(self), P=honest(self).P + 1e-9 * np.eye(2)))
    smallest = lq.gamma_min(plant, ncon=1)
    monkeypatch.setattr(state_solver.Solver, "lqr", rounded)
    assert lq.gamma_min(plant, ncon=1) == pytest.approx(smallest)
