"""The certificate of a controller, on the plausible plants of a log's model."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import control as ct
import numpy as np

from ..errors import ConvergenceError, fallback
from ..identification.arx.plausible import rank_for
from ..identification.model import AnySamples, LogModel
from ..loop.stability_margins import UNSTABLE, MarginFigures
from ..loop.stack import PEAK_TOLERANCE
from ..problem.problem import period_of
from ..results.certificate import Certificate, Details
from ..results.evidence import Evidence
from ..results.margins import Margins
from .feedback import Feedback
from .statement import Claim

# A fixed seed, so that the same data gives the same answer.
_SEED = 0
# A controller keeps so many plants for the band in its plot,
_SHOWN = 60
# unless each has more coefficients than this.
_MAX_SHOWN_COEFFICIENTS = 2000
#: A norm that only steers a choice is found to this share.
ROUGH_TOLERANCE = 1e-3

_RIVAL_FAILS = (
    "From a few steps, an ARX model cannot show the slow paths between loops, so the loop was "
    'also tried on a process model. Use autotune, or method="process" without lags.'
)


class _Stability(NamedTuple):
    """Whether enough loops are stable, their share, and the `cause` if a rival model decided."""

    passes: bool
    share: float
    cause: str = ""


@dataclass(frozen=True)
class Certifier:
    """A judge of any controller for the bound `gamma`, on the plausible plants of a `model`.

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
        """The place, among the sorted plants, of the one that decides the certificate."""
        return rank_for(self.confidence, len(self.plants))

    def other_plants(self) -> AnySamples:
        """Draw other plausible plants, so that a search cannot tune itself to these."""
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
        if self.gamma < math.inf or self.model.obstacle:
            return self.bound(feedback) < self.gamma
        return self._stability(feedback).passes

    def bound(self, feedback: Feedback) -> float:
        """Return the least bound that holds with the confidence."""
        return math.inf if self.model.obstacle else self._judged(feedback)[0]

    def _judged(self, feedback: Feedback) -> tuple[float, _Stability]:
        bound, stable = _least_bound(feedback, self.plants, self.rank)
        stability = self._stability(feedback, stable)
        return bound if stability.passes else math.inf, stability

    def _stability(self, feedback: Feedback, stable: np.ndarray | None = None) -> _Stability:
        """Count the stable loops, unless those that are `stable` are known, and try any rival."""
        stable = feedback.stable(self.plants) if stable is None else stable
        if stable.sum() > self.rank and (others := self._rival_plants):
            also = feedback.stable(others)
            if also.sum() <= rank_for(self.confidence, len(others)):
                return _Stability(False, float(also.mean()), _RIVAL_FAILS)
        return _Stability(bool(stable.sum() > self.rank), float(stable.mean()))

    def certificate(
        self, feedback: Feedback, advice: Callable[[bool, float], str], disk: float = 0.0
    ) -> Certificate:
        """Return a certificate that holds if the loop meets the bound and the `disk` margin.

        `advice` is told whether it holds, and the least bound that does.
        """
        if obstacle := self.model.obstacle:
            return self._unknown(obstacle)
        try:
            return self._certificate(feedback, advice, disk)
        except ConvergenceError as error:
            return self._unknown(f"nothing is known about the real loop. {error}")

    def _unknown(self, reason: str) -> Certificate:
        details = Details(math.inf, f"The certificate does not hold: {reason}", Margins(UNSTABLE))
        return Certificate(False, self.confidence, 0.0, details)

    def _certificate(
        self, feedback: Feedback, advice: Callable[[bool, float], str], disk: float
    ) -> Certificate:
        diagnostics, is_lazy = self.model.diagnostics, self.gamma == math.inf and not disk
        bound, stability = (
            (math.inf, self._stability(feedback)) if is_lazy else self._judged(feedback)
        )
        claim = Claim(self.confidence, self.gamma, disk, stability.share, diagnostics)
        sweep = partial(feedback.margins, self.plants, self.rank, self.period)
        if is_lazy and stability.passes:
            # It holds whatever the norms and the margins are, so they wait until they are read.
            norms = partial(_least_bound, feedback, self.plants, self.rank)
            texts = advice(True, bound), self.model.assumptions()
            details = partial(_later_details, claim, norms, sweep, texts)
            return Certificate(True, self.confidence, stability.share, details)
        margins = sweep() if bound < math.inf else UNSTABLE
        holds = claim.holds(bound, margins)
        texts = (
            (stability.cause, "")
            if stability.cause
            else (advice(holds, bound), self.model.assumptions())
        )
        return Certificate(
            holds, self.confidence, stability.share, claim.details(bound, margins, *texts)
        )


def _least_bound(feedback: Feedback, plants: AnySamples, rank: int) -> tuple[float, np.ndarray]:
    """Return the norm of that `rank` among the loops, and which loops are stable."""
    peaks = feedback.norms(plants, rank)
    return float(np.sort(peaks.norms)[rank]) * (1 + PEAK_TOLERANCE), peaks.stable


def _later_details(
    claim: Claim,
    norms: Callable[[], tuple[float, np.ndarray]],
    sweep: Callable[[], MarginFigures],
    texts: tuple[str, str],
) -> Details:
    """Sweep a loop that is known to be stable. If the sweep gives up, no figure is claimed."""
    with fallback("A stable loop gets no bound and no margins", ConvergenceError):
        if (bound := norms()[0]) < math.inf:
            return claim.details(bound, sweep(), *texts)
    return claim.without_figures(*texts)


def rounded_up(value: float, digits: int) -> float:
    unit = 10.0 ** (math.floor(math.log10(value)) - digits + 1)
    return math.ceil(value / unit) * unit
