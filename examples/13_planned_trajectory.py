"""Follow a planned swerve of the nonlinear cart-pole with the wrong masses, by LQR and by LEQG."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import pycontrol_leqg as lq
from support import command_line
from support.cart_pole import PERIOD, ROUGH_GAIN, cart_pole

MASSES = [(1.0, 0.1), (1.3, 0.15), (1.7, 0.25), (2.2, 0.3)]


def plan(steps: int) -> tuple[np.ndarray, np.ndarray]:
    """States and forces that the model can follow exactly: it moves 3 m, leaning as it goes."""
    model, states, forces = cart_pole(), [np.zeros(4)], []
    for _ in range(steps):
        forces.append(-2 * ROUGH_GAIN @ (states[-1] * [3, 2, 1, 1] - [9, 0, 0, 0]))
        states.append(model.dynamics(0, states[-1], forces[-1]))
    return np.array(states), np.array(forces)


def errors(
    plant: ct.NonlinearIOSystem, K: np.ndarray, states: np.ndarray, forces: np.ndarray
) -> np.ndarray:
    """Of the state, at each step. NaN once the pole has fallen."""
    found, x = np.full((len(K), 4), np.nan), states[0]
    for t, gain in enumerate(K):
        if abs(x[2]) > np.pi / 2:
            break
        found[t] = x - states[t]
        x = plant.dynamics(0, x, forces[t] - gain @ found[t])
    return found


def main() -> None:
    options = command_line.parser(__doc__).parse_args()
    steps = 200 if options.quick else 500
    states, forces = plan(steps)
    plants = [cart_pole().linearize(x, u) for x, u in zip(states, forces, strict=False)]
    # A wrong mass acts mostly as a wrong force, so that is where the disturbance enters.
    problem = {"Q": 1, "R": 0.1, "Qf": 100, "G": [plant.B for plant in plants]}
    schedules = {
        "LQR": lq.finite_horizon(plants, steps, np.inf, **problem),
        "LEQG": lq.finite_horizon(plants, steps, relative_gamma=1.2, **problem),
    }

    _, axes = plt.subplots(
        1, len(MASSES) - 1, num="planned_trajectory", figsize=(11, 3.2), layout="constrained"
    )
    print(f"The plan leans by up to {np.abs(states[:, 2]).max():.2f} rad.")
    print("cart  pole  schedule  worst position error  rms correction")
    for index, (cart, pole) in enumerate(MASSES):
        for name, schedule in schedules.items():
            off = errors(cart_pole(cart, pole), schedule.K, states, forces)
            effort = np.sqrt(np.mean(np.einsum("tmn,tn->tm", schedule.K, off) ** 2))
            outcome = (
                "falls"
                if np.isnan(effort)
                else f"{np.abs(off[:, 0]).max():18.3f} m  {effort:12.2f} N"
            )
            print(f"{cart:4}  {pole:4}  {name:<8}  {outcome}")
            if index:
                axes[index - 1].plot(PERIOD * np.arange(steps), off[:, 0], label=name)
                axes[index - 1].set(title=f"Cart {cart} kg, pole {pole} kg", xlabel="Time (s)")
    axes[0].set_ylabel("Position error (m)")
    axes[0].legend()
    command_line.show_or_save(options.save)


if __name__ == "__main__":
    main()
