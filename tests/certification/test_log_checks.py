"""Logs that would mislead a model are named, and sound ones are left alone."""

import re

import control as ct
import numpy as np
import pytest
from scipy.signal import lfilter

import benches
import pycontrol_leqg as lq
from benches import BAD_LOGS, RANDOM_BENCHES, findings_in, lag_log
from expected import may_have_findings, may_not_be_certified
from support.paper_plants import CART_POLE, THREE_STATE


def bad_log(name, seed=0):
    return BAD_LOGS[name][1](np.random.default_rng(seed))


def learn(data, **changes):
    return lq.learn_from_data(data, np.inf, **{"Q": 1, "R": 1, "lags": "auto", **changes})


@pytest.mark.parametrize("name", BAD_LOGS)
def test_each_trouble_is_named(name):
    assert all(BAD_LOGS[name][0] in findings_in(bad_log(name, seed)) for seed in range(3))


def test_a_smoother_that_takes_many_lags_to_fit_is_still_seen():
    assert np.mean([bool(findings_in(bad_log("Savitzky-Golay", seed))) for seed in range(12)]) > 0.9


@pytest.mark.slow
def test_sound_logs_are_seldom_flagged():
    logs = [
        family(np.random.default_rng(seed)).data
        for family in RANDOM_BENCHES.values()
        for seed in range(2)
    ]
    assert np.mean([bool(findings_in(data)) for data in logs]) <= 0.05


@pytest.mark.slow(one_case_in=2)
@pytest.mark.parametrize("plant", [THREE_STATE, CART_POLE], ids=lambda plant: plant.name)
def test_dither_that_is_small_beside_the_feedback_counts_if_the_plant_feels_it(plant):
    assert not any(findings_in(plant.record(seed, 400)) for seed in range(5))


@pytest.mark.parametrize("name", list(BAD_LOGS)[:7])
def test_a_log_that_misleads_is_not_certified(name):
    with pytest.warns(lq.LEQGWarning, match="would mislead.*(dither|raw signal|inputs_first)"):
        ctrl = learn(bad_log(name), Q=[1, 1e-3], integral_action="x[0]")
    assert (ctrl.certificate.holds, ctrl.certificate.stability) == (False, 0)
    assert "Finding" in str(ctrl.diagnostics)


def test_the_dither_that_is_advised_gives_a_certificate():
    size = bad_log("feedback, rounded").inputs.std() / 2
    data = benches.undithered(np.random.default_rng(0), lambda y: y.round(2), dither=size)
    ctrl = learn(data, Q=[1, 1e-3], integral_action="x[0]")
    assert ctrl.certificate.holds
    assert lq.margins(ct.tf(0.05, [1, -0.95], True), ctrl).stable


@pytest.mark.parametrize("name", ["clipping", "runs with gains of 1 and 4"])
@may_not_be_certified
@may_have_findings
def test_the_margins_allow_for_a_gain_that_varies(name):
    ctrl = learn(bad_log(name), R=1e-4)
    steepest = ct.tf(0.05 if name == "clipping" else 0.2, [1, -0.95], True)
    assert ctrl.certificate.margins.disk <= lq.margins(steepest, ctrl).disk


@may_not_be_certified
def test_a_tone_is_named_and_the_remedy_works():
    data = bad_log("a tone")
    statement = learn(data).certificate.statement
    assert not re.search("Do not run|dead time", statement)
    angles = float(re.search(r"at ([\d.]+) rad", statement)[1]) * np.arange(3000)
    waves = np.column_stack([np.cos(angles), np.sin(angles)])
    y = data.states[0] - waves @ np.linalg.lstsq(waves, data.states[0], rcond=None)[0]
    assert learn(lq.Trajectories(y, data.inputs)).certificate.holds


@pytest.mark.parametrize("family", [benches.square_root_plant, benches.badly_weighted])
@may_not_be_certified
@may_have_findings
def test_advice_works_when_followed(family):
    advised = 0
    for seed in range(6):
        data, design = family(np.random.default_rng(seed))
        certificate = lq.learn_from_data(data, **design).certificate
        if not certificate.holds:
            assert 'lags="auto"' not in certificate.statement
            changed = benches.followed(design, certificate.statement)
            assert lq.learn_from_data(data, **changed).certificate.holds
            advised += 1
    assert advised >= 3


def test_a_loop_that_misses_only_its_bound_is_first_said_to_be_stable():
    with pytest.warns(
        lq.LEQGWarning, match="^The certificate does not hold, but the loop is stable"
    ):
        ctrl = lq.learn_from_data(THREE_STATE.record(0, 1000), 0.75, Q=1, R=1)
    assert ctrl.certificate.margins.stable


def test_the_certified_margins_are_a_little_below_the_true_ones():
    plant, ratios = ct.tf(0.05, [1, -0.95, 0, 0], 0.1), []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        u = rng.standard_normal(1500)
        y = lfilter([0, 0, 1], 1, lag_log(rng, u, w=0.5))
        ctrl = learn(lq.Trajectories(y, u, dt=0.1), R=0.01)
        stated, true = ctrl.certificate.margins, lq.margins(plant, ctrl)
        ratios.append(stated.disk / true.disk)
        assert stated.delay < true.delay
        assert stated.sensitivity > true.sensitivity
    assert 0.8 < np.median(ratios) < 1
    assert np.sum(np.array(ratios) > 1) <= 1


def test_a_gain_that_drifts_within_one_log_is_named_and_allowed_for():
    rng = np.random.default_rng(0)
    u = rng.standard_normal(3000)
    data = lq.Trajectories(lag_log(rng, u, gain=np.linspace(1, 3, len(u))), u)
    with pytest.warns(lq.LEQGWarning, match="gain changes during the log"):
        ctrl = learn(data, R=0.01)
    assert "changing gain" in ctrl.diagnostics.findings
    assert ctrl.certificate.margins.disk < 0.9 * ctrl.margins.disk
