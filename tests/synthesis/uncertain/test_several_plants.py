"""Lists and families of plants, and `worst_case`, against dense grids and python-control."""

import itertools
import pickle
from dataclasses import replace
from functools import partial

import control as ct
import numpy as np
import pytest
import scipy.linalg

import pycontrol_leqg as lq
from oracles import disk_margin, is_stable, norm_of
from problems import ONE_LOOP, TWO_MASSES, s, two_masses, weighted
from pycontrol_leqg.synthesis.tuning.tuner import Tuner
from pycontrol_leqg.synthesis.uncertain.box_search import Box

SPRINGS = lq.PlantFamily(two_masses, k=(0.5, 2))


def masses_loop(k, ctrl):
    """From the disturbance and the sensor noise to the position and the control."""
    plant, B, C = two_masses(k), np.eye(4)[:, [3, 0, 2]] * [1, 0, 1], np.eye(4)[[1, 0, 1]]
    D = [[0, 0, 0], [0, 0, 1], [0, 0.1, 0]]
    return ct.ss(plant.A, B, C * [[1], [0], [1]], D).lft(ctrl)


def mean_cost(loop):
    covariance = scipy.linalg.solve_continuous_lyapunov(loop.A, -loop.B @ loop.B.T)
    return np.trace(loop.C @ covariance @ loop.C.T) if is_stable(loop) else np.inf


@pytest.mark.slow
def test_two_masses_for_every_spring():
    ctrl = lq.output_feedback(SPRINGS, np.inf, **TWO_MASSES)
    loops = [masses_loop(k, ctrl) for k in np.linspace(0.5, 2, 151)]
    assert max(map(mean_cost, loops)) == pytest.approx(ctrl.cost, rel=1e-3)
    assert max(map(norm_of, loops)) == pytest.approx(ctrl.hinf_norm, rel=1e-3)
    assert ctrl.cost < 7.9
    assert norm_of(ctrl.closed_loop) == pytest.approx(ctrl.hinf_norm)
    assert "searched, not proved" in str(pickle.loads(pickle.dumps(ctrl)))
    np.testing.assert_array_equal(lq.output_feedback(SPRINGS, np.inf, **TWO_MASSES).A, ctrl.A)


@pytest.mark.slow
def test_a_family_keeps_its_bound_and_margin_between_the_plants_that_were_tuned_on():
    ctrl = lq.output_feedback(SPRINGS, 14, **TWO_MASSES, gain_margin=1.3, order=3)
    for k in np.linspace(0.5, 2, 61):
        assert norm_of(masses_loop(k, ctrl)) < 14
        assert disk_margin(two_masses(k), ctrl, 200) > 0.6 / 2.3


def test_the_design_finds_a_bad_plant_inside_the_box():
    def dipping(a):
        return ct.ss(1, 1 - 0.8 * np.exp(-(((a - 0.37) / 0.05) ** 2)), 1, 0)

    ctrl = lq.leqg(lq.PlantFamily(dipping, a=(0, 1)), np.inf, Q=1, R=1, G=1)
    assert ctrl.cost == pytest.approx(lq.leqg(dipping(0.37), np.inf, Q=1, R=1, G=1).cost, rel=0.01)


@pytest.mark.slow(one_case_in=3)
@pytest.mark.parametrize("dt", [0, 0.05])
@pytest.mark.parametrize("bound", [{"gamma": np.inf}, {"relative_gamma": 1.2}], ids=str)
def test_plants_of_different_orders(dt, bound):
    base, delay = 2 / (s + 0.5), ct.tf(*ct.pade(0.3, 2))
    plants = [base, base / (0.2 * s + 1), base * delay, base * 36 / (s**2 + 0.6 * s + 36)]
    every = [weighted(plant, (s / 2 + 1) / (s + 0.01), 0.1, dt=dt) for plant in plants]
    ctrl = lq.output_feedback(every, **bound, **ONE_LOOP, phase_margin=30)
    norms = [norm_of(plant.lft(ctrl)) for plant in every]
    assert max(norms) == pytest.approx(ctrl.hinf_norm, rel=1e-6)
    assert max(norms) < min(ctrl.gamma, 2)
    margins = [disk_margin(plant[2, 1], ctrl, 3000) for plant in every]
    assert 2 * np.tan(np.pi / 12) < min(margins) == pytest.approx(ctrl.margins.disk, rel=2e-3)


@pytest.mark.slow(one_case_in=3)
@pytest.mark.parametrize("design", [lq.leqg, lq.policy_gradient])
@pytest.mark.parametrize("gamma", [np.inf, 6])
def test_a_gain_has_the_least_worst_cost(design, gamma):
    plants = [ct.ss(a, b, 1, 0, 1) for a, b in ((1.2, 1), (1.4, 0.6), (0.8, 1.3))]
    problem = {"Q": 1, "R": 1, "G": 1}
    ctrl = design(plants, gamma, **problem)

    def worst(K):
        return max(lq.evaluate_gain(plant, K, gamma, **problem).cost for plant in plants)

    assert ctrl.cost == pytest.approx(worst(ctrl.K))
    assert ctrl.cost < 1.005 * min(map(worst, np.linspace(0.7, 1.4, 141)))


