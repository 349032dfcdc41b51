"""Output feedback, against LQG, hinfsyn, frequency integrals and finite differences."""

import copy
import pickle

import control as ct
import numpy as np
import pytest

import pycontrol_leqg as lq
from expected import may_be_singular
from oracles import Case, close, distance, norm_of, with_sensors
from pycontrol_leqg.synthesis.output.two_games import TwoGames

every_kind = pytest.mark.parametrize(
    ("dt", "estimator"), [(0, "current"), (0.1, "current"), (0.1, "predictor")]
)
both_timebases = pytest.mark.parametrize("dt", [0, 0.1])
SENSORS = np.random.default_rng(1).standard_normal((2, 4))
SPLIT = {"nmeas": 2, "ncon": 2}


def ordinary(dt, C=SENSORS, D=0):
    case = Case.random(0, dt=dt)
    return case, ct.ss(case.A, case.B, C, D, dt), {"Q": 1, "R": 1, "G": case.G, "RN": 0.04}


def generalized(seed, dt, direct=True):
    """Three disturbances, three cost outputs, and every feedthrough block."""
    rng = np.random.default_rng(seed)
    A, B, C, D = (rng.standard_normal(shape) for shape in ((3, 3), (3, 5), (5, 3), (5, 5)))
    D[:3, :3] *= 0.3 * direct
    return ct.ss(A / 2, B, C, D, dt)


def entropy(loop, gamma, points=3000):
    angles = np.pi * (np.arange(points) + 0.5) / points
    at, weights = np.exp(1j * angles), 1.0
    if not loop.dt:
        at, weights = 3j * np.tan(angles / 2), 1.5 / np.cos(angles / 2) ** 2
    resolved = np.linalg.solve(at[:, None, None] * np.eye(loop.nstates) - loop.A, loop.B[None])
    gains = np.linalg.svd(loop.C @ resolved + loop.D, compute_uv=False)
    return -(gamma**2) * (np.log1p(-((gains / gamma) ** 2)).sum(axis=1) * weights).mean()


@both_timebases
def test_an_infinite_bound_is_lqr_with_lqe(dt):
    case, plant, keywords = ordinary(dt)
    ctrl = lq.output_feedback(plant, np.inf, **keywords, estimator="predictor" if dt else "current")
    K = ct.lqr(plant, np.eye(4), np.eye(2))[0]
    M = (ct.dlqe if dt else ct.lqe)(case.A, case.G, SENSORS, np.eye(2), 0.04 * np.eye(2))[0]
    for found, expected in zip(
        ct.ssdata(ctrl), (case.A - case.B @ K - M @ SENSORS, M, -K, 0), strict=True
    ):
        np.testing.assert_allclose(found, expected, atol=1e-8)


def test_the_current_estimator_at_an_infinite_bound_is_the_kalman_filter():
    case, plant, keywords = ordinary(0.1)
    P = ct.dlqe(case.A, case.G, SENSORS, np.eye(2), 0.04 * np.eye(2))[1]
    update = P @ SENSORS.T @ np.linalg.inv(SENSORS @ P @ SENSORS.T + 0.04 * np.eye(2))
    expected = -ct.dlqr(plant, np.eye(4), np.eye(2))[0] @ update
    assert distance(lq.output_feedback(plant, np.inf, **keywords).D, expected) < 1e-9


@every_kind
@pytest.mark.parametrize("seed", range(3))
def test_the_cost_is_a_frequency_integral_and_is_stationary(dt, estimator, seed):
    plant = generalized(seed, dt, direct=dt > 0)
    ctrl = lq.output_feedback(plant, relative_gamma=1.3, **SPLIT, estimator=estimator)
    assert ctrl.cost == pytest.approx(entropy(close(plant, ctrl), ctrl.gamma), rel=1e-6)
    assert ctrl.D.any() == (dt > 0 and estimator == "current")
    rng = np.random.default_rng(0)
    for _ in range(3):
        nudges = [1e-5 * M * rng.standard_normal(M.shape) for M in ct.ssdata(ctrl)]
        up, here, down = (
            entropy(
                close(
                    plant,
                    ct.ss(*(M + sign * d for M, d in zip(ct.ssdata(ctrl), nudges, strict=True))),
                ),
                ctrl.gamma,
            )
            for sign in (1, 0, -1)
        )
        # Any slope would swamp the curvature, over so short a step.
        assert abs(up - down) < 0.1 * (up + down - 2 * here)


