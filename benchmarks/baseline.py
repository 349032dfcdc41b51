"""Speed against version 0.1.0, in the same run and on one thread. It needs the git history."""

import importlib.util
import io
import statistics
import subprocess
import sys
import tempfile
import time
import timeit
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from types import ModuleType

from threadpoolctl import threadpool_limits

import pycontrol_leqg as lq
from common import CART_POLE, ROOT, Case, distance, large_problems, random_problem, run, table

BASELINE = "6f274d0"
SECONDS, LEAST_PAIRS = 6, 5


def import_baseline(folder: Path) -> ModuleType:
    """Under another name, so that both versions can take turns in one process."""
    command = ["git", "archive", "--format=zip", BASELINE, lq.__name__]
    zipfile.ZipFile(io.BytesIO(subprocess.check_output(command, cwd=ROOT))).extractall(folder)
    spec = importlib.util.spec_from_file_location("baseline", folder / lq.__name__ / "__init__.py")
    sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def median_ratio(before: Callable[[], object], now: Callable[[], object]) -> float:
    """Of pairs of calls made back to back, which a slow spell of the machine hits alike."""
    ratios, end = [], time.perf_counter() + SECONDS
    while len(ratios) < LEAST_PAIRS or time.perf_counter() < end:
        ratios.append(timeit.timeit(before, number=1) / timeit.timeit(now, number=1))
    return statistics.median(ratios)


def speed_ups(baseline: ModuleType, case: Case, gamma: float) -> Iterator[float]:
    keywords = {"Q": 1, "R": 1, "G": case.G}
    for name, bound in (
        ("leqg", {"gamma": gamma}),
        ("leqg", {"relative_gamma": 1.2}),
        ("dual_loop", {"gamma": gamma}),
    ):
        calls = [
            partial(getattr(version, name), case.sys, **bound, **keywords)
            for version in (baseline, lq)
        ]
        assert distance(calls[1]().K, calls[0]().K) < 1e-4
        with threadpool_limits(1):
            ratio = median_ratio(*calls)
        yield ratio


def speed() -> None:
    def row(label: str, ratios: list[float]) -> list[str]:
        return [label, *(f"{ratio:.2f}×" if ratio < 10 else f"{ratio:.0f}×" for ratio in ratios)]

    def rows(baseline: ModuleType) -> Iterator[list[str]]:
        large = []
        for label, case, gamma in large_problems():
            large.append(list(speed_ups(baseline, case, gamma)))
            yield row(label, large[-1])
        means = [statistics.geometric_mean(column) for column in zip(*large, strict=True)]
        yield row("their geometric mean", means)
        yield row("random (4)", list(speed_ups(baseline, *random_problem(4))))
        cart_pole = Case.of(CART_POLE)
        gamma = 1.2 * lq.gamma_min(cart_pole.sys, **cart_pole.keywords)
        yield row("cart-pole (4)", list(speed_ups(baseline, cart_pole, gamma)))

    header = ["plant (states)", "`leqg` at a given γ", "with `relative_gamma`", "`dual_loop`"]
    with tempfile.TemporaryDirectory() as folder:
        table(header, rows(import_baseline(Path(folder))))


if __name__ == "__main__":
    run(__doc__, speed)
