"""From a log to a small controller that is certified, saved and exported to C.

Given no path, this makes its own log, from a nonlinear pendulum with quantized sensors.
"""

import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import pycontrol_leqg as lq
from support import command_line
from support.cart_pole import cart_pole, encoders, simulated_log


def move_the_cart(path: Path) -> None:
    """Run the controller on the test rig, which needs only the file."""
    runner, plant, x = lq.load(path).runner(limits=(-20, 20)), cart_pole(), np.zeros(4)
    for _ in range(6000):
        force = runner.step(encoders(x), setpoint=[0.2, 0])
        x = plant.dynamics(0, x, force)
    print(f"Asked for 0.2 m, the cart ends at {x[0]:.2f} m, and the pole at {abs(x[2]):.2f} rad.")


def main() -> None:
    parser = command_line.parser(__doc__)
    parser.add_argument("path", nargs="?", help="a text table or a .mat file")
    parser.add_argument("--states", nargs="+", help="the columns of the measured signals")
    parser.add_argument("--inputs", nargs="+", help="the columns of the controls")
    parser.add_argument("--time", help="the column of time stamps")
    parser.add_argument("--time-unit", help="their unit, such as ms")
    parser.add_argument("--track", nargs="+", help="the signals to hold; by default, the first")
    parser.add_argument("--form", choices=["PI", "PID"])
    parser.add_argument("--limits", nargs=2, type=float, help="of the controls, for the C header")
    parser.add_argument("--name", default="controller", help="the stem of the files to write")
    options = parser.parse_args()
    if options.path is None:
        log, measured = simulated_log(3000 if options.quick else 20000), ["position", "angle"]
        data = lq.Trajectories.from_frame(log, states=measured, inputs="force", time="t")
    elif options.states and options.inputs:
        data = lq.Trajectories.from_file(
            options.path,
            states=options.states,
            inputs=options.inputs,
            time=options.time,
            time_unit=options.time_unit,
        )
    else:
        parser.error("a file needs --states and --inputs")

    # The certificate is printed below, so its warning would only repeat it.
    warnings.filterwarnings("ignore", "The certificate", lq.LEQGWarning)
    track = options.track or data.state_labels[: len(data.input_labels)]
    # A balanced pole has the default margins only under a very slow loop.
    margins = {} if options.path else {"gain_margin": 1.5, "phase_margin": 25}
    ctrl = lq.autotune(data, track=track, form=options.form, **margins)
    print(ctrl, ctrl.certificate, ctrl.diagnostics, sep="\n\n")

    stem = Path(options.save or ".") / options.name
    stem.parent.mkdir(parents=True, exist_ok=True)
    ctrl.save(f"{stem}.json")
    ctrl.to_c(f"{stem}.h", limits=options.limits)
    print(f"\nWrote {stem}.json for lq.load, and {stem}.h for a microcontroller.")
    if options.path is None:
        move_the_cart(Path(f"{stem}.json"))

    ctrl.plot(plt.subplots(2, 2, num="lab_log", figsize=(9.5, 6.6), layout="constrained")[1])
    command_line.show_or_save(options.save)


if __name__ == "__main__":
    try:
        main()
    except (lq.LEQGError, OSError) as error:
        sys.exit(str(error))
