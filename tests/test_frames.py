"""Logs as people keep them."""

import io

import control as ct
import numpy as np
import pandas as pd
import pytest

import pycontrol_leqg as lq

pytestmark = pytest.mark.filterwarnings("error::pycontrol_leqg.LEQGWarning")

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
        (LOG[::-1], {}, "Sort the rows"),
        (LOG.assign(Time=LOG.Time // 2), {}, "too coarse"),
        (LOG.assign(Time=LOG.Time + np.maximum(LOG.Time - 100, 0)), {}, "changes its sampling"),
        (LOG.assign(Heat=np.nan), {}, "'Heat' has 0 values"),
        ({"Time": [0, 1], "Temp": [1, 2], "Heat": [1, 2, 3]}, {}, "same length"),
        ("log.csv", {}, "read_csv"),
    ],
)
def test_other_faults_are_named(frame, changes, message):
    with pytest.raises(lq.DataError, match=message):
        read(frame, **changes)


def test_episodes_must_agree():
    for other, message in (
        (read(LOG.assign(Time=2 * LOG.Time)), "dt = 1, but earlier ones have dt = 0.5"),
        (read(LOG, states="Heat", inputs="Temp"), "same signals"),
    ):
        with pytest.raises(lq.DataError, match=message):
            lq.learn_from_data([read(LOG), other], 50, Q=1, R=1)
