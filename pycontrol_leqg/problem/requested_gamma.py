"""The H∞ bound, as the user gave it."""

from dataclasses import dataclass

from ..errors import ProblemError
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
