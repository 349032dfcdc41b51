"""A smaller controller than a search has found, that keeps its bound and its margins."""

import math
from dataclasses import replace
from functools import cache
from typing import Literal

import numpy as np

from ...errors import NotFoundError, warn
from ...problem.inputs.requirements import RequestedGamma
from ...results.margins import LoopMargins
from ...results.output_feedback import OutputDesign
from ..output.truncation import MAX_COST_RATIO, Balanced, fewest_states
from ..tuning.tuned_design import MAX_WORK, BestReached, Tuned, work
from .robust_controller import ControllerResult, ControllerSearch, output_design, start_of
from .robust_search import SearchResult

# If a smaller controller costs this many times the full one, its margin is looked at.
_COSTLY = 1.5
# It is fragile if its disk margin is below this, and below this share of the full one's.
_FRAGILE = 0.2


class Reduction:
    """Smaller controllers than a `full` one: balanced truncations of it, which are then tuned."""

    def __init__(self, search: ControllerSearch, full: ControllerResult) -> None:
        self._search, self._full, self._design = search, full, output_design(full)
        self._gamma, self._integrators = full.design.gamma, len(self._design.sensed.integrands)
        self._balanced = cache(lambda: Balanced(search.to_reduce(full)))

    def to(self, order: int | Literal["auto"]) -> ControllerResult:
        own = len(self._design.states)
        if not own or (order != "auto" and own + self._integrators <= order):
            return self._full
        sizes = self._balanced().sizes
        if self._search.specification.disk:
            # The price of the margins was that of the full controller.
            self._search.scope = self._search.plants.scope
        if order == "auto":
            return self._smallest_as_good(sizes)
        allowed = sizes[: order - self._integrators + 1]
        truncations = (self._truncated(size) for size in reversed(allowed))
        designs = [self._tuned(allowed[-1], self._gamma), next(filter(None, truncations), None)]
        if any(designs):
            return self._with_caveat(min(filter(None, designs), key=_objective), order)
        direct = self._with_feedthrough(allowed[-1])
        if direct and self._gamma < math.inf:
            warn(
                f"The only controller of order {order} that was found has feedthrough. It meets "
                "gamma, but passes "
                "white noise to the controls, so its cost is infinite. Use a higher order for a "
                "finite one."
            )
            return direct
        enough = fewest_states(self._truncated, sizes[len(allowed) :]) or self._full
        specification = [f"meets gamma = {self._gamma:.6g}"] if self._gamma < math.inf else []
        specification += ["has these margins"] if self._search.specification.disk else []
        cause = ""
        if direct:
            specification.append("has a finite cost")
            cause = (
                " One with feedthrough does the rest, but in continuous time that passes white "
                "noise to the controls. "
                "A finite gamma allows it."
            )
        raise NotFoundError(
            f"No controller of order {order} was found that "
            f"{' and '.join(specification) or 'stabilizes the plant'}.{cause} "
            f"Use order={len(output_design(enough).states) + self._integrators}, which does, "
            + 'or order="auto"'
            + (", or a larger gamma." if self._gamma < math.inf else ".")
        )

    def _with_feedthrough(self, size: int) -> ControllerResult | None:
        """Tune a truncation with feedthrough, if its infinite cost kept that from being tried."""
        sensed = self._design.sensed
        if (
            sensed.predictor
            or not sensed.problem.stated.continuous
            or self._design.cost() == math.inf
        ):
            return None
        return self._tuned(size, self._gamma, with_feedthrough=True)

    def _with_caveat(self, found: ControllerResult, order: int) -> ControllerResult:
        def disk(design: OutputDesign) -> float:
            plants = [checked.loop.sensed for checked in design.loops]
            return LoopMargins(plants, design.checked.controller).disk

        small = output_design(found)
        if not small.cost() <= _COSTLY * self._design.cost() < math.inf:
            left = disk(small)
            if left < _FRAGILE and left < _FRAGILE * (full := disk(self._design)):
                warn(
                    f"The controller of order {order} is fragile: its disk margin is {left:.2g}, "
                    f'and the full one has {full:.2g}. Use a higher order, or order="auto".'
                )
        return found

    def _smallest_as_good(self, sizes: range) -> ControllerResult:
        # An infinite cost tells no two controllers apart, and then their norms are compared.
        is_finite, limit = (
            self._design.cost() < math.inf,
            MAX_COST_RATIO * _objective(self._full)[1],
        )

        def truncated(size: int) -> ControllerResult | None:
            found = self._truncated(size, limit if is_finite else math.inf)
            return found if found and _objective(found) <= (not is_finite, limit) else None

        def tuned(size: int) -> ControllerResult | None:
            found = self._tuned(size, self._gamma if is_finite else min(self._gamma, limit))
            return found if found and _objective(found) <= (not is_finite, limit) else None

        best = fewest_states(truncated, sizes) or self._full
        if self._search.is_plain:
            return best
        # A design that presses on a margin, or on several plants, seldom survives truncation.
        return fewest_states(tuned, sizes[: len(output_design(best).states)], bisect=True) or best

    def _truncated(self, size: int, most: float = math.inf) -> ControllerResult | None:
        """Return the best truncation that passes untuned. For a family only a search could tell."""
        search, found = self._search, []
        for system in () if search.plants.dimensions else self._balanced().systems(size):
            start, proofs = start_of(system, self._design), []
            for plant in (member.stated for member in self._full.members):
                controller = search.template.controller(plant, start.K)
                proof = self._balanced().checked(plant, controller, self._gamma, most)
                if proof is None or not search.meets_specification(plant, start.K):
                    break
                proofs.append(proof)
            else:
                found.append(SearchResult(Tuned(start, self._gamma, proofs), self._full.members))
        return min(found, key=_objective) if len(found) > 1 else next(iter(found), None)

    def _tuned(
        self, size: int, gamma: float, with_feedthrough: bool = False
    ) -> ControllerResult | None:
        search, members = self._search, self._full.members
        loops = [member.stated.problem.stated.n + size for member in members]
        if work(loops, search.specification.disk) > MAX_WORK:
            return None
        systems = self._balanced().systems(size, with_feedthrough)[with_feedthrough:]
        starts = [start_of(system, self._design) for system in systems]
        specification = replace(search.specification, bound=RequestedGamma(gamma, False))
        found = search.from_starts(starts, members, specification)
        if isinstance(found, BestReached):
            return None
        proofs = [proof.relaxed(self._gamma) for proof in found.design.proofs]
        return replace(found, design=replace(found.design, gamma=self._gamma, proofs=proofs))


def _objective(found: ControllerResult) -> tuple[bool, float]:
    """Return a key for ranking: whether the cost is infinite, and then the norm or the cost."""
    design = output_design(found)
    cost = design.cost()
    return (False, cost) if cost < np.inf else (True, design.worst().hinf_norm())
