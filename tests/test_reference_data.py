"""Real plants and hardware logs. These skip unless LEQG_REFERENCE_DATA names their folder."""

import itertools
import os
import re
from pathlib import Path

import control as ct
import numpy as np
import pandas as pd
import pytest

import pycontrol_leqg as lq
from benches import load_error
from compiled import Compiled, needs_compiler
from exact import ExactLoop
from expected import (
    may_be_singular,
    may_cancel_the_disturbance,
    may_have_findings,
    may_not_be_certified,
    may_split_the_log,
)
from oracles import (
    close,
    disk_margin,
    distance,
    held_out_model,
    load_continuous_plant,
    load_generalized,
    load_output_problems,
    load_plant,
    load_static_problem,
    norm_of,
)
from problems import ONE_LOOP, energy_balance, independent_model, load_mixed_sensitivity, weighted
from step_logs import TruePlant, s

FOLDER = Path(os.environ.get("LEQG_REFERENCE_DATA") or "no reference data")
pytestmark = pytest.mark.skipif(not FOLDER.is_dir(), reason="LEQG_REFERENCE_DATA is not set")

# The other four take minutes, mostly in slycot, and are left to benchmarks/accuracy.py.
PLANTS = sorted(
    {path.stem for path in FOLDER.glob("plants/*.npz")} - {"BDT2", "CBM", "HF1", "ISS1"}
)


def states_of(name):
    return load_plant(FOLDER / "plants" / f"{name}.npz")[0].n


SOLVERS = (lq.leqg, lq.leqg_policy_iteration, lq.dual_loop)
ILL_POSED = {"AC1", "AC12", "AC9", "NN16", "NN9", "TMD", "UWV"}


@pytest.mark.slow(one_case_in=3)
@pytest.mark.parametrize("name", PLANTS)
@may_cancel_the_disturbance
def test_real_plant(name):
    case, own, best = load_plant(FOLDER / "plants" / f"{name}.npz")
    for solve in SOLVERS:
        for multiple in (1.01, 1.2, 5) if case.n <= 30 else (1.2,):
            ctrl = solve(case.sys, multiple * best, **case.keywords)
            assert case.norm(ctrl.K) < ctrl.gamma
            assert case.residual(ctrl.P, ctrl.gamma) < 1e-9
    with pytest.raises(lq.InfeasibleError) as caught:
        lq.dual_loop(case.sys, 0.9 * best, **case.keywords)
    assert caught.value.gamma_min <= 1.001 * best

    method = "lmi" if case.n <= 12 else None
    start = lq.hinf_initial_gain(case.sys, 1.2 * best, **case.keywords, method=method)
    assert case.norm(start.K) < 1.2 * best

    if name in ILL_POSED:
        for solve in SOLVERS:
            with pytest.raises(lq.LEQGError, match=r"R is singular|unit circle and unseen"):
                solve(own.generalized, relative_gamma=1.2, ncon=own.m)
    else:
        for solve in SOLVERS if own.n <= 30 else SOLVERS[:1]:
            ctrl = solve(own.generalized, relative_gamma=1.2, ncon=own.m)
            assert own.norm(ctrl.K) < ctrl.gamma


@pytest.mark.slow(one_case_in=3)
@pytest.mark.parametrize("name", PLANTS)
def test_real_plant_in_continuous_time(name):
    case, _, best = load_continuous_plant(FOLDER / "continuous" / f"{name}.npz")
    smallest = lq.gamma_min(case.sys, **case.keywords)
    assert not smallest > 1.001 * best
    for solve in SOLVERS:
        for multiple in (1.05, 5) if case.n <= 30 else (1.5,):
            ctrl = solve(case.sys, multiple * np.fmax(best, smallest), **case.keywords)
            assert case.norm(ctrl.K) < ctrl.gamma
            assert case.residual(ctrl.P, ctrl.gamma) < 1e-9
    with pytest.raises(lq.InfeasibleError):
        lq.leqg(case.sys, 0.9 * smallest, **case.keywords)


@pytest.mark.slow(one_case_in=3)
@pytest.mark.parametrize("name", PLANTS)
@may_be_singular
def test_real_plant_by_output_feedback(name):
    for key, (best, generalized, plant, keywords) in load_output_problems(FOLDER, name).items():
        ctrl = lq.output_feedback(plant, best * (1.1 if key == "best_own" else 1.05), **keywords)
        assert norm_of(close(generalized, ctrl)) < ctrl.gamma


@pytest.mark.parametrize("name", sorted(path.stem for path in FOLDER.glob("generalized/*.npz")))
@may_be_singular
def test_problems_that_others_found_hard(name):
    path = FOLDER / "generalized" / f"{name}.npz"
    best, generalized, plant, keywords = load_generalized(path)
    for bound in ({"gamma": 1.02 * best}, {"relative_gamma": 1.01}):
        ctrl = lq.output_feedback(plant, **bound, **keywords)
        assert norm_of(close(generalized, ctrl)) < ctrl.gamma <= 1.02 * best


