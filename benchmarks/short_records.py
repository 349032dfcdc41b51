"""`learn_from_data` with no bound on short records, beside LQR on the fit and a robust SDP."""

import os
import time
import tracemalloc
from collections.abc import Iterator
from functools import partial
from typing import Any

import control as ct
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from threadpoolctl import threadpool_limits

import pycontrol_leqg as lq
from common import CART_POLE, ROOT, few_samples, race, ratio, run, simulators, table

FIRST_SEED = int(os.environ.get("LEQG_FIRST_SEED", "0"))
SEEDS = range(FIRST_SEED, FIRST_SEED + 100)


def robust_sdp(trial: Any) -> np.ndarray | None:
    """Return the gain of the common-Lyapunov program, given the fit's true errors.

    It is from Dean, Mania, Matni, Recht and Tu, "On the Sample Complexity of the Linear Quadratic
    Regulator", with their α of one half, and their fixed γ of 0.999.
    """
    (n, m), F, level = trial.B.shape, trial.fit()[0], 0.999
    errors = [np.linalg.norm(one, 2) for one in np.hsplit(F - np.hstack([trial.A, trial.B]), [n])]
    X, Z = cp.Variable((n, n), symmetric=True), cp.Variable((m, n))
    second = cp.Variable((m, m), symmetric=True)
    moved, felt = F @ cp.vstack([X, Z]), cp.vstack([errors[0] * X, errors[1] * Z])
    nothing = np.zeros((n, n + m))
    stable = [
        [X - np.eye(n), moved, nothing],
        [moved.T, X, felt.T],
        [nothing.T, felt, level**2 / 2 * np.eye(n + m)],
    ]
    program = cp.Problem(
        cp.Minimize(cp.trace(trial.Q @ X) + cp.trace(trial.R @ second)),
        [cp.bmat(stable) >> 0, cp.bmat([[X, Z.T], [Z, second]]) >> 0],
    )
    try:
        program.solve(solver="CLARABEL")
    except cp.SolverError:
        return None
    return -np.linalg.solve(X.value, Z.value.T).T if program.status == cp.OPTIMAL else None


def cell(costs: Any) -> str:
    median = np.median(costs)
    return f"{np.isfinite(costs).sum()}" + f", {median:.2f}" * bool(np.isfinite(median))


def stability() -> None:
    """Each cell has the stable loops of 100, and the median cost over the true LQR's."""
    totals = np.zeros(3, int)

    def row(case: str) -> list[object]:
        found = []
        for trial in (few_samples.trial(case, seed) for seed in SEEDS):
            ctrl = simulators.learned(trial)
            plain = trial.cost(trial.certainty_equivalent())
            found.append([plain, trial.cost(ctrl.K), ctrl.certificate.holds])
        plain, ours, holds = np.transpose(found)
        counts = [np.isfinite(ours).sum(), int(holds.sum()), np.isinf(ours[holds > 0]).sum()]
        totals[:] += counts
        return [
            case,
            cell(plain),
            cell(ours),
            f"{np.median(ours) / np.median(plain):.3f}",
            *counts[1:],
        ]

    header = ["case", "LQR on the fit", "no bound", "cost over LQR's", "certified", "falsely"]
    table(header, map(row, few_samples.CASES))
    table(["stable", "certified", "falsely"], [totals.tolist()])


def peer() -> None:
    """The SDP counts as unstable where it is infeasible."""

    def row(case: str) -> list[object]:
        costs, times = [], []
        for trial in (few_samples.trial(case, seed) for seed in SEEDS):
            clock = [time.process_time()]
            K = robust_sdp(trial)
            clock.append(time.process_time())
            simulators.learned(trial, confidence=None)
            times.append(np.diff([*clock, time.process_time()]))
            costs.append(np.inf if K is None else trial.cost(K))
        return [case, cell(costs), ratio(np.divide(*np.median(times, axis=0)))]

    table(["case", "robust SDP", "its time over ours"], map(row, few_samples.CASES))


