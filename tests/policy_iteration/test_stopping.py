"""When an iteration ends."""

import numpy as np
import pytest

import pycontrol_leqg as lq
from oracles import Case, distance
from pycontrol_leqg.game.game import Game
from pycontrol_leqg.policy_iteration.dual_loop import _Progress

both_timebases = pytest.mark.parametrize("dt", [1, 0])


@both_timebases
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("solve", [lq.leqg_policy_iteration, lq.dual_loop])
def test_an_iteration_that_foresees_its_end_is_within_its_tolerance(solve, seed, dt):
    case = Case.random(seed, dt=dt)
    gamma = 1.05 * lq.gamma_min(case.sys, **case.keywords)
    for tol in (1e-3, 1e-6, 1e-10):
        ctrl = solve(case.sys, gamma, **case.keywords, tol=tol)
        assert distance(ctrl.P, case.dare(gamma)[2]) < tol


def test_one_lucky_step_does_not_end_an_iteration():
    progress = _Progress(Game(np.zeros((1, 1)), np.zeros((1, 1)), 0), tol=1e-10, trend=-1)
    costs = [2, 1 + 1e-4, 1, 1 - 1e-8]
    assert [progress.settled(np.array([[P]])) for P in costs] == [False, False, False, True]
