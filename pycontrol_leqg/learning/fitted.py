"""A problem that was fitted to data, and the controllers that go out from it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal

import numpy as np

from ..certification.certifier import Certifier
from ..certification.feedback import Feedback
from ..errors import ConvergenceError
from ..game.game import BalancedGain
from ..game.verify import Solution
from ..identification.arx.fit import Fit
from ..identification.arx_model import ArxModel
from ..identification.choice import rival_of
from ..numerics.matrices import Array, Matrices, gram_factor
from ..problem.checked_loop import checked_loop
from ..problem.closed_loop import ClosedLoop
from ..problem.inputs.requirements import RequestedGamma
from ..problem.plants import Plants
from ..problem.sensing import SensedProblem
from ..results.certificate import Certificate
from ..results.evidence import Evidence
from ..results.output_feedback import OutputDesign
from ..results.state_feedback import memory_entry, realization
from ..synthesis.state.state_solver import Solver
from ..synthesis.tuning.templates import StaticPlant, has_margin
from ..synthesis.tuning.tuned_design import Specification
from ..synthesis.uncertain.reduction import Reduction
from ..synthesis.uncertain.robust_controller import ControllerSearch, as_tuned, output_design
from ..synthesis.uncertain.robust_gain import GainSearch
from ..synthesis.uncertain.robust_search import SearchResult
from .fit_error import FitErrorGame


@dataclass(frozen=True)
class FittedProblem:
    """An ARX model with a `weight` on [y; integrators; u], and the `solver` for that problem.

    `moments` is there for Algorithm 2, and `disk` is the margin that a controller must keep on the
    fit. With a `radius`, the problem is a `FitErrorGame`, and a certificate claims stability alone.
    """

    model: ArxModel
    solver: Solver
    weight: Array
    confidence: float | None
    moments: Array | None = None
    gamma: float = math.inf
    disk: float = 0.0
    radius: float = 0.0

    @property
    def fit(self) -> Fit:
        return self.model.fit

    @cached_property
    def certifier(self) -> Certifier:
        assert self.confidence is not None
        claimed, rival = math.inf if self.radius else self.gamma, partial(rival_of, self.model)
        return Certifier(self.model, self.confidence, claimed, rival=rival)

    def at_bound(self, bound: RequestedGamma) -> "FittedProblem":
        is_needless = bound.relative and not self.solver.problem.is_disturbed
        return replace(self, gamma=math.inf if is_needless else self.solver.resolve(bound))

    @cached_property
    def _error_game(self) -> FitErrorGame:
        return FitErrorGame(self.fit, self.solver)

    def against_error(self, radius: float) -> "FittedProblem | None":
        """Return the game against so large an error of the fit, unless no gain stands that."""
        if (gamma := self._error_game.best_gamma(radius)) is None:
            return None
        solver = Solver(self._error_game.problem(gamma, radius))
        return replace(self, solver=solver, gamma=gamma, radius=radius)

    def _restated(self, model: ArxModel, weight: Array) -> "FittedProblem":
        solver = Solver(model.problem(self.sensed.integrands, weight))
        return replace(self, model=model, solver=solver, weight=weight, gamma=math.inf, radius=0.0)

    def with_control_weight_times(self, factor: float) -> "FittedProblem":
        weight, m = self.weight.copy(), self.fit.layout.m
        weight[-m:, -m:] *= factor
        return self._restated(self.model, weight)

    def with_lags(self, lags: int | None) -> "FittedProblem":
        return replace(self._restated(self.model.with_lags(lags), self.weight), moments=None)

    @property
    def sensed(self) -> SensedProblem:
        return SensedProblem.of_first_states(self.solver.problem)

    def feedback(self, K: BalancedGain) -> Feedback:
        problem = self.solver.problem
        return self._feedback(realization(problem, problem.units.stated_K(K)))

    def _feedback(self, controller: Matrices) -> Feedback:
        return Feedback(controller, gram_factor(self.weight), self.sensed.integrands)

    def keeps_margin(self, K: BalancedGain) -> bool:
        return not self.disk or has_margin(self.sensed, self.feedback(K).controller, self.disk)

    def with_margin(
        self, solution: Solution, bound: RequestedGamma, disk: float
    ) -> tuple["FittedProblem", Solution]:
        """Return the learned `solution` if it has that margin, or else one tuned on the fit."""
        plants = Plants(self.solver.problem, StaticPlant.on_states, GainSearch.template.interface)
        is_relative = bound.relative and self.gamma < np.inf
        specification = Specification(
            bound if is_relative else RequestedGamma(self.gamma, False), disk
        )
        demanding = replace(self, disk=disk)
        if not is_relative and demanding.keeps_margin(solution.K):
            return demanding, solution
        design = GainSearch(plants, specification).run().design
        if math.isclose(design.gamma, self.gamma) and demanding.keeps_margin(solution.K):
            return demanding, solution
        return replace(demanding, gamma=design.gamma), design.proofs[0]

    def reduced(
        self, solution: Solution, order: int | Literal["auto"]
    ) -> tuple[OutputDesign, Feedback]:
        problem, sensed = self.solver.problem, self.sensed
        controller = realization(problem, problem.units.stated_K(solution.K))
        checked = checked_loop(ClosedLoop(sensed, controller), self.gamma)
        if checked is None:
            raise ConvergenceError("The loop is too near its bound to reduce. Use a larger gamma.")
        full = OutputDesign(
            sensed, checked, self.fit.layout.state_labels.memory, memory_entry(problem)
        )
        plants = Plants(sensed, lambda plant: plant, ControllerSearch.template.interface)
        search = ControllerSearch(
            plants, Specification(RequestedGamma(self.gamma, False), self.disk)
        )
        whole = SearchResult(as_tuned(full), plants.members)
        found = Reduction(search, whole).to(order)
        if found is whole:
            return full, self.feedback(solution.K)
        design = output_design(found)
        return design, self._feedback(design.checked.controller)

    def evidence(self, certificate: Certificate | None) -> Evidence:
        """Return what the data says about a controller, and warn if that is not reassuring."""
        model = self.model
        system = model.problem(np.zeros((0, self.fit.layout.p)), 0.0).plant
        if certificate is None:
            return Evidence(model.operating_point(), None, None, system, model.log.sizes)
        return self.certifier.evidence(certificate, system).announced()
