"""The conversion of a text table's cells to numbers."""

import contextlib
import itertools
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from ...errors import DataError
from ...numerics.matrices import Array

_NUMBER = re.compile(r"[+\-−]?(?=[.,]?\d)[\d.,'’ \xa0\u202f]*([eE][+\-−]?\d+)?")
# Such a number is whole if its mark groups thousands, and otherwise has three decimals.
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_SPACED = re.compile(r"(?<=\d)['’ \xa0\u202f](?=\d{3}(\D|$))")
#: The parts of a time stamp.
STAMP = re.compile(
    r"""(?ix) ^(?=.*\d) (?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\ +)?
    (?: (?P<date> (?:\d{4}|\d\d?) [-/.] \d\d? [-/.] (?:\d{4}|\d\d?)
                | \d{8} (?=[T\ ]\d\d:)
                | \d{1,4} [-/.\ ]+ [^\W\d]{3,9} [-/.,\ ]+ \d{1,4}
                | [a-z]{3,9} [-/.\ ]+ \d\d? [-/,\ ]+ \d{2,4} ) (?:[T_,\ ]+(?=\d)|$)
      | (?P<days>\d+) \ days?,?\  )?
    (?: (?P<clock> \d+:\d\d | \d\d?\.\d\d(?=\.\d\d(?!\d)) )
        (?P<seconds> :\d\d | (?<=\.\d\d)\.\d\d )?
        (?:(?:[.,]|:(?=\d{3})) (?P<fraction>\d+))?
        \s? (?:(?P<half>[AP])\.?M\.?)?
        \s? (?P<zone> Z | (?:UTC|GMT)?[+-]\d\d(?::?\d\d)? | [A-Z]{2,3}[TC] )? )?$"""
)
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "?", "ovf", "inf", "-inf"}
# Words that loggers write for a relay.
_SWITCHES = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0}


def is_missing(cell: str) -> bool:
    return cell.strip().casefold() in _MISSING


def is_value(cell: str) -> bool:
    text = cell.strip()
    # Several numbers in one cell show that the separator is wrong.
    if _NUMBER.fullmatch(text) and (sum(map(text.count, ",. ")) < 2 or _is_one_number(text)):
        return True
    return bool(STAMP.match(text)) or text.casefold() in _SWITCHES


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
        filled = (cell.strip() for row, cell in enumerate(self.cells) if not self.is_missing(row))
        return any(map(STAMP.match, itertools.islice(filled, 5)))

    def is_missing(self, row: int) -> bool:
        return is_missing(self.cells[row])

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
    """Return the decimal mark, and raise if the numbers do not show which it is."""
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
