"""From the validation model and a controller to a certificate."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..identification.arx.plausible import PlantSamples, rank_for, sample_plants
from ..identification.arx.validation import UNTHINNED, Finding, Inconclusive, ValidationModel
from ..identification.process.plausible import ProcessFinding, ProcessSamples
from ..loop.stability_margins import UNSTABLE, MarginFigures
from ..loop.stack import PEAK_TOLERANCE
from ..loop.systems import Model
from ..numerics.bisection import edge
from ..plotting import percent
from ..results.certificate import Certificate
from ..results.diagnostics import Diagnostics
from ..results.margins import Margins
from .causes import Comparison
from .feedback import AnySamples, Feedback
from .step_check import SLOW_PATHS, StepCheck

# A fixed seed, so that the same data gives the same answer.
_SEED = 0
# A loop that is stable on less than this share of the plants is said to be probably unstable.
_PROBABLY_UNSTABLE = 0.5
# A controller keeps so many plants for the band in its plot,
_SHOWN = 60
# unless they have more coefficients than this.
_MAX_SHOWN_COEFFICIENTS = 2000

# The samples to advise are found from the plants' spread, which falls as 1/√samples. This share of
# it is a million times the data.
_SMALLEST_SHARE = 1e-3
# So many bisections find them to about 10%.
_HALVINGS = 7
# Advice is an estimate, so it takes only so many plants,
_ADVICE_PLANT_SAMPLES = 100
# and finds their norms to this share.
_ADVICE_TOLERANCE = 1e-3
# A new record gives a slightly different fit. Advising this many times the samples that would just
# pass is enough for about four records in five.
_NEXT_RECORD = 1.2


@dataclass(frozen=True)
class Certifier:
    """Judges any controller for the bound `gamma`, on the same plausible plants.

    `period` is the time between the controller's samples, which is `stride` of the log's.
    """

    finding: Finding | ProcessFinding
    diagnostics: Diagnostics
    gamma: float
    confidence: float
    period: float
    stride: int = 1
    step_check: StepCheck | None = None

    def at_bound(self, gamma: float) -> "Certifier":
        return replace(self, gamma=gamma)

    @property
    def obstacle(self) -> str | None:
        """Why nothing can be certified, if that is so."""
        if misleading := [one.text for one in self.diagnostics.troubles if one.misleads]:
            return (
                "the log would mislead any model, so nothing is known about the real loop. "
                + misleading[0]
            )
        if isinstance(self.finding, Inconclusive):
            return (
                "the data cannot show that the model is adequate, so nothing is known about the "
                f"real loop. {self.finding_texts or self.finding.reason}"
            )
        return None

    @property
    def finding_texts(self) -> str:
        return " ".join(trouble.text for trouble in self.diagnostics.troubles)

    @property
    def model(self) -> ValidationModel:
        assert isinstance(self.finding, ValidationModel)
        return self.finding

    def _sampled(self, seed: int) -> AnySamples:
        plants = (
            self.finding.samples(self.confidence, seed, self.stride)
            if isinstance(self.finding, ProcessFinding)
            else replace(sample_plants(self.model, self.confidence, seed), stride=self.stride)
        )
        ranges = [one.gains for one in self.diagnostics.troubles if one.gains is not None]
        if not ranges:
            return plants
        lowest, highest = np.min(ranges, axis=0)[:, 0], np.max(ranges, axis=0)[:, 1]
        return plants.with_gains(np.column_stack([lowest, highest]), seed)

    @cached_property
    def _plants(self) -> AnySamples:
        return self._sampled(_SEED)

    @cached_property
    def _process_plants(self) -> ProcessSamples | None:
        finding = self.step_check and self.step_check.finding
        return finding.samples(self.confidence, _SEED, self.stride) if finding else None

    @property
    def rank(self) -> int:
        """Among the sorted plants, that of the one which decides."""
        return rank_for(self.confidence, len(self._plants))

    def other_plants(self) -> AnySamples:
        """Independent draws, for a search that must not tune itself to the certifier's own."""
        return self._sampled(_SEED + 1)

    def shown_plants(self) -> Callable[[], Sequence[Model]] | None:
        """What makes some of the plausible plants, for a plot."""
        size = self.model.coefficients.size if isinstance(self.finding, ValidationModel) else 0
        if self.obstacle or size > _MAX_SHOWN_COEFFICIENTS:
            return None
        return self._plants.first(_SHOWN).systems

    def passes(self, feedback: Feedback) -> bool:
        return self.bound(feedback)[0] < self.gamma

    def bound(self, feedback: Feedback) -> tuple[float, float]:
        """The least one that holds with the confidence, and the share of loops that are stable."""
        return (math.inf, 0.0) if self.obstacle else self._judged(feedback)[:2]

    def _judged(self, feedback: Feedback) -> tuple[float, float, bool]:
        """As `bound`, with whether it is the `step_check` that the loop fails."""
        peaks = feedback.norms(self._plants, self.rank)
        least, stable = np.sort(peaks.norms)[self.rank] * (1 + PEAK_TOLERANCE), peaks.stable
        if least < math.inf and (others := self._process_plants):
            rank = rank_for(self.confidence, len(others))
            if (also := feedback.norms(others, rank, _ADVICE_TOLERANCE).stable).sum() <= rank:
                return math.inf, float(also.mean()), True
        return float(least), float(stable.mean()), False

    def certificate(
        self, feedback: Feedback, remarks: Callable[[bool, float], str], disk: float = 0.0
    ) -> Certificate:
        """One that holds if the loop meets the bound, and keeps that `disk` margin.

        `remarks` is told whether it holds, and the least bound that does.
        """
        if obstacle := self.obstacle:
            statement = f"The certificate does not hold: {obstacle}"
            return Certificate(False, self.confidence, math.inf, 0.0, statement, Margins(UNSTABLE))
        bound, stability, fails_steps = self._judged(feedback)
        margins = UNSTABLE
        if bound < math.inf:
            margins = feedback.margins(self._plants, self.rank, self.period)
        holds = bound < self.gamma and margins.disk >= disk
        verdict = self._verdict(holds, bound, stability, margins, disk)
        parts = [SLOW_PATHS] if fails_steps else [remarks(holds, bound), self.assumptions()]
        statement = " ".join(filter(None, [verdict, self.finding_texts, *parts]))
        return Certificate(holds, self.confidence, bound, stability, statement, Margins(margins))

    def _verdict(
        self, holds: bool, bound: float, stability: float, margins: MarginFigures, disk: float
    ) -> str:
        sure, share, is_bounded = self.sure, stable_share(stability), self.gamma < math.inf
        claim = f"the H-infinity bound gamma = {self.gamma:.4g}" if is_bounded else "stability"
        doubt = f"{claim} is met on the fitted model, but not {sure}. The loop is {share}."
        if holds and not is_bounded:
            return f"The certificate holds: {sure}, the loop is stable, {described(margins)}."
        if holds:
            return (
                f"The certificate holds: {sure}, {claim} is met, down to {bound:.4g}. "
                f"The loop is {share}, {described(margins)}."
            )
        if bound < math.inf:
            missed = f"Only the bound is in doubt, so it does not hold: {doubt}"
            if margins.disk < disk:
                missed = (
                    f"It does not hold, as {margins.disk:.3f} is under {disk:.3f}, half the margin "
                    "that was asked for."
                )
            shown = f"the loop is stable, {sure}, {described(margins)}"
            return f"The certificate shows that {shown}. {missed}"
        if stability >= _PROBABLY_UNSTABLE:
            return f"The certificate does not hold: {doubt}"
        if "tone" in self.diagnostics.findings:
            return "The certificate does not hold: a tone keeps it from judging the loop."
        return (
            f"The controller is probably unstable on the real plant: it is {share}. Do not run "
            "it. The certificate does not hold."
        )

    @property
    def sure(self) -> str:
        return f"with {100 * self.confidence:.10g}% confidence"

    def assumptions(self) -> str:
        if isinstance(self.finding, ProcessFinding):
            return self.finding.assumptions()
        model = self.model
        kept = f"{model.memory.lags} lags" + " and slow averages" * bool(
            model.memory.time_constants
        )
        return (
            "This is a large-sample statement, for a linear plant that does not change, under "
            "filtered white noise like that in the record, and at rest before any early step. "
            "A memory of up to "
            f"{model.examined} steps was examined, and the plants have {kept}."
        )

    def samples_needed(self, feedback: Feedback, comparison: Comparison) -> float | None:
        """The spread of the plants falls as 1/√samples. None if no spread is small enough."""
        model, plants = self.model, self._plants
        assert isinstance(plants, PlantSamples)
        # Where the extra memory is only noise, more data would take it away too.
        truth = (
            comparison.without_extra_memory() if comparison.design_is_adequate() else plants.center
        )
        level = (rank_for(self.confidence, len(plants)) + 1) / len(plants)
        some = plants.first(_ADVICE_PLANT_SAMPLES)
        rank = math.ceil(level * len(some)) - 1

        def would_pass(share: float) -> bool:
            shrunk = some.shrunk(share, truth, model.estimate.definite_noise)
            norms = feedback.norms(shrunk, rank, _ADVICE_TOLERANCE).norms
            return bool(np.sort(norms)[rank] < self.gamma)

        if not would_pass(_SMALLEST_SHARE):
            return None
        growth = _NEXT_RECORD / edge(would_pass, _SMALLEST_SHARE, 1.0, _HALVINGS) ** 2
        fitted, samples = growth * model.estimate.samples, self.diagnostics.samples
        thinned = max(fitted - UNTHINNED, 0) * (model.stride - 1)
        return rounded_up(max(growth * samples, fitted + thinned), 2)


def rounded_up(value: float, digits: int) -> float:
    unit = 10.0 ** (math.floor(math.log10(value)) - digits + 1)
    return math.ceil(value / unit) * unit


def stable_share(stability: float) -> str:
    return f"stable on {percent(stability)} of the plants that fit the data"


def described(margins: MarginFigures) -> str:
    return (
        f"with a disk margin of {margins.disk:.2g} (gains of {margins.gain[0]:.2g} to "
        f"{margins.gain[1]:.2g}, or {margins.phase:.0f} degrees)"
    )
