"""Logs as people keep them."""

import io

import control as ct
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.io

import pycontrol_leqg as lq

RUN = lq.collect_data(ct.ss(0.9, 1, 1, 0, 1), 300, noise_cov=0.1, rng=0)
# Quarters are exact in every number format that is tried.
LOG = pd.DataFrame(
    {
        "Time": 0.5 * np.arange(300),
        "Temp": np.round(40 * RUN.states[0, :-1]) / 4,
        "Heat": np.round(10 * RUN.inputs[0]),
    }
)
SECONDS = pd.to_timedelta(LOG.Time, unit="s")
DATES = pd.Timestamp("2024-03-31") + SECONDS
JITTER = np.random.default_rng(0).uniform(-0.05, 0.05, 300)


def read(frame, **changes):
    return lq.Trajectories.from_frame(
        frame, **{"states": ["Temp"], "inputs": "Heat", "time": "Time", **changes}
    )


SAME = {
    "spaces and case": LOG.rename(columns={"Temp": " TEMP ", "Time": "\ufefftime"}),
    "datetimes": LOG.assign(Time=DATES),
    "zoned datetimes": LOG.assign(Time=DATES.dt.tz_localize("UTC")),
    "timedeltas": LOG.assign(Time=SECONDS),
    "epoch seconds": LOG.assign(Time=LOG.Time + 1.7e9),
    "the index": LOG.set_index("Time"),
    "jitter": LOG.assign(Time=LOG.Time + JITTER),
    "integers": LOG.astype({"Heat": "int16"}),
    "float32": LOG.astype("float32"),
    "nullable": LOG.convert_dtypes().reindex(range(303)),
    "empty rows at the end": LOG.reindex(range(305)),
    "extra columns": LOG.assign(note="ok", blank=np.nan),
    "pyarrow": pa.table(LOG.assign(Time=DATES)),
    "polars": pl.DataFrame(LOG.to_dict("list")),
    "periods": LOG.assign(Time=DATES.dt.to_period("ms")),
    "a mapping": LOG.to_dict("list"),
    "a record array": LOG.to_records(index=False),
}


@pytest.mark.parametrize("name", SAME)
def test_harmless_differences_change_nothing(name):
    data = read(SAME[name])
    np.testing.assert_equal((data.states[0], data.inputs[0]), (LOG.Temp.values, LOG.Heat.values))
    assert (data.dt, data.state_labels, len(list(data))) == (0.5, ["Temp"], 1)


def test_where_dt_comes_from():
    for index in (LOG.Time, SECONDS, DATES):
        assert read(LOG.set_index(pd.Index(index, name=None)), time=None).dt == 0.5
    assert read(LOG[20:], time=None).dt is True
    assert read(LOG, time=None, dt=2).dt == 2
    with pytest.raises(lq.DataError, match=r"dt is 2, but .* 0\.5"):
        read(LOG, dt=2)


def test_names_become_labels():
    data = read(LOG.rename(columns={"Temp": "T.1 ($)"}), states="T.1 ($)")
    ctrl = lq.learn_from_data(data, relative_gamma=3, Q=1, R=1)
    assert (ctrl.input_labels, ctrl.output_labels, ctrl.dt) == (["T_1 ($)"], ["Heat"], 0.5)
    loop = ct.interconnect([ctrl.model, ctrl], inputs="w[0]", outputs=["T_1 ($)"])
    np.testing.assert_allclose(loop.A, ctrl.closed_loop.A)


def test_breaks_split_the_log_with_one_warning():
    log = LOG.copy()
    log.loc[[50, 51], "Temp"] = np.nan
    log.loc[200:, "Time"] -= 100
    with pytest.warns(lq.LEQGWarning) as caught:
        data = read(log.drop(120))
    (warning,) = caught
    assert warning.filename == __file__
    for count in (
        "2 row(s) with a missing value, first at row 50",
        "1 gap",
        "1 restart",
        "4 episode",
    ):
        assert count in str(warning.message)
    pieces = [LOG[:50], LOG[52:120], LOG[121:200], LOG[200:]]
    np.testing.assert_equal([e.states[0] for e in data], [piece.Temp.values for piece in pieces])
    ours, expected = (
        lq.learn_from_data(given, np.inf, Q=1, R=1).K for given in ([data], map(read, pieces))
    )
    np.testing.assert_array_equal(ours, expected)


