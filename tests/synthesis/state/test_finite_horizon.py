"""Finite horizons, time-varying plants and discounting."""

import copy
import pickle
import re
import warnings

import control as ct
import numpy as np
import pytest
import scipy.linalg as sl

import pycontrol_leqg as lq
from oracles import Case, distance
from pycontrol_leqg.game.game import Game

CASE = Case.random(0, cross=True)
STEPS = [Case.random(seed, n=3, m=1, q=2, cross=True, growth=1.1) for seed in range(6)]
VARYING = {key: np.array([case.keywords[key] for case in STEPS]) for key in "QRNG"}


def varying(gamma=None, **keywords):
    return lq.finite_horizon([case.sys for case in STEPS], 6, gamma, **VARYING, Qf=2, **keywords)


@pytest.fixture(scope="module")
def quantecon():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pytest.importorskip("quantecon")


@pytest.mark.parametrize(("squared_gamma", "gain"), [(1 / 30, -0.0578661), (1 / 60, -0.2320289)])
def test_the_thermostat(squared_gamma, gain):
    # The values are from the code of risk-sensitive-reachability/IEEE-TCST-2021.
    plant = ct.ss(0.9793821813312401, -0.40410924590769387, 1, 0, 1)
    schedule = lq.finite_horizon(plant, 12, squared_gamma**0.5, Q=0.01, Qf=0.01, R=1, G=0.03**0.5)
    assert schedule.K[0].item() == pytest.approx(gain, abs=1e-7)


@pytest.mark.parametrize("beta", [1, 0.9])
def test_an_infinite_bound_is_quantecons_lq(beta, quantecon):
    given = CASE.keywords
    schedule = lq.finite_horizon(CASE.sys, 8, np.inf, **given, Qf=3, discount=beta)
    peer = quantecon.LQ(
        given["R"], given["Q"], CASE.A, CASE.B, CASE.G, given["N"].T, beta, 8, 3 * np.eye(4)
    )
    for t in reversed(range(8)):
        peer.update_values()
        assert max(distance(schedule.K[t], peer.F), distance(schedule.P[t], peer.P)) < 1e-10
    assert schedule.cost(np.ones(4)) == pytest.approx(peer.P.sum() + peer.d)
    assert not schedule.L.any()


def test_a_discount_is_quantecons_rblq(quantecon):
    case = Case.random(1)
    smallest = lq.gamma_min(case.sys, **case.keywords, discount=0.9)
    assert smallest < lq.gamma_min(case.sys, **case.keywords)
    gamma = 1.05 * smallest
    K, L, P = quantecon.RBLQ(
        np.eye(2), np.eye(4), case.A, case.B, case.G, 0.9, gamma**2
    ).robust_rule()
    ctrl = lq.leqg(case.sys, gamma, **case.keywords, discount=0.9)
    long = lq.finite_horizon(case.sys, 300, gamma, **case.keywords, discount=0.9)
    for found in ((ctrl.K, ctrl.L, ctrl.P), (long.K[0], long.L[0], long.P[0])):
        assert max(map(distance, found, (K, L, P))) < 1e-7
    shrunk = Case(0.9**0.5 * case.A, 0.9**0.5 * case.B, case.G)
    assert ctrl.hinf_norm == pytest.approx(shrunk.norm(ctrl.K))


def test_a_discounted_gain_that_leaves_the_plant_unstable_is_warned_of():
    plant = ct.ss(1.2, 1, 1, 0, 1)
    with pytest.warns(lq.LEQGWarning, match="does not stabilize the real plant"):
        K, _, poles = lq.leqg(plant, np.inf, Q=0.01, R=1, discount=0.5)
    assert poles == pytest.approx(1.2 - K[0])
    ctrl = lq.leqg(plant, np.inf, Q=1, R=1, discount=0.9, integral_action=1)
    assert (ctrl.A.item(), ctrl.B.item()) == (1, 1)
    assert ctrl.runner().step(5, setpoint=5) == pytest.approx(-1)


def test_a_long_horizon_tends_to_leqg():
    case = Case.random(0, cross=True, feedthrough=True)
    ctrl = lq.leqg(case.generalized, relative_gamma=1.05, ncon=2)
    long, longer = (
        lq.finite_horizon(case.generalized, steps, ctrl.gamma, ncon=2) for steps in (300, 301)
    )
    assert (
        max(distance(long.K[0], ctrl.K), distance(long.P[0], ctrl.P), distance(long.L[0], ctrl.L))
        < 1e-9
    )
    assert longer.cost(0) - long.cost(0) == pytest.approx(ctrl.cost)
    assert (long.K.shape, long.P.shape, long.L.shape) == ((300, 2, 4), (301, 4, 4), (300, 2, 4))


