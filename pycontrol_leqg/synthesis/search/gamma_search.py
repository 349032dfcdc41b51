"""The one search for the smallest bound, and for a checked controller at a given bound.

A bound is called infeasible only below `Bracket.lower`, and feasible only if a checked controller
meets it. Between the two it is in doubt.
"""

import decimal
import math
from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Generic, TypeVar

from ...errors import ConvergenceError, InfeasibleError, warn
from ...problem.inputs.requirements import RequestedGamma
from .bracket import DEFAULT_RTOL, LEAST_GAMMA, Bracket

Design = TypeVar("Design")

# Near γ∞ an optimal loop's norm is within rounding of its bound. One that is optimal for a bound
# smaller by this share has that much room.
_INSIDE = 1e-7
# If γ∞ cannot be reached, bounds that exceed it by these shares are tried.
_ABOVE = (1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1.0, 10.0)
# The first that works is then bisected so many times, to about a thousandth of that step.
_BISECTIONS = 12
# Bounds within this factor of each other are not told apart in a message.
_CLOSE = 1.02


class Search(ABC, Generic[Design]):
    """The search for γ∞ and for a design, whose abstract methods each kind of design supplies."""

    @property
    @abstractmethod
    def least_gamma(self) -> float:
        """The bound that stands in for a γ∞ of zero, where w never reaches the cost."""

    @abstractmethod
    def bracket(self, rtol: float) -> Bracket:
        """Bracket γ∞, and raise if no bound at all is feasible."""

    @abstractmethod
    def is_feasible(self, gamma: float) -> bool:
        """Whether a bound just above γ∞ can be confirmed as feasible."""

    @abstractmethod
    def slack(self, gamma: float, accurate: bool) -> float | None:
        """Return a number that is positive if γ is feasible, as `bracket.Slack` does."""

    @abstractmethod
    def design(self, gamma: float, bound: float) -> Design | None:
        """Return the optimum for `gamma`, if it passes the check at `bound`."""

    @abstractmethod
    def norm(self, design: Design) -> float:
        """Return the H∞ norm of a design's loop."""

    @cached_property
    def estimate(self) -> Bracket:
        return self._believable(DEFAULT_RTOL)

    def _believable(self, rtol: float) -> Bracket:
        limit = self.bracket(rtol)
        if limit.settled or limit.source is not None:
            return limit
        if limit.upper <= _CLOSE * limit.lower:
            # Near a true limit, no loop can have a norm that is below it.
            found = self.design(_CLOSE * limit.upper, _CLOSE * limit.upper)
            if found is not None and self.norm(found) > limit.lower:
                return replace(limit, settled=True)
        return self._lowest_checked(limit, rtol)

    def smallest_gamma(self, rtol: float = DEFAULT_RTOL) -> float:
        """Return a bound within `rtol` of γ∞, or else the lowest that could be checked."""
        limit = self.estimate if rtol == DEFAULT_RTOL else self._believable(rtol)
        if limit.source is None and not self.is_feasible(limit.upper):
            limit = self._lowest_checked(limit, rtol)
        return limit.upper

    def resolve(self, bound: RequestedGamma) -> float:
        """Return the bound as a number. The design's own check confirms that γ∞ is feasible."""
        if not bound.relative or bound.value == math.inf:
            return bound.value
        if self.estimate.upper <= 2 * self.least_gamma:
            warn_of_zero_limit(self.estimate.upper)
        return bound.value * self.estimate.upper

    def solve(self, gamma: float) -> Design:
        """Return a checked controller that meets `gamma`, or raise the reason why there is none."""
        if found := self.design(gamma, gamma):
            return found
        if gamma < self.least_gamma and self.estimate.upper <= 2 * self.least_gamma:
            raise ConvergenceError(
                f"gamma = {gamma:.6g} is below what rounding lets this problem decide. "
                f"Use {2 * self.least_gamma:.3g} or more."
            )
        if self._is_infeasible(gamma):
            raise too_small(gamma, max(gamma, self.estimate.lower), self.smallest_gamma())
        return self.inside(gamma) or self._far_inside(gamma)

    def _is_infeasible(self, gamma: float) -> bool:
        if self.estimate.lower < gamma < self.estimate.upper:
            slack = self.slack(gamma, True)
            return slack is not None and slack <= 0
        return gamma <= self.estimate.lower

    def inside(self, gamma: float) -> Design | None:
        inner = gamma * (1 - _INSIDE)
        return self.design(inner, gamma) if self.estimate.lower < inner < math.inf else None

    def _far_inside(self, gamma: float) -> Design:
        """Return a design for a smaller bound, which meets this one too."""
        limit = self._lowest_checked(self.estimate, DEFAULT_RTOL)
        assert limit.source is not None
        if gamma < limit.upper:
            raise ConvergenceError(
                f"gamma = {gamma:.9g} may be feasible, but no controller could be verified there. "
                f"Use {_rounded_up(limit.upper)} or more."
            )
        for inner in (math.sqrt(min(gamma / limit.upper, 1e6)) * limit.upper, limit.source):
            if (found := self.design(inner, gamma)) is not None:
                if _CLOSE * inner < gamma:
                    warn(
                        f"The optimum for gamma = {gamma:.6g} could not be verified. This is the "
                        f"one for {inner:.6g}, which meets the bound at a higher cost."
                    )
                return found
        raise ConvergenceError(
            f"gamma = {gamma:.6g} is feasible, but no controller could be verified there. "
            f"Use gamma={limit.source!r}, at which one can."
        )

    def reached(self, design: Design, gamma: float, rtol: float) -> float:
        """Return the least bound, up to `gamma`, at which this design is sure to pass the check."""
        return min(gamma, max(self.norm(design) * (1 + rtol), self.least_gamma))

    def _lowest_checked(self, limit: Bracket, rtol: float) -> Bracket:
        """Go up from the estimate until a design passes, and then bisect on designs."""
        if limit.source is not None:
            return limit
        reached: list[tuple[float, float]] = []
        failed = [limit.lower]

        def passes(gamma: float) -> bool:
            found = self.design(gamma, gamma)
            if found is None:
                failed.append(gamma)
            else:
                reached.append((self.reached(found, gamma, rtol), gamma))
            return found is not None

        passes(math.inf)
        trials = (limit.upper * (1 + share) for share in _ABOVE)
        any(passes(gamma) for gamma in trials if gamma < min(reached, default=[math.inf])[0])
        if not reached:
            raise ConvergenceError(
                "No controller could be verified, even for gamma=inf. The loop is too "
                "ill-conditioned for double precision, or its feedthrough makes it ill-posed."
            )
        for _ in range(_BISECTIONS):
            upper = min(reached)[0]
            # A loop below the lower bound shows that rounding set that bound.
            below = max(
                (gamma for gamma in failed if gamma < upper),
                default=max(upper / 2, self.least_gamma),
            )
            if upper > below * (1 + rtol):
                passes(math.sqrt(below) * math.sqrt(upper))
        upper, source = min(reached)
        return Bracket(limit.lower if limit.lower < upper else LEAST_GAMMA, upper, source=source)


def _rounded_up(bound: float) -> str:
    return f"{float(decimal.Context(6, decimal.ROUND_CEILING).create_decimal(bound)):.6g}"


def too_small(gamma: float, lower: float, upper: float, detail: str = "") -> InfeasibleError:
    smallest = f"is {_rounded_up(upper)}"
    if upper > _CLOSE * lower:
        smallest = f"lies between {lower:.6g} and {_rounded_up(upper)}"
    return InfeasibleError(
        f"gamma = {gamma:.6g} is too small: the smallest feasible bound {smallest}. "
        f"{detail}Use a larger gamma, or relative_gamma (say 1.2).",
        upper,
    )


def warn_of_zero_limit(smallest: float) -> None:
    warn(
        "The disturbance can be cancelled, or never reaches the cost, so the smallest "
        "feasible bound is zero but for rounding. The optimum is then that of gamma=inf, "
        f"and relative_gamma multiplies {smallest:.3g} instead."
    )
