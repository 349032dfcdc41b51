"""The exported header, compiled and run in the loop beside the runner."""

import re
import shutil
import subprocess
from functools import cache, partial

import control as ct
import numpy as np
import pytest
from test_controller_file import VERSION_1
from test_runner import CASE, DESIGNS, LOG, SENSED, heater

import pycontrol_leqg as lq
from compiled import Compiled, build, needs_compiler
from expected import may_not_be_certified
from heater import Heater
from oracles import Case

pytestmark = needs_compiler
s = ct.tf("s")


@pytest.fixture(params=["-O2", "-Ofast"])
def compile_(request, tmp_path):
    return partial(Compiled, folder=tmp_path, effort=request.param)


def mixed_sensitivity(dt):
    plant = ct.ss(0.638 / (0.5 * s + 1))
    weighted = ct.augw(plant, ct.ss((0.5 * s + 2) / (s + 0.02)), ct.ss([], [], [], 0.1))
    ctrl = lq.output_feedback(weighted, relative_gamma=1.5, nmeas=1, ncon=1)
    return ctrl.sample(dt, "tustin"), plant.sample(dt)


def hundred_states():
    case = Case.random(0, 100, 2, 2, growth=0.9)
    plant = ct.ss(case.A, case.B, np.eye(2, 100), 0, 1)
    return lq.output_feedback(plant, np.inf, Q=1, R=1, G=case.G, RN=1), plant


def on_its_model(ctrl):
    return ctrl, ctrl.model[:, -1:]


STRICTLY_PROPER = ct.ss(SENSED.A, SENSED.B, SENSED.C, 0, 1)
LOOPS = {
    "no states": lambda: (DESIGNS["static"](), CASE.sys),
    "two integrators": lambda: (DESIGNS["integral"](), CASE.sys),
    "one integrator, two controls": lambda: (DESIGNS["predictor"](), STRICTLY_PROPER),
    "observer": lambda: (DESIGNS["observer"](), STRICTLY_PROPER),
    "many lags": lambda: on_its_model(heater(lags=51)),
    "small": lambda: on_its_model(DESIGNS["small"]()),
    "PID": lambda: on_its_model(lq.autotune(LOG, form="PID", response_time=100)),
    "loaded": lambda: (lq.load(VERSION_1), heater().model[:, -1:]),
    "on an error": lambda: mixed_sensitivity(0.01),
    "a hundred states": hundred_states,
}


loop_of = cache(lambda kind: LOOPS[kind]())


