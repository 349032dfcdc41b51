"""Static output feedback by `policy_gradient`, beside the best known norms."""

import time

import control as ct
import numpy as np
from threadpoolctl import threadpool_limits

import pycontrol_leqg as lq
from common import load_static_problem, norm_of, reference_data, run, table

# The better of HIFOO and hinfstruct, as published with xi1ngang/Hinf-structured-output-Feedback.
PUBLISHED = {"AC15": 15.2, "HF2D11": 7.72e4, "HE4": 22.8, "DLR2": 4006.6}


def static_norm(plant: ct.StateSpace, K: np.ndarray) -> float:
    """Closed by hand, since lft takes a very large gain for an ill-posed loop."""
    m, p = K.shape
    u = -K @ plant.C[-p:]
    A, C = plant.A + plant.B[:, -m:] @ u, plant.C[:-p] + plant.D[:-p, -m:] @ u
    return norm_of(ct.ss(A, plant.B[:, :-m], C, 0))


def static() -> None:
    results = {}
    for path in sorted(reference_data().glob("continuous/*.npz")):
        best, plant, keywords = load_static_problem(path)
        if best > 0.01:
            start = time.perf_counter()
            try:
                with threadpool_limits(1):
                    ctrl = lq.policy_gradient(plant, relative_gamma=1.005, **keywords)
                seconds, norm = time.perf_counter() - start, static_norm(plant, ctrl.K)
                assert norm < ctrl.gamma, path.stem
            except lq.ConvergenceError:
                seconds, norm = time.perf_counter() - start, np.inf
            results[path.stem] = (norm, norm / best, seconds)
    _, shares, seconds = np.transpose(list(results.values()))
    header = ["plants", "over 5% better", "within 5%", "missed", "median time", "slowest"]
    counts = [(shares < 0.95).sum(), (abs(shares - 1) <= 0.05).sum(), (shares > 1.05).sum()]
    table(header, [[len(shares), *counts, f"{np.median(seconds):.1f} s", f"{seconds.max():.0f} s"]])
    misses = ([name, f"{share:.2f}"] for name, (_, share, _) in results.items() if share > 1.05)
    table(["missed", "norm / best known"], misses)
    rows = (
        [name, f"{value:g}", f"{results[name][0]:.5g}", f"{results[name][0] / value:.3f}"]
        for name, value in PUBLISHED.items()
    )
    table(["plant", "published", "ours", "ratio"], rows)


if __name__ == "__main__":
    run(__doc__, static)
