"""The controller file. See docs/controller_file.md. Every version must stay readable."""

import contextlib
import json
import math
import os
import secrets
import shutil
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import ConvergenceError, DataError, ProblemError, fallback
from ..loop.stability_margins import MarginFigures
from ..numerics.matrices import Array, Matrices
from ..problem.inputs.signals import Labels
from ..problem.problem import Timebase
from .anti_windup import windup_gain
from .operation import Operation
from .pid import PID

FilePath = str | os.PathLike[str]

# What a file says that it is.
_FORMAT = "pycontrol-leqg controller"
# The version that is written, and the newest that is read.
_VERSION = 2
# Room for about 1,500 states, and small enough to parse in a second or two.
_MAX_BYTES = 64 * 2**20
# In memory, a list or a text takes twenty times its bytes. A controller has a few for each signal.
_MAX_PARTS = 10**6
_LARGEST = float(np.finfo(float).max)
# Each matrix's rows and columns: states, inputs (measured signals) or outputs (controls).
_SYSTEM_SHAPES = {"A": "ss", "B": "si", "C": "os", "D": "oi"}
_FIGURES = ("disk", "lowest_gain", "highest_gain", "phase", "delay", "sensitivity")
_RUNNER_SHAPES = {
    "setpoint_B": "si",
    "setpoint_D": "oi",
    "windup_gain": "so",
    "rest_control": "oi",
    "start_measured": "si",
    "start_control": "so",
}


class StoredCertificate(NamedTuple):
    holds: bool
    confidence: float
    gamma: float
    stability: float
    statement: str
    margins: MarginFigures | None


@dataclass(frozen=True)
class Contents:
    """The contents of a controller file. `point` is the measured signals and controls at rest."""

    name: str
    dt: Timebase
    labels: Labels
    matrices: Matrices
    gamma: float
    point: tuple[Array, Array] | None
    certificate: StoredCertificate | None
    operation: Operation | None
    margins: MarginFigures | None
    pid: PID | None


def write(path: FilePath, contents: Contents) -> None:
    try:
        lines = (
            f"  {json.dumps(key)}: {json.dumps(value, allow_nan=False)}"
            for key, value in _encoded(contents).items()
        )
        text = ("{\n" + ",\n".join(lines) + "\n}\n").encode("ascii")
    except ValueError:
        raise ProblemError(
            "The controller has a NaN or an infinity in it, and was not saved."
        ) from None
    if len(text) > _MAX_BYTES:
        raise ProblemError(f"The file would pass the limit of {_MAX_BYTES:,} bytes. Use order=.")
    try:
        _parsed(text, "its file")
    except DataError as error:
        # A system's names and matrices can be changed after it is made.
        raise ProblemError(f"The controller was not saved, as load would say: {error}") from None
    replace_file(path, text)


def replace_file(path: FilePath, text: bytes) -> None:
    """Replace a file in one step, so that a failure leaves the old one whole."""
    target = checked_path(path).resolve()
    partial = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with open(partial, "xb") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(FileNotFoundError):
            shutil.copymode(target, partial)
        os.replace(partial, target)
    except OSError as error:
        # Name the file that the user asked for.
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def _encoded(contents: Contents) -> dict[str, object]:
    def bound(gamma: float) -> float | str:
        return "inf" if gamma == math.inf else float(gamma)

    def figures(margins: MarginFigures | None) -> dict[str, object] | None:
        if margins is None:
            return None
        stable, disk, gain, *rest = margins
        return {
            "stable": stable,
            **dict(zip(_FIGURES, map(bound, (disk, *gain, *rest)), strict=True)),
        }

    labels, point, verdict = contents.labels, contents.point, contents.certificate
    document: dict[str, object] = {
        "format": _FORMAT,
        "version": _VERSION,
        "name": contents.name,
        "dt": np.asarray(contents.dt).item(),
        "inputs": labels.measured,
        "outputs": labels.controls,
        "states": labels.memory,
        "gamma": bound(contents.gamma),
        "operating_point": None,
        "margins": figures(contents.margins),
        "pid": contents.pid and contents.pid._asdict(),
        "certificate": None,
        **{key: M.tolist() for key, M in zip(_SYSTEM_SHAPES, contents.matrices, strict=True)},
        "runner": None,
    }
    if point is not None:
        document["operating_point"] = {"measured": point[0].tolist(), "controls": point[1].tolist()}
    if verdict is not None:
        document["certificate"] = {
            "holds": bool(verdict.holds),
            "confidence": verdict.confidence,
            "gamma": bound(verdict.gamma),
            "stability": verdict.stability,
            "statement": verdict.statement,
            "margins": figures(verdict.margins),
        }
    if (operation := contents.operation) is not None:
        matrices = {key: getattr(operation, key).tolist() for key in _RUNNER_SHAPES}
        document["runner"] = {
            "integrators": operation.integrators,
            "setpoint_pole": operation.setpoint_pole,
            **matrices,
        }
    return document


def read(path: FilePath) -> Contents:
    with open(checked_path(path), "rb") as file:
        text = file.read(_MAX_BYTES + 1)
    return _parsed(text, repr(os.fspath(path)))


