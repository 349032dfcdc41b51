import pickle
import re

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pycontrol_leqg as lq
from pycontrol_leqg.results.diagnostics import Finding
from step_logs import HEATER, TruePlant, s, steps


def printed_ranges(model, name):
    found = re.findall(rf"  {name} +(\S+) +\((\S+) to (\S+)\)", str(model))
    return np.array(found, dtype=float)


@pytest.mark.parametrize(
    ("plant", "text"),
    [
        (TruePlant(-2 / (50 * s + 1), 200), "-2 e^(-200 s) / (50 s + 1)"),
        (HEATER, "0.6 e^(-11 s) / ((140 s + 1)(20 s + 1))"),
        (TruePlant(0.02 / s / (30 * s + 1), 5), "0.02 e^(-5 s) / (s (30 s + 1))"),
        (TruePlant(1 / (400 * s**2 + 12 * s + 1)), "1 / (400 s^2 + 12 s + 1)"),
        (
            TruePlant((1 - 40 * s) / (80 * s + 1) / (30 * s + 1), 7),
            "1 (-40 s + 1) e^(-7 s) / ((80 s + 1)(30 s + 1))",
        ),
    ],
)
def test_a_clean_log_gives_its_plant_as_an_engineer_writes_it(plant, text):
    model = lq.identify(plant.log(steps(1, 0), noise=0))
    assert str(model).splitlines()[0] == f"x[0] / u[0] = {text}"
    assert isinstance(model, lq.DelaySystem) and model.dt == 0 and model.fit > 0.9999


def test_units_and_part_of_a_row():
    fine = TruePlant(3e4 / (160 * s + 1), 26).answer(steps(1e-3, hold=1200, lead=80))
    model = lq.identify(lq.Trajectories(1e6 + fine[::4], steps(1e-3, hold=300, lead=20), dt=1e-4))
    assert model.delay == pytest.approx(6.5e-4, rel=1e-3)
    assert model.system.poles() == pytest.approx(-1 / 40e-4, rel=1e-3)
    y, u = model.operating_point
    assert y - 1e6 == pytest.approx(3e4 * u, rel=1e-3)


def test_the_ranges_hold_the_truth_under_drift_and_are_not_idle():
    inside, widths = [], []
    for seed in range(8):
        rng, u = np.random.default_rng(seed), steps(1)
        y = HEATER.answer(u) + 0.003 * rng.standard_normal(len(u))
        y += 4e-4 * rng.standard_normal(len(u)).cumsum()
        model = lq.identify(lq.Trajectories(y, u, dt=1))
        for name, true in (("gain", 0.6), ("time constant", 140), ("dead time", 11)):
            _, low, high = printed_ranges(model, name)[0]
            inside.append(low <= true <= high)
        widths.append(np.ptp(printed_ranges(model, "gain")) / 0.6)
    assert np.mean(inside) > 0.9 and np.median(widths) < 0.2


def test_the_range_of_the_gain_covers_every_structure():
    u, rng = steps(1, hold=400), np.random.default_rng(0)
    y = HEATER.answer(u) + 0.01 * rng.standard_normal(len(u))
    model = lq.identify(lq.Trajectories(y + 1e-3 * rng.standard_normal(len(u)).cumsum(), u))
    (_, low, high), *_ = printed_ranges(model, "gain")
    assert len({len(one.system.poles()) for one in model.plausible}) > 1
    assert all(low <= one.system.dcgain() <= high for one in model.plausible)


def test_a_small_resonance_is_not_taken_for_a_steeper_roll_off():
    plant = TruePlant(0.97 / (140 * s + 1) / (21 * s + 1) + 0.03 / (780 * s**2 + 5.6 * s + 1), 36)
    model = lq.identify(plant.log(steps(1, 0, hold=560)))
    assert len(model.system.poles()) - len(model.system.zeros()) == 2
    assert plant.error_of(model, 0.1) < 0.2


def test_a_small_change_in_gain_is_found_from_a_few_steps():
    u = steps(1, 0, -1, 0, hold=400)
    y = HEATER.log(np.where(u > 0, 1.3 * u, u), noise=0.003).states
    y = y + 6e-4 * np.random.default_rng(0).standard_normal(len(u)).cumsum()
    assert "Finding, changing gain" in str(lq.identify(lq.Trajectories(y, u)))


def test_more_confidence_widens_the_plausible_models():
    def spread(confidence):
        model = lq.identify(HEATER.log(steps(1)), poles=2, zeros=0, confidence=confidence)
        return np.ptp([one.system.dcgain() for one in model.plausible])

    assert spread(0.999) > 2 * spread(0.5)


def _spiked(y):
    y = y.copy()
    y[[60, 75, 76, 400]] += 5
    return y