def test_a_pi_controller_holds_the_set_point_on_each_plant():
    plants = [ct.ss(gain / (lag * s + 1) ** 2).sample(0.1) for gain, lag in ((1, 1), (4, 2))]
    problem = {"Q": [0, 0, 1], "R": 1, "G": 1, "nmeas": 1, "integral_action": [[1]]}
    ctrl = lq.policy_gradient(plants, relative_gamma=1.5, **problem, phase_margin=45)
    assert lq.worst_case(plants, ctrl, **problem).hinf_norm == pytest.approx(ctrl.hinf_norm)
    for plant in plants:
        runner, x = ctrl.runner(), np.zeros(2)
        for _ in range(1500):
            x = plant.A @ x + plant.B @ runner.step(plant.C @ x, setpoint=2)
        assert plant.C @ x == pytest.approx(2, abs=1e-3)


def test_a_list_of_one_plant_is_that_plant():
    plain, listed = (
        lq.output_feedback(one, 9, **TWO_MASSES) for one in (two_masses(1), [two_masses(1)])
    )
    np.testing.assert_array_equal(listed.A, plain.A)


def test_progress_is_shown_on_request(capsys):
    plants = [ct.ss(1, b, 1, 0) for b in (1, 2)]
    lq.leqg(plants, np.inf, Q=1, R=1, G=1)
    assert not capsys.readouterr().err
    lq.leqg(plants, np.inf, Q=1, R=1, G=1, progress=True)
    assert "steps" in capsys.readouterr().err


def test_failures_say_what_is_known():
    problem = {"Q": 1, "R": 1, "G": 1}
    with pytest.raises(lq.ConvergenceError, match="no proof"):
        lq.leqg([ct.ss(1, b, 1, 0) for b in (1, -1)], np.inf, **problem)
    with pytest.raises(lq.InfeasibleError, match="plant 1 of the list alone"):
        lq.leqg([ct.ss(1, b, 1, 0) for b in (1, 0.1)], 3, **problem)


ONE = ct.ss(-1, 1, 1, 0)


@pytest.mark.parametrize(
    ("plants", "cause"),
    [
        ([], "empty"),
        ([ONE, ONE.sample(1)], "plant 1 of the list.*dt = 1"),
        ([ONE, ONE, ct.ss(-1, [[1, 1]], 1, 0)], "plant 2 of the list.*2 control"),
        ([ONE, ct.ss(-1, 1, [[1], [2]], 0)], "plant 1 of the list.*2 measured"),
        ([ONE, "plant"], "plant 1 of the list.*not str"),
        (lq.PlantFamily(lambda k: ct.ss(-1, 1 / k, 1, 0), k=(0, 1)), "at k=0: ZeroDivision"),
        ([ct.ss(-np.eye(90), np.ones((90, 1)), np.ones((1, 90)), 0)] * 8, "too large to tune"),
    ],
)
def test_plants_that_do_not_fit(plants, cause):
    with pytest.raises(lq.ProblemError, match=cause):
        lq.output_feedback(plants, np.inf, Q=1, R=1, G=1, RN=1)


def test_signals_in_another_order_are_refused():
    plants = [ct.ss(-1, [[1, 2]], 1, 0, inputs=list(names)) for names in ("ab", "ba")]
    with pytest.raises(lq.ProblemError, match=r"\['b', 'a'\]"):
        lq.leqg(plants, np.inf, Q=1, R=1, G=1)


@pytest.mark.parametrize(
    "ranges", [{}, {"k": (2, 1)}, {"k": (1, np.inf)}, {"k": (1, 2, 3)}, {"j": 1}], ids=str
)
def test_bad_ranges(ranges):
    with pytest.raises(lq.ProblemError):
        lq.PlantFamily(two_masses, **ranges)


def resonant(frequency, share=0.3, damping=0.1):
    mode = frequency**2 / (s**2 + 2 * damping * frequency * s + frequency**2)
    return 1 / (s * (s + 1)) * (1 - share + share * mode) + 0 * s


@pytest.mark.slow
def test_worst_case_matches_a_dense_grid_inside_the_box():
    ctrl, grid = -0.5 * (s + 1) / (s / 4 + 1), np.linspace(0.1, 3, 300)
    worst = lq.worst_case(lq.PlantFamily(resonant, frequency=(0.1, 3), share=0.1), ctrl)
    margins = [lq.margins(resonant(one, 0.1), ctrl).disk for one in grid]
    assert 0.15 < worst.parameters["frequency"] < 2.9
    assert 0.995 * min(margins) < worst.margins.disk <= min(margins) * (1 + 1e-6)
    assert (worst.stable, worst.hinf_norm) == (True, None)
    assert disk_margin(worst.plant, ctrl) == pytest.approx(worst.margins.disk, rel=1e-3)


