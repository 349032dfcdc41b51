"""Advice on how to get a certificate. Each change to the design is tried before it is advised."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..certification.causes import Comparison
from ..certification.certifier import ROUGH_TOLERANCE, rounded_up
from ..certification.feedback import Feedback
from ..errors import LEQGError, log_fallback, silenced
from ..identification.arx.plausible import PlantSamples
from ..identification.arx.validation import UNTHINNED
from ..numerics.bisection import edge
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
# The plants' spread falls as 1/√samples. This share of it is a million times the data.
_SMALLEST_SHARE = 1e-3
# So many bisections find the samples to about 10%.
_HALVINGS = 7
# That is an estimate, so it takes only so many plants.
_PLANT_SAMPLES = 100
# A new record gives a slightly different fit. Advising this many times the samples that would just
# pass is enough for about four records in five.
_NEXT_RECORD = 1.2


@dataclass(frozen=True)
class Adviser:
    """The advice for a certificate that fails. `redesign` repeats the user's design at a bound."""

    fitted: FittedProblem
    bound: RequestedGamma | None
    redesign: Callable[[FittedProblem, RequestedGamma | None], tuple[FittedProblem, Feedback]]

    def __call__(self, feedback: Feedback, held: float) -> str:
        """Return the advice for a controller for which only the bound `held` holds."""
        diagnostics = self.fitted.model.diagnostics
        if "tone" in diagnostics.findings and held == math.inf:
            return ""
        comparison = Comparison(self.fitted.model.validation, diagnostics)
        with silenced():
            advice = [self._on_lags(comparison, held), self._on_gamma(held)]
            needed = (
                None if diagnostics.failed_checks else self._samples_needed(feedback, comparison)
            )
            is_far = needed is None or needed > _PRACTICAL * diagnostics.samples
            advice.append("" if any(advice) else self._on_weights())
        if needed is not None and not (is_far and any(advice)):
            advice.append(
                f"About {needed:,.0f} samples (there are {diagnostics.samples:,}) or more dither "
                "would help."
            )
        if comparison.needs_past_disturbances():
            advice.append(
                "A controller cannot see past disturbances, so leave out the recorded ones."
            )
        return " ".join(filter(None, advice)) or (
            "More lags, a larger R and a larger gamma were tried, and do not help. Record again, "
            "with more dither or larger steps, and near one operating point."
        )

    def _samples_needed(self, feedback: Feedback, comparison: Comparison) -> float | None:
        """Estimate the samples that would narrow the plants enough. None if no number would."""
        certifier, model = self.fitted.certifier, self.fitted.model.validation
        plants = certifier.plants.first(_PLANT_SAMPLES)
        assert isinstance(plants, PlantSamples)
        # Where the extra memory is only noise, more data would take it away too.
        is_adequate = comparison.design_is_adequate()
        truth = comparison.without_extra_memory() if is_adequate else plants.center
        rank = math.ceil((certifier.rank + 1) / len(certifier.plants) * len(plants)) - 1

        def would_pass(share: float) -> bool:
            shrunk = plants.shrunk(share, truth, model.estimate.definite_noise)
            if certifier.gamma == math.inf:
                return bool(feedback.stable(shrunk).sum() > rank)
            norms = feedback.norms(shrunk, rank, ROUGH_TOLERANCE).norms
            return bool(np.sort(norms)[rank] < certifier.gamma)

        if not would_pass(_SMALLEST_SHARE):
            return None
        growth = _NEXT_RECORD / edge(would_pass, _SMALLEST_SHARE, 1.0, _HALVINGS) ** 2
        fitted, samples = growth * model.estimate.samples, self.fitted.fit.estimate.samples
        thinned = max(fitted - UNTHINNED, 0) * (model.stride - 1)
        return rounded_up(max(growth * samples, fitted + thinned), 2)

    @property
    def _is_bounded(self) -> bool:
        return self.bound is not None and self.bound.value < math.inf

    def _held(self, fitted: FittedProblem, bound: RequestedGamma | None) -> tuple[bool, float]:
        """Return whether that design is certified, and any least bound that holds for it."""
        try:
            settled, feedback = self.redesign(fitted, bound)
            if not self._is_bounded:
                return settled.certifier.passes(feedback), math.inf
            held = settled.certifier.bound(feedback)
        except LEQGError as error:
            log_fallback("A design for the advice failed", error)
            return False, math.inf
        return held < settled.gamma, held

    def _certified_gamma(self, fitted: FittedProblem, held: float) -> float | None:
        """Return a γ that is certified, by iteration, as the gain moves with γ."""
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
        """Return "" if the user's bound is certified, words for a bound that is, or else None."""
        holds, held = self._held(fitted, self.bound)
        if holds:
            return ""
        if held == math.inf and self.bound and self._is_bounded and not self.bound.relative:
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
        fitted, most = self.fitted, self.fitted.model.validation.memory.lags
        for typed, lags in (('"auto"', None), (str(most), most)):
            try:
                other = fitted.with_lags(lags)
            except LEQGError as error:
                log_fallback("A fit with more lags failed", error)
                continue
            if other.fit.layout.lags > fitted.fit.layout.lags:
                yield typed, other
