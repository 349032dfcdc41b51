import math
import pickle

import control as ct
import numpy as np
import pytest

import pycontrol_leqg as lq
from benches import load_error
from expected import may_not_be_certified
from step_logs import HEATER, TruePlant, s, steps


@pytest.fixture(scope="module")
def tuned():
    data = HEATER.log(steps(1), noise=0.003)
    return data, lq.autotune(data)


@pytest.mark.slow(one_case_in=3)
@pytest.mark.parametrize(
    ("plant", "u", "form"),
    [
        (TruePlant(-2 / (150 * s + 1), 200), steps(1, hold=1100, lead=3), None),
        (TruePlant(1 / (60 * s + 1) ** 5), steps(1, hold=900, lead=3), "PID"),
        (TruePlant(0.01 / s / (40 * s + 1), 10), steps(1, 0, hold=400), "PID"),
        (TruePlant((1 - 60 * s) / (100 * s + 1) / (40 * s + 1), 9), steps(1, hold=800), "PI"),
    ],
    ids=["long dead time", "early step", "integrating", "inverse response"],
)
def test_one_step_gives_a_certified_controller_as_quick_as_one_for_the_true_plant(plant, u, form):
    ctrl = lq.autotune(plant.log(u), form=form)
    assert ctrl.certificate.holds and plant.disk_margin(ctrl) > 0.55
    assert "designed on the process model" in str(ctrl)
    ideal = lq.autotune(lq.DelaySystem(plant.system, plant.delay), form="PI", dt=1)
    assert load_error(plant.with_chain(), ctrl) < 1.2 * load_error(plant.with_chain(), ideal)


def test_the_default_noise_limit_does_not_depend_on_when_the_step_came():
    plant = TruePlant(1 / (100 * s + 1), 1)
    logs = [plant.log(steps(1, hold=900, lead=lead), noise=0.02) for lead in (5, 900)]
    z = np.exp(1j * np.linspace(1e-4, np.pi, 20_000))
    for ctrl in (lq.autotune(data, form="PI") for data in logs):
        to_control = ctrl(z) / (1 - plant.sampled(z) / z * ctrl(z))
        assert 0.02 * np.sqrt(np.mean(np.abs(to_control) ** 2)) == pytest.approx(0.1, rel=0.1)


@pytest.mark.parametrize("share", [0.03, 0.004], ids=["in the model", "only in its error"])
def test_a_small_resonance_is_respected(share):
    mode = 1 / (16 * s**2 + 0.4 * s + 1)
    plant = TruePlant((1 - share) / (160 * s + 1) / (20 * s + 1) + share * mode, 12)
    ctrl = lq.autotune(plant.log(steps(1, 0, hold=900), noise=0.004), form="PID")
    assert ctrl.certificate.holds and plant.disk_margin(ctrl) > ctrl.certificate.margins.disk


def test_a_gain_that_differs_between_steps_is_found_and_allowed_for():
    u = steps(1, 0, -1, 0)
    data = HEATER.log(np.where(u > 0, 1.8 * u, u), noise=0.003)
    with pytest.warns(lq.LEQGWarning, match="changes from step to step"):
        ctrl = lq.autotune(lq.Trajectories(data.states, u), form="PID")
    assert ctrl.certificate.holds and TruePlant(1.8 * HEATER.system, 11).disk_margin(ctrl) > 0.364


def test_the_lags_are_chosen_where_they_predict_better():
    plant = TruePlant(
        1 / (20 * s + 1) + sum(0.02 * w**2 / (s**2 + 0.1 * w * s + w**2) for w in (0.4, 1))
    )
    ctrl = lq.autotune(
        plant.log(np.random.default_rng(0).standard_normal(2000), 1e-3, seed=1), form="PI"
    )
    assert "lag(s)" in str(ctrl) and ctrl.certificate.holds and plant.disk_margin(ctrl) > 0.6


@pytest.mark.slow
def test_a_signal_that_does_not_answer_need_not_if_it_is_not_tracked(tuned):
    y = [tuned[0].states[0], np.random.default_rng(1).standard_normal(640)]
    ctrl = lq.autotune(lq.Trajectories(y, tuned[0].inputs), track="x[0]")
    assert ctrl.certificate.holds


