"""The numeric arrays of a ``.mat`` file. The layout is that of MathWorks' "MAT-File Format"."""

import io
import struct
import zlib
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ...errors import DataError
from .columns import plain_name

# The length of the file's header.
_HEADER_BYTES = 128
# The type of a compressed element.
_COMPRESSED = 15
# The class of a string, a datetime, a table and the like.
_OBJECT = 17


def matlab_columns(content: bytes, wanted: Sequence[Hashable], limit: int) -> dict[Hashable, Any]:
    """Return each vector by its name, and the columns of the one matrix by their numbers.

    The file may unpack to `limit` bytes.
    """
    variables = dict(_flattened(_variables(content, limit), ""))
    arrays = {
        name: one
        for name, one in variables.items()
        if isinstance(one, np.ndarray) and one.dtype.kind in "biufc" and one.size > 1
    }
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
    missing = set(map(plain_name, wanted)) - set(map(plain_name, table))
    _refuse_objects([name for name, one in variables.items() if one is None], missing, bool(table))
    return table


def _refuse_objects(objects: list[str], missing: set[str], has_arrays: bool) -> None:
    """Raise if a MATLAB object was asked for, or is all that the file has."""
    parts = {part for name in missing for part in name.split(".")}
    asked = [name for name in objects if plain_name(name).rpartition(".")[2] in parts]
    if name := next(iter(asked if has_arrays else asked + objects), None):
        raise DataError(
            f"{name!r} is a MATLAB object, such as a datetime, a string or a table, which only "
            "MATLAB can read. Save plain arrays in its place: t = seconds(t - t(1)) for times, or "
            "s = table2struct(T, 'ToScalar', true) for a table. Or use writetable(T, 'run.csv')."
        )


def _variables(content: bytes, limit: int) -> dict[str, Any]:
    """Return the file's variables, with None for an object."""
    import scipy.io

    objects: list[str] = []
    try:
        if scipy.io.matlab.matfile_version(io.BytesIO(content))[0] == 1:
            content, objects = _unpacked(content, limit)
        variables = scipy.io.loadmat(io.BytesIO(content), simplify_cells=True)
    except DataError:
        raise
    except NotImplementedError:
        raise DataError("The file is in MATLAB's format 7.3. Save it again with -v7.") from None
    except Exception as error:
        raise DataError(f"The file is not a .mat file that can be read: {error}") from None
    return variables | dict.fromkeys(objects)


def _unpacked(content: bytes, limit: int) -> tuple[bytes, list[str]]:
    """Return the file without compression or objects, and the names of those objects.

    SciPy can neither tell how large a struct is before it loads it, nor list a file with objects.
    """
    order = "<" if content[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">"
    kept, objects, start, room = [content[:_HEADER_BYTES]], [], _HEADER_BYTES, limit
    while start < len(content):
        kind, size = struct.unpack_from(f"{order}II", content, start)
        element, start = content[start : start + 8 + size], start + 8 + size
        if kind == _COMPRESSED:
            element = zlib.decompressobj().decompress(element[8:], room + 1)
        if (room := room - len(element)) < 0:
            raise DataError(
                f"The file holds over {limit // 2**20} MiB, which is the limit. Save only the "
                "log's variables, or load it by scipy.io.loadmat and use from_frame."
            )
        flags, tag, length = struct.unpack_from(f"{order}I4xII", element, 16)
        if flags & 0xFF != _OBJECT:
            kept.append(element)
        else:
            # A name of up to four letters shares its eight bytes with its tag.
            name = element[28 : 28 + (tag >> 16)] if tag >> 16 else element[32 : 32 + length]
            objects.append(name.decode("latin-1"))
    return b"".join(kept), objects


def _flattened(variables: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    """Yield each variable, with a struct's fields as ``struct.field``, and None for an object."""
    from scipy.io.matlab import MatlabOpaque

    for name, value in variables.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
            if "signals" in value and "time" in value:
                yield from _scope_signals(value, prefix + name)
        elif not name.startswith("__"):
            yield prefix + name, None if isinstance(value, MatlabOpaque) else value


def _scope_signals(structure: Mapping[str, Any], name: str) -> Iterator[tuple[str, Any]]:
    """Yield the signals of Simulink's "Structure with time".

    They come by label, by place, and as a matrix whose first column is the time.
    """
    signals = structure["signals"]
    signals = [signals] if isinstance(signals, dict) else signals
    if not all(isinstance(signal, dict) and "values" in signal for signal in signals):
        return
    columns = [structure["time"], *(signal["values"] for signal in signals)]
    for place, signal in enumerate(signals):
        label = signal.get("label")
        label = label if isinstance(label, str) and label else f"signals[{place}]"
        if len(signals) > 1 or np.ndim(signal["values"]) == 1:
            yield f"{name}.{label}", signal["values"]
    if all(np.shape(column) == (np.size(columns[0]),) for column in columns):
        yield name, np.column_stack(columns)
