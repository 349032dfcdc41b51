"""Policy gradient, against leqg, a general optimizer and slycot."""

import functools
import pickle
import re
import tracemalloc

import control as ct
import numpy as np
import pytest
from scipy.optimize import minimize

import pycontrol_leqg as lq
from oracles import Case, distance
from support.paper_plants import CART_POLE, THREE_STATE

both_timebases = pytest.mark.parametrize("dt", [1, 0])
every_method = pytest.mark.parametrize("method", ["bfgs", "natural", "gradient"])
MASK = np.array([[1, 1, 0, 1], [0, 1, 1, 0]], dtype=bool)


@functools.cache
def smallest_bound(dt):
    case = Case.random(1, dt=dt)
    return lq.policy_gradient(case.sys, relative_gamma=2, **case.keywords, structure=MASK).gamma / 2


@pytest.mark.slow(one_case_in=2)
@every_method
@both_timebases
def test_without_a_structure_it_finds_the_optimum_near_the_limit(method, dt):
    case = Case(THREE_STATE.sys.A, THREE_STATE.sys.B, THREE_STATE.G, dt=dt)
    # In continuous time the gain is unbounded at the limit. The plain gradient crawls near it.
    slack_factor = (0.02 if dt else 0.1) * (3 if method == "gradient" else 1)
    ctrl = lq.policy_gradient(
        case.sys, relative_gamma=1 + slack_factor, **case.keywords, method=method
    )
    best = case.dare(ctrl.gamma)[0]
    assert distance(ctrl.K, best) < 1e-5 < 1e-3 < distance(ctrl.history.K[0], best)
    costs = [
        lq.evaluate_gain(case.sys, K, ctrl.gamma, **case.keywords).cost for K in ctrl.history.K[:40]
    ]
    assert (np.diff(costs) < 1e-12 * costs[0]).all()
    np.testing.assert_array_equal(ctrl.history.K[-1], ctrl.K)
    assert ctrl.history.plot().lines[0, 0][0].get_ydata()[-1] < 1e-5


def test_bfgs_sets_the_gain_even_on_states_that_the_disturbance_never_moves():
    case = Case.of(CART_POLE)
    hidden = Case(np.diag([1.2, 0.7]), np.eye(2) + 0.3, np.zeros((2, 1)))
    for one, gamma in ((case, 0.47), (hidden, 1.0)):
        ctrl = lq.policy_gradient(
            one.sys, gamma, **one.keywords, K0=1.1 * hidden.dare(1)[0] if one is hidden else None
        )
        assert distance(ctrl.K, one.dare(gamma)[0]) < 1e-5


