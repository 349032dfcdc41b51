"""Margins, several plants and unmodelled dynamics, on the reference data and on one thread."""

import time
from collections.abc import Callable
from typing import Any

import control as ct
import numpy as np
from threadpoolctl import threadpool_limits

import pycontrol_leqg as lq
from common import (
    TWO_MASSES,
    disk_margin,
    load_family,
    load_output_problems,
    load_uncertain,
    ratio,
    reference_data,
    run,
    structured_peak,
    table,
    two_masses,
    worst_case_gain,
)

MARGINS, DISK = {"gain_margin": 2, "phase_margin": 40}, 2 * np.tan(np.radians(20))
BOUNDS = {"`gamma=inf`": {"gamma": np.inf}, "`relative_gamma=1.2`": {"relative_gamma": 1.2}}
# Plants on which LQG's disk margin is 0.15 to 0.57.
POOR_UNDER_LQG = [
    "AC1",
    "AC11",
    "AC5",
    "AC7",
    "FS",
    "HE3",
    "HE5",
    "JE3",
    "NN1",
    "NN13",
    "NN5",
    "REA1",
]


def timed(design: Callable[..., Any], *args: Any, **keywords: Any) -> tuple[Any, float]:
    """The result or the error, and the seconds that it took."""
    start = time.perf_counter()
    try:
        found = design(*args, **keywords)
    except lq.LEQGError as error:
        found = error
    return found, time.perf_counter() - start


def mean_cost(ctrl: lq.OutputFeedback) -> float:
    loop = ctrl.closed_loop
    return float(np.trace(loop.C @ ct.lyap(loop.A, loop.B @ loop.B.T, method="scipy") @ loop.C.T))


def margins() -> None:
    folder, rows, refusals, poor = reference_data(), [], [], []
    every = {
        path.stem: load_output_problems(folder, path.stem)
        for path in sorted(folder.glob("plants/*.npz"))
    }
    stated = {name: one["best_output"][2:] for name, one in every.items() if "best_output" in one}
    stated = {name: one for name, one in stated.items() if one[0].nstates <= 60}
    for label, bound in BOUNDS.items():
        before, after, prices, small, times = 0, 0, {}, [], []
        for name, (plant, problem) in stated.items():
            plain = lq.output_feedback(plant, **bound, **problem)
            ctrl, seconds = timed(lq.output_feedback, plant, **bound, **problem, **MARGINS)
            had = disk_margin(plant, plain) >= DISK
            before += had
            if isinstance(ctrl, lq.LEQGError):
                refusals.append([name, label, ctrl])
                continue
            after += disk_margin(plant, ctrl) >= DISK
            if not had:
                prices[name] = mean_cost(ctrl) / mean_cost(plain)
                times.append(seconds)
                small += [seconds] * (plant.nstates <= 10)
        poor.append(
            [label, *(f"{prices[name]:.2f}" if name in prices else "" for name in POOR_UNDER_LQG)]
        )
        poor[-1].append(
            f"{np.exp(np.mean([np.log(prices[n]) for n in POOR_UNDER_LQG if n in prices])):.2f}"
        )
        spans = (f"{np.median(some):.1f} s, {max(some):.1f} s" for some in (small, times))
        price = f"{np.median(list(prices.values())):.2f}, {max(prices.values()):.0f}"
        rows.append([label, f"{before} of {len(stated)}", after, price, *spans])
    header = [
        "bound",
        "have them unasked",
        "when asked",
        "price",
        "time, up to 10 states",
        "time, all",
    ]
    table(header, rows)
    table(["price at", *POOR_UNDER_LQG, "geometric mean"], poor)
    table(["refused", "bound", "message"], refusals)


