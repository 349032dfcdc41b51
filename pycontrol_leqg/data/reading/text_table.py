"""The reading of a text file's wanted columns, however it was saved."""

import contextlib
import csv
import itertools
import re
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

from ...errors import DataError, warn
from .cells import STAMP, Cells, is_missing, is_value
from .columns import Table, is_clock_name, plain_name
from .text_lines import HEAD_LINES, Lines, use_pandas

_SEPARATORS = ",", ";", "\t", "|", " "
# Beyond this share of rows with the wrong number of fields, the file is not one table.
_RAGGED = 0.05
# An end row is compared with this many of its neighbors, to see whether it was cut.
_NEIGHBORS = 50
# Last names in a header that may have no field in the rows: LabVIEW's notes, and a scope's clock.
_WITHOUT_FIELDS = re.compile(r"comments?|notes?|remarks?|events?|start|increment")


class TextTable(NamedTuple):
    """The wanted `columns` of a text file, and any others that are named like `clocks`.

    The `headings` are what is written above each wanted column. An oscilloscope states the
    `increment` between its rows.
    """

    columns: list[Cells]
    clocks: list[Cells]
    headings: dict[Hashable, str]
    increment: float | None


class _Row(NamedTuple):
    line: int
    fields: list[str]


def _rows(lines: Sequence[str], separator: str) -> Iterator[_Row]:
    """Yield the rows that are not blank.

    A quoted cell may hold line breaks. A stray quote ends with its line.
    """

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
    """Count the fields, less any empty ones at the end."""
    return next((len(fields) - k for k, one in enumerate(reversed(fields)) if one.strip()), 0)


def _layout(lines: Sequence[str]) -> tuple[str, int]:
    """Return the separator that makes the most fields into values, and the fields in a row."""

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
            f"No table of numbers was found in the file's first {HEAD_LINES} lines. Its columns "
            "must be separated by commas, semicolons, tabs, bars or spaces."
        )
    return best, fits[best][1]


def _header(
    rows: list[_Row], names: Sequence[Hashable], width: int, separator: str
) -> tuple[int, list[str]]:
    """Return the header's place among the rows, and its names. Numbered columns need none."""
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
    _refuse_tagged_rows(headers, wanted, width, separator)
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


def _refuse_tagged_rows(
    rows: list[list[str]], wanted: set[str], width: int, separator: str
) -> None:
    """Raise, with a line of pandas, if the rows are a time, a signal's name and its value."""
    rows = [fields for fields in rows if len(fields) >= width]
    counts = Counter(
        at for fields in rows for at, one in enumerate(fields) if plain_name(one) in wanted
    )
    tag, count = counts.most_common(1)[0] if counts else (0, 0)
    values = [at for at, one in enumerate(rows[-1] if count > 2 else ()) if is_value(one)]
    if len(values) < 2:
        return
    has_header = not any(map(is_value, rows[0]))
    value = next((at for at in values[1:] if at > tag), values[1])
    time, tags, readings = (
        repr(rows[0][at] if has_header else at) for at in (values[0], tag, value)
    )
    options = f", sep={separator!r}" * (separator != ",") + ", header=None" * (not has_header)
    options += f", parse_dates=[{time}]" * bool(STAMP.match(rows[-1][values[0]].strip()))
    raise use_pandas(
        "in long form, with a row for each reading of each signal",
        f"read_csv(path{options}).pivot_table({readings}, {time}, {tags}).reset_index()",
        f", time={time}, resample=True",
    )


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


def read_text(lines: Lines, names: Sequence[Hashable]) -> TextTable:
    """Find the layout and the header, and take the cells of each named column."""
    texts = lines.texts
    separator, width = _layout(texts[:HEAD_LINES])
    head = list(_rows(texts[:HEAD_LINES], separator))
    at, header = _header(head, names, width, separator)
    increment = _increment(header, head[at + 1 :])
    header = _with_fields(header, separator, width, max(len(row.fields) for row in head[at:][-20:]))
    positions = [_position(name, header, width) for name in names]
    # Under the file's own spelling, so that the rules for a table judge a loose match.
    keys = [
        name if isinstance(name, int) else header[place].strip()
        for name, place in zip(names, positions, strict=True)
    ]
    if len(set(positions)) < len(positions):
        for name, key in zip(names, keys, strict=True):
            if name != key and key in names:
                raise DataError(f"There is no column {name!r}. Near matches: {key!r}.")
        raise DataError(f"A column is listed twice in {list(names)}: that adds no information.")
    clocks = {
        place: f"{name.strip()}{f' (column {place})' * (header.count(name) > 1)}"
        for place, name in enumerate(header[:width])
        if place not in positions and is_clock_name(name)
    }
    most = max(width, _width(header))
    rows = itertools.islice(_rows(texts, separator), at + 1, None)
    has_key = 2 * sum(is_value(row.fields[0]) for row in head[-20:]) > len(head[-20:])
    body = _Body(rows, positions, list(clocks), range(width, most + 1), has_key)
    numbers = [line + lines.first - 1 for line in body.lines]
    columns = [
        Cells(key, cells, numbers, separator)
        for key, cells in zip([*keys, *clocks.values()], body.columns, strict=True)
    ]
    if texts[-1].strip() and body.lines[-1:] == [len(texts)] and width - 1 in positions:
        _drop_if_cut(columns, positions.index(width - 1), -1)
    if not header and 0 in positions:
        _drop_if_cut(columns, positions.index(0), 0)
    headings = {
        name: " ".join([*header[place : place + 1], *(row[column] for row in body.preamble)])
        for column, (name, place) in enumerate(zip(names, positions, strict=True))
    }
    return TextTable(columns[: len(names)], columns[len(names) :], headings, increment)


