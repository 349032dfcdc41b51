"""The certificate and robust=True, against an independent small-gain test."""

import re

import control as ct
import numpy as np
import pytest
from scipy.optimize import minimize, minimize_scalar

import pycontrol_leqg as lq
from oracles import Case, SmallGain, distance
from paper_plants import CART_POLE, THREE_STATE


def learn(data, gamma, **keywords):
    return lq.learn_from_data(data, gamma, Q=1, R=1, **keywords)


def best_level(region, K, gamma):
    return minimize_scalar(lambda s: region.level(K, gamma, np.exp(s)), bounds=(-10, 4)).fun


def quoted_samples(message):
    return int(re.search(r"About\s([\d,]+)\ssamples", str(message))[1].replace(",", ""))


@pytest.mark.parametrize("method", ["identify", "off-policy"])
@pytest.mark.parametrize("confidence", [0.5, 0.999])
def test_the_certified_gamma_is_where_the_small_gain_test_turns(method, confidence):
    data = THREE_STATE.record(1)
    ctrl = learn(data, 5, method=method, confidence=confidence)
    region, certificate = SmallGain(data, confidence), ctrl.certificate
    assert (certificate.holds, certificate.confidence) == (True, confidence)
    assert best_level(region, ctrl.K, certificate.gamma) < 1
    assert best_level(region, ctrl.K, 0.99 * certificate.gamma) > 1
    sentence = " ".join(str(certificate).split())
    assert re.search(rf"holds.*{100 * confidence:g}%.*large-sample.*linear.*white noise", sentence)


def test_plants_on_the_edge_of_the_set_meet_the_certified_gamma():
    data, rng = THREE_STATE.record(2), np.random.default_rng(0)
    ctrl, region = learn(data, 5), SmallGain(data)
    edges = (np.linalg.qr(rng.standard_normal((9, 3)))[0].T for _ in range(100))
    worst = max(region.plant(Delta).norm(ctrl.K) for Delta in edges)
    assert ctrl.hinf_norm < worst < ctrl.certificate.gamma


@pytest.mark.parametrize("recorded", [True, False])
def test_certified_gains_hold_on_the_true_plant_even_from_short_records(recorded):
    case = Case(np.array([[0.7]]), np.array([[1.0]]), np.array([[0.5]]))
    claims = failures = 0
    for seed in range(100):
        run = lq.collect_data(case.sys, 25, G=case.G, noise_cov=0.1 * recorded, rng=seed)
        data = run if recorded else lq.Trajectories(run.states, run.inputs)
        ctrl = lq.learn_from_data(data, relative_gamma=2, Q=1, R=1, confidence=0.9)
        claims += ctrl.certificate.gamma < np.inf
        failures += case.norm(ctrl.K) > ctrl.certificate.gamma
    assert claims > 50
    assert failures <= 0.1 * claims


def test_a_failure_warns_with_advice_that_works():
    data = THREE_STATE.record(0, 1000)
    with pytest.warns(lq.LEQGWarning, match="does not hold.*larger gamma") as caught:
        certificate = learn(data, 0.9).certificate
    assert not certificate.holds
    assert learn(data, 1.02 * certificate.gamma).certificate.holds
    needed = quoted_samples(caught[0].message)
    assert learn(THREE_STATE.record(1, 3 * needed), 0.9).certificate.holds
    assert not learn(THREE_STATE.record(1, needed // 3), 0.9).certificate.holds


@pytest.mark.parametrize("seed", range(2))
def test_robust_covers_the_set_at_a_small_price(seed):
    data = CART_POLE.record(seed, 30000)
    nominal, robust = learn(data, 10), learn(data, 10, robust=True)
    assert (nominal.certificate.holds, robust.certificate.holds) == (False, True)
    region = SmallGain(data)
    assert 0.998 < best_level(region, robust.K, 10) < 1
    assert Case.of(CART_POLE).norm(robust.K) < 10
    assert nominal.cost < robust.cost < 1.05 * nominal.cost


def test_robust_is_as_cheap_as_a_general_optimizer_can_make_it():
    data = CART_POLE.record(0, 30000)
    nominal, robust, region = learn(data, 10), learn(data, 10, robust=True), SmallGain(data)
    fitted = region.plant(np.zeros((4, 9)))

    def excess(point):
        cost = lq.evaluate_gain(fitted.sys, robust.K * point[:4], 10, **fitted.keywords).cost
        return min(cost / nominal.cost - 1, 10)

    def slack(point):
        return 0.998 - region.level(robust.K * point[:4], 10, np.exp(point[4]))

    scaling = minimize_scalar(lambda s: -slack([1, 1, 1, 1, s]), bounds=(-10, 4)).x
    best = minimize(
        excess,
        [1, 1, 1, 1, scaling],
        method="SLSQP",
        bounds=[(0.8, 1.2)] * 4 + [(scaling - 2, scaling + 2)],
        constraints={"type": "ineq", "fun": slack},
        options={"eps": 1e-6, "ftol": 1e-8},
    )
    assert slack(best.x) > -1e-5
    assert robust.cost / nominal.cost - 1 < 1.2 * best.fun


def test_robust_keeps_a_nominal_gain_that_is_already_certified():
    data = THREE_STATE.record(0)
    assert distance(learn(data, 5, robust=True).K, learn(data, 5).K) == 0


@pytest.mark.parametrize("gamma", [10, np.inf])
def test_robust_refuses_with_advice_that_works(gamma):
    with pytest.raises(lq.DataError, match="No gain") as caught:
        learn(CART_POLE.record(0, 4000), gamma, robust=True)
    data = CART_POLE.record(1, 2 * quoted_samples(caught.value))
    assert learn(data, gamma, robust=True).certificate.holds


def test_excitation_is_the_share_that_other_signals_leave():
    data = CART_POLE.record(0)
    others = np.vstack([data.states[:, :-1], data.disturbances, np.ones(10000)]).T
    u = data.inputs[0]
    own = u - others @ np.linalg.lstsq(others, u, rcond=None)[0]
    assert learn(data, 10).diagnostics.excitation["u[0]"] == pytest.approx(own.std() / u.std())


def test_a_delayed_input_is_noticed_although_its_residual_is_white():
    delayed = ct.ss([[0.5, 0.3], [0, 0]], [[1], [1]], np.eye(2), 0, 1)
    run = lq.collect_data(delayed, 3000, noise_cov=[0.1, 0], rng=0)
    data = lq.Trajectories(run.states[:1], run.inputs)
    with pytest.warns(lq.LEQGWarning, match=r"correlated.*'u\[0\]' 1 step.*lags"):
        ctrl = learn(data, 50)
    assert (ctrl.certificate.holds, ctrl.certificate.gamma) == (False, np.inf)
    assert "not white" in str(ctrl.diagnostics)
    with pytest.raises(lq.DataError, match=r"white residuals.*lags"):
        learn(data, 50, robust=True)
    assert learn(data, 50, lags=2).certificate.holds
