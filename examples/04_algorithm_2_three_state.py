"""The paper's Algorithm 2 on its three-state plant."""

from support.paper_plants import THREE_STATE
from support.paper_trials import algorithm_2, reproduce

if __name__ == "__main__":
    reproduce(__doc__, algorithm_2, THREE_STATE)
