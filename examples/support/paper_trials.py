"""Run one of the paper's experiments many times, and keep the trials that go wrong."""

import re
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from tqdm import trange

import pycontrol_leqg as lq
from support import command_line

Trial = Callable[[int], lq.StateFeedback]


class Outcomes(NamedTuple):
    """On the true plant: the median `error` of the last gain, and how many trials `left` the
    admissible set. One that `raised` counts with its last gain.
    """

    histories: list[Any]
    error: float
    left: int
    raised: int


def run_trials(trial: Trial, count: int, plant: ct.StateSpace, gamma: float, G: Any) -> Outcomes:
    histories, raised, problem = [], 0, {"Q": 1, "R": 1, "G": G}
    for seed in trange(count, leave=False, disable=None):
        try:
            with warnings.catch_warnings():
                # The true plant is the judge here, so a certificate's doubts add nothing.
                warnings.simplefilter("ignore", lq.LEQGWarning)
                histories.append(trial(seed).history)
        except lq.ConvergenceError as error:
            histories.append(error.history)
            raised += 1
    best = lq.leqg(plant, gamma, **problem).K
    errors = [np.linalg.norm(one.K[-1] - best) / np.linalg.norm(best) for one in histories]
    left = sum(
        not all(lq.evaluate_gain(plant, K, gamma, **problem).admissible for K in one.K)
        for one in histories
    )
    return Outcomes(histories, float(np.median(errors)), left, raised)


def report(
    title: str, trials: Mapping[str, Trial], plant: ct.StateSpace, gamma: float, G: Any
) -> None:
    """Print the outcomes of each kind of trial, and draw the paper's three panels."""
    options = command_line.parser(title).parse_args()
    count, best = 2 if options.quick else 50, lq.leqg(plant, gamma, Q=1, R=1, G=G)
    for name, trial in trials.items():
        histories, error, left, raised = run_trials(trial, count, plant, gamma, G)
        print(
            f"{name}, {count} trials: median error of the last gain {error:.1%}; "
            f"{left} left the admissible set, and {raised} raised."
        )
        label = re.sub(r"\W+", "_", name.lower())
        figure, axes = plt.subplots(1, 3, num=label, figsize=(11, 3.5), layout="constrained")
        figure.suptitle(name)
        histories[0].plot(histories, ax=axes, reference=best)
    command_line.show_or_save(options.save)