def lifted(schedule):
    """The matrix from [x0; every w] to every cost output, and the last state's."""
    x, rows = np.eye(3, 15), []
    for t, case in enumerate(STEPS):
        rows.append((case.C - case.E @ schedule.K[t]) @ x)
        x = (case.A - case.B @ schedule.K[t]) @ x + case.G @ np.eye(2, 15, k=3 + 2 * t)
    return np.vstack([*rows, np.sqrt(2) * x])


def test_a_time_varying_design_meets_its_bound_and_the_limit_is_tight():
    schedule = varying(relative_gamma=1.001)
    smallest = schedule.gamma / 1.001
    assert smallest * (1 - 1e-6) < sl.svdvals(lifted(schedule)[:, 3:])[0] < schedule.gamma
    with pytest.raises(lq.InfeasibleError, match=r"breaks down at step \d of 0 to 5") as caught:
        varying(0.999 * smallest)
    assert caught.value.gamma_min == pytest.approx(smallest)
    assert varying(caught.value.gamma_min).gamma == caught.value.gamma_min


def test_the_step_that_is_named_is_the_first_to_fail():
    plant, problem = ct.ss(2, 1, 1, 0, 1), {"gamma": 2, "Q": 1, "R": 1, "G": 1}
    with pytest.raises(lq.InfeasibleError) as caught:
        lq.finite_horizon(plant, 20, **problem)
    left = 19 - int(re.search(r"step (\d+)", str(caught.value))[1])
    assert len(lq.finite_horizon(plant, left, **problem).K) == left
    with pytest.raises(lq.InfeasibleError, match="step 0 "):
        lq.finite_horizon(plant, left + 1, **problem)


def test_the_cost_is_the_exponential_one_by_monte_carlo():
    schedule, x0 = varying(relative_gamma=2.5), np.array([1.0, -2, 0.5])
    w = np.random.default_rng(0).standard_normal((12, 400000))
    totals = (
        (lifted(schedule) @ np.vstack([np.repeat(x0[:, None], w.shape[1], axis=1), w])) ** 2
    ).sum(axis=0)
    scale = 2 * schedule.gamma**2
    assert scale * np.log(np.exp(totals / scale).mean()) == pytest.approx(
        schedule.cost(x0), rel=0.005
    )
    assert schedule.cost(x0) > 1.02 * totals.mean()


@pytest.mark.parametrize("dt", [0.1, True, None])
@pytest.mark.parametrize("integrands", [None, [[1, 0, 0, 0]]])
def test_it_closes_the_loop_and_keeps_its_last_gain(dt, integrands):
    plant = ct.ss(CASE.A, CASE.B, np.eye(4), 0, dt)
    made = lq.finite_horizon(
        plant, 7, 1e3, Q=1, R=1, G=1, Qf=5, integral_action=integrands, name="c"
    )
    for schedule in (made, copy.deepcopy(made), pickle.loads(pickle.dumps(made))):
        loop = ct.interconnect([plant, schedule], inputs=[], outputs=plant.output_labels)
        x = np.eye(1, loop.nstates)[0]
        response = ct.input_output_response(loop, (dt or 1) * np.arange(10), 0, x)
        for t in range(10):
            np.testing.assert_allclose(response.states[:, t], x, atol=1e-10)
            x = np.r_[CASE.A @ x[:4] - CASE.B @ made.K[min(t, 6)] @ x, x[4:] + x[0]]
    assert made.name == "c"
    assert "7 steps" in repr(made)
    np.testing.assert_array_equal(made.plot().lines[1, 0][2].get_ydata(), made.K[:, 1, 2])


PLANT = ct.ss(0.5, 1, 1, 0, 1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sys": [PLANT] * 2}, "2 plants, but the horizon is 3"),
        ({"sys": []}, "0 plants"),
        ({"sys": [PLANT, PLANT, CASE.sys]}, "Plant 2 has 4 states"),
        ({"sys": [PLANT, ct.ss(0.5, 1, 1, 0, 2), PLANT]}, "Plant 1.*dt = 2"),
        ({"sys": ct.ss(0.5, 1, 1, 0)}, r"continuous-time.*sys\.sample"),
        ({"horizon": 10**12}, "limit is 500,000,000"),
        ({"horizon": 0}, "horizon must be"),
        ({"Q": np.ones((4, 1, 1))}, "Q has 4 entries on its time axis"),
        ({"R": [[[1]], [[-1]], [[1]]]}, "At step 1: R must be positive"),
        ({"Qf": -1}, "Qf must be positive"),
        ({"R": 0}, "At step 2.*costs nothing"),
        ({"discount": 1.1}, "discount, if not 1"),
        ({"discount": 0}, "discount, if not 1"),
        ({"sys": ct.ss(1e3, 0, 1, 0, 1), "horizon": 99, "gamma": np.inf}, "overflows"),
    ],
)
def test_bad_input_is_named(change, message):
    keywords = {"sys": PLANT, "horizon": 3, "gamma": 9, "Q": 1, "R": 1, "G": 1, **change}
    with pytest.raises(lq.ProblemError, match=message):
        lq.finite_horizon(keywords.pop("sys"), **keywords)


