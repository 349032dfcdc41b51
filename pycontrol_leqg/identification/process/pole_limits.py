"""Limits on a process model's poles, beyond which they could follow any drift or noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...numerics.matrices import Array
from .entry import Entry, Orders

# A time constant is at least this share of a row, below which it is only more dead time,
_SHORTEST = 0.02
#: and at most this many records long, where it is an integrator.
SLOWEST = 100.0
# Among several entries it is at most this, or a weak one would follow the drift, with any gain.
_SLOWEST_OF_SEVERAL = 2.0
# A zero could all but cancel a pole of any slowness, and so give any steady gain. Such a pole must
# be quicker than the record, or within this factor of the slowest that a model without zeros has.
_SLOWER_WITH_A_ZERO = 3.0
# A pair of poles has at least this damping, as a sharper resonance needs an ARX model.
_LEAST_DAMPING = 0.01
# It decays by e within this share of the record,
_RING_DOWN = 0.5
#: unless it has this damping, and hardly rings.
NO_RINGING = 0.7
# Beyond one radian a row, the least damping rises as this power of the frequency.
_ALIASED = 4
# A refit keeps at least this share of the best fit's least damping.
_DAMPING_KEPT = 0.5


@dataclass(frozen=True)
class PoleLimits:
    """Limits on an entry's summed time constants and on its damping, for a record's length."""

    length: int
    longest: float
    longest_with_a_zero: float = math.inf
    damping: float = _LEAST_DAMPING

    @classmethod
    def of(cls, length: int, is_one_loop: bool) -> "PoleLimits":
        return cls(length, (SLOWEST if is_one_loop else _SLOWEST_OF_SEVERAL) * length)

    def beside_a_zero(self, plain: Entry) -> float:
        """Return the longest time constant beside a zero, given a `plain` fit without one."""
        return max(self.length, _SLOWER_WITH_A_ZERO * float(plain.times[0]))

    def for_refits(self, best: Sequence[Entry]) -> list["PoleLimits"]:
        """Return limits under which no refit gains a resonance that the `best` fit lacks."""
        damping = min(NO_RINGING, *(_DAMPING_KEPT * one.damping for one in best))
        return [
            replace(self, damping=damping, longest_with_a_zero=self.beside_a_zero(one))
            for one in best
        ]

    def _longest(self, structure: Orders) -> float:
        return min(self.longest, self.longest_with_a_zero if structure.zeros else math.inf)

    def bounds(self, structure: Orders) -> Array:
        """Return the lowest and the highest values of a `Denominator`'s logarithms."""
        count = structure.poles - structure.integrates
        bounds: Array = np.log([[_SHORTEST] * count, [self._longest(structure)] * count])
        bounds[0, 1::2] = math.log(_LEAST_DAMPING)
        return bounds

    def kept(self, structure: Orders, logs: list[float]) -> tuple[float, ...]:
        """Move the logarithms into those limits that bounds cannot state.

        A resonance must die away within the record, and be slow enough for the rows to show. It is
        the sum of the time constants that is limited, as several slow lags are slower than one.
        """
        total = math.exp(logs[-1]) if len(logs) % 2 else 0.0
        for at in range(1, len(logs), 2):
            time = logs[at - 1]
            slow = time - math.log(_RING_DOWN * self.length)
            quick = math.log(_LEAST_DAMPING) - _ALIASED * time
            needed = max(slow, quick, math.log(self.damping))
            logs[at] = max(logs[at], min(needed, math.log(NO_RINGING)))
            total += 2 * math.exp(time + logs[at])
        if (excess := total / self._longest(structure)) > 1:
            logs[::2] = [time - math.log(excess) for time in logs[::2]]
        return tuple(logs)