@every_kind
@pytest.mark.parametrize("seed", range(4))
def test_the_bound_is_met_near_its_limit_and_refused_below(dt, estimator, seed):
    plant, keywords = generalized(seed, dt), {**SPLIT, "estimator": estimator}
    smallest = lq.gamma_min(plant, **keywords)
    ctrl = lq.output_feedback(plant, relative_gamma=1.002, **keywords)
    assert ctrl.gamma == pytest.approx(1.002 * smallest, rel=1e-9)
    assert smallest < norm_of(close(plant, ctrl)) < ctrl.gamma
    assert ctrl.hinf_norm == pytest.approx(norm_of(close(plant, ctrl)), rel=1e-6)
    with pytest.raises(lq.InfeasibleError) as caught:
        lq.output_feedback(plant, 0.999 * smallest, **keywords)
    assert caught.value.gamma_min == smallest


@pytest.mark.parametrize("seed", range(3))
def test_the_limit_is_that_of_hinfsyn(seed):
    plant = generalized(seed, 0)
    peers, _, claimed, _ = ct.hinfsyn(plant, 2, 2)
    # Its poles reach 5e9, and linfnorm is then 1% out. So the loop is closed at each frequency.
    points = 1j * np.geomspace(1e-3, 1e3, 300)
    P, K = (np.moveaxis(system(points), -1, 0) for system in (plant, peers))
    closing = K @ np.linalg.solve(np.eye(2) - P[:, -2:, -2:] @ K, P[:, -2:, :-2])
    reached = np.linalg.norm(P[:, :-2, :-2] + P[:, :-2, -2:] @ closing, 2, axis=(1, 2)).max()
    # Its controller can miss the bound that it claims. Where it does not, this pins ours down.
    if close(plant, peers).poles().real.max() >= 0:
        reached = np.inf
    assert claimed * (1 - 1e-4) < lq.gamma_min(plant, **SPLIT) < reached * (1 + 1e-4)


@both_timebases
def test_a_limit_that_a_resonance_sets_agrees_with_bisection(dt, monkeypatch):
    plant = ct.ss([[0, 1], [-4, -0.3]], [[0], [1]], [[1, 0]], 0)
    plant, keywords = plant.sample(dt) if dt else plant, {"Q": 1, "R": 1, "G": [0, 1], "RN": 4}
    quick = lq.gamma_min(plant, **keywords)
    honest = TwoGames.slack
    for guess in (None, -1.0, 1.0):
        # Rough solutions that are always wrong, one way or the other, must not change the answer.
        def slack(games, gamma, accurate, guess=guess):
            return honest(games, gamma, True) if accurate else guess

        monkeypatch.setattr(TwoGames, "slack", slack)
        monkeypatch.setattr(TwoGames, "lower_bound", 1e-3)
        assert lq.gamma_min(plant, **keywords) == pytest.approx(quick, rel=1e-5)
        assert lq.output_feedback(plant, relative_gamma=1.1, **keywords).gamma == pytest.approx(
            1.1 * quick, rel=1e-5
        )


@both_timebases
def test_a_perfect_sensor_of_the_whole_state_tends_to_leqg(dt):
    case, plant, keywords = ordinary(dt, np.eye(4))
    best = lq.leqg(plant, relative_gamma=1.5, **case.keywords)
    excess = [
        lq.output_feedback(plant, best.gamma, **{**keywords, "RN": RN}).cost / best.cost - 1
        for RN in (1e-4, 1e-6, 1e-8)
    ]
    assert excess[0] > 5 * excess[1] > 25 * excess[2] > 0
    assert excess[2] < 1e-2


