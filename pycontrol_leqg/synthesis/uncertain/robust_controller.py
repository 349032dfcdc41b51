"""A controller with states, with margins, of a given order, or for several plants."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import Literal

import numpy as np

from ...errors import ConvergenceError, InfeasibleError, LEQGError, warn
from ...numerics.matrices import Array
from ...problem.plants import Plants
from ...problem.requirements import RequestedGamma
from ...problem.sensing import SensedProblem
from ...problem.signals import numbered
from ...results.margins import LoopMargins
from ...results.output_feedback import CheckedLoop, OutputDesign
from ...results.scaling_history import ScalingHistory
from ..output.output_solver import OutputSolver, Regularized
from ..output.truncation import AFFORDABLE, Balanced, fewest_states, system_of
from ..tuning.templates import ControllerTemplate, Start, has_margin
from ..tuning.tuned_design import MOST_WORK, Demands, Shortfall, Tuned, work
from .margin_game import widest_design
from .robust_search import CAUTION, Found, RobustSearch

FoundController = Found[SensedProblem, CheckedLoop]

# If a smaller controller costs this many times the full one, its margin is looked at. It is fragile
# if that is below _FRAGILE, and below that share of the full one's.
_DEAR, _FRAGILE = 1.5, 0.2
# What a start's Gramians get, so that it keeps the states that matter only once it is tuned.
_RIDGE = 1e-9


def output_design(found: FoundController) -> OutputDesign:
    entry, (checked, *others) = found.design.gain.entry, found.design.proofs
    assert entry is not None
    states = numbered("xhat" if found.is_optimum else "memory", len(entry))
    return OutputDesign(found.members[0].stated, checked, states, entry, tuple(others))


def as_tuned(design: OutputDesign) -> Tuned[CheckedLoop]:
    return Tuned(start_of(system_of(design), design), design.checked.gamma, [design.checked])


def start_of(system: Array, design: OutputDesign) -> Start:
    return Start.of_system(system, design.sensed.problem.stated.m)


def balanced_start(design: OutputDesign) -> Start:
    """The descent's steps are best in balanced coordinates. Only a wholly idle state is dropped."""
    with contextlib.suppress(ConvergenceError):
        balanced = Balanced(design, _RIDGE)
        return start_of(balanced.systems(balanced.size)[0], design)
    return start_of(system_of(design), design)


class ControllerSearch(RobustSearch[SensedProblem, CheckedLoop]):
    template = ControllerTemplate()

    def __init__(self, plants: Plants[SensedProblem], demands: Demands) -> None:
        super().__init__(plants, demands)
        self._solvers: dict[int, OutputSolver] = {}
        self._latest: tuple[OutputSolver, Regularized] | None = None

    def _solved(self, plant: SensedProblem, bound: RequestedGamma) -> tuple[OutputDesign, float]:
        if id(plant) not in self._solvers:
            self._solvers[id(plant)] = OutputSolver(plant)
        solver = self._solvers[id(plant)]
        gamma = solver.resolve(bound)
        self._latest = solver, solver.solve(gamma)
        return solver.described(self._latest[1]), gamma

    def warn_if_regularized(self) -> None:
        """Of the latest optimum, which is the design or a start for it."""
        if self._latest is not None:
            self._latest[0].warn_if_regularized(self._latest[1])

    def optimum(self, plant: SensedProblem, bound: RequestedGamma) -> Tuned[CheckedLoop]:
        design, gamma = self._solved(plant, bound)
        return replace(as_tuned(design), gamma=gamma)

    def start(self, plant: SensedProblem, bound: RequestedGamma) -> Start:
        return balanced_start(self._solved(plant, bound)[0])

    def cautious(self, plant: SensedProblem) -> Iterator[Start]:
        game = plant.problem.stated
        cost = np.pad(game.cost_output[:, game.u], ((0, 0), (game.n, 0)))
        noise = np.pad(plant.sensors[:, game.w], ((plant.hidden, 0), (0, 0)))
        with contextlib.suppress(LEQGError):
            solver = OutputSolver(plant.with_more(CAUTION * cost, CAUTION * noise))
            yield balanced_start(solver.described(solver.solve(math.inf)))

    def widest(self, plant: SensedProblem) -> Iterator[Start]:
        yield from self.cautious(plant)
        # This comes last, because its gain is so high that the descent may not bring the cost down.
        if design := widest_design(plant):
            yield balanced_start(design)

    def loop_states(self, plant: SensedProblem) -> int:
        return plant.problem.stated.n + max(member.stated.hidden for member in self.plants.members)

    def history(self, found: FoundController) -> ScalingHistory | None:
        return None

    @property
    def is_plain(self) -> bool:
        """Whether the bound on one plant is all that is asked."""
        return self.plants.is_single and not self.demands.disk

    def to_reduce(self, full: FoundController) -> OutputDesign:
        """The loop in which that controller's states are ranked."""
        return output_design(full)

    def keeps_demands(self, plant: SensedProblem, K: Array) -> bool:
        """Those beyond the bound on that plant."""
        disk = self.demands.disk
        return not disk or has_margin(plant, self.template.controller(plant, K), disk)


