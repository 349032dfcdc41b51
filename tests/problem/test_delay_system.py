"""Dead times and measured responses: the model, its margins and its worst case."""

import math

import control as ct
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import pycontrol_leqg as lq
from processes import WOOD_BERRY, Process

s = ct.tf("s")
LAG = lq.DelaySystem(1 / (s + 1), 1)
PI = -(0.5 + 0.5 / s)
OMEGA = np.geomspace(1e-2, 1e2, 300)


def figures(margins):
    return margins.disk, *margins.gain, margins.phase, margins.delay, margins.sensitivity


@pytest.mark.parametrize("delay", [0.7, [0.25, 1.0], [[0.0, 0.3], [1.45, 0.5]]])
def test_sampling_is_exact_for_part_of_a_period(delay):
    rng = np.random.default_rng(0)
    system = ct.ss([[-1, 2], [-2, -0.3]], *rng.standard_normal((3, 2, 2)))
    plant, u, dt = lq.DelaySystem(system, delay), rng.standard_normal((2, 9)), 0.5
    expected = np.zeros((2, 9))
    for (i, j), late in np.ndenumerate(plant.delay):

        def held(t, j=j, late=late):
            return u[j, int((t - late) / dt + 1e-9)] if t >= late else 0.0

        def motion(t, x, j=j, held=held):
            return system.A @ x + system.B[:, j] * held(t)

        times = dt * np.arange(9)
        x = solve_ivp(motion, (0, 4), [0, 0], t_eval=times, rtol=1e-10, atol=1e-12, max_step=0.05).y
        expected[i] += system.C[i] @ x + system.D[i, j] * np.array([held(t) for t in times])
    found = ct.forced_response(plant.sample(dt), U=u).outputs
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_a_shared_integrator_stays_one_state():
    plant = lq.DelaySystem(ct.ss(0, 1, [[1], [2]], 0), [[0.5], [2.0]])
    assert np.isclose(plant.sample(1).poles(), 1).sum() == 1
    assert np.isclose(plant.pade(2).poles(), 0).sum() == 1


def test_the_response_and_the_pade_model():
    column, points = lq.DelaySystem(*WOOD_BERRY), 1j * np.array([0.01, 0.2])
    expected = WOOD_BERRY[0](points) * np.exp(-points * np.array(WOOD_BERRY[1])[..., None])
    assert column(points) == pytest.approx(expected)
    assert column(points[1]) == pytest.approx(expected[..., 1])
    assert column.pade(5)(points) == pytest.approx(expected, rel=1e-6)
    assert column.frequency_response(points.imag)(points) == pytest.approx(expected)
    assert LAG(2j) == pytest.approx(np.exp(-2j) / (1 + 2j))


def test_a_discrete_plant_is_delayed_by_whole_steps():
    system = ct.tf(1, [1, -0.5], 0.1)
    plant = lq.DelaySystem(system, 0.3)
    assert plant(1j) == pytest.approx(system(1j) / 1j**3) == plant.sample(0.1)(1j)
    ctrl = ct.tf([-0.05, 0], [1, -1], 0.1)
    assert figures(lq.margins(plant, ctrl)) == pytest.approx(
        figures(lq.margins(plant.sample(0.1), ctrl)), rel=1e-5
    )


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: lq.DelaySystem(1 / s, -1), "negative"),
        (lambda: lq.DelaySystem(1 / s, math.nan), "finite"),
        (lambda: lq.DelaySystem(1 / s, math.inf), "finite"),
        (lambda: lq.DelaySystem(1 / s, [1, 2]), "shape"),
        (lambda: lq.DelaySystem(WOOD_BERRY[0], [[1, 2]]), "shape"),
        (lambda: lq.DelaySystem(LAG, 1), "StateSpace or TransferFunction"),
        (lambda: lq.DelaySystem(ct.tf(1, [1, 0], 0.1), 0.25), "multiple of its period"),
        (lambda: LAG.sample(1e-12), "1,000,000,000,000 states"),
        (lambda: LAG.sample(0), "dt must be"),
        (lambda: LAG.pade(0), "order must be"),
        (lambda: lq.leqg(LAG, 2, Q=1, R=1, G=1), r"sys.sample\(dt\).*sys.pade"),
        (lambda: lq.output_feedback(LAG, 2, Q=1, R=1, G=1, RN=1), r"sys.sample\(dt\).*sys.pade"),
        (lambda: lq.hinfnorm(LAG), r"sys.sample\(dt\).*sys.pade"),
        (lambda: lq.margins(LAG, -(1 + s + s**2)), "improper"),
        (
            lambda: lq.margins(
                lq.DelaySystem(ct.ss(1, [[1, 1]], [[1], [1]], 0), [[0, 0.1], [0.1, 0]]), -np.eye(2)
            ),
            "unstable mode is shared",
        ),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(lq.ProblemError, match=cause):
        call()


