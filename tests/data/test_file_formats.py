"""Logs from instruments, monitors and spreadsheets, and those that could be misread in silence."""

import datetime
import io
import re
import zipfile

import control as ct
import numpy as np
import openpyxl
import pandas
import pytest
import scipy.io

import pycontrol_leqg as lq

TIME = 0.5 * np.arange(200)
PWM = np.repeat([0, 60, 20, 80, 40, 100, 0, 70, 30, 90], 20)
NOISE = np.random.default_rng(0).normal(0, 0.05, 200)
TEMP = (20 + ct.forced_response(ct.tf(0.1, [4, 1]).sample(0.5), U=PWM).outputs + NOISE).round(2)
ROWS = list(zip(TIME.tolist(), TEMP.tolist(), PWM.tolist(), strict=True))
NAMES = {"states": "T", "inputs": "pwm", "time": "t"}
UNTIMED = {"time": None, "dt": 0.5}
NUMBERED = {"states": 1, "inputs": 2, "time": 0}


def table(rows=ROWS, header="t,T,pwm", separator=","):
    return "".join(f"{line}\n" for line in [header, *(separator.join(map(str, r)) for r in rows)])


def clock(seconds, mark=":"):
    minutes, second = divmod(62 + seconds, 60)
    return f"12{mark}{minutes:02.0f}{mark}{second:06.3f}"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.csv"


@pytest.fixture
def read(path):
    def read(content, **changes):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return lq.Trajectories.from_file(path, **{**NAMES, **changes})

    return read


@pytest.fixture(params=["from_file", "from_frame"])
def either(request, read):
    def by_pandas(content, **changes):
        frame = pandas.read_csv(io.StringIO(content))
        return lq.Trajectories.from_frame(frame, **{**NAMES, **changes})

    return read if request.param == "from_file" else by_pandas


def assert_whole(data, dt=0.5, rows=slice(None)):
    np.testing.assert_allclose([*data.states, *data.inputs], [TEMP[rows], PWM[rows]], atol=1e-9)
    assert (data.dt, len(list(data))) == (dt, 1)


@pytest.mark.parametrize("timing", [UNTIMED, {}])
def test_the_time_is_not_taken_for_a_temperature(either, timing):
    with pytest.raises(lq.DataError, match="no column 'T'"):
        either(table(header="t,Temp,pwm"), **timing)
    assert_whole(either(table(header="time,t,pwm"), **UNTIMED))


def test_a_control_that_is_written_only_when_it_changes_is_held(either):
    rows = [(t, y, u if k % 20 == 0 else "") for k, (t, y, u) in enumerate(ROWS)]
    assert_whole(either(table(rows), resample=True))


def test_a_control_whose_entries_were_lost_is_not_made_up(either):
    rows = [(t, y, "" if 50 <= k < 90 else u) for k, (t, y, u) in enumerate(ROWS)]
    with pytest.warns(lq.LEQGWarning, match="leaving 2 episode"):
        assert either(table(rows), resample=True).states.size == 160


@pytest.mark.parametrize("later", [0, 0.01, 0.25])
def test_signals_on_alternate_rows(either, later):
    rows = [row for t, y, u in ROWS for row in ((t, y, ""), (t + later, "", u))]
    assert_whole(either(table(rows), resample=True))
    with pytest.raises(lq.DataError, match="resample=True"):
        either(table(rows))


@pytest.mark.parametrize("keywords", [{}, {"resample": True}, UNTIMED])
def test_a_log_with_the_newest_row_first_is_read_in_order(either, keywords):
    assert_whole(either(table(ROWS[::-1]), **keywords))


def test_times_of_day_may_run_backwards_through_midnight(read):
    start = datetime.datetime(2025, 1, 1, 23, 59, 30)
    rows = [((start + datetime.timedelta(seconds=t)).time(), y, u) for t, y, u in ROWS]
    assert_whole(read(table(rows[::-1])))


@pytest.mark.parametrize("timing", [UNTIMED, {}])
def test_a_summary_is_no_sample(read, timing):
    assert_whole(read(table([*ROWS, ("Average", 25.1, 49), ("Max", 30, 100)]), **timing))


def test_a_frames_summary_is_no_sample():
    frame = pandas.read_csv(io.StringIO(table([*ROWS, ("Average", 25.1, 49), ("Max", 30, 100)])))
    assert_whole(lq.Trajectories.from_frame(frame, **{**NAMES, **UNTIMED}))


@pytest.mark.parametrize("timing", [UNTIMED, {}])
@pytest.mark.parametrize("both", [False, True])
@pytest.mark.parametrize("kept", [slice(160), slice(40, None)])
def test_bad_rows_at_an_end_get_a_warning(read, timing, both, kept):
    rows = [(t, "Bad", "Bad" if both else u) for t, _, u in ROWS]
    rows[kept] = ROWS[kept]
    with pytest.warns(lq.LEQGWarning, match="40 row.* text where a number should be"):
        assert_whole(read(table(rows), **timing), rows=kept)


