"""The H∞ bound and the margins, as the user asked for them."""

import math
from dataclasses import dataclass

from ...errors import ProblemError
from . import arguments


@dataclass(frozen=True)
class RequestedGamma:
    """The H∞ bound as it was asked for: `value` itself, or that multiple of the smallest."""

    value: float
    relative: bool

    @classmethod
    def parse(cls, gamma: float | None, relative_gamma: float | None) -> "RequestedGamma":
        if (gamma is None) == (relative_gamma is None):
            raise ProblemError(
                "Give exactly one of gamma (the H-infinity bound; inf for LQR) and relative_gamma "
                "(a multiple of the smallest feasible bound, such as 1.5)."
            )
        if gamma is not None:
            return cls(arguments.number(gamma, "gamma", infinite=True), False)
        return cls(arguments.number(relative_gamma, "relative_gamma", 1.0, infinite=True), True)


#: No bound at all.
UNBOUNDED = RequestedGamma(math.inf, False)


def required_disk(gain_margin: float | None, phase_margin: float | None) -> float:
    """Return the smallest disk margin that gives both margins, or zero if neither is asked for."""
    disk = 0.0
    if gain_margin is not None:
        factor = arguments.number(gain_margin, "gain_margin, a factor and not in dB,", 1.0)
        disk = 2 * (factor - 1) / (factor + 1)
    if phase_margin is not None:
        degrees = arguments.number(phase_margin, "phase_margin, in degrees,", below=90.0)
        disk = max(disk, 2 * math.tan(math.radians(degrees) / 2))
    return disk


def disk_keywords(disk: float) -> str:
    """Return the keywords that ask for a little less than this disk margin, which is below 2."""

    def rounded_down(value: float) -> float:
        step = 10.0 ** (math.floor(math.log10(value)) - 2)
        return math.floor(value / step) * step

    gain, phase = 1 + rounded_down(2 * disk / (2 - disk)), math.degrees(2 * math.atan(disk / 2))
    return f"gain_margin={gain:.12g}, phase_margin={rounded_down(phase):.3g}"
