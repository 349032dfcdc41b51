"""`autotune`, judged on true plants by python-control."""

import pickle
import re
from dataclasses import replace

import control as ct
import numpy as np
import pytest
from scipy.signal import lfilter

import pycontrol_leqg as lq
from benches import BAD_LOGS, Bench, best_pi_error, load_error, tuning_bench
from expected import may_not_be_certified
from oracles import disk_margin
from pycontrol_leqg.autotuning import scores
from pycontrol_leqg.certification import certifier
from pycontrol_leqg.certification.feedback import Feedback
from pycontrol_leqg.identification.arx.plausible import PlantSamples
from pycontrol_leqg.identification.process.plausible import ProcessSamples
from pycontrol_leqg.identification.process_model import ProcessModel
from pycontrol_leqg.loop.systems import ListedStack

DISK, s = 2 * np.tan(np.radians(20)), ct.tf("s")
DATA, PLANT = tuning_bench(np.random.default_rng(0))


def sampled(plant, dt=0.1, delay=0):
    return ct.ss(plant.sample(dt) * ct.tf(1, np.eye(1, delay + 1)[0], dt))


def setpoint_step(ctrl, plant, steps=1500, signal=0):
    runner, (y0, u0) = ctrl.runner(), ctrl.operating_point or (0, 0)
    x, outputs = np.zeros(plant.nstates), []
    for _ in range(steps):
        outputs.append(plant.C @ x)
        u = runner.step(y0 + outputs[-1], y0 + np.eye(plant.noutputs)[signal]) - u0
        x = plant.A @ x + plant.B @ u
    return np.array(outputs)[:, signal]


def noise_gain(ctrl, plant):
    return ct.norm(ct.feedback(ct.ss(*ct.ssdata(ctrl), ctrl.dt), plant, sign=1), 2)