@pytest.mark.parametrize(
    ("header", "time", "origin", "unit"),
    [
        ("t,T,pwm", "t", 1_760_000_000_000, "ms"),
        ("t,T,pwm", "t", 1_760_000_000_000_000_000, "ns"),
        ("TimeUS,T,pwm", "TimeUS", 0, "us"),
        ("timeMs,T,pwm", "timems", 0, "ms"),
        ("time_ms,T,pwm", 0, 0, "ms"),
        ("t,T,pwm\nms,degC,%\nclock,oven,heater", "t", 0, "ms"),
    ],
)
def test_a_unit_of_time_is_named(read, header, time, origin, unit):
    ticks = {"ms": 10**3, "us": 10**6, "ns": 10**9}[unit]
    text = table([(origin + round(t * ticks), y, u) for t, y, u in ROWS], header)
    with pytest.warns(lq.LEQGWarning, match=f'time_unit="{unit}"'):
        read(text, time=time)
    assert_whole(read(text, time=time, time_unit=unit))


def test_unix_seconds_need_no_unit(either):
    assert_whole(either(table([(1.76e9 + t, y, u) for t, y, u in ROWS])))


@pytest.mark.parametrize("date", ["", "2025-03-04 "])
@pytest.mark.parametrize("count", [20, 200])
def test_times_with_dots(read, date, count):
    rows = [(date + clock(2 * t, ".")[:8], y, u) for t, y, u in ROWS[:count]]
    assert_whole(read(table(rows)), 1, slice(count))


@pytest.mark.parametrize("style", ["%d.%m.%y", "%y.%m.%d"])
def test_dates_with_dots_stay_dates(read, style):
    days = [datetime.date(2012, 1, 2) + datetime.timedelta(k) for k in range(200)]
    rows = [(day.strftime(style), *row[1:]) for day, row in zip(days, ROWS, strict=True)]
    assert_whole(read(table(rows)), 86400)


def test_a_second_time_column_gets_a_warning_unless_it_says_the_same(either):
    with pytest.warns(lq.LEQGWarning, match="'t2' has other times"):
        either(table([(t, y, t + 3, u) for t, y, u in ROWS], "t,T,t2,pwm"))
    assert_whole(either(table([(t, y, t, u) for t, y, u in ROWS], "t,T,t2,pwm")))
    assert_whole(either(table([(t, y, 1000 * t, u) for t, y, u in ROWS], "t,T,time_ms,pwm")))
    assert_whole(either(table([(t, y, y + 1, u) for t, y, u in ROWS], "t,T,T2,pwm")))


@pytest.mark.parametrize("line", ["{y},{u}", "T:{y},pwm:{u}"])
def test_a_pause_of_a_serial_monitor_splits_the_log(read, line):
    lines = [f"{clock(t + 9 * (t >= 50))} -> {line.format(y=y, u=u)}\n" for t, y, u in ROWS]
    names = {} if "T" in line else {"states": 0, "inputs": 1}
    with pytest.warns(lq.LEQGWarning, match="1 pause.*line 101"):
        data = read("".join(lines), **names, **UNTIMED)
    assert [one.states.size for one in data] == [100, 100]


LABVIEW = (
    "LabVIEW Measurement\t\nWriter_Version\t2\nSeparator\tTab\nDate\t2025/03/04\n"
    "***End_of_Header***\t\n\t\nChannels\t2\t\t\nSamples\t200\t200\t\nY_Unit_Label\tC\tV\t\n"
    "X0\t0.0E+0\t0.0E+0\t\nDelta_X\t0.500000\t0.500000\t\n***End_of_Header***\t\t\t\n"
    "X_Value\tT\tpwm\tComment"
)
SCOPE = table(
    [(k, y, u, "") for k, (_, y, u) in enumerate(ROWS)],
    "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-6e-03,5e-01",
)
FORMATS = {
    "names with values": ("".join(f"{clock(t)} -> T:{y},pwm:{u}\n" for t, y, u in ROWS), UNTIMED),
    "equals signs": ("Ready\n" + "".join(f"T={y} pwm={u}\n" for _, y, u in ROWS), UNTIMED),
    "with a time": ("".join(f"t = {t}; T = {y}; pwm = {u}\n" for t, y, u in ROWS), {}),
    "LabVIEW": (table(header=LABVIEW, separator="\t"), {"time": "X_Value"}),
    "LabVIEW, by number": (table(header=LABVIEW, separator="\t"), NUMBERED),
    "a scope": (SCOPE, {"states": "CH1", "inputs": "CH2", "time": "X"}),
    "a scope's period": (SCOPE, {"states": "CH1", "inputs": "CH2", "time": None}),
    "a unit of 1": (table(header="t,T,pwm\ns,degC,1"), {}),
    "units of 1": (table(header="t,T,pwm\ns,1,1"), UNTIMED),
}


@pytest.mark.parametrize("name", FORMATS)
def test_an_instruments_format_is_read(read, name):
    assert_whole(read(FORMATS[name][0], **FORMATS[name][1]))


def test_a_name_with_a_comma_does_not_shift_the_columns(read):
    with pytest.raises(lq.DataError, match="not clear which is which"):
        read(table([(*row, 1) for row in ROWS], "Time, s,T,pwm,flag"), **UNTIMED)


