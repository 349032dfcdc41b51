"""The dual loop, the natural gradient and the plain gradient, from one start near the limit."""

import matplotlib.pyplot as plt
import numpy as np

import pycontrol_leqg as lq
from support import command_line
from support.paper_plants import THREE_STATE


def main() -> None:
    options = command_line.parser(__doc__).parse_args()
    plant, problem = THREE_STATE.sys, {"gamma": 0.66, **THREE_STATE.problem}
    best, start = (
        lq.leqg(plant, **problem),
        lq.hinf_initial_gain(plant, **problem, method="lmi"),
    )
    designs = {
        "dual loop": lq.dual_loop(plant, **problem, K0=start),
        "natural gradient": lq.policy_gradient(plant, **problem, K0=start, method="natural"),
        "plain gradient": lq.policy_gradient(plant, **problem, K0=start, method="gradient"),
    }

    _, ax = plt.subplots(num="three_ways_down", figsize=(6.5, 4), layout="constrained")
    for name, ctrl in designs.items():
        errors = np.linalg.norm(ctrl.history.K - best.K, axis=(1, 2)) / np.linalg.norm(best.K)
        print(f"{name}: within 1e-4 of the optimal gain after {np.argmax(errors < 1e-4)} steps")
        ax.loglog(1 + np.arange(len(errors)), errors, ".-", markersize=3, label=name)
    ax.set(xlabel="Iterate", ylabel="Relative error of the gain")
    ax.legend()
    command_line.show_or_save(options.save)


if __name__ == "__main__":
    main()
