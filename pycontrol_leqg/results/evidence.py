"""What the data says about a learned controller."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import control as ct

from ..numerics.matrices import Array, Matrices
from ..problem.problem import Problem
from .certificate import Certificate
from .diagnostics import Diagnostics


@dataclass(frozen=True)
class Evidence:
    """`fitted` is the plant without integrators, and `sizes` the standard deviations of [y; u].

    `plausible` gives some other plants that fit the data.
    """

    operating_point: ct.OperatingPoint
    certificate: Certificate
    diagnostics: Diagnostics
    fitted: Problem
    sizes: Array
    plausible: Callable[[], Sequence[Matrices]] | None = None
