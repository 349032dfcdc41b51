"""The statement of how far a learned controller can be trusted."""

import textwrap
from dataclasses import dataclass, field


@dataclass(frozen=True, repr=False)
class Certificate:
    """Whether the H∞ bound holds for every plant in the confidence set.

    Attributes
    ----------
    holds : bool
    confidence : float
        The probability that the set contains the true plant, for a linear plant with white
        noise and a long record.
    gamma : float
        The smallest bound that is proven on the whole set; inf if there is none.

    Examples
    --------
    >>> data = lq.collect_data(ct.ss(0.9, 1, 1, 0, dt=1), 2000, G=1, noise_cov=0.1, rng=0)
    >>> certificate = lq.learn_from_data(data, 3, Q=1, R=1).certificate
    >>> certificate.holds, certificate.gamma < 3
    (True, True)
    """

    holds: bool
    confidence: float
    gamma: float
    statement: str = field(compare=False)

    def __str__(self) -> str:
        return textwrap.fill(self.statement, 96, break_on_hyphens=False)

    __repr__ = __str__