def test_a_discount_needs_steps_and_the_whole_state():
    with pytest.raises(lq.ProblemError, match="discrete-time"):
        lq.leqg(ct.ss(1, 1, 1, 0), np.inf, Q=1, R=1, discount=0.9)
    with pytest.raises(lq.ProblemError, match="for state feedback"):
        lq.gamma_min(PLANT, Q=1, R=1, G=1, RN=1, discount=0.9)


def test_a_discount_weighs_the_feedthrough_of_w_like_the_rest_of_its_step():
    plant, beta, gamma = ct.ss(0.9, [[1, 1]], [[1], [0]], np.eye(2), 1), 0.8, 4
    # Value iteration on (x + w)² + u² − βγ²w² + βP (0.9x + w + u)², in the order [x, w, u].
    stage, step, P = np.array([[1, 1, 0], [1, 1 - beta * gamma**2, 0], [0, 0, 1]]), [0.9, 1, 1], 0
    for _ in range(200):
        form = stage + beta * P * np.outer(step, step)
        gains = np.linalg.solve(form[1:, 1:], form[1:, 0])
        P = form[0, 0] - form[0, 1:] @ gains
    assert gains[1] == pytest.approx(0.591, abs=5e-4)
    ctrl = lq.leqg(plant, gamma, ncon=1, discount=beta)
    long = lq.finite_horizon(plant, 200, gamma, ncon=1, discount=beta)
    for K, L in ((ctrl.K, ctrl.L), (long.K[0], long.L[0])):
        assert (K.item(), L.item()) == pytest.approx((gains[1], -gains[0]))


@pytest.mark.parametrize("period", [0.1, 1, 2])
def test_with_no_stated_period_a_simulation_gets_one_gain_for_each_step(period):
    plant = ct.ss(CASE.A, CASE.B, np.eye(4), 0, True)
    schedule = lq.finite_horizon(plant, 6, np.inf, Q=1, R=1)
    x = np.random.default_rng(0).standard_normal((4, 6))
    for _ in range(2):
        response = ct.input_output_response(schedule, period * np.arange(6), x)
        np.testing.assert_allclose(response.outputs, -np.einsum("tij,jt->it", schedule.K, x))
    np.testing.assert_allclose(schedule.output(3, [], x[:, 0]), -schedule.K[3] @ x[:, 0])
    if period != 1:
        with pytest.raises(lq.ProblemError, match="no stated sampling period"):
            ct.input_output_response(schedule, period * np.arange(1, 7), x)


def test_a_schedule_can_be_called_on_a_state():
    schedule = lq.finite_horizon(CASE.sys, 6, np.inf, Q=1, R=1)
    np.testing.assert_allclose(schedule([1, 0, 0, 0]), -schedule.K[0, :, 0])
    with pytest.raises(lq.ProblemError, match="takes 4 state"):
        schedule([1, 0])


@pytest.mark.parametrize(
    "repeated", [np.broadcast_to(np.eye(30), (10**7, 30, 30)), "list"], ids="ab"
)
def test_a_series_that_is_over_the_limit_is_refused_before_it_is_copied(repeated):
    plant = ct.ss(np.eye(30), np.eye(30), np.eye(30), 0, 1)
    Q = [np.eye(30)] * 10**7 if isinstance(repeated, str) else repeated
    with pytest.raises(lq.ProblemError, match="the limit is"):
        lq.finite_horizon(plant, 10**7, np.inf, Q=Q, R=1)


def test_a_schedule_that_breaks_its_bound_is_never_returned(monkeypatch):
    saddle_gain = Game.saddle_gain
    monkeypatch.setattr(Game, "saddle_gain", lambda game, P: saddle_gain(game, P) * [[0.5], [1]])
    # The cost to go is that of the right gain, so the recursion itself sees nothing wrong.
    step_back = Game.step_back
    monkeypatch.setattr(Game, "step_back", lambda game, P, V: step_back(game, P, V * [[2], [1]]))
    with pytest.raises(lq.ConvergenceError, match="failed the check"):
        lq.finite_horizon(ct.ss(2, 1, 1, 0, 1), 30, 30, Q=1, R=1, G=1)
