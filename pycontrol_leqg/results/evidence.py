"""The evidence that a log gives on a learned controller."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import control as ct

from ..errors import warn
from ..loop.systems import Model
from ..numerics.matrices import Array
from .certificate import Certificate
from .diagnostics import Diagnostics


@dataclass(frozen=True)
class Evidence:
    """The parts of a controller that come from its log.

    `model` gives the plant without integrators, and `plausible` some other plants that fit the
    data. `sizes` are the standard deviations of [y; u].
    """

    operating_point: ct.OperatingPoint
    certificate: Certificate | None
    diagnostics: Diagnostics | None
    model: Callable[[], ct.StateSpace]
    sizes: Array
    plausible: Callable[[], Sequence[Model]] | None = None

    @property
    def warning(self) -> str:
        """The certificate's statement, unless it holds and the log passed every check."""
        if self.certificate is None or self.diagnostics is None:
            return ""
        is_sound = self.certificate.holds and not self.diagnostics.failed_checks
        return "" if is_sound else self.certificate.statement

    def announced(self) -> "Evidence":
        if self.warning:
            warn(self.warning)
        return self