def history(runner, ctrl, plant, on_error):
    """Set points that reach the limits, an outlier, and a spell under manual control."""
    (y0, u0), rng = ctrl.operating_point or (0, 0), np.random.default_rng(0)
    x, controls = np.zeros(plant.nstates), []
    for step in range(400):
        y = y0 + plant.C @ x + 0.01 * rng.standard_normal(plant.noutputs) + 20 * (step == 250)
        setpoint = y0 + np.full(plant.noutputs, [0.2, 30, -0.3, 0][step // 100])
        if step == 320:
            runner.reset(u0 + np.full(plant.ninputs, 0.1))
        given = (setpoint - y,) if on_error else (y, setpoint)[: 1 + (step < 360)]
        controls.append(runner.step(*given) - u0)
        x = plant.A @ x + plant.B @ controls[-1]
    return np.array(controls)


@pytest.mark.slow(one_case_in=3)
@pytest.mark.parametrize(
    ("kind", "precision"),
    [(kind, "single") for kind in LOOPS] + [(kind, "double") for kind in list(LOOPS)[:-1]],
)
@may_not_be_certified
def test_the_loop_through_c_is_the_runners(kind, precision, compile_):
    ctrl, plant = loop_of(kind)
    u0 = ctrl.operating_point.inputs if ctrl.operating_point else 0
    reach = 40 if ctrl.operating_point else 1 + np.arange(ctrl.noutputs)
    limits = u0 - reach, u0 + reach
    compiled = compile_(ctrl, limits=limits, precision=precision)
    found, expected = (
        history(one, ctrl, plant, kind == "on an error") for one in (compiled, ctrl.runner(limits))
    )
    assert np.isclose(np.abs(expected), reach).any()
    tolerance = np.max(reach) * (1e-4 if precision == "single" else 1e-10)
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)
    assert compiled.self_test() == 0


@pytest.mark.slow(one_case_in=5)
@pytest.mark.parametrize("limits", [None, (0, None)])
@pytest.mark.parametrize("kind", ["static", "reduced", "learned"])
def test_the_self_test_passes_and_sees_a_wrong_number(kind, limits, compile_):
    ctrl = DESIGNS[kind]()
    assert compile_(ctrl, limits=limits).self_test() == 0

    def spoiled(text):
        return re.sub(r"(?s)(v\[0\] = )(.*?);", r"\1 1.05f * (\2);", text, count=1)

    assert compile_(ctrl, limits=limits, edit=spoiled).self_test() != 0


@pytest.mark.parametrize("started", [False, True])
def test_a_bad_sample_changes_nothing(started, compile_):
    ctrl = loop_of("PID")[0]
    upset, calm = (compile_(ctrl, limits=(0, 100)) for _ in range(2))
    for runner in (upset, calm):
        runner.reset(30)
        assert not started or runner.step(40, 41) == pytest.approx(30)
    for bad in ((np.nan, 40), (np.inf, 40), (40, -np.inf), (40, np.nan), (3e38, -3e38), (3e38, 0)):
        assert upset.step(*bad) is None
    assert [upset.step(y, 41) for y in (40.1, 40.3)] == [calm.step(y, 41) for y in (40.1, 40.3)]


@pytest.mark.parametrize("precision", ["single", "double"])
@pytest.mark.parametrize("bad", [np.nan, -np.inf])
def test_a_bad_manual_control_is_a_plain_reset(bad, precision, compile_):
    ctrl = loop_of("PID")[0]
    upset, calm = (compile_(ctrl, precision=precision) for _ in range(2))
    upset.reset(bad)
    steps = [[runner.step(y, 41).item() for y in (40.1, 40.3)] for runner in (upset, calm)]
    assert steps[0] == steps[1]


def test_the_self_test_sees_a_build_that_takes_a_bad_sample(compile_):
    def unguarded(text):
        return text.replace("if (mask & ~bits[i])", "if (mask | bits[i])")

    assert compile_(DESIGNS["static"](), edit=unguarded).self_test() != 0


def test_a_controller_on_an_error_refuses_a_set_point(tmp_path):
    assert Compiled(mixed_sensitivity(0.01)[0], tmp_path).step(0.1, 1) is None


def test_single_precision_keeps_slow_poles_and_integrators_at_a_high_rate(compile_):
    """In 1e-5 s, the integrator moves by less than its last digit."""
    plant = ct.ss(-1, 1, 1, 0)
    ctrl = lq.output_feedback(plant, np.inf, Q=1, R=1, G=1, RN=1, integral_action=1).sample(1e-5)
    compiled, runner = compile_(ctrl), ctrl.runner()
    ends = []
    for one in (compiled, runner):
        one.reset(50)
        ends.append([one.step(1.0, 1.0 + 2**-7) for _ in range(20000)][-1] - 50)
    assert ends[0] == pytest.approx(ends[1], rel=0.01)
    assert ends[1] > 1e-3


def test_rounding_that_matters_is_warned_of_and_double_mends_it(tmp_path):
    ctrl = DESIGNS["observer"]()
    T = np.eye(4) + 1e2 * np.triu(np.ones((4, 4)), 1).T @ np.diag([1.1, 0, 0, 0])
    T = T @ T.T
    ctrl.A, ctrl.B, ctrl.C = np.linalg.solve(T, ctrl.A @ T), np.linalg.solve(T, ctrl.B), ctrl.C @ T
    with pytest.warns(lq.LEQGWarning, match='frequency response.*precision="double"'):
        ctrl.to_c(tmp_path / "rig.h")
    ctrl.to_c(tmp_path / "rig.h", precision="double")
    far = lq.Trajectories(LOG.states + 1e7, LOG.inputs)
    with pytest.warns(lq.LEQGWarning, match='coarse.*precision="double"'):
        lq.autotune(far, form="PI").to_c(tmp_path / "rig.h", limits=(0, 100))


@may_not_be_certified
def test_many_lags_are_a_loop_and_need_no_library(tmp_path):
    ctrl = heater(lags=51)
    library = Compiled(ctrl, tmp_path, (0, 100)).library
    code = (tmp_path / "rig.h").read_text().split("#endif", 1)[1]
    assert ctrl.nstates > 100
    assert code.count(" * ") < ctrl.nstates + 40
    if shutil.which("nm"):
        assert "mem" not in subprocess.check_output(["nm", "-u", library], text=True)


@pytest.mark.parametrize("compiler", [("cc", "-std=c99"), ("c++", "-std=c++11", "-x", "c++")])
def test_two_controllers_with_hostile_names_share_a_program(compiler, tmp_path):
    if not shutil.which(compiler[0]):
        pytest.skip(f"there is no {compiler[0]}")
    names = ["*/ oops /* ??/", "温度\n#error\\"]
    plant = ct.ss(np.eye(2) / 2, [[1], [1]], np.eye(2), 0, 0.5, states=names, inputs="\\" * 300)
    lq.leqg(plant, 9, Q=1, R=1, G=1, name="*/*/").to_c(tmp_path / "2nd-rig.v1.h")
    DESIGNS["small"]().to_c(tmp_path / "oven.h", limits=(0, 100))
    (tmp_path / "main.c").write_text(
        '#include "2nd-rig.v1.h"\n#include "oven.h"\n#include "oven.h"\n'
        "int main(void) { return c2nd_rig_v1_self_test() || oven_self_test(); }\n"
    )
    build(*compiler, "-O2", tmp_path / "main.c", "-o", tmp_path / "main")
    assert subprocess.run([tmp_path / "main"]).returncode == 0
    comment = (tmp_path / "oven.h").read_text().split("*/")[0]
    assert re.search(
        r'(?s)every 2 s.*"T".*"power".*gamma = \d.*disk \d.*certificate holds', comment
    )


def test_a_heater_is_held_through_c(compile_):
    runner, bench = compile_(lq.autotune(LOG), limits=(0, 100)), Heater(room=17)
    for _ in range(600):
        bench.heat(runner.step(bench.temperature(), 50))
    assert bench.sensor == pytest.approx(50, abs=0.1)


def test_what_cannot_be_exported_is_named(tmp_path):
    ctrl, path = DESIGNS["static"](), tmp_path / "rig.h"
    with pytest.raises(lq.ProblemError, match=r"ctrl\.sample\(dt\)"):
        lq.leqg(ct.ss(1, 1, 1, 0), np.inf, Q=1, R=1).to_c(path)
    for keywords, message in (
        ({"precision": "half"}, "precision"),
        ({"limits": (1, 0)}, "limits"),
        ({"limits": (0, 1e40)}, "cannot hold"),
    ):
        with pytest.raises(lq.ProblemError, match=message):
            ctrl.to_c(path, **keywords)
    with pytest.raises(lq.ProblemError, match="needs a letter"):
        ctrl.to_c(tmp_path / "温度.h")
    assert not list(tmp_path.iterdir())
    with pytest.warns(lq.LEQGWarning, match="pid_t may clash"):
        ctrl.to_c(tmp_path / "pid.h")