@pytest.mark.parametrize(
    "spoil",
    [
        _spiked,
        lambda y: 0.02 * np.round(y / 0.02),
        lambda y: y + np.linspace(0, 0.05, len(y)),
        lambda y: y + np.repeat(0.01 * np.random.default_rng(1).standard_normal(124), 10),
    ],
    ids=["spikes", "rounding", "drift", "slow noise"],
)
def test_a_spoiled_measurement(spoil):
    data = HEATER.log(steps(1, 0), noise=0.002)
    model = lq.identify(lq.Trajectories(spoil(data.states[0]), data.inputs, dt=1))
    assert HEATER.error_of(model, 0.03) < 0.1 and HEATER.error_of(model, 0.005) < 0.05


@pytest.mark.parametrize("u", [steps(1, lead=150), steps(1, 0, 1, hold=300, lead=10)])
def test_a_plant_that_still_moves(u):
    model = lq.identify(HEATER.log(u, noise=0.003, before=-2.0))
    assert HEATER.error_of(model, 0.03) < 0.1 and model.fit > 0.995
    y, level = model.operating_point
    assert y - 20 == pytest.approx(0.6 * (level - 30), abs=0.03)


def test_a_jump_in_the_load_is_not_taken_for_the_answer():
    data = HEATER.log(steps(1, 0), noise=0.002)
    y = data.states[0] + 0.2 * (np.arange(1240) >= 300)
    assert HEATER.error_of(lq.identify(lq.Trajectories(y, data.inputs, dt=1)), 0.02) < 0.3


def test_episodes_have_their_own_offsets():
    runs = [HEATER.log(steps(size, hold=400), 0.003, seed) for seed, size in enumerate((1, -2))]
    runs[1] = lq.Trajectories(runs[1].states + 7, runs[1].inputs + 5, dt=1)
    for data in (runs, iter(runs)):
        assert HEATER.error_of(lq.identify(data), 0.03) < 0.05


def test_dropped_rows_are_simulated_through():
    data = HEATER.log(steps(1), noise=0.003)
    frame = pd.DataFrame({"t": np.arange(640.0), "T": data.states[0], "u": data.inputs[0]})
    is_kept = np.random.default_rng(0).random(640) > 0.05
    with pytest.warns(lq.LEQGWarning, match=r"leaving \d\d episode"):
        data = lq.Trajectories.from_frame(frame[is_kept], states="T", inputs="u", time="t")
    model = lq.identify(data)
    assert HEATER.error_of(model, 0.03) < 0.05 and str(model).startswith("T / u = 0.6")


@pytest.mark.parametrize("kind", ["set points", "dither"])
def test_under_feedback(kind):
    rng = np.random.default_rng(0)
    moves = np.repeat(rng.choice([-1.0, 1.0], 20), 200)
    setpoint, dither = (0.3 * moves, 0 * moves) if kind == "set points" else (0 * moves, moves)
    model = lq.identify(HEATER.under_pi(3, 140, setpoint, dither, rng))
    assert HEATER.error_of(model, 0.03) < 0.1 and HEATER.error_of(model, 0.007) < 0.1


def test_what_is_given_is_kept():
    data = HEATER.log(steps(1), noise=0.003, dt=2)
    model = lq.identify(data, poles=1)
    # The dead time takes up part of the lag that is left out.
    assert len(model.system.poles()) == 1 and 22 + 10 < model.delay < 22 + 40
    model = lq.identify(data, poles=4, zeros=2, delay=22)
    assert (len(model.system.poles()), len(model.system.zeros()), model.delay) == (4, 2, 22)
    assert all(one.delay == 22 for one in model.plausible)


@pytest.mark.parametrize(
    "keywords",
    [{"poles": 0}, {"poles": 7}, {"poles": 2, "zeros": 2}, {"delay": -1}, {"delay": [1, 2]}],
)
def test_bad_keywords(keywords):
    with pytest.raises(lq.ProblemError, match=next(iter(keywords))):
        lq.identify(HEATER.log(steps(1)), **keywords)


def test_an_unstable_plant_gets_the_model_with_lags():
    plant = ct.ss([[1.05, 0.1], [0, 0.7]], [[0], [1]], np.eye(2), 0, 0.1)
    data = lq.collect_data(plant, 3000, K=[[2, 0.5]], G=0.01 * np.eye(2), rng=0)
    data = lq.Trajectories(data.states[0], data.inputs, dt=0.1)
    with pytest.warns(lq.LEQGWarning, match="the plant is unstable.*ARX model"):
        model = lq.identify(data)
    assert np.sort(model.system.poles()) == pytest.approx([0.7, 1.05], abs=0.01)
    assert model.dt == 0.1 and model.fit > 0.99 and "starts anew" in str(model)
    assert model.plausible and model.plot().axes.shape == (3, 1)
    assert "lag(s)" in str(lq.autotune(model, gain_margin=1.5, phase_margin=20))
    with pytest.raises(lq.DataError, match="Leave out poles"):
        lq.identify(data, poles=2)


