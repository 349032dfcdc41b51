"""The reading of a file into the columns of a table."""

import contextlib
import gzip
import io
import os
import zlib
from collections.abc import Hashable, Sequence

import numpy as np

from ...errors import DataError, ProblemError, warn
from ...numerics.matrices import Array
from .cells import Cells, decimal_mark
from .columns import FileColumns
from .matlab import matlab_columns
from .stamps import seconds_of
from .text_lines import Lines, decoded, lines_of
from .text_table import read_text
from .workbook import is_workbook, sheets_as_text

# Reading takes up to about twenty times a file's size in memory.
_MAX_BYTES = 64 * 2**20
# A serial monitor has paused if a line comes this many usual steps after the last,
_PAUSE_STEPS = 2.5
# and so many seconds more, for which its buffer may hold a line.
_BUFFERED = 0.1
# The seconds in a day.
_DAY = 86400.0


def _content(path: str | os.PathLike[str]) -> bytes:
    if not isinstance(path, str | os.PathLike):
        raise ProblemError(
            f"path must be text or a Path, not {type(path).__name__}. For a table, use from_frame."
        )
    with open(path, "rb") as file:
        content = file.read(_MAX_BYTES + 1)
    if content.startswith(b"\x1f\x8b") and len(content) <= _MAX_BYTES:
        try:
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(_MAX_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise DataError(f"The compressed file is damaged: {error}") from None
    if len(content) > _MAX_BYTES:
        raise DataError(
            f"The file holds over {_MAX_BYTES // 2**20} MiB, which is the limit. Read it in "
            "chunks, and pass a generator of Trajectories.from_frame(chunk, ...)."
        )
    return content


def read_columns(
    path: str | os.PathLike[str],
    names: Sequence[Hashable],
    time: Hashable | None,
    decimal: str | None,
) -> FileColumns:
    """Return a table for `from_frame`, with at least those columns and the `time`."""
    content = _content(path)
    wanted = [*names, time][: len(names) + (time is not None)]
    is_binary = os.fspath(path).lower().endswith(".mat") and b"\0" in content[:200]
    if content.startswith(b"MATLAB") or is_binary:
        return FileColumns(matlab_columns(content, wanted, _MAX_BYTES))
    texts = sheets_as_text(content, _MAX_BYTES) if is_workbook(content) else [decoded(content)]
    errors = []
    for text in texts:
        try:
            return _text_columns(lines_of(text), wanted, time is not None, decimal)
        except DataError as error:
            errors.append((len(text), error))
    # The longest sheet is the likeliest to be the log.
    raise max(errors, key=lambda pair: pair[0])[1] if errors else DataError("It has no sheet.")


def _text_columns(
    lines: Lines, wanted: Sequence[Hashable], has_time: bool, decimal: str | None
) -> FileColumns:
    found = read_text(lines, wanted)
    table, signals = FileColumns(), found.columns
    table.headings, table.period = found.headings, found.increment
    if has_time and signals[-1].are_times():
        *signals, stamps = signals
        table[stamps.name] = _as_timedeltas(seconds_of(stamps))
    decimal = decimal or decimal_mark(signals)
    table.update({column.name: column.numbers(decimal) for column in signals})
    if has_time and found.increment and found.columns[-1].name == "X":
        table["X"] = table["X"] * found.increment
    for column in found.clocks:
        with contextlib.suppress(DataError):
            is_text = column.are_times()
            table[column.name] = (
                _as_timedeltas(seconds_of(column)) if is_text else column.numbers(decimal)
            )
    if lines.arrivals is not None and not has_time:
        table.pauses = _pauses(lines.arrivals, signals[0])
    return table


def _as_timedeltas(seconds: Array) -> np.ndarray:
    """Return times that carry their unit, as datetimes do."""
    return np.round(1e9 * seconds).astype("timedelta64[ns]")


def _pauses(arrivals: Array, column: Cells) -> np.ndarray:
    """Find, and warn of, the steps between rows at which a serial monitor's stamps jump."""
    steps = np.diff(arrivals[np.array(column.lines, dtype=int) - 1]) % _DAY
    if not (steps > 0).any():
        return steps > 0
    pauses = steps > _PAUSE_STEPS * np.median(steps[steps > 0]) + _BUFFERED
    if pauses.any():
        warn(
            f"The log has {pauses.sum()} pause(s) in the monitor's stamps, first before line "
            f"{column.lines[pauses.argmax() + 1]}. It was split there, so that no pair of samples "
            "spans a break."
        )
    return pauses
