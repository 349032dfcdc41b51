"""The sheets of an Excel workbook, as lines of text. pandas reads it."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator

from ...errors import DataError

# pandas fills in every cell up to the last row and column, at some tens of bytes each.
_BYTES_PER_CELL = 8
_CELL = re.compile(rb'\br="([A-Z]{1,3})?(\d+)"')


def is_workbook(content: bytes) -> bool:
    return content.startswith(b"PK\x03\x04") and b"xl/workbook.xml" in content


def sheets_as_text(content: bytes, limit: int) -> Iterator[str]:
    """Yield each sheet with tabs between its cells. The workbook may unpack to `limit` bytes."""
    import pandas as pd

    try:
        _require_small(content, limit)
        with pd.ExcelFile(io.BytesIO(content), engine="openpyxl") as book:
            for name in book.sheet_names:
                sheet = pd.read_excel(book, name, header=None, dtype=object, keep_default_na=False)
                yield sheet.to_csv(sep="\t", header=False, index=False, lineterminator="\n")
    except DataError:
        raise
    except ImportError:
        raise DataError("Reading a workbook needs openpyxl: pip install openpyxl") from None
    except (ValueError, KeyError, SyntaxError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise DataError(f"The workbook is damaged: {error}") from None


def _require_small(content: bytes, limit: int) -> None:
    """Refuse by the sizes in the archive's directory, which `zipfile` never reads beyond."""
    advice = "Save the log's sheet as CSV, or read it by pandas.read_excel and use from_frame."
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > limit:
            raise DataError(
                f"The workbook unpacks to over {limit // 2**20} MiB, which is the limit. {advice}"
            )
        for name in archive.namelist():
            if name.startswith("xl/worksheets/"):
                columns, rows = set(), 0
                for cell in _CELL.finditer(archive.read(name)):
                    columns.add(cell[1] or b"")
                    rows = max(rows, int(cell[2]))
                width = max(map(_column_number, columns), default=0)
                if rows * max(width, 1) * _BYTES_PER_CELL > limit:
                    raise DataError(
                        f"A sheet spans {rows:,} rows and {width:,} columns, which is over the "
                        f"limit of {limit // _BYTES_PER_CELL:,} cells. Delete any stray cells. "
                        f"{advice}"
                    )


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(letters[::-1]))
