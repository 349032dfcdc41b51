"""Transfer functions and measured responses, in any units."""

import math

import control as ct
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import pycontrol_leqg as lq
from oracles import setpoint_step
from pycontrol_leqg.problem.inputs import transfer_functions

s = ct.tf("s")
SEEDS = st.integers(0, 10**6)
# From microseconds to weeks.
TIME_UNITS = st.floats(-6, 6.4).map(lambda power: 10**power)
GAINS = st.floats(-9, 9).map(lambda power: 10**power)


def random_plant(rng, time=1.0, gain=1.0, lags=4, kinds=3):
    """Return lags, perhaps with a zero on either side, a resonance and an integrator."""
    p, plant = time * s, gain * s**0
    for constant in 10 ** rng.uniform(-1, 1, rng.integers(2, lags + 1)):
        plant = plant / (constant * p + 1)
    zero, frequency, kind = rng.uniform(-2, 2), rng.uniform(1, 5), rng.integers(kinds)
    return plant * (zero * p + 1) / [1, (p / frequency) ** 2 + 0.2 * p / frequency + 1, 5 * p][kind]


def figures(margins, time=1.0):
    return [margins.stable, margins.disk, *margins.gain, margins.phase, margins.delay / time]


def is_stable(plant, ctrl):
    """Judge a loop of one signal by the roots of its characteristic polynomial."""
    (num, den), (top, bottom) = ((one.num[0][0], one.den[0][0]) for one in (plant, ctrl))
    return np.roots(np.polysub(np.polymul(den, bottom), np.polymul(num, top))).real.max() < 0


@given(SEEDS, TIME_UNITS, GAINS)
def test_a_loop_has_the_same_margins_and_norm_in_any_units(seed, time, gain):
    def loop(time, gain):
        rng = np.random.default_rng(seed)
        plant = random_plant(rng, time, gain)
        return plant, -(10 ** rng.uniform(-1, 1)) / gain * (1 + 1 / (20 * time * s))

    plain, scaled = lq.margins(*loop(1, 1)), lq.margins(*loop(time, gain))
    assert plain.stable == is_stable(*loop(1, 1))
    assert figures(scaled, time) == pytest.approx(figures(plain), rel=1e-6)
    norm = ct.linfnorm(loop(1, 1)[0])[0]
    assert lq.hinfnorm(loop(time, gain)[0]) / gain == pytest.approx(norm, rel=1e-6)


@settings(max_examples=25)
@given(SEEDS, TIME_UNITS, st.lists(GAINS, min_size=4, max_size=4))
def test_two_loops_have_the_same_margins_in_any_units(seed, time, units):
    def margins(time, outputs, inputs):
        rng = np.random.default_rng(seed)
        gains = np.outer(outputs, inputs) * [[1, 0.3], [-0.2, 1]]
        plant = ct.combine_tf([[random_plant(rng, time, k, 2) for k in row] for row in gains])
        return lq.margins(plant, -0.1 * np.diag(1 / gains.diagonal()))

    plain, scaled = margins(1, [1, 1], [1, 1]), margins(time, units[:2], units[2:])
    assert figures(scaled, time) == pytest.approx(figures(plain), rel=1e-4)


@settings(max_examples=15)
@given(SEEDS, TIME_UNITS, GAINS)
def test_a_weighted_design_is_the_same_in_any_units(seed, time, gain):
    def design(time, gain):
        p, one = time * s, ct.tf(1, 1, 0)
        plant = random_plant(np.random.default_rng(seed), time, gain, kinds=2)
        weight = (0.5 * p + 0.1) / (p + 0.01)
        rows = [[weight, -weight * plant], [ct.tf(0, 1, 0), ct.tf(0.1 * gain, 1, 0)], [one, -plant]]
        return lq.output_feedback(ct.combine_tf(rows), relative_gamma=1.3, nmeas=1, ncon=1)

    plain, scaled = design(1, 1), design(time, gain)
    assert scaled.gamma == pytest.approx(plain.gamma, rel=1e-4)
    assert gain * scaled(0.3j / time) == pytest.approx(plain(0.3j), rel=1e-3)


@settings(max_examples=6)
@given(SEEDS, TIME_UNITS, GAINS)
@example(2, 1e-5, 1.0)
def test_a_tuned_controller_is_the_same_in_any_units(seed, time, gain):
    plain, scaled = (
        lq.autotune(random_plant(np.random.default_rng(seed), *units), form="PI").pid
        for units in ((1, 1), (time, gain))
    )
    assert (scaled.kp * gain, scaled.ki * gain * time) == pytest.approx(plain[:2], rel=0.05)


