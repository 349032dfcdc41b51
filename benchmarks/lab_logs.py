"""Controllers from the hardware logs, tried on a model of runs that they never saw."""

import itertools
import time
from typing import Any

import control as ct
import numpy as np
import pandas as pd

import pycontrol_leqg as lq
from common import held_out_model, reference_data, run, table


def pendulum() -> None:
    logs = {k: pd.read_csv(reference_data() / "qube" / f"run{k}.csv.gz") for k in (1, 2, 3, 4)}
    angles = ["theta", "alpha"]

    def row(pair: tuple[int, int], lags: Any, order: Any) -> list[object]:
        start = time.perf_counter()
        data = [
            lq.Trajectories.from_frame(logs[k], states=angles, inputs="plant_input", time="t")
            for k in pair
        ]
        ctrl = lq.learn_from_data(data, relative_gamma=1.5, Q=1, R=0.01, lags=lags, order=order)
        elapsed = time.perf_counter() - start
        # The first 500 rows are the start-up transient.
        rest = [log[500:] for k, log in logs.items() if k not in pair]
        loop = ct.feedback(held_out_model(rest, angles, "plant_input", ctrl.dt), ctrl, sign=1)
        return [
            f"{pair[0]}, {pair[1]}",
            f"auto: {ctrl.diagnostics.lags}" if lags == "auto" else lags,
            f"auto: {ctrl.nstates}" if order else ctrl.nstates,
            f"{np.abs(loop.poles()).max():.4f}",
            f"{np.log(np.abs(ctrl.model.poles()).max()) / ctrl.dt:.1f}",
            f"{ctrl.certificate.stability:.3f}",
            "yes" if ctrl.certificate.holds else "no",
            f"{elapsed:.1f} s",
        ]

    settings: list[Any] = [((1, 2), lags, None) for lags in (1, 4, 8, 20, "auto")]
    settings += [(pair, "auto", "auto") for pair in itertools.combinations(logs, 2)]
    header = [
        "runs",
        "lags",
        "states",
        "held-out spectral radius",
        "unstable pole (rad/s)",
        "`stability`",
    ]
    table([*header, "certified", "time"], itertools.starmap(row, settings))


def benches() -> None:
    """Each half of a log gives its own design, with weights of 1/variance."""

    def row(name: str, half: int) -> list[object]:
        log = pd.read_csv(reference_data() / "logs" / f"{name}.csv")
        part = log[half * (len(log) // 2) :][: len(log) // 2]
        y, u = (part.filter(like=letter) for letter in "yu")
        cells = [name, ["first", "second"][half]]
        try:
            ctrl = lq.learn_from_data(
                lq.Trajectories(y, u), relative_gamma=1.5, Q=1 / y.var(), R=1 / u.var(), lags="auto"
            )
        except lq.LEQGError as error:
            return [*cells, type(error).__name__, "", ""]
        certificate = ctrl.certificate
        return [
            *cells,
            ctrl.diagnostics.lags,
            f"{certificate.stability:.3f}",
            f"{certificate.gamma / ctrl.gamma:.2f}",
        ]

    settings = itertools.product(["hair_dryer", "heater_step", "cd_arm", "tanks"], range(2))
    table(
        ["log", "half", "lags", "`stability`", "`certificate.gamma` / γ"],
        itertools.starmap(row, settings),
    )


if __name__ == "__main__":
    run(__doc__, pendulum, benches)
