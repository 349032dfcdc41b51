"""What each of our own kernels gains over the plain way."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

import pycontrol_leqg as lq
from common import THREADS, Case, distance, large_problems, race, ratio, run, table
from pycontrol_leqg.game import deflation, doubling_step
from pycontrol_leqg.numerics import dense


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


if __name__ == "__main__":
    run(__doc__, matrices, shortcuts)
