"""A frame's columns as numbers, with advice where the file was read wrongly."""

import contextlib
import datetime
import difflib
import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import DataError
from ...numerics.matrices import Array
from .cells import is_value
from .clock import is_even

_SEPARATORS = {";": "';'", "\t": r"'\t'", "|": "'|'", ",": "','", " ": r"r'\s+'"}
_COMMA_NUMBER = re.compile(r"[+-]?[\d. ]*,\d+([eE][+-]?\d+)?")
# pandas tells equal names apart by a suffix, as in 0.0.1.
_NUMBER_AS_NAME = re.compile(r"\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?(\.\d+)?\s*")
_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}")
_CLOCK = re.compile(r"\d{1,2}:\d\d")
# The names of columns of times, such as "t2", "Time (s)" or "pwm_timestamp".
_CLOCK_NAME = re.compile(
    r"(?!.*(left|remain))(t(\d+|[\W_].*)?|.*(time|stamp|zeit).*|date|millis|micros|x_value.*)"
)
# How far down a misplaced header is looked for.
_HEAD_ROWS = 30


def plain_name(name: object) -> str:
    """Return a name without the differences that a reader would not notice."""
    text = str(name[0] if isinstance(name, tuple) and name else name)
    return " ".join(text.replace("\ufeff", "").split()).strip("\"' ").casefold()


def is_clock_name(name: object) -> bool:
    return bool(_CLOCK_NAME.fullmatch(plain_name(name)))


class FileColumns(dict[Hashable, Any]):
    """The columns of a file, with what it says beside them."""

    #: For each wanted name, the text above its values.
    headings: Mapping[Hashable, str] = {}
    #: The steps between rows at which the log paused.
    pauses: NDArray[np.bool_] | None = None
    #: The sampling period, if the file states one.
    period: float | None = None


