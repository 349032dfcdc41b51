"""Clocks that are written as text. The standard library writes them, and shares no code with us."""

from datetime import datetime, timedelta, timezone

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import pycontrol_leqg as lq

NAMES = {"states": "y", "inputs": "u", "time": "t"}
HOUR, DAY = 3600, 86400
EVE = datetime(2025, 5, 31, 23, 55)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("stamps") / "run.csv"

    def read(stamps, **changes):
        rows = (f'"{stamp}",{row},{row % 3}\n' for row, stamp in enumerate(stamps))
        path.write_text("t,y,u\n" + "".join(rows), "utf-8")
        return lq.Trajectories.from_file(path, **NAMES | changes)

    return read


def times(start, period, ticks):
    return [start + timedelta(seconds=period * int(tick)) for tick in ticks]


def shape(data):
    return data.dt, [episode.states.shape[1] for episode in data]


def in_europe(time):
    """With the clocks going forward in the small hours of 30 March 2025."""
    zone = timezone(timedelta(hours=1 + (time >= datetime(2025, 3, 30, 1))))
    return time.replace(tzinfo=timezone.utc).astimezone(zone)


def as_a_spreadsheet(time):
    clock = f" {time.hour}:{time:%M:%S}" * (time.time() != datetime.min.time())
    return f"{time.month}/{time.day}/{time.year}{clock}"


def written_as(form):
    return lambda time: time.strftime(form)


# Each form with the shortest and the longest period that it can show.
FORMS = {
    "ISO": (datetime.isoformat, 0.001, 7 * DAY),
    "ISO, with offsets": (lambda time: in_europe(time).isoformat(" "), 0.001, 7 * DAY),
    "ISO, in UTC": (written_as("%Y-%m-%dT%H:%M:%S.%fZ"), 0.001, 7 * DAY),
    "compact": (written_as("%Y%m%d %H:%M:%S"), 1, 7 * DAY),
    "dates alone": (written_as("%Y/%m/%d"), DAY, 7 * DAY),
    "day first": (written_as("%d.%m.%Y %H:%M:%S,%f"), 0.001, 7 * DAY),
    "day first, a short year": (written_as("%d/%m/%y %H:%M"), 60, 6 * HOUR),
    "month first, AM and PM": (written_as("%m/%d/%Y %I:%M:%S %p"), 1, 7 * DAY),
    "a spreadsheet": (as_a_spreadsheet, 1, 7 * DAY),
    "a month's name": (written_as("%d %b %Y %H:%M:%S"), 1, 7 * DAY),
    "in words": (written_as("%A, %B %d, %Y %I:%M %p"), 60, 7 * DAY),
    "MATLAB": (written_as("%d-%b-%Y %H:%M:%S.%f"), 0.001, 7 * DAY),
    "elapsed": (lambda time: time - datetime(2023, 1, 1), 0.001, 7 * DAY),
    "time of day": (written_as("%H:%M:%S.%f"), 0.001, HOUR),
    "time of day, AM and PM": (written_as("%I:%M:%S %p"), 1, HOUR),
    "milliseconds after a colon": (lambda time: f"{time:%H:%M:%S:%f}"[:-3], 0.001, HOUR),
    "minutes and seconds": (lambda time: f"{time:%M:%S.%f}"[:-5], 0.1, 60),
}
PERIODS = [0.001, 0.02, 0.1, 0.5, 1, 10, 60, 900, HOUR, 6 * HOUR, DAY, 7 * DAY]
# Just before noon, midnight, the end of a month or a year, a leap day, and summer time.
TURNS = [datetime(2025, 4, 3, 12), datetime(2025, 4, 4), datetime(2025, 6, 1)]
TURNS += [datetime(2026, 1, 1), datetime(2024, 2, 29), datetime(2025, 3, 30, 1)]


