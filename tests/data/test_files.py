"""Logs as they are saved, and the stamps that they carry."""

import gzip
import io
import struct
import zlib

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import pycontrol_leqg as lq

RNG = np.random.default_rng(0)
TIME, TEMP = 0.5 * np.arange(60), (20 + RNG.standard_normal(60)).round(2)
PWM = RNG.integers(100, 256, 60)
ROWS = "".join(f"{t:.1f},{y:.2f},{u}\n" for t, y, u in zip(TIME, TEMP, PWM, strict=True))
PLAIN = "t,Temp °C,pwm\n" + ROWS
GERMAN = PLAIN.replace(",", ";").replace(".", ",")
LINES = PLAIN.splitlines()
NAMES = {"states": "Temp °C", "inputs": "pwm", "time": "t"}


@pytest.fixture
def read(tmp_path):
    def read(content, **changes):
        path = tmp_path / "run.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return lq.Trajectories.from_file(path, **{**NAMES, **changes})

    return read


def assert_whole(data, rows=slice(None)):
    np.testing.assert_array_equal([*data.states, *data.inputs], [TEMP[rows], PWM[rows]])
    assert (data.dt, len(list(data))) == (0.5, 1)


def with_notes(name, note):
    return "".join(f"{line},{note if k else name}\n" for k, line in enumerate(LINES))


FORMS = {
    "plain": PLAIN,
    "decimal commas": GERMAN,
    "tabs": PLAIN.replace(",", "\t"),
    "bars": PLAIN.replace(",", " | "),
    "aligned by spaces": 't  "Temp °C"  pwm\n' + ROWS.replace(",", "   "),
    "UTF-16": GERMAN.encode("utf-16"),
    "UTF-16 without a mark": PLAIN.encode("utf-16-be"),
    "a Windows code page": PLAIN.replace("\n", "\r\n").encode("cp1252"),
    "a byte-order mark": PLAIN.encode("utf-8-sig"),
    "gzip": gzip.compress(PLAIN.encode()),
    "a title": "Oven, run 3\n\nsep=,\n" + PLAIN,
    "units": PLAIN.replace("pwm\n", "pwm\ns,°C,counts\n"),
    "a commented header": "# " + PLAIN,
    "separators at the ends": PLAIN.replace("\n", ",\n"),
    "quoted decimal commas": '"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "tabs before the first name": "\t\t\t" + PLAIN.replace(",", "\t"),
    "an index with no name": "".join(f"{k or ''},{line}\n" for k, line in enumerate(LINES)),
    "line breaks in quoted cells": with_notes('"a\nnote"', '"door open,\n\n2, 3 ""in"" all"'),
    "a line break in a name": PLAIN.replace("Temp °C", '"Temp\r\n°C"'),
    "ditto marks": with_notes("note", '"'),
    "a stray quote": '"Oven\n' + with_notes("note", '"open'),
    "a summary": PLAIN + "\nmean,20.1,170\n",
    "a cut last line": PLAIN + "30.0,20.",
    "a serial monitor": b"\xff\xfe3,7\n"[1:]
    + "".join(f"12:00:01.250 -> {line}\n" for line in PLAIN.splitlines()).encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_log_is_read_however_it_was_saved(read, form):
    assert_whole(read(FORMS[form]))


def test_columns_without_a_header_go_by_number(read):
    assert_whole(read(ROWS, states=1, inputs=2, time=0))
    with pytest.raises(lq.DataError, match="by number"):
        read(ROWS)


def test_a_last_number_that_lacks_digits_is_left_out(read):
    with pytest.warns(lq.LEQGWarning, match="Line 61 seems to be cut short"):
        assert_whole(read(PLAIN[:-2]), slice(-1))


def test_a_damaged_row_splits_the_log(read):
    with pytest.warns(lq.LEQGWarning, match="leaving 2 episode"):
        read(PLAIN.replace("15.0,", "", 1))


def test_times_of_day_pass_midnight(read):
    stamps = [f"{(23 + (t >= 10)) % 24}:{59 * (t < 10):02}:{(50 + t) % 60:04.1f}" for t in TIME]
    rows = (f"{t},{y},{u}\n" for t, y, u in zip(stamps, TEMP, PWM, strict=True))
    assert_whole(read("t,Temp °C,pwm\n" + "".join(rows)))


@pytest.mark.parametrize(("decimal", "value"), [(",", 1.25), (".", 1250)])
def test_a_mark_that_could_be_either_is_asked_for(read, decimal, value):
    text = "t;Temp °C;pwm\n0;1,250;1\n1;1,300;2\n2;1,275;3\n"
    with pytest.raises(lq.DataError, match=r"ambiguous: '1,250' on line 2.*decimal="):
        read(text)
    assert read(text, decimal=decimal).states[0, 0] == value


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN.replace(".", ","), "Decimal commas need another separator"),
        (PLAIN.replace("15.0,", "15.0,about "), "text where a number should be.*line 32"),
        (GERMAN.replace("15,0", "15.0"), "decimal comma, among decimal points"),
        (PLAIN.replace("pwm", "pwn"), "Near matches: 'pwn'"),
        ("t,Temp °C,pwm\n1:05,1,2\n1:06,2,3\n", "hours and minutes, or minutes and seconds"),
        (b"PK\x03\x04\0\0", "spreadsheet"),
        (gzip.compress(PLAIN.encode())[:-20], "damaged"),
        (b"MATLAB 5.0 and nothing else", "not a .mat file"),
        ("", "No table"),
    ],
    ids=range(9),
)
def test_what_cannot_be_read_is_named(read, content, message):
    with pytest.raises(lq.DataError, match=message):
        read(content)


