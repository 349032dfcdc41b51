"""`output_feedback` on the reference plants, judged by slycot, and beside `control.hinfsyn`."""

import multiprocessing
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import control as ct
import numpy as np
from threadpoolctl import threadpool_limits

import pycontrol_leqg as lq
from common import (
    ONE_LOOP,
    ExactLoop,
    close,
    load_generalized,
    load_mixed_sensitivity,
    load_output_problems,
    moved,
    norm_of,
    reference_data,
    run,
    table,
    weighted,
)

TIME_LIMIT = 10
SIZES = {"2 to 4": range(5), "5 to 9": range(5, 10), "10 to 60": range(10, 61), "all": range(61)}


def problems(key: str) -> list[Any]:
    folder = reference_data()
    if key == "generalized":
        return [load_generalized(path) for path in sorted(folder.glob("generalized/*.npz"))]
    every = (
        load_output_problems(folder, path.stem) for path in sorted(folder.glob("plants/*.npz"))
    )
    return [stated[key] for stated in every if key in stated]


def accuracy() -> None:
    def row(key: str, multiple: float) -> list[object]:
        outcomes: Counter[str] = Counter()
        slowest = 0.0
        for best, generalized, plant, keywords in problems(key):
            start = time.perf_counter()
            try:
                ctrl = lq.output_feedback(plant, multiple * best, **keywords)
            except lq.LEQGError:
                outcomes["refused"] += 1
                continue
            slowest = max(slowest, time.perf_counter() - start)
            outcomes["met" if norm_of(close(generalized, ctrl)) < ctrl.gamma else "missed"] += 1
        return [
            f"`{key}`",
            multiple,
            *(outcomes[kind] for kind in ("met", "missed", "refused")),
            f"{slowest:.2f} s",
        ]

    settings = [
        (key, multiple) for key in ("best_output", "best_sampled") for multiple in (1.05, 2)
    ]
    rows = (row(*one) for one in [*settings, ("best_own", 1.1), ("generalized", 1.02)])
    table(["problems", "γ / best known", "bound met", "bound missed", "refused", "slowest"], rows)


def mixed_sensitivity() -> None:
    """At relative_gamma=1.05, with each loop judged in exact arithmetic."""

    def row(label: str, state: Callable[[int, list[Any]], ct.StateSpace]) -> list[object]:
        outcomes: Counter[str] = Counter()
        times = []
        for seed, (parts, best) in enumerate(load_mixed_sensitivity(reference_data())):
            plant, start = state(seed, parts), time.perf_counter()
            try:
                with threadpool_limits(1):
                    ctrl = lq.output_feedback(plant, relative_gamma=1.05, **ONE_LOOP)
            except lq.LEQGError:
                outcomes["refused"] += 1
                continue
            times.append(time.perf_counter() - start)
            is_met = ExactLoop.closed(plant, ctrl).meets(ctrl.gamma)
            outcomes[
                "missed" if not is_met else "right" if ctrl.gamma < 1.1 * best else "high"
            ] += 1
        counts = (outcomes[kind] for kind in ("right", "high", "refused", "missed"))
        return [label, *counts, f"{np.median(times):.2f} s", f"{max(times):.2f} s"]

    forms = {
        "as `augw` makes it": lambda _, parts: weighted(*parts),
        "rotated, in random units": lambda seed, parts: moved(weighted(*parts), seed),
    }
    header = [
        "plant",
        "γ below 1.1 × best",
        "higher",
        "refused",
        "bound missed",
        "median",
        "slowest",
    ]
    table(header, (row(*form) for form in forms.items()))


def best_of_three(call: Any) -> tuple[float, Any]:
    times: list[float] = []
    while len(times) < 3 and sum(times) < 1:
        with threadpool_limits(1):
            start = time.perf_counter()
            result = call()
            times.append(time.perf_counter() - start)
    return min(times), result


def hinfsyn(matrices: tuple[np.ndarray, ...], nmeas: int, ncon: int) -> tuple[float, float]:
    """Its time, and its loop's true norm over the bound that it reports."""
    generalized = ct.ss(*matrices)
    seconds, (ctrl, _, gamma, _) = best_of_three(partial(ct.hinfsyn, generalized, nmeas, ncon))
    return seconds, norm_of(close(generalized, ctrl)) / gamma


def speed() -> None:
    """The peer can hang, so it runs in a process of its own, in turn with ours."""
    outcomes: Counter[str] = Counter()
    solved, pool = [], None
    for _, generalized, plant, keywords in problems("best_output"):
        if plant.nstates not in SIZES["all"]:
            continue
        if pool is None:
            pool = multiprocessing.Pool(1)
            pool.apply(int)
        job = pool.apply_async(hinfsyn, (ct.ssdata(generalized), plant.noutputs, plant.ninputs))
        try:
            peer, share = job.get(TIME_LIMIT)
        except multiprocessing.TimeoutError:
            pool.terminate()
            outcomes[f"no answer in {TIME_LIMIT} s"], pool = (
                outcomes[f"no answer in {TIME_LIMIT} s"] + 1,
                None,
            )
            continue
        except (ArithmeticError, ValueError):
            outcomes["an error"] += 1
            continue
        outcomes[
            "right" if share < 1.01 else "misses its bound" if share < np.inf else "unstable"
        ] += 1
        if share < 1.01:
            ours = best_of_three(
                partial(lq.output_feedback, plant, relative_gamma=1.01, **keywords)
            )[0]
            solved.append([plant.nstates, ours, peer / ours])
    if pool is not None:
        pool.terminate()
    table(["`control.hinfsyn`", "plants"], outcomes.most_common())

    def row(label: str) -> list[object]:
        _, seconds, ratios = np.transpose([one for one in solved if one[0] in SIZES[label]])
        spread = f"{ratios.min():.1f}× to {ratios.max():.0f}×"
        return [
            label,
            len(ratios),
            f"{1000 * np.median(seconds):.1f} ms",
            f"{np.median(ratios):.1f}×",
            spread,
        ]

    table(["states", "plants", "our median time", "median speed-up", "range"], map(row, SIZES))


if __name__ == "__main__":
    run(__doc__, accuracy, mixed_sensitivity, speed)
