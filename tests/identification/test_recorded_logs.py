"""Logs that mislead get no false certificate, and sound logs are not refused."""

import re

import control as ct
import numpy as np
import pytest
from scipy.signal import lfilter

import experiments
import pycontrol_leqg as lq
import recorded
from pycontrol_leqg.autotuning import autotune
from pycontrol_leqg.identification.arx_model import ArxModel
from pycontrol_leqg.identification.process import structure_choice
from step_logs import HEATER, TruePlant, s, steps
from step_tests import step_test

may_warn = pytest.mark.filterwarnings("ignore::pycontrol_leqg.LEQGWarning")


def findings(model):
    return re.findall(r"Finding, ([a-z ]+):", str(model))


def noise(size, rows, seed=0):
    return np.random.default_rng(seed).normal(0, size, rows)


def response(plant, u, dt=1):
    return np.asarray(ct.forced_response(ct.ss(plant).sample(dt), U=u).outputs)


@may_warn
@pytest.mark.slow(one_case_in=3)
@pytest.mark.parametrize("form", ["PID", None])
@pytest.mark.parametrize("make", [recorded.flexible_link, recorded.oven])
def test_the_link_and_the_oven_get_a_stable_loop(make, form):
    plant, log = make()
    ctrl = lq.autotune(log, form=form)
    assert ctrl.certificate.holds and recorded.is_stable(plant, ctrl)


def test_a_noise_filter_does_not_absorb_an_integrator_and_a_notch():
    plant, log = recorded.flexible_link()
    model, frequencies = lq.identify(log), np.array([1, 10, 20, 40])
    expected = abs(plant(np.exp(0.002j * frequencies)))
    assert abs(model(1j * frequencies)) == pytest.approx(expected, rel=0.02)


@pytest.mark.slow
def test_misfit_is_warned_of_and_never_certified(monkeypatch):
    monkeypatch.setattr(structure_choice, "with_resonance", lambda *given: None)
    log = recorded.flexible_link()[1]
    with pytest.warns(lq.LEQGWarning, match="misfit that the controls explain.*ARX model"):
        assert lq.identify(log).dt == 0.002
    with pytest.warns(lq.LEQGWarning, match="misfit that the controls explain"):
        model = lq.identify(log, delay=0)
    with pytest.warns(lq.LEQGWarning, match="The process model misses"):
        assert not lq.autotune(model, form="PID").certificate.holds


@pytest.mark.parametrize("seed", [5, 11, 17, 23])
def test_a_plant_that_only_cools_has_no_response(seed):
    with pytest.raises(lq.DataError, match="cannot be told from noise and drift"):
        lq.identify(recorded.loaded(experiments.mishap(seed)))


@may_warn
@pytest.mark.slow(one_case_in=3)
@pytest.mark.parametrize("seed", [22, 28, 46])
def test_a_clipped_valve_is_found_and_the_margin_is_true(seed):
    test = experiments.mishap(seed)
    ctrl = lq.autotune(recorded.loaded(test), form="PID")
    assert ctrl.certificate.holds and "is clipped" in str(ctrl.certificate)
    assert recorded.scored(test, ctrl)[0] > recorded.DISK / 2


@pytest.mark.slow(one_case_in=3)
@pytest.mark.parametrize("seed", [1, 25, 37])
def test_a_pulse_from_the_first_row_asks_for_the_keyword_that_mends_it(seed):
    test = experiments.mishap(seed)
    with pytest.raises(lq.DataError, match="initial_inputs=0"):
        lq.identify(recorded.loaded(test))
    assert recorded.verdict(test, "PID", initial_inputs=0) == "good"


def test_a_step_at_the_first_row_asks_for_it_too():
    y = HEATER.answer(np.ones(700)) + noise(0.002, 700)
    with pytest.raises(lq.DataError, match="initial_inputs"):
        lq.identify(lq.Trajectories(y, np.full(700, 30.0), dt=1))
    model = lq.identify(lq.Trajectories(y, np.full(700, 30.0), dt=1, initial_inputs=29))
    assert HEATER.error_of(model, 0.02) < 0.02


@pytest.mark.slow(one_case_in=5)
@pytest.mark.parametrize("seed", range(5))
def test_a_slow_sensor_gets_a_controller_at_its_own_period(seed):
    plant, u = TruePlant(2 / (60 * s + 1) / (12 * s + 1), 3), np.repeat([0.0, 1], [60, 840])
    y = np.where(np.arange(900) % 20, np.nan, plant.answer(u) + noise(0.02, 900, seed))
    table = {"t": np.arange(900.0), "y": y, "u": u}
    log = lq.Trajectories.from_frame(table, outputs="y", inputs="u", time="t", resample=True)
    ctrl = lq.autotune(log, form="PID")
    held = lq.DelaySystem(plant.system, 3).sample(20)
    assert ctrl.dt == 20 and ctrl.certificate.holds and recorded.is_stable(held, ctrl)


