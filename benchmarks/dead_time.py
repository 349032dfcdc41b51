"""`autotune` on Åström and Hägglund's 133 processes, and on Wood and Berry's column."""

import control as ct
import numpy as np
from threadpoolctl import threadpool_limits

import pycontrol_leqg as lq
from autotuning import timed
from common import WOOD_BERRY, batch, blt_controller, column_load_error, run, table

PEAK = 1.4


def processes() -> None:
    every, found = batch(), {}
    for form in ("PI", "PID", None):
        outcomes = []
        for process in every:
            ctrl, seconds = timed(lq.DelaySystem(*process), form=form, max_sensitivity=PEAK)
            plain = -ct.tf(ctrl)
            outcomes.append([process.load_error(plain), process.peak_sensitivity(plain), seconds])
        found[form] = np.transpose(outcomes)
    peers = {
        "PI": ("the best PI", [process.best_pi_error(PEAK) for process in every], 1.1),
        "PID": ("AMIGO", [process.load_error(process.amigo()) for process in every], 1.0),
        None: ("our PID", found["PID"][0], 1.05),
    }
    rows, misses = [], []
    for form, (peer, errors, limit) in peers.items():
        ratios, (_, peaks, seconds) = found[form][0] / errors, found[form]
        within = f"{(ratios <= limit).sum()} within {limit}"
        spread = f"{np.median(ratios):.2f}, {ratios.max():.2f}"
        times = f"{np.median(seconds):.2f} s, {seconds.max():.1f} s"
        rows.append([form or "LEQG", peer, spread, within, f"{peaks.max():.3f}", times])
        misses += [
            [form or "LEQG", at, f"{ratios[at]:.2f}"] for at in np.flatnonzero(ratios > limit)
        ]
    table(["form", "against", "load error: median, most", "of 133", "highest peak", "time"], rows)
    table(["form", "process", "ratio"], misses)


def periods() -> None:
    plant, counts = lq.DelaySystem(ct.tf(1, [5, 1]), 1), (3, 10, 100, 1000, 100_000)
    rows = (
        [form or "LEQG", *(f"{timed(plant, form=form, dt=1 / n)[1]:.1f} s" for n in counts)]
        for form in ("PID", None)
    )
    table(["dead time / period", *map(str, counts)], rows)


def column() -> None:
    ctrl, seconds = timed(lq.DelaySystem(*WOOD_BERRY), dt=1)
    ratio = column_load_error(ctrl) / column_load_error(blt_controller())
    row = [f"{ctrl.margins.disk:.3f}", f"{ratio:.2f}", ctrl.nstates, f"{seconds:.1f} s"]
    table(["disk margin", "load error / BLT's", "states", "time"], [row])


if __name__ == "__main__":
    with threadpool_limits(1):
        run(__doc__, processes, periods, column)
