"""The bracketing of γ∞ by the games' Riccati equations alone, with no check of a controller."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

from scipy.optimize import brentq

from ...numerics.matrices import SMALL

#: Nobody needs γ∞ to more digits, and near it the equations lose theirs.
DEFAULT_RTOL = 1e-6
# An interval cannot be split much finer than this.
FINEST_RTOL = 1e-14
# Stands in for a bound of zero.
LEAST_GAMMA = 1e-100
# The edge of floating point.
_GREATEST_GAMMA = 1e300
# In the logarithm of γ. The limit is seldom far above its lower bound.
_FIRST_STEP = 0.15
# Each step that falls short is followed by one so many times as long.
_STRIDE = 4
# No step is longer than this, so that γ cannot overflow.
_LONGEST_STEP = 40
# The equations are singular at γ∞, and well conditioned this factor away.
_NEARBY = 1.001
# A line through two points gives the slack, where the product of their distances is below this.
_STRAIGHT = 1e-6
# The search uses half of the tolerance, and this share more keeps its answer off a knife edge.
_SPARE = 0.49

#: From γ, and whether to take the time to be accurate: a number that is positive if γ is feasible,
#: and passes through zero at γ∞. None means that the equations could not be solved.
Slack = Callable[[float, bool], float | None]


@dataclass(frozen=True)
class Bracket:
    """An interval above `lower` and up to `upper` that holds γ∞. Inside, a bound is in doubt.

    It is `settled` if the equations were well enough conditioned to be believed without a
    controller. Where a checked one is known to meet `upper`, it is the optimum for `source`.
    """

    lower: float
    upper: float
    settled: bool = True
    source: float | None = None


def bracket(lower: float, slack: Slack, rtol: float, states: int) -> Bracket:
    """Bracket γ∞ from a positive `lower` bound, which is often γ∞ itself.

    Rough solutions find the crossing. It stands if accurate ones agree on each side of it.
    Otherwise the search is repeated with accurate ones.
    """
    below, upper = _crossing(lambda gamma: slack(gamma, False), lower, rtol)

    def is_feasible() -> bool:
        return (slack(upper * _NEARBY, True) or 0.0) > 0

    # On a large plant, one more solve would be a third of a search that ends at once.
    if below == lower and upper <= lower * (1 + rtol) and (states > SMALL or is_feasible()):
        return Bracket(lower, upper)
    if lower < below < upper <= below * _NEARBY * (1 + rtol):
        under = max(below / _NEARBY, lower * (1 + rtol / 2))
        rough, accurate = slack(under, False) or math.nan, slack(under, True) or math.nan
        if accurate < 0 and abs(rough / accurate - 1) < rtol / (_NEARBY - 1) and is_feasible():
            return Bracket(under, upper)
    below, upper = _crossing(lambda gamma: slack(gamma, True), lower, rtol)
    return Bracket(below, upper, settled=False)


def _crossing(
    slack: Callable[[float], float | None], lower: float, rtol: float
) -> tuple[float, float]:
    """Return the highest bound found infeasible, and one that is feasible with a little to spare.

    Brent's method takes secant steps where the slack is smooth, and bisects where it is not known.
    """
    known: dict[float, float] = {}

    def nearest() -> tuple[float, float]:
        above = min((point for point, value in known.items() if value > 0), default=math.inf)
        return max((point for point in known if point < above), default=0.0), above

    @functools.cache
    def finite_slack(log_gamma: float) -> float:
        value = slack(lower * math.exp(log_gamma))
        if value is None and all(math.isfinite(known.get(end, math.inf)) for end in nearest()):
            # The equation is singular at the crossing itself, but the slack is smooth there.
            a, b = sorted(known, key=lambda point: abs(point - log_gamma))[:2]
            if (
                abs((a - log_gamma) * (b - log_gamma)) < _STRAIGHT
                and known[a] + known[b] > -math.inf
            ):
                value = known[a] + (known[b] - known[a]) * (log_gamma - a) / (b - a)
        if value is not None:
            known[log_gamma] = value
        largest = max(known.values(), default=0.0)
        return max(-math.inf if value is None else value, -largest if largest > 0 else -1.0)

    last, step = math.log1p(rtol / 2), _FIRST_STEP
    if finite_slack(last) > 0:
        return lower, lower * (1 + rtol / 2)
    top = math.log(_GREATEST_GAMMA) - max(math.log(lower), 0.0)
    while finite_slack(last + step) <= 0:
        last, step = last + step, min(_STRIDE * step, _LONGEST_STEP)
        if last + step > top:
            return lower, math.inf
    brentq(finite_slack, last, last + step, xtol=rtol / 2, full_output=True, disp=False)
    below, above = nearest()
    return lower * math.exp(below), lower * math.exp(above) * (1 + _SPARE * rtol)
