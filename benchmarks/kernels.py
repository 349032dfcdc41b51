"""What each of our own kernels gains over the plain way."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

import pycontrol_leqg as lq
from common import THREADS, Case, distance, large_problems, race, ratio, run, table
from pycontrol_leqg.data.stream import Stream
from pycontrol_leqg.game import deflation, doubling_step
from pycontrol_leqg.identification.arx.candidates import Candidates
from pycontrol_leqg.identification.arx.regressors import Memory
from pycontrol_leqg.loop.closing import close, close_by_gain, static_gain
from pycontrol_leqg.loop.quick_norm import peak_gain
from pycontrol_leqg.loop.response import Response
from pycontrol_leqg.loop.sweep import Sweep
from pycontrol_leqg.numerics import dense, small_matrices
from pycontrol_leqg.numerics.matrices import split_system
from pycontrol_leqg.numerics.regression import triangular


def matrices() -> None:
    """The solve and the symmetric product of one doubling step, against NumPy's."""

    def plain_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        product = left @ right
        return (product + product.T) / 2

    def rows() -> Iterator[list[object]]:
        for n in (4, 20, 100, 200, 400, 1000):
            case = Case.random(0, n, n // 4)
            M, B = np.eye(n) + case.B @ case.B.T / n, np.hstack([case.A, case.A])
            row: list[object] = [n]
            for plain, ours, operands in (
                (np.linalg.solve, dense.solve, (M, B)),
                (plain_product, dense.symmetric_product, (case.A.T, M @ case.A)),
            ):
                assert distance(ours(*operands), plain(*operands)) < 1e-12
                for limit in THREADS.values():
                    with threadpool_limits(limit):
                        before, now = race(partial(plain, *operands), partial(ours, *operands))
                    row.append(ratio(before / now))
            yield row

    table(["states", "solve", "default threads", "symmetric product", "default threads"], rows())


def shortcuts() -> None:
    """The time of a whole `leqg` call without each shortcut, over its time with it."""
    switches = {
        "dropping decayed modes": (deflation, "FEW_STATES", math.inf),
        "spreading the poles": (doubling_step, "_CROWDED", 0.0),
        "thin factors": (doubling_step, "_THIN_FROM_STATES", math.inf),
    }

    def without(switch: tuple[object, str, float], design: Callable[[], object]) -> None:
        with mock.patch.object(*switch):
            design()

    def rows() -> Iterator[list[object]]:
        for label, case, gamma in large_problems():
            design = partial(lq.leqg, case.sys, gamma, Q=1, R=1, G=case.G)
            with threadpool_limits(1):
                whole, *rest = race(
                    design, *(partial(without, s, design) for s in switches.values())
                )
            yield [label, *(ratio(seconds / whole) for seconds in rest)]

    table(["plant (states)", *switches], rows())


def loops() -> None:
    """The quick versions that steer a search, against the plain or the exact ones."""
    rng = np.random.default_rng(0)

    def swept_norm(loop: Any, n: int) -> float:
        return Sweep(Response(loop, n, False)).norm

    def pairs() -> Iterator[tuple[str, Callable[[], object], Callable[[], object]]]:
        for n in (4, 20):
            case = Case.random(0, n, 2)
            A = 0.9 * case.A / np.abs(np.linalg.eigvals(case.A)).max()
            B, C, D, K = case.B, case.B.T, np.zeros((2, 2)), rng.standard_normal((2, 2))
            system, pushed = np.block([[A, B], [C, D]]), np.vstack([B, D])
            x, u, w = np.vsplit(np.eye(n + 4), [n, n + 2])
            exact = partial(close, A @ x + B @ (u + w), C @ x, C @ x, static_gain(-1e-3 * K))
            quick = partial(close_by_gain, system, pushed, system[n:], D, n, 1e-3 * K)
            yield f"`close_by_gain` over `close`, {n} states", exact, quick
            yield (
                f"`peak_gain` over `Sweep`, {n} states",
                partial(swept_norm, exact(), n),
                partial(peak_gain, *split_system(quick().system, n)),
            )
        for size in (1, 2):
            X = rng.standard_normal((100, 300, size, size)) + 1j
            label = f"30,000 inverses of size {size}, over NumPy's"
            yield label, partial(np.linalg.inv, X), partial(small_matrices.inverses, X)
        yield (
            "30,000 products of size 2, over NumPy's",
            partial(np.matmul, X, X),
            partial(small_matrices.products, X, X),
        )
        yield (
            "30,000 largest singular values of size 2, over NumPy's",
            partial(np.linalg.norm, X, 2, (-2, -1)),
            partial(small_matrices.gram_gains, X),
        )
        block = Stream(lq.Trajectories(*rng.standard_normal((2, 2, 20_000)))).head
        yield (
            "ARX models of up to 60 lags by `Candidates`, over one QR factorization",
            lambda: triangular(np.hstack([*Memory(60).rows(block, 2)]).T),
            partial(Candidates, block, 2, 60),
        )

    with threadpool_limits(1):
        rows = [[label, ratio(np.divide(*race(*pair)))] for label, *pair in pairs()]
    table(["kernel", "times faster"], rows)


if __name__ == "__main__":
    run(__doc__, matrices, shortcuts, loops)
