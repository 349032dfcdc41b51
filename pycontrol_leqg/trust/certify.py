"""From the richer model and a controller to a certificate."""

import math
from functools import cached_property

import numpy as np

from ..numerics.bisection import edge
from ..results.certificate import Certificate
from ..results.diagnostics import Diagnostics
from .causes import Comparison
from .loops import Feedback, Loops
from .plausible import Plants, draw_plants, rank_for
from .richer_model import UNTHINNED, Finding, Inconclusive, RicherModel
from .sweep import NORM_TOLERANCE, Outcomes, sweep

# A fixed seed, so that the same data gives the same answer.
_SEED = 0
_PROBABLY_UNSTABLE = 0.5

# The samples to advise are found by bisection on the plants' spread, to about 10%. The spread falls
# as 1/√samples, so _SMALLEST_SHARE of it is a million times the data.
_SMALLEST_SHARE, _HALVINGS = 1e-3, 7
_ADVICE_DRAWS, _ADVICE_TOLERANCE = 100, 1e-3
# A new record gives a slightly different fit. Advising this many times the samples that would just
# pass is enough for about four records in five.
_NEXT_RECORD = 1.2


class Judge:
    """Judges any controller for the bound `gamma`, on the same plausible plants."""

    def __init__(
        self, finding: Finding, diagnostics: Diagnostics, gamma: float, confidence: float
    ) -> None:
        self.finding, self.gamma, self.confidence = finding, gamma, confidence
        self._diagnostics = diagnostics

    def at_bound(self, gamma: float) -> "Judge":
        return Judge(self.finding, self._diagnostics, gamma, self.confidence)

    @property
    def _model(self) -> RicherModel:
        assert isinstance(self.finding, RicherModel)
        return self.finding

    @cached_property
    def _plants(self) -> Plants:
        return draw_plants(self._model, self.confidence, _SEED)

    def other_plants(self) -> Plants:
        """Independent draws, for a search that must not tune itself to the judge's own."""
        return draw_plants(self._model, self.confidence, _SEED + 1)

    def passes(self, feedback: Feedback) -> bool:
        return self._bound(feedback)[0] < self.gamma

    def _bound(self, feedback: Feedback) -> tuple[float, Outcomes]:
        rank = rank_for(self.confidence, len(self._plants))
        outcomes = sweep(Loops(self._plants, feedback), rank)
        return float(np.sort(outcomes.norms)[rank] * (1 + NORM_TOLERANCE)), outcomes

    def certificate(self, feedback: Feedback) -> Certificate:
        confidence, gamma = self.confidence, self.gamma
        if isinstance(self.finding, Inconclusive):
            statement = (
                "The certificate does not hold: the data cannot show that the model is adequate, "
                f"so nothing is known about the real loop. {self.finding.reason}"
            )
            return Certificate(False, confidence, math.inf, 0.0, statement)
        bound, outcomes = self._bound(feedback)
        stability = float(outcomes.stable.mean())
        claim = f"the H-infinity bound gamma = {gamma:.4g}" if gamma < math.inf else "stability"
        sure = f"with {100 * confidence:.10g}% confidence"
        share = f"stable on {math.floor(1000 * stability) / 10:g}% of the plants that fit the data"
        if bound < gamma:
            verdict = (
                f"The certificate holds: {sure}, {claim} is met, down to {bound:.4g}. "
                f"The loop is {share}."
            )
        elif stability < _PROBABLY_UNSTABLE:
            verdict = (
                f"The controller is probably unstable on the real plant: it is {share}. Do not run "
                f"it. The certificate does not hold. {self._what_would_help(feedback, bound)}"
            )
        else:
            verdict = (
                f"The certificate does not hold: {claim} is met on the fitted model, but not "
                f"{sure}. The loop is {share}. {self._what_would_help(feedback, bound)}"
            )
        return Certificate(
            bound < gamma, confidence, bound, stability, f"{verdict} {self._assumptions()}"
        )

    def _assumptions(self) -> str:
        model = self._model
        kept = f"{model.memory.lags} lags" + " and slow averages" * bool(
            model.memory.time_constants
        )
        return (
            "This is a large-sample statement, for a linear plant that does not change, under "
            "filtered white noise like that in the record. A memory of up to "
            f"{model.examined} steps was examined, and the plants have {kept}."
        )

    def _what_would_help(self, feedback: Feedback, bound: float) -> str:
        comparison = Comparison(self._model, self._diagnostics)
        needed = self._samples_needed(feedback, comparison)
        advice = []
        if not comparison.design_is_adequate() and (needed is None or not self._diagnostics.white):
            advice.append(comparison.likely_cause())
        if needed is not None:
            advice.append(
                f"About {needed:,.0f} samples (there are {self._diagnostics.samples:,}) or more "
                "dither would help, and robust=True may need less."
            )
        elif not advice:
            advice.append(
                "No practical number of samples would do, without more dither or a larger gamma."
            )
        if bound < math.inf:
            advice.append(f"This data supports a larger gamma, {_rounded_up(bound, 3):g}.")
        return " ".join(advice)

    def _samples_needed(self, feedback: Feedback, comparison: Comparison) -> float | None:
        """The spread of the plants falls as 1/√samples. None if no spread is small enough."""
        model, plants = self._model, self._plants
        # Where the extra memory is only noise, more data would take it away too.
        truth = (
            comparison.without_extra_memory() if comparison.design_is_adequate() else plants.center
        )
        level = (rank_for(self.confidence, len(plants)) + 1) / len(plants)
        some = plants.first(_ADVICE_DRAWS)
        rank = math.ceil(level * len(some)) - 1

        def would_pass(share: float) -> bool:
            shrunk = some.shrunk(share, truth, model.estimate.definite_noise)
            outcomes = sweep(Loops(shrunk, feedback), rank, _ADVICE_TOLERANCE)
            return bool(np.sort(outcomes.norms)[rank] < self.gamma)

        if not would_pass(_SMALLEST_SHARE):
            return None
        growth = _NEXT_RECORD / edge(would_pass, _SMALLEST_SHARE, 1.0, _HALVINGS) ** 2
        fitted, samples = growth * model.estimate.samples, self._diagnostics.samples
        thinned = max(fitted - UNTHINNED, 0) * (model.stride - 1)
        return _rounded_up(max(growth * samples, fitted + thinned), 2)


def _rounded_up(value: float, digits: int) -> float:
    unit = 10.0 ** (math.floor(math.log10(value)) - digits + 1)
    return math.ceil(value / unit) * unit
