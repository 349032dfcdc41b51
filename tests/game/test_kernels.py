"""The shortcuts that make large plants fast: each is really taken, and changes no answer."""

import control as ct
import numpy as np
import pytest
import scipy.linalg as sl

import pycontrol_leqg as lq
from oracles import Case, distance, radius
from pycontrol_leqg.game import deflation
from pycontrol_leqg.game.deflation import Deflation
from pycontrol_leqg.game.doubling_step import Equation
from pycontrol_leqg.game.game import Game
from pycontrol_leqg.game.riccati import doubling
from pycontrol_leqg.game.stein import Motion

both_timebases = pytest.mark.parametrize("dt", [1, 0])


def heated_rod(n, dt):
    """Its rates spread over a factor of n², as those of real large plants do."""
    A = np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)
    case = Case(A, np.eye(n)[:, [0, n // 2]], np.eye(n)[:, [n // 4]], dt=0)
    return case.sampled(0.2) if dt else case


@both_timebases
@pytest.mark.parametrize("inputs", ["few", "many"])
def test_doubling_ends_in_a_small_subspace(inputs, dt, calls_of):
    case = heated_rod(100, dt)
    if inputs == "many":
        case = Case(case.A, 1e-3 * np.eye(100), case.G, dt=dt)
    gamma = 1.01 * lq.gamma_min(case.sys, **case.keywords)
    doubled, corrections = calls_of(Equation, "doubled"), calls_of(Motion, "total")
    ctrl = lq.leqg(case.sys, gamma, **case.keywords, method="doubling")
    assert len(doubled[-1][0].A) <= 40
    # Newton's method would mend a wrong candidate, and hide it.
    assert len(corrections) <= 1
    assert distance(ctrl.P, case.dare(gamma)[2]) < 1e-8
    assert case.norm(ctrl.K) < gamma


@both_timebases
def test_a_sum_over_all_time_in_a_small_subspace(dt, calls_of):
    rng = np.random.default_rng(0)
    T = np.eye(100) + 0.05 * rng.standard_normal((100, 100))
    M, C = T @ heated_rod(100, dt).A @ sl.inv(T), rng.standard_normal((100, 100))
    C, splits = C + C.T, calls_of(Deflation, "split")
    exact = sl.solve_discrete_lyapunov(M.T, C) if dt else sl.solve_continuous_lyapunov(M.T, -C)
    assert distance(Motion(M, not dt).total(C), exact) < 1e-9
    assert len(splits[-1][1]) <= 40


@pytest.mark.parametrize("coupling", [1e2, 1e4, 1e6])
@pytest.mark.parametrize("pole", [1 - 1e-9, 1, 1 + 1e-12, 1 + 1e-9])
def test_dropping_modes_never_decides_stability(pole, coupling):
    rng = np.random.default_rng(0)
    for _ in range(10):
        # It is triangular, so the slow pole is exact, however much the others drive it.
        M = np.diag([pole, *rng.uniform(0.1, 0.9, 59)])
        M[0, 1:] = coupling * rng.standard_normal(59)
        plant = ct.ss(M, np.zeros((60, 1)), np.eye(60), 0, 1)
        assert lq.evaluate_gain(plant, 0, np.inf, Q=1, R=1).admissible == (pole < 1)


def test_a_sample_that_misses_a_direction_drops_nothing(monkeypatch):
    A = np.zeros((60, 60))
    A[[0, -1], [0, -1]] = 0.9

    def fourth_look():
        watcher = Deflation()
        return [watcher.split(A, np.vdot(A, A)) for _ in range(4)][-1]

    U, V = fourth_look()
    assert distance(U @ V.T, A) < 1e-14
    monkeypatch.setattr(deflation, "_mixing", np.eye)
    assert fourth_look() is None


def test_poles_that_crowd_at_one_take_few_doublings(calls_of):
    case = Case.random(0, n=20, m=5, q=2, dt=0).sampled(1e-4)
    gamma = 1.05 * lq.gamma_min(case.sys, **case.keywords)
    doubled = calls_of(Equation, "doubled")
    ctrl = lq.leqg(case.sys, gamma, **case.keywords)
    K, L, _ = case.dare(gamma, "scipy")
    assert distance(ctrl.K, K) < 1e-7
    plain = np.log2(np.log(1e-8) / np.log(radius(case.A - case.B @ K + case.G @ L)))
    assert len(doubled) < plain / 2


def lqr_candidate(A, B):
    """By doubling alone, since the check would mend it."""
    return doubling(Game(np.hstack([A, B]), np.eye(sum(B.shape)), B.shape[1]))


@pytest.mark.parametrize("offset", [0, 1e-12])
def test_a_pole_on_the_shift_that_spreads_the_others(offset):
    # The least shift is 1.0001, and with so weak an input that is the one taken.
    A, B = np.diag([1.0001 + offset, *(1 - np.linspace(1e-6, 1e-5, 59))]), np.full((60, 1), 1e-5)
    assert distance(lqr_candidate(A, B), sl.solve_discrete_are(A, B, np.eye(60), 1)) < 1e-7


def test_spreading_a_chain_of_integrators():
    A, B = (np.kron(np.eye(8), block) for block in ([[1, 0.01], [0, 1]], [[0], [0.01]]))
    Q = np.diag([1.0, 0] * 8)
    P = doubling(Game(np.hstack([A, B]), sl.block_diag(Q, np.eye(8)), 8))
    assert distance(P, sl.solve_discrete_are(A, B, Q, np.eye(8))) < 1e-9
