"""From a CSV log to a small controller that is certified, saved and running.

Given no path, this makes its own log, from a nonlinear pendulum with quantized sensors.
"""

import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import pycontrol_leqg as lq
from support import command_line
from support.cart_pole import PERIOD, ROUGH_GAIN, cart_pole

ENCODER_STEPS = np.array([1e-4, 2 * np.pi / 4096])


def encoders(x: np.ndarray) -> np.ndarray:
    return np.round(x[::2] / ENCODER_STEPS) * ENCODER_STEPS


def simulated_log(samples: int) -> dict[str, np.ndarray]:
    """Balanced by PD control on the encoders, with dither on top and unrecorded bumps."""
    plant, rng = cart_pole(), np.random.default_rng(0)
    x, last, rows = np.zeros(4), np.zeros(2), []
    for step in range(samples):
        seen = encoders(x)
        estimate = np.column_stack([seen, (seen - last) / PERIOD]).ravel()
        force = -ROUGH_GAIN @ estimate + 4 * rng.standard_normal()
        rows.append([step * PERIOD, *seen, *force])
        x, last = plant.dynamics(0, x, force) + [0, 0.003, 0, 0.005] * rng.standard_normal(4), seen
    return dict(zip(["t", "position", "angle", "force"], np.transpose(rows), strict=True))


def move_the_cart(path: Path) -> None:
    """The bench's side: it needs only the file."""
    runner, plant, x = lq.load(path).runner(limits=(-20, 20)), cart_pole(), np.zeros(4)
    for _ in range(3000):
        force = runner.step(encoders(x), setpoint=[0.2, 0])
        x = plant.dynamics(0, x, force)
    print(f"Asked for 0.2 m, the cart ends at {x[0]:.2f} m, and the pole at {abs(x[2]):.2f} rad.")


def main() -> None:
    parser = command_line.parser(__doc__)
    parser.add_argument("path", nargs="?", help="a CSV file (reading it needs pandas)")
    parser.add_argument("--states", nargs="+", help="the columns of the measured signals")
    parser.add_argument("--inputs", nargs="+", help="the columns of the controls")
    parser.add_argument("--time", help="the column of time stamps")
    parser.add_argument("--lags", default="auto", help='a number, or "auto"')
    parser.add_argument("--relative-gamma", type=float, default=1.5)
    parser.add_argument("--control-weight", type=float, default=0.01, help="R, where Q is 1")
    parser.add_argument("--integrate", nargs="+", help="the signals to hold without steady error")
    parser.add_argument("--integral-weight", type=float, default=1e-5)
    parser.add_argument("--order", default="auto", help='the most states, or "auto"')
    options = parser.parse_args()
    if options.path is None:
        frame = simulated_log(3000 if options.quick else 20000)
        options.states, options.inputs, options.time = ["position", "angle"], ["force"], "t"
        options.integrate = ["position"]
    elif options.states and options.inputs:
        import pandas as pd

        frame = pd.read_csv(options.path)
    else:
        parser.error("a file needs --states and --inputs")

    data = lq.Trajectories.from_frame(
        frame, states=options.states, inputs=options.inputs, time=options.time
    )
    lags, order = (int(text) if text.isdigit() else text for text in (options.lags, options.order))
    Q = [1] * len(options.states) + [options.integral_weight] * len(options.integrate or ())
    # The certificate is printed below, so its warning would only repeat it.
    warnings.filterwarnings("ignore", "The certificate", lq.LEQGWarning)
    ctrl = lq.learn_from_data(
        data,
        relative_gamma=options.relative_gamma,
        Q=Q,
        R=options.control_weight,
        lags=lags,
        integral_action=options.integrate,
        order=order,
    )
    states, inputs = ctrl.operating_point or ((), ())
    point = f"Operating point: measured {np.round(states, 4)}, controls {np.round(inputs, 4)}"
    print(ctrl, point, ctrl.certificate, ctrl.diagnostics, sep="\n\n")

    path = Path(options.save or ".") / "controller.json"
    path.parent.mkdir(parents=True, exist_ok=True)
    ctrl.save(path)
    print(f"\nWrote {path}")
    if options.path is None:
        move_the_cart(path)
    else:
        print("Run it with lq.load(path).runner(limits).step(y, setpoint).")

    rows = ctrl.ninputs
    _, axes = plt.subplots(rows, 2, num="lab_log", figsize=(10, 1 + 2 * rows), layout="constrained")
    ctrl.diagnostics.plot(ax=axes)
    command_line.show_or_save(options.save)


if __name__ == "__main__":
    try:
        main()
    except (lq.LEQGError, OSError) as error:
        sys.exit(str(error))
