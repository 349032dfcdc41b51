"""The options that the numbered examples share."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt


def parser(description: str | None) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--quick", action="store_true", help="do less work, as the tests do")
    options.add_argument("--save", type=Path, metavar="FOLDER", help="write the figures as PNG")
    return options


def show_or_save(folder: Path | None) -> None:
    """Figures are saved under their window titles. With no screen, that is in this folder."""
    if folder is None and plt.get_backend().lower() != "agg":
        plt.show()
        return
    folder = folder or Path()
    folder.mkdir(parents=True, exist_ok=True)
    for label in plt.get_figlabels():
        plt.figure(label).savefig(folder / f"{label}.png", dpi=110)
        print(f"Wrote {folder / label}.png")
