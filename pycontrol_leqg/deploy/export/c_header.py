"""`to_c`: one header, with a comment that says what the controller is."""

import json
import re
import textwrap
from collections.abc import Iterator

import numpy as np

from ...errors import ProblemError, warn
from ...loop.stability_margins import MarginFigures
from ...numerics.matrices import Array, all_finite
from ...problem.inputs import arguments
from ..controller_file import Contents, FilePath, checked_path, replace_file
from ..runner import Limits, parse_limits
from .c_self_test import SelfTest, change_by_rounding
from .c_source import Dialect, Source

# Rounding matters if it changes the response, or moves a control, by this share.
_MATERIAL = 0.01
# Beyond this many numbers, a compiler would take minutes.
_MAX_TERMS = 100_000
# With _t after them, these are types of the C library or of POSIX.
_TAKEN = re.compile(
    r"u?int\d+|pid|size|time|timer|clock|mode|key|id|off|dev|error|div|float|double"
)


def export(path: FilePath, contents: Contents, limits: Limits, precision: str) -> None:
    arguments.choice(precision, "precision", ("single", "double"))
    dialect = Dialect(_prefix(path), np.float32 if precision == "single" else np.float64)
    matrices, operation, (m, p) = contents.matrices, contents.operation, contents.matrices[3].shape
    if operation is None:
        raise ProblemError("to_c needs a discrete-time controller. Use ctrl.sample(dt).to_c(path).")
    if not all(map(all_finite, matrices)):
        raise ProblemError("The controller has a NaN or an infinity in it, and was not exported.")
    if (terms := sum(map(np.count_nonzero, matrices))) > _MAX_TERMS:
        raise ProblemError(
            f"The controller has {terms:,} numbers, and the limit is {_MAX_TERMS:,}. Use order=."
        )
    bounds = parse_limits((None, None) if limits is None else limits, m)
    assert bounds is not None
    point = contents.point or (np.zeros(p), np.zeros(m))
    parts = dialect, matrices, operation, point, bounds
    source, test = Source(*parts), SelfTest(*parts)
    functions = list(source.lines())
    change = change_by_rounding(source.rows, dialect.precision) if precision == "single" else 0.0
    rounding, guard = max(change, test.coarseness), f"LEQG_{dialect.prefix}_H"
    lines = [
        *_comment(_description(contents, dialect, point, bounds)),
        f"#ifndef {guard}",
        f"#define {guard}",
        "",
        *functions,
        *test.lines(min(rounding, _MATERIAL)),
        "",
        "#endif",
    ]
    replace_file(path, "\n".join([*lines, ""]).encode("ascii"))
    if not rounding < _MATERIAL:
        effect = (
            f"changes the controller's frequency response by up to {change:.1%}"
            if not change < _MATERIAL
            else f"is so coarse at the operating point that a control jumps by {rounding:.1%}"
        )
        remedy = 'Use precision="double". ' * (precision == "single")
        warn(
            f"Rounding to {precision} precision {effect}. {remedy}On an AVR a double is single "
            "too: there, use a lower order or a longer period, and signals without a large offset."
        )


def _prefix(path: FilePath) -> str:
    stem = checked_path(path).stem
    prefix = re.sub(r"[^A-Za-z0-9]+", "_", stem).strip("_")
    if not prefix:
        raise ProblemError(
            f"The C names start with the file's stem, so {stem!r} needs a letter A-Z."
        )
    if _TAKEN.fullmatch(prefix):
        warn(f"The type {prefix}_t may clash with the C library's. Use a name like my_{prefix}.h.")
    return f"c{prefix}" if prefix[0].isdigit() else prefix


def _description(
    contents: Contents, dialect: Dialect, point: tuple[Array, Array], limits: tuple[Array, Array]
) -> Iterator[str]:
    labels, dt, prefix = contents.labels, contents.dt, dialect.prefix
    yield f"The controller {json.dumps(str(contents.name))}, written by pycontrol-leqg."
    yield ""
    period = "at the period of its design" if dt is None or dt is True else f"every {dt:.10g} s"
    yield f"Call {prefix}_reset once, and then {prefix}_step {period}."
    yield ""
    for j, name in enumerate(labels.measured):
        yield f"y[{j}] is {json.dumps(name)}, with the operating point {point[0][j]:.7g}."
    for i, name in enumerate(labels.controls):
        span = f"and limits {limits[0][i]:.7g} to {limits[1][i]:.7g}"
        yield f"u[{i}] is {json.dumps(name)}, with the operating point {point[1][i]:.7g}, {span}."
    if contents.operation and contents.operation.acts_on_error:
        yield "y is an error, such as the set point less the measurement. Pass a NULL setpoint."
    if contents.pid:
        yield f"Gains: {contents.pid!r}"
    yield ""
    yield f"H-infinity bound: gamma = {contents.gamma:.6g}."
    yield f"Margins on the design's plant: {_margins(contents.margins)}."
    if verdict := contents.certificate:
        yield f"Certificate: {json.dumps(verdict.statement)}"
    else:
        yield "Certificate: none."
    yield "These are of the loop without limits."


def _margins(margins: MarginFigures | None) -> str:
    if margins is None or not margins.stable:
        return "not known" if margins is None else "none. THE LOOP IS UNSTABLE"
    return (
        f"disk {margins.disk:.3g}, gain {margins.gain[0]:.3g} to {margins.gain[1]:.3g}, phase "
        f"{margins.phase:.3g} degrees, delay {margins.delay:.3g}"
    )


def _comment(paragraphs: Iterator[str]) -> Iterator[str]:
    """Yield a C comment that no text can end, nest, or turn into a trigraph or a line splice."""
    yield "/*"
    for paragraph in paragraphs:
        harmless = re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", r"\\", paragraph)
        for line in textwrap.wrap(harmless, 93, subsequent_indent="  ", break_on_hyphens=False) or [
            ""
        ]:
            yield f" * {line}".rstrip() + " ." * line.endswith("\\")
    yield " */"
