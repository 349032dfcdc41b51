"""The paper's second experiment on each plant: Algorithm 2, from one noisy trajectory."""

import warnings

import pycontrol_leqg as lq
from paper_plants import COUNTS, PaperPlant
from paper_trials import Trial, reproduce


def prepare(plant: PaperPlant) -> Trial:
    def trial(seed: int) -> lq.StateFeedback:
        data = plant.record(seed)
        start = lq.hinf_initial_gain(data, plant.gamma, Q=1, R=1, method="lmi")
        # The paper's regression has no linear terms, which is offset=False.
        return lq.learn_from_data(
            data, plant.gamma, Q=1, R=1, method="off-policy", offset=False, K0=start, **COUNTS
        )

    return trial


if __name__ == "__main__":
    # Trials are judged on the true plant here, so warnings about certificates add nothing.
    warnings.simplefilter("ignore", lq.LEQGWarning)
    reproduce(__doc__, "Algorithm 2", prepare)
