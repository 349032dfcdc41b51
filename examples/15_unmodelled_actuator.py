"""A servo whose drive is right to 20% at low frequency, and unknown above 10 rad/s."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import pycontrol_leqg as lq
from support import command_line


def main() -> None:
    options = command_line.parser(__doc__).parse_args()
    s = ct.tf("s")
    servo, error = ct.ss(4 / (s * (s + 1))), (s + 2) / (0.5 * s + 10)
    problem = {"Q": servo.C.T @ servo.C, "R": 1e-4, "G": servo.B, "RN": 1e-5}
    designs = {
        "For the model": lq.output_feedback(servo, relative_gamma=1.1, **problem),
        "For the error": lq.output_feedback(
            servo, relative_gamma=1.1, **problem, input_uncertainty=error
        ),
    }
    # Each of these has a gain of at most one at every frequency.
    draws = [sign * (corner - s) / (corner + s) for sign in (1, -1) for corner in (3, 10, 30, 100)]
    figure = plt.figure("unmodelled_actuator", figsize=(9.5, 3.6), layout="constrained")
    times = np.linspace(0, 2, 501)
    for ax, (name, ctrl) in zip(figure.subplots(1, 2, sharey=True), designs.items(), strict=True):
        plants = [servo * (1 + error * draw) for draw in draws]
        stable = sum(lq.margins(plant, ctrl).stable for plant in plants)
        print(f"{name}: gamma = {ctrl.gamma:.3g}, stable under {stable} of {len(draws)} errors")
        for plant in plants:
            loaded = ct.step_response(ct.feedback(plant, ctrl, sign=1), times)
            ax.plot(times, loaded.outputs, color="C0", linewidth=0.8)
        ax.set(title=name, xlabel="Time", ylabel="Position after a load step", ylim=(-0.05, 0.15))
    command_line.show_or_save(options.save)


if __name__ == "__main__":
    main()
