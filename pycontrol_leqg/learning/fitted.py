"""A problem that was fitted to data, and the controllers that go out from it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ..certification.certifier import Certifier
from ..certification.feedback import Feedback
from ..errors import ConvergenceError, warn
from ..game.game import BalancedGain, Game
from ..game.verify import Solution
from ..identification.arx.fit import Fit
from ..numerics.matrices import Array, Matrices, gram_factor
from ..problem.checked_loop import checked_loop
from ..problem.closed_loop import ClosedLoop
from ..problem.inputs import signals
from ..problem.inputs.requirements import RequestedGamma
from ..problem.inputs.signals import Labels
from ..problem.plants import Plants
from ..problem.problem import Problem, Timebase
from ..problem.sensing import SensedProblem
from ..problem.statement import with_integrators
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


@dataclass(frozen=True)
class FittedProblem:
    """All that one pass over the data leaves.

    `weight` is on [y; integrators; u], and `moments` is there for Algorithm 2. `refit` fits an
    excerpt again with other lags, or with None for the automatic choice. `disk` is the margin that
    a controller must keep on the fitted model.
    """

    fit: Fit
    solver: Solver
    certifier: Certifier
    weight: Array
    moments: Array | None
    refit: Callable[[int | None], tuple[Fit, Certifier]]
    disk: float = 0.0

    @property
    def gamma(self) -> float:
        return self.certifier.gamma

    def at_bound(self, bound: RequestedGamma) -> "FittedProblem":
        gamma = (
            self.solver.resolve(bound) if self.fit.is_disturbed or not bound.relative else np.inf
        )
        return replace(self, certifier=self.certifier.at_bound(gamma))

    def _restated(self, fit: Fit, weight: Array) -> "FittedProblem":
        problem = problem_of(fit, self.sensed.integrands, weight, self.solver.problem.dt)
        return replace(self, fit=fit, solver=Solver(problem), weight=weight, moments=None)

    def with_control_weight_times(self, factor: float) -> "FittedProblem":
        weight, m = self.weight.copy(), self.fit.layout.m
        weight[-m:, -m:] *= factor
        return replace(self._restated(self.fit, weight), moments=self.moments)

    def with_lags(self, lags: int | None) -> "FittedProblem":
        fit, certifier = self.refit(lags)
        return replace(self._restated(fit, self.weight), certifier=certifier)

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
        """The learned `solution` if it has that margin, or else one tuned on the fitted model."""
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
        return replace(demanding, certifier=self.certifier.at_bound(design.gamma)), design.proofs[0]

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

    def evidence(self, certificate: Certificate) -> Evidence:
        """What the data says about a controller, with a warning if that is not reassuring."""
        fit = self.fit
        if not certificate.holds or self.certifier.diagnostics.troubles:
            warn(certificate.statement)
        fitted = problem_of(fit, np.zeros((0, fit.layout.p)), 0.0, self.solver.problem.dt)
        return Evidence(
            fit.operating_point(),
            certificate,
            self.certifier.diagnostics,
            fitted.plant,
            fit.deviation[fit.layout.present],
            self.certifier.shown_plants(),
        )


def problem_of(fit: Fit, integrands: Array, weight: Array | float, dt: Timebase) -> Problem:
    """`weight` is on the measured signals, the integrators and the controls. Lags cost nothing."""
    layout = fit.layout
    F, labels = layout.dynamics(fit.estimate.coefficients), layout.state_labels
    if not fit.recorded_disturbance:
        G = np.eye(layout.n, layout.p) @ (fit.estimate.noise * fit.estimate.noisy[:, None])
        F = np.hstack([F, G])
        labels = replace(labels, disturbances=signals.numbered("w", layout.p))
    return measured_problem(F, labels, integrands, weight, dt)


def measured_problem(
    F: Array, labels: Labels, integrands: Array, weight: Array | float, dt: Timebase
) -> Problem:
    """For a plant [A B G] whose first states are the measured signals."""
    n, p, m, added = len(F), len(labels.measured), len(labels.controls), len(integrands)
    F = with_integrators(F, integrands @ np.eye(p, F.shape[1]), continuous=False)
    labels = replace(labels, memory=labels.memory + signals.numbered("integral", added))
    weighted = [*range(p), *range(n, n + added + m)]
    W = np.zeros((F.shape[1], F.shape[1]))
    W[np.ix_(weighted, weighted)] = weight
    return Problem(Game(F, W, m), labels, dt, integrators=added)
