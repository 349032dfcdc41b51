"""The search for the smallest feasible bound, and the error for one below it."""

import decimal
import math
from collections.abc import Callable

from scipy.optimize import brentq

from ..errors import ConvergenceError, InfeasibleError, warn

# The edge of floating point.
_GREATEST_GAMMA = 1e300
# In the logarithm of γ. The limit is seldom far above its floor.
_FIRST_STEP, _STRIDE = 0.15, 4


def lowest_feasible(
    floor_at: Callable[[float], float | None],
    low: float,
    guess: float,
    rtol: float,
    high: float = math.inf,
) -> float:
    """A feasible bound within `rtol` of the infimum, or of `low`, by bisection.

    `floor_at` gives None for an infeasible bound, and otherwise a lower limit on the infimum.
    A finite `high` is known to be feasible.
    """
    growth = 2.0
    while high > low * (1 + rtol):
        gamma = max(low, guess) * growth if high == math.inf else low * math.sqrt(high / low)
        if gamma > _GREATEST_GAMMA:
            raise ConvergenceError("No finite gamma could be verified, although gamma=inf can be.")
        floor = floor_at(gamma)
        if floor is None:
            low, growth = gamma, growth * 2
        else:
            low, high = max(low, floor), gamma
    return high


def too_small(gamma: float, smallest: float, detail: str = "") -> InfeasibleError:
    rounded_up = decimal.Context(6, decimal.ROUND_CEILING).create_decimal(smallest)
    return InfeasibleError(
        f"gamma = {gamma:.6g} is too small: the smallest feasible bound is "
        f"{float(rounded_up):.6g}. {detail}Use a larger gamma, or relative_gamma (say 1.2).",
        smallest,
    )


def zero_crossing(
    margin: Callable[[float], float], low: float, at_low: float, rtol: float
) -> tuple[float, float]:
    """The lowest bound found with a positive `margin`, and the margin just below it.

    It is `at_low`, which is not positive, at `low`. The second result is −inf if the margin jumps,
    which proves nothing. Brent's method takes secant steps where it is smooth, and else bisects.
    """
    last, step = math.log(low), _FIRST_STEP
    seen = {last: at_low}

    def finite_margin(log_gamma: float) -> float:
        if log_gamma not in seen:
            seen[log_gamma] = margin(math.exp(log_gamma))
        largest = max(seen.values())
        return max(seen[log_gamma], -largest) if largest > 0 else -1.0

    while finite_margin(last + step) <= 0:
        last, step = last + step, _STRIDE * step
        if last + step > math.log(_GREATEST_GAMMA):
            return math.inf, -math.inf
    brentq(finite_margin, last, last + step, xtol=rtol, full_output=True, disp=False)
    above = min(point for point, value in seen.items() if value > 0)
    below = seen[max(point for point in seen if point < above)]
    return math.exp(above), below if -below < max(seen.values()) else -math.inf


def warn_of_zero_limit(smallest: float) -> None:
    warn(
        "The disturbance can be cancelled, or never reaches the cost, so the smallest "
        "feasible bound is zero but for rounding. The optimal gain is then the LQR gain, "
        f"and relative_gamma multiplies {smallest:.3g} instead."
    )