@pytest.mark.parametrize("unit", [1, 1e-7, 1e7])
def test_the_margins_of_a_delayed_integrator(unit):
    found = lq.margins(lq.DelaySystem(1 / (unit * s), unit), -0.5)
    assert (found.gain[1], found.phase, found.delay / unit) == pytest.approx(
        (math.pi, 90 - math.degrees(0.5), math.pi - 1)
    )
    L = 0.5 * np.exp(-1j * found.frequency * unit) / (1j * found.frequency * unit)
    assert abs(1 / (1 + L) - 0.5) == pytest.approx(1 / found.disk)
    assert not lq.margins(lq.DelaySystem(1 / (unit * s), unit), -1.58).stable


def test_a_very_slow_pi_loop_is_stable():
    assert lq.margins(lq.DelaySystem(1 / (1e9 * s + 1), 1e9), -(0.5 + 0.5e-9 / s)).stable


@pytest.mark.parametrize("plant", [LAG, LAG.frequency_response(OMEGA), LAG.pade(10)])
def test_an_ideal_pid(plant):
    pid = 0.6 + 0.5 / s + 0.2 * s
    expected = Process(1 / (s + 1), 1).peak_sensitivity(pid)
    assert lq.margins(plant, -pid).sensitivity == pytest.approx(expected, rel=1e-3)


def test_a_loop_whose_gain_does_not_fall_is_unstable_with_any_delay():
    pid = -(1 + 1 / s + 1.2 * s)
    assert lq.margins(1 / (s + 1), pid).stable
    assert not lq.margins(lq.DelaySystem(1 / (s + 1), 1e-3), pid).stable


@pytest.mark.parametrize(
    ("plant", "ctrl"),
    [
        (LAG, PI),
        (LAG, 4 * PI),
        (lq.DelaySystem(1 / s, 1), -(0.4 + 0.07 / s)),
        (
            lq.DelaySystem(*WOOD_BERRY),
            ct.ss(np.zeros((2, 2)), np.eye(2), np.diag([-0.04, 0.003]), np.diag([-0.3, 0.07])),
        ),
    ],
)
def test_a_measured_response_has_the_margins_of_its_model(plant, ctrl):
    found = lq.margins(plant.frequency_response(np.geomspace(1e-3, 1e2, 600)), ctrl)
    assert figures(found) == pytest.approx(figures(lq.margins(plant, ctrl)), rel=5e-3)
    assert "assumed to be stable or integrating" in repr(found)


@pytest.mark.parametrize(
    ("plant", "omega", "cause"),
    [
        (LAG, np.geomspace(0.01, 0.3, 50), "too narrow.*higher"),
        (LAG, np.geomspace(1, 100, 300), "too narrow.*lower"),
        (LAG, np.geomspace(0.01, 100, 7), "too coarse"),
        (lq.DelaySystem(0.1 / (s**2 / 100 + s / 5000 + 1), 0.1), OMEGA[:180], "too narrow.*higher"),
        (LAG, [1, 2], "too coarse"),
        (lq.DelaySystem(400 / (s + 1) / (s**2 + 0.04 * s + 400), 0), OMEGA[::8], "too coarse"),
    ],
)
def test_too_little_of_a_measured_response_is_refused(plant, omega, cause):
    with pytest.raises(lq.ProblemError, match=cause):
        lq.margins(plant.frequency_response(omega), PI)


def test_no_gain_margin_is_claimed_beyond_the_measurement():
    measured = lq.DelaySystem(1 / (s + 1), 0.01).frequency_response(np.geomspace(0.01, 10, 99))
    assert lq.margins(measured, PI).gain[1] == pytest.approx(20, rel=0.01)


@pytest.mark.slow
def test_the_worst_dead_time():
    family = lq.PlantFamily(lambda L: lq.DelaySystem(1 / (s + 1), L), L=(0, 2))
    worst = lq.worst_case(family, -(0.6 + 0.5 / s + 0.2 * s))
    assert worst.stable and worst.parameters == {"L": 2} and worst.plant.delay == 2
    assert not lq.worst_case(family, 2 * PI).stable
    assert lq.worst_case([1 / (s + 1), lq.DelaySystem(1 / (s + 1), 2), LAG], PI).parameters == 1


def test_outputs_with_their_own_dead_times_take_only_their_own_states():
    apart, rng = np.abs(np.subtract.outer(range(3), range(3))).ravel(), np.random.default_rng(0)
    lags = np.array([40 + 25 * apart, 6 + 10 * apart]) * rng.uniform(0.97, 1.03, (2, 9))
    entries = ct.append(*(ct.ss(ct.tf(1, np.polymul([a, 1], [b, 1]))) for a, b in lags.T))
    plant = np.kron(np.eye(3), np.ones(3)) * entries * np.tile(np.eye(3), (3, 1))
    delays = (2 + 5 * apart + np.arange(9) // 3).reshape(3, 3)
    assert lq.DelaySystem(plant, delays).sample(1).nstates == 18 + delays.max(axis=0).sum()
