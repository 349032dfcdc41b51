"""`margins`, against python-control and against loops that are changed until they fail."""

import pickle

import control as ct
import numpy as np
import pytest

import pycontrol_leqg as lq
from oracles import disk_margin, fine_grid, is_stable, norm_of
from problems import doyle, s
from step_logs import TruePlant

LOOPS = {
    "stable": 4 / (s + 1) ** 3,
    "integrating": 0.5 / (s * (s + 1) ** 2),
    "unstable": 3 / (s - 1) / (s / 10 + 1) ** 2,
    "conditionally stable": 5 * (s + 1) ** 2 / s**3 / (s / 30 + 1) ** 2,
    "three crossovers": 0.1 / s * (s**2 + 0.1 * s + 0.9) / (s**2 + 0.01 * s + 1) / (s + 1) ** 2,
    "a zero on the right": (1 - s / 3) / (s + 0.2) / (s + 2),
}


@pytest.mark.slow(one_case_in=5)
@pytest.mark.parametrize("dt", [0, 0.02])
@pytest.mark.parametrize("name", LOOPS)
def test_one_loop_agrees_with_python_control(name, dt):
    L = ct.ss(LOOPS[name]).sample(dt) if dt else LOOPS[name]
    found, grid = lq.margins(L, -1), fine_grid(ct.feedback(L), 20000)
    gains, phases, distances, _, crossovers, _ = ct.stability_margins(ct.frd(L, grid), True)
    gains = gains[(gains > 1e-6) & (gains < 1e6)]
    lowest = max(gains[gains < 1], default=1 / 3 if name == "unstable" else 0)
    assert found.stable
    assert found.gain == pytest.approx((lowest, gains[gains > 1].min()), rel=1e-4)
    assert found.phase == pytest.approx(np.abs(phases).min(), rel=1e-4)
    assert found.delay == pytest.approx((np.radians(phases % 360) / crossovers).min(), rel=1e-4)
    assert found.sensitivity == pytest.approx(1 / distances.min(), rel=1e-4)
    assert found.disk == pytest.approx(ct.disk_margins(L, grid[::5])[0], rel=1e-4)


@pytest.mark.parametrize(("seed", "m", "dt"), [(0, 2, 0), (1, 3, 0), (2, 2, 0.1), (3, 4, 0.1)])
def test_several_controls(seed, m, dt):
    rng = np.random.default_rng(seed)
    A, B, C = (rng.standard_normal(shape) for shape in ((5, 5), (5, m), (m + 1, 5)))
    plant = ct.ss(A, B, C, 0.05 * rng.standard_normal((m + 1, m)))
    plant = plant.sample(dt) if dt else plant
    ctrl = lq.output_feedback(plant, np.inf, Q=1, R=1, G=1, RN=0.1)
    found = lq.margins(plant, ctrl)
    assert found.disk == pytest.approx(disk_margin(plant, ctrl), rel=1e-3)
    assert (found.disk, found.gain) == (ctrl.margins.disk, ctrl.margins.gain)
    sensitivity = ct.feedback(ct.ss([], [], [], np.eye(m + 1), dt), plant * ctrl, sign=1)
    assert found.sensitivity == pytest.approx(norm_of(sensitivity), rel=1e-6)

    def stands(factor):
        changes = (np.diag(np.where(np.arange(m) == one, factor, 1.0)) for one in range(m))
        return all(is_stable(ct.feedback(plant * change, ctrl, sign=1)) for change in changes)

    low, high = found.gain
    assert all(map(stands, np.geomspace(max(low, 1e-3) * 1.001, high / 1.001, 9)))
    assert not stands(high * 1.001)
    assert low == 0 or not stands(low / 1.001)


def test_a_narrow_peak_is_not_missed():
    bump = 1 - 1.5e-6 * s * 7.3 / (s**2 + 2e-6 * 7.3 * s + 7.3**2)
    found = lq.margins(bump - 1, -1)
    # At that one frequency the loop's gain is -0.75.
    assert (found.gain[1], found.sensitivity) == pytest.approx((4 / 3, 4), rel=1e-6)
    assert found.disk == pytest.approx(1 / 3.5, rel=1e-6)


def test_a_gain_that_only_grazes_one_has_a_phase_margin():
    L = 1.00001 * 0.6 * s / (s**2 + 0.6 * s + 1) * (1.3 - s) / (1.3 + s)
    assert lq.margins(L, -1).phase == pytest.approx(ct.stability_margins(L)[1], rel=1e-6)


def test_an_unstable_loop_has_no_margin_even_if_the_pole_cancels():
    for plant, ctrl in ((9 / (s + 1) ** 3, -1), (1 / (s - 1), -(s - 1) / (s + 2))):
        found = lq.margins(plant, ctrl)
        assert (found.stable, found.disk, found.gain, found.phase) == (False, 0, (1, 1), 0)
        assert (found.delay, found.sensitivity, repr(found)) == (0, np.inf, "Margins: unstable")


def test_loops_without_limits_or_states():
    small = lq.margins(0.5 / (s + 1), -1)
    assert (small.gain, small.phase, small.delay) == ((0, np.inf), np.inf, np.inf)
    assert lq.margins(ct.tf(2, 1), -1).delay == 0
    assert lq.margins(ct.tf(0.25, 1), 1).gain == pytest.approx((0, 4))
    in_steps = lq.margins(ct.tf(1, [1, -1], True), -1)
    assert (in_steps.gain[1], in_steps.phase, in_steps.delay) == pytest.approx((2, 60, 1))


@pytest.mark.parametrize(
    ("plant", "ctrl", "cause"),
    [
        (1 / s, ct.tf(1, [1, 0], 0.1), "dt = 0.1"),
        (1 / s, ct.ss([], [], [], [[1, 1]]), "takes 2 signal"),
        (1 / s, s**2 + 1, "improper"),
        (1 / s, np.nan, "finite"),
        ([[1]], 1, "sys must be"),
        (s / (s + 1), 1, "ill-posed"),
    ],
)
def test_bad_input(plant, ctrl, cause):
    with pytest.raises(lq.ProblemError, match=cause):
        lq.margins(plant, ctrl)


def test_a_controller_prints_its_margins_unless_that_is_slow():
    plant, problem = doyle()
    ctrl = lq.output_feedback(plant, np.inf, **problem)
    assert "gain 0.93 to 1.01" in str(ctrl)
    assert pickle.loads(pickle.dumps(ctrl)).margins.disk == ctrl.margins.disk
    large = lq.leqg(ct.ss(-np.eye(70), np.ones((70, 1)), np.eye(70), 0), np.inf, Q=1, R=1)
    assert "margins" not in str(large)
    assert large.margins.phase >= 60
    assert "margins" in str(large)


def test_the_plot_shows_the_margin_that_is_reported():
    found = lq.margins(LOOPS["unstable"], -1)
    nyquist, by_frequency = found.plot().lines[0]
    x, y = nyquist[0].get_data()
    assert np.hypot(x + 1, y).min() == pytest.approx(1 / found.sensitivity, rel=1e-3)
    assert by_frequency[0].get_ydata().min() == pytest.approx(found.disk, rel=1e-3)


@pytest.mark.parametrize("delay", [20, 60, 100, 200])
def test_a_long_dead_time_in_states(delay):
    plant, ctrl = TruePlant(ct.tf(1, [150, 1]), delay), ct.ss(1, 1, -0.4 / delay, -60 / delay, 1)
    assert lq.margins(plant.with_chain(), ctrl).disk == pytest.approx(
        plant.disk_margin(ctrl), rel=1e-4
    )
