"""The decoding of a file into a table's lines, less what a serial monitor adds."""

import codecs
import re
from typing import NamedTuple

import numpy as np

from ...errors import DataError, log_fallback
from ...numerics.matrices import Array

#: The layout is judged on this many lines, and a header must be among them.
HEAD_LINES = 400

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What a serial monitor puts before each line.
_ARRIVAL = re.compile(r"(\d\d):(\d\d):(\d\d\.\d+) -> ")
# A name and its value, as in "T:21.5" or "pwm=0.4".
_PAIR = re.compile(
    r"(?i)([^\W\d][\w.]*) ?[:=] ?([-+]?(?:\d+(?:[.,]\d+)?(?:e[-+]?\d+)?(?![\d:])|nan|inf|ovf))"
)
# By their first bytes: formats that pandas reads, and how.
_BINARY = {
    b"PK": ("a spreadsheet or an archive", "read_excel(path), or pandas.read_csv(path)"),
    b"\xd0\xcf": ("a spreadsheet in an old format", "read_excel(path)"),
    b"PAR1": ("Parquet", "read_parquet(path)"),
    b"ARROW1": ("Feather", "read_feather(path)"),
    b"\x89HDF": ("HDF5", "read_hdf(path)"),
}
_JSON = re.compile(r'\s*(\[?)\s*\{\s*"')


class Lines(NamedTuple):
    """The `texts`, the number of the `first` in the file, and any times at which they arrived."""

    texts: list[str]
    first: int = 1
    arrivals: Array | None = None


def use_pandas(kind: str, call: str, keywords: str = "") -> DataError:
    return DataError(
        f"The file is {kind}. Read it by frame = pandas.{call}, and then use "
        f"Trajectories.from_frame(frame, ...{keywords})."
    )


def decoded(content: bytes) -> str:
    """Decode a text file.

    Numbers are the same in every 8-bit code page, so a wrong guess can only garble a name.
    """
    for start, (kind, call) in _BINARY.items():
        if content.startswith(start) and b"\0" in content[:200]:
            raise use_pandas(kind, call)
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


def lines_of(text: str) -> Lines:
    """Split the text, take off a monitor's stamps, and make a table of names with values."""
    text = text.replace("\0", "").replace("\ufeff", "").rstrip("\x1a")
    texts = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    if opening := _JSON.match(text):
        is_lines = not opening[1] and len(texts) > 1 and bool(_JSON.match(texts[1]))
        raise use_pandas("JSON", f"read_json(path{', lines=True' * is_lines})")
    arrivals = None
    if any(map(_ARRIVAL.match, texts[:HEAD_LINES])):
        stamps = [_ARRIVAL.match(line) for line in texts]
        texts = [line[at.end() :] if at else line for line, at in zip(texts, stamps, strict=True)]
        parts = np.array([at.groups() if at else (np.nan,) * 3 for at in stamps], dtype=float)
        arrivals = parts @ [3600.0, 60.0, 1.0]
    head = [line for line in texts[:HEAD_LINES] if line.strip()]
    if 2 * sum(map(_is_named_values, head)) <= len(head) or not _is_named_values(
        texts[len(texts) // 2] or head[-1]
    ):
        return Lines(texts, 1, arrivals)
    rows = [dict(_PAIR.findall(line)) for line in texts]
    names = list(dict.fromkeys(name for row in rows[:HEAD_LINES] for name in row))
    table = ["\t".join(row.get(name, "nan") for name in names) * bool(row) for row in rows]
    return Lines(["\t".join(names), *table], 0, arrivals)


def _is_named_values(line: str) -> bool:
    return len(_PAIR.findall(line)) > 1