def exact() -> None:
    """Sixty random plants with no noise, or with one disturbance that was not recorded."""

    def row(recorded: bool, full_state: bool) -> list[object]:
        logs = (
            simulators.exact_log(*simulators.random_plant(seed), recorded, full_state, seed=seed)
            for seed in SEEDS[:60]
        )
        learned = [lq.learn_from_data(log, relative_gamma=2, Q=1, R=1) for log in logs]
        sound = sum(one.certificate.holds and not one.diagnostics.findings for one in learned)
        return ["recorded" if recorded else "not recorded", full_state, sound]

    rows = (row(recorded, state) for recorded in (True, False) for state in (True, False))
    table(["disturbance", "`full_state`", "certified with no finding, of 60"], rows)


def speed() -> None:
    plant = CART_POLE.sys
    data = lq.collect_data(plant, 10_000, K=ct.dlqr(plant, np.eye(4), 1), noise_cov=1e-4, rng=0)

    def by_hand() -> None:
        x, u = data.states, data.inputs
        F = np.linalg.lstsq(np.vstack([x[:, :-1], u]).T, x[:, 1:].T, rcond=None)[0].T
        lq.leqg(ct.ss(F[:, :4], F[:, 4:], np.eye(4), 0, 0.01), np.inf, Q=1, R=1)

    learn = partial(lq.learn_from_data, data, np.inf, Q=1, R=1)
    assert learn().certificate.holds
    hand, *ours = race(by_hand, partial(learn, confidence=None), learn)
    row = [f"{1e3 * hand:.2f} ms", *(ratio(seconds / hand) for seconds in ours)]
    table(["`lstsq` and `leqg`", "`confidence=None`", "certified"], [row])

    rng = np.random.default_rng(0)
    A = rng.standard_normal((20, 20))
    A *= 1.05 / np.abs(np.linalg.eigvals(A)).max()
    plant = ct.ss(A, rng.standard_normal((20, 5)), np.eye(20), 0, 1)
    data = lq.collect_data(plant, 5000, K=ct.dlqr(plant, np.eye(20), np.eye(5)), noise_cov=1, rng=0)
    learn = partial(lq.learn_from_data, data, Q=1, R=1)
    (seconds,) = race(learn)
    tracemalloc.start()
    holds = learn().certificate.holds
    row = [holds, f"{seconds:.2f} s", f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB"]
    tracemalloc.stop()
    table(["20 states, 5,000 samples, no bound: certified", "time", "peak memory"], [row])


def picture() -> None:
    """Draw the manual's picture of the share of stable loops."""
    counts = [18, 30, 60, 120, 300, 600, 1200]

    def shares(count: int) -> Iterator[list[bool]]:
        for trial in (few_samples.trial(f"chain3-{count}", seed) for seed in SEEDS):
            ctrl = simulators.learned(trial)
            gains = ctrl.K, trial.certainty_equivalent()
            yield [*(trial.cost(K) < np.inf for K in gains), ctrl.certificate.holds]

    found = np.array([np.mean([*shares(count)], axis=0) for count in counts]).T
    figure, axes = plt.subplots(figsize=(6, 3.2), layout="constrained")
    names = "learn_from_data: stable", "LQR on the fit: stable", "learn_from_data: certified"
    for values, name, style in zip(found, names, ("C0o-", "C1s-", "C0o:"), strict=True):
        axes.semilogx(counts, 100 * values, style, label=name)
    axes.set(xlabel="samples", ylabel="% of 100 experiments", xticks=counts, xticklabels=counts)
    axes.minorticks_off()
    axes.legend()
    figure.savefig(ROOT / "docs" / "few_samples.png", dpi=110)


if __name__ == "__main__":
    with threadpool_limits(1):
        run(__doc__, stability, peer, exact, speed, picture)