def workbook(rows, stray=None):
    book = openpyxl.Workbook()
    book.active.append(["Notes on run", 3])
    sheet = book.create_sheet("log")
    for row in [["Oven"], [], ["t", "T", "pwm"], *rows]:
        sheet.append(row)
    if stray:
        sheet[stray] = 1
    book.save(file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize("origin", [None, datetime.datetime(2025, 3, 4, 23, 59, 30)])
def test_a_workbook_is_read(read, origin):
    rows = [(origin + datetime.timedelta(seconds=t) if origin else t, y, u) for t, y, u in ROWS]
    assert_whole(read(workbook([*rows, ("Average", 25, 49)])))
    with pytest.raises(lq.DataError, match="Near matches: 'pwm'"):
        read(workbook(rows), inputs="pwn")


def test_a_large_workbook_is_refused_before_it_is_unpacked(read, calls_of):
    file = io.BytesIO(workbook(ROWS))
    with zipfile.ZipFile(file, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/worksheets/sheet9.xml", bytes(65 * 2**20))
    opened = calls_of(zipfile.ZipFile, "open")
    with pytest.raises(lq.DataError, match="over 64 MiB"):
        read(file.getvalue())
    assert not opened


def test_a_workbook_with_a_far_cell_or_damage_is_refused(read):
    with pytest.raises(lq.DataError, match="stray cells"):
        read(workbook(ROWS, "XFD1048576"))
    with pytest.raises(lq.DataError, match="damaged"):
        read(workbook(ROWS)[:-30])


@pytest.mark.parametrize("labels", [("T", "pwm"), ("", "")])
def test_simulinks_structure_with_time(tmp_path, labels):
    signals = np.array(
        [(TEMP[:, None], 1, labels[0]), (PWM[:, None], 1, labels[1])],
        [("values", object), ("dimensions", object), ("label", object)],
    )
    structure = {"time": TIME[:, None], "signals": signals, "blockName": "rig/Scope"}
    scipy.io.savemat(path := tmp_path / "run.mat", {"ScopeData": structure})
    y, u = labels if labels[0] else ("signals[0]", "signals[1]")
    assert_whole(lq.Trajectories.from_file(path, states=y, inputs=u, time="time"))
    assert_whole(lq.Trajectories.from_file(path, **NUMBERED))


def test_matlabs_text_format(tmp_path):
    np.savetxt(path := tmp_path / "run.mat", ROWS, "%16.7e", "")
    assert_whole(lq.Trajectories.from_file(path, **NUMBERED))


FRAME = pandas.DataFrame(ROWS, columns=["t", "T", "pwm"])
LONG = FRAME.melt("t", var_name="tag").sort_values("t", kind="stable")
RARE = {
    "long form": lambda: LONG.to_csv(index=False),
    "long form, with dates": lambda: LONG.assign(t=pandas.to_datetime(LONG.t, unit="s")).to_csv(
        index=False, sep=";"
    ),
    "JSON lines": lambda: FRAME.to_json(orient="records", lines=True),
    "JSON": lambda: FRAME.to_json(orient="records"),
    "Parquet": FRAME.to_parquet,
}


@pytest.mark.parametrize("name", RARE)
def test_a_rare_format_gets_a_line_of_pandas_that_works(read, path, name):
    with pytest.raises(lq.DataError, match="from_frame") as caught:
        read(RARE[name]())
    line = re.search("frame = (.*), and then", str(caught.value))[1]
    frame = eval(line, {"pandas": pandas, "path": path})
    assert_whole(lq.Trajectories.from_frame(frame, **NAMES, resample="long" in name))


def test_a_frame_in_long_form_is_told_to_pivot():
    with pytest.raises(lq.DataError, match="pivot_table"):
        lq.Trajectories.from_frame(LONG, **NAMES)


def test_numbered_columns_print_with_names_and_a_pid_with_seconds(read):
    model = lq.identify(read(table(), **NUMBERED))
    assert "column_1 / column_2 = " in str(model)
    printed = str(lq.autotune(model, form="PI"))
    assert re.search(r"kp = \S+ column_2/column_1, Ti = \S+ s\n", printed)


@pytest.mark.parametrize("options", [{}, {"feedfwd_pattern": "refgain", "feedfwd_gain": [[1]]}])
def test_a_state_feedback_loop_gives_the_plants_signals(options):
    plant = ct.ss([[0.9, 0.1], [0, 0.8]], [[0], [1]], np.eye(2), 0, 0.1)
    loop = ct.create_statefbk_iosystem(plant, np.array([[0.2, 0.3]]), **options)[1]
    references = np.random.default_rng(0).normal(size=(loop.ninputs, 50))
    data = lq.Trajectories.from_response(ct.forced_response(loop, U=references))
    assert (data.input_labels, data.disturbances) == (["u[0]"], None)
    predicted = plant.A @ data.states + plant.B @ data.inputs
    assert data.states[:, 1:] == pytest.approx(predicted[:, :-1])
