"""Design in continuous time."""

import pickle

import control as ct
import numpy as np
import pytest

import pycontrol_leqg as lq
from oracles import Case, distance
from pycontrol_leqg.synthesis.state import state_solver

SOLVERS = [lq.leqg, lq.leqg_policy_iteration, lq.dual_loop]
every_solver = pytest.mark.parametrize("solve", SOLVERS)
CASE = Case.random(0, dt=0)


@every_solver
@pytest.mark.parametrize("multiple", [1.01, 3])
@pytest.mark.parametrize("seed", range(3))
def test_the_optimum_is_that_of_care(solve, multiple, seed):
    case = Case.random(seed, cross=True, feedthrough=seed > 0, dt=0)
    ctrl = solve(case.generalized, relative_gamma=multiple, ncon=2)
    for found, expected in zip((ctrl.K, ctrl.L, ctrl.P), case.dare(ctrl.gamma), strict=True):
        assert distance(found, expected) < 1e-7
    assert ctrl.hinf_norm == pytest.approx(case.norm(ctrl.K), rel=1e-7)
    assert ctrl.hinf_norm < ctrl.gamma
    assert (ctrl.dt, ctrl.closed_loop.dt) == (0, 0)
    assert ctrl.cost == (np.inf if seed else pytest.approx(np.trace(case.G.T @ ctrl.P @ case.G)))


@pytest.mark.parametrize(
    ("method", "other"), [("slycot", "doubling"), ("doubling", "schur_method")]
)
def test_each_method_works_alone(method, other, monkeypatch):
    monkeypatch.delattr(state_solver, other)
    assert (
        distance(lq.leqg(CASE.sys, 30, **CASE.keywords, method=method).K, CASE.dare(30)[0]) < 1e-9
    )


@pytest.mark.parametrize("a", [-1, 0, 1, 1.1371])
def test_the_scalar_limit_is_known(a):
    # 2aP + 1 = P²(1 − 1/γ²) keeps a stabilizing root down to γ = 1, or further if a is stable.
    expected = 1 / np.sqrt(1 + a**2) if a < 0 else 1
    assert lq.gamma_min(ct.ss(a, 1, 1, 0), Q=1, R=1, G=1) == pytest.approx(expected, rel=2e-6)


@every_solver
def test_an_infinite_bound_is_lqr_with_its_integrators(solve):
    C = np.array([[1.0, 0, 0, 0]])
    expected = ct.lqr(CASE.sys, np.eye(5), np.eye(2), integral_action=C)
    ctrl = solve(CASE.sys, np.inf, Q=1, R=1, integral_action=C)
    K, S, E = ctrl
    assert max(distance(K, expected[0]), distance(S, expected[1])) < 1e-8
    np.testing.assert_allclose(np.poly(E), np.poly(expected[2]), rtol=1e-5)
    loop = ct.feedback(CASE.sys, pickle.loads(pickle.dumps(ctrl)), sign=1)
    np.testing.assert_allclose(loop.dcgain()[0], 0, atol=1e-10)


@every_solver
@pytest.mark.parametrize("unit", [1e-6, 1e-3, 60, 604800])
@pytest.mark.parametrize("Q", [1, [1, 0, 0, 0]])
def test_the_unit_of_time_does_not_matter(solve, unit, Q):
    expected = lq.leqg(CASE.sys, relative_gamma=1.05, Q=Q, R=1, G=CASE.G)
    timed = ct.ss(unit * CASE.A, unit * CASE.B, np.eye(4), 0)
    ctrl = solve(timed, expected.gamma, Q=Q, R=1, G=unit * CASE.G)
    assert max(distance(ctrl.K, expected.K), distance(unit * ctrl.P, expected.P)) < 1e-8
    assert ctrl.hinf_norm == pytest.approx(expected.hinf_norm, rel=1e-7)
    smallest = lq.gamma_min(timed, Q=Q, R=1, G=unit * CASE.G)
    assert smallest == pytest.approx(expected.gamma / 1.05, rel=2e-6)


def test_fast_sampling_tends_to_the_continuous_design():
    ctrl = lq.leqg(CASE.sys, relative_gamma=1.2, **CASE.keywords)
    both = ct.ss(CASE.A, np.hstack([CASE.G, CASE.B]), np.eye(4), 0)
    sampled = (lq.leqg(both.sample(dt), ctrl.gamma, Q=1, R=1, ncon=2) for dt in (1e-3, 1e-4, 1e-5))
    errors = np.array([distance(one.K, ctrl.K) for one in sampled])
    np.testing.assert_allclose(errors[:-1] / errors[1:], 10, rtol=0.1)