@every_kind
def test_both_ways_of_stating_it_agree_and_feedback_closes_the_loop(dt, estimator):
    through = np.array([[0.3, 0], [0.1, -0.2]])
    case, plant, keywords = ordinary(dt, D=through)
    ctrl = lq.output_feedback(plant, relative_gamma=1.2, **keywords, estimator=estimator)
    whole = with_sensors(case, SENSORS, 0.2)
    whole.D[-2:, -2:] = through
    twin = lq.output_feedback(whole, ctrl.gamma, **SPLIT, estimator=estimator)
    assert distance(twin(0.3 + 1j), ctrl(0.3 + 1j)) < 1e-8
    expected = np.poly(ctrl.closed_loop.A)
    np.testing.assert_allclose(
        np.poly(ct.feedback(plant, ctrl, sign=1).A), expected, rtol=1e-6, atol=1e-9
    )
    assert ctrl.closed_loop.input_labels == ["w[0]", "w[1]", "v[0]", "v[1]"]
    assert (ctrl.input_labels, ctrl.output_labels, ctrl.dt) == (
        plant.output_labels,
        plant.input_labels,
        dt,
    )


@every_kind
@pytest.mark.parametrize("integrands", [[0, 1], "y[1]", ["y[1]"]])
def test_integral_action_leaves_no_steady_error(dt, estimator, integrands):
    case, plant, keywords = ordinary(dt, D=0.1 * np.eye(2))
    ctrl = lq.output_feedback(
        plant, relative_gamma=1.2, **keywords, integral_action=integrands, estimator=estimator
    )
    assert ctrl.state_labels[-2:] == ["xhat[3]", "integral[0]"]
    wrong = ct.ss(case.A, 1.001 * case.B, SENSORS, plant.D, dt)
    steady = ct.feedback(wrong, ctrl, sign=1).dcgain()
    np.testing.assert_allclose(steady[1], 0, atol=1e-9)
    assert ctrl.hinf_norm < ctrl.gamma


@both_timebases
def test_integral_action_is_the_limit_of_measuring_leaky_integrators(dt):
    case, plant, keywords = ordinary(dt)
    ctrl = lq.output_feedback(plant, relative_gamma=1.3, **keywords, integral_action=[1, 0])
    whole = with_sensors(case, SENSORS, 0.2)
    A = np.block([[case.A, np.zeros((4, 1))], [SENSORS[:1], (dt > 0) - 1e-5]])
    C = np.block([[np.zeros((1, 4)), 1], [whole.C, np.zeros((8, 1))]])
    leaky = ct.ss(A, np.vstack([whole.B, whole.D[6]]), C, np.pad(whole.D, ((1, 0), (0, 0))), dt)
    assert lq.output_feedback(leaky, ctrl.gamma, **SPLIT).cost == pytest.approx(ctrl.cost, rel=1e-3)


@both_timebases
@pytest.mark.parametrize("RN", [0.04, None])
@may_be_singular
def test_the_answer_does_not_depend_on_units(dt, RN):
    case, plant, keywords = ordinary(dt)
    expected = lq.output_feedback(plant, relative_gamma=1.2, **{**keywords, "RN": RN})
    x, u, y, time = 10.0 ** np.array([-5, 0, 3, 6]), 1e4, 1e-6, 1 if dt else 1e5
    scaled = ct.ss(
        time * case.A * x / x[:, None], time * case.B * u / x[:, None], SENSORS * x / y, 0, dt
    )
    units = {"Q": x**2, "R": u**2, "G": time * case.G / x[:, None], "RN": RN and RN / y**2}
    ctrl = lq.output_feedback(scaled, relative_gamma=1.2, **units)
    assert ctrl.gamma == pytest.approx(expected.gamma, rel=1e-5 if RN else 5e-3)