@may_warn
@pytest.mark.parametrize(
    ("plant", "dt", "late"), [(0.76 / (0.4 * s + 1), 0.033, 1), ((s + 0.1) / (s + 1), 0.1, 0)]
)
def test_a_control_that_comes_before_its_measurement_names_the_keyword(plant, dt, late):
    u = np.repeat(np.random.default_rng(0).uniform(-1, 1, 60), 15)
    y = (response(plant, u, dt) + noise(0.002, len(u)))[late:]
    with pytest.raises(lq.DataError, match=r"inputs_first=True, which mends that.*feedthrough"):
        lq.identify(lq.Trajectories(y, u[: len(y)], dt=dt))
    model = lq.identify(lq.Trajectories(y, u[: len(y)], dt=dt, inputs_first=True))
    assert model(np.exp(0.5j * dt) if model.dt else 0.5j) == pytest.approx(plant(0.5j), rel=0.1)


def test_a_smoothed_signal_is_not_told_to_use_that_keyword():
    u = np.repeat(np.random.default_rng(0).uniform(-1, 1, 60), 15)
    y = np.convolve(response(1 / (5 * s + 1), u), np.ones(11) / 11, "same") + noise(1e-3, len(u))
    with pytest.raises(lq.DataError, match="a filter that looks ahead"):
        lq.identify(lq.Trajectories(y, u))


@pytest.mark.slow(one_case_in=2)
@pytest.mark.parametrize("seed", [7, 15])
def test_a_chirp_in_the_set_point_gives_a_good_controller(seed):
    assert recorded.verdict(experiments.experiment(seed), "PID") == "good"


@pytest.mark.slow
def test_a_slow_chirp_under_feedback_gives_a_model():
    model = lq.identify(recorded.flexible_link(2, np.inf, 2.5)[1])
    assert model.fit > 0.999 and not findings(model)


def test_the_inverse_of_a_controller_is_not_taken_for_the_plant():
    load = response(1 / (200 * s + 1) ** 2, noise(1, 4000))
    y = load / load.std() + noise(0.002, 4000, 1)
    with pytest.raises(lq.DataError, match="no real excitation"):
        lq.identify(lq.Trajectories(y, np.round(-3 * y, 2)))


@pytest.mark.slow(one_case_in=5)
@pytest.mark.parametrize("seed", range(10))
def test_a_chirp_is_not_said_to_be_anticipated(seed):
    plant, u = 1 / (0.2 * s + 1) / (0.03 * s + 1), np.sin(2.5 * np.pi * np.arange(0, 4, 0.002) ** 2)
    y = response(plant, u, 0.002) + noise(0.003, len(u), seed)
    model = lq.identify(lq.Trajectories(y, u, dt=0.002))
    assert model(10j) == pytest.approx(plant(10j), rel=0.01) and not findings(model)


@may_warn
@pytest.mark.slow(one_case_in=2)
@pytest.mark.parametrize("size", [0.2, 0.05, 0.01, 0])
def test_fewer_poles_give_the_best_simulation_however_clean_the_log(size):
    model = lq.identify(HEATER.log(np.repeat([0.0, 100], [30, 700]), size), poles=1)
    found = model.system.dcgain(), model.delay.item(), -1 / model.system.poles().item().real
    assert found == pytest.approx((0.6, 29, 146), rel=0.04)


