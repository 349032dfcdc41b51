"""One unbroken run, as the rest of the package reads it."""

from dataclasses import dataclass, replace

import numpy as np

from ..errors import DataError
from ..numerics.matrices import Array
from ..problem.inputs.signals import Labels

# A fit takes memory as the square of this number, and time as its cube.
_MAX_SIGNALS = 2000


def require_few_signals(count: int) -> None:
    if count > _MAX_SIGNALS:
        raise DataError(
            f"The data has {count:,} signals, and the limit is {_MAX_SIGNALS:,}. If the log is the "
            "wrong way round, transpose it: arrays are (signals, time), and a table has a column "
            "for each signal."
        )


@dataclass(frozen=True)
class Episode:
    """Arrays of (signals, time). `disturbances` has no rows if none was recorded.

    If it is the run of the episode before, after some dropped rows, the `gap` is their number.
    """

    measured: Array
    controls: Array
    disturbances: Array
    dt: float | bool
    labels: Labels
    gap: int | None = None
    full_state: bool = False

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        return self.measured, self.controls, self.disturbances

    @property
    def transitions(self) -> int:
        return max(self.measured.shape[1] - 1, 0)

    def part(self, start: int, stop: int | None, gap: int | None = None) -> "Episode":
        y, u, w = (array[:, start:stop] for array in self.arrays)
        return replace(self, measured=y, controls=u, disturbances=w, gap=gap)

    def require_finite(self) -> None:
        groups = (self.labels.measured, self.labels.controls, self.labels.disturbances)
        for array, names in zip(self.arrays, groups, strict=True):
            # A sum needs no memory, and is finite only if every term is.
            if np.isfinite(array.sum()) or np.isfinite(array).all():
                continue
            sample, signal = np.argwhere(~np.isfinite(array.T))[0]
            raise DataError(
                f"Signal {names[signal]!r} is not finite (NaN or inf) at sample {sample}. If the "
                "run was diverging, record under a stabilizing gain. For missing values, use "
                "Trajectories.from_frame, which splits the log there."
            )