def mixed_sensitivity(*weights):
    return ct.augw(ct.tf(200, np.convolve([10, 1], [0.0025, 0.1, 1])), *weights)


def test_mixed_sensitivity_gives_a_controller_that_can_be_sampled():
    plant = mixed_sensitivity(ct.tf([1 / 1.5, 10], [1, 1e-3]), ct.tf(1, 1))
    ctrl = lq.output_feedback(plant, relative_gamma=1.01, nmeas=1, ncon=1)
    assert norm_of(close(plant, ctrl)) < ctrl.gamma
    assert np.abs(ctrl.poles()).max() < 1e4
    # So near the smallest bound, even this period costs more than the 1% that was spare.
    with pytest.warns(lq.LEQGWarning, match="breaks the bound"):
        sampled = ctrl.sample(1e-3)
    loop = close(plant.sample(1e-3), sampled)
    assert np.abs(loop.poles()).max() < 1
    assert sampled.hinf_norm == pytest.approx(norm_of(loop), rel=1e-6)


def test_a_generalized_plant_may_be_a_transfer_function():
    lag, one, zero = ([1], [1, 1]), ([1], [1]), ([0], [1])
    entries = [[lag, lag], [zero, one], [one, lag]]
    plant = ct.tf(*([[entry[part] for entry in row] for row in entries] for part in (0, 1)))
    ctrl = lq.output_feedback(plant, relative_gamma=1.1, nmeas=1, ncon=1)
    assert norm_of(close(ct.ss(plant), ctrl)) < ctrl.gamma


DOUBLE = ct.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0, inputs="force", outputs="position")


@pytest.mark.parametrize(
    ("change", "added", "absent"),
    [
        ({"RN": None}, r"sensor noise of variance \S+ on position", "weight|every state"),
        ({"R": 0}, r"a weight R of \S+ on force", "noise|every state"),
        ({"Q": [0, 1]}, "a weight on every state.*imaginary axis", "noise|R of"),
        ({"G": [1, 0]}, "noise on every state", "weight|sensor"),
        ({"R": 0, "RN": 0}, "on force; and sensor noise", "every state"),
    ],
)
def test_a_singular_problem_gets_only_what_it_lacks(change, added, absent):
    keywords = {"Q": 1, "R": 1, "G": [0, 1], "RN": 0.01, **change}
    for call in (
        lq.gamma_min,
        lq.risk_tradeoff,
        lambda *a, **k: lq.output_feedback(*a, relative_gamma=1.1, **k),
    ):
        with pytest.warns(lq.LEQGWarning, match=f"^(?!.*({absent})).*{added}") as caught:
            result = call(DOUBLE, **keywords, nmeas=1)
        assert len(caught) == 1
    assert result.hinf_norm < result.gamma
    assert ct.feedback(DOUBLE, result, sign=1).poles().real.max() < 0


def test_regularizing_costs_little():
    limit = lq.leqg(DOUBLE, np.inf, Q=1, R=1, G=[0, 1]).cost
    with pytest.warns(lq.LEQGWarning, match="singular"):
        assert limit < lq.output_feedback(DOUBLE, np.inf, Q=1, R=1, G=[0, 1]).cost < 1.03 * limit


def test_in_discrete_time_a_noiseless_sensor_may_need_nothing():
    plant = ct.ss(2, 1, 1, 0, 1)
    assert lq.output_feedback(plant, 3, Q=1, R=1, G=1).cost == pytest.approx(
        lq.leqg(plant, 3, Q=1, R=1, G=1).cost
    )


