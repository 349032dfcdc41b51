"""The paper's Algorithm 2 on its cart-pole."""

from support.paper_plants import CART_POLE
from support.paper_trials import algorithm_2, reproduce

if __name__ == "__main__":
    reproduce(__doc__, algorithm_2, CART_POLE)
