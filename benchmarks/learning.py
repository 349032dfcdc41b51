"""How accurate learning is, and what it costs."""

import itertools
import tracemalloc
from collections.abc import Iterator
from functools import partial
from typing import Any

import control as ct
import numpy as np

import pycontrol_leqg as lq
from common import (
    CART_POLE,
    COUNTS,
    THREE_STATE,
    Case,
    PaperPlant,
    attempt,
    distance,
    race,
    run,
    table,
)

TRIALS = 50
IDENTIFY: dict[str, Any] = {"method": "identify"}
OFF_POLICY: dict[str, Any] = {"method": "off-policy", **COUNTS}


def trials(
    plant: PaperPlant, gamma: float, samples: int, **keywords: Any
) -> list[lq.StateFeedback | None]:
    return [attempt(plant.record(seed, samples), gamma, **keywords) for seed in range(TRIALS)]


def median_error(results: list[lq.StateFeedback | None], best: np.ndarray) -> float:
    """A refused trial counts as an infinite error."""
    return float(np.median([distance(ctrl.K, best) if ctrl else np.inf for ctrl in results]))


def percent(share: float) -> str:
    return f"{100 * share:.3g}%" if share < np.inf else "most refused"


def accuracy() -> None:
    def row(
        plant: PaperPlant, gamma: float, samples: int, keywords: dict[str, Any]
    ) -> list[object]:
        case, results = Case.of(plant), trials(plant, gamma, samples, **keywords)
        returned = list(filter(None, results))
        return [
            "identify, robust" if "robust" in keywords else keywords["method"],
            plant.name,
            gamma,
            f"{samples:,}",
            percent(median_error(results, case.dare(gamma)[0])),
            sum(case.norm(ctrl.K) < gamma for ctrl in returned),
            sum(ctrl.certificate.holds for ctrl in returned),
            TRIALS - len(returned),
        ]

    experiments = [
        (THREE_STATE, 5, 5000, OFF_POLICY),
        (THREE_STATE, 0.7, 5000, OFF_POLICY),
        (CART_POLE, 10, 10000, OFF_POLICY),
        (THREE_STATE, 5, 5000, IDENTIFY),
        (THREE_STATE, 0.7, 5000, IDENTIFY),
        (CART_POLE, 10, 10000, IDENTIFY),
        (CART_POLE, 10, 30000, IDENTIFY),
        (THREE_STATE, 1, 5000, {"robust": True}),
    ]
    header = ["method", "plant", "γ", "samples", "median gain error", "admissible", "certified"]
    table([*header, "refused"], itertools.starmap(row, experiments))


def rate() -> None:
    sizes, best = (3000, 12000, 48000, 192000), Case.of(THREE_STATE).dare(5)[0]

    def row(keywords: dict[str, Any]) -> list[object]:
        errors = [median_error(trials(THREE_STATE, 5, n, **keywords), best) for n in sizes]
        slope = np.polyfit(np.log(sizes), np.log(errors), 1)[0]
        return [keywords["method"], *map(percent, errors), f"{slope:.2f}"]

    table(["method", *(f"{n:,}" for n in sizes), "log-log slope"], map(row, (IDENTIFY, OFF_POLICY)))


def multiplicative() -> None:
    """Each control's effect is multiplied by 1 + σ·noise, anew at every step."""
    case = Case(np.array([[1.05, 0.2], [0, 0.8]]), np.array([[1.0], [0.5]]), 0.2 * np.eye(2))
    A, B, G, gamma = case.A, case.B, case.G, 10.0
    F, explore = np.hstack([A, B, G]), ct.dlqr(case.sys, np.eye(2), 1)[0]

    def optimum(sigma: float) -> np.ndarray:
        """By value iteration on the game, with the noise's term added to Γuu."""
        P = np.eye(2)
        for _ in range(3000):
            Gamma = F.T @ P @ F + np.diag([1, 1, 1, -(gamma**2), -(gamma**2)])
            Gamma[2:3, 2:3] += sigma**2 * B.T @ P @ B
            gains = np.linalg.solve(Gamma[2:, 2:], Gamma[2:, :2])
            P = Gamma[:2, :2] - Gamma[:2, 2:] @ gains
        return gains[:1]

    def mean_cost(K: np.ndarray, sigma: float) -> float:
        step = np.kron(A - B @ K, A - B @ K) + sigma**2 * np.kron(B @ K, B @ K)
        if np.abs(np.linalg.eigvals(step)).max() >= 1:
            return np.inf
        return (np.eye(2) + K.T @ K).ravel() @ np.linalg.solve(np.eye(4) - step, (G @ G.T).ravel())

    def records(sigma: float, samples: int) -> list[lq.Trajectories]:
        rng = np.random.default_rng(0)
        x, u = np.zeros((samples + 1, 2, TRIALS)), rng.standard_normal((samples, 1, TRIALS))
        w = rng.standard_normal((samples, 2, TRIALS))
        for t in range(samples):
            u[t] -= explore @ x[t]
            effect = u[t] * (1 + sigma * rng.standard_normal(TRIALS))
            x[t + 1] = A @ x[t] + B @ effect + G @ w[t] + 0.1 * rng.standard_normal((2, TRIALS))
        return [lq.Trajectories(x[..., k], u[..., k], w[..., k]) for k in range(TRIALS)]

    def row(sigma: float, samples: int) -> list[object]:
        best, data = optimum(sigma), records(sigma, samples)
        cells: list[object] = [sigma, f"{samples:,}"]
        for keywords in (IDENTIFY, OFF_POLICY):
            results = [attempt(record, gamma, **keywords) for record in data]
            cost = np.median([mean_cost(ctrl.K, sigma) if ctrl else np.inf for ctrl in results])
            excess = cost / mean_cost(best, sigma) - 1
            cells += [percent(median_error(results, best)), f"{100 * excess:.2f}%"]
        return cells

    header = [
        f"{m}: {x}" for m in ("identify", "off-policy") for x in ("gain error", "excess cost")
    ]
    settings = itertools.product((0, 0.2, 0.5, 0.8), (2000, 50000))
    table(["σ", "samples", *header], itertools.starmap(row, settings))


