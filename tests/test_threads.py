"""The package leaves the process as it found it, from any number of threads."""

import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import control as ct
import numpy as np
import pytest

import pycontrol_leqg as lq
from support.paper_plants import CART_POLE, THREE_STATE

DATA = THREE_STATE.record(0, 1000)
DESIGNS = [
    *(
        partial(design, CART_POLE.sys, gamma, **CART_POLE.problem)
        for gamma in (0.55, 1, 10)
        for design in (
            lq.hinf_initial_gain,
            lq.dual_loop,
            lq.leqg_policy_iteration,
            partial(lq.leqg, method="slycot"),
        )
    ),
    partial(lq.learn_from_data, DATA, 5, Q=1, R=1),
    partial(lq.learn_from_data, DATA, 5, Q=1, R=1, lags="auto", robust=True),
]


@pytest.fixture
def _eager_switching():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(interval)


@pytest.mark.usefixtures("_eager_switching")
def test_a_thread_pool_gives_the_same_designs_and_leaves_the_filters_alone():
    expected = [design().K for design in DESIGNS]
    filters, before = warnings.filters, list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        futures = [pool.submit(design) for design in 2 * DESIGNS]
        # Other threads must see the caller's filters during the work too.
        while not all(future.done() for future in futures):
            assert warnings.filters is filters
            assert filters == before
    assert warnings.filters == before
    for future, K in zip(futures, 2 * expected, strict=True):
        np.testing.assert_allclose(future.result().K, K, rtol=1e-9)


def test_an_inaccurate_sdp_raises_and_does_not_warn(monkeypatch):
    import cvxpy as cp

    solve = cp.Problem.solve
    monkeypatch.setattr(cp.Problem, "solve", lambda self, **k: solve(self, **k, max_iter=2))
    with pytest.raises(lq.ConvergenceError, match="CLARABEL ended"):
        lq.hinf_initial_gain(CART_POLE.sys, 0.55, **CART_POLE.problem, method="lmi")


def test_strict_floating_point_settings_neither_break_a_call_nor_change():
    plant, problem = ct.ss(np.diag([2, 1e-200]), [[1], [1e-200]], np.eye(2), 0, 1), {"Q": 1, "R": 1}
    with np.errstate(all="raise"):
        for design in (lq.leqg, lq.dual_loop, lq.leqg_policy_iteration, lq.hinf_initial_gain):
            ctrl = design(plant, relative_gamma=1.2, G=1, **problem)
            assert ctrl.cost > 0
            assert lq.hinfnorm(ctrl.closed_loop) == pytest.approx(ctrl.hinf_norm)
        assert not lq.evaluate_gain(plant, [1e200, 0], 5, G=1, **problem).admissible
        assert lq.risk_tradeoff(plant, G=1, **problem).gamma_min > 0
        with pytest.raises(lq.DataError, match="diverging"):
            lq.collect_data(ct.ss(1e10, 1, 1, 0, 1), 100)
        assert set(np.geterr().values()) == {"raise"}


def test_a_generator_runs_under_its_owners_settings():
    def episodes():
        yield DATA
        np.ones(1) / 0

    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        lq.learn_from_data(episodes(), 5, Q=1, R=1)
