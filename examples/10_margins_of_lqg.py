"""A plant on which LQG has almost no margin, and what it costs to ask for one.

The plant is from J. C. Doyle, "Guaranteed Margins for LQG Regulators" (1978).
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import pycontrol_leqg as lq
from support import command_line

# The larger this weight on the cost and on the noise, the smaller LQG's margins.
WEIGHT = 60


def main() -> None:
    options = command_line.parser(__doc__).parse_args()
    plant = ct.ss([[1, 1], [0, 1]], [[0], [1]], [[1, 0]], 0)
    problem = {"Q": WEIGHT * np.ones((2, 2)), "R": 1, "G": np.full(2, WEIGHT**0.5), "RN": 1}
    designs = {
        "LQG": {"gamma": np.inf},
        "LEQG": {"relative_gamma": 1.2},
        "1.5 and 20 degrees": {"gamma": np.inf, "gain_margin": 1.5, "phase_margin": 20},
        "2 and 40 degrees": {"gamma": np.inf, "gain_margin": 2, "phase_margin": 40},
    }
    figure = plt.figure("margins_of_lqg", figsize=(9.5, 7.5), layout="constrained")
    panels = dict(zip(("LQG", "2 and 40 degrees"), figure.subplots(2, 2), strict=True))
    print("design              stable for gains of   phase   mean cost")
    for name, asked in designs.items():
        ctrl = lq.output_feedback(plant, **problem, **asked)
        (low, high), cost = ctrl.margins.gain, ct.norm(ctrl.closed_loop, 2) ** 2
        print(
            f"{name:<19} {low:.2f} to {high:.2f}          {ctrl.margins.phase:4.1f}    {cost:,.0f}"
        )
        if name in panels:
            ctrl.margins.plot(panels[name])
            panels[name][1].set_title(name)
    command_line.show_or_save(options.save)


if __name__ == "__main__":
    main()
