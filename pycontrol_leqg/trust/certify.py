"""From a confidence set and a gain to a certificate."""

import math

from ..linalg.game import BalancedGain
from ..linalg.search import edge
from ..results.certificate import Certificate
from ..results.diagnostics import Diagnostics
from .confidence import ConfidenceSet
from .worst_case import WorstCase

# Shrinking the set further than this would take over a million times the data.
SMALLEST_RADIUS = 1e-3


def certify(
    region: ConfidenceSet,
    K: BalancedGain,
    gamma: float,
    confidence: float,
    diagnostics: Diagnostics,
    recorded_w: bool,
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
            + why_not_white(diagnostics, recorded_w),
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


def why_not_white(diagnostics: Diagnostics, recorded_w: bool) -> str:
    remedy = (
        'pass lags="auto"' if diagnostics.lags == 1 else f"try more lags than {diagnostics.lags}"
    )
    if recorded_w:
        remedy += ", and leave out the recorded disturbances, whose past a controller cannot see"
    return (
        f"The residuals are correlated ({diagnostics.residuals.strongest}), so the controller may "
        f"fail on the real plant. If the measured signals are not the whole state, {remedy}. "
        "A nonlinear plant, or a start-up transient in the log, can also do this."
    )


def _rounded_up(value: float, digits: int) -> float:
    unit = 10.0 ** (math.floor(math.log10(value)) - digits + 1)
    return math.ceil(value / unit) * unit