def test_row_numbers_reveal_dropped_rows_when_there_is_no_clock():
    with pytest.warns(lq.LEQGWarning, match="1 gap"):
        assert len(list(read(LOG.drop(120), time=None))) == 2


CSV = LOG.to_csv(index=False, lineterminator="\n")
HEADER, BODY = CSV.split("\n", 1)


@pytest.mark.parametrize(
    ("text", "given", "advice", "cure"),
    [
        (CSV.replace(",", ";"), {}, "one column.*sep=';'", {"sep": ";"}),
        (CSV.replace(",", "\t"), {}, r"sep='\\t'", {"sep": "\t"}),
        (CSV.replace(",", ";").replace(".", ","), {"sep": ";"}, "decimal=','", {"decimal": ","}),
        (f"{HEADER}\ns,degC,%\n{BODY}", {}, r"units.*skiprows=\[1\]", {"skiprows": [1]}),
        (f"Bench 3,,\n{CSV}", {}, "title.*skiprows=1", {"skiprows": 1}),
        (f"Bench 3\n{CSV}", {}, "title.*header=1", {"header": 1}),
        (f"{CSV}150,ERR,ERR\n", {}, r"'ERR' in row 300.*na_values", {"na_values": ["ERR"]}),
        (HEADER + "\n" + BODY.replace("\n", ",\n"), {}, "index_col=False", {"index_col": False}),
        (
            LOG.assign(Time=DATES).to_csv(index=False),
            {},
            "parse_dates",
            {"parse_dates": ["Time"]},
        ),
    ],
    ids=lambda value: "" if not isinstance(value, dict) else "-".join(value),
)
def test_a_misread_file_names_the_option_that_mends_it(text, given, advice, cure):
    with pytest.raises(lq.DataError, match=advice):
        read(pd.read_csv(io.StringIO(text), **given))
    mended = read(pd.read_csv(io.StringIO(text), **given, **cure))
    np.testing.assert_array_equal(mended.states[0], LOG.Temp)


