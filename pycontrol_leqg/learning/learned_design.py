"""The steps from a fitted problem to a controller, which the advice repeats."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from ..certification.feedback import Feedback
from ..errors import ConvergenceError, DataError, InfeasibleError, fallback, warn
from ..game.verify import Solution
from ..identification.arx.plausible import sample_plants
from ..identification.arx.validation import ValidationModel
from ..problem.inputs.requirements import RequestedGamma
from ..results.certificate import Certificate
from ..results.history import History
from ..results.output_feedback import OutputDesign, OutputFeedback
from ..results.state_feedback import StateFeedback
from ..synthesis.output.truncation import Order
from .advice import Adviser
from .fitted import FittedProblem
from .robust import robust_gain

# With no bound, this radius of the fit's error is enough where the data is ample. It costs about as
# much as LQR on the fit does.
_AMPLE_RADIUS = 0.6
# The data is ample if that loop is stable on this share of the plants that fit it.
_AMPLE_SHARE = 0.99
# Otherwise the design stands the first of these radii that it can, unless that is stable on fewer.
# Beyond the first, the cost rises quickly for few more stable loops.
_RADII = 1.15, 0.8, 0.55, 0.3, 0.1
# For a certificate, that radius grows by this factor,
_GROWTH = 1.25
# at most so many times, which is past what a proof would take for a hundred states.
_GROWTHS = 15


class _Design(NamedTuple):
    """A gain on the problem that was `settled` on, and any `reduced` controller."""

    settled: FittedProblem
    solution: Solution
    history: History | None
    feedback: Feedback
    reduced: OutputDesign | None = None


@dataclass(frozen=True)
class LearnedDesign:
    """A user's design: `solve` for the gain, then a `disk` margin, then an `order` or `robust`.

    Without a `bound`, it is the game against the fit's own error.
    """

    bound: RequestedGamma | None
    solve: Callable[[FittedProblem], tuple[Solution, History | None]]
    disk: float = 0.0
    order: Order = None
    robust: bool = False

    def _solved(self, fitted: FittedProblem, bound: RequestedGamma | None = None) -> _Design:
        """Design at the problem's γ. A relative `bound` is found again for any margin."""
        solution, history = self.solve(fitted)
        if self.disk:
            bound = bound or RequestedGamma(fitted.gamma, False)
            fitted, solution = fitted.with_margin(solution, bound, self.disk)
        if self.order is None:
            return _Design(fitted, solution, history, fitted.feedback(solution.K))
        reduced, feedback = fitted.reduced(solution, self.order)
        return _Design(fitted, solution, history, feedback, reduced)

    def _against_error(self, fitted: FittedProblem, radius: float) -> _Design | None:
        if game := fitted.against_error(radius):
            with fallback(
                "No design stands this error of the fit", InfeasibleError, ConvergenceError
            ):
                return self._solved(game)
        return None

    def _design(self, fitted: FittedProblem, bound: RequestedGamma | None) -> _Design:
        if bound is not None:
            return self._solved(fitted.at_bound(bound), bound)
        cautious = filter(None, (self._against_error(fitted, radius) for radius in _RADII))
        if fitted.fit.layout.lags > 1 or not (mild := self._against_error(fitted, _AMPLE_RADIUS)):
            return next(cautious, None) or self._solved(fitted)
        plants = sample_plants(ValidationModel.of_state(fitted.fit), confidence=0.95, seed=1)

        def stable_share(design: _Design) -> float:
            return float(design.feedback.stable(plants).mean())

        is_ample = stable_share(mild) >= _AMPLE_SHARE
        return mild if is_ample else max(next(cautious, mild), mild, key=stable_share)

    def _more_robust(self, fitted: FittedProblem, design: _Design) -> Iterator[_Design]:
        """Yield the designs against ever larger errors of the fit, as long as there are any."""
        for _ in range(_GROWTHS if design.settled.radius else 0):
            if (found := self._against_error(fitted, _GROWTH * design.settled.radius)) is None:
                return
            yield (design := found)

    def _certified(self, fitted: FittedProblem, design: _Design) -> _Design | None:
        """Return the design itself if it is certified, or else a more robust one that is."""
        settled = design.settled
        if settled.model.obstacle:
            return None
        if settled.certifier.passes(design.feedback):
            return design
        if self.bound is None:
            more = self._more_robust(fitted, design)
            return next((one for one in more if settled.certifier.passes(one.feedback)), None)
        if (solution := robust_gain(settled, design.solution)) is None:
            return None
        return design._replace(solution=solution, feedback=settled.feedback(solution.K))

    def _certificate(self, fitted: FittedProblem, design: _Design) -> Certificate:
        def again(
            one: FittedProblem, bound: RequestedGamma | None
        ) -> tuple[FittedProblem, Feedback]:
            found = self._design(one, bound)
            return found.settled, found.feedback

        def advice(holds: bool, bound: float) -> str:
            if holds:
                return ""
            may_climb = self.bound is None and not self.robust and self.order is None
            if may_climb and self._certified(fitted, design):
                return "With robust=True, which guards against more error, it is certified."
            return Adviser(design.settled, self.bound, again)(design.feedback, bound)

        return design.settled.certifier.certificate(design.feedback, advice)

    def controller(self, fitted: FittedProblem, name: str | None) -> StateFeedback | OutputFeedback:
        if self.bound and self.bound.value < math.inf and not fitted.solver.problem.is_disturbed:
            warn(
                "The data is noise-free and has no recorded disturbance, so there is no risk to be "
                "sensitive to: the optimal gain is the LQR gain, whatever gamma is."
            )
        design = self._design(fitted, self.bound)
        if self.robust:
            if (certified := self._certified(fitted, design)) is None:
                claim = f" for gamma = {design.settled.gamma:.4g}" if self.bound else ""
                raise DataError(
                    f"No gain was found that is certified{claim}. As for the nominal gain: "
                    f"{self._certificate(fitted, design).statement}"
                )
            design = certified
        settled = design.settled
        evidence = settled.evidence(
            self._certificate(fitted, design) if fitted.confidence else None
        )
        if design.reduced:
            return OutputFeedback(design.reduced, settled.gamma, name, design.history, evidence)
        problem = settled.solver.problem
        return StateFeedback(
            problem, settled.gamma, design.solution, design.history, evidence, name
        )
