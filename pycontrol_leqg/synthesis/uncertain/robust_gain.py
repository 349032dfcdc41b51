"""A static gain, on states or on outputs, with margins or for several plants."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...errors import LEQGError, fallback
from ...game.verify import Solution
from ...numerics.matrices import Array
from ...problem.inputs.requirements import UNBOUNDED, RequestedGamma
from ...problem.plants import Member, Plants
from ...results.history import History
from ...results.state_feedback import StateFeedback
from ..iteration.recorder import Recorder
from ..state.state_solver import Solver, without_idle_disturbance
from ..tuning.gradient_run import GradientRun, require_possible
from ..tuning.templates import GainTemplate, Start, StaticPlant
from ..tuning.tuned_design import Specification, Tuned
from .robust_search import DETUNING, RobustSearch, SearchResult


class GainSearch(RobustSearch[StaticPlant, Solution]):
    """The search for a gain on the whole state. `method` is that of `leqg`."""

    template = GainTemplate()

    def __init__(
        self, plants: Plants[StaticPlant], specification: Specification, method: str | None = None
    ) -> None:
        super().__init__(plants, specification)
        self._method = method

    def optimum(self, plant: StaticPlant, bound: RequestedGamma) -> Tuned[Solution]:
        solver = Solver(plant.structure.problem, self._method)
        gamma = solver.resolve(bound)
        solution = solver.solve(gamma)
        return Tuned(Start(solver.problem.units.stated_K(solution.K)), gamma, [solution])

    def start(self, plant: StaticPlant, bound: RequestedGamma) -> Start:
        # A discounted gain may not stabilize the real plant.
        if plant.structure.problem.undiscounted and bound.value == math.inf:
            plant = StaticPlant.on_states(plant.structure.problem.real)
        return super().start(plant, bound)

    def detuned(self, plant: StaticPlant) -> Iterator[Start]:
        problem, game = plant.structure.problem, plant.structure.problem.stated
        more = np.zeros_like(game.cost_output)
        more[:, game.u] = DETUNING * game.cost_output[:, game.u]
        dear = replace(
            problem, stated=game.with_output(game.F, np.vstack([game.cost_output, more]))
        )
        with fallback("No detuned start was found", LEQGError):
            yield self.start(
                replace(plant, structure=replace(plant.structure, problem=dear)), UNBOUNDED
            )

    def max_margin_starts(self, plant: StaticPlant) -> Iterator[Start]:
        return self.detuned(plant)

    def loop_states(self, plant: StaticPlant) -> int:
        return plant.structure.problem.stated.n


class StructuredGainSearch(GainSearch):
    """The search of `policy_gradient`, from the free entries of any `given` start."""

    def __init__(
        self,
        plants: Plants[StaticPlant],
        specification: Specification,
        given: Array | None,
        options: tuple[str, float, int],
    ) -> None:
        super().__init__(plants, specification)
        self._given, self._options = given, options
        #: The history of the latest optimum.
        self.history: History | None = None

    def optimum(self, plant: StaticPlant, bound: RequestedGamma) -> Tuned[Solution]:
        run = GradientRun(plant.structure, bound, self._given, self.specification.tick)
        point, self.history = run.descend(*self._options)
        return Tuned(
            Start(plant.structure.gain(point.entries)),
            run.gamma,
            [point.solution],
            caveat=run.stopped_short,
        )

    def require_possible(self, member: Member[StaticPlant], bound: RequestedGamma) -> None:
        with member.named():
            require_possible(member.stated.structure.problem, bound.value)

    def start(self, plant: StaticPlant, bound: RequestedGamma) -> Start:
        if self._given is None:
            return super().start(plant, bound)
        return Start(plant.structure.gain(self._given))


def tuning_history(found: SearchResult[StaticPlant, Solution]) -> History:
    """Return the steps that lowered the cost and pass the check, on the worst plant."""
    plant, gamma = found.members[costliest(found)].stated, found.design.gamma
    recorder = Recorder(plant.structure.problem, gamma, plant.structure, is_constrained=True)
    for K in found.design.path:
        if solution := GainSearch.template.checked(plant, K, gamma):
            recorder.add_iterate(K, solution.P)
    return recorder.history()


def costliest(found: SearchResult[StaticPlant, Solution]) -> int:
    """Return the place of the plant with the worst cost."""
    problems = (member.stated.structure.problem for member in found.members)
    costs = [
        problem.leqg_cost(problem.units.stated_P(solution.P), found.design.gamma)
        for problem, solution in zip(problems, found.design.proofs, strict=True)
    ]
    return costs.index(max(costs))


def state_feedback(
    found: SearchResult[StaticPlant, Solution],
    scope: str,
    name: str | None,
    history: History | None = None,
) -> StateFeedback:
    problems = [member.stated.structure.problem for member in found.members]
    worst = costliest(found)
    solution = without_idle_disturbance(problems[worst], found.design.proofs[worst])
    return StateFeedback(
        problems[worst], found.design.gamma, solution, history, None, name, problems, scope
    )
