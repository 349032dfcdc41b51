"""A PI, a PID and an LEQG controller for two lags with a dead time, at the same peak
sensitivity.
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import pycontrol_leqg as lq
from support import command_line

PERIOD = 0.1


def main() -> None:
    options = command_line.parser(__doc__).parse_args()
    s = ct.tf("s")
    process = lq.DelaySystem(1 / (10 * s + 1) / (3 * s + 1), 2.25)
    ax = plt.figure("dead_time", figsize=(6.5, 3.6), layout="constrained").subplots()
    for form in ("PI", "PID") if options.quick else ("PI", "PID", None):
        ctrl = lq.autotune(process, form=form, max_sensitivity=1.4)
        print(ctrl)
        loop = ct.feedback(process.sample(PERIOD), ctrl.sample(PERIOD), sign=1)
        load = ct.step_response(loop, PERIOD * np.arange(800))
        ax.plot(load.time, load.outputs, label=form or "LEQG")
    ax.set(xlabel="Time", ylabel="Error after a step in the load")
    ax.legend()
    command_line.show_or_save(options.save)


if __name__ == "__main__":
    main()