@pytest.mark.slow
def test_many_resonances_get_the_model_with_lags():
    plant = TruePlant(sum(w**2 / (s**2 + 0.04 * w * s + w**2) for w in (0.1, 0.35, 0.9)))
    data = plant.log(np.random.default_rng(1).standard_normal(3000), noise=0.01)
    with pytest.warns(lq.LEQGWarning, match="No small model"):
        model = lq.identify(data)
    z = np.exp(1j * np.array([0.1, 0.35, 0.9]))
    assert model(z) == pytest.approx(plant.sampled(z), rel=0.05) and model.system.nstates <= 8
    with pytest.warns(lq.LEQGWarning, match="No such model fits"):
        assert lq.identify(data, poles=2).dt == 0


def _undithered():
    nothing = np.zeros(3000)
    data = HEATER.under_pi(3, 140, nothing, nothing, np.random.default_rng(0))
    return lq.Trajectories(data.states.round(3), data.inputs, dt=1)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: HEATER.log(np.zeros(500)), "constant.*Vary it"),
        (_undithered, "no real excitation.*dither"),
        (lambda: HEATER.log(steps(1, hold=15), 0.003), "barely begun.*Record again"),
        (lambda: HEATER.log(steps(1, hold=50), 0.001), "barely begun.*until the signal settles"),
        (lambda: TruePlant(1 / (900 * s + 1)).log(steps(1, hold=90), 1e-4), "barely begun"),
        (lambda: HEATER.log(steps(1e-3, 0)), "cannot be told from noise"),
    ],
    ids=["no step", "no excitation", "in its dead time", "early", "slow", "too small"],
)
@pytest.mark.filterwarnings("ignore::pycontrol_leqg.LEQGWarning")
def test_a_log_that_shows_no_model_gets_its_cause_and_no_certificate(make, cause):
    data = make()
    with pytest.raises(lq.DataError, match=cause):
        lq.identify(data)
    try:
        message = (certificate := lq.autotune(data, form="PI").certificate).statement
        assert not certificate.holds and certificate.stability == 0
    except lq.DataError as error:
        message = str(error)
    assert re.search(cause, message)


def test_a_plain_dead_time_clears_a_step_test_of_seeming_smoothed(monkeypatch):
    # Slow noise raises this alarm now and then.
    alarm = Finding("smoothed or late", "It responds early.", misleads=True)
    monkeypatch.setattr("pycontrol_leqg.identification.arx_model.check_log", lambda *_: (alarm,))
    assert HEATER.error_of(lq.identify(HEATER.log(steps(1), noise=0.003)), 0.03) < 0.1
    with pytest.raises(lq.DataError, match="responds early"):
        lq.identify(TruePlant(1 / (50 * s + 1)).log(steps(1), noise=0.003))


def test_a_long_ramp_after_one_step_is_an_integrator():
    plant = TruePlant(0.01 / s, 12)
    assert plant.error_of(lq.identify(plant.log(steps(1, hold=400))), 0.05) < 0.05


def test_a_short_event_in_a_long_log_is_fitted_on_finer_rows():
    y = np.append(np.zeros(150_000), HEATER.answer(np.ones(1500)))
    y = np.append(y, np.full(100_000, y[-1]))
    y += 0.003 * np.random.default_rng(0).standard_normal(len(y))
    model = lq.identify(lq.Trajectories(y, np.arange(len(y)) >= 150_000, dt=1))
    assert HEATER.error_of(model, 0.04) < 0.05


def test_the_plot_and_a_second_run():
    model = lq.identify(HEATER.log(steps(1), noise=0.003))
    other = HEATER.log(steps(-1, 1, hold=300, lead=100), noise=0.003, before=1.0)
    for data, drawn in ((other, model.plot(other)), (None, model.plot())):
        logged, simulated = (line.get_ydata() for line in drawn.lines[0, 0])
        assert np.std(logged - simulated) < 0.005
        assert drawn.lines[1, 0][0].get_ydata() == pytest.approx(logged - simulated)
        assert data is None or np.array_equal(logged, data.states[0])
    doubled = lq.Trajectories(2 * other.states, other.inputs, dt=1)
    legend = model.plot(doubled, ax=plt.subplots(3)[1]).axes[0, 0].get_legend()
    assert float(re.search(r"explains (\S+)%", legend.get_texts()[1].get_text())[1]) < 95
    with pytest.raises(lq.DataError, match="The run to check has dt = 2"):
        model.plot(lq.Trajectories(other.states, other.inputs, dt=2))


def test_it_pickles_and_leaves_the_log_alone():
    y, u = _spiked(HEATER.log(steps(1)).states[0]), steps(1)
    before = y.copy()
    model = lq.identify(lq.Trajectories(y, u))
    assert str(pickle.loads(pickle.dumps(model))) == str(model) and np.array_equal(y, before)
