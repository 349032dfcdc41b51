"""The words of a certificate: the verdict and what to do, and then the figures and assumptions."""

import math
from dataclasses import dataclass

from ..loop.stability_margins import UNSTABLE, MarginFigures
from ..plotting import percent
from ..results.certificate import DOUBTFUL, PROBABLY_UNSTABLE, Details
from ..results.diagnostics import Diagnostics
from ..results.margins import Margins


@dataclass(frozen=True)
class Claim:
    """A bound `gamma` and a `disk` margin, for a loop that is stable on a `share` of the plants."""

    confidence: float
    gamma: float
    disk: float
    share: float
    diagnostics: Diagnostics

    def holds(self, bound: float, margins: MarginFigures) -> bool:
        return bound < self.gamma and margins.disk >= self.disk

    def details(
        self, bound: float, margins: MarginFigures, advice: str, assumptions: str
    ) -> Details:
        """Return the details, for the least `bound` and the `margins` that can be claimed."""
        verdict, figures = self._verdict(bound, margins)
        return Details(bound, self._text(verdict, advice, figures, assumptions), Margins(margins))

    def without_figures(self, advice: str, assumptions: str) -> Details:
        verdict = f"The certificate holds: {self._sure}, the loop is stable."
        figures = "The frequency sweep gave up, so no bound and no margin is claimed."
        return Details(
            math.inf, self._text(verdict, advice, figures, assumptions), Margins(UNSTABLE)
        )

    def _text(self, verdict: str, advice: str, figures: str, assumptions: str) -> str:
        paragraphs = (verdict, self.diagnostics.finding_texts, advice), (figures, assumptions)
        return "\n".join(" ".join(filter(None, parts)) for parts in paragraphs).strip()

    @property
    def _sure(self) -> str:
        return f"with {100 * self.confidence:.10g}% confidence"

    def _verdict(self, bound: float, margins: MarginFigures) -> tuple[str, str]:
        """Return the verdict, and a sentence with the figures that it leaves out."""
        sure, is_bounded = self._sure, self.gamma < math.inf
        share = f"stable on {percent(self.share)} of the plants that fit the data"
        kept = (
            f"with a disk margin of {margins.disk:.2g} (gains of {margins.gain[0]:.2g} to "
            f"{margins.gain[1]:.2g}, or {margins.phase:.0f} degrees)"
        )
        claim = f"the H-infinity bound gamma = {self.gamma:.4g}"
        if self.holds(bound, margins):
            if not is_bounded:
                return f"The certificate holds: {sure}, the loop is stable, {kept}.", ""
            verdict = f"The certificate holds: {sure}, {claim} is met, down to {bound:.4g}."
            return verdict, f"The loop is {share}, {kept}."
        if bound < math.inf:
            missed = f"Only the bound is in doubt: {claim} is met on the fitted model alone."
            if margins.disk < self.disk:
                missed = (
                    f"Its margin of {margins.disk:.3f} is under {self.disk:.3f}, half the margin "
                    "that was asked for."
                )
            verdict = f"The certificate does not hold, but the loop is stable, {sure}. {missed}"
            return verdict, f"The loop is {share}, {kept}."
        if self.share >= DOUBTFUL:
            return f"The certificate does not hold: the loop is {share}, which is too few.", ""
        if "tone" in self.diagnostics.findings:
            return "The certificate does not hold: a tone keeps it from judging the loop.", ""
        verdict = f"The controller is {PROBABLY_UNSTABLE} on the real plant. Do not run it."
        return verdict, f"The certificate does not hold: the loop is {share}."
