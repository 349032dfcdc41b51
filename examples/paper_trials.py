"""Run one of the paper's experiments many times, keeping the trials that go wrong."""

from collections.abc import Callable

import matplotlib.pyplot as plt
import numpy as np
from tqdm import trange

import command_line
import pycontrol_leqg as lq
from paper_plants import CART_POLE, THREE_STATE, PaperPlant

Trial = Callable[[int], lq.StateFeedback]


def reproduce(description: str | None, title: str, prepare: Callable[[PaperPlant], Trial]) -> None:
    options = command_line.parser(description).parse_args()
    count = 2 if options.quick else 50
    for plant in (THREE_STATE, CART_POLE):
        trial, histories, refused = prepare(plant), [], 0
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
        name = f"{title}_{plant.name}".lower().replace(" ", "_").replace("-", "_")
        figure, axes = plt.subplots(1, 3, num=name, figsize=(11, 3.5), layout="constrained")
        figure.suptitle(f"{title} on the {plant.name} plant")
        histories[0].plot(histories, ax=axes, reference=best)
    command_line.show_or_save(options.save)
