"""The statement of how far a learned controller can be trusted."""

import textwrap
from dataclasses import dataclass, field

from .margins import Margins


@dataclass(frozen=True, repr=False)
class Certificate:
    """How the controller fares on the plants that the data leaves plausible.

    Attributes
    ----------
    holds : bool
        Whether the true loop is stable and meets the controller's bound, with that `confidence`.
        After `autotune`: whether it is stable, with at least half the disk margin asked for.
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

    holds: bool
    confidence: float
    gamma: float
    stability: float
    statement: str = field(compare=False)
    margins: Margins | None = field(default=None, compare=False)

    def __str__(self) -> str:
        return textwrap.fill(self.statement, 96, break_on_hyphens=False)

    __repr__ = __str__