@pytest.mark.parametrize(("dt", "letter"), [(0, "s"), (1, "z")])
@pytest.mark.parametrize(
    ("B", "C", "fault"), [([0, 1], [1, 1], "stabilizable"), ([1, 1], [0, 1], "detectable")]
)
def test_a_mode_that_no_controller_can_help_is_named(dt, letter, B, C, fault):
    plant = ct.ss(np.diag([1.5, -0.5]), np.c_[B], [C], 0, dt)
    with pytest.raises(lq.InfeasibleError, match=f"not {fault}.*{letter} = 1.5 "):
        lq.output_feedback(plant, relative_gamma=2, Q=1, R=1, G=1, RN=1)


@pytest.mark.parametrize("spoil", [0, 1.3])
def test_a_wrong_controller_never_comes_back(spoil, monkeypatch):
    _, plant, keywords = ordinary(0)
    gamma, right = 1.05 * lq.gamma_min(plant, **keywords), TwoGames.controller

    def wrong(self, gamma):
        found = right(self, gamma)
        return found and (found[0], found[1], spoil * found[2], found[3])

    monkeypatch.setattr(TwoGames, "controller", wrong)
    with pytest.raises(lq.ConvergenceError):
        lq.output_feedback(plant, gamma, **keywords)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"nmeas": 3}, "nmeas is 3.*2 output"),
        ({"Q": None, "R": None}, "give Q and R.*or nmeas"),
        ({"Q": None, "R": None, "nmeas": 2}, "at least one must be the cost"),
        ({"RN": -1}, "RN must be positive"),
        ({"RN": [1, 1, 1]}, "each measurement"),
        ({"estimator": "smoother"}, "estimator must be one of"),
        ({"G": None}, "no disturbance"),
        ({"integral_action": [1, 0, 0, 0]}, "each measured signal"),
        ({"integral_action": ["speed"]}, r"'speed'.*'y\[0\]'"),
        ({"name": "a.b"}, "without a dot"),
        ({"sys": ct.tf(1, [1, 1])}, "transfer function has none"),
    ],
)
def test_bad_input_is_named(change, message):
    _, plant, keywords = ordinary(0)
    keywords = {"sys": plant, **keywords, **change}
    with pytest.raises(lq.ProblemError, match=message):
        lq.output_feedback(keywords.pop("sys"), 1e3, **keywords)


def test_an_estimator_without_sensors_is_refused():
    with pytest.raises(lq.ProblemError, match="needs nmeas or RN"):
        lq.gamma_min(DOUBLE, Q=1, R=1, G=1, estimator="predictor")


@every_kind
def test_the_tradeoff_ends_at_lqg(dt, estimator):
    _, plant, keywords = ordinary(dt)
    curve = lq.risk_tradeoff(plant, **keywords, estimator=estimator)
    assert (np.diff(curve.hinf_norm) > 0).all()
    assert (np.diff(curve.h2_cost) < 0).all()
    lqg = lq.output_feedback(plant, np.inf, **keywords, estimator=estimator)
    assert curve.h2_cost[-1] == pytest.approx(ct.norm(lqg.closed_loop, 2) ** 2)
    assert curve.plot().lines[0, 0][1].get_label().startswith("LQG")


def test_every_design_takes_a_name_and_the_result_can_be_copied():
    case, plant, keywords = ordinary(0.1)
    designs = (lq.leqg, lq.dual_loop, lq.leqg_policy_iteration, lq.hinf_initial_gain)
    assert {design(plant, 1e3, **case.keywords, name="c").name for design in designs} == {"c"}
    data = lq.collect_data(ct.ss(0.5, 1, 1, 0, 1), 500, noise_cov=1, rng=0)
    assert lq.learn_from_data(data, 50, Q=1, R=1, name="c").name == "c"
    lq.register_methods()
    ctrl = plant.output_feedback(1e3, **keywords, name="c")
    for twin in (copy.deepcopy(ctrl), pickle.loads(pickle.dumps(ctrl))):
        assert (twin.name, twin.cost, twin.hinf_norm, str(twin)) == (
            "c",
            ctrl.cost,
            ctrl.hinf_norm,
            str(ctrl),
        )
    assert ctrl.history is ctrl.model is ctrl.certificate is None
