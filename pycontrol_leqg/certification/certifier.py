"""The certificate of a controller, on the plausible plants of a log's model."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import control as ct
import numpy as np

from ..identification.arx.plausible import rank_for
from ..identification.model import AnySamples, LogModel
from ..loop.stability_margins import UNSTABLE, MarginFigures
from ..loop.stack import PEAK_TOLERANCE
from ..plotting import percent
from ..problem.problem import period_of
from ..results.certificate import Certificate
from ..results.evidence import Evidence
from ..results.margins import Margins
from .feedback import Feedback

# A fixed seed, so that the same data gives the same answer.
_SEED = 0
# A loop that is stable on less than this share of the plants is said to be probably unstable.
_PROBABLY_UNSTABLE = 0.5
# A controller keeps so many plants for the band in its plot,
_SHOWN = 60
# unless each has more coefficients than this.
_MAX_SHOWN_COEFFICIENTS = 2000
#: A norm that only steers a choice is found to this share.
ROUGH_TOLERANCE = 1e-3

_RIVAL_FAILS = (
    "From a few steps, a model with lags cannot show the slow paths between loops, so the loop was "
    'also tried on a process model. Use autotune, or method="process" without lags.'
)


@dataclass(frozen=True)
class Certifier:
    """Judges any controller for the bound `gamma`, on the same plausible plants of a `model`.

    The controller reads one row of the log in so many, its `stride`. Its loop must also be stable
    on the plants of any `rival` model, which is sought only if the certificate would hold.
    """

    model: LogModel
    confidence: float
    gamma: float = math.inf
    stride: int = 1
    rival: Callable[[], LogModel | None] | None = None

    @property
    def period(self) -> float:
        return period_of(self.model.log.dt) * self.stride

    @cached_property
    def plants(self) -> AnySamples:
        return self.model.plausible_plants(self.confidence, _SEED, self.stride)

    @cached_property
    def _rival_plants(self) -> AnySamples | None:
        rival = self.rival() if self.rival else None
        return rival.plausible_plants(self.confidence, _SEED, self.stride) if rival else None

    @property
    def rank(self) -> int:
        """The place of the plant that decides, among the sorted plants."""
        return rank_for(self.confidence, len(self.plants))

    def other_plants(self) -> AnySamples:
        """Draw others, for a search that must not tune itself to the certifier's own."""
        return self.model.plausible_plants(self.confidence, _SEED + 1, self.stride)

    def evidence(self, certificate: Certificate, system: Callable[[], ct.StateSpace]) -> Evidence:
        """Return what a controller keeps of the log. `system` makes the fitted plant."""
        model = self.model
        is_shown = not model.obstacle and self.plants.size <= _MAX_SHOWN_COEFFICIENTS
        shown = self.plants.first(_SHOWN).systems if is_shown else None
        return Evidence(
            model.operating_point(), certificate, model.diagnostics, system, model.log.sizes, shown
        )

    def passes(self, feedback: Feedback) -> bool:
        return self.bound(feedback) < self.gamma

    def bound(self, feedback: Feedback) -> float:
        """Return the least bound that holds with the confidence."""
        return math.inf if self.model.obstacle else self._judged(feedback)[0]

    def _judged(self, feedback: Feedback) -> tuple[float, float, bool]:
        """Return the `bound`, the share of stable loops, and whether the `rival` decided."""
        peaks = feedback.norms(self.plants, self.rank)
        least, stable = np.sort(peaks.norms)[self.rank] * (1 + PEAK_TOLERANCE), peaks.stable
        if least < math.inf and (others := self._rival_plants):
            rank = rank_for(self.confidence, len(others))
            if (also := feedback.norms(others, rank, ROUGH_TOLERANCE).stable).sum() <= rank:
                return math.inf, float(also.mean()), True
        return float(least), float(stable.mean()), False

    def certificate(
        self, feedback: Feedback, remarks: Callable[[bool, float], str], disk: float = 0.0
    ) -> Certificate:
        """One that holds if the loop meets the bound, and keeps that `disk` margin.

        `remarks` is told whether it holds, and the least bound that does.
        """
        if obstacle := self.model.obstacle:
            statement = f"The certificate does not hold: {obstacle}"
            return Certificate(False, self.confidence, math.inf, 0.0, statement, Margins(UNSTABLE))
        bound, stability, fails_rival = self._judged(feedback)
        margins = UNSTABLE
        if bound < math.inf:
            margins = feedback.margins(self.plants, self.rank, self.period)
        holds = bound < self.gamma and margins.disk >= disk
        verdict = self._verdict(holds, bound, stability, margins, disk)
        parts = [_RIVAL_FAILS] if fails_rival else [remarks(holds, bound), self.model.assumptions()]
        statement = " ".join(filter(None, [verdict, self.model.diagnostics.finding_texts, *parts]))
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
        if "tone" in self.model.diagnostics.findings:
            return "The certificate does not hold: a tone keeps it from judging the loop."
        return (
            f"The controller is probably unstable on the real plant: it is {share}. Do not run "
            "it. The certificate does not hold."
        )

    @property
    def sure(self) -> str:
        return f"with {100 * self.confidence:.10g}% confidence"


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
