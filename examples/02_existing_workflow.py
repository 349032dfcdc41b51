"""LEQG where `dlqr` would go: a labelled continuous plant, integral action and a step response."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import block_diag

import pycontrol_leqg as lq
from support import command_line


def main() -> None:
    options = command_line.parser(__doc__).parse_args()
    # A DC motor with a load torque on its shaft.
    signals = ["angle", "speed", "current"]
    motor = ct.ss(
        [[0, 1, 0], [0, -1, 5], [0, -0.5, -8]],
        [[0, 0], [-5, 0], [0, 8]],
        np.eye(3),
        0,
        states=signals,
        outputs=signals,
        inputs=["load", "volts"],
    )
    plant = motor.sample(0.02)
    integrate = np.array([[plant.dt, 0, 0]])
    Q, R = np.diag([10, 0.1, 0.1, 100]), 0.1
    ctrl = lq.leqg(
        plant, relative_gamma=1.3, Q=Q, R=R, control_indices=["volts"], integral_action=integrate
    )
    print(ctrl)

    # The same problem by hand, with the disturbance as an input of negative weight.
    A = np.block([[plant.A, np.zeros((3, 1))], [integrate, 1]])
    stacked = np.vstack([plant.B[:, ::-1], np.zeros(2)])
    K = ct.dare(A, stacked, Q, block_diag(R, -(ctrl.gamma**2)))[2][:1]
    np.testing.assert_allclose(ctrl.K, K, rtol=1e-8)
    print(f"control.dare agrees to {np.abs(ctrl.K / K - 1).max():.0e}.")
    print(f"hinfnorm gives {lq.hinfnorm(ctrl.closed_loop):.4f}, for gamma = {ctrl.gamma:.4f}.")

    loop = ct.create_statefbk_iosystem(
        plant, ctrl.K, integral_action=integrate, control_indices=["volts"]
    )[1]
    times = plant.dt * np.arange(150)
    _, ax = plt.subplots(num="existing_workflow", layout="constrained")
    for source, label in (("xd[0]", "set point"), ("load", "load")):
        step = ct.step_response(loop["angle", source], times)
        ax.step(times, step.outputs, where="post", label=f"unit step in the {label}")
        print(f"After a unit step in the {label}, the angle settles at {step.outputs[-1]:.3f}.")
    ax.set(xlabel="Time (s)", ylabel="angle (rad)")
    ax.legend()
    command_line.show_or_save(options.save)


if __name__ == "__main__":
    main()
