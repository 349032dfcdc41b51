"""Learn on a simulated cart-pole with no stabilizing gain, and run it with other masses."""

import warnings

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import pycontrol_leqg as lq
from support import command_line
from support.cart_pole import PERIOD, SIGNALS, cart_pole

MASSES = [(1.0, 0.1), (1.6, 0.3), (2.4, 0.4)]


def main() -> None:
    options = command_line.parser(__doc__).parse_args()
    # The certificate is printed below, so its warning would only repeat it.
    warnings.filterwarnings("ignore", "The certificate", lq.LEQGWarning)
    rng = np.random.default_rng(0)

    def record(steps: int, gain: lq.StateFeedback | None) -> list[lq.Trajectories]:
        noise, starts = [0, 2e-5, 0, 2e-5], np.outer(np.linspace(-0.5, 0.5, 8), [1, 0, 0, 0])
        return [
            lq.collect_data(
                cart_pole(), steps, K=gain, exploration=5, noise_cov=noise, x0=x0, rng=rng
            )
            for x0 in starts
        ]

    # With no gain, each episode ends before the pole falls.
    data = record(30, None)
    first = lq.learn_from_data(data, Q=1, R=1)
    print(f"From 240 samples: {first.certificate.status}")
    data += record(300, first)
    designs = {
        "no bound": lq.learn_from_data(data, Q=1, R=1),
        "G at the controls": lq.learn_from_data(data, relative_gamma=1.2, Q=1, R=1, G="controls"),
    }
    certificate = designs["no bound"].certificate
    print(f"From 2640 samples: {certificate.status}", certificate, sep="\n")

    times = PERIOD * np.arange(800)
    _, axes = plt.subplots(1, 3, num="sim_to_real", figsize=(11, 3.3), layout="constrained")
    for ax, (cart, pole) in zip(axes, MASSES, strict=True):
        for name, ctrl in designs.items():
            loop = ct.interconnect([cart_pole(cart, pole), ctrl], inputs=[], outputs=SIGNALS)
            angle = ct.input_output_response(loop, times, 0, [0, 0, 0.15, 0]).outputs[2]
            fallen = np.maximum.accumulate(np.abs(angle) > np.pi / 2)
            ax.plot(times[~fallen], angle[~fallen], label=name)
            outcome = (
                "falls" if fallen.any() else f"ends within {np.abs(angle[-100:]).max():.4f} rad"
            )
            print(f"cart {cart} kg, pole {pole} kg: {name} {outcome}")
        ax.set(title=f"Cart {cart} kg, pole {pole} kg", xlabel="Time (s)", ylim=(-0.4, 0.4))
    axes[0].set(ylabel="angle (rad)", title=axes[0].get_title() + " (as learned)")
    axes[0].legend()
    command_line.show_or_save(options.save)


if __name__ == "__main__":
    main()
