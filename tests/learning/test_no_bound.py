"""`learn_from_data` with no bound, where the disturbance is the fit's own error."""

import control as ct
import numpy as np
import pytest

import few_samples
import pycontrol_leqg as lq
from expected import may_not_be_certified
from oracles import distance
from pycontrol_leqg.learning import learned_design
from simulators import as_log, learned

SCALAR = ct.ss(1.05, 1, 1, 0, 1)


def trials(case, count):
    return [few_samples.trial(case, seed) for seed in range(1000, 1000 + count)]


def costs(case, count):
    """Return the true costs of our gains, and of LQR on the fit."""
    pairs = [
        (one.cost(learned(one, confidence=None).K), one.cost(one.certainty_equivalent()))
        for one in trials(case, count)
    ]
    return np.transpose(pairs)


def median_costs(case, count):
    return np.median(costs(case, count), axis=1)


@pytest.mark.parametrize(
    ("case", "cost"), [("chain3-30", 4.0), ("chain3-120", 2.1), ("chain8-600", 1.6)]
)
def test_short_records_give_stable_loops_where_lqr_on_the_fit_does_not(case, cost):
    ours, plain = costs(case, 30)
    assert np.isfinite(ours).sum() >= 27 > 20 > np.isfinite(plain).sum()
    assert np.median(ours) < cost


def test_ample_data_costs_no_more_than_lqr_on_the_fit():
    ours, plain = median_costs("masses-200", 60)
    assert ours < 1.03 * plain


def test_a_higher_gain_that_is_stable_on_fewer_plants_is_not_taken(monkeypatch):
    chosen = median_costs("random-36", 40)[0]
    monkeypatch.setattr(learned_design, "max", lambda cautious, *_, key: cautious, raising=False)
    assert chosen < median_costs("random-36", 40)[0]


def test_the_gain_solves_the_game_at_the_gamma_of_least_cost():
    trial = few_samples.trial("chain3-30", 0)
    ctrl, (F, noise, V) = learned(trial, offset=False, confidence=None), trial.fit()
    G = np.linalg.cholesky(noise)

    def solved(gamma):
        W = np.diag([1e-3] * 3 + [1] * 3 + [-(gamma**2)] * 3)
        W[:6, :6] += (1.15 * gamma) ** 2 * (V + V.T) / 2
        P, _, gains = ct.dare(
            F[:, :3], np.hstack([F[:, 3:], G]), W[:3, :3], W[3:, 3:], W[:3, 3:], np.eye(3)
        )
        return gains[:3], -(gamma**2) * np.log(np.linalg.det(np.eye(3) - G.T @ P @ G / gamma**2))

    K, cost = solved(ctrl.gamma)
    assert distance(ctrl.K, K) < 1e-7 and ctrl.cost == pytest.approx(cost)
    assert cost < min(solved(1.2 * ctrl.gamma)[1], solved(2 * ctrl.gamma)[1])
    assert ctrl.verify().agrees


@pytest.mark.parametrize("G", [None, 0.5])
def test_the_bound_holds_on_the_fitted_model_and_grows_with_the_data(G):
    gammas, lqr = [], ct.dlqr(SCALAR, 1, 1)[0]
    for samples in (50, 50_000):
        data = lq.collect_data(SCALAR, samples, K=0.5, G=G, noise_cov=1, rng=0)
        ctrl = lq.learn_from_data(data, Q=1, R=1)
        assert lq.evaluate_gain(ctrl.model, ctrl.K, ctrl.gamma, Q=1, R=1, ncon=1).admissible
        gammas.append(ctrl.gamma)
    assert gammas[1] > 3 * gammas[0] and distance(ctrl.K, lqr) < 0.02


def test_exact_data_gives_lqr_and_no_warning():
    ctrl = lq.learn_from_data(lq.collect_data(SCALAR, 20, episode_length=4, rng=0), Q=1, R=1)
    assert ctrl.gamma == np.inf and ctrl.certificate.holds
    assert distance(ctrl.K, ct.dlqr(SCALAR, 1, 1)[0]) < 1e-9


@pytest.mark.parametrize("nudge", [0, 1e-14])
def test_units_and_last_bits_do_not_change_the_gain(nudge):
    trial, units = few_samples.trial("chain3-120", 0), np.array([1e-6, 1.0, 1e5])
    data = [
        lq.Trajectories(x * units[:, None] * (1 + nudge), u * 1e3, full_state=True)
        for x, u in trial.episodes
    ]
    scaled = lq.learn_from_data(data, Q=1e-3 * units**-2, R=1e-6, confidence=None)
    assert distance(scaled.K * units / 1e3, learned(trial, confidence=None).K) < 1e-7


@may_not_be_certified
def test_robust_guards_against_more_error_until_it_is_certified_as_advised():
    rescued = 0
    for trial in trials("chain3-120", 8):
        first = learned(trial)
        if first.certificate.holds:
            assert distance(learned(trial, robust=True).K, first.K) == 0
        elif "robust=True" in first.certificate.statement:
            ctrl, rescued = learned(trial, robust=True), rescued + 1
            assert ctrl.certificate.holds and trial.cost(ctrl.K) < 10
    assert rescued >= 2


def test_robust_refuses_what_no_gain_can_certify():
    data = lq.collect_data(ct.ss(1.3, 0.01, 1, 0, 1), 20, noise_cov=1, episode_length=4, rng=0)
    with pytest.raises(lq.DataError, match=r"No gain was found that is certified\. As for"):
        lq.learn_from_data(data, Q=1, R=1, robust=True)


@pytest.mark.parametrize(
    "keywords",
    [
        {"lags": "auto"},
        {"lags": 3, "order": 1},
        {"lags": 2, "integral_action": "x[0]"},
        {"lags": 2, "gain_margin": 4, "phase_margin": 70},
        {"lags": 2, "outer_iterations": 20},
    ],
    ids=str,
)
def test_it_works_with_the_other_keywords(keywords):
    plant = ct.ss([[0.95, 0.1], [0, 0.7]], [[0], [1]], [[1, 0]], 0, 1)
    data = lq.collect_data(plant, 600, noise_cov=1e-3, rng=0)
    ctrl = lq.learn_from_data(lq.Trajectories(data.states[0], data.inputs), Q=1, R=1, **keywords)
    assert ctrl.certificate.holds and ctrl.hinf_norm < ctrl.gamma < np.inf
    assert lq.margins(plant, ctrl).disk > (1.1 if "gain_margin" in keywords else 0.3)
    assert ctrl.nstates == keywords.get("order", ctrl.nstates)


def test_without_full_state_it_is_judged_on_the_longer_model():
    data = as_log(lq.collect_data(SCALAR, 300, K=0.5, noise_cov=1, rng=0))
    assert "memory of up to" in lq.learn_from_data(data, Q=1, R=1).certificate.statement


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"method": "off-policy"}, "Give exactly one of gamma"),
        ({"method": "process"}, "Give exactly one of gamma"),
        ({"G": "controls"}, "G needs .* a bound"),
        ({"gamma": 9, "G": "inputs"}, 'or "controls"'),
        ({"gamma": 9, "G": np.ones((2, 2))}, "G"),
        ({"robust": True, "confidence": None}, "seeks a certificate"),
    ],
)
def test_keywords_that_do_not_go_together(keywords, message):
    with pytest.raises(lq.ProblemError, match=message):
        lq.learn_from_data(lq.collect_data(SCALAR, 30, K=1, rng=0), Q=1, R=1, **keywords)
