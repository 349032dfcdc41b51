"""The rows of a log that stay in memory, and the one fit of a process model to them."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..data.block import Block
from ..data.episode import Episode
from ..data.stream import flatten
from ..data.trajectories import Data
from ..numerics.matrices import Array
from ..problem.inputs.signals import Labels
from ..results.diagnostics import Finding
from .accounts.rule import with_open_accounts
from .process.order_search import Request
from .process.process_fit import ProcessFit
from .process.record import Run, is_held, runs_of

# Of a longer log, only the first episodes are kept, with about so many values. That is 64 MB.
_KEPT_VALUES = 8_000_000
# A process model takes about a second for each entry.
_FEW_ENTRIES = 4


@dataclass(frozen=True)
class Log:
    """An `excerpt` from all over the record, and any episodes that were `kept` whole.

    `sizes` are the standard deviations of [y; u] over the whole record. The `corrections` are
    findings that have been put right in these rows.
    """

    labels: Labels
    dt: float | bool
    excerpt: Block
    sizes: Array
    full_state: bool
    kept: Sequence[Episode] = ()
    request: Request = field(default_factory=Request)
    corrections: Sequence[Finding] = ()

    @cached_property
    def episodes(self) -> Sequence[Episode]:
        if self.kept:
            return self.kept
        counts = np.cumsum([len(self.labels.measured), len(self.labels.controls)])
        y, u, w = np.split(self.excerpt.signals, counts)
        edges = np.append(np.flatnonzero(self.excerpt.starts), y.shape[1]).tolist()
        whole = Episode(y, u, w, self.dt, self.labels)
        return [whole.part(start, end) for start, end in itertools.pairwise(edges)]

    @cached_property
    def runs(self) -> list[Run]:
        return runs_of(self.episodes)

    @cached_property
    def ranges(self) -> Array:
        """The range of each control, which unlike its deviation ignores when a step came."""
        extremes = [
            pick(one.controls, axis=1) for one in self.episodes for pick in (np.min, np.max)
        ]
        # A long log's later rows were not kept, and no range is less than this.
        least = 2 * self.sizes[len(self.labels.measured) :]
        ranges: Array = np.maximum(np.ptp(extremes, axis=0), least)
        return ranges

    @property
    def is_small(self) -> bool:
        """Whether a process model is quick to fit, and has all the inputs."""
        labels = self.labels
        return (
            len(labels.measured) * len(labels.controls) <= _FEW_ENTRIES and not labels.disturbances
        )

    @cached_property
    def is_step_test(self) -> bool:
        return sum(len(run.changes) for run in self.runs) == 1 or is_held(self.runs)

    @cached_property
    def process_fit(self) -> ProcessFit:
        return with_open_accounts(ProcessFit.of(self.runs, self.request))


def keeping(data: Data, kept: list[Episode]) -> Iterator[Episode]:
    """Yield the data's episodes, and copy the first of them to `kept`."""
    room = _KEPT_VALUES
    for episode in flatten(data):
        if room > 0 and episode.transitions:
            signals = sum(map(len, episode.arrays))
            part = episode.part(0, max(room // signals, 2), episode.gap)
            # A generator may fill the same arrays again.
            y, u, w = (np.array(one, dtype=float) for one in part.arrays)
            kept.append(replace(part, measured=y, controls=u, disturbances=w))
            room -= y.shape[1] * signals
        yield episode
