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
    """One unbroken run, in arrays of (signals, time).

    `disturbances` has no rows if none was recorded. If the run continues the episode before, after
    some dropped rows, the `gap` is their number. If the plant is known to have rested,
    `earlier_controls` are those of the rows before the first, and it rested under their first
    column. `from_rest` turns them into `unrecorded` rows.
    """

    measured: Array
    controls: Array
    disturbances: Array
    dt: float | bool
    labels: Labels
    gap: int | None = None
    full_state: bool = False
    earlier_controls: Array | None = None
    unrecorded: int = 0

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        return self.measured, self.controls, self.disturbances

    @property
    def transitions(self) -> int:
        return max(self.measured.shape[1] - 1, 0)

    def part(self, start: int, stop: int | None, gap: int | None = None) -> "Episode":
        y, u, w = (array[:, start:stop] for array in self.arrays)
        part = replace(self, measured=y, controls=u, disturbances=w, gap=gap)
        return replace(part, earlier_controls=None, unrecorded=0) if start else part

    def from_rest(self) -> "Episode":
        """Put any earlier controls in front, in rows whose other signals repeat the first."""
        if self.earlier_controls is None:
            return self
        count = self.earlier_controls.shape[1]
        y, u, w = (np.pad(one.astype(float), [(0, 0), (count, 0)], "edge") for one in self.arrays)
        u[:, :count] = self.earlier_controls
        added = replace(self, measured=y, controls=u, disturbances=w)
        return replace(added, earlier_controls=None, unrecorded=count)

    def aligned(self, initial: Array | None, inputs_first: bool) -> "Episode":
        """Give each row the control that follows its measurement, and a new run its `initial`."""
        y, u, w = self.arrays
        earlier = None if initial is None or self.gap is not None else initial[:, None]
        if not inputs_first:
            return replace(self, earlier_controls=earlier)
        if u.shape[1] != y.shape[1]:
            raise DataError(
                "inputs_first=True takes one control for each measurement. With one measurement "
                "more, the first comes before any control, so leave it out."
            )
        earlier = None if earlier is None else np.hstack([earlier, u[:, :1]])
        return replace(self, controls=u[:, 1:], disturbances=w[:, 1:], earlier_controls=earlier)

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
