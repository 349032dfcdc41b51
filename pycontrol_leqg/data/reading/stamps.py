"""The conversion of time stamps in text to seconds, where pandas leaves their form open."""

import re
from typing import Any

import numpy as np

from ...numerics.matrices import Array
from .cells import STAMP, Cells

# The seconds in a day.
_DAY = 86400.0
# The seconds in an hour.
_HOUR = 3600.0
_DATE_FORMATS = (
    *("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d", "%Y%m%d"),
    *("%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%b %d %y", "%y %b %d"),
)
# The first three letters of the months, where other European languages differ from English.
_MONTHS = {
    "jan": "ene|gen|jän",
    "feb": "f[eé]v",
    "mar": "mär|mrz|mrt",
    "apr": "a[bv]r",
    "may": "ma[igj]|mei",
    "jun": "giu",
    "jul": "lug",
    "aug": "ago|ao[uû]",
    "sep": "set",
    "oct": "o[ktu]t",
    "dec": "de[sz]|déc|dic",
}
_WITHOUT_STAMPS = "or leave out time= and give dt=."


def seconds_of(column: Cells) -> Array:
    """Return the stamps in seconds from any origin, with NaN where one is missing."""
    import pandas as pd

    text = pd.Series(column.cells, dtype=object).str.strip()
    parts = text[[not column.is_missing(row) for row in text.index]].str.extract(STAMP)
    _require_read(column, parts.date.notna() | parts.clock.notna())
    if parts.clock.isna().all() and _are_dotted_times(parts.date):
        parts = parts.date.str.replace(".", ":", regex=False).str.extract(STAMP)
    is_dated = parts.date.notna()
    if is_dated.any():
        _require_read(column, is_dated)
    times = _times_of_day(column, parts) - _utc_offsets(column, parts.zone)
    if is_dated.any():
        times = _with_dates(column, parts.date, times)
    else:
        # Such a clock starts again at midnight or, if it shows no hours, on the hour.
        cycle = _DAY if (parts.seconds.notna() | parts.half.notna()).any() else _HOUR
        forward = -1 if times.diff().median() < 0 else 1
        times += forward * cycle * (forward * times.diff() < -cycle / 2).cumsum()
    return times.reindex(text.index).to_numpy(float)


def _are_dotted_times(stamps: Any) -> bool:
    """Tell times such as 12.01.02 from dates: their last part moves most, and it counts to 59."""
    parts = stamps.str.extract(r"^([01]?\d|2[0-3])\.([0-5]\d)\.([0-5]\d)$").astype(float)
    if parts.isna().any(axis=None):
        return False
    moves = (parts.diff().abs() > 0).sum()
    are_dates = parts[1].between(1, 12).all() and parts[0].between(1, 31).all()
    # The days of year.month.day move most too, but they turn over at the end of a month.
    turn_over = moves[1] and parts[2].between(1, 31).all()
    return bool(not (are_dates or turn_over) or (moves[2] > moves[:2].max() and not turn_over))


def _require_read(column: Cells, is_read: Any) -> None:
    if not is_read.all():
        cure = "Mend or delete that line."
        raise column.fault(is_read.idxmin(), "text where a time should be", cure)


def _times_of_day(column: Cells, parts: Any) -> Any:
    import pandas as pd

    # A spreadsheet leaves the time out at midnight.
    clock, fraction = parts.clock.fillna("0:00"), parts.fraction.fillna("0")
    is_short = parts.seconds.isna() & parts.date.isna() & parts.days.isna() & parts.half.isna()
    if is_short.all() and parts.fraction.isna().all():
        cure = (
            "It may be hours and minutes, or minutes and seconds. Write all three, "
            + _WITHOUT_STAMPS
        )
        raise column.fault(parts.index[0], "a time that is ambiguous", cure)
    _require_read(column, is_short | parts.seconds.notna() | parts.fraction.isna())
    with_seconds = (clock + parts.seconds.fillna(":00")).str.replace(".", ":", regex=False)
    clock = with_seconds.mask(is_short, "0:" + clock) + "." + fraction
    spans = pd.to_timedelta(parts.days.fillna("0") + " days " + clock, errors="coerce")
    seconds = spans / pd.Timedelta(seconds=1)
    afternoon = _DAY / 2 * parts.half.isin(["P", "p"])
    seconds = seconds.where(parts.half.isna(), seconds % (_DAY / 2) + afternoon)
    _require_read(column, seconds.notna())
    return seconds


def _utc_offsets(column: Cells, zones: Any) -> Any:
    import pandas as pd

    offsets = dict.fromkeys(zones.dropna().unique(), 0.0)
    for zone in offsets if len(offsets) > 1 else ():
        written = re.sub(r"(?i)^(UTC|GMT|Z)", "", zone)
        if written.isalpha():
            cure = f"Write offsets such as +02:00, {_WITHOUT_STAMPS}"
            raise column.fault((zones == zone).idxmax(), "a time zone that changes", cure)
        time = pd.to_datetime(f"2000-01-01T00:00{written or 'Z'}", errors="coerce")
        _require_read(column, (zones != zone) | (time is not pd.NaT))
        offsets[zone] = time.utcoffset().total_seconds()
    return zones.map(offsets).astype(float).fillna(0.0)


def _with_dates(column: Cells, dates: Any, times: Any) -> Any:
    """Add the dates to the times. If day and month are ambiguous, the rows' steps settle it."""
    import pandas as pd

    codes, distinct = pd.factorize(dates)
    if len(distinct) == 1:
        return times
    plain = pd.Series([_plain_date(date) for date in distinct])
    readings = [pd.to_datetime(plain, format=one, errors="coerce") for one in _DATE_FORMATS]
    most = max(readings, key=lambda days: days.notna().sum())
    _require_read(column, pd.Series(most.notna().to_numpy()[codes], dates.index))
    clocks = [
        times + _DAY * (days - days[0]).dt.days.to_numpy()[codes]
        for days in readings
        if days.notna().all()
    ]
    # Nobody samples once a year, so such a reading has taken the day for the year.
    clocks = [one for one in clocks if _usual_step(one) < 365 * _DAY] or clocks
    steps = [_usual_step(one) for one in clocks]
    if max(steps) > 1.5 * min(steps):
        cure = f"Its day and month may be either way round. Write 2025-04-03, {_WITHOUT_STAMPS}"
        raise column.fault(dates.index[0], "a date that is ambiguous", cure)
    # The wrong reading jumps by a month at midnight.
    return min(clocks, key=lambda one: one.diff().abs().sum())


def _usual_step(times: Any) -> float:
    return float(np.quantile(np.abs(np.diff(times)), 0.5, method="lower"))


def _plain_date(date: str) -> str:
    """Return a date's three parts, set off by spaces, with any month in three English letters."""

    def month(word: re.Match[str]) -> str:
        start = word[0][:3]
        return next((name for name, other in _MONTHS.items() if re.match(other, start)), start)

    return " ".join(re.findall(r"\w+", re.sub(r"[^\W\d]+", month, date.lower())))