def families() -> None:
    def row(path: Any) -> list[object]:
        plants, problem, best = load_family(path)
        nominal = lq.output_feedback(plants[0], np.inf, **problem)
        unstable = sum(not lq.margins(plant, nominal).stable for plant in plants)
        cells: list[object] = [f"{path.stem} ({plants[0].nstates})", unstable]
        for bound in BOUNDS.values():
            ctrl, seconds = timed(lq.output_feedback, plants, **bound, **problem)
            if isinstance(ctrl, lq.LEQGError):
                outcome = "none found"
            else:
                outcome = f"{ctrl.cost / best:.3f}" if ctrl.gamma == np.inf else f"{ctrl.gamma:.4g}"
            cells += [outcome, f"{seconds:.1f} s"]
        return cells

    header = [
        "set (states)",
        "unstable under LQG",
        "worst cost / `best`",
        "time",
        "γ at 1.2",
        "time",
    ]
    table(header, map(row, sorted(reference_data().glob("families/*.npz"))))
    ctrl, seconds = timed(
        lq.output_feedback, lq.PlantFamily(two_masses, k=(0.5, 2)), np.inf, **TWO_MASSES
    )
    stable = sum(lq.margins(two_masses(k), ctrl).stable for k in np.linspace(0.5, 2, 1501))
    print(
        f"Two masses: worst cost {ctrl.cost:.2f} in {seconds:.1f} s, stable at {stable} of 1501 "
        "springs.\n"
    )


def by_dkpy(plant: ct.StateSpace, problem: dict[str, Any]) -> ct.StateSpace | None:
    """Three iterations with fits of order four, and its quickest K step."""
    import dkpy

    fed, nmeas, ncon = sum(problem["uncertainty"]), problem["nmeas"], problem["ncon"]
    blocks = [dkpy.ComplexFullBlock(size, size) for size in problem["uncertainty"]]
    blocks.append(dkpy.ComplexFullBlock(plant.noutputs - nmeas - fed, plant.ninputs - ncon - fed))
    steps = dkpy.HinfSynSlicot(), dkpy.SsvLmiBisection(n_jobs=1), dkpy.DScaleFitSlicot()
    try:
        iteration = dkpy.DkIterListOrder(*steps, fit_orders=[4, 4, 4])
        return iteration.synthesize(plant, nmeas, ncon, np.logspace(-3, 3, 61), blocks)[0]
    except KeyboardInterrupt:
        raise
    # Its LMI solver can panic, which is no Exception.
    except BaseException as error:
        print(f"dkpy failed: {error!r:.100}")
        return None


def unmodelled() -> None:
    rows = []
    for path in sorted(reference_data().glob("uncertain/*.npz")):
        plant, problem, best = load_uncertain(path)
        # dkpy aims at μ, so the like of it is the design for μ < 1.
        ours = timed(lq.output_feedback, plant, 1.0, **problem)
        small = timed(lq.output_feedback, plant, relative_gamma=1.05, **problem, order="auto")
        designs = {
            "`gamma=1`": ours,
            "`relative_gamma=1.005`": timed(
                lq.output_feedback, plant, relative_gamma=1.005, **problem
            ),
            '`relative_gamma=1.05, order="auto"`': small,
            "dkpy": timed(by_dkpy, plant, problem),
        }
        for name, (ctrl, seconds) in designs.items():
            cells: list[object] = ["fails", "", "", ""]
            if ctrl is not None:
                loop, blocks = plant.lft(ctrl), problem["uncertainty"]
                cells = [
                    f"{worst_case_gain(loop, blocks):.3f}",
                    f"{structured_peak(loop, blocks, 1.0):.3f}",
                    ctrl.nstates,
                    f"{np.abs(ctrl.poles()).max():.2g}",
                ]
            rows.append(
                [
                    f"{path.stem} ({best})",
                    name,
                    *cells,
                    f"{seconds:.1f} s",
                    ratio(seconds / ours[1]),
                ]
            )
    header = [
        "problem (`best`)",
        "design",
        "worst-case gain",
        "μ",
        "states",
        "fastest pole",
        "time",
        "over `gamma=1`",
    ]
    table(header, rows)


if __name__ == "__main__":
    with threadpool_limits(1):
        run(__doc__, margins, families, unmodelled)
