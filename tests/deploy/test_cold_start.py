"""A first reading at which the model's control at rest lies beyond a limit."""

import control as ct
import numpy as np
import pytest

import pycontrol_leqg as lq
from compiled import Compiled, needs_compiler

OVEN = lq.DelaySystem(ct.tf(0.6, [30, 1]), 30)


@pytest.fixture(scope="module", params=["PI", "PID", None])
def ctrl(request):
    return lq.autotune(OVEN, dt=1, form=request.param)


def run(runner, ambient, setpoint, steps=500):
    A, B, C, _ = ct.ssdata(OVEN.sample(1))
    x, rows = np.zeros(len(A)), []
    for _ in range(steps):
        y = ambient + C[0] @ x
        u = runner.step(y, setpoint)
        x = A @ x + B @ u
        rows.append((y, *u))
    return np.transpose(rows)


@pytest.mark.parametrize("ambient", [300, -300])
def test_the_control_leaves_its_limit_as_the_error_changes_sign(ctrl, ambient):
    limits, setpoint = sorted([0, ambient / 3]), ambient * 31 / 30
    y, u = run(ctrl.runner(limits=limits), ambient, setpoint)
    assert ((np.abs(y) > 310) & (np.abs(u) == 100)).sum() <= 1
    assert y[-1] == pytest.approx(setpoint, abs=0.1)


def test_nothing_changes_until_a_limit_is_reached():
    ctrl = lq.autotune(OVEN, dt=1, form="PI")
    free, limited = (run(ctrl.runner(limits), -0.1, 40)[1] for limits in (None, (0, 100)))
    assert free.min() > 0 and free.max() < 100 and (free == limited).all()


@needs_compiler
@pytest.mark.parametrize("setpoint", [310, 290, 0])
def test_the_header_starts_as_the_runner_does(ctrl, setpoint, tmp_path):
    compiled = Compiled(ctrl, tmp_path, (0, 100), "double")
    expected = run(ctrl.runner(limits=(0, 100)), 300, setpoint)
    assert run(compiled, 300, setpoint) == pytest.approx(expected, abs=1e-6)
    assert compiled.self_test() == 0