class Table:
    """A frame or any mapping of columns. Only a frame gets advice on how to read its file."""

    def __init__(self, frame: Any) -> None:
        self._frame = frame
        if hasattr(type(frame), "collect") or hasattr(type(frame), "compute"):
            verb = "collect" if hasattr(type(frame), "collect") else "compute"
            raise DataError(
                f"This {type(frame).__name__} holds no values yet. Pass frame.{verb}()."
            )
        if hasattr(type(frame), "column_names"):
            self._keys = list(frame.column_names)
        elif hasattr(frame, "columns"):
            self._keys = list(frame.columns)
        elif hasattr(frame, "keys"):
            self._keys = list(frame.keys())
        elif getattr(getattr(frame, "dtype", None), "names", None):
            self._keys = list(frame.dtype.names)
        else:
            raise DataError(
                f"from_frame takes a pandas frame or a mapping of columns, not "
                f"{type(frame).__name__}. For a file, use from_file or pandas.read_csv."
            )
        index = getattr(frame, "index", None)
        self.index = index if hasattr(index, "nlevels") else None

    def find(self, name: Hashable) -> Hashable | None:
        matches = [key for key in self._keys if key == name]
        if not matches and isinstance(name, int) and self._header_is_data():
            return None
        matches = matches or [key for key in self._keys if plain_name(key) == plain_name(name)]
        if len(matches) > 1:
            raise DataError(f"The name {name!r} matches several columns: {matches}. Rename them.")
        return matches[0] if matches else None

    def _header_is_data(self) -> bool:
        """Whether the names are a first row of numbers, and not just 0, 1, 2 as text."""
        counted = [str(position) for position in range(len(self._keys))]
        numeric = all(isinstance(key, str) and _NUMBER_AS_NAME.fullmatch(key) for key in self._keys)
        return numeric and self._keys != counted and self.index is not None

    def episode_keys(self) -> NDArray[np.bool_] | None:
        """Mark where an outer key of the index, as from `pandas.concat`, changes between rows."""
        if isinstance(self._frame, FileColumns):
            return self._frame.pauses
        if self.index is None or self.index.nlevels == 1:
            return None
        changes = np.diff(self.index.codes, axis=1) != 0
        keyed = changes[:-1].any(axis=0)
        return keyed if keyed.sum() <= len(self.index) / 2 and changes[-1].mean() > 0.5 else None

    def row_labels(self) -> Any:
        """Return the level of the index that may number or time the rows."""
        if self.index is None or self.index.nlevels == 1:
            return self.index
        return None if self.episode_keys() is None else self.index.get_level_values(-1)

    def names_index(self, name: Hashable) -> bool:
        labels = self.row_labels()
        if labels is None or self.find(name) is not None:
            return False
        return plain_name(name) in ("index", plain_name(labels.name or "index"))

    def read(self, name: Hashable, is_time: bool = False) -> Array:
        """Return the column as floats, with NaN where it is missing, and times in seconds."""
        key = self.find(name)
        if key is None:
            raise DataError(f"There is no column {name!r}. {self._why_missing(name)}")
        values = to_numbers(self._frame[key], name, is_time)
        # By custom t is the time and T a temperature, so one letter's case may matter.
        is_other_letter = len(plain_name(name)) == 1 and str(name).swapcase() == str(key).strip()
        if is_other_letter and not is_time and is_even(values):
            raise DataError(f"There is no column {name!r}. The column {key!r} holds times.")
        return values

    def heading(self, name: Hashable) -> str:
        """Return all the text above a column's values, where its unit may stand."""
        above = self._frame.headings.get(name, "") if isinstance(self._frame, FileColumns) else ""
        return f"{name} {self.find(name) or ''} {above}"

    def first_stamp(self, name: Hashable) -> float:
        """Return the first number of a time column, from its own origin."""
        stamps = self.row_labels() if self.names_index(name) else self._frame[self.find(name)]
        numbers = to_numbers(np.ravel(stamps)[:_HEAD_ROWS], name, is_time=False)
        return float(np.fmax.reduce(numbers, initial=0.0))

    def other_clocks(self, used: list[Hashable], time: Hashable | None) -> dict[Hashable, Array]:
        """Return the unused columns that are named like times, from the origin of `time`."""
        key, taken = None if time is None else self.find(time), list(map(self.find, used))
        own, found = [] if key is None else [np.ravel(self._frame[key])], {}
        for other in self._keys:
            if is_clock_name(other) and other != key and other not in taken:
                with contextlib.suppress(DataError, TypeError, ValueError):
                    column = np.ravel(self._frame[other])
                    found[other] = to_numbers(np.concatenate([*own, column]), other, True)[
                        -len(column) :
                    ]
        return found

    def footer_rows(self) -> int:
        """Count the last rows with a label, such as "Average", in a first column of numbers."""
        first = np.ravel(self._frame[self._keys[0]])
        if first.dtype.kind not in "OUT" or isinstance(self._frame, FileColumns):
            return 0
        are_labels = [
            not (_is_missing(cell) or is_value(str(cell))) for cell in first[-_HEAD_ROWS:]
        ]
        count = are_labels[::-1].index(False) if False in are_labels else 0
        return count if sum(are_labels) == count and is_value(str(first[0])) else 0

    def has_unit(self, name: Hashable) -> bool:
        """Whether a column of times holds datetimes or the like, and not plain numbers."""
        values = np.asarray(
            self.row_labels() if self.names_index(name) else self._frame[self.find(name)]
        )
        first = next((cell for cell in values.ravel()[:_HEAD_ROWS] if not _is_missing(cell)), 0)
        return values.dtype.kind in "mM" or _as_float(first) is None

    def require_aligned(self) -> None:
        """Raise if pandas has moved fields that the header does not cover into the index."""
        index = self.index
        if index is None or any(name is not None for name in index.names):
            return
        if index.nlevels > 1:
            shifted = any(level.dtype.kind == "f" for level in index.levels) or index.nlevels > 2
            shifted = shifted and self.episode_keys() is None
        else:
            shifted = index.dtype.kind in "fO" and self._frame.iloc[:, -1].isna().all()
        if shifted:
            raise DataError(
                "The rows have more fields than the header, so the columns are shifted. If rows "
                "end with a separator, read the file with index_col=False. If it has decimal "
                "commas, it needs another separator, and then sep= and decimal=','."
            )

    def _why_missing(self, name: Hashable) -> str:
        is_frame, wanted = not isinstance(self._frame, dict), plain_name(name)
        if is_frame and (misreading := self._misreading(name)):
            return misreading
        by_plain = {plain_name(key): key for key in self._keys}
        near = [plain for plain in by_plain if wanted in plain and len(wanted) > 2]
        near += difflib.get_close_matches(wanted, list(by_plain))
        if near:
            options = ", ".join(repr(by_plain[plain]) for plain in dict.fromkeys(near))
            return f"Near matches: {options}."
        options = (
            " If those are not the file's column names, see read_csv's options names=, skiprows=, "
            "sep= and encoding=."
        )
        return f"The columns are {self._keys[:20]}.{options * is_frame}"

    def _misreading(self, name: Hashable) -> str:
        wanted = plain_name(name)
        for key in self._keys:
            for mark, option in _SEPARATORS.items():
                fields = [plain_name(field) for field in str(key).split(mark)]
                fused = len(self._keys) == 1 or mark in ";\t|"
                if len(fields) > 1 and fused and (wanted in fields or mark in ";\t|"):
                    if plain_name(key) == f"sep={mark}":
                        return f"The first line is a hint. Read it with skiprows=1, sep={option}."
                    return (
                        f"Each whole line was read as one column. Read the file with sep={option}, "
                        "and decimal=',' if its numbers have decimal commas."
                    )
        if self._header_is_data():
            return (
                f"The column names, {self._keys[:20]}, look like a row of data. If the file has no "
                "header, read it with header=None, which numbers the columns from 0."
            )
        for key in self._keys:
            head = np.ravel(self._frame[key])[:_HEAD_ROWS]
            if not isinstance(name, int) and sum(plain_name(cell) == wanted for cell in head) > 2:
                return (
                    f"That name is a value of the column {key!r}, so the table is in long form. "
                    f"Use frame.pivot_table(values, times, {key!r}).reset_index(), with the names "
                    "of those two columns, and then resample=True."
                )
        row = None if isinstance(name, int) else self._row_that_names(wanted)
        if row is not None:
            return (
                f"That name is in row {row} of the data, so a title was read as the header. Read "
                f"the file with header={row + 1}, or skiprows={row + 1} plus any blank lines."
            )
        return ""

    def _row_that_names(self, wanted: str) -> int | None:
        sources = [self._frame[key] for key in self._keys]
        if self.index is not None:
            sources.append(self.index)
        for source in sources:
            head = np.atleast_1d(np.asarray(source, dtype=object))[:_HEAD_ROWS]
            for row, cell in enumerate(head):
                parts = cell if isinstance(cell, tuple) else re.split("[;,\t|]", str(cell))
                if wanted in map(plain_name, parts):
                    return row
        return None


