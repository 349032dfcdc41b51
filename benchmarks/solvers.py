"""Speed and memory of whole public calls, checks included, as ratios to peers in the same run."""

import tracemalloc
from collections.abc import Iterator
from functools import partial

import control as ct
import numpy as np
import scipy.linalg
from quantecon import RBLQ
from threadpoolctl import threadpool_limits

import pycontrol_leqg as lq
from common import (
    LARGE_PLANTS,
    THREADS,
    Case,
    large_problems,
    load_continuous_plant,
    race,
    random_problem,
    ratio,
    reference_data,
    run,
    table,
)

HEADER = [
    "threads",
    "`leqg` time",
    "vs `control.dare`",
    "vs SciPy",
    "vs QuantEcon",
    "`relative_gamma` vs `control.dare`",
]


def compare(label: object, case: Case, gamma: float) -> Iterator[list[object]]:
    sys, keywords = case.sys, {"Q": np.eye(case.n), "R": np.eye(case.m), "G": case.G}
    stacked = case.stacked(gamma)[:4]
    robust = RBLQ(keywords["R"], keywords["Q"], case.A, case.B, case.G, 1.0, gamma**2)
    assert case.residual(lq.leqg(sys, gamma, **keywords).P, gamma) < 1e-9
    for threads, limit in THREADS.items():
        with threadpool_limits(limit):
            ours, dare, scipys, quantecons, search = race(
                partial(lq.leqg, sys, gamma, **keywords),
                partial(ct.dare, *stacked),
                partial(scipy.linalg.solve_discrete_are, *stacked),
                robust.robust_rule,
                partial(lq.leqg, sys, relative_gamma=1.2, **keywords),
            )
        yield [
            label,
            threads,
            f"{1000 * ours:.3g} ms" if ours < 1 else f"{ours:.2g} s",
            *(ratio(peer / ours) for peer in (dare, scipys, quantecons)),
            ratio(dare / search),
        ]


def random() -> None:
    sizes = (4, 20, 100, 200, 400)
    table(["states", *HEADER], (row for n in sizes for row in compare(n, *random_problem(n))))


def largest() -> None:
    """On its own because the peers take many minutes."""
    table(["states", *HEADER], compare(1000, *random_problem(1000)))


def real() -> None:
    rows = (row for problem in large_problems() for row in compare(*problem))
    table(["plant (states)", *HEADER], rows)


def iterations() -> None:
    """The paper's two iterations, on one thread, with their start and their checks."""

    def row(label: object, case: Case, gamma: float) -> list[object]:
        calls = (lq.dual_loop, lq.leqg_policy_iteration)
        with threadpool_limits(1):
            *ours, peer = race(
                *(partial(call, case.sys, gamma, Q=1, R=1, G=case.G) for call in calls),
                partial(ct.dare, *case.stacked(gamma)[:4]),
            )
        return [label, *(f"{1000 * one:.3g} ms, {ratio(peer / one)}" for one in ours)]

    problems = [*((n, *random_problem(n)) for n in (4, 20)), *large_problems()]
    table(
        ["plant (states)", "`dual_loop`", "`leqg_policy_iteration`"],
        (row(*one) for one in problems),
    )


def continuous() -> None:
    """On one thread. The random plants are those above, with their poles moved left by one."""

    def row(label: object, case: Case, gamma: float) -> list[object]:
        design = partial(lq.leqg, case.sys, gamma, Q=np.eye(case.n), R=np.eye(case.m), G=case.G)
        stacked = case.stacked(gamma)[:4]
        assert case.residual(design().P, gamma) < 1e-9
        with threadpool_limits(1):
            ours, *peers = race(
                design,
                partial(ct.care, *stacked),
                partial(scipy.linalg.solve_continuous_are, *stacked),
            )
        return [label, f"{1000 * ours:.3g} ms", *(ratio(peer / ours) for peer in peers)]

    def rows() -> Iterator[list[object]]:
        for n in (4, 20, 100, 200, 400):
            yield row(n, *random_problem(n, dt=0))
        for name in LARGE_PLANTS:
            case = load_continuous_plant(reference_data() / "continuous" / f"{name}.npz")[0]
            yield row(f"{name} ({case.n})", case, 1.2 * lq.gamma_min(case.sys, **case.keywords))

    table(["states", "`leqg` time", "vs `control.care`", "vs SciPy"], rows())


def growth() -> None:
    """Time in products, and peak memory in matrices, of the plant's size: flat for n³ and n²."""

    def rows() -> Iterator[list[object]]:
        for n in (124, 252, 500, 1000):
            case, gamma = random_problem(n)
            calls = [
                partial(f, case.sys, gamma, Q=1, R=1, G=case.G) for f in (lq.leqg, lq.dual_loop)
            ]
            with threadpool_limits(1):
                product, *times = race(partial(np.matmul, case.A, case.A), *calls)
            row: list[object] = [n]
            for call, seconds in zip(calls, times, strict=True):
                tracemalloc.start()
                call()
                peak = tracemalloc.get_traced_memory()[1]
                tracemalloc.stop()
                row.append(f"{seconds / product:.0f}")
                row.append(f"{peak / case.A.nbytes:.0f} ({peak / 1e6:.0f} MB)")
            yield row

    table(
        ["states", "`leqg` time", "`leqg` memory", "`dual_loop` time", "`dual_loop` memory"], rows()
    )


def lmi() -> None:
    def rows() -> Iterator[list[object]]:
        for n in (4, 12, 20):
            case, gamma = random_problem(n)
            call = partial(lq.hinf_initial_gain, case.sys, gamma, **case.keywords)
            slow, fast = race(partial(call, method="lmi"), partial(call, method="riccati"))
            yield [n, f"{slow:.2g} s", ratio(slow / fast)]

    table(["states", "LMI time", "in calls of the Riccati route"], rows())


if __name__ == "__main__":
    run(__doc__, random, real, iterations, continuous, growth, lmi, largest)
