"""Arrays, simulations and the paper's experiment as data."""

import control as ct
import numpy as np
import pytest

import pycontrol_leqg as lq
from expected import may_not_be_certified
from oracles import Case, distance

CASE = Case.random(0, n=3, m=2, q=1, growth=0.8)
BOTH = ct.ss(CASE.A, np.hstack([CASE.G, CASE.B]), np.eye(3), 0, 0.1, inputs=["gust", "a", "b"])


@pytest.mark.parametrize("extra", [0, 1])
@pytest.mark.parametrize(("n", "m"), [(3, 2), (2, 2), (3, 1), (1, 1)])
def test_either_orientation(n, m, extra):
    rng = np.random.default_rng(0)
    x, u = rng.random((n, 30 + extra)), rng.random((m, 30))
    for given in ((x, u), (x.T, u.T), (x.T, u), (x.squeeze().tolist(), u.T.squeeze())):
        data = lq.Trajectories(*given)
        np.testing.assert_equal((data.states, data.inputs), (x, u))
    assert x.flags.writeable
    assert not lq.Trajectories(x, u).states.flags.writeable


def test_a_short_episode_is_signals_by_time():
    assert lq.Trajectories(np.ones((4, 2)), np.ones((3, 1))).states.shape == (4, 2)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ((np.ones((3, 100)), np.ones((3, 90))), "do not match"),
        ((np.ones(10), np.ones(9), np.ones(8)), "do not match"),
        ((np.ones((2, 2, 9)), np.ones(9)), "list of Trajectories"),
        ((["a", "b"], [1, 2]), "real numbers"),
        (([1, 2, 3], [1, np.nan, 3]), r"'u\[0\]' is not finite.*sample 1"),
    ],
)
def test_bad_arrays(arrays, message):
    with pytest.raises(lq.DataError, match=message):
        lq.Trajectories(*arrays)


def test_the_experiment_has_the_stated_noises():
    K, L = 0.1 * np.ones((2, 3)), 0.05 * np.ones((1, 3))
    covariance = np.array([[1, 0.5, 0], [0.5, 4, 0], [0, 0, 0]])
    data = lq.collect_data(
        BOTH, 40000, K=K, L=L, exploration=(2, 3), noise_cov=covariance, x0=[1, 2, 3], ncon=2, rng=0
    )
    x, u, w = data.states[:, :-1], data.inputs, data.disturbances
    noise = data.states[:, 1:] - CASE.A @ x - CASE.B @ u - CASE.G @ w
    assert distance(np.cov(np.vstack([u + K @ x, w - L @ x])), np.diag([4, 4, 9])) < 0.03
    assert distance(np.cov(noise), covariance) < 0.03
    assert x[:, 0].tolist() == [1, 2, 3]
    assert (data.input_labels, data.disturbance_labels, data.dt) == (["a", "b"], ["gust"], 0.1)


def test_a_nonlinear_system_is_simulated_alike():
    B = np.hstack([CASE.B[:, 1:], CASE.G, CASE.B[:, :1]])
    twin = ct.nlsys(lambda t, x, u, params: CASE.A @ x + B @ u, states=3, inputs=3, dt=0.1)
    settings = {"K": 0.1 * np.ones((2, 3)), "noise_cov": 0.1, "rng": 3}
    np.testing.assert_allclose(
        lq.collect_data(twin, 100, control_indices=[2, 0], **settings).states,
        lq.collect_data(BOTH, 100, ncon=2, **settings).states,
        atol=1e-12,
    )


def test_bad_experiments():
    with pytest.raises(lq.DataError, match=r"diverging: 'y\[0\]'.*stabilizing gain"):
        lq.collect_data(ct.ss(2, 1, 1, 0, 1), 10**6)
    with pytest.raises(lq.ProblemError, match="sample"):
        lq.collect_data(ct.ss(-1, 1, 1, 0), 10)
    with pytest.raises(lq.ProblemError, match="exploration"):
        lq.collect_data(BOTH, 10, exploration=-1)
    with pytest.raises(lq.ProblemError, match="samples"):
        lq.collect_data(BOTH, 0)


@pytest.mark.parametrize("transpose", [False, True])
@may_not_be_certified
def test_from_response_single_and_multi_trace(transpose):
    times, best = 0.1 * np.arange(40), CASE.dare(20)[0]
    inputs = np.random.default_rng(0).standard_normal((3, 40))
    single, steps = ct.forced_response(BOTH, times, inputs), ct.step_response(BOTH, times)
    for response, episodes in ((single, 1), (steps, 3)):
        data = lq.Trajectories.from_response(
            response(transpose=transpose), control_indices=["a", "b"]
        )
        assert (len(list(data)), data.dt) == (episodes, 0.1)
        ctrl = lq.learn_from_data(data, 20, Q=1, R=1, offset=False)
        assert distance(ctrl.K, best) < 1e-8
        assert (ctrl.input_labels, ctrl.output_labels) == (BOTH.output_labels, ["a", "b"])
    with pytest.raises(lq.DataError, match="no inputs"):
        lq.Trajectories.from_response(ct.initial_response(BOTH, times, [1, 0, 0]))


def test_an_experiment_too_long_to_hold_is_refused_at_once():
    with pytest.raises(lq.ProblemError, match=r"limit is 1,000,000,000 values.*generator"):
        lq.collect_data(BOTH, 10**12)


def test_shapes_that_can_be_read_either_way_are_doubted():
    with pytest.warns(lq.LEQGWarning, match=r"either way round.*10 states.*transpose"):
        lq.Trajectories(np.ones((10, 4)), np.ones((10, 3)), np.ones((10, 3)))
    assert len(lq.Trajectories(np.ones((4, 10)), np.ones((3, 10)), np.ones((3, 10))).states) == 4
    assert len(lq.Trajectories(np.ones((3, 2)), np.ones((3, 1)), np.ones((3, 1))).states) == 3


def test_a_response_with_interpolated_inputs_is_warned_of():
    lag, times = ct.ss(-1, 1, 1, 0), 0.5 * np.arange(100)
    u = np.random.default_rng(0).standard_normal(100)
    bent = ct.nlsys(lambda t, x, u, params: u - np.sin(x), states=1, inputs=1)
    for response in (
        ct.forced_response(lag, times, u),
        ct.forced_response(lag, times, 1.0 * (times > 3)),
        ct.forced_response(lag.sample(0.1), times, u),
        ct.input_output_response(bent, times, u),
    ):
        with pytest.warns(lq.LEQGWarning, match=r"interpolated.*sys\.sample"):
            lq.Trajectories.from_response(response)
    for held in (ct.forced_response(lag.sample(0.5), times, u), ct.step_response(lag, times)):
        assert lq.Trajectories.from_response(held).dt == 0.5
