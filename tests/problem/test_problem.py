"""The ways to state a problem, the invariances, and the error contract."""

import contextlib
import re
from functools import partial
from pathlib import Path

import control as ct
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import pycontrol_leqg as lq
from oracles import Case, distance

DESIGNS = [lq.leqg, lq.leqg_policy_iteration, lq.dual_loop, lq.hinf_initial_gain]
seeds, solvers = st.integers(0, 10**6), st.sampled_from(DESIGNS[:3])
timebases = st.sampled_from([1, 0])
CASE = Case.random(0, n=3)


def plant(A, B, dt=1):
    return ct.ss(A, B, np.eye(len(A)), 0, dt)


@pytest.mark.parametrize(
    ("order", "selection"),
    [
        ("wxuv", {"ncon": 2}),
        ("wxuv", {"control_indices": -2}),
        ("uvwx", {"control_indices": 2}),
        ("uwvx", {"control_indices": slice(0, None, 2)}),
        ("vwxu", {"control_indices": [3, 0]}),
        ("vwxu", {"control_indices": np.array([-1, 0])}),
        ("wvxu", {"control_indices": ["u", "v"]}),
    ],
)
def test_every_way_to_pick_the_controls(order, selection):
    columns = dict(zip("uvwx", np.hstack([CASE.B, CASE.G]).T, strict=True))
    B = np.column_stack([columns[name] for name in order])
    ctrl = lq.leqg(ct.ss(CASE.A, B, np.eye(3), 0, 1, inputs=list(order)), 20, Q=1, R=1, **selection)
    assert distance(ctrl.K, CASE.dare(20)[0]) < 1e-9
    assert (ctrl.output_labels, ctrl.closed_loop.input_labels) == (["u", "v"], ["w", "x"])


def test_the_output_is_the_cost_with_G_too():
    case = Case.random(0, cross=True)
    ctrl = lq.leqg(ct.ss(case.A, case.B, case.C, case.E, 1), relative_gamma=1.2, G=case.G)
    assert distance(ctrl.K, case.dare(ctrl.gamma)[0]) < 1e-9


@pytest.mark.parametrize("dt", [0.1, True, None])
def test_short_forms_and_timebases(dt):
    sys = plant([[1, 1], [0, 1]], [[0], [1]], dt)
    K = lq.leqg(sys, 9, Q=np.diag([2.0, 2.0]), R=np.eye(1), G=np.array([[0.0], [1.0]])).K
    for Q in (2, [2, 2], [[2, 0], [0, 2]], np.diag([2, 2]), np.float32(2)):
        ctrl = lq.leqg(sys, np.int64(9), Q=Q, R=1, N=0, G=[0, 1])
        np.testing.assert_array_equal(ctrl.K, K)
    assert repr(ctrl.dt) == repr(dt)
    assert ct.linfnorm(ctrl.closed_loop)[0] == pytest.approx(ctrl.hinf_norm)


def test_weights_that_are_indefinite_only_by_rounding():
    K = lq.leqg(CASE.sys, 20, Q=[1, 1, 0], R=1, G=CASE.G).K
    for noise in (np.diag([0, 0, -1e-15]), 1e-16 * np.arange(9).reshape(3, 3)[::-1]):
        assert (
            distance(lq.leqg(CASE.sys, 20, Q=np.diag([1, 1, 0]) + noise, R=1, G=CASE.G).K, K) < 1e-9
        )


def test_integral_action_is_that_of_dlqr():
    C = np.array([[1.0, 0.0, 0.0]])
    K = ct.dlqr(CASE.sys, np.eye(4), np.eye(2), integral_action=C)[0]
    assert distance(lq.leqg(CASE.sys, np.inf, Q=1, R=1, G=CASE.G, integral_action=C).K, K) < 1e-9
    ctrl = lq.dual_loop(CASE.sys, relative_gamma=1.1, Q=1, R=1, G=CASE.G, integral_action=[1, 0, 0])
    B, G = (np.vstack([M, np.zeros(2)]) for M in (CASE.B, CASE.G))
    augmented = Case(np.block([[CASE.A, np.zeros((3, 1))], [C, 1]]), B, G)
    assert distance(ctrl.K, augmented.dare(ctrl.gamma)[0]) < 1e-8