def test_a_fitted_model_stands_for_its_log(tuned):
    data, ctrl = tuned
    same = lq.autotune(lq.identify(data), name="oven")
    assert np.array_equal(same.D, ctrl.D) and same.certificate == ctrl.certificate
    assert same.name == "oven"
    assert "(20" not in str(lq.autotune(lq.identify(data, poles=1), form="PI", dt=4))


def test_it_runs_about_its_operating_point(tuned):
    runner, (A, B, C, _) = tuned[1].runner(limits=(0, 100)), ct.ssdata(HEATER.with_chain())
    x, y = 0 * B[:, 0], []
    for _ in range(1500):
        y.append(20 + C[0] @ x)
        x = A @ x + B @ (runner.step(y[-1], setpoint=21) - 30)
    assert y[-1] == pytest.approx(21, abs=1e-3) and max(y) < 21.12
    assert tuned[1].plot().axes[0, 0].collections


def test_a_long_dead_time_keeps_what_a_learned_controller_has(tmp_path):
    plant = TruePlant(1 / (40 * s + 1), 30)
    ctrl = pickle.loads(pickle.dumps(lq.autotune(plant.log(steps(1, hold=300)), form="PID")))
    assert ctrl.model.input_labels == ["w[0]", "w[1]", "u[0]"] and ctrl.model.nstates > 30
    assert lq.margins(ctrl.model[0, 2], ctrl).disk == pytest.approx(ctrl.margins.disk, rel=1e-3)
    assert ctrl.hinf_norm == pytest.approx(ct.linfnorm(ctrl.closed_loop)[0], rel=1e-4)
    ctrl.save(tmp_path / "c.json")
    assert ctrl.cost > 0 and lq.load(tmp_path / "c.json").certificate.holds


@may_not_be_certified
def test_the_weights_give_a_risk_sensitive_design(tuned):
    data, ctrl = tuned
    assert ctrl.weights["method"] == "process"
    plain = lq.learn_from_data(data, math.inf, **ctrl.weights)
    assert plain.certificate.holds and HEATER.disk_margin(plain) > 0.5
    wary = lq.learn_from_data(data, relative_gamma=1.5, **ctrl.weights, order="auto")
    assert ct.linfnorm(wary.closed_loop)[0] < wary.gamma < math.inf
    assert wary.certificate.stability == 1 and wary.nstates < plain.nstates


@may_not_be_certified
@pytest.mark.parametrize("delay", [4, 40])
def test_the_design_near_its_limit_meets_gamma_on_the_exact_dead_time(delay):
    plant = TruePlant(1 / (40 * s + 1), delay)
    data, weights = (
        plant.log(steps(1, 0, hold=300), 0.003),
        {"Q": 1, "R": 1e-3, "method": "process"},
    )
    ctrl = lq.learn_from_data(data, relative_gamma=1.02, **weights)
    (A, B, C, _), plain = ct.ssdata(ctrl.model), lq.learn_from_data(data, math.inf, **weights)
    # From [w; u] to [y; √R u; y].
    general = ct.ss(A, B, np.vstack([C, 0 * C, C]), np.outer([0, 1e-3**0.5, 0], [0, 0, 1]), 1)
    norms = [ct.linfnorm(general.lft(ct.ss(*ct.ssdata(one), 1), 1, 1))[0] for one in (ctrl, plain)]
    assert norms[0] < ctrl.gamma < norms[1] and ctrl.model.nstates > delay


def test_margins_on_a_dead_time_too_long_to_tune_on():
    plant = TruePlant(1 / (100 * s + 1), 130)
    problem = {"Q": [1, 1e-4], "integral_action": "x[0]", "method": "process"}
    problem |= {"gain_margin": 2, "phase_margin": 40}
    data = plant.log(steps(1, 0, hold=700), 0.002)
    # So quick a design on the Padé model is unstable on the exact one.
    with pytest.raises(lq.ConvergenceError, match="Use a larger R"):
        lq.learn_from_data(data, math.inf, R=0.03, **problem)
    ctrl = lq.learn_from_data(data, math.inf, R=3, **problem)
    assert plant.disk_margin(ctrl) > 0.72 and ctrl.nstates < 10


@pytest.mark.parametrize("keywords", [{"lags": 3}, {"robust": True}, {"outer_iterations": 2}])
def test_the_process_method_refuses_what_it_would_ignore(tuned, keywords):
    with pytest.raises(lq.ProblemError, match="takes none of"):
        lq.learn_from_data(tuned[0], 5, Q=1, R=1, method="process", **keywords)
