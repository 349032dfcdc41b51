"""The statement of how far a learned controller can be trusted."""

import math
import textwrap
from dataclasses import dataclass, field

from ..linalg.basics import Array
from ..linalg.search import edge
from .confidence import ConfidenceSet
from .diagnostics import Diagnostics
from .worst_case import WorstCase

# Shrinking the set further than this would take over a million times the data.
SMALLEST_RADIUS = 1e-3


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
    _statement: str = field(compare=False)

    def __str__(self) -> str:
        return textwrap.fill(self._statement, 96, break_on_hyphens=False)

    __repr__ = __str__


def certify(
    region: ConfidenceSet, K: Array, gamma: float, confidence: float, diagnostics: Diagnostics
) -> Certificate:
    """Judge the balanced gain K."""
    claim = f"the H-infinity bound gamma = {gamma:.4g}" if gamma < math.inf else "stability"
    plants = f"every plant in the {100 * confidence:g}% confidence set"
    assumptions = "This is a large-sample statement, for a linear plant with white noise."
    if not diagnostics.white:
        return Certificate(
            False,
            confidence,
            math.inf,
            f"The certificate does not hold: nothing is proven for the {100 * confidence:g}% "
            "confidence set, which assumes a linear plant with white noise. "
            + why_not_white(diagnostics),
        )
    worst_case = WorstCase(region, K)
    proven = worst_case.proven_bound(gamma)
    if proven <= gamma and proven < math.inf:
        statement = f"The certificate holds: {claim} is met by {plants}, down to {proven:.4g}."
        return Certificate(True, confidence, proven, f"{statement} {assumptions}")
    radius = edge(lambda r: worst_case.estimate(r)[0] < gamma, SMALLEST_RADIUS, 1.0, steps=7)
    return Certificate(
        False,
        confidence,
        proven,
        f"The certificate does not hold: {claim} is met on the fitted model, but is not proven for "
        f"{plants}. {advice(diagnostics.samples, radius, proven)} robust=True may need less. "
        + assumptions,
    )


def advice(samples: int, radius: float, proven: float) -> str:
    """What would help, where the set must shrink to `radius`, as it does with 1/√samples."""
    if radius > SMALLEST_RADIUS:
        needed = _rounded_up(1.1 * samples / radius**2, 2)
        more = f"About {needed:,.0f} samples (there are {samples:,}) or more dither would help"
    else:
        more = "No practical number of samples would do without more dither or a larger gamma"
    if proven == math.inf:
        return f"{more}; on this data the nominal gain is proven for no gamma, however large."
    return f"{more}; this data proves a larger gamma, {_rounded_up(proven, 3):g}."


def why_not_white(diagnostics: Diagnostics) -> str:
    remedy = (
        'pass lags="auto"' if diagnostics.lags == 1 else f"try more lags than {diagnostics.lags}"
    )
    if diagnostics._recorded_w:
        remedy += ", and leave out the recorded disturbances, whose past a controller cannot see"
    return (
        f"The residuals are correlated ({diagnostics._strongest}), so the controller may fail on "
        f"the real plant. If the measured signals are not the whole state, {remedy}. A nonlinear "
        "plant, or a start-up transient in the log, can also do this."
    )


def _rounded_up(value: float, digits: int) -> float:
    unit = 10.0 ** (math.floor(math.log10(value)) - digits + 1)
    return math.ceil(value / unit) * unit
