import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pycontrol_leqg as lq

COLUMNS = {"states": "y", "inputs": "u", "time": "t"}


def read(t, **keywords):
    t = np.asarray(t, dtype=float)
    return lq.Trajectories.from_frame({"t": t, "y": 2 * t, "u": t >= 130}, **COLUMNS, **keywords)


@pytest.fixture
def broken():
    with pytest.warns(lq.LEQGWarning, match="3 episode"):
        return read(np.r_[100:120, 150:170, 0:10] / 2)


def test_between_counts_from_the_first_row_and_through_gaps(broken):
    part = broken.between(5, 27)
    assert part.states[0].tolist() == [*range(110, 120), *range(150, 154)] and part.dt == 0.5
    assert [one.states.size for one in part] == [10, 4]
    assert part.between(20).states[0].tolist() == [150, 151, 152, 153]
    assert broken.between(35).states[0].tolist() == list(range(10))
    assert np.array_equal(broken.between().states, broken.states)


def test_between_is_a_view_and_keeps_the_last_state():
    data = lq.Trajectories(np.arange(11.0), np.arange(10.0), dt=0.1)
    assert data.between(stop=0.3).states.size == 3
    assert np.shares_memory(data.between(0.3).states, data.states)
    assert (data.between(0.3).states.size, data.between(0.3).inputs.size) == (8, 7)


@pytest.mark.parametrize("span", [(50, 60), (5, 2), (11, 20)])
def test_an_empty_span_says_where_the_log_ends(broken, span):
    with pytest.raises(lq.DataError, match=r"the last is at 39\.5"):
        broken.between(*span)


def test_the_plot_breaks_its_lines_at_the_gaps(broken):
    drawn = broken.plot()
    times = drawn.lines[0, 0][0].get_xdata()
    assert times[[0, 19, 21, 42]].tolist() == [0, 9.5, 25, 35] and np.isnan(times[[20, 41]]).all()
    assert [panel.get_ylabel() for panel in drawn.axes[:, 0]] == ["y", "u"]
    with pytest.raises(lq.ProblemError, match="2 Axes"):
        broken.plot(plt.subplots()[1])


def test_a_long_log_is_drawn_by_few_points_that_keep_a_spike():
    y = np.zeros(2_000_001)
    y[1_234_567] = 5
    times, values = lq.Trajectories(y, y).plot().lines[0, 0][0].get_data()
    assert len(times) < 10_000 and times[values == 5] == 1_234_567 and times[-1] == 2e6


def test_many_signals_share_two_panels():
    assert lq.Trajectories(np.eye(20, 100), np.ones(100)).plot().axes.shape == (2, 1)


def uneven_clock():
    rng = np.random.default_rng(0)
    return np.cumsum(np.where(rng.random(400) < 0.1, rng.uniform(1.3, 2.7, 400), 1.0))


def test_an_uneven_clock_is_told_of_resample_which_gives_one_episode():
    t = uneven_clock()
    with pytest.warns(lq.LEQGWarning, match="resample=True"):
        read(t)
    data = read(t, resample=True)
    assert data.dt == 1 and len(list(data)) == 1
    assert data.states[0] == pytest.approx(2 * (t[0] + np.arange(int(t[-1] - t[0]) + 1)))
    assert set(data.inputs[0]) == {0, 1}
    assert abs(t[0] + data.inputs.argmax() - t[t >= 130][0]) <= 0.5


def test_a_changing_rate_is_told_of_resample():
    t = np.r_[0:200, 200:3000:20]
    with pytest.raises(lq.DataError, match="resample=True"):
        read(t)
    assert read(t, resample=True).states.size == 2981


def test_a_longer_period_averages_the_controls():
    data = read(np.arange(200), resample=True, dt=20)
    assert data.dt == 20 and data.inputs[0].tolist() == [0] * 6 + [0.5] + [1] * 3


def test_a_pause_and_a_restart_still_split_the_log():
    with pytest.warns(lq.LEQGWarning, match="1 gap.*3 episode") as caught:
        data = read(np.r_[0:50, 100:150, 0:50], resample=True)
    assert data.between(50, 150).states[0, 0] == 200 and "resample" not in str(caught[0].message)


def test_resampling_a_file_with_a_missing_value(tmp_path):
    t = uneven_clock()
    frame = pd.DataFrame({"t": 1000 * t, "y": np.where(np.arange(400) == 7, np.nan, t), "u": t > 9})
    frame.astype(float).to_csv(tmp_path / "a.csv", index=False)
    data = lq.Trajectories.from_file(tmp_path / "a.csv", **COLUMNS, time_unit="ms", resample=True)
    assert np.diff(data.states[0]) == pytest.approx(1)


@pytest.mark.parametrize(
    ("keywords", "cause"), [({"time": None}, "time="), ({"time": "t", "dt": 1e-6}, "made up")]
)
def test_what_cannot_be_resampled(keywords, cause):
    frame = dict.fromkeys("tyu", np.arange(50.0))
    with pytest.raises(lq.DataError, match=cause):
        lq.Trajectories.from_frame(frame, states="y", inputs="u", resample=True, **keywords)
