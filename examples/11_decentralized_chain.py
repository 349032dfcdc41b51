"""A chain of masses, each controlled from nearby signals alone, and the price of that."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import pycontrol_leqg as lq
from support import command_line


def chain(masses: int) -> ct.StateSpace:
    """Unit masses on unit springs between two walls, with a force on each. Positions come first."""
    identity = np.eye(masses)
    springs = np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * identity
    A = np.block([[0 * identity, identity], [springs, -0.02 * identity]])
    return ct.ss(A, np.vstack([0 * identity, identity]), np.eye(2 * masses), 0)


def main() -> None:
    options = command_line.parser(__doc__).parse_args()
    masses = 4 if options.quick else 8
    plant = chain(masses)
    problem = {"Q": np.repeat([10, 1], masses), "R": 1, "G": plant.B}
    gamma = 1.3 * lq.gamma_min(plant, **problem)
    apart = np.abs(np.subtract.outer(range(masses), range(masses)))
    designs = {
        name: lq.policy_gradient(plant, gamma, **problem, structure=np.tile(apart <= reach, 2))
        for name, reach in (("own mass", 0), ("neighbours too", 1))
    }
    full = designs["every mass"] = lq.leqg(plant, gamma, **problem)

    _, axes = plt.subplots(1, 3, num="decentralized_chain", figsize=(11, 2.6), layout="constrained")
    print(f"At gamma = {gamma:.3f}:\nsees            free entries  H-infinity norm  extra cost")
    for ax, (name, ctrl) in zip(axes, designs.items(), strict=True):
        extra = ctrl.cost / full.cost - 1
        print(f"{name:<14}  {np.count_nonzero(ctrl.K):12}  {ctrl.hinf_norm:15.3f}  {extra:10.2%}")
        ax.imshow(np.ma.masked_equal(np.abs(ctrl.K), 0), norm="log", vmin=1e-3, vmax=10)
        ax.set(title=f"{name}: {extra:+.2%}", xlabel="Positions, then speeds", ylabel="Force")
    command_line.show_or_save(options.save)


if __name__ == "__main__":
    main()