@given(seeds, solvers, arrays(float, 8, elements=st.floats(-8, 8)), st.booleans(), timebases)
def test_the_answer_does_not_depend_on_units(seed, solve, exponents, blind, dt):
    case = Case.random(seed, cross=True, dt=dt)
    if blind:
        case = Case(case.A, case.B, case.G, case.output * [0, 0, 1, 1, 1, 1, 0, 0], dt)
    x, u, w, cost = np.split(10**exponents, [4, 6, 7])
    scaled = Case(
        case.A * x / x[:, None],
        case.B * u / x[:, None],
        case.G * w / x[:, None],
        case.output * np.concatenate([x, u, w, w]) * cost,
        dt,
    )
    expected = lq.leqg(case.sys, relative_gamma=1.1, **case.keywords)
    gamma = expected.gamma * (w * cost).item()
    ctrl = solve(scaled.sys, gamma, **scaled.keywords)
    assert distance(ctrl.K * u[:, None] / x, expected.K) < 1e-7
    assert ctrl.hinf_norm / gamma == pytest.approx(expected.hinf_norm / expected.gamma, rel=1e-6)
    assert lq.gamma_min(scaled.sys, **scaled.keywords) == pytest.approx(
        gamma / 1.1, rel=2e-6, abs=0
    )


@given(seeds, solvers)
def test_the_answer_does_not_depend_on_coordinates(seed, solve):
    case, rng = Case.random(seed), np.random.default_rng(seed + 1)
    T, S = (np.linalg.qr(rng.standard_normal((size, size)))[0] for size in (4, 2))
    expected = lq.leqg(case.sys, relative_gamma=1.1, **case.keywords)
    turned = Case(T.T @ case.A @ T, T.T @ case.B, T.T @ case.G @ S)
    assert distance(solve(turned.sys, expected.gamma, **turned.keywords).K, expected.K @ T) < 1e-7


@given(seeds, st.sampled_from(DESIGNS), st.floats(0.01, 0.999), timebases)
def test_a_small_gamma_is_answered_with_one_that_works(seed, design, share, dt):
    case = Case.random(seed, dt=dt)
    smallest = lq.gamma_min(case.sys, **case.keywords)
    with pytest.raises(lq.InfeasibleError) as caught:
        design(case.sys, share * smallest, **case.keywords)
    assert caught.value.gamma_min == smallest
    quoted = float(re.search(r"bound is (\S+)\. ", str(caught.value))[1])
    assert smallest <= quoted < smallest * 1.0001


entries = st.sampled_from([0.0, 0.0, 1.0, -1.0, 0.5, 2.0, 1e-9, 1e9])


@given(
    solvers, arrays(float, (2, 5), elements=entries, fill=st.nothing()), entries, entries, timebases
)
def test_any_problem_gets_a_checked_controller_or_one_of_our_errors(solve, numbers, R, gamma, dt):
    A, B, G, Q = np.hsplit(numbers, [2, 3, 4])
    before = numbers.copy()
    with contextlib.suppress(lq.LEQGError):
        ctrl = solve(plant(A, B, dt), gamma, Q=Q.ravel(), R=R, G=G)
        assert ctrl.hinf_norm <= gamma
    np.testing.assert_array_equal(numbers, before)


@pytest.mark.parametrize("method", [None, "slycot"])
def test_fortran_ordered_arguments_are_left_alone(method):
    given = {name: np.asfortranarray(value) for name, value in CASE.keywords.items()}
    sys = plant(np.asfortranarray(CASE.A), CASE.B)
    assert lq.leqg(sys, 20, **given, method=method).hinf_norm < 20
    np.testing.assert_equal((given, sys.A), (CASE.keywords, CASE.A))


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sys": ct.tf(1, [1, 0.5], 1)}, "transfer function"),
        ({"sys": plant(CASE.A, CASE.B, 0), "R": [1, 0]}, "R is singular. In continuous time"),
        ({"sys": np.eye(3)}, "StateSpace"),
        ({"sys": plant(CASE.A * np.nan, CASE.B)}, r"sys\.A must be finite"),
        ({"gamma": 0}, "gamma must be a positive"),
        ({"gamma": -1}, "gamma must be a positive"),
        ({"gamma": np.nan}, "gamma must be a positive"),
        ({"gamma": "5"}, "gamma must be a positive"),
        ({"gamma": None}, "exactly one of gamma"),
        ({"relative_gamma": 2}, "exactly one of gamma"),
        ({"gamma": None, "relative_gamma": 1}, "greater than 1"),
        ({"Q": np.eye(2)}, r"Q must .* shape \(3, 3\)"),
        ({"Q": np.triu(np.ones((3, 3)))}, "Q must be symmetric"),
        ({"Q": [1, -1, 1]}, "Q must be positive semidefinite"),
        ({"Q": 1j}, "real numbers"),
        ({"Q": [[1], [1, 2]]}, "real numbers"),
        ({"R": -1e-30}, "R must be positive semidefinite"),
        ({"R": np.inf}, "R must be finite"),
        ({"R": None}, "both Q and R"),
        ({"N": np.ones((2, 3))}, "N must have shape"),
        ({"N": np.full((3, 2), 5)}, "With N"),
        ({"G": np.ones((2, 2))}, "G must have shape"),
        ({"G": None}, "G=.*ncon="),
        ({"ncon": 1}, "G=.*ncon="),
        ({"G": None, "ncon": 3}, "only 2 inputs"),
        ({"G": None, "ncon": 1, "control_indices": [0]}, "not both"),
        ({"G": None, "control_indices": ["volts"]}, "'volts'.*inputs are"),
        ({"G": None, "control_indices": [0, 0]}, "twice"),
        ({"G": None, "control_indices": []}, "no control"),
        ({"integral_action": [1, 0]}, "integral_action must have shape"),
    ],
)
def test_bad_input_is_named(design, change, message):
    keywords = {"sys": CASE.sys, "gamma": 20, "Q": 1, "R": 1, "G": CASE.G, **change}
    with pytest.raises(lq.ProblemError, match=message):
        design(keywords.pop("sys"), **keywords)