def to_numbers(column: Any, name: Hashable, is_time: bool) -> Array:
    if np.ndim(column) == 2 and 1 in np.shape(column):
        # MATLAB has no vectors, only matrices of one row or column.
        column = np.ravel(column)
    values = np.asarray(column)
    if values.ndim != 1:
        raise DataError(f"Column {name!r} must be one-dimensional, but has shape {values.shape}.")
    kind = values.dtype.kind
    if kind in "iu" and is_time and values.size:
        # Subtract first: stamps in nanoseconds have more digits than a float.
        return (values.astype(np.int64) - np.int64(values[0])).astype(float)
    if kind in "biuf":
        masked = isinstance(column, np.ma.MaskedArray)
        return np.ma.filled(column.astype(float), np.nan) if masked else values.astype(float)
    if kind in "mM" and is_time:
        known = values[~np.isnat(values)]
        return (values - (known[0] if known.size else values)) / np.timedelta64(1, "s")
    if kind not in "OUST":
        raise DataError(f"Column {name!r} must hold real numbers, not {values.dtype}.")
    cells = [None if _is_missing(cell) else cell for cell in values.tolist()]
    if is_time:
        # A pandas Period stands for the moment at which it starts.
        cells = [getattr(cell, "start_time", cell) for cell in cells]
    first: Any = next((cell for cell in cells if cell is not None), None)
    if is_time and issubclass(type(first), datetime.datetime | datetime.timedelta):
        cells = [
            (cell - first).total_seconds() if isinstance(cell, type(first)) else cell
            for cell in cells
        ]
    numbers = [np.nan if cell is None else _as_float(cell) for cell in cells]
    unreadable = [row for row, number in enumerate(numbers) if number is None]
    if unreadable:
        raise DataError(_why_text(name, cells, unreadable, is_time))
    return np.array(numbers, dtype=float)


def _is_missing(cell: object) -> bool:
    if isinstance(cell, str):
        return not cell.strip()
    return cell is None or type(cell).__name__ in ("NAType", "NaTType") or bool(cell != cell)


def _as_float(cell: Any) -> float | None:
    try:
        return float(cell)
    except (TypeError, ValueError):
        return None


def _why_text(name: Hashable, cells: list[Any], rows: list[int], is_time: bool) -> str:
    text = str(cells[rows[0]]).strip()
    if _COMMA_NUMBER.fullmatch(text):
        cure = (
            "These look like decimal commas: read the file with decimal=',' (or thousands=',' "
            "if the comma groups digits)."
        )
    elif is_time and _DATE.search(text):
        cure = "Read the file with parse_dates=[that column], or convert it by pandas.to_datetime."
    elif is_time and _CLOCK.search(text):
        cure = "Convert it by pandas.to_timedelta, or read the file with parse_dates=[that column]."
    elif rows[0] == 0 and len(cells) > 1 and (1 not in rows or "," in str(cells[1])):
        cure = (
            "If that is a row of units, read the file with skiprows=[1]; if it marks a missing "
            f"value, with na_values=[{text!r}]."
        )
    elif plain_name(text) == plain_name(name):
        cure = "The header is repeated there. Read the file with skiprows=[that line's number]."
    else:
        cure = (
            f"If it marks a missing value, read the file with na_values=[{text!r}]. Drop notes "
            "with comment= or skipfooter=, and strip units or symbols with converters=."
        )
    return f"Column {name!r} has text where a number should be: {text!r} in row {rows[0]}. {cure}"