class Reduction:
    """Smaller controllers than a `full` one: balanced truncations of it, which are then tuned."""

    def __init__(self, search: ControllerSearch, full: FoundController) -> None:
        self._search, self._full, self._design = search, full, output_design(full)
        self._gamma, self._integrators = full.design.gamma, len(self._design.sensed.integrands)
        self._balanced = cache(lambda: Balanced(search.to_reduce(full)))

    def to(self, order: int | Literal["auto"]) -> FoundController:
        own = len(self._design.states)
        if not own or (order != "auto" and own + self._integrators <= order):
            return self._full
        sizes = range(min(self._balanced().size + 1, own))
        if self._search.demands.disk:
            # The price of the margins was that of the full controller.
            self._search.scope = self._search.plants.scope
        if order == "auto":
            return self._affordable(sizes)
        allowed = sizes[: order - self._integrators + 1]
        truncations = (self._truncated(size) for size in reversed(allowed))
        designs = [self._tuned(allowed[-1], self._gamma), next(filter(None, truncations), None)]
        if any(designs):
            return self._with_caveat(min(filter(None, designs), key=_price), order)
        enough = fewest_states(self._truncated, sizes[len(allowed) :]) or self._full
        demands = [f"meets gamma = {self._gamma:.6g}"] if self._gamma < math.inf else []
        demands += ["has these margins"] if self._search.demands.disk else []
        raise InfeasibleError(
            f"No controller of order {order} was found that "
            + (" and ".join(demands) or "stabilizes the plant")
            + f". Use order={len(output_design(enough).states) + self._integrators}, which does, "
            + (
                'or order="auto", or a larger gamma.'
                if self._gamma < math.inf
                else 'or order="auto".'
            )
        )

    def _with_caveat(self, found: FoundController, order: int) -> FoundController:
        def disk(design: OutputDesign) -> float:
            plants = [checked.loop.sensed for checked in design.loops]
            return LoopMargins(plants, design.checked.controller).disk

        small = output_design(found)
        if not small.cost() <= _DEAR * self._design.cost() < math.inf:
            left = disk(small)
            if left < _FRAGILE and left < _FRAGILE * (full := disk(self._design)):
                warn(
                    f"The controller of order {order} is fragile: its disk margin is {left:.2g}, "
                    f'and the full one has {full:.2g}. Use a higher order, or order="auto".'
                )
        return found

    def _affordable(self, sizes: range) -> FoundController:
        # An infinite cost tells no two controllers apart, and then their norms are compared.
        is_finite, limit = self._design.cost() < math.inf, AFFORDABLE * _price(self._full)[1]

        def truncated(size: int) -> FoundController | None:
            found = self._truncated(size, limit if is_finite else math.inf)
            return found if found and _price(found) <= (not is_finite, limit) else None

        best = fewest_states(truncated, sizes) or self._full
        # A design that presses on a margin, or on several plants, seldom survives truncation.
        failed, passed = -1, len(output_design(best).states)
        while passed - failed > 1 and not self._search.is_plain:
            size = min((passed + failed) // 2, sizes[-1])
            found = self._tuned(size, self._gamma if is_finite else min(self._gamma, limit))
            if found and _price(found) <= (not is_finite, limit):
                best, passed = found, size
            else:
                failed = (passed + failed) // 2
        return best

    def _truncated(self, size: int, most: float = math.inf) -> FoundController | None:
        """The best one that passes as it is. Only a search could show that for a family."""
        search, found = self._search, []
        for system in () if search.plants.dimensions else self._balanced().systems(size):
            start, proofs = start_of(system, self._design), []
            for plant in (member.stated for member in self._full.members):
                controller = search.template.controller(plant, start.K)
                proof = self._balanced().checked(plant, controller, self._gamma, most)
                if proof is None or not search.keeps_demands(plant, start.K):
                    break
                proofs.append(proof)
            else:
                found.append(Found(Tuned(start, self._gamma, proofs), self._full.members))
        return min(found, key=_price) if len(found) > 1 else next(iter(found), None)

    def _tuned(self, size: int, gamma: float) -> FoundController | None:
        search, members = self._search, self._full.members
        loops = [member.stated.problem.stated.n + size for member in members]
        if work(loops, search.demands.disk) > MOST_WORK:
            return None
        starts = (start_of(system, self._design) for system in self._balanced().systems(size))
        demands = replace(search.demands, bound=RequestedGamma(gamma, False))
        found = search.from_starts(starts, members, demands)
        if isinstance(found, Shortfall):
            return None
        if gamma == self._gamma:
            return found
        proofs = [replace(proof, gamma=self._gamma, P=None) for proof in found.design.proofs]
        return replace(found, design=replace(found.design, gamma=self._gamma, proofs=proofs))


def _price(found: FoundController) -> tuple[bool, float]:
    """Whether the cost is infinite, and then the norm, or else the cost."""
    design = output_design(found)
    cost = design.cost()
    return (False, cost) if cost < np.inf else (True, design.worst().hinf_norm())