def four_levels(hold):
    """Return the model of a lag of a tenth of the `hold`, with a dead time of a 25th of it."""
    u, pole = np.repeat([0.0, 1, -1, 0.5], hold), np.exp(-10 / hold)
    y = np.append(np.zeros(hold // 25), lfilter([0, 2 * (1 - pole)], [1, -pole], u))[: len(u)]
    return lq.identify(lq.Trajectories(y + noise(0.02, len(u)), u, dt=1))


def test_long_levels_give_no_finding():
    assert not findings(four_levels(2500))


@pytest.mark.slow
def test_the_averaging_of_a_million_rows_is_not_taken_for_a_lag():
    model = four_levels(250_000)
    delays = [one.delay.item() for one in model.plausible]
    assert len(model.system.poles()) == 1 and min(delays) < 10_000 < max(delays)


def test_the_range_of_a_staircases_gains_covers_them():
    levels = np.cumsum([0, 2.8, 1.7, 0.9, 0.8])
    y = response(1 / (20 * s + 1), steps(*levels, hold=150)) + noise(0.01, 790)
    model = lq.identify(lq.Trajectories(y, steps(1, 2, 3, 4, 5, hold=150)))
    low, high = map(float, re.search(r"is (\S+) to (\S+) times the fitted", str(model)).groups())
    gain = model.system.dcgain()
    assert low * gain < 0.05 and 2.7 < high * gain < 3.5 and "down to 0.25 times" in str(model)


@pytest.mark.slow
def test_an_encoders_ringing_is_no_hum_and_its_counts_keep_to_the_noise_limit():
    plant, count = 0.012 / (0.243 * s**2 + 0.062 * s + 1), 2 * np.pi / 2048
    u = np.repeat([0.0, 20], [1000, 30_000])
    y = count * np.round(response(plant, u, 0.001) / count)
    ctrl = lq.autotune(lq.Trajectories(y, u, dt=0.001), form="PID")
    loop = ct.feedback(ct.ss(*ct.ssdata(ctrl), 0.001), ct.ss(plant).sample(0.001), 1)
    assert not ctrl.diagnostics.findings and ct.norm(loop, 2) * count / 12**0.5 < 2.05


def test_dropped_rows_do_not_spoil_the_fit():
    u = steps(1, 0, hold=1500)
    y = HEATER.answer(u) + noise(0.005, len(u))
    kept = np.random.default_rng(1).uniform(size=len(u)) > 0.004
    table = {"t": np.flatnonzero(kept), "y": y[kept], "u": u[kept]}
    with pytest.warns(lq.LEQGWarning):
        log = lq.Trajectories.from_frame(table, outputs="y", inputs="u", time="t")
    assert lq.identify(log).fit > 0.999


@may_warn
def test_a_signal_that_repeats_the_last_control_prints():
    u = np.repeat(np.random.default_rng(0).uniform(-1, 1, 40), 20)
    y = response(1 / (10 * s + 1), u) + noise(0.01, len(u))
    model = lq.identify(lq.Trajectories([y, np.append(u[0], u[:-1])], u))
    assert "explains" in str(model) and (model.fit > 0.99).all()


@pytest.mark.slow
def test_a_slower_controller_is_certified_where_the_quickest_just_misses(monkeypatch):
    monkeypatch.setattr(autotune, "Constraints", _bold(autotune.Constraints))
    log = TruePlant(1 / (50 * s + 1), 3).log(steps(1, hold=300), noise=0.05)
    ctrl = lq.autotune(log, form="PID", control_noise=np.inf)
    assert ctrl.certificate.holds
    assert 1 < float(re.search(r"has (\S+) times its IAE", str(ctrl))[1]) < 3


def _bold(constraints):
    return lambda *given: constraints(*given, kept_margin=0.45)


@may_warn
@pytest.mark.slow(one_case_in=3)
@pytest.mark.parametrize(
    ("seed", "text"),
    [(64, "is stuck"), (45, "jumps in 1 row"), (26, "has backlash"), (46, "has backlash")],
)
def test_a_sensors_fault_and_backlash_are_found_and_allowed_for(seed, text):
    test = recorded.another_mishap(seed)
    ctrl = lq.autotune(recorded.loaded(test), form="PID")
    assert text in ctrl.certificate.statement and recorded.scored(test, ctrl)[0] > 0.5


@pytest.mark.slow
def test_interpolated_rows_are_refused_with_advice_that_works():
    test = recorded.another_mishap(60)
    with pytest.raises(lq.DataError, match=r"interpolated.*NaN between"):
        lq.identify(recorded.loaded(test))
    is_corner = np.abs(np.diff(test.y, 2, prepend=np.inf, append=np.inf)) > 1e-9
    test.y[~is_corner] = np.nan
    test.y[-1] = np.nan
    assert recorded.verdict(test, "PID") == "good"


@pytest.mark.slow
def test_sound_logs_get_no_correction():
    tests = [*map(step_test, range(140)), *map(experiments.experiment, range(48))]
    logs = [ArxModel.of(recorded.loaded(test), False) for test in tests]
    assert not any(
        one.log.corrections or "interpolated" in one.diagnostics.findings for one in logs
    )


@pytest.mark.slow(one_case_in=2)
@pytest.mark.parametrize("seed", [27, 63])
def test_no_loop_leans_on_the_timing_of_a_move_between_two_readings(seed):
    assert recorded.verdict(experiments.mishap(seed), None) == "good"


@pytest.mark.parametrize(("lead", "is_assumed"), [(5, True), (200, False)])
def test_rest_is_named_as_an_assumption_only_where_it_is_one(lead, is_assumed):
    ctrl = lq.autotune(HEATER.log(steps(1, lead=lead), noise=0.002), form="PI")
    assert ("at rest before" in ctrl.certificate.statement) == is_assumed


@pytest.mark.slow
def test_an_integrators_pulse_from_the_first_row_is_not_taken_for_a_negative_gain():
    assert recorded.verdict(experiments.mishap(73), "PID", initial_inputs=0) == "good"
