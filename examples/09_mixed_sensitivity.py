"""From weights on the sensitivity and the control effort to a step response."""

import warnings

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import pycontrol_leqg as lq
from support import command_line


def main() -> None:
    options = command_line.parser(__doc__).parse_args()
    s = ct.tf("s")
    drive = 30 / ((2 * s + 1) * (0.1 * s + 1) ** 2)
    # Errors should be small up to 4 rad/s, a thousandth at rest, and never more than doubled.
    on_error, on_effort = (s / 2 + 4) / (s + 0.004), ct.tf(0.3, 1)
    with warnings.catch_warnings():
        # augw uses a function that python-control itself has deprecated.
        warnings.simplefilter("ignore", FutureWarning)
        weighted = ct.augw(drive, on_error, on_effort)

    _, (steps, sizes) = plt.subplots(
        1, 2, num="mixed_sensitivity", figsize=(10, 3.6), layout="constrained"
    )
    times, frequencies = np.linspace(0, 2, 400), np.geomspace(0.01, 1000, 300)
    print("relative_gamma  gamma  fastest pole  overshoot")
    for multiple in (1.001, 1.01, 1.1, 1.5):
        ctrl = lq.output_feedback(weighted, relative_gamma=multiple, nmeas=1, ncon=1)
        # augw measures the error, so this controller goes in an ordinary negative loop.
        loop = ct.ss(drive) * ctrl
        response = ct.step_response(ct.feedback(loop), times).outputs
        fastest, overshoot = np.abs(ctrl.poles()).max(), max(response.max() - 1, 0)
        print(f"{multiple:<14}  {ctrl.gamma:.3f}  {fastest:12.0f}  {overshoot:9.1%}")
        steps.plot(times, response, label=f"{multiple} γ∞")
        sizes.loglog(frequencies, np.abs(1 / (1 + loop(1j * frequencies))))
    sizes.loglog(frequencies, np.abs(1 / on_error(1j * frequencies)), "k--", label="1 / weight")
    steps.set(xlabel="Time (s)", ylabel="Response to a step in the set point")
    sizes.set(xlabel="Frequency (rad/s)", ylabel="Sensitivity")
    steps.legend()
    sizes.legend()
    command_line.show_or_save(options.save)


if __name__ == "__main__":
    main()
