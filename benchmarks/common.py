"""What the benchmarks share: timing, tables, and the tests' independent reference answers."""

import argparse
import itertools
import math
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import pycontrol_leqg as lq

ROOT = Path(__file__).resolve().parent.parent
sys.path[1:1] = [str(ROOT / "tests"), str(ROOT / "examples")]

import experiments  # noqa: E402
import few_samples  # noqa: E402
import recorded  # noqa: E402
import simulators  # noqa: E402
import step_tests  # noqa: E402
from benches import (  # noqa: E402
    BAD_LOGS,
    KNOWN_TRAPS,
    RANDOM_BENCHES,
    best_pi_error,
    findings_in,
    followed,
    load_error,
    tally,
    tuning_bench,
)
from exact import ExactLoop  # noqa: E402
from heater import step_test  # noqa: E402
from oracles import (  # noqa: E402
    Case,
    close,
    disk_margin,
    distance,
    held_out_model,
    load_continuous_plant,
    load_generalized,
    load_output_problems,
    load_plant,
    load_static_problem,
    norm_of,
    structured_peak,
    worst_case_gain,
)
from problems import (  # noqa: E402
    ONE_LOOP,
    TWO_MASSES,
    energy_balance,
    independent_model,
    load_family,
    load_mixed_sensitivity,
    load_uncertain,
    moved,
    resonators,
    two_masses,
    weighted,
)
from processes import WOOD_BERRY, batch, blt_controller, column_load_error  # noqa: E402
from rates import RATE_PLANTS, RATE_SEARCHES  # noqa: E402
from support.cart_pole import simulated_log  # noqa: E402
from support.paper_plants import CART_POLE, COUNTS, THREE_STATE, PaperPlant  # noqa: E402
from support.paper_trials import run_trials  # noqa: E402
from two_loops import two_loop_test  # noqa: E402

__all__ = [
    "BAD_LOGS",
    "CART_POLE",
    "COUNTS",
    "KNOWN_TRAPS",
    "ONE_LOOP",
    "RANDOM_BENCHES",
    "RATE_PLANTS",
    "RATE_SEARCHES",
    "THREE_STATE",
    "TWO_MASSES",
    "WOOD_BERRY",
    "Case",
    "ExactLoop",
    "PaperPlant",
    "batch",
    "best_pi_error",
    "blt_controller",
    "close",
    "column_load_error",
    "disk_margin",
    "distance",
    "energy_balance",
    "experiments",
    "few_samples",
    "findings_in",
    "followed",
    "held_out_model",
    "independent_model",
    "load_continuous_plant",
    "load_error",
    "load_family",
    "load_generalized",
    "load_mixed_sensitivity",
    "load_output_problems",
    "load_plant",
    "load_static_problem",
    "load_uncertain",
    "moved",
    "norm_of",
    "recorded",
    "resonators",
    "run_trials",
    "simulated_log",
    "simulators",
    "step_test",
    "step_tests",
    "structured_peak",
    "tally",
    "tuning_bench",
    "two_loop_test",
    "two_masses",
    "weighted",
    "worst_case_gain",
]

LARGE_PLANTS = ("BDT2", "CDP", "HF1", "ISS1", "CBM")
THREADS = {"1": 1, "default": None}


def reference_data() -> Path:
    folder = os.environ.get("LEQG_REFERENCE_DATA")
    if not folder:
        sys.exit("Set LEQG_REFERENCE_DATA to the folder that docs/benchmarks.md describes.")
    return Path(folder)


def large_problems() -> Iterator[tuple[str, Case, float]]:
    """The largest sampled reference plants, labelled, at 1.2 times the best known bound."""
    for name in LARGE_PLANTS:
        case, _, best = load_plant(reference_data() / "plants" / f"{name}.npz")
        yield f"{name} ({case.n})", case, 1.2 * best


def random_problem(n: int, dt: float = 1) -> tuple[Case, float]:
    """An unstable plant with m = q = n/4, at 1.1 times the norm of its LQR loop."""
    case = Case.random(0, n, n // 4, n // 4, growth=1.1)
    case = Case(case.A - (dt == 0) * np.eye(n), case.B / np.sqrt(n), case.G / np.sqrt(n), dt=dt)
    return case, 1.1 * lq.leqg(case.sys, np.inf, **case.keywords).hinf_norm


def ratio(value: float) -> str:
    return "peer fails" if np.isnan(value) else f"{value:.2g}×" if value < 10 else f"{value:.0f}×"


def attempt(data: lq.Trajectories, gamma: float, **keywords: Any) -> lq.StateFeedback | None:
    try:
        return lq.learn_from_data(data, gamma, Q=1, R=1, **keywords)
    except lq.LEQGError:
        return None


def race(*calls: Callable[[], object]) -> list[float]:
    """The first call's best time, and the others' in proportion. One that fails gets NaN.

    The calls take turns for seven rounds. A ratio is the median of those within a round, which a
    slow spell of the machine hits alike. A call that has used eight seconds sits out the rest.
    """
    turns: list[list[float]] = [[] for _ in calls]
    for _ in range(7):
        for call, taken in zip(calls, turns, strict=True):
            if sum(taken) < 8:
                taken.append(best_of_a_turn(call))
    ratios = (
        np.median([t / first for t, first in zip(taken, turns[0], strict=False)]) for taken in turns
    )
    return [min(turns[0]) * float(ratio) for ratio in ratios]


def best_of_a_turn(call: Callable[[], object]) -> float:
    # Let the previous library's BLAS threads stop spinning.
    time.sleep(0.15)
    best, end = math.inf, time.perf_counter() + 0.15
    while (start := time.perf_counter()) < end:
        try:
            call()
        except lq.LEQGError:
            raise
        except (ArithmeticError, ValueError, UserWarning):
            return math.nan
        best = min(best, time.perf_counter() - start)
    return best


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print Markdown, a row at a time."""
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("|", " | ".join(map(str, row)), "|", flush=True)
    print()


def run(description: str | None, *parts: Callable[[], None]) -> None:
    """Run the parts named on the command line, or all of them."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(by_name)}")
    chosen = parser.parse_args().parts or list(by_name)
    if not set(chosen) <= set(by_name):
        parser.error(f"choose from {', '.join(by_name)}")
    warnings.simplefilter("ignore", lq.LEQGWarning)
    # control.augw calls a function that python-control itself has deprecated.
    warnings.filterwarnings("ignore", "connect", FutureWarning)
    for name in chosen:
        print(f"## {name}\n", flush=True)
        by_name[name]()
