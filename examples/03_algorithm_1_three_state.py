"""The paper's perturbed Algorithm 1 on its three-state plant."""

from support.paper_plants import THREE_STATE
from support.paper_trials import perturbed_algorithm_1, reproduce

if __name__ == "__main__":
    reproduce(__doc__, perturbed_algorithm_1, THREE_STATE)
