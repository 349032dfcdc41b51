"""One controller that meets a bound and a margin on one plant, on a list, or on a family."""

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic

import numpy as np

from ...errors import (
    ConvergenceError,
    InfeasibleError,
    LEQGError,
    NotFoundError,
    fallback,
    log_fallback,
    warn,
)
from ...numerics.matrices import Array
from ...problem.inputs.requirements import UNBOUNDED, RequestedGamma, disk_keywords
from ...problem.plants import Member, Plants
from ..tuning.templates import Plant, Proof, Start, Template, has_margin
from ..tuning.tuned_design import BestReached, Specification, Tuned, require_tunable, tuned, work
from .box_search import Box, Peak, add_worst_plants, log_cost
from .margin_game import margin_ceiling

#: A detuned design multiplies the weight on the controls, and the sensor noise, by about this.
DETUNING = 10.0

# If the optimum at this multiple of γ∞ has the margin, then asking for it leaves γ∞ as it is.
_EDGE = 1.01
# So many plants give starts.
_STARTS = 2
# Twice as many do if a step is no more work than this.
_SLIGHT_WORK = 5e3
# Up to this much work in a step, they are all tuned, and not just until one succeeds.
_EXPLORED_WORK = 2e5
# A family's design is tuned with this factor to spare, for the plants between those in its list.
_SLACK_FACTOR = 1.005
# A plant joins that list if it costs this share more than the others.
_COSTLIER = 0.01
# The list grows for at most so many rounds.
_ROUNDS = 12
# With one or two parameters, the list has these points of the box from the first.
_LATTICES: dict[int, list[tuple[float, ...]]] = {
    1: [(0,), (0.25,), (0.75,), (1,)],
    2: [(0, 0), (0, 1), (1, 0), (1, 1)],
}
# A low gain is tuned if it has under this share of the cost or the bound that was found.
_WORTH_A_SEARCH = 0.999
# Peaks this near in every parameter are one.
_SAME = 1e-3
# Margins that multiply the cost by more than this get a warning.
_COSTLY = 20
#: Advice asks for this share of the margin that was found.
ADVISED = 0.98
LOCAL = "That is only what a local search found, and no proof."


@dataclass(frozen=True)
class SearchResult(Generic[Plant, Proof]):
    """A `design` with a proof for each of the `members`. An `optimum` was not tuned."""

    design: Tuned[Proof]
    members: Sequence[Member[Plant]]
    is_optimum: bool = False