def logged(plant, gain=0.0, samples=2000):
    rng, bench = np.random.default_rng(0), Bench(plant.A, plant.B, 0.05 * plant.B, plant.C, 0.01)
    dither = np.repeat(rng.standard_normal((plant.ninputs, samples // 20)), 20, axis=1)
    return lq.Trajectories(*bench.run(rng, dither, gain=gain)[:2], dt=plant.dt)


@pytest.mark.slow(one_case_in=2)
@pytest.mark.parametrize("form", [None, "PID"])
def test_random_benches_are_certified_keep_their_margins_and_beat_the_best_pi(form):
    ratios = []
    for seed in range(5):
        data, plant = tuning_bench(np.random.default_rng(seed))
        ctrl = lq.autotune(data, form=form)
        step = setpoint_step(ctrl, plant)
        assert ctrl.certificate.holds
        assert ctrl.margins.disk >= DISK
        assert disk_margin(plant, ctrl) > 0.5
        assert ctrl.nstates <= 6
        assert setpoint_step(ctrl, ctrl.model[:, -1:]).max() < 1.1
        assert step[-1] == pytest.approx(1, abs=1e-3)
        ratios.append(load_error(plant, ctrl) / best_pi_error(plant, DISK))
    assert np.median(ratios) < 0.9


def test_a_pi_from_a_model_is_as_good_as_the_best_on_a_grid():
    ctrl = lq.autotune(PLANT, form="PI")
    assert disk_margin(PLANT, ctrl) >= DISK
    assert load_error(PLANT, ctrl) < 1.05 * best_pi_error(PLANT, DISK)
    assert (ctrl.pid.kd, ctrl.certificate, ctrl.weights) == (0, None, None)


MODELS = {
    "integrating": sampled(1 / s / (s + 1)),
    "unstable": sampled(1 / (s - 1) / (0.1 * s + 1), 0.02),
    "resonant": sampled(25 / (s + 1) / (s**2 + 0.1 * s + 25), 0.05),
    "inverse response": sampled((1 - 2 * s) / (s + 1) ** 2),
    "reverse acting, in odd units": sampled(-3e4 / (100 * s + 1) / (7 * s + 1), 1),
    "dead time": sampled(1 / (s + 1), delay=12),
}


@pytest.mark.slow(one_case_in=5)
@pytest.mark.parametrize("form", [None, "PID"])
@pytest.mark.parametrize("name", MODELS)
def test_models_as_people_type_them(name, form):
    plant = MODELS[name]
    ctrl = lq.autotune(ct.tf(plant), form=form)
    step = setpoint_step(ctrl, plant)
    assert disk_margin(plant, ctrl) >= DISK
    assert step.max() < 1.1
    assert step[-1] == pytest.approx(1, abs=0.01)
    if name == "dead time":
        assert disk_margin(sampled(1 / (s + 1), delay=13), ctrl) > 0.2


def test_a_model_that_is_sampled_fast_does_not_get_a_huge_gain():
    plant = sampled(2 / (100 * s + 1) / (10 * s + 1), 0.05)
    assert noise_gain(lq.autotune(plant), plant) < 60


def test_the_gains_give_the_runners_controls_by_the_documented_equation():
    ctrl = lq.autotune(sampled(1 / s / (s + 1)), form="PID")
    pid, dt, runner = ctrl.pid, ctrl.dt, ctrl.runner()
    assert min(pid.kd, pid.setpoint_filter_time) > 0
    r = integral = derivative = last = 0.0
    for y, setpoint in np.vstack([[0, 1], np.random.default_rng(0).standard_normal((30, 2))]):
        r += dt / (pid.setpoint_filter_time + dt) * (setpoint - r)
        integral += pid.ki * dt * (r - y)
        derivative = (pid.filter_time * derivative - pid.kd * (y - last)) / (pid.filter_time + dt)
        u, last = pid.kp * (pid.setpoint_weight * r - y) + integral + derivative, y
        assert runner.step(y, setpoint) == pytest.approx(u, abs=1e-6)


def test_the_weights_lead_on_to_the_other_designs():
    ctrl = lq.autotune(DATA)
    again = lq.learn_from_data(DATA, np.inf, **ctrl.weights)
    assert load_error(PLANT, again) == pytest.approx(load_error(PLANT, ctrl), rel=0.25)
    assert "integral_action=['x[0]']" in str(ctrl)
    ctrl = lq.autotune(plant := MODELS["integrating"])
    again = lq.output_feedback(plant, np.inf, **ctrl.weights)
    assert load_error(plant, again) == pytest.approx(load_error(plant, ctrl), rel=0.25)


@pytest.mark.parametrize("form", [None, "PI"])
def test_the_keywords_slow_and_quiet_the_loop(form):
    plant = sampled(2 / (5 * s + 1) / (s + 1), delay=2)
    quickest, slow = (lq.autotune(plant, form=form, response_time=time) for time in (None, 20))
    assert 0.1 * np.argmax(setpoint_step(slow, plant) > 0.9) == pytest.approx(22, abs=3)
    assert noise_gain(slow, plant) < noise_gain(quickest, plant) / 3
    assert 0.25 < noise_gain(lq.autotune(plant, form=form, control_noise=0.3), plant) <= 0.3
    assert disk_margin(plant, lq.autotune(plant, form=form, phase_margin=60)) > 2 / np.sqrt(3)


def test_the_logs_noise_moves_the_control_by_at_most_a_tenth_of_its_range():
    rng, plant = np.random.default_rng(0), ct.ss(0.95, 0.05, 1, 0, True)
    u = np.repeat(rng.standard_normal(100), 40)
    y = lfilter([0, 0.05], [1, -0.95], u) + 0.1 * rng.standard_normal(len(u))
    ctrl = lq.autotune(lq.Trajectories(y, u), form="PI")
    assert 0.1 * noise_gain(ctrl, plant) == pytest.approx(0.1 * np.ptp(u), rel=0.15)


@pytest.mark.slow
def test_a_list_and_a_family_keep_the_margin_on_every_plant():
    def plant(gain, lag):
        return sampled(gain / (lag * s + 1) / (0.3 * s + 1), delay=1)

    listed = [plant(1, 1), sampled(2 / (s + 1), delay=6)]
    ctrl = lq.autotune(listed)
    assert min(disk_margin(one, ctrl) for one in listed) >= DISK
    ctrl = lq.autotune(lq.PlantFamily(plant, gain=(0.5, 2), lag=(1, 3)), form="PI")
    assert min(disk_margin(plant(g, t), ctrl) for g in (0.5, 1, 2) for t in (1, 2, 3)) >= DISK
    assert "searched, not proved" in str(ctrl)


def test_a_familys_worst_plant_is_found_inside_its_box(monkeypatch):
    def plant(x):
        return sampled((1 + 3 * np.exp(-50 * (x - 0.25) ** 2)) / (s + 1), delay=3)

    family = lq.PlantFamily(plant, x=(0, 1))
    assert disk_margin(plant(0.25), lq.autotune(family, form="PI")) >= DISK
    monkeypatch.setattr("pycontrol_leqg.autotuning.autotune._FAMILY_ROUNDS", 1)
    with pytest.warns(lq.LEQGWarning, match=r"did not settle.*x=0\.2"):
        lq.autotune(family, form="PI")


@pytest.mark.slow
def test_two_loops_from_a_log():
    plant = ct.ss(np.diag([0.95, 0.9]), [[0.05, 0.03], [-0.04, 0.1]], np.diag([1, 100]), 0, 1)
    ctrl = lq.autotune(logged(plant))
    assert ctrl.certificate.holds
    assert disk_margin(plant, ctrl) > 0.6
    assert [setpoint_step(ctrl, plant, signal=i)[-1] for i in (0, 1)] == pytest.approx([1, 1])


def test_an_unstable_plant_from_a_closed_loop_log():
    plant = sampled(1 / (s - 1), 0.05)
    ctrl = lq.autotune(logged(plant, gain=3))
    assert ctrl.certificate.holds
    assert disk_margin(plant, ctrl) > 0.6


def test_a_margin_that_cannot_be_had_is_told_with_one_that_can():
    plant = sampled(1 / (s - 1), delay=4)
    with pytest.warns(lq.LEQGWarning, match="best controller that was found") as caught:
        ctrl = lq.autotune(plant, form="PID")
    assert 0 < disk_margin(plant, ctrl) < DISK
    offered = re.findall(r"(\w+_margin)=([\d.]*\d)", str(caught[0].message))
    assert lq.autotune(
        plant, form="PID", **{name: float(one) for name, one in offered}
    ).margins.stable


def test_a_log_without_excitation_gets_a_controller_and_the_next_experiment():
    with pytest.warns(lq.LEQGWarning, match="Record again, with dither or steps"):
        ctrl = lq.autotune(BAD_LOGS["feedback, rounded"][1](np.random.default_rng(0)), form="PI")
    assert not ctrl.certificate.holds


def weak_log(size, rows=300, seed=0):
    rng = np.random.default_rng(seed)
    u = size * np.repeat(rng.choice([-1.0, 1.0], rows // 20), 20)
    return lq.Trajectories(lfilter([0, 0.1], [1, -0.9], u + rng.standard_normal(len(u))), u)


@pytest.fixture
def with_lags(monkeypatch):
    monkeypatch.setattr(ProcessModel, "unsuitable", "it is switched off")


@pytest.mark.parametrize("seed", [1, 2])
def test_the_longer_log_that_is_advised_gives_a_certificate_with_no_larger_steps(seed):
    with pytest.warns(lq.LEQGWarning, match="steps of the present size") as caught:
        assert not lq.autotune(weak_log(0.05, seed=seed), form="PI").certificate.holds
    rows = int(re.search(r"again for ([\d,]+) samples", str(caught[0].message))[1].replace(",", ""))
    assert lq.autotune(weak_log(0.05, rows, seed), form="PI").certificate.holds


@pytest.fixture
def blind_search(monkeypatch, with_lags):
    """One that is shown the model alone, and so is too bold."""
    other_plants = certifier.Certifier.other_plants

    def only_the_model(certifier):
        plants = other_plants(certifier)
        return replace(plants, errors=0 * plants.errors)

    monkeypatch.setattr(certifier.Certifier, "other_plants", only_the_model)


@may_not_be_certified
def test_the_certificate_holds_just_if_half_the_margin_does_whatever_the_search_saw(blind_search):
    logs = map(weak_log, (0.5, 1.2, 2, 10))
    certificates = [lq.autotune(log, form="PI", control_noise=9).certificate for log in logs]
    shares = np.array([one.margins.disk for one in certificates]) / DISK
    assert [one.holds for one in certificates] == list(shares >= 0.5)
    assert ((shares > 0.05) & (shares < 0.5)).any()
    assert shares.max() > 0.5


@pytest.mark.parametrize("kind", [PlantSamples, ProcessSamples])
def test_the_search_never_sees_the_certificates_own_samples(kind, monkeypatch, request):
    if kind is PlantSamples:
        request.getfixturevalue("with_lags")
    searched, judged = [], []
    on_grid, loops = kind.on_grid, Feedback.loops
    monkeypatch.setattr(Feedback, "loops", lambda *given: judged.append(given[1]) or loops(*given))
    monkeypatch.setattr(
        kind, "on_grid", lambda *given: searched.append(given[0]) or on_grid(*given)
    )
    lq.autotune(DATA, form="PI")
    draws = "errors" if kind is PlantSamples else "weights"
    assert not np.isin(getattr(searched[0], draws), getattr(judged[0], draws)).any()


def test_every_plant_of_a_list_must_pass_the_check(monkeypatch):
    plants = [sampled(gain / (s + 1), delay=3) for gain in (1, 30)]
    # A search that is blind to the second plant.
    response = ListedStack._response
    monkeypatch.setattr(
        ListedStack, "_response", lambda self, _, grid: response(self, self.systems[0], grid)
    )
    with pytest.raises(lq.ConvergenceError, match="failed the check"):
        lq.autotune(plants, form="PI")


def test_a_peak_that_the_searchs_grid_misses_does_not_cost_the_margin(monkeypatch):
    monkeypatch.setattr(scores, "_LOG_STEP", 0.7)
    monkeypatch.setattr(scores, "_EVEN_STEPS", (8, 8))
    assert disk_margin(PLANT, lq.autotune(PLANT, form="PI")) >= DISK


def test_the_same_call_gives_the_same_controller_which_pickles_and_saves(tmp_path, capsys):
    ctrl = lq.autotune(DATA, form="PID", progress=True)
    assert capsys.readouterr().err
    ctrl.save(tmp_path / "pid.json")
    for twin in (
        pickle.loads(pickle.dumps(ctrl)),
        lq.load(tmp_path / "pid.json"),
        lq.autotune(iter([DATA]), form="PID"),
    ):
        assert twin.pid == ctrl.pid
        np.testing.assert_array_equal(
            setpoint_step(twin, PLANT, 50), setpoint_step(ctrl, PLANT, 50)
        )


TWO_SENSORS = ct.ss(np.eye(2) / 2, [[1], [2]], np.eye(2), 0, 1)


@pytest.mark.parametrize(
    ("source", "keywords", "message"),
    [
        (sampled((s + 2) / (s + 1)), {}, "delay of one step"),
        (sampled(s / (s + 1) ** 2), {}, "steady gain is singular"),
        (TWO_SENSORS, {}, r"track=\['y\[0\]'\]"),
        (TWO_SENSORS, {"track": "speed"}, "track has"),
        (TWO_SENSORS, {"track": "y[0]", "form": "PI"}, "one measured signal and one control"),
        (sampled(1 / (s - 1) / (s - 2)), {"form": "PI"}, "No PI controller.*Leave out form"),
        (ct.ss(np.eye(7) / 2, np.eye(7), np.eye(7), 0, 1), {}, "up to 12 signals"),
        (PLANT, {"form": "PD"}, "form"),
        (PLANT, {"response_time": -1}, "response_time"),
        (PLANT, {"control_noise": [1, 2]}, "control_noise"),
        (PLANT, {"control_noise": 0}, "control_noise"),
        ("run.csv", {}, "Trajectories"),
    ],
    ids=range(12),
)
def test_what_cannot_be_tuned_is_named(source, keywords, message):
    with pytest.raises(lq.LEQGError, match=message):
        lq.autotune(source, **keywords)


def test_a_validation_model_that_no_controller_suits_gives_way_to_the_fit(with_lags):
    data, plant = tuning_bench(np.random.default_rng(51))
    with pytest.warns(lq.LEQGWarning, match="does not hold"):
        ctrl = lq.autotune(data, form="PI")
    assert lq.margins(plant, ctrl).stable


def test_a_slow_mode_that_the_control_does_not_move_leaves_the_certificate_alone(with_lags):
    data, plant = tuning_bench(np.random.default_rng(77))
    ctrl = lq.autotune(data, form="PI")
    assert ctrl.certificate.holds and lq.margins(plant, ctrl).disk > ctrl.certificate.margins.disk
