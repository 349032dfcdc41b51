"""What would get a certificate. Each change to the design is tried before it is advised."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from ..certification.causes import Comparison
from ..certification.certifier import rounded_up
from ..certification.feedback import Feedback
from ..errors import LEQGError, log_fallback, silenced
from ..problem.inputs.requirements import UNBOUNDED, RequestedGamma
from .fitted import FittedProblem

# The weight on the controls is tried at these multiples.
_CONTROL_WEIGHT_FACTORS = 10.0, 100.0, 1e4
# A larger γ is this multiple of the bound that held, as the gain moves with it.
_HEADROOM = 1.02
# That is tried so many times, each of which is a design and a certificate.
_TRIES = 4
# More than this multiple of the record is not advised, where anything else would do.
_PRACTICAL = 30


@dataclass(frozen=True)
class Adviser:
    """`redesign` repeats the user's design on a fitted problem, at a bound. It gives the problem
    with the γ that it settled on, and the controller.
    """

    fitted: FittedProblem
    bound: RequestedGamma
    redesign: Callable[[FittedProblem, RequestedGamma], tuple[FittedProblem, Feedback]]

    def __call__(self, feedback: Feedback, held: float) -> str:
        """For a controller for which only the bound `held` holds."""
        certifier = self.fitted.certifier
        if "tone" in certifier.diagnostics.findings and held == math.inf:
            return ""
        comparison = Comparison(certifier.model, certifier.diagnostics)
        with silenced():
            advice = [self._on_lags(comparison, held), self._on_gamma(held)]
            needed = (
                None
                if certifier.diagnostics.troubles
                else certifier.samples_needed(feedback, comparison)
            )
            is_far = needed is None or needed > _PRACTICAL * certifier.diagnostics.samples
            advice.append("" if any(advice) else self._on_weights())
        if needed is not None and not (is_far and any(advice)):
            advice.append(
                f"About {needed:,.0f} samples (there are {certifier.diagnostics.samples:,}) or "
                "more "
                "dither would help."
            )
        if comparison.needs_past_disturbances():
            advice.append(
                "A controller cannot see past disturbances, so leave out the recorded ones."
            )
        return " ".join(filter(None, advice)) or (
            "More lags, a larger R and a larger gamma were tried, and do not help. Record again, "
            "with more dither or larger steps, and near one operating point."
        )

    def _held(self, fitted: FittedProblem, bound: RequestedGamma) -> tuple[bool, float]:
        """Whether that design is certified, and the least bound that holds for it."""
        try:
            settled, feedback = self.redesign(fitted, bound)
        except LEQGError as error:
            log_fallback("A design for the advice failed", error)
            return False, math.inf
        held = settled.certifier.bound(feedback)[0]
        return held < settled.gamma, held

    def _certified_gamma(self, fitted: FittedProblem, held: float) -> float | None:
        """The gain moves with γ, and so does the bound that holds."""
        for _ in range(_TRIES):
            if held == math.inf:
                return None
            gamma = float(f"{rounded_up(_HEADROOM * held, 3):.3g}")
            holds, held = self._held(fitted, RequestedGamma(gamma, False))
            if holds:
                return gamma
            held *= 1 + _HEADROOM / 10
        return None

    def _certified(self, fitted: FittedProblem) -> str | None:
        """Empty if it is certified at the user's bound, or else words for a bound that is."""
        holds, held = self._held(fitted, self.bound)
        if holds:
            return ""
        if held == math.inf and not self.bound.relative and self.bound.value < math.inf:
            held = self._held(fitted, UNBOUNDED)[1]
        gamma = self._certified_gamma(fitted, held)
        return None if gamma is None else f", with gamma={gamma:g}"

    def _on_gamma(self, held: float) -> str:
        if (gamma := self._certified_gamma(self.fitted, held)) is not None:
            return f"This data supports a larger gamma, {gamma:g}."
        if held < math.inf and self._held(self.fitted, UNBOUNDED)[0]:
            return "With gamma=inf, which asks for stability alone, it holds."
        return ""

    def _on_weights(self) -> str:
        for factor in _CONTROL_WEIGHT_FACTORS:
            if (
                bound := self._certified(self.fitted.with_control_weight_times(factor))
            ) is not None:
                return f"A gentler controller is certified: multiply R by {factor:g}{bound}."
        return ""

    def _on_lags(self, comparison: Comparison, held: float) -> str:
        if comparison.design_is_adequate():
            return ""
        for typed, fitted in self._with_more_lags():
            if held < math.inf:
                bound = "" if self._held(fitted, self.bound)[0] else None
            else:
                bound = self._certified(fitted)
            if bound is not None:
                return f"{comparison.likely_cause()} Pass lags={typed}{bound}, which is certified."
            if held == math.inf and (weights := replace(self, fitted=fitted)._on_weights()):
                return f"{comparison.likely_cause()} Pass lags={typed}. {weights}"
        return ""

    def _with_more_lags(self) -> Iterator[tuple[str, FittedProblem]]:
        fitted = self.fitted
        options = {
            '"auto"': None,
            str(fitted.certifier.model.memory.lags): fitted.certifier.model.memory.lags,
        }
        for typed, lags in options.items():
            try:
                other = fitted.with_lags(lags)
            except LEQGError as error:
                log_fallback("A fit with more lags failed", error)
                continue
            if other.fit.layout.lags > fitted.fit.layout.lags:
                yield typed, other
