"""The paper's perturbed Algorithm 1 on its cart-pole."""

from support.paper_plants import CART_POLE
from support.paper_trials import perturbed_algorithm_1, reproduce

if __name__ == "__main__":
    reproduce(__doc__, perturbed_algorithm_1, CART_POLE)
