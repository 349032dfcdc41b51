"""One oversampled step, recorded from shortly before it. What came earlier is not known."""

import control as ct
import numpy as np
import pytest

import pycontrol_leqg as lq
from expected import may_not_be_certified
from oracles import disk_margin

s = ct.tf("s")
PLANTS = {
    "creeping": 3 * (350 * s + 1) / (450 * s + 1) / (75 * s + 1) / (8 * s + 1),
    "inverse": 20 * (1 - 150 * s) / (300 * s + 1) / (50 * s + 1),
}


def step_log(plant, seed, before, size=1.0, rows=1600):
    u = size * (np.arange(rows) >= before)
    y = ct.forced_response(plant, U=u).outputs
    noise = 0.006 * plant.dcgain() * np.random.default_rng(seed).standard_normal(rows)
    return lq.Trajectories(20 + y + noise, 30 + u, dt=1)


def delayed(name):
    return ct.ss(PLANTS[name]).sample(1) * ct.ss(ct.tf(1, np.eye(1, 11)[0], 1))


@pytest.mark.slow(one_case_in=3)
@may_not_be_certified
@pytest.mark.parametrize("runs", [1, 6])
@pytest.mark.parametrize("name", PLANTS)
def test_the_unknown_past_is_not_taken_for_the_answer_to_the_step(name, runs):
    plant = delayed(name)
    for seed in range(3):
        sizes = [1, -1, 2, 1, -2, 0.5][:runs]
        data = [step_log(plant, 10 * seed + run, 40, size) for run, size in enumerate(sizes)]
        ctrl = lq.autotune(data, form="PI")
        true = disk_margin(plant, ctrl)
        assert true > 0 or ctrl.certificate.stability < 0.95
        assert true > np.tan(np.radians(20)) or not ctrl.certificate.holds
        assert ctrl.certificate.holds or runs == 1
