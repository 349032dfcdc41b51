"""Step tests with two controls and two signals."""

import functools

import control as ct
import numpy as np
import pytest

import pycontrol_leqg as lq
from oracles import disk_margin
from pycontrol_leqg.identification.fitted_model import log_model
from pycontrol_leqg.identification.process.process_fit import ProcessFit
from step_logs import TruePlant, s, steps
from two_loops import two_loop_test


@functools.cache
def fitted(seed):
    test = two_loop_test(seed)
    return test, lq.identify(test.data)


@pytest.mark.slow
def test_two_controls_and_two_signals():
    gains, lags, delays = np.array(
        [[[12.8, -18.9], [6.6, -19.4]], [[33.4, 42], [21.8, 28.8]], [[2, 6], [14, 6]]]
    )
    u = np.array([steps(1, 1, 0, 0, hold=150), steps(0, 1, 1, 0, hold=150)])
    y = 0.1 * np.random.default_rng(0).standard_normal(u.shape)
    for i, j in np.ndindex(2, 2):
        y[i] += TruePlant(gains[i, j] / (lags[i, j] * s + 1), int(delays[i, j])).answer(u[j])
    model = lq.identify(lq.Trajectories(y, u, dt=0.5))
    assert model.system.dcgain() == pytest.approx(gains, rel=0.03)
    assert model.delay == pytest.approx(delays / 2, abs=0.3)
    ctrl = lq.autotune(model)
    true = ct.tf(gains[..., None].tolist(), [[[lag / 2, 1] for lag in row] for row in lags])
    assert ctrl.certificate.holds
    assert lq.margins(lq.DelaySystem(true, delays / 2).sample(0.5), ctrl).disk > 0.6


@pytest.mark.parametrize("seed", [12, 13])
def test_no_plausible_model_follows_the_drift_to_any_gain(seed):
    test, model = fitted(seed)
    gains = np.array([one.system.dcgain() for one in [model, *model.plausible]])
    assert np.abs(gains - test.gains).max() < 1.5 * np.abs(test.gains).max()
    assert (np.linalg.det(gains) * np.linalg.det(test.gains) > 0).all()


def test_no_plausible_model_hides_a_slow_pole_beside_a_zero():
    test, model = fitted(13)
    refits = log_model(model).fit.refits(0.95)
    slowest = [
        one.times[0] for rows in refits for row in rows for one in row if one.structure.zeros
    ]
    assert max(slowest) <= test.data.inputs.shape[1] + 1


def test_a_rival_differs_from_the_best_fit_in_one_entry():
    for row in log_model(fitted(12)[1]).fit.rows:
        for rival in row.rivals:
            pairs = zip(rival.row, row.best.row, strict=True)
            assert sum(ours.structure != best.structure for ours, best in pairs) == 1


def test_the_order_of_the_controls_does_not_matter():
    test, model = fitted(12)
    other = lq.identify(lq.Trajectories(test.data.states, test.data.inputs[::-1], dt=1))
    assert other.system.dcgain()[:, ::-1] == pytest.approx(model.system.dcgain(), rel=0.01)


@pytest.mark.slow
def test_a_level_that_two_controls_fill_integrates_both():
    u = np.array([steps(1, 1, 0, 0, hold=250), steps(0, 1, 1, 0, hold=250)])
    level = TruePlant(1 / s / (10 * s + 1), 3).answer([0.01, 0.008] @ u)
    slow, found = 0.1j / len(level), []
    for seed in range(6):
        white, drift = np.random.default_rng(seed).standard_normal((2, len(level)))
        y = level + np.ptp(level) * (0.005 * white + 3e-4 * drift.cumsum())
        rates = np.ravel(lq.identify(lq.Trajectories(y, u))(slow) * slow)
        found.append(rates == pytest.approx([0.01, 0.008], rel=0.15))
    # Drift can make a level seem to settle in the end.
    assert sum(found) >= 5


def test_plant_samples_mix_the_refits_of_the_signals():
    _, model = fitted(13)
    samples, frequencies = log_model(model).plausible_plants(0.95, 0), np.array([1e-3, 0.1])
    assert len(np.unique(samples.choices, axis=0)) > 10 * len(model.plausible)
    together, which = samples.on_grid(frequencies).values, np.array([5, 300])
    assert samples.at(which, frequencies).values == pytest.approx(together[which, [0, 1]])


@pytest.mark.slow
def test_slow_cross_paths_that_reverse_the_gain_get_no_false_certificate():
    test = two_loop_test(19)
    design = {"gamma": np.inf, "Q": [1, 1, 1e-4, 1e-4], "R": 0.1, "integral_action": np.eye(2)}
    with pytest.warns(lq.LEQGWarning, match='probably unstable.*method="process" without lags'):
        ctrl = lq.learn_from_data(test.data, **design, lags="auto")
    assert not ctrl.certificate.holds and disk_margin(test.plant, ctrl, 100) == 0
    ctrl = lq.learn_from_data(test.data, **design, method="process")
    assert 0 < ctrl.certificate.margins.disk < disk_margin(test.plant, ctrl, 100)


def test_a_step_test_of_the_whole_state_needs_no_process_model(calls_of):
    fits, rng = calls_of(ProcessFit, "of"), np.random.default_rng(0)
    plant = ct.ss([[0.95, 0.02], [0.01, 0.9]], np.hstack([0.1 * np.eye(2)] * 2), np.eye(2), 0, 1)
    u = np.repeat(rng.standard_normal((2, 8)), 120, axis=1)
    x = ct.forced_response(plant, U=np.vstack([u, 0.1 * rng.standard_normal(u.shape)])).outputs
    assert lq.learn_from_data(lq.Trajectories(x, u), np.inf, Q=1, R=1).certificate.holds
    assert not fits
