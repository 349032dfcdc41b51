"""The statement of how far a learned controller can be trusted."""

import textwrap
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from ..numerics.floating_point import guarded
from .margins import Margins

#: A loop that is stable on less than this share of the plants is unstable, or cannot be judged.
DOUBTFUL = 0.5
#: A statement has these words if it is the first. The status of a stored one is read from them.
PROBABLY_UNSTABLE = "probably unstable"


class Details(NamedTuple):
    """The parts of a certificate that take a frequency sweep of every plausible plant."""

    gamma: float
    statement: str
    margins: Margins | None


class Certificate:
    """A statement of how the controller fares on the plants that the data leaves plausible.

    Attributes
    ----------
    holds : bool
        Whether the true loop is stable and meets the controller's bound, with that `confidence`.
        After `autotune`: whether it is stable, with at least half the disk margin asked for.
        After `learn_from_data` with no bound: whether it is stable.
    status : {"holds", "doubtful", "unstable", "unknown"}
        If it does not hold, whether the loop is stable on most plausible plants, is probably
        unstable, or cannot be judged from this log.
    confidence : float
        The probability of the statement, for a linear plant and a long record.
    gamma : float
        The smallest bound that is met with that confidence; inf if there is none.
    stability : float
        The share of plausible plants on which the loop is stable. It is 0 where the data cannot
        show that any model is adequate.
    margins : Margins or None
        The disk margin that holds with that confidence, and the other margins that follow from it.
        With several measured signals, none follows for the `sensitivity`, which is then inf. It is
        None in a file from release 0.2.0.

    Examples
    --------
    >>> data = lq.collect_data(ct.ss(0.9, 1, 1, 0, dt=1), 2000, G=1, noise_cov=0.1, rng=0)
    >>> certificate = lq.learn_from_data(data, 3, Q=1, R=1).certificate
    >>> certificate.holds, certificate.gamma < 3, certificate.stability
    (True, True, 1.0)
    """

    def __init__(
        self,
        holds: bool,
        confidence: float,
        stability: float,
        details: Details | Callable[[], Details],
    ) -> None:
        vars(self).update(holds=holds, confidence=confidence, stability=stability, _known=details)

    holds: bool
    confidence: float
    stability: float

    @property
    @guarded
    def _details(self) -> Details:
        known: Details | Callable[[], Details] = vars(self)["_known"]
        vars(self)["_known"] = details = known if isinstance(known, Details) else known()
        return details

    @property
    def gamma(self) -> float:
        return self._details.gamma

    @property
    def statement(self) -> str:
        return self._details.statement

    @property
    def margins(self) -> Margins | None:
        return self._details.margins

    @property
    def status(self) -> Literal["holds", "doubtful", "unstable", "unknown"]:
        if self.holds or self.stability >= DOUBTFUL:
            return "holds" if self.holds else "doubtful"
        return "unstable" if PROBABLY_UNSTABLE in self.statement else "unknown"

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A certificate cannot be changed.")

    def __getstate__(self) -> dict[str, Any]:
        # The details are far smaller than the plants that they come from.
        return {**vars(self), "_known": self._details}

    def _figures(self) -> tuple[bool, float, float, float]:
        return self.holds, self.confidence, self.gamma, self.stability

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Certificate) and self._figures() == other._figures()

    def __hash__(self) -> int:
        return hash(self._figures())

    def __str__(self) -> str:
        paragraphs = self.statement.split("\n")
        return "\n".join(textwrap.fill(one, 96, break_on_hyphens=False) for one in paragraphs)

    __repr__ = __str__
