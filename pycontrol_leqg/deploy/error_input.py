"""The test of whether a controller's input is an error, as in a mixed-sensitivity design.

Such an input is not the output of a plant at rest. To start as if it were would fill the weight's
slow state with the error's integral over all the past.
"""

import numpy as np

from ..numerics.balancing import system_units
from ..numerics.matrices import seen_states
from ..problem.sensing import SensedProblem

# A coupling below this share of its terms is rounding.
_ROUNDING = 1e-12


def acts_on_error(sensed: SensedProblem, has_states: bool) -> bool:
    if not sensed.is_generalized:
        return False
    return _measures_a_reference(sensed) or (has_states and _weighs_a_measurement(sensed))


def _measures_a_reference(sensed: SensedProblem) -> bool:
    """Whether some w has a cost, and reaches the sensors directly but not through the plant."""
    game = sensed.problem.stated
    outputs = np.vstack([game.cost_output, sensed.sensors])
    units = system_units(game.drift[:, : game.n], game.F[:, game.n :], outputs[:, : game.n])
    A, G = game.drift[:, : game.n] * units / units[:, None], game.G / units[:, None]
    C, A = sensed.sensors[:, : game.n] * units, A / (np.abs(A).sum(axis=1).max() or 1.0)
    has_cost = G.any(axis=0) | game.cost_output[:, game.w].any(axis=0)
    G = G[:, has_cost & sensed.sensors[:, game.w].any(axis=0)]
    rounding = _ROUNDING * np.outer(np.abs(C).sum(axis=1), np.abs(G).max(axis=0))
    unseen = np.ones(G.shape[1], dtype=bool)
    for _ in range(game.n):
        unseen &= (np.abs(C @ G) <= rounding).all(axis=0)
        G = A @ G
    return bool(unseen.any())


def _weighs_a_measurement(sensed: SensedProblem) -> bool:
    """Whether some state is a weight's: the measured signals alone drive it, and none sees it."""
    game = sensed.problem.stated
    seen = seen_states(game.A, sensed.sensors[:, : game.n])
    columns = np.append(seen, np.ones(game.m, dtype=bool)).nonzero()[0]
    drives, sensors = game.F[np.ix_(~seen, columns)], sensed.sensors[:, columns]
    unmeasured = drives - drives @ np.linalg.pinv(sensors) @ sensors
    return bool((np.abs(unmeasured).max(axis=1) < _ROUNDING * np.abs(drives).max(axis=1)).any())
