"""Controllers from measured outputs."""

import control as ct
import numpy as np
import pytest
from scipy.signal import lfilter

import pycontrol_leqg as lq
from expected import may_be_noise_free, may_not_be_certified
from oracles import Case, distance, radius
from support.paper_plants import CART_POLE

# y(t+1) = 1.5 y(t) − 0.7 y(t−1) + 0.5 u(t) + 0.3 u(t−1) + 0.2 w(t), in the state [y, y₋, u₋].
POLES = [1, -1.5, 0.7]
ARX = Case(
    np.array([[1.5, -0.7, 0.3], [1, 0, 0], [0, 0, 0]]),
    np.array([[0.5], [0], [1]]),
    np.array([[0.2], [0], [0]]),
    np.eye(5)[[0, 3]],
)


def record(samples, seed=0):
    u, w = np.random.default_rng(seed).standard_normal((2, samples))
    return lfilter([0, 0.5, 0.3], POLES, u) + lfilter([0, 0.2], POLES, w), u, w


def learn(data, **keywords):
    return lq.learn_from_data(data, relative_gamma=1.2, Q=1, R=1, **keywords)


@pytest.mark.parametrize("method", ["identify", "off-policy"])
@pytest.mark.parametrize("lags", [2, "auto"])
def test_exact_data_gives_the_optimum_of_the_lagged_plant(method, lags):
    y, u, w = record(500)
    ctrl = learn(lq.Trajectories(y + 20, u - 3, w, dt=1), lags=lags, method=method)
    assert (ctrl.diagnostics.lags, ctrl.nstates, ctrl.ninputs) == (2, 2, 1)
    assert distance(ctrl.K, ARX.dare(ctrl.gamma)[0]) < 1e-8
    point = ctrl.operating_point
    assert point.states - 20 == pytest.approx(4 * (point.inputs + 3))

    true = ct.ss(
        ARX.A, np.hstack([ARX.G, ARX.B]), [1, 0, 0], 0, 1, inputs=["w", "u[0]"], outputs="x[0]"
    )
    loop = ct.interconnect([true, ctrl], inputs="w", outputs=["x[0]", "u[0]"])
    assert ct.linfnorm(loop)[0] == pytest.approx(ctrl.hinf_norm, rel=1e-7)


def test_only_the_measured_rows_are_fitted_and_noisy():
    ctrl = learn(lq.Trajectories(*record(20000)[:2]), lags="auto")
    np.testing.assert_array_equal(ctrl.model.A[1:], ARX.A[1:])
    np.testing.assert_array_equal(ctrl.model.B[1:], [[0, 0], [0, 1]])
    assert distance(ctrl.model.B[:, :1], ARX.G) < 0.02
    assert ctrl.certificate.holds
    assert ARX.norm(ctrl.K) < ctrl.certificate.gamma


def heater(u, noise=0.01):
    w = np.random.default_rng(0).standard_normal(len(u))
    return lq.Trajectories(20 + lfilter([0, 0.1], [1, -0.9], u + 10 * noise * w), u)


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize(
    "u",
    [
        np.linspace(0, 10, 600),
        np.r_[np.zeros(10), np.linspace(0, 10, 600)],
        np.sin(0.2 * np.arange(600)),
        *(np.r_[np.zeros(rest), np.full(600, 5.0)] for rest in (1, 3, 10, 39, 100)),
    ],
    ids=["ramp", "rest and ramp", "sine", *(f"step {k}" for k in range(5))],
)
@may_be_noise_free
@may_not_be_certified
def test_auto_takes_ramps_and_steps(u, noise):
    model = learn(heater(u, noise), lags="auto").model
    assert model.dcgain()[0, 1] == pytest.approx(1, rel=0.2)


def test_a_step_test_can_be_certified():
    assert (
        learn(heater(np.r_[np.zeros(10), np.full(600, 5.0)]), lags="auto").certificate.stability
        > 0.95
    )


