"""Read the wanted columns of a text file, however it was saved."""

import codecs
import contextlib
import csv
import itertools
import re
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

from ...errors import DataError, log_fallback, warn
from .cells import Cells, is_value
from .columns import Table, plain_name

_SEPARATORS = ",", ";", "\t", "|", " "
# The layout is judged on this many lines, and a header must be among them.
_HEAD_LINES = 400
# Beyond this share of rows with the wrong number of fields, the file is not one table.
_RAGGED = 0.05
# An end row is compared with this many of its neighbors, to see whether it was cut.
_NEIGHBORS = 50
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What a serial monitor puts before each line.
_ARRIVAL = re.compile(r"(?m)^\d\d:\d\d:\d\d\.\d+ -> ")
_BINARY = {b"PK": "a spreadsheet or an archive", b"\xd0\xcf": "a spreadsheet", b"PAR1": "Parquet"}


class _Row(NamedTuple):
    line: int
    fields: list[str]


def _decoded(content: bytes) -> str:
    """Numbers are the same in every 8-bit code page, so a wrong guess can only garble a name."""
    for start, kind in _BINARY.items():
        if content.startswith(start) and b"\0" in content[:200]:
            raise DataError(f"The file is {kind}. Save it as CSV, or read it and use from_frame.")
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    even, odd = (content[first:2000:2].count(0) / max(len(content[:2000]), 1) for first in (0, 1))
    if encoding is None and max(even, odd) > 0.3:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        return content.decode(encoding or "utf-8-sig", "replace" if encoding else "strict")
    except UnicodeDecodeError as error:
        log_fallback("The file is not UTF-8", error)
        mended = content.decode("utf-8-sig", "replace")
        # A serial line starts with a few stray bytes, before text that may well be UTF-8.
        is_utf8 = any(ord(letter) > 127 and letter != "\ufffd" for letter in mended[:100_000])
        return mended if is_utf8 else content.decode("cp1252", "replace")


def _rows(lines: Sequence[str], separator: str) -> Iterator[_Row]:
    """Without blank lines. A quoted cell may hold line breaks. A stray quote ends with its line."""

    def reader(first: int, last: int, strict: bool = False) -> Any:
        texts = (lines[at] for at in range(first, last))
        tidied = (" ".join(text.split()) if separator == " " else text for text in texts)
        ended = (text + "\n" * strict for text in tidied)
        return csv.reader(ended, delimiter=separator, skipinitialspace=True, strict=strict)

    def alone(at: int) -> list[str]:
        try:
            return list(next(reader(at, at + 1)))
        except csv.Error:
            return [lines[at]]

    def is_row(at: int, like: int) -> bool:
        fields = alone(at)
        return len(fields) == len(alone(like)) > 1 and any(map(is_value, fields[:2]))

    at = 0
    while at < len(lines):
        first, records = at, reader(at, len(lines), strict=True)
        with contextlib.suppress(csv.Error):
            for fields in records:
                end = first + records.line_num
                # Two stray quotes, such as ditto marks, must not swallow the rows between them.
                if end > at + 1 and is_row(at, at) and is_row(at + 1, at):
                    break
                if lines[at].strip():
                    yield _Row(at + 1, fields)
                at = end
        if at < len(lines):
            yield _Row(at + 1, alone(at))
            at += 1


def _width(fields: list[str]) -> int:
    """Without empty fields at the end."""
    return next((len(fields) - k for k, one in enumerate(reversed(fields)) if one.strip()), 0)


def _layout(lines: Sequence[str]) -> tuple[str, int]:
    """The separator that makes the most fields into values, and how many fields a row has."""

    def fit(separator: str) -> tuple[float, int]:
        rows = [row.fields[: _width(row.fields)] for row in _rows(lines, separator)]
        rows = [fields for fields in rows if len(fields) > 1 and any(map(is_value, fields))]
        if not rows:
            return 0.0, 0
        score = sum(sum(map(is_value, fields)) / len(fields) for fields in rows)
        return score, Counter(map(len, rows)).most_common(1)[0][0]

    fits = {separator: fit(separator) for separator in _SEPARATORS}
    best = max(fits, key=lambda separator: fits[separator][0])
    if not fits[best][0]:
        raise DataError(
            f"No table of numbers was found in the file's first {_HEAD_LINES} lines. Its columns "
            "must be separated by commas, semicolons, tabs, bars or spaces."
        )
    return best, fits[best][1]


def _header(rows: list[_Row], names: Sequence[Hashable], width: int) -> tuple[int, list[str]]:
    """Its place among the rows, and its names. Columns that are given by number need none."""
    wanted = {plain_name(name) for name in names if not isinstance(name, int)}
    headers = [[row.fields[0].lstrip("#% \ufffd"), *row.fields[1:]] for row in rows]
    if not wanted:
        counted = [str(column) for column in range(width)]
        return (0, counted) if headers[0][:width] == counted else (-1, [])
    found = [at for at, fields in enumerate(headers) if wanted <= set(map(plain_name, fields))]
    if found:
        # A title may mention the names too.
        at = next((at for at in found if _width(headers[at]) == width), found[0])
        return at, headers[at]
    titled = [fields for fields in headers if _width(fields) > 1 and not any(map(is_value, fields))]
    if not titled:
        raise DataError(
            f"The file has no header with {sorted(wanted)}. Give its {width} columns by number, "
            "from 0, as in states=[1], inputs=[2], time=0."
        )
    best = max(
        titled, key=lambda one: (len(wanted & set(map(plain_name, one))), _width(one) == width)
    )
    table = Table({name.strip(): [] for name in best})
    for name in names:
        if not isinstance(name, int):
            table.read(name)
    raise DataError(f"No line of the file has all the names {sorted(wanted)}.")


