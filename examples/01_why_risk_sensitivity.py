"""LQR against LEQG near γ∞ on the cart-pole: what robustness buys, and what it costs."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import pycontrol_leqg as lq
from support import command_line
from support.paper_plants import CART_POLE

PLANT, PROBLEM = CART_POLE.sys, CART_POLE.problem


def mean_cost(ctrl: lq.StateFeedback, strength: float) -> float:
    """Under white noise, with a motor that has `strength` times the modelled force."""
    actual = ct.ss(PLANT.A, strength * PLANT.B, PLANT.C, 0, PLANT.dt)
    return lq.evaluate_gain(actual, ctrl, np.inf, **PROBLEM).cost


def cost_under_worst_disturbance(ctrl: lq.StateFeedback, times: np.ndarray) -> np.ndarray:
    """The cost so far, under the sinusoid of unit power that this loop amplifies most."""
    loop = ctrl.closed_loop
    frequency = ct.linfnorm(loop)[1]
    direction = np.linalg.svd(loop(np.exp(1j * frequency * loop.dt)))[2][0].conj()
    wave = np.real(np.outer(direction, np.exp(1j * frequency * times)))
    wave /= np.sqrt((wave**2).sum(axis=0).mean())
    return np.cumsum((ct.forced_response(loop, times, wave).outputs ** 2).sum(axis=0)) * loop.dt


def main() -> None:
    options = command_line.parser(__doc__).parse_args()
    designs = {
        "LEQG at 1.2 γ∞": lq.leqg(PLANT, relative_gamma=1.2, **PROBLEM),
        "LQR": lq.leqg(PLANT, np.inf, **PROBLEM),
    }
    strengths = np.linspace(0.1, 1.2, 23 if options.quick else 221)
    times = PLANT.dt * np.arange(3000)
    _, (wrong, worst, price) = plt.subplots(
        1, 3, num="why_risk_sensitivity", figsize=(11, 3.5), layout="constrained"
    )
    print("                mean cost  with 60% force  stable down to  worst-case cost per second")
    for name, ctrl in designs.items():
        costs = np.array([mean_cost(ctrl, strength) for strength in strengths])
        attacked = cost_under_worst_disturbance(ctrl, times)
        wrong.plot(100 * strengths, costs, label=name)
        worst.plot(times, attacked, label=name)
        print(
            f"{name.replace('γ∞', 'min'):<16}{mean_cost(ctrl, 1):9.4f}{mean_cost(ctrl, 0.6):16.4f}"
            f"{strengths[np.isfinite(costs)].min():16.0%}{attacked[-1] / times[-1]:28.3f}"
        )
    wrong.set(title="The model is wrong", xlabel="Real motor force (% of the model's)")
    wrong.set(ylabel="Average cost", ylim=(0, 0.12))
    worst.set(title="The disturbance is the worst one", xlabel="Time (s)", ylabel="Cost so far")
    for ax in (wrong, worst):
        ax.legend()
        ax.grid(alpha=0.3)
    lq.risk_tradeoff(PLANT, **PROBLEM).plot(ax=price)
    price.set(title="The price, when the model is right", ylim=(0, 0.08))
    command_line.show_or_save(options.save)


if __name__ == "__main__":
    main()
