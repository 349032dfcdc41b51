"""From a file to the columns of a table."""

import gzip
import io
import os
import zlib
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from ...errors import DataError, ProblemError
from .cells import decimal_mark
from .clock import warn_of_unit
from .matlab import matlab_columns
from .stamps import seconds_of
from .text_table import read_text

# Reading takes up to about twenty times a file's size in memory.
_MAX_BYTES = 64 * 2**20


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
    time_unit: str | None,
    decimal: str | None,
) -> Mapping[Hashable, Any]:
    """A table for `from_frame`, with at least those columns and the `time`."""
    content = _content(path)
    wanted = [*names, time][: len(names) + (time is not None)]
    if content.startswith(b"MATLAB") or os.fspath(path).lower().endswith(".mat"):
        return matlab_columns(content, wanted, _MAX_BYTES)
    columns, units = read_text(content, wanted)
    table = {}
    if time is not None and columns[-1].are_times():
        # Such times carry their unit, as datetimes do.
        nanoseconds = np.round(1e9 * seconds_of(columns.pop()))
        table[time] = nanoseconds.astype("timedelta64[ns]")
    elif time is not None and time_unit is None:
        warn_of_unit(units[-1], f"The line under the name of the time column {time!r}")
    decimal = decimal or decimal_mark(columns)
    return table | {column.name: column.numbers(decimal) for column in columns}
