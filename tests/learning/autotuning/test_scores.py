"""The search's quick scores, against python-control."""

import control as ct
import numpy as np
import pytest

import pycontrol_leqg as lq
from oracles import disk_margin
from pycontrol_leqg.learning.autotuning.scores import Closed, Responses, frequency_grid


@pytest.mark.parametrize("m", [1, 2, 3, 4])
def test_stability_and_margins_of_many_loops(m):
    rng = np.random.default_rng(m)
    A, B = np.diag(rng.uniform(0.7, 1.05, m)), 0.1 * (np.eye(m) + 0.3 * rng.standard_normal((m, m)))
    plants = [ct.ss(A, gain * B, np.eye(m), 0, 1) for gain in (1, -1, *np.geomspace(0.5, 12, 8))]
    ctrl = lq.leqg(plants[0], np.inf, Q=1, R=0.3, integral_action=0.2 * np.eye(m))
    systems = [ct.ssdata(plant) for plant in plants]
    grid = frequency_grid(systems)
    responses = (Responses.of_systems(one, grid) for one in (systems, [ct.ssdata(ctrl)]))
    found, true = Closed(*responses, grid).disks(), [disk_margin(one, ctrl, 200) for one in plants]
    assert 0 < np.count_nonzero(true) < len(true)
    np.testing.assert_allclose(np.maximum(found, 0), true, rtol=0.05)
