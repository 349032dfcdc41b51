"""The shortcuts that make large plants fast: each is really taken, and changes no answer."""

import control as ct
import numpy as np
import pytest
import scipy.linalg as sl

import pycontrol_leqg as lq
from oracles import Case, distance, radius
from pycontrol_leqg.linalg import deflation, dense
from pycontrol_leqg.linalg.basics import is_positive_definite
from pycontrol_leqg.linalg.deflation import Deflation
from pycontrol_leqg.linalg.equation import Equation
from pycontrol_leqg.linalg.game import Game
from pycontrol_leqg.linalg.riccati import doubling
from pycontrol_leqg.linalg.stein import Motion
from pycontrol_leqg.synthesis.loop import _Progress

both_timebases = pytest.mark.parametrize("dt", [1, 0])


def heated_rod(n, dt):
    """Its rates spread over a factor of n², as those of real large plants do."""
    A = np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)
    case = Case(A, np.eye(n)[:, [0, n // 2]], np.eye(n)[:, [n // 4]], dt=0)
    return case.sampled(0.2) if dt else case


@pytest.mark.parametrize("n", [1, 5, 24, 64, 65, 150])
@pytest.mark.parametrize("columns", [1, 80])
def test_each_route_of_the_dense_kernels(n, columns):
    rng = np.random.default_rng(0)
    M, B = rng.standard_normal((n, n)), rng.standard_normal((n, columns))
    kept = M.copy(), B.copy()
    assert distance(dense.solve(M, B), sl.solve(M, B)) < 1e-10
    assert distance(dense.inverse(M), sl.inv(M)) < 1e-10
    product = dense.congruence(B @ B.T, M)
    assert distance(product, M.T @ B @ B.T @ M) < 1e-13
    assert (product == product.T).all()
    assert (kept[0] == M).all() and (kept[1] == B).all()
    with pytest.raises(np.linalg.LinAlgError):
        dense.solve(0 * M, B)


@pytest.mark.parametrize("pivot", [0.0, 1e-11, 30.0])
def test_the_blocked_inverse_is_accurate_where_blocks_need_pivoting(pivot):
    rng = np.random.default_rng(0)
    M, B = rng.standard_normal((2, 100, 100))
    M[:50, :50] = pivot * np.eye(50)
    assert distance(dense.solve(M, B), np.linalg.solve(M, B)) < 1e-10


@pytest.mark.parametrize("n", [3, 70])
@pytest.mark.parametrize("entry", [np.nan, np.inf, 0.0])
def test_only_a_finite_matrix_is_definite(n, entry):
    X = np.eye(n)
    assert is_positive_definite(X)
    X[-1, -1] = entry
    assert not is_positive_definite(X)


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


@both_timebases
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("solve", [lq.leqg_policy_iteration, lq.dual_loop])
def test_an_iteration_that_foresees_its_end_is_within_its_tolerance(solve, seed, dt):
    case = Case.random(seed, dt=dt)
    gamma = 1.05 * lq.gamma_min(case.sys, **case.keywords)
    for tol in (1e-3, 1e-6, 1e-10):
        ctrl = solve(case.sys, gamma, **case.keywords, tol=tol)
        assert distance(ctrl.P, case.dare(gamma)[2]) < tol


def test_one_lucky_step_does_not_end_an_iteration():
    progress = _Progress(Game(np.zeros((1, 1)), np.zeros((1, 1)), 0), tol=1e-10, trend=-1)
    costs = [2, 1 + 1e-4, 1, 1 - 1e-8]
    assert [progress.settled(np.array([[P]])) for P in costs] == [False, False, False, True]
