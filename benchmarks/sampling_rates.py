"""Whether each search settles as the period shrinks, on twenty plants."""

import time
import warnings

import numpy as np
from threadpoolctl import threadpool_limits

import pycontrol_leqg as lq
from common import RATE_PLANTS, RATE_SEARCHES, run, table

PERIODS = 1e-2, 1e-3, 1e-4, 1e-5


def _rows(searches: list[str]) -> None:
    def row(search: str) -> list[object]:
        ratios, seconds = {}, []
        for name, plant in RATE_PLANTS.items():
            start = time.perf_counter()
            with threadpool_limits(1), warnings.catch_warnings():
                warnings.simplefilter("ignore", lq.LEQGWarning)
                limit, *costs = (RATE_SEARCHES[search](plant, dt) for dt in (0, *PERIODS))
            ratios[name] = np.array(costs) / limit
            seconds.append((time.perf_counter() - start) / (1 + len(PERIODS)))
        errors = np.abs(np.array(list(ratios.values())) - 1)
        cells = (f"{np.median(some):.1%}, {some.max():.1%}" for some in errors.T)
        misses = ", ".join(np.array(list(ratios))[errors[:, 1:].max(axis=1) > 0.05])
        return [search, *cells, misses, f"{np.median(seconds):.1f} s"]

    header = ["search", *(f"{dt:.0e}" for dt in PERIODS), "over 5% off, from 1e-3 on", "time"]
    table(header, map(row, searches))


def designs() -> None:
    _rows([name for name in RATE_SEARCHES if "autotune" not in name])


def autotune() -> None:
    _rows([name for name in RATE_SEARCHES if "autotune" in name])


if __name__ == "__main__":
    run(__doc__, designs, autotune)