def _parsed(text: bytes, name: str) -> Contents:
    if len(text) > _MAX_BYTES:
        raise DataError(
            f"{name} is too large for a controller file: the limit is {_MAX_BYTES:,} bytes."
        )
    if sum(map(text.count, (b"[", b"{", b'"'))) > _MAX_PARTS:
        raise DataError(
            f"{name} is not a controller file: it has over {_MAX_PARTS:,} lists and quotes."
        )
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        ours = _FORMAT.encode() in text[:200]
        kind = "is truncated or damaged" if ours else "is not a controller file, or is truncated"
        raise DataError(f"{name} {kind}: it is not valid JSON ({str(error)[:100]}).") from None
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise DataError(f'{name} is not a controller file: its "format" is not "{_FORMAT}".')
    fields = _Fields(document, name)
    version = fields.whole("version", 1, math.inf)
    if version > _VERSION:
        raise DataError(
            f"{name} has format version {version}, which is newer than the {_VERSION} that this "
            "release reads. Upgrade pycontrol-leqg."
        )
    return _decoded(fields, version)


def checked_path(path: FilePath) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ProblemError(f"path must be text or a Path, not {type(path).__name__}.")
    return Path(path)


def _decoded(fields: "_Fields", version: int) -> Contents:
    labels = Labels(
        fields.labels("inputs", 1), fields.labels("outputs", 1), (), fields.labels("states", 0)
    )
    sizes = {"s": len(labels.memory), "i": len(labels.measured), "o": len(labels.controls)}

    def arrays(source: _Fields, shapes: dict[str, str]) -> dict[str, Array]:
        return {
            key: source.array(key, *(sizes[axis] for axis in axes)) for key, axes in shapes.items()
        }

    def figures(source: _Fields) -> MarginFigures | None:
        if version < 2 or not (part := source.part("margins")):
            return None
        disk, lowest, highest, *rest = (part.number(key, 0, math.inf) for key in _FIGURES)
        return MarginFigures(part.get("stable", bool), disk, (lowest, highest), *rest)

    dt = fields.get("dt", bool, int, float, type(None))
    if dt is not None and dt is not True:
        fields.number("dt", 0, _LARGEST)
    A, B, C, D = arrays(fields, _SYSTEM_SHAPES).values()
    point = certificate = operation = pid = None
    if version > 1 and (part := fields.part("pid")):
        pid = PID(*(part.number(key, -_LARGEST, _LARGEST) for key in PID._fields))
    if part := fields.part("operating_point"):
        point = part.array("measured", sizes["i"]), part.array("controls", sizes["o"])
    if part := fields.part("certificate"):
        certificate = StoredCertificate(
            part.get("holds", bool),
            part.number("confidence", 0, 1),
            part.number("gamma", 0, math.inf),
            part.number("stability", 0, 1),
            part.get("statement", str),
            figures(part),
        )
    if part := fields.part("runner"):
        operation = Operation(
            integrators=part.whole("integrators", 0, sizes["s"]),
            setpoint_pole=part.number("setpoint_pole", 0, 1) if version > 1 else 0.0,
            **arrays(part, _RUNNER_SHAPES),
        )
        if version == 1 and operation.integrators:
            # Its gain may have relied on integrators that were set back, where they are now held.
            entry = operation.windup_gain[: -operation.integrators]
            with fallback(
                "The file's own anti-windup gain is kept", ConvergenceError, np.linalg.LinAlgError
            ):
                operation = replace(operation, windup_gain=windup_gain((A, B, C, D), entry))
    if (operation is None) != (dt == 0):
        raise fields.fault("runner", "null just if dt is 0")
    return Contents(
        fields.get("name", str),
        dt,
        labels,
        (A, B, C, D),
        fields.number("gamma", 0, math.inf),
        point,
        certificate,
        operation,
        figures(fields),
        pid,
    )


class _Fields:
    """One JSON object, whose values are checked as they are taken."""

    def __init__(self, values: dict[str, Any], file: str) -> None:
        self._values, self._file = values, file

    def fault(self, key: str, wanted: str) -> DataError:
        return DataError(f'{self._file} is damaged: "{key}" must be {wanted}.')

    def get(self, key: str, *kinds: type) -> Any:
        if key not in self._values or type(self._values[key]) not in kinds:
            raise self.fault(key, "there, as " + " or ".join(kind.__name__ for kind in kinds))
        return self._values[key]

    def part(self, key: str) -> "_Fields | None":
        values = self.get(key, dict, type(None))
        return None if values is None else _Fields(values, self._file)

    def number(self, key: str, low: float, high: float) -> float:
        value = math.inf if self._values.get(key) == "inf" else self.get(key, int, float)
        with contextlib.suppress(OverflowError):
            if low <= float(value) <= high:
                return float(value)
        raise self.fault(key, f"from {low:g} to {high:g}")

    def whole(self, key: str, low: float, high: float) -> int:
        self.number(key, low, high)
        return int(self.get(key, int))

    def labels(self, key: str, fewest: int) -> tuple[str, ...]:
        names = self.get(key, list)
        legal = all(isinstance(name, str) and "." not in name for name in names)
        if not legal or len(set(names)) != len(names) or len(names) < fewest:
            raise self.fault(key, f"at least {fewest} different names, without dots")
        return tuple(names)

    def array(self, key: str, *shape: int) -> Array:
        given = self.get(key, list)
        rows = given if len(shape) == 2 else [given]
        fits = len(given) == shape[0] and all(
            type(row) is list and len(row) == shape[-1] and set(map(type, row)) <= {int, float}
            for row in rows
        )
        with contextlib.suppress(OverflowError):
            if fits and np.isfinite(values := np.array(given, dtype=float).reshape(shape)).all():
                return values
        raise self.fault(key, f"{' by '.join(map(str, shape))} finite numbers")