def _position(name: Hashable, header: list[str], width: int) -> int:
    if isinstance(name, int):
        if not 0 <= name < max(width, _width(header)):
            raise DataError(f"There is no column {name}: the file has {width}, counted from 0.")
        return name
    matches = [at for at, field in enumerate(header) if field.strip() == name]
    matches = matches or [
        at for at, one in enumerate(header) if plain_name(one) == plain_name(name)
    ]
    if len(matches) > 1:
        raise DataError(f"The name {name!r} matches the columns {matches}. Give one by its number.")
    return matches[0]


def read_text(content: bytes, names: Sequence[Hashable]) -> tuple[list[Cells], list[str]]:
    """The cells of each named column, and whatever is written between its name and its values."""
    text = _ARRIVAL.sub(
        "", _decoded(content).replace("\0", "").replace("\ufeff", "").rstrip("\x1a")
    )
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    separator, width = _layout(lines[:_HEAD_LINES])
    head = list(_rows(lines[:_HEAD_LINES], separator))
    at, header = _header(head, names, width)
    longest = max(len(row.fields) for row in head[at:][-20:])
    filled = [name for name in header if name.strip()]
    # Tabs may only line the names up. One empty name in any other file is that of an index.
    is_padded = separator == "\t" or _width(header) > len(filled) + 1
    if is_padded and _width(header) > longest and len(filled) == width:
        header = filled
    positions = [_position(name, header, width) for name in names]
    if len(set(positions)) < len(positions):
        raise DataError(f"A column is listed twice in {list(names)}: that adds no information.")
    if _width(header) > longest or width > len(header) > 0:
        raise DataError(
            f"The header on line {head[at].line} has {_width(header)} names, but the rows have "
            f"{width} fields, so it is not clear which is which. Decimal commas need another "
            "separator than the comma, and names with spaces another than the space. Or give the "
            "columns by number."
        )
    most = max(width, _width(header))
    body = _Body(itertools.islice(_rows(lines, separator), at + 1, None), positions, width, most)
    columns = [
        Cells(name, cells, body.lines, separator)
        for name, cells in zip(names, body.columns, strict=True)
    ]
    if lines[-1].strip() and body.lines[-1:] == [len(lines)] and most - 1 in positions:
        _drop_if_cut(columns, positions.index(most - 1), -1)
    if not header and 0 in positions:
        _drop_if_cut(columns, positions.index(0), 0)
    return columns, body.units


class _Body:
    """The wanted cells, from the first whole row of values to the last.

    A row that is damaged, or is the header again, becomes missing values, where the log is split.
    """

    def __init__(self, rows: Iterator[_Row], positions: list[int], width: int, most: int) -> None:
        self.columns: list[list[str]] = [[] for _ in positions]
        self.lines: list[int] = []
        self.units, ragged, whole = [""] * len(positions), [], 0
        for line, fields in rows:
            fits = len(fields) >= width and (len(fields) == most or _width(fields) <= most)
            cells = [fields[at] if at < len(fields) else "" for at in positions] if fits else []
            has_value = any(map(is_value, cells))
            if not (self.lines or has_value):
                self.units = cells or self.units
                continue
            if fields[0].lstrip().startswith(("#", "%", "//")) and not fields[0].startswith("#N/A"):
                continue
            ragged += [] if fits else [line]
            self.lines.append(line)
            for column, cell in itertools.zip_longest(
                self.columns, cells * has_value, fillvalue=""
            ):
                column.append(cell)  # type: ignore[union-attr]
            # A last line with text among its values is a summary or a message.
            whole = len(self.lines) if has_value and all(map(_is_value_or_empty, cells)) else whole
        ragged = [line for line in ragged if whole and line < self.lines[whole - 1]]
        if len(ragged) > max(_RAGGED * whole, 2):
            raise DataError(
                f"{len(ragged)} rows do not have the {width} fields of the others, first on line "
                f"{ragged[0]}. Decimal commas need another separator than the comma."
            )
        whole = whole if len(self.lines) - whole <= _NEIGHBORS and whole else len(self.lines)
        del self.lines[whole:]
        for column in self.columns:
            del column[whole:]


def _is_value_or_empty(cell: str) -> bool:
    return not cell.strip() or is_value(cell)


def _drop_if_cut(columns: list[Cells], which: int, end: int) -> None:
    """A serial line starts and stops anywhere, even within a number, which then lacks digits."""
    cells = columns[which].cells
    edge, *others = (cell.strip() for cell in (cells[::-1] if end else cells)[: _NEIGHBORS + 1])
    if end == 0:
        # What is cut there is the front of the number. A count that starts from zero is no cut.
        edge, *others = (re.split("[.,]", cell)[0].lstrip("+-") for cell in (edge, *others))
        others = others[:5]
    if others and 0 < len(edge) < min(map(len, others)) and (end or edge != "0"):
        line = columns[0].lines.pop(end)
        warn(f"Line {line} seems to be cut short, at {cells[end].strip()!r}, and was left out.")
        for column in columns:
            del column.cells[end]