def test_where_fewer_lags_or_earlier_rows_would_help_the_error_says_so():
    with pytest.raises(lq.DataError, match=r"constant.*initial_inputs"):
        learn(heater(np.full(300, 5.0)), lags="auto")
    with pytest.raises(lq.DataError, match=r"constant after the first 19 row.*fewer lags"):
        learn(heater(np.r_[np.zeros(10), np.ones(300)]), lags=20)
    with pytest.raises(lq.DataError, match=r"ramp.*fewer lags"):
        learn(heater(np.arange(300.0)), lags=3)


def test_auto_still_refuses_feedback_with_memory_and_no_dither():
    w = np.random.default_rng(0).standard_normal(2000)
    # u = −0.5 y(t) + 0.3 y(t−1), and the loop is of fourth order.
    y = lfilter([0, 1], [1, -1, 0.6, -0.3, 0.3], w)
    with pytest.raises(lq.DataError, match="pure feedback"):
        learn(lq.Trajectories(y, lfilter([-0.5, 0.3], 1, y)), lags="auto")


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("long", [5000, 50000])
def test_auto_uses_every_sample_that_the_chosen_lags_allow(order, long):
    lengths = [long, *[30] * 1000][::order]
    data = [lq.Trajectories(*record(length, seed)[:2]) for seed, length in enumerate(lengths)]
    ctrl = learn(iter(data), lags="auto")
    assert (ctrl.diagnostics.lags, ctrl.diagnostics.samples) == (2, sum(lengths) - 2 * 1001)
    assert distance(ctrl.K, learn(data, lags=2).K) < 1e-6


def test_too_few_lags_warn_and_void_the_certificate():
    with pytest.warns(lq.LEQGWarning, match='correlated.*lags="auto"'):
        assert not learn(lq.Trajectories(*record(3000)[:2])).certificate.holds


def test_streamed_episodes_may_reuse_their_arrays():
    def stream():
        buffer = np.empty((2, 200))
        for seed in range(40):
            buffer[:] = record(200, seed)[:2]
            yield lq.Trajectories(*buffer)

    listed = [lq.Trajectories(*record(200, seed)[:2]) for seed in range(40)]
    np.testing.assert_array_equal(learn(stream(), lags="auto").K, learn(listed, lags="auto").K)
    with pytest.raises(lq.ProblemError, match="twice"):
        learn(stream(), lags="auto", method="off-policy")


@may_not_be_certified
def test_auto_suits_a_short_record():
    ctrl = learn(lq.Trajectories(*record(60)[:2]), lags="auto")
    assert (ctrl.diagnostics.lags, ctrl.diagnostics.samples) == (2, 58)


@pytest.mark.parametrize("lags", [3, 5, "auto"])
@may_be_noise_free
def test_redundant_lags_of_noise_free_outputs_do_no_harm(lags):
    K = ct.dlqr(CART_POLE.sys, np.eye(4), 1)[0]
    run = lq.collect_data(CART_POLE.sys, 1500, K=K, rng=0)
    ctrl = learn(lq.Trajectories(run.states[[0, 2]], run.inputs), lags=lags)
    loop = ct.feedback(CART_POLE.sys[[0, 2], :], ctrl, sign=1)
    best = ct.dlqr(CART_POLE.sys, np.diag([1, 0, 1, 0]), 1)[2]
    assert radius(loop.A) == pytest.approx(np.abs(best).max(), abs=1e-6)


@may_not_be_certified
def test_aic_takes_over_where_bic_leaves_the_residuals_correlated():
    # One weak echo, far back: too little to pay BIC for all the lags between, but plainly there.
    u, w = np.random.default_rng(0).standard_normal((2, 5000))
    y = lfilter([0, 1], [1, -0.5, *[0] * 8, -0.12], u + w)
    diagnostics = learn(lq.Trajectories(y, u), lags="auto").diagnostics
    assert diagnostics.lags >= 10
    assert diagnostics.white
