"""The tuning objective's value and gradient, against quadrature and finite differences."""

from dataclasses import replace

import control as ct
import numpy as np
import pytest
import scipy.integrate

from oracles import norm_of
from pycontrol_leqg.game.entropy import Entropy
from pycontrol_leqg.numerics.structured_gain import Blocks
from pycontrol_leqg.synthesis.tuning.barrier import Barrier, Goal, Iterate
from pycontrol_leqg.synthesis.tuning.channel import Channel
from pycontrol_leqg.synthesis.uncertain.box_search import log_cost


def lightly_damped(seed, rows=3, columns=3):
    system = 0.1 * np.random.default_rng(seed).standard_normal((4 + rows, 4 + columns))
    system[:4, :4] += np.array([[-0.3, 4, 0, 0], [-4, -0.3, 0, 0], [0, 0, -1, 0], [0, 0, 0, -2]])
    return system


def as_system(S):
    return ct.ss(S[:4, :4], S[:4, 4:], S[4:, :4], S[4:, 4:])


@pytest.mark.parametrize("share", [1e-4, 0.5, 0.999])
def test_the_entropy_is_its_integral(share):
    system = lightly_damped(0)
    system[4:] *= share / norm_of(as_system(system))

    def loss(angle):
        values = np.linalg.svd(as_system(system)(2j * np.tan(angle)), compute_uv=False)
        return -np.log1p(-(values**2)).sum() * 2 / np.pi

    expected = scipy.integrate.quad(loss, 0, np.pi / 2, epsabs=0)[0]
    assert Entropy(system, 4, True).mean_at(np.array([2.0]))[0] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_a_loop_just_over_its_bound_has_no_entropy(seed):
    system = lightly_damped(seed)
    system[4:] *= 1.0001 / norm_of(as_system(system))
    with pytest.raises(np.linalg.LinAlgError):
        Entropy(system, 4, True)


@pytest.mark.parametrize(("lags", "fast"), [(3, 1e5), (4, 1e7), (6, 1e5)])
def test_the_cost_of_a_stiff_loop_near_its_bound_is_its_integral(lags, fast):
    loop, n = ct.series(ct.ss(-fast, fast, 1, 0), *[ct.ss(-1, 1, 1, 0)] * lags), lags + 1
    idle = np.zeros((n + 1, 1)), np.zeros((1, n + 1)), np.zeros((1, 1))
    channel = Channel(np.block([[loop.A, 0.99 * loop.B], [loop.C, loop.D]]), *idle, n, True)

    def loss(omega):
        return -np.log1p(-(0.99**2) / (1 + omega**2) ** lags / (1 + (omega / fast) ** 2)) / np.pi

    expected = scipy.integrate.quad(loss, 0, np.inf, epsabs=0)[0]
    assert np.exp(log_cost(channel, np.zeros((1, 1)), 1.0)) == pytest.approx(expected, rel=1e-7)


LOW_PASS, HIGH_PASS = [[-1.0, 1.0], [1.0, 0.0]], [[-1.0, 1.0], [-1.0, 1.0]]


@pytest.mark.parametrize("system", [LOW_PASS, HIGH_PASS], ids=["zero", "infinity"])
def test_the_barrier_grows_without_limit_for_a_peak_at_an_end_of_the_axis(system):
    idle = np.zeros((2, 1)), np.zeros((1, 2)), np.zeros((1, 1))
    goal = Goal([Channel(np.array(system), *idle, 1, True)], [], np.ones((1, 1), bool))

    def value(slack_factor):
        barrier = Barrier(goal, Iterate(np.zeros((1, 1)), gamma=1 + slack_factor), 1.0, None)
        return barrier(np.zeros(1))[0]

    assert value(1e-8) - value(1e-6) == pytest.approx(np.log(100), rel=1e-2)


def assert_is_its_gradient(barrier, system):
    steps = 1e-6 * np.eye(system.size).reshape(-1, *system.shape)
    up, down = (
        np.array([barrier(Entropy(system + sign * step, 4, True))[0] for step in steps])
        for sign in (1, -1)
    )
    gradient = barrier(Entropy(system, 4, True))[1]
    np.testing.assert_allclose(gradient.ravel(), (up - down) / 2e-6, atol=1e-7, rtol=1e-5)


def test_the_gradient_for_poles_that_ring():
    system = lightly_damped(2)
    system[:4, :4] *= 6
    assert_is_its_gradient(Entropy.ringing_barrier, system)


def test_the_gradient_at_the_ends_of_the_axis():
    system = lightly_damped(2, 2, 3)
    system[4:, 4:] *= 0.96 / np.linalg.norm(system[4:, 4:], 2)
    assert np.linalg.norm(as_system(system).dcgain(), 2) > 0.95
    assert_is_its_gradient(Entropy.end_barrier, system)


@pytest.mark.parametrize("level", [None, "gamma", "size"])
@pytest.mark.parametrize("sections", [0, 2])
@pytest.mark.parametrize("continuous", [True, False])
def test_the_gradient(continuous, sections, level):
    rng = np.random.default_rng(1)

    def channel(seed):
        base = lightly_damped(seed)
        if not continuous:
            base[:4, :4] = scipy.linalg.expm(0.2 * base[:4, :4])
        parts = (0.1 * rng.standard_normal(shape) for shape in ((7, 2), (3, 7), (3, 2)))
        return Channel(base, *parts, 4, continuous)

    blocks = Blocks(np.array([0, 1, 2]), np.array([0, 1, 2]))
    free, robust = rng.random((2, 3)) < 0.8, replace(channel(2), blocks=blocks, uncertain=2)
    scales = 0.1 * rng.standard_normal((2, 1 + 4 * sections))
    start = Iterate(0.1 * rng.standard_normal((2, 3)), (scales,), 0.9, 1.1)
    barrier = Barrier(
        Goal([channel(0), channel(1)], [robust], free, not continuous), start, 0.3, level
    )
    steps = 1e-6 * np.eye(barrier.size)
    differences = [(barrier(step)[0] - barrier(-step)[0]) / 2e-6 for step in steps]
    np.testing.assert_allclose(barrier(0 * steps[0])[1], differences, atol=1e-7, rtol=1e-5)