@pytest.mark.slow(one_case_in=4)
@pytest.mark.parametrize("first", range(4))
@may_be_singular
def test_mixed_sensitivity_as_textbooks_state_it(first):
    for parts, best in list(load_mixed_sensitivity(FOLDER))[first::4]:
        plant = weighted(*parts)
        ctrl = lq.output_feedback(plant, relative_gamma=1.05, **ONE_LOOP)
        assert ExactLoop.closed(plant, ctrl).meets(ctrl.gamma)
        assert ctrl.gamma < 1.1 * best


@pytest.mark.slow(one_case_in=3)
@pytest.mark.parametrize("name", [name for name in PLANTS if states_of(name) <= 12])
def test_policy_gradient_finds_the_optimum_of_a_small_real_plant(name):
    sampled, _, best = load_plant(FOLDER / "plants" / f"{name}.npz")
    published, _, best_state = load_continuous_plant(FOLDER / "continuous" / f"{name}.npz")
    for case, gamma in ((sampled, 1.05 * best), (published, 1.05 * best_state)):
        K, optimum = (
            design(case.sys, gamma, **case.keywords).K for design in (lq.policy_gradient, lq.leqg)
        )
        assert distance(K, optimum) < 1e-5


@pytest.mark.parametrize(("name", "published"), [("AC15", 15.2), ("HF2D11", 7.72e4)])
def test_a_static_gain_is_near_the_published_one(name, published):
    _, plant, keywords = load_static_problem(FOLDER / "continuous" / f"{name}.npz")
    ctrl = lq.policy_gradient(plant, relative_gamma=1.005, **keywords)
    assert norm_of(close(plant, ctrl)) < 1.02 * published


@pytest.fixture(scope="module")
def runs():
    return [pd.read_csv(FOLDER / "qube" / f"run{number}.csv.gz") for number in (1, 2, 3, 4)]


def learn_pendulum(frames, lags, relative_gamma=1.5, order=None):
    columns = {"states": ["theta", "alpha"], "inputs": ["plant_input"], "time": "t"}
    data = [lq.Trajectories.from_frame(frame, **columns) for frame in frames]
    return lq.learn_from_data(
        data, relative_gamma=relative_gamma, Q=1, R=0.01, lags=lags, order=order
    )


@pytest.mark.slow(one_case_in=6)
@pytest.mark.parametrize("pair", list(itertools.combinations(range(4), 2)))
def test_a_small_pendulum_controller_holds_a_model_of_other_runs(runs, pair):
    ctrl = learn_pendulum([runs[k] for k in pair], "auto", order="auto")
    rest = [run[500:] for k, run in enumerate(runs) if k not in pair]
    other = held_out_model(rest, ["theta", "alpha"], "plant_input", 0.002)
    assert ctrl.nstates <= 8
    assert np.abs(ct.feedback(other, ctrl, sign=1).poles()).max() < 0.99


def test_the_pendulum_is_certified_from_its_four_runs(runs):
    assert learn_pendulum(runs, "auto", relative_gamma=3).certificate.holds


