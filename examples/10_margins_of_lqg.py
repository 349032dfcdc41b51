"""A plant on which LQG has almost no gain margin, and what LEQG can do about it.

The plant is from J. C. Doyle, "Guaranteed Margins for LQG Regulators" (1978).
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import pycontrol_leqg as lq
from support import command_line

A, B, C = [[1, 1], [0, 1]], np.array([[0], [1]]), [[1, 0]]
# The larger this weight on the cost and on the noise, the smaller LQG's margins.
WEIGHT = 60


def main() -> None:
    options = command_line.parser(__doc__).parse_args()
    plant, G = ct.ss(A, B, C, 0), np.sqrt(WEIGHT) * np.ones((2, 1))
    stated = {"Q": WEIGHT * np.ones((2, 2)), "R": 1, "G": G, "RN": 1}
    # A wrong gain acts as a disturbance at the control, which the problem above does not mention.
    aimed = {**stated, "G": np.hstack([G, 3 * np.sqrt(WEIGHT) * B])}
    designs = {
        "LQG": lq.output_feedback(plant, np.inf, **stated),
        "LEQG": lq.output_feedback(plant, relative_gamma=1.01, **stated),
        "LQG, w at the control": lq.output_feedback(plant, np.inf, **aimed),
        "LEQG, w at the control": lq.output_feedback(plant, relative_gamma=1.01, **aimed),
    }

    _, ax = plt.subplots(num="margins_of_lqg", figsize=(6.5, 4), layout="constrained")
    gains = np.linspace(0.2, 1.4, 1201)
    print("design                   stable for gains of")
    for name, ctrl in designs.items():
        loops = [np.block([[plant.A, gain * B @ ctrl.C], [ctrl.B @ C, ctrl.A]]) for gain in gains]
        rightmost = np.linalg.eigvals(loops).real.max(axis=1)
        stable = gains[rightmost < 0]
        print(f"{name:<23}  {stable.min():.3f} to {stable.max():.3f}")
        ax.plot(gains, rightmost, label=name)
    ax.axhline(0, color="k", linewidth=0.8)
    ax.set(
        xlabel="True gain / modelled gain", ylabel="Real part of the rightmost pole", ylim=(-1, 1)
    )
    ax.legend()
    command_line.show_or_save(options.save)


if __name__ == "__main__":
    main()