TURN = np.array([[0.6, -0.8], [0.8, 0.6]])


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("gamma", [50, np.inf])
@pytest.mark.parametrize(
    ("A", "B", "Q", "message"),
    [
        (np.diag([1.5, 0.5]), [[0], [1]], 1, "not stabilizable.*z = 1.5 "),
        (np.diag([1.0, 0.5]), [[0], [1]], 1, "not stabilizable.*z = 1 "),
        (TURN @ np.diag([1.5, 0.5]) @ TURN.T, TURN[:, 1:], 1, "not stabilizable.*z = 1.5 "),
        (2 * TURN, [[0], [0]], 1, r"not stabilizable.*z = 1.2 \+/- 1.6j"),
        (np.diag([1.0, 0.5]), [[1], [1]], [0, 1], "z = 1 is on the unit circle"),
        (TURN, [[1], [1]], 0, r"0.6 \+/- 0.8j.*unit circle"),
        (TURN @ [[1, 1], [0, 1]] @ TURN.T, TURN[:, 1:], np.outer(*[TURN[:, 1]] * 2), "unit circle"),
    ],
)
def test_when_no_gamma_works_the_mode_is_named(design, gamma, A, B, Q, message):
    with pytest.raises(lq.InfeasibleError, match=message) as caught:
        design(plant(A, B), gamma, Q=Q, R=1, G=1)
    assert caught.value.gamma_min == np.inf


def test_controls_that_cost_nothing_and_do_nothing_are_named():
    with pytest.raises(lq.ProblemError, match="R is singular"):
        lq.leqg(plant(CASE.A, CASE.B[:, [0, 0]]), 50, Q=1, R=0, G=1)


def test_errors_are_caught_by_the_handlers_that_users_already_have():
    assert issubclass(lq.ProblemError, ct.ControlArgument)
    assert issubclass(lq.ProblemError, ct.ControlDimension)
    assert issubclass(lq.ConvergenceError, RuntimeError)
    for error in (lq.InfeasibleError, lq.InadmissibleGainError, lq.DataError, lq.ProblemError):
        assert issubclass(error, ValueError)
        assert issubclass(error, lq.LEQGError)


CART = ct.ss(
    [[1, 0.1], [0, 0.9]], [[0], [0.1]], [[2, 0]], 0, 0.1, states=["pos", "vel"], outputs="mm"
)


@pytest.mark.parametrize(("name", "row"), [("pos", [1, 0]), (["mm"], [2, 0])])
@pytest.mark.parametrize(
    "design", [lq.leqg, lq.dual_loop, lq.policy_gradient, partial(lq.finite_horizon, horizon=3)]
)
def test_a_state_feedback_integrates_a_state_or_an_output_by_name(design, name, row):
    named, stated = (
        design(CART, gamma=99, Q=1, R=1, G=0.1, integral_action=one) for one in (name, [row])
    )
    np.testing.assert_array_equal(named.K, stated.K)


def test_a_name_that_a_state_feedback_cannot_integrate_is_refused():
    with pytest.raises(lq.ProblemError, match=r"states or outputs, of \['pos', 'vel', 'mm'\]"):
        lq.leqg(CART, np.inf, Q=1, R=1, integral_action="speed")
    with pytest.raises(lq.ProblemError, match="feedthrough"):
        lq.leqg(ct.ss(0.5, 1, 1, 1, 1), np.inf, Q=1, R=1, integral_action="y[0]")


@pytest.mark.parametrize("plant", [ct.ss(0.5, 1, 1, 0, 1), CART], ids=["one state", "two"])
def test_the_manuals_way_to_wire_a_state_feedback(plant):
    ctrl = lq.leqg(plant, np.inf, Q=1, R=1)
    page = (Path(__file__).parents[2] / "docs" / "problem.md").read_text("utf-8")
    names = {"ct": ct, "np": np, "plant": plant, "ctrl": ctrl}
    exec(re.search(r"(?s)labels = .*?wired = .*?\n", page)[0], names)
    np.testing.assert_allclose(names["wired"].A, plant.A - plant.B @ ctrl.K)