def ten_states(samples: int, seed: int = 0) -> lq.Trajectories:
    case = Case.random(0, 10, 2, 2, growth=0.8)
    return lq.collect_data(case.sys, samples, G=case.G, noise_cov=0.1, rng=seed)


def speed() -> None:
    """The peer is handed its regression ready made. Ours starts from the trajectories."""

    def products(signals: np.ndarray) -> np.ndarray:
        rows, columns = np.triu_indices(len(signals))
        return signals[rows] * signals[columns]

    def row(method: str, data: lq.Trajectories) -> list[object]:
        z, after = (
            np.vstack([data.states[:, :-1], data.inputs, data.disturbances]),
            data.states[:, 1:],
        )
        if method == "off-policy":
            z, after = products(z), products(after)
        Z = np.vstack([z, np.ones(z.shape[1])]).T
        peer, ours = race(
            partial(np.linalg.lstsq, Z, after.T, rcond=None),
            partial(lq.learn_from_data, data, relative_gamma=2, Q=1, R=1, method=method),
        )
        return [method, len(data.states), f"{ours:.2g} s", f"{ours / peer:.2f}"]

    small, large = THREE_STATE.record(0, 10**6), ten_states(10**6)
    runs = [("identify", small), ("identify", large), ("off-policy", large)]
    table(["method", "states", "time", "in calls of `lstsq`"], itertools.starmap(row, runs))


def runner() -> None:
    """One step at ten states, beside python-control's own update and output of the same system."""
    case = Case.random(0, 9, 2, 2, growth=0.9)
    plant = ct.ss(case.A, case.B, np.eye(2, 9), 0, 1)
    ctrl = lq.output_feedback(
        plant, relative_gamma=2, Q=1, R=1, G=case.G, RN=1, integral_action="y[0]"
    )
    x, y = np.zeros(10), np.ones(2)

    def row(label: str, limits: Any) -> list[object]:
        ours, peer = race(
            partial(ctrl.runner(limits).step, y, y),
            lambda: (ctrl.dynamics(0, x, y), ctrl.output(0, x, y)),
        )
        return [label, f"{1e6 * ours:.1f} µs", f"{ours / peer:.2f}"]

    settings = [("none", None), ("not reached", (-1e9, 1e9)), ("clipping", (0, 0))]
    table(
        ["limits", "time", "in calls of `dynamics` and `output`"], itertools.starmap(row, settings)
    )


def memory() -> None:
    run = THREE_STATE.record(0, 50000)

    def stream(samples: int) -> Iterator[lq.Trajectories]:
        for _ in range(samples // 50000):
            yield lq.Trajectories(run.states.copy(), run.inputs.copy(), np.copy(run.disturbances))

    def row(keywords: dict[str, Any]) -> list[object]:
        peaks = []
        for samples in (10**6, 10**7):
            tracemalloc.start()
            lq.learn_from_data(stream(samples), 5, Q=1, R=1, **keywords)
            peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
            tracemalloc.stop()
        return [
            keywords["method"],
            *(f"{peak:.0f} MB" for peak in peaks),
            f"{peaks[1] / peaks[0]:.2f}",
        ]

    table(["method", "peak at 10⁶ samples", "at 10⁷", "ratio"], map(row, (IDENTIFY, OFF_POLICY)))


if __name__ == "__main__":
    run(__doc__, accuracy, rate, multiplicative, speed, runner, memory)
