"""Inputs on which a weaker check passes a wrong answer, or an error names a wrong cause."""

import control as ct
import numpy as np
import pytest
from scipy.linalg import block_diag

import pycontrol_leqg as lq
from expected import may_cancel_the_disturbance
from oracles import Case
from pycontrol_leqg.synthesis.state import state_solver

SOLVERS = [lq.leqg, lq.leqg_policy_iteration, lq.dual_loop]
both_timebases = pytest.mark.parametrize("dt", [1, 0])


def slow_chain(tau, dt):
    A = np.eye(4, k=-1) - (dt == 0) * np.eye(4)
    A[0, 0] = dt - 1 / tau
    return ct.ss(A, np.eye(4, 1) / tau, np.eye(4), 0, dt)


@both_timebases
@pytest.mark.parametrize("method", [None, "doubling", "slycot"])
@pytest.mark.parametrize("tau", [1e8, 1e10, 1e12])
def test_a_very_slow_pole_gets_its_exact_gain(tau, method, dt):
    plant = slow_chain(tau, dt)
    # The fast states only pass the slow one on, which leaves a scalar problem.
    leak = (dt - plant.A[0, 0]) * tau
    K = lq.leqg(plant, np.inf, Q=[0, 0, 0, 1], R=0.25, G=plant.B, method=method).K
    assert K[0, 0] == pytest.approx(np.hypot(leak, 2) - leak, rel=1e-7)


@both_timebases
def test_a_wrong_candidate_with_a_tiny_residual_is_corrected(dt, monkeypatch):
    exact = state_solver.doubling

    def spoiled(game, *args, **kwargs):
        P = exact(game, *args, **kwargs)
        P[0, 0] *= 1.05
        return P

    monkeypatch.setattr(state_solver, "doubling", spoiled)
    plant = slow_chain(1e12, dt)
    K = lq.leqg(plant, np.inf, Q=[0, 0, 0, 1], R=0.25, method="doubling").K
    assert K[0, 0] == pytest.approx(np.sqrt(5) - 1, rel=2e-5)


@both_timebases
def test_twin_oscillators_are_not_called_unstabilizable(dt):
    A = block_diag(*([[damping, 1], [-1, damping]] for damping in (-1e-6, 1e-6)))
    plant = ct.ss(A, np.ones((4, 1)), np.eye(4), 0)
    plant = plant.sample(0.01) if dt else plant
    assert lq.leqg(plant, np.inf, Q=1, R=1).closed_loop.nstates == 4
    try:
        ctrl = lq.leqg(plant, np.inf, Q=np.ones((4, 4)), R=1)
    except lq.ConvergenceError as error:
        assert "only very weakly" in str(error)
    else:
        np.testing.assert_allclose(ctrl.K, [[0.9752, 0.9851] * 2] if dt else 1, atol=0.01)


def test_a_repeated_integrator_that_is_out_of_reach_is_named():
    T = np.linalg.qr(np.random.default_rng(0).standard_normal((2, 2)))[0]
    plant = ct.ss(T @ [[1, 1], [0, 1]] @ T.T, T[:, :1], np.eye(2), 0, 1)
    with pytest.raises(lq.InfeasibleError, match=r"not stabilizable.*z = 1 "):
        lq.leqg(plant, np.inf, Q=1, R=1)


@both_timebases
def test_advice_after_a_failure_fits_the_problem(dt):
    plant = ct.ss(np.diag(np.linspace(2, 9, 40)), np.ones((40, 1)), np.eye(40), 0, dt)
    with pytest.raises(
        lq.ConvergenceError, match=r"ill-conditioned.*Many unstable modes"
    ) as caught:
        lq.leqg(plant, np.inf, Q=1, R=1)
    assert "definite" not in str(caught.value)


def cancellable(dt):
    A = np.array([[0.9, 0.1], [0, 0.8]]) - (dt == 0) * np.eye(2)
    return ct.ss(A, [[0, 0], [0.1, 0.1]], [[0.3, 0.7]], [[0, 0.9]], dt)


@pytest.mark.parametrize("dt", [0.1, 0])
@pytest.mark.parametrize("solve", SOLVERS)
def test_a_disturbance_that_can_be_cancelled(solve, dt):
    with pytest.warns(lq.LEQGWarning, match="can be cancelled") as caught:
        relative = solve(cancellable(dt), relative_gamma=1.2, ncon=1)
    assert len(caught) == 1
    for ctrl in (relative, solve(cancellable(dt), 1e-9, ncon=1)):
        np.testing.assert_allclose(ctrl.K, [[1 / 3, 7 / 9]], rtol=1e-9)
        assert not ctrl.L.any()
        assert solve is lq.leqg or len(ctrl.history.K) == 1
        assert ctrl.hinf_norm < ctrl.gamma < 1e-5


@pytest.mark.parametrize("dt", [0.1, 0])
@may_cancel_the_disturbance
def test_no_bound_below_rounding_is_claimed(dt):
    near = np.array([[1 / 3, 7 / 9 + 1e-9]])
    assert not lq.evaluate_gain(cancellable(dt), near, 1e-12, ncon=1).admissible
    assert lq.evaluate_gain(cancellable(dt), near, 1e-8, ncon=1).admissible
    with pytest.raises(lq.ConvergenceError, match="rounding"):
        lq.dual_loop(cancellable(dt), 1e-20, ncon=1, K0=near, outer_iterations=1, perturb_K=1e-9)
    start = lq.hinf_initial_gain(cancellable(dt), relative_gamma=1.2, ncon=1)
    assert start.hinf_norm < start.gamma


def test_the_cost_counts_the_feedthrough_as_documented():
    case = Case.random(0, cross=True, feedthrough=True)
    ctrl = lq.leqg(case.generalized, relative_gamma=1.3, ncon=2)
    block = case.G.T @ ctrl.P @ case.G + case.H.T @ case.H
    expected = -(ctrl.gamma**2) * np.linalg.slogdet(np.eye(2) - block / ctrl.gamma**2)[1]
    assert ctrl.cost == pytest.approx(expected)
    assert "GᵀPG + HᵀH" in lq.StateFeedback.__doc__


def test_a_large_lmi_is_refused_before_any_search(monkeypatch):
    monkeypatch.setattr(state_solver.Solver, "bracket", None)
    case = Case.random(0, n=30, growth=0.5)
    for source, G in ((case.sys, case.G), (lq.collect_data(case.sys, 99, rng=0), None)):
        with pytest.raises(lq.ProblemError, match="24 states"):
            lq.hinf_initial_gain(source, relative_gamma=2, Q=1, R=1, G=G, method="lmi")