def test_the_size_limit_holds_for_what_a_file_unpacks_to(read):
    with pytest.raises(lq.DataError, match="over 64 MiB"):
        read(gzip.compress(bytes(65 * 2**20), 1))


@pytest.mark.parametrize(
    ("variables", "names"),
    [
        ({"t": TIME, "y": TEMP[:, None], "u": PWM}, ("y", "u", "t")),
        ({"run": {"t": TIME, "y": TEMP, "u": PWM}}, ("y", "run.u", "t")),
        ({"log": np.column_stack([TIME, TEMP, PWM]), "gain": 2}, (1, 2, 0)),
    ],
)
def test_matlab_files(variables, names, tmp_path):
    scipy.io.savemat(tmp_path / "run.mat", variables)
    columns = dict(zip(NAMES, names, strict=True))
    assert_whole(lq.Trajectories.from_file(tmp_path / "run.mat", **columns))


def saved(variables, **options):
    scipy.io.savemat(file := io.BytesIO(), variables, **options)
    return file.getvalue()


def element(kind, content):
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def matlab_object(name, kind):
    """As MATLAB stores a string, a datetime or a table: a reference to data that it alone reads."""
    short = struct.pack("<HH4s", 1, len(name), name.encode())
    texts = (short if len(name) <= 4 else element(1, name.encode())) + element(1, b"MCOS")
    reference = element(6, struct.pack("<II", 13, 0)) + element(5, struct.pack("<ii", 1, 1))
    reference += element(1, b"") + element(6, bytes(4))
    flags = element(6, struct.pack("<II", 17, 0))
    return element(14, flags + texts + element(1, kind.encode()) + element(14, reference))


MAT_LOG = {"t": TIME, "y": TEMP, "u": PWM}
MAT_NAMES = {"states": "y", "inputs": "u", "time": "t"}


@pytest.mark.parametrize("compressed", [False, True])
def test_matlab_objects_are_passed_over_unless_they_are_asked_for(read, compressed):
    objects = [matlab_object("operator", "string"), matlab_object("when", "datetime")]
    if compressed:
        objects = [struct.pack("<II", 15, len(one)) + one for one in map(zlib.compress, objects)]
    content = saved(MAT_LOG, do_compression=compressed) + b"".join(objects)
    assert_whole(read(content, **MAT_NAMES))
    with pytest.raises(lq.DataError, match=r"'when' is a MATLAB object.*seconds\(t - t\(1\)\)"):
        read(content, **{**MAT_NAMES, "time": "when"})
    with pytest.raises(lq.DataError, match=r"'results' is a MATLAB object.*table2struct"):
        read(saved({}) + matlab_object("results", "table"), **MAT_NAMES)


def test_a_matlab_file_is_as_large_as_what_it_unpacks_to(read):
    assert_whole(read(saved({**MAT_LOG, "K": scipy.sparse.eye(3000, format="csc")}), **MAT_NAMES))
    content = saved({**MAT_LOG, "rig": {"video": np.zeros(12_000_000)}}, do_compression=True)
    with pytest.raises(lq.DataError, match="over 64 MiB"):
        read(content, **MAT_NAMES)


@pytest.mark.parametrize("content", [PLAIN, saved(MAT_LOG)], ids=["text", "mat"])
def test_a_missing_column_gets_no_advice_on_options_that_from_file_lacks(read, content):
    with pytest.raises(lq.DataError, match=r"The columns are \[.*\]\.$"):
        read(content, states="pressure")


def test_a_clock_in_milliseconds():
    log = {"millis": 1000 * TIME, "y": TEMP, "u": PWM}
    columns = {"states": "y", "inputs": "u", "time": "millis"}
    assert_whole(lq.Trajectories.from_frame(log, **columns, time_unit="ms"))
    with pytest.raises(lq.DataError, match='pass time_unit="ms"'):
        lq.Trajectories.from_frame(log, **columns, dt=0.5)
    with pytest.warns(lq.LEQGWarning, match='Pass time_unit="ms"'):
        lq.Trajectories.from_frame(log, **columns)
    with pytest.raises(lq.ProblemError, match="time_unit must be one of"):
        lq.Trajectories.from_frame(log, **columns, time_unit="ticks")


def stamped_on_arrival(seed, delay):
    rng = np.random.default_rng(seed)
    y, u = rng.standard_normal((2, 3000))
    return {"t": 0.02 * np.arange(3000) + rng.exponential(delay, 3000), "y": y, "u": u}


@pytest.mark.parametrize("delay", [0.006, 0.008])
def test_late_stamps_are_one_episode_at_the_true_period(delay):
    for seed in range(10):
        log = stamped_on_arrival(seed, delay)
        data = lq.Trajectories.from_frame(log, states="y", inputs="u", time="t")
        assert (data.dt, len(list(data))) == (0.02, 1)


def test_a_drop_among_late_stamps_is_still_seen():
    log = {name: np.delete(one, [1000, 1001]) for name, one in stamped_on_arrival(0, 0.006).items()}
    with pytest.warns(lq.LEQGWarning, match="dropped samples"):
        assert lq.Trajectories.from_frame(log, states="y", inputs="u", time="t").dt == 0.02