def test_a_zero_in_seconds_is_not_dropped():
    lags = (36000 * s + 1) * (14400 * s + 1) * (7200 * s + 1) * (3600 * s + 1)
    assert not lq.margins(1e-3 * (1 - 7200 * s) / lags, -5000).stable
    plant = 1e-4 * (1 - 7200 * s) / (3600 * s + 1) ** 4
    assert is_stable(plant, ct.tf(lq.autotune(plant, form="PID")))


def test_a_tiny_gain_is_not_zero():
    assert not lq.margins(1e-16 / (s + 1) ** 3, -1e17).stable


def test_lags_over_eight_decades():
    plant = math.prod((s / (3 * p) + 1) / (s / p + 1) for p in np.logspace(-6, 2, 12))
    assert lq.hinfnorm(plant) == pytest.approx(1, rel=1e-9)


@pytest.mark.parametrize("delay", [2, [[2, 3], [1, 2.5]]])
def test_delayed_loops_with_unlike_units(delay):
    def margins(outputs, inputs):
        gains, times = np.outer(outputs, inputs) * [[1, 0.5], [0.4, 1]], [[10, 7], [5, 12]]
        entries = [
            [k / (T * s + 1) / (T / 3 * s + 1) for k, T in zip(*row, strict=True)]
            for row in zip(gains, times, strict=True)
        ]
        plant = lq.DelaySystem(ct.combine_tf(entries), delay)
        ctrl = -np.diag([2, 6] / gains.diagonal())
        return lq.margins(plant, ctrl), lq.margins(plant.pade(8), ctrl)

    (plain, _), scaled = margins([1, 1], [1, 1]), margins([1e6, 1e-6], [1e6, 1e-3])
    assert plain.stable and [one.phase for one in scaled] == pytest.approx([plain.phase] * 2, 1e-4)


z = ct.tf("z")
CANCELLED = {
    "a pole": 1 / (s - 1) * (s - 1) / (s + 2),
    "one of two": (s - 1) / (s - 1) ** 2 * 3,
    "a pair": (s * s - s + 4) / (s * s - s + 4) / (s + 2),
    "an integrator": 1 / s * s / (s + 2),
    "an oscillator": (s * s + 4) / (s * s + 4) / (s + 2),
    "a slow pole": (1e5 * s - 1) / (1e5 * s - 1) / (s + 2),
    "sampled": (z - 1.1) / (z - 1.1) * 0.1 / (z - 0.9),
    "a sampled integrator": (z - 1) / (z - 1) * 0.1 / (z - 0.9),
}


@pytest.mark.parametrize("name", CANCELLED)
def test_a_cancelled_pole_that_does_not_decay_counts(name):
    plant = CANCELLED[name]
    assert not lq.margins(plant, -1).stable
    assert lq.margins(plant.minreal(1e-6), -1).stable
    other = ct.tf(0.1, [1, 0.5], plant.dt)
    assert not lq.margins(ct.combine_tf([[plant, 0 * other], [other, other]]), -np.eye(2)).stable


def test_poles_that_sums_and_entries_repeat_are_one():
    assert lq.margins(1 / s + 2 / s, -1).phase == pytest.approx(90)
    plant = ct.ss([[1, 0], [0, -2]], [[1, 0.5], [0.3, 1]], [[1, 0.2], [0.4, 1]], 0)
    assert figures(lq.margins(ct.tf(plant), -3 * np.eye(2))) == pytest.approx(
        figures(lq.margins(plant, -3 * np.eye(2)))
    )


def test_the_norm_counts_a_cancelled_pole_only_if_it_grows():
    L = 1 / s / (s + 1)
    assert lq.hinfnorm(L / (1 + L)) == pytest.approx(2 / math.sqrt(3))
    assert lq.hinfnorm(CANCELLED["a pole"]) == math.inf


def test_a_realization_that_differs_is_refused(monkeypatch):
    with pytest.raises(lq.ProblemError, match="no accurate state-space form"):
        lq.margins(((s + 1e-3) / (s + 1e3)) ** 3, -1)
    monkeypatch.setattr(transfer_functions, "_RANK_TOLERANCES", [0.3])
    assert lq.hinfnorm((s + 1.05) / (s + 1) / (s + 3)) == pytest.approx(0.35)


