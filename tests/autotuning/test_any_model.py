"""`autotune` on continuous models, dead times and measured responses, and the PID that it gives."""

import pickle
from functools import cache

import control as ct
import numpy as np
import pytest

import pycontrol_leqg as lq
from compiled import Compiled
from oracles import disk_margin, setpoint_step
from processes import WOOD_BERRY, Process, batch, blt_controller, column_load_error

s = ct.tf("s")
PROCESS = Process(1 / (5 * s + 1), 1.3)
PLANT = lq.DelaySystem(*PROCESS)
HEATER = ct.ss(0.6 / (140 * s + 1) / (20 * s + 1)).sample(1)


@cache
def tuned(form):
    return lq.autotune(PLANT, form=form, max_sensitivity=1.4)


def heater_log(noise):
    u = np.repeat([0.0, 50.0], [30, 770])
    y = ct.forced_response(HEATER, U=u).outputs
    return lq.Trajectories(y + noise * np.random.default_rng(0).standard_normal(800), u, dt=1)


@pytest.mark.parametrize("index", [1, 12, 30, 54, 66, 100, 120])
def test_a_pi_is_near_the_best_at_its_peak(index):
    process = batch()[index]
    ctrl = -ct.tf(lq.autotune(lq.DelaySystem(*process), form="PI", max_sensitivity=1.4))
    assert process.peak_sensitivity(ctrl) <= 1.4
    assert process.load_error(ctrl) < 1.1 * process.best_pi_error(1.4)


def test_a_pid_beats_amigo_and_the_default_does_no_worse():
    pid, default = (-ct.tf(tuned(form)) for form in ("PID", None))
    assert max(map(PROCESS.peak_sensitivity, (pid, default))) <= 1.4
    assert PROCESS.load_error(pid) < PROCESS.load_error(PROCESS.amigo())
    assert PROCESS.load_error(default) < 1.05 * PROCESS.load_error(pid)


def test_the_peak_replaces_the_default_margins_and_adds_to_given_ones():
    loose, both = (
        lq.autotune(PLANT, form="PI", max_sensitivity=3, **given).margins
        for given in ({}, {"phase_margin": 40})
    )
    assert loose.disk < 0.6 and loose.sensitivity <= 3 and both.disk > 0.727


def test_the_gains_are_the_continuous_controller():
    ctrl = tuned("PID")
    kp, ki, kd, lag, *_ = ctrl.pid
    assert ctrl.dt == 0 and lag <= kd / kp / 5
    assert ctrl(2j) == pytest.approx(-(kp + ki / 2j + kd * 2j / (lag * 2j + 1)))
    for text in ("parallel form", f"Ti = {kp / ki:.4g}", "u[0]/y[0]", "without the derivative's"):
        assert text in str(ctrl)


def test_the_noise_limit_of_a_continuous_controller_is_on_its_peak_gain():
    plant = 1 / (s + 1) ** 2
    ctrl = lq.autotune(plant, control_noise=7)
    assert 6 < ct.linfnorm(ct.feedback(ct.ss(*ct.ssdata(ctrl)), plant, 1))[0] <= 7


@pytest.mark.parametrize("form", ["PID", None])
def test_a_continuous_result_samples_runs_saves_and_exports(form, tmp_path):
    ctrl, plant = pickle.loads(pickle.dumps(tuned(form))), PLANT.sample(0.2)
    sampled = ctrl.sample(0.2)
    assert sampled.margins.disk == pytest.approx(disk_margin(plant, sampled), rel=1e-3)
    assert sampled.pid == (pytest.approx(ctrl.pid) if ctrl.pid else None)
    y = setpoint_step(plant, sampled.runner().step, 1.0, 300)
    assert y.max() < 1.12 and y[100:] == pytest.approx(1, abs=0.03)
    for one in (ctrl, sampled):
        one.save(tmp_path / "ctrl.json")
        loaded = lq.load(tmp_path / "ctrl.json")
        assert (loaded.pid, loaded.margins) == (one.pid, one.margins)
    compiled = Compiled(sampled, folder=tmp_path, precision="double")
    assert setpoint_step(plant, compiled.step, 1.0, 300) == pytest.approx(y)
    times, drawn = sampled.plot().axes[0, 0].lines[0].get_data()
    assert drawn == pytest.approx(np.interp(times, 0.2 * np.arange(300), y), abs=0.01)
    assert ctrl.plot().axes.shape == (2, 2)


def test_the_sampled_form_is_checked_with_the_delay():
    quick = lq.autotune(PLANT, form="PI", max_sensitivity=3)
    with pytest.warns(lq.LEQGWarning, match="disk margin falls"):
        quick.sample(0.6)
    with pytest.warns(lq.LEQGWarning, match="unstable"):
        quick.sample(6)


def test_no_figure_comes_from_the_pade_model():
    for name in ("cost", "hinf_norm", "closed_loop"):
        with pytest.raises(AttributeError, match="no state-space form"):
            getattr(tuned("PI"), name)