@pytest.mark.slow(one_case_in=5)
@every_method
@both_timebases
def test_a_structured_gain_is_a_local_optimum_with_exact_zeros(method, dt):
    case = Case.random(1, dt=dt)
    gamma = 1.5 * smallest_bound(dt)
    ctrl = lq.policy_gradient(case.sys, gamma, **case.keywords, structure=MASK, method=method)
    assert not ctrl.history.K[:, ~MASK].any()
    assert not ctrl.K[~MASK].any()
    assert all(case.norm(K) < gamma for K in ctrl.history.K[:: len(ctrl.history.K) // 30 + 1])

    def cost(entries):
        K = np.zeros(MASK.shape)
        K[MASK] = entries
        return lq.evaluate_gain(case.sys, K, gamma, **case.keywords).cost

    best = minimize(cost, ctrl.K[MASK], method="Nelder-Mead", options={"maxfev": 300})
    assert best.fun > ctrl.cost * (1 - 1e-8)
    assert ctrl.cost > lq.leqg(case.sys, gamma, **case.keywords).cost


@both_timebases
def test_the_smallest_bound_of_one_free_entry_is_that_of_a_scan(dt):
    case = Case(
        np.array([[0.9, 0.4], [-0.3, 0.8]]) - (dt == 0) * np.eye(2),
        np.c_[[0, 1.0]],
        np.eye(2),
        dt=dt,
    )
    scanned = min(case.norm(np.array([[0, k]])) for k in np.linspace(0, 1.5, 301))
    ctrl = lq.policy_gradient(case.sys, relative_gamma=1.001, **case.keywords, structure=[0, 1])
    assert ctrl.gamma / 1.001 == pytest.approx(scanned, rel=1e-4)


@both_timebases
@pytest.mark.parametrize("through", [0, 0.2])
def test_a_decentralized_pi_controller(dt, through, tmp_path):
    case = Case.random(4, growth=0.6, dt=dt)
    A, C = case.A - (dt == 0) * np.eye(4), case.B.T
    plant = ct.ss(A, case.B, C, through * np.eye(2), dt)
    problem = {
        "Q": 1,
        "R": 1,
        "G": case.G,
        "nmeas": 2,
        "integral_action": np.eye(2),
        "structure": np.tile(np.eye(2), 2),
    }
    ctrl = lq.policy_gradient(plant, relative_gamma=1.3, **problem)
    assert (isinstance(ctrl, lq.OutputFeedback), ctrl.nstates, ctrl.K.shape) == (True, 2, (2, 4))
    np.testing.assert_array_equal(np.hstack([ctrl.D, ctrl.C]), -ctrl.K)
    np.testing.assert_array_equal(ctrl.K != 0, problem["structure"])
    loop = ct.feedback(plant, ctrl, sign=1)
    np.testing.assert_allclose(loop.A, ctrl.closed_loop.A, atol=1e-10)
    np.testing.assert_allclose(loop.dcgain(), 0, atol=1e-9)
    assert ct.linfnorm(ctrl.closed_loop)[0] < ctrl.gamma

    def cost(K):
        return lq.policy_gradient(plant, ctrl.gamma, **problem, K0=K, tol=1e9).cost

    for nudge in 1e-3 * np.random.default_rng(0).standard_normal((3, 2, 4)):
        assert min(cost(ctrl.K * (1 + nudge)), cost(ctrl.K * (1 - nudge))) > ctrl.cost
    assert cost(ctrl) == pytest.approx(ctrl.cost)
    twin = pickle.loads(pickle.dumps(ctrl))
    assert twin.history.plot().lines[0, 2][0].get_ydata()[-1] == pytest.approx(ctrl.hinf_norm)
    ctrl.save(tmp_path / "pi.json")
    np.testing.assert_array_equal(lq.load(tmp_path / "pi.json").D, ctrl.D)


def test_a_static_output_gain_on_a_generalized_plant_with_a_free_control():
    plant = ct.ss([[0, 1], [1, -1]], [[0, 0], [1, 1]], [[1, 0], [1, 0.5]], 0)
    ctrl = lq.policy_gradient(plant, 0.1, nmeas=1, ncon=1)
    assert ctrl.nstates == 0
    assert ct.linfnorm(plant.lft(ctrl))[0] < 0.1


def test_a_failed_search_says_that_it_is_local_and_what_it_reached():
    case = Case.random(1)
    keywords = {**case.keywords, "structure": MASK}
    full, reached = (
        lq.gamma_min(case.sys, **case.keywords),
        smallest_bound(1),
    )
    with pytest.raises(lq.ConvergenceError, match="local search") as caught:
        lq.policy_gradient(case.sys, (full + reached) / 2, **keywords)
    assert float(re.search(r"found is ([\d.]+)", str(caught.value))[1]) == pytest.approx(
        reached, rel=1e-4
    )
    with pytest.raises(lq.InfeasibleError, match="Even for a full state feedback") as caught:
        lq.policy_gradient(case.sys, 0.9 * full, **keywords)
    assert caught.value.gamma_min == full
    double = ct.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0)
    with pytest.raises(lq.ConvergenceError, match=r"no gain that stabilizes.*local"):
        lq.policy_gradient(double, relative_gamma=2, Q=1, R=1, G=1, nmeas=1)


def test_the_same_call_gives_the_same_answer_and_progress_is_opt_in(capsys):
    case = Case.random(1)
    first = lq.policy_gradient(case.sys, 1.01 * smallest_bound(1), **case.keywords, structure=MASK)
    assert capsys.readouterr() == ("", "")
    again = lq.policy_gradient(
        case.sys, 1.01 * smallest_bound(1), **case.keywords, structure=MASK, progress=True
    )
    assert "steps" in capsys.readouterr().err
    np.testing.assert_array_equal(first.history.K, again.history.K)


def test_running_out_of_iterations_raises_with_the_history():
    with pytest.raises(lq.ConvergenceError, match="in 3 iterations") as caught:
        lq.policy_gradient(
            CART_POLE.sys, 0.5, **CART_POLE.problem, method="gradient", max_iterations=3
        )
    assert len(caught.value.history.K) == 4


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"structure": np.ones((4, 2))}, lq.ProblemError, r"shape \(2, 4\)"),
        ({"structure": 0.5 * MASK}, lq.ProblemError, "True or False"),
        ({"structure": 0 * MASK}, lq.ProblemError, "True for some"),
        ({"K0": np.ones((2, 4))}, lq.ProblemError, r"zero outside the structure.*\[0, 2\]"),
        ({"K0": 0 * MASK}, lq.InadmissibleGainError, "does not stabilize"),
        ({"method": "newton"}, lq.ProblemError, "method must be"),
    ],
)
def test_bad_input_is_named(change, error, message):
    case = Case.random(1)
    with pytest.raises(error, match=message):
        lq.policy_gradient(case.sys, 1e3, **case.keywords, **{"structure": MASK, **change})


