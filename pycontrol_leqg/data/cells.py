"""From the cells of a text table to numbers."""

import contextlib
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import DataError
from ..numerics.matrices import Array

_NUMBER = re.compile(r"[+\-−]?(?=[.,]?\d)[\d.,'’ \xa0\u202f]*([eE][+\-−]?\d+)?")
# Such a number is whole if its mark groups thousands, and otherwise has three decimals.
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_SPACED = re.compile(r"(?<=\d)['’ \xa0\u202f](?=\d{3}(\D|$))")
_CLOCK = re.compile(
    r"(?i)(?P<date>\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4}[ T,]+|\d+ days?,? )?"
    r"(?P<hours>\d+):(?P<minutes>\d\d)"
    r"(:(?P<seconds>\d\d([.,]\d+)?))? ?(?P<half>[AP]M)? ?(Z|UTC|[+-]\d\d:?\d\d)?"
)
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "?", "ovf", "inf", "-inf"}
_SWITCHES = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0}
_DAY = 86400


def is_value(cell: str) -> bool:
    text = cell.strip()
    if _NUMBER.fullmatch(text):
        # Several numbers in one cell show that the separator is wrong.
        return text.count(",") + text.count(".") + text.count(" ") < 2 or _is_one_number(text)
    return bool(_CLOCK.fullmatch(text)) or text.casefold() in _SWITCHES


def _is_one_number(text: str) -> bool:
    return bool(re.fullmatch(r"[+\-−]?\d{1,3}([., ])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?", text))


@dataclass(frozen=True)
class Cells:
    """The column `name` of a file with that `separator`, and the line that each cell is on."""

    name: Hashable
    cells: list[str]
    lines: list[int]
    separator: str

    def fault(self, row: int, what: str, cure: str) -> DataError:
        where = f"{self.cells[row].strip()!r} on line {self.lines[row]}"
        return DataError(f"Column {self.name!r} has {what}: {where}. {cure}")

    def are_times(self) -> bool:
        return any(_CLOCK.fullmatch(cell.strip()) for cell in self.cells[:5])

    def seconds(self) -> Array:
        """Only the time of day is read, as a date's order of day and month may be either."""
        values, date, days = np.full(len(self.cells), np.nan), None, 0
        for row, cell in enumerate(self.cells):
            if not (time := _CLOCK.fullmatch(cell.strip())):
                if cell.strip().casefold() in _MISSING:
                    continue
                raise self.fault(row, "text where a time should be", "Mend or delete that line.")
            if not (time["seconds"] or time["date"]):
                cure = (
                    "It may be hours and minutes, or minutes and seconds. Leave out time=, and "
                    "give dt=."
                )
                raise self.fault(row, "a time that is ambiguous", cure)
            days += date is not None and time["date"] != date
            date, hours = time["date"], int(time["hours"])
            hours = hours % 12 + 12 * (time["half"].upper() == "PM") if time["half"] else hours
            seconds = float((time["seconds"] or "0").replace(",", "."))
            values[row] = _DAY * days + 3600 * hours + 60 * int(time["minutes"]) + seconds
        midnights = np.append(0, np.diff(values) < -0.9 * _DAY).cumsum()
        return values + _DAY * midnights

    def numbers(self, decimal: str) -> Array:
        if decimal == ".":
            with contextlib.suppress(ValueError):
                return np.array(self.cells, dtype=float)
        return np.array([self._number(row, decimal) for row in range(len(self.cells))], dtype=float)

    def _number(self, row: int, decimal: str) -> float:
        text, grouping = _tidied(self.cells[row]), ",."[decimal == ","]
        whole, *rest = text.split(decimal)
        if _GROUPED[grouping].fullmatch(whole):
            whole = whole.replace(grouping, "")
        with contextlib.suppress(ValueError):
            if grouping not in whole:
                return float(".".join([whole, *rest]))
        if text.casefold() in _MISSING | _SWITCHES.keys():
            return _SWITCHES.get(text.casefold(), np.nan)
        cure = "If that marks a missing value, empty the cell. Otherwise take the text out."
        raise self.fault(row, "text where a number should be", cure)


def _tidied(cell: str) -> str:
    return _SPACED.sub("", cell.strip().replace("−", "-"))


def decimal_mark(columns: Sequence[Cells]) -> str:
    """It raises where the numbers do not show which it is."""
    sure: dict[str, tuple[Cells, int]] = {}
    unsure: dict[str, tuple[Cells, int]] = {}
    for column in columns:
        joined = "".join(column.cells)
        for row, cell in enumerate(column.cells if "," in joined or "." in joined else ()):
            text = _tidied(cell)
            if _NUMBER.fullmatch(text) and (place := max(map(text.rfind, ".,"))) >= 0:
                mark = text[place]
                if text.count(mark) > 1:
                    sure.setdefault(",."[mark == ","], (column, row))
                else:
                    (unsure if _GROUPED[mark].fullmatch(text) else sure).setdefault(
                        mark, (column, row)
                    )
            if (
                sure
                and not ("," in joined and "." in joined)
                and ",."[next(iter(sure)) == ","] not in joined
            ):
                break
    if len(sure) == 2:
        column, row = sure[","]
        raise column.fault(row, "a decimal comma, among decimal points", "Use one mark throughout.")
    if sure:
        return next(iter(sure))
    # With points, a file is in doubt only if it has semicolons, and whole numbers beside them.
    is_mixed = columns[0].separator == ";" and "." in unsure
    is_mixed = is_mixed and any(cell.strip().isdigit() for cell in unsure["."][0].cells)
    if "," in unsure or is_mixed:
        column, row = unsure.get(",") or unsure["."]
        cure = (
            'Its mark may set off decimals or thousands. Say which with decimal="," or decimal=".".'
        )
        raise column.fault(row, "a number that is ambiguous", cure)
    return "."
