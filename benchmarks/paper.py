"""How often the paper's experiments leave the admissible set, and why."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.stats import binomtest
from threadpoolctl import threadpool_limits

import pycontrol_leqg as lq
from common import CART_POLE, COUNTS, THREE_STATE, PaperPlant, run, run_trials, table

PERTURBED_TRIALS, LEARNED_TRIALS, DRAWS = 500, 200, 20_000
HEADER = ["left the admissible set", "95% interval", "median error of the last gain"]


def cells(trial: Any, count: int, plant: PaperPlant) -> list[object]:
    outcomes = run_trials(trial, count, plant.sys, plant.gamma, plant.G)
    low, high = binomtest(outcomes.left, count).proportion_ci()
    return [f"{outcomes.left / count:.1%}", f"{low:.1%} to {high:.1%}", f"{outcomes.error:.1%}"]


def perturbed() -> None:
    def row(plant: PaperPlant, size_K: float, size_L: float) -> list[object]:
        given = {"gamma": plant.gamma, **plant.problem}
        start = lq.hinf_initial_gain(plant.sys, **given, method="lmi")
        loop = partial(lq.dual_loop, plant.sys, **given, **COUNTS, K0=start)
        best = lq.leqg(plant.sys, **given).K
        errors = np.random.default_rng(0).standard_normal((DRAWS, *best.shape))
        gains = best + size_K * errors / np.linalg.norm(errors, axis=(1, 2), keepdims=True)
        lost = 1 - np.mean([lq.evaluate_gain(plant.sys, K, **given).admissible for K in gains])

        def trial(seed: int) -> lq.StateFeedback:
            return loop(perturb_K=size_K, perturb_L=size_L, rng=seed)

        return [
            plant.name,
            f"{size_K}, {size_L}",
            f"{lost:.2%}",
            *cells(trial, PERTURBED_TRIALS, plant),
        ]

    cases = (THREE_STATE, 0.09, 0.09), (THREE_STATE, 0.07, 0.07), (CART_POLE, 0.7, 0.1)
    header = ["plant", "errors in K and L", "one error spoils the optimum", *HEADER]
    table(header, (row(*case) for case in cases))


def learned() -> None:
    def trial(plant: PaperPlant, method: Any, at_optimum: bool, changes: Any, seed: int) -> Any:
        data, given = plant.record(seed, **changes), {"gamma": plant.gamma, "Q": 1, "R": 1}
        start = (
            lq.leqg(plant.sys, **given, G=plant.G)
            if at_optimum
            else lq.hinf_initial_gain(data, **given, method="lmi")
        )
        # The certificate plays no part here, and a low confidence makes it quick.
        settings = {"method": method, "offset": False, "K0": start, "confidence": 0.5}
        return lq.learn_from_data(data, **given, **settings, **COUNTS)

    def rows() -> Iterator[list[object]]:
        for plant, setting, method, at_optimum, changes in (
            (THREE_STATE, "the paper's", "off-policy", False, {}),
            (CART_POLE, "Σ as a covariance of 0.1", "off-policy", False, {}),
            (CART_POLE, "the same", "identify", False, {}),
            (
                CART_POLE,
                "Σ as a standard deviation of 0.1",
                "off-policy",
                False,
                {"noise_cov": 0.01},
            ),
            (CART_POLE, "the same", "identify", False, {"noise_cov": 0.01}),
            (CART_POLE, "a covariance, from the optimum", "off-policy", True, {}),
            (
                CART_POLE,
                "a covariance, four times the samples",
                "off-policy",
                False,
                {"samples": 40_000},
            ),
        ):
            one = partial(trial, plant, method, at_optimum, changes)
            yield [plant.name, setting, method, *cells(one, LEARNED_TRIALS, plant)]

    table(["plant", "setting", "method", *HEADER], rows())


if __name__ == "__main__":
    with threadpool_limits(1):
        run(__doc__, perturbed, learned)
