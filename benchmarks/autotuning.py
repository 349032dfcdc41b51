"""`autotune` with no argument but the data, on simulated benches, misleading logs and hardware
logs.
"""

import time
from collections.abc import Iterator
from typing import Any

import control as ct
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import pycontrol_leqg as lq
from common import (
    BAD_LOGS,
    best_pi_error,
    disk_margin,
    energy_balance,
    held_out_model,
    independent_model,
    load_error,
    reference_data,
    run,
    table,
    tuning_bench,
)

BENCHES, DISK, FORMS = 100, 2 * np.tan(np.radians(20)), {"LEQG": None, "PID": "PID", "PI": "PI"}
MISLEADING = 20


def timed(data: Any, **keywords: Any) -> tuple[lq.OutputFeedback, float]:
    start = time.perf_counter()
    return lq.autotune(data, **keywords), time.perf_counter() - start


def overshoot(ctrl: lq.OutputFeedback, plant: ct.StateSpace) -> float:
    runner, (y0, u0), x, peak = (
        ctrl.runner(),
        ctrl.operating_point or (0, 0),
        0 * plant.B[:, 0],
        0.0,
    )
    for _ in range(3000):
        y = plant.C @ x
        x, peak = plant.A @ x + plant.B @ (runner.step(y0 + y, y0 + 1) - u0), max(peak, y.item())
    return max(peak - 1, 0.0)


def simulated() -> None:
    benches = [tuning_bench(np.random.default_rng(seed)) for seed in range(BENCHES)]
    peers = [best_pi_error(plant, DISK) for _, plant in benches]

    def row(name: str) -> list[object]:
        outcomes = []
        for (data, plant), peer in zip(benches, peers, strict=True):
            ctrl, seconds = timed(data, form=FORMS[name])
            if ctrl.certificate and ctrl.certificate.holds:
                true = (
                    disk_margin(plant, ctrl),
                    load_error(plant, ctrl) / peer,
                    overshoot(ctrl, plant),
                )
                outcomes.append([*true, ctrl.nstates, seconds])
        disks, errors, overshoots, states, times = np.transpose(outcomes)
        return [
            name,
            len(outcomes),
            f"{(disks < 0.5).sum()}, {disks.min():.2f}",
            f"{np.median(errors):.2f}",
            f"{np.median(overshoots):.0%}, {overshoots.max():.0%}",
            f"{np.median(states):.0f}",
            f"{np.median(times):.1f} s, {times.max():.1f} s",
        ]

    header = ["form", "certified", "true disk margin: under 0.5, least", "load error / best PI's"]
    table(
        [*header, "true overshoot: median, most", "states", "time: median, most"], map(row, FORMS)
    )


def misleading() -> None:
    """Either of a log's models must be given up, or else name the finding."""

    def outcome(data: Any) -> tuple[bool, bool]:
        try:
            ctrl = lq.autotune(data, form="PI")
        except lq.DataError:
            return True, False
        assert ctrl.certificate and ctrl.diagnostics
        return bool(ctrl.diagnostics.findings), ctrl.certificate.holds

    def row(name: str) -> list[object]:
        logs = (BAD_LOGS[name][1](np.random.default_rng(seed)) for seed in range(MISLEADING))
        return [name, BAD_LOGS[name][0], *np.sum([*map(outcome, logs)], axis=0)]

    table([f"{MISLEADING} logs with", "finding", "flagged", "certified"], map(row, BAD_LOGS))


def hardware_logs() -> Iterator[tuple[str, Any, dict[str, Any], ct.StateSpace | None]]:
    """With any keywords that a log needs, and an independent model."""
    folder, read = reference_data(), lq.Trajectories.from_file
    for name, file, clock in (("motor", "forward", "t"), ("car", "run", "Time")):
        data = read(folder / name / f"{file}.csv", states="y", inputs="u", time=clock)
        yield name, data, {}, independent_model(name, data.dt)
    for name in ("hair_dryer", "heater_step", "tanks", "cd_arm"):
        log = pd.read_csv(folder / "logs" / f"{name}.csv")
        half = log[: len(log) // 2]
        data = lq.Trajectories(half.filter(like="y"), half.filter(like="u"))
        yield f"{name}, first half", data, {}, None
    y, u = (
        [f"{kind} {k} ({unit})" for k in "12"]
        for kind, unit in (("Temperature", "degC"), ("Heater", "%"))
    )
    data = read(folder / "tclab/steps.csv", states=y, inputs=u, time=0)
    yield "two heaters", data, {}, energy_balance(data.dt)
    paths, angles = sorted(folder.glob("qube/run*.csv.gz")), ["theta", "alpha"]
    runs = [read(path, states=angles, inputs="plant_input", time="t") for path in paths[:2]]
    others = [pd.read_csv(path)[500:] for path in paths[2:]]
    yield "pendulum", runs, {"track": "theta"}, held_out_model(others, angles, "plant_input", 0.002)


def hardware() -> None:
    def rows() -> Iterator[list[object]]:
        for name, data, keywords, model in hardware_logs():
            for form in ("LEQG", "PID"):
                ctrl, seconds = timed(data, form=FORMS[form], **keywords)
                assert ctrl.certificate and ctrl.certificate.margins and ctrl.diagnostics
                other = lq.margins(model, ctrl) if model else None
                yield [
                    name,
                    form,
                    ctrl.nstates,
                    "yes" if ctrl.certificate.holds else "no",
                    f"{ctrl.margins.disk:.2f}, {ctrl.certificate.margins.disk:.2f}",
                    f"{other.disk:.2f}, {other.sensitivity:.2f}" if other else "",
                    ", ".join(ctrl.diagnostics.findings),
                    f"{seconds:.1f} s",
                ]
                if ctrl.ninputs > 1:
                    break

    header = ["log", "form", "states", "certified", "disk margin: model, certified"]
    table([*header, "other model: disk, peak sensitivity", "findings", "time"], rows())


if __name__ == "__main__":
    with threadpool_limits(1):
        run(__doc__, simulated, misleading, hardware)