@pytest.mark.parametrize("dt", [None, 0.2])
def test_the_weights_refer_to_the_states_of_control_ss(dt):
    plant = 3 / (s * s + 0.2 * s + 1) / (2 * s + 1)
    ctrl, system = lq.autotune(plant, dt=dt), ct.ss(plant)
    system = system.sample(dt) if dt else system
    direct = lq.autotune(system).weights
    assert ctrl.weights["G"] / np.abs(ctrl.weights["G"]).max() == pytest.approx(
        direct["G"] / np.abs(direct["G"]).max()
    )
    assert lq.output_feedback(system, np.inf, **ctrl.weights).margins.disk > 0.6


FREQUENCIES = np.geomspace(1e-3, 30, 300)


@pytest.mark.parametrize("plant", [1 / (10 * s + 1), 1 / s / (s + 1), 1 / (s * s + 0.2 * s + 1)])
@pytest.mark.parametrize("dt", [0, 0.1])
def test_a_conjugated_response_is_refused(plant, dt):
    values = (plant.sample(dt) if dt else plant).frequency_response(FREQUENCIES).complex
    with pytest.raises(lq.ProblemError, match="causal"):
        lq.autotune(ct.frd(values.conj(), FREQUENCIES, dt), form="PI")
    assert lq.autotune(ct.frd(values, FREQUENCIES, dt), form="PI").margins.stable


@given(SEEDS)
def test_a_causal_response_is_not_refused(seed):
    rng = np.random.default_rng(seed)
    notch = (s * s + 10 ** rng.uniform(-2, 0) * s + 1) / (s * s / 4 + 0.02 * s + 1)
    plant = random_plant(rng) * notch * (10 ** rng.uniform(-1, 2) * s + 1) / (0.01 * s + 1)
    values = plant(1j * FREQUENCIES) * np.exp(rng.normal(0, 0.05, (300, 2)) @ [1, 1j])
    measured = ct.frd(values + 1e-4 * rng.normal(size=(300, 2)) @ [1, 1j], FREQUENCIES)
    try:
        lq.margins(measured, -1e-6)
    except lq.ProblemError as error:
        assert "causal" not in str(error)


def test_a_response_that_has_not_rolled_off_cannot_be_sampled():
    keywords = {"form": "PID", "dt": 0.5, "max_sensitivity": 1.5}
    omega = np.linspace(0.01, 20, 500)
    with pytest.raises(lq.ProblemError, match="Measure higher frequencies"):
        lq.autotune(lq.DelaySystem(ct.tf(1, 1), 2).frequency_response(omega), **keywords)
    plant = lq.DelaySystem(1 / (3 * s + 1), 2)
    ctrl = lq.autotune(plant.frequency_response(omega), **keywords)
    assert lq.margins(plant.sample(0.5), ctrl).sensitivity < 1.51


@pytest.mark.parametrize("ctrl", [-0.5, -0.5 / (s + 1), -0.1 / (z - 0.5)])
def test_an_open_timebase_means_the_same_with_a_dead_time(ctrl):
    plant = ct.tf(1, [2, 1], None)
    alone, delayed = lq.margins(plant, ctrl), lq.margins(lq.DelaySystem(plant, 0), ctrl)
    assert figures(delayed) == pytest.approx(figures(alone))


def test_a_delay_system_plots_and_names_bad_input():
    plant = lq.DelaySystem(1 / (s - 1), 1)
    assert plant.frequency_response(FREQUENCIES).plot().axes.shape == (2, 1)
    for call, message in (
        (lambda: plant(np.ones((2, 2))), "1-D array"),
        (lambda: plant("s"), "complex numbers"),
        (lambda: plant.sample(1e4), "shorter period"),
        (lambda: plant.sample(1e-300), r"1e\+300 states"),
    ):
        with pytest.raises(lq.ProblemError, match=message):
            call()


def test_a_pid_that_wins_is_described_as_one():
    plant = ct.tf(1, [10, 1]).sample(1)
    ctrl = lq.autotune(plant)
    assert "parallel form" in str(ctrl) and "weights" not in str(ctrl)
    kp, ki, kd, lag, *_ = ctrl.pid
    point = np.exp(0.3j)
    change = 1 - 1 / point
    assert -ctrl(point) == pytest.approx(kp + ki / change + kd * change / (lag * change + 1))
    assert setpoint_step(ct.ss(plant), ctrl.runner().step, 1.0, 100).max() < 1.1


def test_weights_that_lose_to_a_pid_are_not_offered(monkeypatch):
    monkeypatch.setattr("pycontrol_leqg.autotuning.leqg_form._STEPS", 1)
    monkeypatch.setattr("pycontrol_leqg.autotuning.leqg_form._SENSOR_WEIGHTS", [30.0])
    ctrl = lq.autotune(ct.tf(1, [10, 1]).sample(1))
    assert ctrl.pid is not None and ctrl.weights is None