def test_noise_in_the_measurements_is_refused_by_name():
    with pytest.raises(lq.ProblemError, match="Dyw"):
        lq.policy_gradient(ct.ss(-1, [[1, 1]], [[1], [1]], [[0, 1], [1, 0]]), 9, nmeas=1, ncon=1)


def test_a_failed_search_advises_relative_gamma_only_where_that_would_help():
    double = ct.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0)
    for bound in ({"relative_gamma": 2}, {"gamma": 50}):
        with pytest.raises(lq.ConvergenceError) as caught:
            lq.policy_gradient(double, **bound, Q=1, R=1, G=1, nmeas=1)
        assert "relative_gamma" not in str(caught.value)


@pytest.mark.parametrize("share", [1, 0.8])
def test_a_gain_with_thousands_of_entries_needs_no_matrix_over_all_of_them(share):
    case = Case.random(0, 60, 30, 60, growth=0.9)
    case, mask = Case(case.A, case.B / 40, case.G / 8), np.random.default_rng(0).random((30, 60))
    tracemalloc.start()
    ctrl = lq.policy_gradient(case.sys, np.inf, **case.keywords, structure=mask < share, tol=1e-9)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * (mask < share).sum() ** 2 + 3 * ctrl.history.P.nbytes
    start, end = (
        lq.evaluate_gain(case.sys, K, np.inf, **case.keywords).gradient[mask < share]
        for K in ctrl.history.K[[0, -1]]
    )
    assert np.linalg.norm(end) < 1e-3 * np.linalg.norm(start)


def test_a_gain_with_too_many_entries_is_refused_at_once():
    plant = ct.ss(np.eye(500), np.eye(500, 200), np.eye(500), 0, 1)
    with pytest.raises(lq.ProblemError, match="100,000 free entries"):
        lq.policy_gradient(plant, np.inf, Q=1, R=1)


def test_a_descent_that_runs_into_the_bound_stops_where_any_tool_can_see_that_it_is_met():
    # A very slow state limits the gain through the norm, and adds almost nothing to the cost.
    case = Case(np.diag([-1, -1e-6]), np.c_[[1, 2e-5]], np.c_[[1.0, 0]], dt=0)
    ctrl = lq.policy_gradient(case.sys, 3, **case.keywords, structure=[1, 0])
    assert 0.9 * 3 < case.norm(ctrl.K) < 3 * (1 - 5e-6)


def test_a_static_gain_is_found_for_a_plant_with_five_poles_on_or_beyond_the_axis():
    A, B, C = np.zeros((6, 6)), np.zeros((6, 2)), np.zeros((4, 6))
    A[[0, 1, 1, 2, 3, 4], [1, 0, 2, 3, 3, 2]] = 1, 48.9844, -48.9844, 0.18494, -50, -0.5
    B[[2, 5], [1, 0]] = 50, 1
    C[[0, 1, 2, 2, 3], [5, 2, 0, 2, 4]] = 1, 1, 1, -1, 1
    ctrl = lq.policy_gradient(ct.ss(A, B, C, 0), np.inf, Q=1, R=1, G=1, nmeas=4)
    assert np.linalg.eigvals(A - B @ ctrl.K @ C).real.max() < 0