@pytest.mark.parametrize("dt", [0.5, 0.03, 1e-5])
def test_a_period_of_any_share_of_the_dead_time(dt):
    ctrl = lq.autotune(PLANT, form="PI", dt=dt, max_sensitivity=1.4)
    late = Process(PROCESS.system, PROCESS.delay + dt / 2)
    pi = ctrl.pid.kp + ctrl.pid.ki * (1 / s + dt / 2)
    assert ctrl.dt == dt and late.peak_sensitivity(pi) == pytest.approx(1.395, abs=0.015)


def test_the_column():
    ctrl = lq.autotune(lq.DelaySystem(*WOOD_BERRY), dt=1)
    assert disk_margin(lq.DelaySystem(*WOOD_BERRY).sample(1), ctrl) > 0.727
    assert column_load_error(ctrl) < 0.5 * column_load_error(blt_controller())


def test_an_uncertain_dead_time():
    family = lq.PlantFamily(lambda L: lq.DelaySystem(PROCESS.system, L), L=(0, 2))
    ctrl = -ct.tf(lq.autotune(family, form="PI", max_sensitivity=1.6))
    peaks = [Process(PROCESS.system, L).peak_sensitivity(ctrl) for L in np.linspace(0, 2, 9)]
    assert 1.55 < max(peaks) <= 1.6


@pytest.mark.parametrize("process", [PROCESS, Process(1 / s / (s + 1), 0.5)])
def test_a_measured_response(process):
    omega = np.geomspace(1e-3, 30, 200)
    noise = 1 + 0.005 * np.random.default_rng(0).standard_normal((200, 2)) @ [1, 1j]
    ctrl = lq.autotune(
        ct.frd(process.response(omega) * noise, omega), form="PI", max_sensitivity=1.4
    )
    assert "assumed to be stable" in str(ctrl)
    assert process.peak_sensitivity(-ct.tf(ctrl)) < 1.41
    assert process.load_error(-ct.tf(ctrl)) < 1.15 * process.best_pi_error(1.4)
    assert ctrl.sample(0.05).margins.sensitivity < 1.45


def test_a_plant_with_feedthrough_stands_a_small_delay():
    plant = (s + 2) / (s + 1)
    assert lq.margins(lq.DelaySystem(plant, 1e-6), lq.autotune(plant, form="PI")).stable


@pytest.mark.parametrize(
    ("source", "keywords", "cause"),
    [
        (PLANT.frequency_response(np.geomspace(1e-3, 30, 200)), {}, 'Give form="PI"'),
        (PLANT.frequency_response(np.geomspace(1e-3, 0.05, 50)), {"form": "PI"}, "too narrow"),
        (PLANT.frequency_response(np.geomspace(1e-3, 30, 6)), {"form": "PI"}, "too coarse"),
        (PLANT, {"max_sensitivity": 1}, "max_sensitivity must be"),
        (PLANT, {"dt": -1}, "dt must be"),
        (HEATER, {"dt": 2}, "sampled at 1"),
        (heater_log(0.1), {"dt": 2.4}, "nearest is dt=2"),
        (ct.tf(2, 1, 0), {}, "plain gain"),
    ],
)
def test_bad_input_names_its_cause(source, keywords, cause):
    with pytest.raises(lq.ProblemError, match=cause):
        lq.autotune(source, **keywords)


@pytest.mark.parametrize("form", ["PID", None])
def test_a_log_at_a_longer_period(form):
    ctrl = lq.autotune(heater_log(0.05), form=form, dt=10)
    true = disk_margin(ct.ss(0.6 / (140 * s + 1) / (20 * s + 1)).sample(10), ctrl)
    assert ctrl.dt == ctrl.model.dt == 10 and ctrl.certificate.holds
    assert ctrl.certificate.margins.disk < true < 1.3 * ctrl.margins.disk


@pytest.mark.parametrize("noise", [0.5, 0.005])
def test_the_pid_can_be_typed_in_and_starts_from_cold_as_well_as_a_pi(noise):
    pi, pid = (lq.autotune(heater_log(noise), form=form) for form in ("PI", "PID"))
    kp, _, kd, lag, *_ = pid.pid
    assert (kd > 0) == (noise < 0.1) and lag <= kd / kp / 5
    errors = [
        np.abs(37 - setpoint_step(HEATER, ctrl.runner((0, 100)).step, 37.0, 1200)).sum()
        for ctrl in (pi, pid)
    ]
    assert errors[1] <= errors[0]


def test_a_peak_between_the_points_of_the_search_is_aimed_for_again():
    process = Process(1 / (s + 1) / (0.01 * s + 1) ** 2)
    ctrl = lq.autotune(process.system, form="PID", max_sensitivity=1.4)
    assert process.peak_sensitivity(-ct.tf(ctrl)) <= 1.4
