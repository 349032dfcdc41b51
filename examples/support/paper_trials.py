"""The paper's two kinds of experiment, run many times, keeping the trials that go wrong."""

import warnings
from collections.abc import Callable

import matplotlib.pyplot as plt
import numpy as np
from tqdm import trange

import pycontrol_leqg as lq
from support import command_line
from support.paper_plants import COUNTS, PaperPlant

Trial = Callable[[int], lq.StateFeedback]


def perturbed_algorithm_1(plant: PaperPlant) -> Trial:
    """From the model, with an error in every update."""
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


def algorithm_2(plant: PaperPlant) -> Trial:
    """From one noisy trajectory, which also gives the initial gain."""
    # Trials are judged on the true plant here, so warnings about certificates add nothing.
    warnings.simplefilter("ignore", lq.LEQGWarning)

    def trial(seed: int) -> lq.StateFeedback:
        data = plant.record(seed)
        start = lq.hinf_initial_gain(data, plant.gamma, Q=1, R=1, method="lmi")
        # The paper's regression has no linear terms, which is offset=False.
        return lq.learn_from_data(
            data, plant.gamma, Q=1, R=1, method="off-policy", offset=False, K0=start, **COUNTS
        )

    return trial


def reproduce(title: str, experiment: Callable[[PaperPlant], Trial], plant: PaperPlant) -> None:
    options = command_line.parser(title).parse_args()
    count = 2 if options.quick else 50
    trial, histories, refused = experiment(plant), [], 0
    for seed in trange(count, desc=plant.name, leave=False):
        try:
            histories.append(trial(seed).history)
        except lq.ConvergenceError as error:
            histories.append(error.history)
            refused += 1
    best = lq.leqg(plant.sys, plant.gamma, **plant.problem)
    errors = [np.linalg.norm(h.K[-1] - best.K) / np.linalg.norm(best.K) for h in histories]
    admissible = [
        [lq.evaluate_gain(plant.sys, K, plant.gamma, **plant.problem).admissible for K in h.K]
        for h in histories
    ]
    print(
        f"{plant.name}, {count} trials: median error of the last gain {np.median(errors):.1%}; "
        f"{sum(not all(run) for run in admissible)} left the admissible set, "
        f"{sum(not run[-1] for run in admissible)} ended outside it, {refused} raised."
    )
    name = f"{experiment.__name__}_{plant.name.replace('-', '_')}"
    figure, axes = plt.subplots(1, 3, num=name, figsize=(11, 3.5), layout="constrained")
    figure.suptitle(title)
    histories[0].plot(histories, ax=axes, reference=best)
    command_line.show_or_save(options.save)
