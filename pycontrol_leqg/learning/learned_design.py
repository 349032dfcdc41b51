"""How a user's keywords turn a fitted problem into a controller, so that it can be done again."""

from collections.abc import Callable
from dataclasses import dataclass

from ..certification.feedback import Feedback
from ..errors import DataError, warn
from ..game.verify import Solution
from ..problem.inputs.requirements import RequestedGamma
from ..results.certificate import Certificate
from ..results.history import History
from ..results.output_feedback import OutputFeedback
from ..results.state_feedback import StateFeedback
from ..synthesis.output.truncation import Order
from .advice import Adviser
from .fitted import FittedProblem
from .robust import robust_gain


@dataclass(frozen=True)
class LearnedDesign:
    """A user's design: `solve` for the gain, then a `disk` margin, then an `order` or `robust`."""

    bound: RequestedGamma
    solve: Callable[[FittedProblem], tuple[Solution, History | None]]
    disk: float = 0.0
    order: Order = None
    robust: bool = False

    def _gain(
        self, fitted: FittedProblem, bound: RequestedGamma
    ) -> tuple[FittedProblem, Solution, History | None]:
        solution, history = self.solve(fitted)
        if self.disk:
            fitted, solution = fitted.with_margin(solution, bound, self.disk)
        return fitted, solution, history

    def _again(
        self, fitted: FittedProblem, bound: RequestedGamma
    ) -> tuple[FittedProblem, Feedback]:
        fitted, solution, _ = self._gain(fitted.at_bound(bound), bound)
        if self.order is None:
            return fitted, fitted.feedback(solution.K)
        return fitted, fitted.reduced(solution, self.order)[1]

    def _certificate(self, fitted: FittedProblem, feedback: Feedback) -> Certificate:
        adviser = Adviser(fitted, self.bound, self._again)
        return fitted.certifier.certificate(
            feedback, lambda holds, bound: "" if holds else adviser(feedback, bound)
        )

    def controller(self, fitted: FittedProblem, name: str | None) -> StateFeedback | OutputFeedback:
        if not fitted.fit.is_disturbed:
            warn(
                "The data is noise-free and has no recorded disturbance, so there is no risk to be "
                "sensitive to: the optimal gain is the LQR gain, whatever gamma is."
            )
        fitted, solution, history = self._gain(fitted, self.bound)
        if self.order is not None:
            design, feedback = fitted.reduced(solution, self.order)
            evidence = fitted.evidence(self._certificate(fitted, feedback))
            return OutputFeedback(design, fitted.gamma, name, history, evidence)
        solution = self._made_robust(fitted, solution) if self.robust else solution
        evidence = fitted.evidence(self._certificate(fitted, fitted.feedback(solution.K)))
        return StateFeedback(fitted.solver.problem, fitted.gamma, solution, history, evidence, name)

    def _made_robust(self, fitted: FittedProblem, nominal: Solution) -> Solution:
        certifier, feedback = fitted.certifier, fitted.feedback(nominal.K)
        if not fitted.model.obstacle:
            solution = nominal if certifier.passes(feedback) else robust_gain(fitted, nominal)
            if solution is not None:
                return solution
        raise DataError(
            f"No gain was found that is certified for gamma = {fitted.gamma:.4g}. As for the "
            f"nominal gain: {self._certificate(fitted, feedback).statement}"
        )
