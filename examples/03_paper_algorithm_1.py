"""The paper's first experiment on each plant: Algorithm 1, with an error in every update."""

import pycontrol_leqg as lq
from paper_plants import COUNTS, PaperPlant
from paper_trials import Trial, reproduce


def prepare(plant: PaperPlant) -> Trial:
    start = lq.hinf_initial_gain(plant.sys, plant.gamma, **plant.problem, method="lmi")
    return lambda seed: lq.dual_loop(
        plant.sys,
        plant.gamma,
        **plant.problem,
        **COUNTS,
        K0=start,
        perturb_K=plant.perturb_K,
        perturb_L=plant.perturb_L,
        rng=seed,
    )


if __name__ == "__main__":
    reproduce(__doc__, "Algorithm 1", prepare)