def _increment(header: list[str], below: list[_Row]) -> float | None:
    """Return the period that an oscilloscope writes under "Increment"."""
    with contextlib.suppress(ValueError, IndexError):
        if header[0] == "X" and below[0].fields[0] == "Sequence":
            return float(below[0].fields[header.index("Increment")])
    return None


def _with_fields(header: list[str], separator: str, width: int, longest: int) -> list[str]:
    """Return the names that have fields in the rows, and refuse any that cannot be matched."""
    filled = [name for name in header if name.strip()]
    # Tabs may only line the names up. One empty name in any other file is that of an index.
    is_padded = separator == "\t" or _width(header) > len(filled) + 1
    if is_padded and _width(header) > longest and len(filled) == width:
        return filled
    last = header[width : _width(header)]
    is_spare = all(_WITHOUT_FIELDS.fullmatch(plain_name(name)) for name in last)
    if (_width(header) > longest and not is_spare) or width > len(header) > 0:
        raise DataError(
            f"The header has {_width(header)} names, but the rows have {width} fields, so it is "
            "not clear which is which. Decimal commas need another separator than the comma, and "
            "names with spaces another than the space. Or give the columns by number."
        )
    return header


class _Body:
    """The cells at the wanted `positions` and the `others`, in the rows that have values.

    A row has one of these `widths`, and if the table `has_key`, it starts with a value. A row that
    is damaged, or is the header again, becomes missing values, where the log is split.
    """

    def __init__(
        self,
        rows: Iterator[_Row],
        positions: list[int],
        others: list[int],
        widths: range,
        has_key: bool,
    ) -> None:
        self.columns: list[list[str]] = [[] for _ in positions + others]
        self.lines: list[int] = []
        #: The rows between the header and the values, such as units.
        self.preamble: list[list[str]] = []
        data: list[int] = []
        ragged, unreadable, count = [], [], len(positions)
        for line, fields in rows:
            fits = len(fields) >= widths[0] and (
                len(fields) == widths[-1] or _width(fields) <= widths[-1]
            )
            cells = [fields[at] if at < len(fields) else "" for at in positions + others]
            values = [*map(is_value, cells[:count])] if fits else []
            # A label in front marks units or a summary.
            is_labelled = has_key and not is_value(fields[0])
            is_sound = all(values) or all(map(_is_value_or_missing, cells[:count]))
            unreadable += [line] * (not (is_sound or is_labelled) and has_key)
            is_data = any(values) and is_sound and not is_labelled
            if not (data or is_data) and len(self.preamble) < _NEIGHBORS:
                self.preamble += [cells] * (len(fields) >= widths[0])
            if not (self.lines or any(values)) or _is_comment(fields[0]):
                continue
            ragged += [] if fits else [line]
            data += [len(self.lines)] * is_data
            self.lines.append(line)
            for column, cell in zip(self.columns, cells, strict=True):
                column.append(cell if any(values) else "")
        ragged = [line for line in ragged if data and line < self.lines[data[-1]]]
        if len(ragged) > max(_RAGGED * len(self.lines), 2):
            raise DataError(
                f"{len(ragged)} rows do not have the {widths[0]} fields of the others, first on "
                f"line {ragged[0]}. Decimal commas need another separator than the comma."
            )
        if data:
            self._trim(data[0], data[-1] + 1, unreadable)

    def _trim(self, start: int, stop: int, unreadable: list[int]) -> None:
        """Keep those rows, unless that drops so many at an end that they should be refused."""
        start = start if start <= _NEIGHBORS else 0
        stop = stop if len(self.lines) - stop <= _NEIGHBORS else len(self.lines)
        self.lines = self.lines[start:stop]
        self.columns = [column[start:stop] for column in self.columns]
        if dropped := [line for line in unreadable if not self.lines[0] <= line <= self.lines[-1]]:
            warn(
                f"{len(dropped)} row(s) at the start or the end of the log have text where a "
                f"number should be, first on line {dropped[0]}. They were left out."
            )


def _is_comment(field: str) -> bool:
    return field.lstrip().startswith(("#", "%", "//")) and not field.startswith("#N/A")


def _is_value_or_missing(cell: str) -> bool:
    return is_missing(cell) or is_value(cell)


def _drop_if_cut(columns: list[Cells], which: int, end: int) -> None:
    """Drop an end row that lacks digits, as a serial line may start or stop within a number."""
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
