"""A controller with states, with margins, of a given order, or for several plants."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...errors import ConvergenceError, LEQGError, fallback
from ...numerics.matrices import Array
from ...problem.checked_loop import CheckedLoop
from ...problem.inputs.requirements import RequestedGamma
from ...problem.inputs.signals import numbered
from ...problem.plants import Plants
from ...problem.sensing import SensedProblem
from ...results.output_feedback import OutputDesign
from ...results.scaling_history import ScalingHistory
from ..output.output_solver import OutputSolver, Regularized
from ..output.truncation import Balanced, system_of
from ..tuning.templates import ControllerTemplate, Start, has_margin
from ..tuning.tuned_design import Specification, Tuned
from .margin_game import max_margin_design
from .robust_search import DETUNING, RobustSearch, SearchResult

ControllerResult = SearchResult[SensedProblem, CheckedLoop]

# What a start's Gramians get, so that it keeps the states that matter only once it is tuned.
_RIDGE = 1e-9
# A design with no cost may cancel a zero at the origin, and so be barely stable. Its poles are
# moved to the stable side by this share of the plant's slowest.
_LEAK = 1e-3


def output_design(found: ControllerResult) -> OutputDesign:
    entry, (checked, *others) = found.design.gain.entry, found.design.proofs
    assert entry is not None
    states = numbered("xhat" if found.is_optimum else "memory", len(entry))
    return OutputDesign(found.members[0].stated, checked, states, entry, tuple(others))


def as_tuned(design: OutputDesign) -> Tuned[CheckedLoop]:
    return Tuned(start_of(system_of(design), design), design.checked.gamma, [design.checked])


def start_of(system: Array, design: OutputDesign) -> Start:
    return Start.of_system(system, design.sensed.problem.stated.m)


def balanced_start(design: OutputDesign) -> Start:
    """Return a start in balanced coordinates, which suit a descent, less any idle states."""
    with fallback("The start could not be balanced, and is tuned as it is", ConvergenceError):
        balanced = Balanced(design, _RIDGE)
        return start_of(balanced.systems(balanced.size)[0], design)
    return start_of(system_of(design), design)


class ControllerSearch(RobustSearch[SensedProblem, CheckedLoop]):
    template = ControllerTemplate()

    def __init__(self, plants: Plants[SensedProblem], specification: Specification) -> None:
        super().__init__(plants, specification)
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
        """Warn if the latest optimum, the design or a start for it, was regularized."""
        if self._latest is not None:
            self._latest[0].warn_if_regularized(self._latest[1])

    def optimum(self, plant: SensedProblem, bound: RequestedGamma) -> Tuned[CheckedLoop]:
        design, gamma = self._solved(plant, bound)
        return replace(as_tuned(design), gamma=gamma)

    def start(self, plant: SensedProblem, bound: RequestedGamma) -> Start:
        return balanced_start(self._solved(plant, bound)[0])

    def detuned(self, plant: SensedProblem) -> Iterator[Start]:
        game = plant.problem.stated
        cost = np.pad(game.cost_output[:, game.u], ((0, 0), (game.n, 0)))
        noise = np.pad(plant.sensors[:, game.w], ((plant.hidden, 0), (0, 0)))
        with fallback("No detuned start was found", LEQGError):
            solver = OutputSolver(plant.with_more(DETUNING * cost, DETUNING * noise))
            yield balanced_start(solver.described(solver.solve(math.inf)))

    def max_margin_starts(self, plant: SensedProblem) -> Iterator[Start]:
        yield from self.detuned(plant)
        # This comes last, because its gain is so high that the descent may not bring the cost down.
        if design := max_margin_design(plant):
            start = balanced_start(design)
            own = np.arange(len(start.K) - plant.problem.stated.m)
            start.K[own, own] += _LEAK * np.abs(plant.model.poles).min()
            yield start

    def loop_states(self, plant: SensedProblem) -> int:
        return plant.problem.stated.n + max(member.stated.hidden for member in self.plants.members)

    def history(self, found: ControllerResult) -> ScalingHistory | None:
        return None

    @property
    def is_plain(self) -> bool:
        """Whether the bound on one plant is all that is asked."""
        return self.plants.is_single and not self.specification.disk

    def to_reduce(self, full: ControllerResult) -> OutputDesign:
        """Return the loop in which that controller's states are ranked."""
        return output_design(full)

    def meets_specification(self, plant: SensedProblem, K: Array) -> bool:
        """Whether a gain meets the demands beyond the bound, on that plant."""
        disk = self.specification.disk
        return not disk or has_margin(plant, self.template.controller(plant, K), disk)
