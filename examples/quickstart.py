"""Design a controller from a model, learn one from data, and simulate both beside LQR."""

import control as ct
import numpy as np

import pycontrol_leqg as lq


def main() -> None:
    # A cart-pole: position, speed, angle and angular rate, with a push on each.
    A = [[1, 0.01, 0, 0], [0, 1, -0.01, 0], [0, 0, 1, 0.01], [0, 0, 0.16, 1]]
    B = [[0], [0.01], [0], [-0.015]]
    G = 0.001 * np.eye(4)
    plant = ct.ss(A, B, np.eye(4), 0, dt=0.01)

    print(f"The smallest feasible gamma is {lq.gamma_min(plant, Q=1, R=1, G=G):.4f}.\n")
    lqr = lq.leqg(plant, np.inf, Q=1, R=1, G=G)
    designed = lq.dual_loop(plant, gamma=0.55, Q=1, R=1, G=G)
    print(designed, end="\n\n")

    data = lq.collect_data(plant, 20000, K=lqr, G=G, exploration=20, noise_cov=1e-7, rng=0)
    learned = lq.learn_from_data(data, gamma=0.55, Q=1, R=1)
    print(learned, learned.certificate, sep="\n", end="\n\n")

    times = 0.01 * np.arange(1000)
    print("controller  H-infinity norm  cart travel after a 0.1 rad tilt")
    for name, ctrl in {"LQR": lqr, "designed": designed, "learned": learned}.items():
        norm = lq.evaluate_gain(plant, ctrl, 0.55, Q=1, R=1, G=G).hinf_norm
        response = ct.initial_response(ct.feedback(plant, ctrl, sign=1), times, [0, 0, 0.1, 0])
        print(f"{name:<10}  {norm:15.3f}  {np.abs(response.outputs[0]).max():.3f} m")


if __name__ == "__main__":
    main()