def test_worst_case_finds_a_narrow_unstable_window_behind_a_slow_pole():
    def plant(a, b):
        damping = ((a - 0.613) ** 2 + (b - 0.277) ** 2) - 1e-5
        return ct.ss([[-1e-6, 0, 0], [0, 0, 1], [0, -1, -damping]], np.ones((3, 1)), [[0, 0, 0]], 0)

    worst = lq.worst_case(lq.PlantFamily(plant, a=(0, 1), b=(0, 1)), -1)
    assert not worst.stable
    assert worst.parameters == pytest.approx({"a": 0.613, "b": 0.277}, abs=1e-3)


def test_worst_case_with_ten_parameters():
    places = np.linspace(0.1, 0.9, 10)

    def plant(**values):
        offsets = np.array(list(values.values())) - places
        return ct.ss(-1 - offsets[:5] @ offsets[:5], 1 + offsets[5:].sum() / 5, 1, 0)

    family = lq.PlantFamily(plant, **{f"p{index}": (0, 1) for index in range(10)})
    worst = lq.worst_case(family, -2, Q=1, R=1, G=1)
    assert list(worst.parameters.values()) == pytest.approx([*places[:5], 0, 0, 0, 0, 0], abs=0.01)
    assert worst.hinf_norm == pytest.approx(5**0.5 / (3 - 2 * places[5:].sum() / 5), rel=1e-4)


def test_worst_case_of_a_list_and_of_a_state_feedback():
    plants = [two_masses(k, m) for k, m in itertools.product((0.8, 1.2), (0.9, 1.1))]
    problem = {"Q": 1, "R": 1, "G": 1}
    ctrl = lq.leqg(two_masses(1), np.inf, **problem)
    norms = [lq.evaluate_gain(plant, ctrl, np.inf, **problem).hinf_norm for plant in plants]
    worst = lq.worst_case(plants, ctrl, **problem)
    assert (worst.parameters, worst.hinf_norm) == (np.argmax(norms), pytest.approx(max(norms)))
    assert worst.plant is plants[worst.parameters]
    assert lq.worst_case(plants, ctrl).margins.disk <= worst.margins.disk
    with pytest.raises(lq.ProblemError, match="last states must be those integrators"):
        lq.worst_case(plants, ctrl, **problem, integral_action=[[1, 0, 0, 0]])


def bumpy(a):
    """Its gain is highest between the plants that a design starts from. It costs least there."""
    gain = 1 + 1.1 * np.exp(-(((a - 0.37) / 0.05) ** 2))
    C, D = [[gain**-3, 0], [0, 0], [1, 0]], [[0, 0, 0], [0, 0, 0.01 * gain**-3], [0, 0.01, 0]]
    return ct.ss([[0.9, 0.1 * gain], [0, 0]], [[1, 0, 0], [0, 0, 1]], C, D, 1)


@pytest.mark.parametrize("rough", [False, True])
def test_a_family_keeps_its_margin_where_it_costs_least(rough, monkeypatch):
    if rough:
        # A search of the box may misjudge a margin. The check on its worst plants must not.
        margins = Box.margins
        monkeypatch.setattr(
            Box,
            "margins",
            lambda *given: [one._replace(height=one.height - 9) for one in margins(*given)],
        )
    ctrl = lq.output_feedback(lq.PlantFamily(bumpy, a=(0, 1)), np.inf, **ONE_LOOP, phase_margin=30)
    assert disk_margin(bumpy(0.37)[2, 2], ctrl) > 2 * np.tan(np.radians(15))


@pytest.mark.parametrize("design", [lq.leqg, partial(lq.output_feedback, RN=0.01)])
def test_a_descent_that_suits_only_the_first_plant_is_caught_by_the_check(design, monkeypatch):
    plants = [ct.ss(0.9, gain, 1, 0, 1) for gain in (1, 3)]
    minimize_cost = Tuner.minimize_cost

    def careless(self, setting):
        path = minimize_cost(self, setting)
        K = path[-1].K.copy()
        K[-1] *= 2
        return [*path, replace(path[-1], K=K)]

    monkeypatch.setattr(Tuner, "minimize_cost", careless)
    ctrl = design(plants, np.inf, Q=1, R=0.01, G=1)
    assert all(is_stable(ct.feedback(plant, ctrl, sign=1)) for plant in plants)


def test_a_smaller_controller_is_checked_on_every_plant():
    lags = 1 / (s + 1) / (s / 30 + 1) / (s / 100 + 1)
    plants = [weighted(gain * lags, (s / 2 + 1) / (s + 0.01), 0.1) for gain in (1, 3)]
    ctrl = lq.output_feedback(plants, 2, **ONE_LOOP, order="auto")
    norms = [norm_of(plant.lft(ctrl)) for plant in plants]
    assert ctrl.nstates < plants[0].nstates
    assert norms[0] < norms[1] == pytest.approx(ctrl.hinf_norm)