@pytest.mark.slow(one_case_in=3)
@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=15)
@given(
    period=st.integers(0, 100),
    turn=st.sampled_from(TURNS),
    runs=st.lists(st.tuples(st.integers(30, 50), st.integers(1, 9)), min_size=1, max_size=3),
)
@example(period=-1, turn=TURNS[0], runs=[(30, 3), (30, 1)])
def test_any_clock_in_any_form_comes_back_with_its_period_and_its_gaps(
    read, form, period, turn, runs
):
    write, shortest, longest = FORMS[form]
    periods = [one for one in PERIODS if shortest <= one <= longest]
    period = periods[period % len(periods)]
    kept = np.concatenate([[True] * length + [False] * lost for length, lost in runs])
    stamps = map(write, times(turn, period, np.flatnonzero(kept) - 20))
    if len(runs) == 1:
        data = read(stamps)
    else:
        with pytest.warns(lq.LEQGWarning, match=f"has {len(runs) - 1} gap[^;]*$"):
            data = read(stamps)
    assert shape(data) == (period, [length for length, _ in runs])


def test_whole_days_that_are_missing_split_the_log(read):
    with pytest.warns(lq.LEQGWarning, match="1 gap"):
        data = read(times(datetime(2025, 5, 1), HOUR, np.r_[:48, 120:168]))
    assert shape(data) == (HOUR, [48, 48])


def test_a_date_is_refused_only_where_its_order_matters(read):
    daily = [f"{day:02}/04/2025 08:00" for day in range(3, 14)]
    with pytest.raises(lq.DataError, match=r"ambiguous: '03/04/2025 08:00' on line 2.*dt="):
        read(daily[:-1])
    assert shape(read(daily[:-1], time=None, dt=DAY)) == (DAY, [10])
    assert shape(read(daily)) == (DAY, [11])
    assert shape(read(f"03/04/2025 08:{minute:02}" for minute in range(9))) == (60, [9])


def test_months_in_other_languages(read):
    stamps = [f"{time:%d-%b-%Y %H:%M:%S}" for time in times(EVE, 60, range(10))]
    assert shape(read(one.replace("May", "Mai") for one in stamps)) == (60, [10])


def test_a_missing_stamp_at_midnight_splits_the_log_once(read):
    stamps = [f"{time:%H:%M:%S}" for time in times(EVE, 60, range(10))]
    with pytest.warns(lq.LEQGWarning, match="has 1 row[^;]*$"):
        assert shape(read([*stamps[:5], "", *stamps[6:]])) == (60, [5, 4])


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ("2025-02-28 10:00", "2025-02-30 10:00", "text where a time should be.*line 3"),
        ("2025-02-28 10:00", "10:01", "text where a time should be.*line 3"),
        ("12:00:00:23", "12:00:00:24", "text where"),
        ("2025-03-30 01:59 CET", "2025-03-30 03:00 CEST", "time zone that changes"),
    ],
)
def test_stamps_that_cannot_be_read_are_named(read, first, second, message):
    with pytest.raises(lq.DataError, match=message):
        read([first, second, second])


@pytest.mark.parametrize("first", [45800.25, 739768.25])
def test_dates_that_count_days_get_a_hint_that_works(read, first):
    stamps = first + np.arange(200) * 10 / DAY
    with pytest.warns(lq.LEQGWarning, match='time_unit="d" for a period of 10 s'):
        read(stamps)
    assert read(stamps, time_unit="d").dt == read(stamps, time_unit="D").dt == 10
    with pytest.raises(lq.DataError, match='time_unit="d"'):
        read(stamps, dt=10)
    for period in (0.001, 0.01, 0.02, 0.25, 1):
        assert read(first + np.arange(200) * period).dt == period


def test_stamps_that_are_too_coarse_get_advice_that_fits_the_call(read):
    stamps = [f"{time:%Y-%m-%d %H:%M}" for time in times(EVE, 10, range(601))]
    with pytest.raises(lq.DataError, match=r"too coarse.*every 10 .*time= and give dt=\.$"):
        read(stamps)
    assert shape(read(stamps, time=None, dt=10)) == (10, [601])
