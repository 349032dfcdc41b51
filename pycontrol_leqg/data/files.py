"""From a file to the columns of a table."""

import gzip
import io
import os
import zlib
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import DataError, ProblemError
from .cells import decimal_mark
from .clock import warn_of_unit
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
    _require_small(len(content))
    return content


def _require_small(size: float) -> None:
    if size > _MAX_BYTES:
        raise DataError(
            f"The file holds over {_MAX_BYTES // 2**20} MiB, which is the limit. Read it in "
            "chunks, and pass a generator of Trajectories.from_frame(chunk, ...)."
        )


def read_columns(
    path: str | os.PathLike[str],
    names: Sequence[Hashable],
    time: Hashable | None,
    time_unit: str | None,
    decimal: str | None,
) -> Mapping[Hashable, Any]:
    """A table for `from_frame`, with at least those columns and the `time`."""
    content = _content(path)
    if content.startswith(b"MATLAB") or os.fspath(path).lower().endswith(".mat"):
        return _matlab_columns(content)
    columns, units = read_text(content, [*names, time][: len(names) + (time is not None)])
    table = {}
    if time is not None and columns[-1].are_times():
        # Such times carry their unit, as datetimes do.
        nanoseconds = np.round(1e9 * columns.pop().seconds())
        table[time] = nanoseconds.astype("timedelta64[ns]")
    elif time is not None and time_unit is None:
        warn_of_unit(units[-1], f"The line under the name of the time column {time!r}")
    decimal = decimal or decimal_mark(columns)
    return table | {column.name: column.numbers(decimal) for column in columns}


def _matlab_columns(content: bytes) -> dict[Hashable, Any]:
    """Each vector by its name, and the columns of the one matrix by their numbers."""
    import scipy.io

    try:
        # A compressed variable may be far larger than its file.
        sizes = [
            np.prod(shape, dtype=float) for _, shape, _ in scipy.io.whosmat(io.BytesIO(content))
        ]
        variables = {}
        if 8 * sum(sizes) <= _MAX_BYTES:
            variables = scipy.io.loadmat(io.BytesIO(content), simplify_cells=True)
    except NotImplementedError:
        raise DataError("The file is in MATLAB's format 7.3. Save it again with -v7.") from None
    except Exception as error:
        raise DataError(f"The file is not a .mat file that can be read: {error}") from None
    _require_small(8 * sum(sizes))
    arrays = _arrays(variables, "")
    table: dict[Hashable, Any] = {name: one for name, one in arrays.items() if one.ndim == 1}
    ends = [str(name).rpartition(".")[2] for name in table]
    for (name, values), end in zip(list(table.items()), ends, strict=True):
        if name != end and ends.count(end) == 1:
            table[end] = values
    matrices = {name: one for name, one in arrays.items() if one.ndim == 2}
    for name, matrix in matrices.items():
        signals = matrix.T if len(matrix) >= matrix.shape[1] else matrix
        table.update({f"{name}[{at}]": one for at, one in enumerate(signals)})
        table.update(enumerate(signals) if len(matrices) == 1 else ())
    return table


def _arrays(variables: Mapping[str, Any], prefix: str) -> dict[str, np.ndarray]:
    """The numeric ones, with a struct's fields as ``struct.field``."""
    found = {}
    for name, value in variables.items():
        if isinstance(value, dict):
            found.update(_arrays(value, f"{prefix}{name}."))
        elif isinstance(value, np.ndarray) and value.dtype.kind in "biufc" and value.size > 1:
            found[prefix + name] = value
    return found