@pytest.mark.parametrize(
    ("frame", "changes", "message"),
    [
        (LOG, {"states": "Tmep"}, "Near matches: .*'Temp'"),
        (LOG, {"states": "pressure"}, "columns are.*'Heat'"),
        (LOG, {"states": ["Temp", "temp"]}, "listed twice"),
        (LOG.assign(temp=1), {"states": "TEMP"}, "several columns"),
        (LOG.sample(frac=1, random_state=0), {}, "Sort the rows"),
        (LOG.assign(Time=LOG.Time // 2), {}, "too coarse"),
        (LOG.assign(Time=LOG.Time + np.maximum(LOG.Time - 100, 0)), {}, "changes its sampling"),
        (LOG.assign(Heat=np.nan), {}, "'Heat' has 0 values"),
        ({"Time": [0, 1], "Temp": [1, 2], "Heat": [1, 2, 3]}, {}, "same length"),
        (pl.LazyFrame(LOG.to_dict("list")), {}, r"frame\.collect\(\)"),
        ("log.csv", {}, "from_file"),
    ],
)
def test_other_faults_are_named(frame, changes, message):
    with pytest.raises(lq.DataError, match=message):
        read(frame, **changes)


def test_episodes_must_agree():
    for other, message in (
        (read(LOG.assign(Time=2 * LOG.Time)), "dt = 1, but the first has dt = 0.5"),
        (read(LOG, states="Heat", inputs="Temp"), "same signals"),
    ):
        with pytest.raises(lq.DataError, match=message):
            lq.learn_from_data([read(LOG), other], 50, Q=1, R=1)


@pytest.mark.parametrize("shape", ["row", "column"])
def test_a_matlab_file_is_read(shape, tmp_path):
    scipy.io.savemat(tmp_path / "log.mat", LOG.to_dict("list"), oned_as=shape)
    np.testing.assert_array_equal(read(scipy.io.loadmat(tmp_path / "log.mat")).states[0], LOG.Temp)


RUNS = [LOG[:100], LOG[100:102], LOG[102:]]


@pytest.mark.parametrize(
    ("frame", "time", "dt"),
    [
        (pd.concat(RUNS, keys=list("abc")), None, True),
        (pd.concat(RUNS, keys=[0.5, 1, 2]), "Time", 0.5),
        (pd.concat([run.reset_index(drop=True) for run in RUNS], keys=range(3)), None, True),
        (
            pd.concat(
                [run.assign(Time=run.Time - run.Time.min()) for run in RUNS], keys=list("abc")
            ),
            "Time",
            0.5,
        ),
        (pd.concat([run.set_index("Time") for run in RUNS], keys=list("abc")), "Time", 0.5),
        (pd.concat(RUNS, keys=[("day", k) for k in range(3)]), None, True),
    ],
)
def test_each_outer_key_is_an_episode(frame, time, dt):
    data = read(frame, time=time)
    np.testing.assert_equal([run.states[0] for run in data], [run.Temp.values for run in RUNS])
    assert data.dt == dt


def test_an_index_of_periods_is_a_clock():
    log = LOG.set_index(pd.period_range("2024-01-01", periods=300, freq="min"))
    assert (read(log, time=None).dt, read(log, time=None, dt=1).dt) == (60, 1)
    with pytest.warns(lq.LEQGWarning, match="1 gap"):
        assert len(list(read(log.drop(log.index[50]), time=None))) == 2


def stamped(times):
    return {"Time": times, "Temp": np.sin(times), "Heat": np.cos(times)}


@pytest.mark.parametrize("rate", [700, 900, 600, 550, 400, 360, 300])
@pytest.mark.parametrize("samples", [300, 6000])
def test_stamps_that_were_rounded_give_the_true_rate(rate, samples):
    data = read(stamped(np.round(np.arange(samples) / rate, 3)))
    assert len(list(data)) == 1
    assert data.dt == pytest.approx(1 / rate, rel=1e-12 if samples > 1000 else 0.005)


@pytest.mark.parametrize("lost", [0.002, 0.05, 0.3])
def test_dropped_samples_are_not_taken_for_rounding(lost):
    kept = np.random.default_rng(0).random(3000) > lost
    with pytest.warns(lq.LEQGWarning, match="gap"):
        assert read(stamped(np.arange(3000)[kept] / 1000)).dt == 0.001


def test_a_gap_among_rounded_stamps_still_splits():
    times = np.delete(np.round(np.arange(6000) / 700, 3), slice(2000, 2005))
    with pytest.warns(lq.LEQGWarning, match="1 gap"):
        assert read(stamped(times)).dt == 1 / 700


def test_dt_settles_a_clock_that_runs_a_little_slow():
    log = LOG.assign(Time=1.002 * np.arange(300) + JITTER / 50)
    assert (read(log).dt, read(log, dt=1).dt) == (1.002, 1)


@pytest.mark.parametrize("first", ["0.0,0.0,3.5", "2,1,0"])
def test_a_file_with_no_header_is_told_so(first):
    text, columns = f"{first}\n{BODY}", {"states": 1, "inputs": 2, "time": None}
    with pytest.raises(lq.DataError, match="header=None"):
        read(pd.read_csv(io.StringIO(text)), **columns)
    assert read(pd.read_csv(io.StringIO(text), header=None), **columns).states.shape == (1, 301)


def test_names_that_differ_only_by_a_dot_get_different_labels():
    log = {"a.b": LOG.Temp, "a_b": LOG.Time, "a.b_": LOG.Heat}
    data = lq.Trajectories.from_frame(log, states=["a.b", "a_b"], inputs="a.b_")
    assert (data.state_labels, data.input_labels) == (["a_b_", "a_b"], ["a_b__"])
