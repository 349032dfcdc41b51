"""Move a gain that passes the small-gain test as near a target as the test allows."""

import math
from functools import lru_cache

import numpy as np
from scipy.optimize import Bounds, minimize

from ..linalg.basics import Array
from ..linalg.game import BalancedGain
from ..trust.confidence import ConfidenceSet
from ..trust.uncertain_loop import UncertainLoop

_ROUNDS, _STEPS = 20, 15
# Peaks between the chosen frequencies need a little room.
_LEVEL = 1 - 5e-4


def nearest_gain(
    region: ConfidenceSet,
    gamma: float,
    start: tuple[BalancedGain, float],
    target: Array,
    metric: tuple[Array, Array],
) -> BalancedGain:
    """Reduce ‖Z‖ to a local minimum, where K = target + left Z right for `metric` = (left, right).

    `start` is a gain and a multiplier that pass. The test is imposed at a few frequencies, and
    slycot either confirms each step or names one more. Only confirmed steps are taken.
    """
    (K, multiplier), (left, right) = start, metric
    Z = np.linalg.solve(left, K - target) @ np.linalg.inv(right)
    left = left * np.linalg.norm(Z)
    first = np.append(Z / np.linalg.norm(Z), 0.0)
    frequencies = UncertainLoop(region, K).telling_frequencies()

    def unpack(point: Array) -> tuple[BalancedGain, float]:
        gain = BalancedGain(target + left @ point[:-1].reshape(Z.shape) @ right)
        return gain, multiplier * math.exp(point[-1])

    # SLSQP asks for values and derivatives separately.
    @lru_cache(maxsize=1)
    def slack(key: bytes) -> tuple[Array, Array]:
        gain, weight = unpack(np.frombuffer(key))
        loop = UncertainLoop(region, gain)
        levels = [loop.level(gamma, weight, frequency) for frequency in frequencies]
        slopes = [np.append(left.T @ by_gain @ right.T, by_log) for _, by_gain, by_log in levels]
        return _LEVEL - np.array([level[0] for level in levels]), -np.array(slopes)

    point, reach = first, 1.0
    for _ in range(_ROUNDS):
        slack.cache_clear()
        limits = np.append(np.full(Z.size, reach / math.sqrt(Z.size)), reach)
        result = minimize(
            lambda x: (x[:-1] @ x[:-1], np.append(2 * x[:-1], 0.0)),
            point,
            jac=True,
            method="SLSQP",
            bounds=Bounds(point - limits, point + limits),
            constraints={
                "type": "ineq",
                "fun": lambda x: slack(x.tobytes())[0],
                "jac": lambda x: slack(x.tobytes())[1],
            },
            options={"maxiter": _STEPS, "ftol": 1e-5},
        )
        gain, weight = unpack(result.x)
        norm, frequency = UncertainLoop(region, gain).peak(gamma, weight)
        if norm < 1:
            before, after = np.linalg.norm(point[:-1]), np.linalg.norm(result.x[:-1])
            point = result.x if after < before else point
            if after > 0.99 * before:
                break
        else:
            frequencies += [frequency] if norm < math.inf else []
            # A near miss only needs that frequency. After a wide one, the step was too long.
            reach /= 1 if norm < 1.02 and result.success else 3
    return unpack(point)[0]
