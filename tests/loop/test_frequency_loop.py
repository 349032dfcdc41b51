"""Loops that are closed on frequency responses, against python-control and known values."""

import control as ct
import numpy as np
import pytest

import pycontrol_leqg as lq
from oracles import disk_margin
from pycontrol_leqg.autotuning.scores import search_grid
from pycontrol_leqg.loop.closing import static_gain
from pycontrol_leqg.loop.frequency_loop import FrequencyLoop, least_disks
from pycontrol_leqg.loop.measured import Measured
from pycontrol_leqg.loop.stability_margins import Loop, ResponseLoop
from pycontrol_leqg.loop.steps import steps_from_response
from pycontrol_leqg.loop.systems import ListedStack, Model

s = ct.tf("s")
pytestmark = pytest.mark.usefixtures("_guard")


@pytest.fixture
def _guard():
    with np.errstate(all="ignore"):
        yield


def model(system, delay=0.0):
    return Model(ct.ssdata(system), system.isctime(strict=True), np.array(delay))


def figures(loop):
    return [loop.disk_peak[0], loop.sensitivity_peak, *loop.classical(0)]


@pytest.mark.parametrize("m", [1, 2, 3, 4])
def test_stability_and_margins_of_many_loops(m):
    rng = np.random.default_rng(m)
    A, B = np.diag(rng.uniform(0.7, 1.05, m)), 0.1 * (np.eye(m) + 0.3 * rng.standard_normal((m, m)))
    plants = [ct.ss(A, gain * B, np.eye(m), 0, 1) for gain in (1, -1, *np.geomspace(0.5, 12, 8))]
    ctrl = lq.leqg(plants[0], np.inf, Q=1, R=0.3, integral_action=0.2 * np.eye(m))
    systems = [model(plant) for plant in plants]
    grid = search_grid(systems)
    loop = FrequencyLoop.of(ListedStack(systems).on_grid(grid), model(ctrl)(grid))
    found = least_disks(loop.disks_by_frequency())
    true = [disk_margin(one, ctrl, 200) for one in plants]
    assert 0 < np.count_nonzero(true) < len(true)
    np.testing.assert_allclose(np.maximum(found, 0), true, rtol=0.05)


def test_an_integrator_with_dead_time():
    loop = Loop.of(model(1 / s, 1.0), Model(static_gain(np.array([[-0.5]])), True))
    phase = 90 - np.degrees(0.5)
    assert loop.classical(0) == pytest.approx((0, np.pi, phase, np.pi - 1), rel=1e-8)


def random_loop(seed, dt):
    """Stable or not, with integrators and resonances, and one or two controls."""
    rng, m = np.random.default_rng(seed), 1 + seed % 2
    parts = [1 / (s + 1), 1 / s, 1 / (s - 0.2), 4 / (s**2 + 0.02 * s + 4), (1 - s) / (s + 2) ** 2]
    plant = ct.append(*(ct.ss(parts[rng.integers(5)] / (0.3 * s + 1)) for _ in range(m)))
    plant = plant * (np.eye(m) + 0.2 * rng.standard_normal((m, m)))
    ctrl = ct.append(*[ct.ss(-(10 ** rng.uniform(-1.5, 0.5)) * (1 + 0.05 / s))] * m)
    return (plant.sample(dt), ctrl.sample(dt)) if dt else (plant, ctrl)


@pytest.mark.parametrize("dt", [0, 0.1, 1e-5])
@pytest.mark.parametrize("seed", range(16))
def test_both_ways_of_closing_a_loop_agree(seed, dt):
    plant, ctrl = map(model, random_loop(seed, dt))
    exact, found = Loop.of(plant, ctrl), ResponseLoop(plant, ctrl)
    assert found.is_stable == exact.is_stable
    if exact.is_stable:
        assert figures(found) == pytest.approx(figures(exact), rel=1e-6)


@pytest.mark.parametrize("seed", range(24))
def test_a_delay_on_each_control_is_a_chain_of_states(seed):
    plant, ctrl = random_loop(seed, 0.1)
    steps = np.random.default_rng(seed).integers(1, 15, plant.ninputs)
    chains = (ct.ss(ct.tf(1, np.eye(1, one + 1)[0], 0.1)) for one in steps)
    true, found = (
        lq.margins(plant * ct.append(*chains), ctrl),
        Loop.of(model(plant, steps), model(ctrl)),
    )
    assert found.is_stable == true.stable
    if true.stable:
        expected = [1 / true.disk, true.sensitivity]
        assert figures(found)[:2] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("seed", range(24))
def test_a_continuous_delay_agrees_with_a_high_pade_order(seed):
    plant, ctrl = random_loop(seed, 0)
    delay = np.random.default_rng(seed).uniform(0.05, 1)
    pade = ct.append(*[ct.ss(ct.tf(*ct.pade(delay, 8)))] * plant.ninputs)
    true, found = lq.margins(plant * pade, ctrl), Loop.of(model(plant, delay), model(ctrl))
    assert found.is_stable == true.stable
    assert 1 / found.disk_peak[0] == pytest.approx(true.disk, rel=1e-6)


@pytest.mark.parametrize(("gain", "is_stable"), [(0.6, True), (0.99, True), (1.01, False)])
def test_a_loop_that_does_not_roll_off_needs_a_gain_below_one(gain, is_stable):
    loop = Loop.of(model((s + 1) / (s + 30), 2.0), Model(static_gain(np.array([[-gain]])), True))
    assert loop.is_stable == is_stable
    assert loop.sensitivity_peak == pytest.approx(1 / (1 - gain) if is_stable else np.inf, rel=1e-4)


@pytest.mark.parametrize("gain", [1.5707, 1.5709])
def test_two_equal_loops_at_the_edge_of_stability(gain):
    plant = ct.append(ct.ss(1 / s), ct.ss(1 / s))
    loop = Loop.of(model(plant, 1.0), Model(static_gain(-gain * np.eye(2)), True))
    assert loop.is_stable == (gain < np.pi / 2)


@pytest.mark.parametrize("plant", [2 / (s + 1) ** 3, -1 / s / (s + 1)], ids=["lags", "integrator"])
@pytest.mark.parametrize("gain", [0.4, -0.4, 9, -9])
def test_a_measured_response_stands_for_its_plant(plant, gain):
    frequencies, ctrl = np.geomspace(0.01, 100, 200), gain * (1 + 0.1 / s) / (0.3 * s + 1)
    measured = Measured(frequencies, plant(1j * frequencies)[:, None, None], True)
    true, found = lq.margins(plant, ctrl), Loop.of(measured, model(ctrl))
    assert found.is_stable == true.stable
    assert 1 / found.disk_peak[0] == pytest.approx(true.disk, rel=2e-3)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_steps_from_the_frequency_response(dt):
    plant, ctrl = 1 / (s + 1), -0.4 * (1 + 1 / s)
    times, delay = np.arange(200) * 0.1, ct.tf(*ct.pade(1, 10))
    if dt:
        plant, ctrl, delay = plant.sample(dt), ctrl.sample(dt), ct.tf(1, np.eye(1, 11)[0], dt)
    loop = ResponseLoop(model(plant, 1 / (dt or 1)), model(ctrl))
    values = loop.stack.closed(loop.grid).load_response[0, :, 0, 0]
    found = steps_from_response(values, loop.grid, times / (dt or 1), not dt)
    true = ct.step_response(ct.feedback(ct.ss(plant) * ct.ss(delay), ct.ss(ctrl), 1), times)
    np.testing.assert_allclose(found, true.outputs, atol=0.02)
