"""A problem that was fitted to data, and the controllers that go out from it."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ..errors import ConvergenceError, warn
from ..game.game import BalancedGain, Game
from ..game.verify import Solution
from ..numerics.matrices import Array
from ..problem import signals
from ..problem.closed_loop import ClosedLoop
from ..problem.plants import Plants
from ..problem.problem import Problem, Timebase
from ..problem.requirements import RequestedGamma
from ..problem.sensing import SensedProblem
from ..problem.statement import with_integrators
from ..results.controller import Evidence
from ..results.diagnostics import Diagnostics
from ..results.history import History
from ..results.output_feedback import OutputDesign, OutputFeedback
from ..results.state_feedback import StateFeedback, memory_entry, realization
from ..synthesis.output.output_solver import checked_loop
from ..synthesis.state.state_solver import Solver
from ..synthesis.tuning.templates import StaticPlant, has_margin
from ..synthesis.tuning.tuned_design import Demands
from ..synthesis.uncertain.robust_controller import (
    ControllerSearch,
    Reduction,
    as_tuned,
    output_design,
)
from ..synthesis.uncertain.robust_gain import GainSearch
from ..synthesis.uncertain.robust_search import Found
from ..trust.certify import Judge
from ..trust.loops import Feedback
from .identification import Fit


@dataclass(frozen=True)
class FittedProblem:
    """All that one pass over the data leaves.

    `cost` takes [y; u; integrators] to the cost output, and `moments` is there for Algorithm 2.
    `disk` is the margin that a controller must keep on the fitted model.
    """

    fit: Fit
    solver: Solver
    gamma: float
    diagnostics: Diagnostics
    judge: Judge
    cost: Array
    moments: Array | None
    disk: float = 0.0

    @property
    def sensed(self) -> SensedProblem:
        return SensedProblem.of_first_states(self.solver.problem)

    def feedback(self, K: BalancedGain) -> Feedback:
        layout = self.fit.layout
        on_lags, on_integrators = np.hsplit(self.solver.problem.units.stated_K(K), [layout.n])
        return Feedback.from_lags(
            layout.law(on_lags), on_integrators, self.sensed.integrands, self.cost
        )

    def keeps_margin(self, K: BalancedGain) -> bool:
        problem = self.solver.problem
        controller = realization(problem, problem.units.stated_K(K))
        return not self.disk or has_margin(self.sensed, controller, self.disk)

    def with_margin(
        self, solution: Solution, bound: RequestedGamma, disk: float
    ) -> tuple["FittedProblem", Solution]:
        """The learned `solution` if it has that margin, or else one tuned on the fitted model."""
        plants = Plants(self.solver.problem, StaticPlant.on_states, GainSearch.template.fit)
        is_relative = bound.relative and self.gamma < np.inf
        demands = Demands(bound if is_relative else RequestedGamma(self.gamma, False), disk)
        demanding = replace(self, disk=disk)
        if not is_relative and demanding.keeps_margin(solution.K):
            return demanding, solution
        design = GainSearch(plants, demands).run().design
        if math.isclose(design.gamma, self.gamma) and demanding.keeps_margin(solution.K):
            return demanding, solution
        judge = self.judge.at_bound(design.gamma)
        return replace(demanding, gamma=design.gamma, judge=judge), design.proofs[0]

    def controller(
        self, solution: Solution, history: History | None = None, name: str | None = None
    ) -> StateFeedback:
        evidence = self._evidence(self.feedback(solution.K))
        return StateFeedback(self.solver.problem, self.gamma, solution, history, evidence, name)

    def small_controller(
        self,
        solution: Solution,
        order: int | Literal["auto"],
        history: History | None,
        name: str | None,
    ) -> OutputFeedback:
        problem, sensed = self.solver.problem, self.sensed
        controller = realization(problem, problem.units.stated_K(solution.K))
        checked = checked_loop(ClosedLoop(sensed, controller), self.gamma)
        if checked is None:
            raise ConvergenceError("The loop is too near its bound to reduce. Use a larger gamma.")
        full = OutputDesign(
            sensed, checked, self.fit.layout.state_labels.memory, memory_entry(problem)
        )
        plants = Plants(sensed, lambda plant: plant, ControllerSearch.template.fit)
        search = ControllerSearch(plants, Demands(RequestedGamma(self.gamma, False), self.disk))
        whole = Found(as_tuned(full), plants.members)
        found = Reduction(search, whole).to(order)
        if found is whole:
            design, feedback = full, self.feedback(solution.K)
        else:
            design = output_design(found)
            feedback = Feedback.from_matrices(design.checked.controller, self.cost)
        return OutputFeedback(design, self.gamma, name, history, self._evidence(feedback))

    def _evidence(self, feedback: Feedback) -> Evidence:
        """What the data says about a controller, with a warning if that is not reassuring."""
        certificate, fit = self.judge.certificate(feedback), self.fit
        if not certificate.holds:
            warn(certificate.statement)
        fitted = problem_of(fit, np.zeros((0, fit.layout.p)), 0.0, self.solver.problem.dt)
        return Evidence(
            fit.operating_point(),
            certificate,
            self.diagnostics,
            fitted,
            fit.deviation[fit.layout.present],
        )


def problem_of(fit: Fit, integrands: Array, weight: Array | float, dt: Timebase) -> Problem:
    """`weight` is on the measured signals, the integrators and the controls. Lags cost nothing."""
    layout, added = fit.layout, len(integrands)
    F, labels = layout.dynamics(fit.estimate.coefficients), layout.state_labels
    if not fit.recorded_disturbance:
        G = np.eye(layout.n, layout.p) @ (fit.estimate.noise * fit.estimate.noisy[:, None])
        F = np.hstack([F, G])
        labels = replace(labels, disturbances=signals.numbered("w", layout.p))
    F = with_integrators(F, integrands @ np.eye(layout.p, F.shape[1]), continuous=False)
    labels = replace(labels, memory=labels.memory + signals.numbered("integral", added))
    weighted = [*range(layout.p), *range(layout.n, layout.n + added + layout.m)]
    W = np.zeros((F.shape[1], F.shape[1]))
    W[np.ix_(weighted, weighted)] = weight
    return Problem(Game(F, W, layout.m), labels, dt, integrators=added)
