"""Learning from exact data and from the whole state, and the keywords for a simulator."""

import pickle

import control as ct
import gymnasium
import numpy as np
import pytest
from scipy.stats import t

import few_samples
import pycontrol_leqg as lq
from expected import may_not_be_certified
from oracles import distance
from pycontrol_leqg.certification.feedback import Feedback
from pycontrol_leqg.identification import arx_model
from pycontrol_leqg.loop import stack
from simulators import as_log, exact_log, integrators, learned, random_plant
from support.paper_plants import CART_POLE, THREE_STATE


def learn(data, gamma=None, **keywords):
    return lq.learn_from_data(data, gamma, Q=1, R=1, **keywords)


def cart_pole(samples=2000):
    K = ct.dlqr(CART_POLE.sys, np.eye(4), 1)
    return lq.collect_data(CART_POLE.sys, samples, K=K, exploration=10, noise_cov=1e-6, rng=0)


@pytest.mark.parametrize("full_state", [True, False])
@pytest.mark.parametrize(
    ("n", "dt", "recorded"), [(4, 0.1, False), (3, 0.01, True), (4, 1e-3, True)]
)
def test_exact_integrators_are_certified(n, dt, recorded, full_state):
    ctrl = learn(exact_log(*integrators(n, dt), recorded, full_state), relative_gamma=3)
    assert ctrl.certificate.holds and ctrl.certificate.stability == 1


@may_not_be_certified
@pytest.mark.parametrize("recorded", [True, False])
def test_singular_residuals_raise_no_finding(recorded):
    logs = (exact_log(*random_plant(seed), recorded, False, 1500, seed) for seed in range(12))
    found = [learn(log, np.inf) for log in logs]
    assert not any(one.diagnostics.findings for one in found)
    assert sum(one.certificate.holds for one in found) >= 11


def test_a_sweep_that_does_not_settle_gives_up_and_says_so(monkeypatch):
    rough = np.random.default_rng(0)
    monkeypatch.setattr(stack, "_MAX_ADDED", 1000)
    monkeypatch.setattr(stack, "wrapped", lambda turns: turns + rough.normal(size=turns.shape))
    data = THREE_STATE.record(0, 500)
    with pytest.warns(lq.LEQGWarning, match="nothing is known.*gave up"):
        assert learn(data, 5).certificate.status == "unknown"
    lazy = learn(data, np.inf).certificate
    assert lazy.holds and "gave up" in lazy.statement and lazy.gamma == np.inf


@may_not_be_certified
def test_the_share_of_stable_plants_is_the_posteriors_and_is_seldom_wrong(monkeypatch):
    monkeypatch.setattr("pycontrol_leqg.learning.advice.Adviser.__call__", lambda *_: "")
    trials = [few_samples.trial("random-36", seed) for seed in range(60)]
    found = [learned(one, gamma=np.inf) for one in trials]
    stable = np.isfinite([one.cost(ctrl.K) for one, ctrl in zip(trials, found, strict=True)])
    said, holds = np.transpose(
        [(one.certificate.stability, one.certificate.holds) for one in found]
    )
    assert abs(said.mean() - stable.mean()) < 0.12
    assert holds.sum() >= 8 and (~stable[holds > 0]).sum() <= 1


def test_the_posterior_of_one_state_is_students_t():
    data = lq.collect_data(ct.ss(1.0, 1, 1, 0, 1), 6, noise_cov=1, rng=3)
    with pytest.warns(lq.LEQGWarning):
        ctrl = learn(data, np.inf, offset=False, confidence=0.999)
    x, Z = data.states[0], np.vstack([data.states[:, :-1], data.inputs])
    (F, squares, *_), J = np.linalg.lstsq(Z.T, x[1:], rcond=None), np.append(1, -ctrl.K)
    pole = t(4, F @ J, np.sqrt(squares[0] / 4 * J @ np.linalg.solve(Z @ Z.T, J)))
    assert ctrl.certificate.stability == pytest.approx(pole.cdf(1) - pole.cdf(-1), abs=0.012)


@pytest.mark.parametrize("kept", [[0, 2, 3], [0, 2], [0, 1, 2]])
def test_a_missing_velocity_contradicts_full_state(kept):
    data = cart_pole()
    log = lq.Trajectories(data.states[kept], data.inputs, full_state=True)
    with pytest.warns(lq.LEQGWarning, match="not the whole state"):
        ctrl = learn(log, np.inf)
    assert (ctrl.diagnostics.findings, ctrl.certificate.status) == (("hidden state",), "unknown")


