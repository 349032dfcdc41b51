"""`collect_data` on continuous and nonlinear plants, in short episodes, and in environments."""

import control as ct
import gymnasium
import numpy as np
import pytest

import pycontrol_leqg as lq
from oracles import distance

PENDULUM = ct.nlsys(
    lambda t, x, u, _: [x[1], -9.8 * np.sin(x[0]) + u[0]], None, states=2, inputs=1, outputs=2
)
SPINNING = ct.nlsys(
    lambda t, x, u, _: [x[1], 3 * x[1] + x[1] * np.sin(x[0]) + u[0]], None, states=2, inputs=1
)


@pytest.mark.parametrize("rate", [1, 1e5])
@pytest.mark.parametrize("is_linear", [True, False])
def test_a_continuous_plant_is_sampled_under_a_hold(is_linear, rate):
    plant, G = ct.ss([[-0.1, 1], [0, -rate]], [[0], [rate]], np.eye(2), 0), [[1], [0]]
    same = ct.nlsys(lambda t, x, u, _: plant.A @ x + plant.B @ u, None, states=2, inputs=1)
    data = lq.collect_data(plant if is_linear else same, 10, dt=0.1, G=G, rng=0)
    sampled = ct.ss(plant.A, np.hstack([plant.B, G]), np.eye(2), 0).sample(0.1)
    x = ct.forced_response(sampled, U=np.vstack([data.inputs, data.disturbances])).states
    assert distance(data.states[:, :-1], x) < 1e-7 and (data.dt, data.full_state) == (0.1, True)


@pytest.mark.parametrize("as_pair", [True, False])
def test_short_episodes_about_an_operating_point_need_no_gain(as_pair):
    point = ct.find_operating_point(PENDULUM, [2.5, 0], [5], [2.5, 0], iy=[0])
    given = (point.states, point.inputs) if as_pair else point
    data = lq.collect_data(
        PENDULUM, 95, dt=0.02, operating_point=given, episode_length=10, exploration=0.1, rng=0
    )
    shapes = [(one.states.shape[1], one.inputs.shape[1]) for one in data]
    assert shapes == [(11, 10)] * 9 + [(6, 5)] and "95 samples" in repr(data)
    assert all((one.states[:, 0] == point.states).all() and one.full_state for one in data)
    ctrl = lq.learn_from_data(data, Q=1, R=1)
    assert distance(ctrl.K, ct.dlqr(PENDULUM.linearize(point).sample(0.02), np.eye(2), 1)[0]) < 0.02
    assert ctrl.operating_point.states == pytest.approx(point.states, abs=0.01)
    more = lq.collect_data(PENDULUM, 300, dt=0.02, operating_point=given, K=ctrl, exploration=0.1)
    assert np.abs(more.states.T - point.states).max() < 0.1
    assert [one.inputs.shape[1] for one in data.between(0.1, 0.5)] == [5, 10, 3]


def test_inputs_that_are_not_explored_rest_at_the_operating_point():
    tank = ct.nlsys(lambda t, x, u, _: u[1] - u[0] * np.sqrt(x), None, states=1, inputs=2)
    data = lq.collect_data(
        tank, 50, dt=0.1, operating_point=(4, [3, 6]), ncon=1, exploration=(0.1, 0), rng=0
    )
    assert data.disturbances is None and np.abs(data.states - 4).max() < 0.2
    assert data.inputs.mean() == pytest.approx(6, abs=0.1)


def test_an_environment_is_reset_and_its_actions_are_recorded_as_clipped():
    def collected():
        env = gymnasium.make("Pendulum-v1", max_episode_steps=40)
        return lq.collect_data(env, 100, exploration=3, rng=0)

    data = collected()
    assert [one.inputs.shape[1] for one in data] == [40, 40, 20]
    assert (data.dt, data.full_state, np.abs(data.inputs).max()) == (0.05, True, 2)
    assert (collected().states == data.states).all()
    for one in data:
        (_, sine, speed), torque = one.states, one.inputs[0]
        expected = np.clip(speed[:-1] + 0.05 * (15 * sine[:-1] + 3 * torque), -8, 8)
        assert speed[1:] == pytest.approx(expected, abs=1e-5)
    short = lq.collect_data(gymnasium.make("Pendulum-v1"), 12, episode_length=5)
    assert [one.inputs.shape[1] for one in short] == [5, 5, 2]


@pytest.mark.parametrize(
    ("sys", "keywords", "message"),
    [
        (PENDULUM, {}, "Give the sampling period"),
        (PENDULUM, {"dt": 0.02, "operating_point": ([0.5, 0], [0])}, "no equilibrium: 'y.1.'"),
        (PENDULUM, {"dt": 0.02, "operating_point": ([0], [0])}, "operating point's states"),
        (PENDULUM, {"dt": 0.02, "operating_point": ([np.nan, 0], [0])}, "operating point's"),
        (PENDULUM, {"dt": 0.02, "operating_point": (None, None)}, "found no equilibrium"),
        (PENDULUM, {"dt": 0.02, "episode_length": 0}, "episode_length"),
        (ct.ss(1, 1, 1, 0, 0.1), {"dt": 0.2}, "Leave out dt"),
        ("CartPole-v1", {}, "continuous actions.*Discrete"),
        ("Pendulum-v1", {"noise_cov": 1}, "its own noise"),
        ("Pendulum-v1", {"dt": 1}, "steps by dt = 0.05"),
    ],
)
def test_bad_experiments_are_named(sys, keywords, message):
    with pytest.raises(lq.ProblemError, match=message):
        lq.collect_data(
            gymnasium.make(sys) if isinstance(sys, str) else sys, 100, rng=0, **keywords
        )


@pytest.mark.parametrize(
    "sys",
    [
        ct.ss(3, 1, 1, 0),
        ct.nlsys(lambda t, x, u, _: 1 + x**2 + u, None, states=1, inputs=1),
        SPINNING,
    ],
    ids=["linear", "in finite time", "ever faster"],
)
def test_a_diverging_run_is_refused(sys):
    with pytest.raises(lq.DataError, match=r"diverging.*episode_length"):
        lq.collect_data(sys, 200, dt=0.05, rng=0)


def test_a_response_has_the_full_state_unless_its_inputs_were_interpolated():
    plant, u = ct.ss(-1, 1, 1, 0), np.random.default_rng(0).standard_normal(50)
    assert lq.Trajectories.from_response(ct.forced_response(plant.sample(0.1), U=u)).full_state
    with pytest.warns(lq.LEQGWarning, match="interpolated"):
        data = lq.Trajectories.from_response(ct.forced_response(plant, np.arange(50) / 10, u))
    assert not data.full_state