class RobustSearch(ABC, Generic[Plant, Proof]):
    """The search for a robust design, whose `template` each kind of controller supplies."""

    template: Template[Plant, Proof]

    def __init__(self, plants: Plants[Plant], specification: Specification) -> None:
        #: What the controller says of itself.
        self.plants, self.scope = plants, plants.scope
        self.specification = (
            replace(specification, slack_factor=_SLACK_FACTOR)
            if plants.dimensions
            else specification
        )

    @abstractmethod
    def optimum(self, plant: Plant, bound: RequestedGamma) -> Tuned[Proof]:
        """Return the design for that plant alone, with no margin asked for."""

    @abstractmethod
    def loop_states(self, plant: Plant) -> int:
        """Return the number of states in the descent's loop round that plant."""

    def start(self, plant: Plant, bound: RequestedGamma) -> Start:
        """Return the design for that plant alone, ready to be tuned."""
        return self.optimum(plant, bound).gain

    @abstractmethod
    def detuned(self, plant: Plant) -> Iterator[Start]:
        """Yield any optimum for dear control and measurement, whose gain is low."""

    @abstractmethod
    def max_margin_starts(self, plant: Plant) -> Iterator[Start]:
        """Yield starts that may have a wide margin."""

    def run(self) -> SearchResult[Plant, Proof]:
        if self.plants.is_single:
            return self._for_one()
        members, bound = self.plants.members, self.specification.bound
        self._require_tunable(members)
        if self.plants.dimensions in _LATTICES:
            members = members + [
                self._box.member(point) for point in _LATTICES[self.plants.dimensions]
            ]
        if not bound.relative and bound.value < math.inf:
            for member in members:
                self.require_possible(member, bound)
        found = self.from_starts(self._explored(members), members, self.specification)
        if isinstance(found, BestReached):
            raise self._refusal(found, members)
        return found

    def summary(self, found: SearchResult[Plant, Proof]) -> str:
        """Return what the final controller says of itself, and give any warning on its search."""
        if found.design.caveat:
            warn(found.design.caveat)
        return self.scope

    def require_possible(self, member: Member[Plant], bound: RequestedGamma) -> None:
        with member.named():
            self.optimum(member.stated, bound)

    def _require_tunable(self, members: Sequence[Member[Plant]]) -> None:
        sizes = [self.loop_states(member.stated) for member in members]
        # A family's list grows to about this length.
        count = 4 + 2 * self.plants.dimensions if self.plants.dimensions else 1
        require_tunable(sizes * count, self.specification.disk)

    def _for_one(self) -> SearchResult[Plant, Proof]:
        members, specification = self.plants.members, self.specification
        plant, bound, optimum = members[0].stated, specification.bound, None
        if specification.disk and bound.relative and bound.value < math.inf:
            with fallback("The optimum without margins could not be found", ConvergenceError):
                multiple = min(_EDGE, bound.value)
                edge = self.optimum(plant, RequestedGamma(multiple, True))
                if self._has_margin(edge):
                    bound = RequestedGamma(bound.value * edge.gamma / multiple, False)
        if not (specification.disk and bound.relative and bound.value < math.inf):
            optimum = self.optimum(plant, bound)
            if not specification.disk or self._has_margin(optimum):
                return SearchResult(optimum, members, True)
        self._require_tunable(members)
        found = self._tuned_for_one(replace(specification, bound=bound))
        with fallback("The optimum without margins could not be found", LEQGError):
            optimum = optimum or self.optimum(plant, RequestedGamma(found.design.gamma, False))
            if bound.relative and self._has_margin(optimum):
                return SearchResult(optimum, members, True)
            self._report_cost_increase(found.design, optimum)
        return found

    def _report_cost_increase(self, design: Tuned[Proof], optimum: Tuned[Proof]) -> None:
        members = self.plants.members
        paid, least = (
            self._log_cost(members, one.gain.K, design.gamma) for one in (design, optimum)
        )
        if math.isfinite(price := paid - least):
            self.scope = f"with these margins, the cost is {math.exp(price):.3g} times the optimum"
            if price > math.log(_COSTLY):
                warn(
                    f"The margins are costly on this plant: {self.scope}. Smaller margins may cost "
                    "far less."
                )

    def _has_margin(self, design: Tuned[Proof]) -> bool:
        plant = self.plants.members[0].stated
        controller = self.template.controller(plant, design.gain.K)
        return has_margin(self.template.sensed(plant), controller, self.specification.disk)

    def _tuned_for_one(self, specification: Specification) -> SearchResult[Plant, Proof]:
        members = self.plants.members
        plant = members[0].stated
        found = self.from_starts([self.start(plant, UNBOUNDED)], members, specification)
        if isinstance(found, BestReached):
            # The first start does not depend on γ, so that what is advised is reached.
            is_wide = found.disk >= specification.disk and not specification.bound.relative
            starts = (
                [self.start(plant, specification.bound)]
                if is_wide
                else self.max_margin_starts(plant)
            )
            other = self.from_starts(starts, members, specification, found)
            # A start for this γ is another at the next, so what it reached is no advice.
            found = found if is_wide and isinstance(other, BestReached) else other
        if isinstance(found, BestReached):
            raise self._refusal(found, members)
        return found

    def _starts(self, members: Sequence[Member[Plant]], count: int) -> Iterator[Start]:
        """Yield some plants' own optima, each with a detuned design.

        The largest come first, and then the nearest to suiting every plant.
        """
        optima = []
        for member in members:
            with member.named():
                optima.append((self.start(member.stated, UNBOUNDED), member.stated))
            self.specification.tick()

        def order(optimum: tuple[Start, Plant]) -> tuple[int, float]:
            K = optimum[0].K
            poles = (self.template.at_controls(one.stated, K).poles(K) for one in members)
            return -K.size, max(each.real.max(initial=-np.inf) for each in poles)

        for start, plant in sorted(optima, key=order)[:count]:
            yield start
            yield from self.detuned(plant)

    def _explored(self, members: Sequence[Member[Plant]]) -> Iterator[Start]:
        """Yield the starts, each tuned for the mean cost alone, with the cheapest first."""
        plants, plain = (
            [one.stated for one in members],
            Specification(UNBOUNDED, 0, self.specification.tick),
        )
        effort, found = work([self.loop_states(plant) for plant in plants], 0), []
        for start in self._starts(members, _STARTS * (2 if effort <= _SLIGHT_WORK else 1)):
            design = tuned(self.template, plants, start, plain)
            if not isinstance(design, BestReached) and effort <= _EXPLORED_WORK:
                found.append(design.gain)
            elif not isinstance(design, BestReached):
                yield design.gain
        found.sort(key=lambda start: self._log_cost(members, start.K, math.inf))
        yield from found[: 2 * _STARTS]

    def _log_cost(self, members: Sequence[Member[Plant]], K: Array, gamma: float) -> float:
        """Return the log of the worst cost, or inf where the quick solver cannot tell."""
        with contextlib.suppress(np.linalg.LinAlgError):
            if self.template.has_finite_cost(members[0].stated, K):
                return max(log_cost(self.template.nominal(m.stated, K), K, gamma) for m in members)
        return math.inf

    def from_starts(
        self,
        starts: Iterable[Start],
        members: Sequence[Member[Plant]],
        specification: Specification,
        best: BestReached = BestReached(False),  # noqa: B008
    ) -> SearchResult[Plant, Proof] | BestReached:
        """Return the first design that a start leads to, or else how far the `best` got.

        A low gain costs nothing to find, so it is one more start, unless that design is better.
        """
        found, start = None, None
        for start in starts:
            outcome = self._from_start(start, list(members), specification)
            if not isinstance(outcome, BestReached):
                found = outcome
                break
            best = max(best, outcome)
        simple = None if start is None else self.low_gain(start, members, specification, found)
        if simple is None:
            return found or best
        log_fallback("A low gain is tuned", "it is better than what the other starts gave")
        other = self._from_start(simple, list(members), specification)
        if isinstance(other, BestReached):
            return found or max(best, other)
        return min(filter(None, (found, other)), key=self.rank)

    def rank(self, found: SearchResult[Plant, Proof]) -> tuple[float, float]:
        design = found.design
        return design.gamma, self._log_cost(found.members, design.gain.K, design.gamma)

    def low_gain(
        self,
        like: Start,
        members: Sequence[Member[Plant]],
        specification: Specification,
        found: SearchResult[Plant, Proof] | None,
    ) -> Start | None:
        """Return the cheapest low gain, if it is stable and better than what was `found`."""
        gamma, cost = self.rank(found) if found else (math.inf, math.inf)
        if specification.bound.relative and gamma < math.inf:
            gamma, cost = gamma / specification.bound.value * _WORTH_A_SEARCH, math.inf
        gains = list(self.template.low_gains(members[0].stated, like.K))
        costs = [self._log_cost(members, K, gamma) for K in gains]
        if not min(costs, default=math.inf) < cost + math.log(_WORTH_A_SEARCH):
            return None
        return like._replace(K=gains[int(np.argmin(costs))])

    def _from_start(
        self, start: Start, members: list[Member[Plant]], specification: Specification
    ) -> SearchResult[Plant, Proof] | BestReached:
        """Tune from a start. For a family, add the box's worst plants to the list, and repeat."""
        latest: SearchResult[Plant, Proof] | BestReached = BestReached(False)

        def worse_plants(round_: int) -> list[Member[Plant]]:
            nonlocal start, latest
            design = tuned(self.template, [one.stated for one in members], start, specification)
            latest = design if isinstance(design, BestReached) else SearchResult(design, members)
            if isinstance(design, BestReached) or not self.plants.dimensions:
                return []
            start, (failing, costlier, others) = design.gain, self._worst_in_box(design, members)
            if not failing and (not costlier or round_ >= _ROUNDS // 2):
                if found := self._checked_on(design, members, costlier + others):
                    latest = found
                    return []
                failing = others
            return failing + costlier

        if not add_worst_plants(worse_plants, members.extend, _ROUNDS):
            raise ConvergenceError(
                f"After {_ROUNDS} rounds, the search of the box still found plants that the "
                "controller "
                f"fails on, such as {members[-1].title}. Narrow the ranges, or ask for less."
            )
        return latest

    @cached_property
    def _box(self) -> Box[Plant]:
        return Box(self.plants, self.template, self.specification.tick)

    def _worst_in_box(
        self, design: Tuned[Proof], members: Sequence[Member[Plant]]
    ) -> tuple[list[Member[Plant]], ...]:
        """Return the plants that break a demand, those that cost more, and the other peaks."""
        box, K, gamma, disk = self._box, design.gain.K, design.gamma, self.specification.disk
        if unstable := box.unstable(K):
            return self._distinct(unstable), [], []
        norms, margins = box.norms(K), box.margins(K)
        failing = [peak for peak in norms if peak.height >= math.log(gamma)]
        failing += [peak for peak in margins if disk and peak.height >= -math.log(disk)]
        costlier: list[Peak] = []
        if not failing and (listed := self._log_cost(members, K, gamma)) < math.inf:
            costs = box.costs(K, gamma)
            costlier = [peak for peak in costs if peak.height > listed + _COSTLIER]
            norms = norms[:1] + costs[:1]
        others = norms[:2] + margins[:2]
        return self._distinct(failing), self._distinct(costlier), self._distinct(others)

    def _distinct(self, peaks: Sequence[Peak]) -> list[Member[Plant]]:
        points: list[tuple[float, ...]] = []
        for peak in peaks:
            if all(np.abs(np.subtract(peak.point, point)).max() > _SAME for point in points):
                points.append(peak.point)
        return [self._box.member(point) for point in points]

    def _checked_on(
        self, design: Tuned[Proof], members: list[Member[Plant]], more: list[Member[Plant]]
    ) -> SearchResult[Plant, Proof] | None:
        """Check the design on `more` of the box's worst plants, whose figures are then reported."""
        template, K, disk, proofs = self.template, design.gain.K, self.specification.disk, []
        for plant in (member.stated for member in more):
            proof, controller = (
                template.checked(plant, K, design.gamma),
                template.controller(plant, K),
            )
            if proof is None or (disk and not has_margin(template.sensed(plant), controller, disk)):
                return None
            proofs.append(proof)
        return SearchResult(replace(design, proofs=design.proofs + proofs), members + more)

    def _refusal(self, best: BestReached, members: Sequence[Member[Plant]]) -> LEQGError:
        disk = self.specification.disk
        if not best.stable:
            return ConvergenceError(
                f"No controller was found that stabilizes all the plants. {LOCAL} Narrow the "
                "ranges, or leave out the plants that differ most."
            )
        if best.disk < disk:
            ceilings = [margin_ceiling(self.template.sensed(one.stated)) for one in members]
            proof = LOCAL
            if best.disk <= min(ceilings) < disk:
                proof = (
                    "It is proved that no controller has more than "
                    f"{min(ceilings):.3g} on {members[int(np.argmin(ceilings))].title}."
                )
            advice = ""
            if best.disk > 0:
                advice = (
                    f" Ask for at most {disk_keywords(ADVISED * best.disk)}, with gamma=inf or "
                    "relative_gamma."
                )
            return (NotFoundError if proof is LOCAL else InfeasibleError)(
                f"These margins need a disk margin of {disk:.3g}, and the best that was found is "
                f"{best.disk:.3g}. {proof}{advice}"
            )
        if not best.inverse_gamma:
            return ConvergenceError(
                "No tuned controller could be verified. The loop is too ill-conditioned for double "
                "precision."
            )
        least = 1 / best.inverse_gamma
        message = (
            f"No controller was found that meets gamma = {self.specification.bound.value:.6g}"
            + " with these margins" * bool(disk)
            + " on all the plants" * (not self.plants.is_single)
            + f": the best bound is {least:.6g}. {LOCAL} Use relative_gamma (say 1.2)."
        )
        return NotFoundError(message, least) if disk else ConvergenceError(message)
