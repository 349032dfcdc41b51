"""The search for γ∞: its floor, its few solves, and guides that mislead it."""

import numpy as np
import pytest
import scipy.linalg as sl

import pycontrol_leqg as lq
from oracles import Case
from pycontrol_leqg.linalg import margin
from pycontrol_leqg.linalg.floor import clairvoyant_floor
from pycontrol_leqg.problem.statement import state_problem
from pycontrol_leqg.synthesis import limit, solver

both_timebases = pytest.mark.parametrize("dt", [1, 0])


def problem_of(case):
    return state_problem(case.generalized, None, None, None, None, case.m, None, None)


def floor_of(case):
    problem = problem_of(case)
    return clairvoyant_floor(problem.balanced, solver.Solver(problem).lqr.P)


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
    """Here γ∞ is well above the floor, so the search is needed."""
    case = Case.random(1, m=1, dt=dt)
    assert not is_feasible(case, 1.1 * floor_of(case))
    return case


@both_timebases
@pytest.mark.parametrize("seed", range(4))
def test_the_floor_is_what_a_sinusoid_costs(seed, dt):
    case = Case.random(seed, cross=True, feedthrough=dt, dt=dt)
    assert floor_of(case) == pytest.approx(uncancelled_gain(case), rel=1e-7)
    assert not is_feasible(case, 0.999 * floor_of(case))


@both_timebases
@pytest.mark.parametrize("count", [6, 10, 14])
def test_the_floor_finds_the_dearest_of_many_sharp_resonances(count, dt):
    chain = masses(dt, count, damping=0.005)
    last_speed_and_control = np.eye(2 * count + 2)[-3:-1]
    case = Case(chain.A, 0.01 * chain.B, chain.G, last_speed_and_control, dt)
    assert floor_of(case) == pytest.approx(uncancelled_gain(case), rel=1e-6)


@both_timebases
@pytest.mark.parametrize("seed", range(3))
def test_the_floor_finds_the_dearest_of_many_disturbances(seed, dt):
    case = Case.random(seed, n=30, q=24, growth=0.95)
    case = Case(case.A - (dt == 0) * np.eye(30), case.B, case.G, dt=dt)
    assert floor_of(case) == pytest.approx(uncancelled_gain(case), rel=1e-7)


@both_timebases
@pytest.mark.parametrize("n", [4, 12])
def test_the_floor_of_a_loop_without_enough_eigenvectors(n, dt):
    # The control does not reach the chain of equal lags, so their pole stays repeated.
    A = sl.block_diag(np.eye(n, k=-1) + (0.3 if dt else -1) * np.eye(n), 0.5)
    output = np.eye(n + 3)[n - 1 : -1]
    output[0, n - 3] = -1
    case = Case(A, np.eye(n + 1)[:, -1:], np.eye(n + 1, 1), output, dt)
    assert floor_of(case) == pytest.approx(uncancelled_gain(case), rel=1e-7)


@both_timebases
@pytest.mark.parametrize("seed", range(8))
def test_rounding_puts_no_floor_under_a_disturbance_that_can_be_cancelled(seed, dt):
    rng = np.random.default_rng(seed)
    B, G, K = rng.standard_normal((4, 2)), rng.standard_normal((4, 1)), rng.standard_normal((2, 4))
    A = Case.random(seed, growth=0.99).A - (dt == 0) * np.eye(4) + B @ K
    assert floor_of(Case(A, B, G, np.hstack([K, np.eye(2, 3)]), dt)) == 0


@both_timebases
def test_a_floor_that_is_feasible_ends_the_search(dt, calls_of):
    case, solves = masses(dt, 2), calls_of(limit, "root_and_margin")
    case = Case(case.A, case.B, case.B, dt=dt)
    smallest = lq.gamma_min(case.sys, **case.keywords)
    assert len(solves) == 1
    assert smallest == pytest.approx(uncancelled_gain(case), rel=1e-6)


@both_timebases
def test_the_secant_takes_half_the_solves_of_bisection(dt, calls_of):
    case = unstable(dt)
    solves, attempts = calls_of(limit, "root_and_margin"), calls_of(solver.Solver, "attempt")
    smallest = lq.gamma_min(case.sys, **case.keywords)
    assert len(solves) + len(attempts) <= 12
    assert is_feasible(case, 1.001 * smallest)
    assert not is_feasible(case, 0.999 * smallest)


@both_timebases
def test_a_candidate_that_is_no_root_has_no_margin(dt, monkeypatch):
    case = unstable(dt)
    game = problem_of(case).game(2 * lq.gamma_min(case.sys, **case.keywords))
    root, found = margin.root_and_margin(game)
    assert found > 0
    monkeypatch.setattr(margin, "quickest_candidate", lambda _: 0.9 * root)
    assert margin.root_and_margin(game)[1] == -np.inf


@both_timebases
@pytest.mark.parametrize("fault", [0.9, 1 - 1e-4, 1 + 1e-4, 1.1, "no root", "never", "always"])
def test_a_margin_that_misleads_does_not_move_the_answer(fault, dt, monkeypatch):
    case = unstable(dt)
    smallest, honest = lq.gamma_min(case.sys, **case.keywords), limit.root_and_margin
    constant = {"no root": -np.inf, "never": -1.0, "always": 1.0}

    def misleading(game):
        if fault in constant:
            return honest(game)[0], constant[fault]
        F = np.hstack([game.A, game.B, fault * game.G])
        return honest(game.with_matrices(F, game.W))

    monkeypatch.setattr(limit, "root_and_margin", misleading)
    assert lq.gamma_min(case.sys, **case.keywords) == pytest.approx(smallest, rel=1e-6)


@both_timebases
def test_a_bound_that_only_the_check_refuses_is_not_called_infeasible(dt, monkeypatch):
    case = unstable(dt)
    smallest, honest = lq.gamma_min(case.sys, **case.keywords), solver.verified
    largest = np.abs(case.dare(1.1 * smallest)[2]).max()
    units = problem_of(case).units

    def timid(game, P):
        return None if P is None or np.abs(units.stated_P(P)).max() > largest else honest(game, P)

    for module in (solver, limit):
        monkeypatch.setattr(module, "verified", timid)
    assert lq.gamma_min(case.sys, **case.keywords) == pytest.approx(1.1 * smallest, rel=1e-5)
    with pytest.raises(lq.ConvergenceError, match="may be feasible"):
        lq.leqg(case.sys, 1.05 * smallest, **case.keywords)
    with pytest.raises(lq.InfeasibleError):
        lq.leqg(case.sys, 0.95 * smallest, **case.keywords)