@pytest.mark.parametrize(
    ("name", "safe"),
    [("hair_dryer", True), ("heater_step", True), ("cd_arm", False), ("tanks", False)],
)
@may_not_be_certified
def test_stability_tells_the_real_benches_apart(name, safe):
    log = pd.read_csv(FOLDER / "logs" / f"{name}.csv")
    y, u = (log[: len(log) // 2].filter(like=letter) for letter in "yu")
    weights = {"Q": 1 / y.var(), "R": 1 / u.var()}
    ctrl = lq.learn_from_data(lq.Trajectories(y, u), relative_gamma=1.5, **weights, lags="auto")
    assert ctrl.certificate.stability > 0.95 if safe else ctrl.certificate.stability < 0.5
    assert bool(re.search("probably unstable|nothing is known", ctrl.certificate.statement)) != safe


def test_the_pendulum_controller_holds_a_model_of_other_runs(runs):
    ctrl = learn_pendulum(runs[:2], "auto")
    other = held_out_model(
        [run[500:] for run in runs[2:]], ["theta", "alpha"], "plant_input", 0.002
    )
    assert np.abs(ct.feedback(other, ctrl, sign=1).poles()).max() < 0.99
    assert 13 < np.log(np.abs(ctrl.model.poles()).max()) / ctrl.dt < 16


@pytest.mark.parametrize("lags", [None, 2, 4])
def test_too_few_lags_for_the_pendulum_are_noticed(runs, lags):
    with pytest.warns(lq.LEQGWarning, match="correlated.*lags"):
        assert not learn_pendulum(runs[:2], lags).certificate.holds


def two_heaters():
    return lq.Trajectories.from_frame(
        pd.read_csv(FOLDER / "tclab" / "steps.csv"),
        states=["Temperature 1 (degC)", "Temperature 2 (degC)"],
        inputs=["Heater 1 (%)", "Heater 2 (%)"],
        time="Time (sec)",
    )


@pytest.mark.slow
def test_the_two_heaters_are_certified_and_suit_their_energy_balance():
    data = two_heaters()
    ctrl = lq.autotune(data)
    assert ctrl.certificate.holds
    assert disk_margin(energy_balance(data.dt), ctrl) > ctrl.certificate.margins.disk


@pytest.mark.slow
@pytest.mark.parametrize("lags", [None, "auto"])
@may_not_be_certified
def test_the_heater_works_about_a_point_inside_its_data(lags):
    data = two_heaters()
    point = lq.learn_from_data(data, relative_gamma=1.5, Q=1, R=0.01, lags=lags).operating_point
    for value, log in ((point.states, data.states), (point.inputs, data.inputs)):
        assert ((log.min(axis=1) < value) & (value < log.max(axis=1))).all()


@pytest.mark.slow(one_case_in=5)
@pytest.mark.parametrize("form", [None, "PID"])
@pytest.mark.parametrize("name", ["hair_dryer", "heater_step", "tanks"])
@may_have_findings
def test_autotune_certifies_half_of_a_real_log(name, form):
    log = pd.read_csv(FOLDER / "logs" / f"{name}.csv")
    half = log[: len(log) // 2]
    data = lq.Trajectories(half.filter(like="y"), half.filter(like="u"))
    assert lq.autotune(data, form=form).certificate.holds


@pytest.mark.slow(one_case_in=2)
@pytest.mark.parametrize("form", ["PID", None])
@may_split_the_log
@may_have_findings
def test_autotune_suits_independent_models_of_the_motor_and_the_car(form):
    read = lq.Trajectories.from_file
    motor = read(FOLDER / "motor" / "forward.csv", states="y", inputs="u", time="t")
    ctrl = lq.autotune(motor, form=form)
    assert ctrl.certificate.holds
    assert lq.margins(independent_model("motor", motor.dt), ctrl).sensitivity < 2
    ctrl = lq.autotune(
        read(FOLDER / "car" / "run.csv", states="y", inputs="u", time="Time"), form=form
    )
    assert ctrl.certificate.holds
    assert lq.margins(independent_model("car", 0.02), ctrl).sensitivity < 2


@pytest.mark.parametrize("lags", [None, "auto"])
@may_have_findings
@may_not_be_certified
@may_split_the_log
def test_the_car_is_not_certified_with_positive_feedback(lags):
    log = pd.read_csv(FOLDER / "car" / "run.csv")[150:-450]
    data = lq.Trajectories.from_frame(log, states="y", inputs="u", time="Time")
    ctrl = lq.learn_from_data(data, np.inf, Q=1 / log.y.var(), R=1 / log.u.var(), lags=lags)
    assert lq.margins(independent_model("car", 0.02), ctrl).stable == ctrl.certificate.holds


STEP_LOGS = {
    "reaction_curve.csv": {"states": "PV", "inputs": "CV", "dt": 0.1},
    "trainer.txt": {"states": 2, "inputs": 1, "time": 0},
    "slow_process.txt": {"states": 2, "inputs": 1, "time": 0},
}


@pytest.mark.slow(one_case_in=5)
@needs_compiler
@may_not_be_certified
@pytest.mark.parametrize("form", [None, "PID"])
@pytest.mark.parametrize("name", STEP_LOGS)
def test_a_real_step_test_goes_from_its_file_to_c(name, form, tmp_path):
    data = lq.Trajectories.from_file(FOLDER / "steps" / name, **STEP_LOGS[name])
    ctrl = lq.autotune(data, form=form)
    for effort in ("-O2", "-Ofast"):
        assert Compiled(ctrl, tmp_path, (0, 100), effort=effort).self_test() == 0


@pytest.mark.parametrize(
    ("name", "columns", "gain", "lags", "delay"),
    [
        ("reaction_curve.csv", {"states": "PV", "inputs": "CV"}, 2.06, (348, 13), 33),
        ("trainer.txt", {"states": 2, "inputs": 1}, 4.96, (61, 0.8), 5),
    ],
)
def test_a_real_step_gives_a_pid_as_quick_as_simc(name, columns, gain, lags, delay):
    ctrl = lq.autotune(lq.Trajectories.from_file(FOLDER / "steps" / name, **columns), form="PID")
    plant = TruePlant(gain / (lags[0] * s + 1) / (lags[1] * s + 1), delay).with_chain()
    lag, dead = lags[0] + lags[1] / 2, delay + lags[1] / 2 + 0.5
    kp = lag / (2 * gain * dead)
    simc = ct.ss(1, 1, -kp / min(lag, 8 * dead), -kp, 1)
    assert ctrl.certificate.holds and lq.margins(plant, ctrl).sensitivity < 2.3
    assert load_error(plant, ctrl) < load_error(plant, simc)