@pytest.mark.parametrize("multiple", [1.3, np.inf])
def test_the_cost_is_a_frequency_integral_and_has_that_gradient(multiple):
    case = Case.random(1, cross=True, dt=0)
    case = Case(40 * case.A, 40 * case.B, case.G, case.output, 0)
    K = lq.leqg(case.generalized, relative_gamma=1.5, ncon=2).K + 0.01
    gamma = multiple * case.norm(K)
    angles = np.pi * (np.arange(4000) + 0.5) / 4000 - np.pi / 2

    def cost(gain):
        loop = case.loop(gain)
        s = 100j * np.tan(angles)[:, None, None]
        gains = np.linalg.svd(loop.C @ np.linalg.solve(s * np.eye(4) - loop.A, loop.B[None]))[1]
        density = gains**2 if gamma == np.inf else -(gamma**2) * np.log1p(-((gains / gamma) ** 2))
        return (density.sum(axis=1) * 100 / np.cos(angles) ** 2).mean() / 2

    result = lq.evaluate_gain(case.generalized, K, gamma, ncon=2)
    assert result.cost == pytest.approx(cost(K), rel=1e-7)
    steps = 1e-5 * np.eye(K.size).reshape(-1, *K.shape)
    slopes = [(cost(K + step) - cost(K - step)) / 2e-5 for step in steps]
    assert distance(result.gradient.ravel(), slopes) < 1e-5


def test_a_gain_is_admissible_exactly_above_its_norm():
    K = CASE.dare(30)[0]
    norm = CASE.norm(K)
    for gain, share, expected in ((K, 1 + 1e-6, True), (K, 1 - 1e-6, False), (0 * K, 1e3, False)):
        assert (
            lq.evaluate_gain(CASE.sys, gain, share * norm, **CASE.keywords).admissible == expected
        )


@pytest.mark.parametrize("method", ["lmi", "riccati"])
@pytest.mark.parametrize("bound", [{"relative_gamma": 1.05}, {"gamma": np.inf}])
def test_an_initial_gain_is_admissible_and_not_the_optimum(method, bound):
    case = Case.random(2, cross=True, feedthrough=True, dt=0)
    start = lq.hinf_initial_gain(case.generalized, **bound, ncon=2, method=method)
    assert case.norm(start.K) < start.gamma
    assert distance(start.K, lq.leqg(case.generalized, start.gamma, ncon=2).K) > 1e-4


def test_the_tradeoff_runs_from_the_limit_to_lqr():
    curve = lq.risk_tradeoff(CASE.sys, **CASE.keywords)
    assert (np.diff(curve.hinf_norm) > 0).all()
    assert (np.diff(curve.h2_cost) < 0).all()
    assert curve.h2_cost[9] == pytest.approx(CASE.h2_cost(CASE.dare(curve.gammas[9])[0]))


TURN = np.array([[0.6, -0.8], [0.8, 0.6]])


@pytest.mark.parametrize("design", [*SOLVERS, lq.hinf_initial_gain])
@pytest.mark.parametrize("gamma", [50, np.inf])
@pytest.mark.parametrize(
    ("A", "B", "Q", "message"),
    [
        (np.diag([1500, -0.5]), [[0], [1]], 1, "not stabilizable.*s = 1500 "),
        (TURN @ np.diag([0, -0.5]) @ TURN.T, TURN[:, 1:], 1, "not stabilizable.*s = 0 "),
        (np.zeros((2, 2)), [[1], [1]], 1, "not stabilizable.*s = 0 "),
        ([[0, 30], [-30, 0]], [[1], [1]], 0, r"s = 0 \+/- 30j is on the imaginary axis"),
        (TURN @ [[0, 1], [0, 0]] @ TURN.T, TURN[:, 1:], np.outer(*[TURN[:, 1]] * 2), "imaginary"),
    ],
)
def test_errors_speak_of_s(design, gamma, A, B, Q, message):
    with pytest.raises(lq.InfeasibleError, match=message):
        design(ct.ss(A, B, np.eye(2), 0), gamma, Q=Q, R=1, G=1)


def test_an_unstable_start_is_named_by_its_pole():
    with pytest.raises(lq.InadmissibleGainError, match=r"pole at Re s = 200\)"):
        lq.dual_loop(ct.ss(300, 1, 1, 0), 5, Q=1, R=1, G=1, K0=100)


def test_the_final_error_shrinks_with_the_perturbation():
    counts = {"outer_iterations": 10, "inner_iterations": 20, "rng": 0}
    for size in (1e-3, 1e-6):
        ctrl = lq.dual_loop(CASE.sys, 4, **CASE.keywords, **counts, perturb_K=size, perturb_L=size)
        assert size / 2 < np.linalg.norm(ctrl.K - CASE.dare(4)[0]) < 2 * size


@pytest.mark.parametrize("dt", [0, 1])
def test_doubling_on_thin_factors_needs_no_polish(dt):
    case = Case.random(0, n=60, m=2, q=1, growth=0.9, dt=dt)
    case = Case(case.A - (dt == 0) * np.eye(60), case.B, case.G, dt=dt)
    ctrl = lq.leqg(case.sys, relative_gamma=1.3, **case.keywords)
    P = ctrl.problem.units.stated_P(state_solver.doubling(ctrl.problem.game(ctrl.gamma)))
    assert distance(P, case.dare(ctrl.gamma)[2]) < 1e-9