@pytest.mark.slow
def test_one_episode_without_full_state_takes_it_from_all():
    data = THREE_STATE.record(0, 2000)
    assert "whole state" in learn([data, data], np.inf).certificate.statement
    assert "whole state" not in learn([data, *as_log(data)], np.inf).certificate.statement


@pytest.mark.parametrize("samples", [200, 700])
@pytest.mark.parametrize("seed", range(3))
def test_mujocos_pendulum_is_certified_and_balanced(samples, seed):
    env = gymnasium.make("InvertedPendulum-v5")
    data = lq.collect_data(env, samples, exploration=0.3, rng=seed)
    ctrl, (x, _) = learn(data), env.reset(seed=seed)
    assert ctrl.certificate.holds
    for _ in range(500):
        x, _, fell, *_ = env.step(-ctrl.K @ x)
        assert not fell
    with pytest.warns(lq.LEQGWarning, match="full_state=True"):
        assert learn(as_log(data)).certificate.status == "unknown"


def test_the_norms_and_margins_wait_until_they_are_read(calls_of):
    sweeps, ctrl = calls_of(Feedback, "loops"), learn(cart_pole(), np.inf)
    assert ctrl.certificate.status == "holds" and not sweeps
    copy = pickle.loads(pickle.dumps(ctrl)).certificate
    assert copy == ctrl.certificate and 0 < copy.margins.disk < ctrl.margins.disk
    assert ctrl.hinf_norm < copy.gamma < np.inf
    with pytest.raises(AttributeError):
        copy.holds = False


@may_not_be_certified
def test_the_status_names_each_verdict_and_survives_a_file(tmp_path):
    data = cart_pole()
    noisy = data.states + 0.02 * np.random.default_rng(0).standard_normal(data.states.shape)
    cases = {
        "holds": learn(data, np.inf),
        "doubtful": learned(few_samples.trial("chain3-30", 0)),
        "unstable": learned(few_samples.trial("chain8-120", 0), gamma=np.inf),
        "unknown": learn(lq.Trajectories(noisy, data.inputs, full_state=True), np.inf),
    }
    for status, ctrl in cases.items():
        ctrl.save(tmp_path / "ctrl.json")
        assert (
            ctrl.certificate.status == lq.load(tmp_path / "ctrl.json").certificate.status == status
        )


@pytest.mark.parametrize("method", ["least-squares", "identify", "off-policy", "process"])
def test_no_confidence_skips_the_certificate_and_the_checks(method, monkeypatch, tmp_path):
    data = lq.collect_data(ct.ss(0.9, 1, 1, 0, 1), 300, G=0.1, noise_cov=0.01, rng=0)
    K = learn(data, np.inf, method=method).D
    monkeypatch.setattr(arx_model, "check_state_log", None)
    ctrl = learn(data, np.inf, method=method, confidence=None)
    assert ctrl.certificate is ctrl.diagnostics is None and distance(ctrl.D, K) == 0
    assert "no certificate" in str(ctrl) and ctrl.model.ninputs >= 2
    ctrl.save(tmp_path / "ctrl.json")
    assert lq.load(tmp_path / "ctrl.json").certificate is None


@pytest.mark.parametrize("full_state", [True, False])
@pytest.mark.parametrize("G", ["controls", [[0], [0.02], [0], [0]]], ids=["controls", "matrix"])
def test_a_stated_disturbance_is_designed_for_and_certified(G, full_state):
    data = cart_pole(20_000)
    ctrl = learn(data if full_state else as_log(data), relative_gamma=1.5, G=G)
    problem = {"Q": 1, "R": 1, "G": CART_POLE.sys.B if G == "controls" else G}
    assert distance(ctrl.K, lq.leqg(CART_POLE.sys, relative_gamma=1.5, **problem).K) < 0.05
    true = lq.evaluate_gain(CART_POLE.sys, ctrl.K, np.inf, **problem).hinf_norm
    assert ctrl.certificate.holds and 0.99 * true < ctrl.certificate.gamma < 1.2 * true


def test_a_stated_disturbance_replaces_a_recorded_one():
    ctrl = learn(THREE_STATE.record(0), relative_gamma=2, G=[[1], [0], [0]])
    assert ctrl.L.shape == (1, 3) and ctrl.model.ninputs == 4
    assert ctrl.certificate.gamma == pytest.approx(ctrl.hinf_norm, rel=0.1)


def test_model_free_lqr_needs_no_recorded_disturbance():
    plant = THREE_STATE.sys
    K = ct.dlqr(plant, np.eye(3), np.eye(3))[0]
    data = lq.collect_data(plant, 300, K=0.9 * K, rng=0)
    ctrl = learn(data, np.inf, method="off-policy", K0=0.9 * K)
    assert distance(ctrl.K, K) < 1e-6 and len(ctrl.history.K) > 2
