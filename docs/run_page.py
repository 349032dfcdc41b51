"""Run the Python code on pages of the manual. With --redraw, keep the pictures that it saves."""

import argparse
import os
import re
import shutil
import tempfile
from pathlib import Path
from typing import Any


def run_page(page: Path) -> dict[str, Any]:
    """In the working directory. It returns the names that the code defined."""
    names: dict[str, Any] = {}
    for block in re.findall(r"(?s)```python\n(.*?)```", page.read_text("utf-8")):
        exec(block, names)
    return names


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="+", type=lambda name: Path(name).resolve())
    parser.add_argument("--redraw", action="store_true")
    options, home = parser.parse_args(), Path.cwd()
    os.environ.setdefault("MPLBACKEND", "Agg")
    for page in options.pages:
        with tempfile.TemporaryDirectory() as folder:
            os.chdir(folder)
            try:
                run_page(page)
            finally:
                os.chdir(home)
            for picture in Path(folder).glob("*.png") if options.redraw else ():
                shutil.copy(picture, page.parent)


if __name__ == "__main__":
    main()
