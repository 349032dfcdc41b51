"""A log made ready for a fit by simulation: gaps bridged, spikes out, and rows averaged."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import median_filter

from ...data.episode import Episode
from ...numerics.matrices import TINY, Array

# A gap is bridged if it is at most this share of the log's rows.
_LONGEST_GAP = 0.1
# A spike stands this many times the usual change between rows away from its neighbors,
_SPIKE = 5.0
# where the usual change leaves out this share of the largest.
_UNUSUAL = 0.01
# It is at most two rows long, which a median of so many takes out.
_MEDIAN = 5
# A bend is a kink for as far as it is over this many times the usual one.
_KINK = 4.0
# A control is held if it changes in less than this share of the rows.
_HELD = 0.02
# Rows are averaged down to about so many where the controls are held, which keeps a fit quick.
_FEW_ROWS = 2000
# No fit takes more rows than this. Of a longer log, it takes the part where the controls move most.
_MAX_ROWS = 12_000
# Averaging must leave this share of each control's variance, or it would hide the dynamics.
_KEPT_VARIANCE = 0.97
# They are also averaged over a third of the rows for which a slow sensor holds its noise, which a
# short autoregression then covers. That hold may be up to so many,
_LONGEST_HOLD = 60
# if that undoes this share of the signal's changes, where it would undo a half by itself,
_UNDONE = 0.25
# and if so many rows are left.
_MIN_AVERAGED = 100
# With fewer steps between its levels, a signal may be a quick plant's, with no noise.
_FEWEST_COUNTS = 3
#: A run needs so many rows to tell more than its own offset and initial state.
SHORTEST_RUN = 15
# Each run slows the fit, so it takes only so many of the longest.
_MAX_RUNS = 12
# With one step, a plant's own motion can be told from its response only if the rows before the step
# are this share of all.
_LEAD = 0.08
#: With so many steps it can be told in any case.
FEW_STEPS = 15


@dataclass(frozen=True)
class Run:
    """Unbroken controls `u`, with the signals `y`. A row that was not recorded has no `weight`.

    If it `rested`, the user has said that the plant was at rest under the first row's controls.
    """

    y: Array
    u: Array
    weight: Array
    rested: bool = False

    def __len__(self) -> int:
        return len(self.weight)

    @cached_property
    def changes(self) -> np.ndarray:
        """The rows at which a control has a new value."""
        return np.flatnonzero(np.diff(self.u).any(axis=0)) + 1

    @property
    def lead(self) -> int:
        return int(self.changes[0]) if self.changes.size else len(self)

    @property
    def starts_soon(self) -> bool:
        """Whether it has few steps, and too few rows before them to show a free response."""
        return 0 < len(self.changes) < FEW_STEPS and self.lead < _LEAD * len(self)

    @property
    def may_move(self) -> bool:
        """Whether an initial state can be fitted. Otherwise the plant is taken to be at rest."""
        return not self.rested and (not self.starts_soon or self.changes[-1] >= _LEAD * len(self))

    def part(self, rows: slice) -> "Run":
        rested = self.rested and not rows.start
        return Run(self.y[:, rows], self.u[:, rows], self.weight[rows], rested)

    def after_rest(self, controls: Array) -> "Run":
        """Put a row in front, in which the plant rests under those controls."""
        y, u = np.hstack([self.y[:, :1], self.y]), np.column_stack([controls, self.u])
        return Run(y, u, np.append(0.0, self.weight), rested=True)

    def averaged(self, stride: int) -> "Run":
        """Average an odd number of rows, with y centered on its u's start. No step is split."""
        if stride == 1:
            return self
        edges = np.arange((self.lead - 1) % stride + 1 - stride, len(self), stride)

        def sums(values: Array, shift: int) -> Array:
            return np.add.reduceat(values, np.maximum(edges - shift, 0), axis=-1)

        ones, half = np.ones(len(self)), stride // 2
        # A first block with no rows of its own repeats the first row, which must not count twice.
        weight = sums(self.weight, half) / stride * np.append(edges[1:] > half, True)
        weight[-1] = min(weight[-1], 1.0)
        starts = self.u[:, np.maximum(edges, 0)]
        moves = self.u - np.repeat(starts, sums(ones, 0).astype(int), axis=1)
        y, u = sums(self.y, half) / sums(ones, half), starts + sums(moves, 0) / sums(ones, 0)
        return Run(y, u, weight, self.rested)


def runs_of(episodes: Sequence[Episode]) -> list[Run]:
    """Join episodes into runs, across gaps with the same controls on both sides."""
    groups: list[list[Run]] = []
    longest = _LONGEST_GAP * sum(episode.transitions for episode in episodes)
    for episode in episodes:
        y, u = (np.asarray(one, dtype=float) for one in (episode.measured, episode.controls))
        u = np.hstack([u, u[:, -1:]]) if u.shape[1] < y.shape[1] else u
        last, gap = groups[-1][-1] if groups else None, episode.gap
        if last is None or gap is None or gap > longest or (last.u[:, -1] != u[:, 0]).any():
            groups.append([])
        elif gap:
            line = np.linspace(last.y[:, -1], y[:, 0], gap + 2)[1:-1].T
            groups[-1].append(Run(line, np.repeat(u[:, :1], gap, axis=1), np.zeros(gap)))
        weight = 1.0 * (np.arange(y.shape[1]) >= episode.unrecorded)
        groups[-1].append(Run(y, u, weight, rested=episode.unrecorded > 0))

    def joined(group: list[Run]) -> Run:
        y, u, weight = map(
            np.hstack, zip(*((one.y, one.u, one.weight) for one in group), strict=True)
        )
        return Run(y, u, weight, group[0].rested)

    return [*map(joined, groups)]


def without_spikes(run: Run) -> Run:
    if len(run) < SHORTEST_RUN:
        return run
    y = run.y.copy()
    for signal in y:
        changes = np.abs(np.diff(signal))
        usual = changes[changes <= np.quantile(changes, 1 - _UNUSUAL)]
        smooth = median_filter(signal, _MEDIAN, mode="mirror")
        is_spike = np.abs(signal - smooth) > _SPIKE * (math.sqrt(np.mean(usual**2)) or math.inf)
        signal[is_spike] = smooth[is_spike]
    return replace(run, y=y)


def with_kinks_discounted(run: Run, floors: Array) -> Run:
    """Weigh averaged rows down where a signal has a kink, which averaging rounds as a lag would."""
    bends = np.abs(np.diff(run.y, 2, prepend=run.y[:, :1], append=run.y[:, -1:]))
    usual = np.maximum(np.median(bends, axis=1), floors + TINY)[:, None]
    # An average is off by up to an eighth of the bend, and the noise is 0.6 of the usual one.
    errors = np.maximum(bends / usual - _KINK, 0).max(axis=0) / 8 / 0.6
    return replace(run, weight=run.weight / (1 + errors**2))


def longest_runs(runs: Iterable[Run]) -> list[Run]:
    usable = [run for run in runs if len(run) >= SHORTEST_RUN]
    return sorted(usable, key=lambda run: (not run.changes.size, -len(run)))[:_MAX_RUNS]


def _noise_hold(runs: Sequence[Run]) -> int:
    """Return the rows for which a sensor repeats its noise, as each change is then half undone."""
    changes, holds = np.hstack([np.diff(run.y) for run in runs])[:, :_MAX_ROWS], [1]
    for signal in changes:
        products = np.correlate(np.append(signal, np.zeros(_LONGEST_HOLD)), signal)
        dips = (products[1:-2] + products[3:]) / 2 - products[2:-1]
        holds += [int(dips.argmax()) + 2] * bool(dips.max() > _UNDONE * products[0])
    return max(holds)


def resolution(signal: Array) -> float:
    """Return the usual step between a signal's levels, if it keeps returning to them."""
    steps = np.diff(np.unique(signal))
    return float(np.median(steps)) if _FEWEST_COUNTS <= len(steps) < len(signal) / 2 else 0.0


def is_held(runs: Sequence[Run]) -> bool:
    """Whether the controls seldom change, as in a step test."""
    return sum(len(run.changes) for run in runs) < _HELD * sum(map(len, runs))


def stride_for(runs: Sequence[Run]) -> int:
    """Return how many rows to average.

    Under feedback, an average mixes cause and effect, so only held controls get a long one.
    """
    rows = sum(map(len, runs))
    stride = round(rows / (_FEW_ROWS if is_held(runs) else _MAX_ROWS)) | 1
    stride = max(stride, min(_noise_hold(runs) // 3, rows // _MIN_AVERAGED) | 1)
    variances = sum(run.u.var(axis=1) * len(run) for run in runs)
    while stride > 1:
        kept = sum(run.averaged(stride).u.var(axis=1) * len(run) for run in runs)
        if np.all(kept >= _KEPT_VARIANCE * variances):
            break
        stride = stride // 2 | 1
    return stride


def liveliest(runs: Sequence[Run], most: int = _MAX_ROWS) -> list[Run]:
    """Return about `most` rows in all, from where the controls move most."""
    total, parts = sum(map(len, runs)), []
    for run in runs:
        length = max(len(run) * most // total, SHORTEST_RUN)
        if length >= len(run):
            parts.append(run)
            continue
        sizes = np.ptp(run.u, axis=1, keepdims=True)
        moves = np.cumsum((np.abs(np.diff(run.u)) / np.where(sizes, sizes, 1)).sum(axis=0))
        # A move counts if it has some rows before it, and time for the response.
        moves, before = np.append(0.0, moves), math.ceil(2 * _LEAD * length)
        scores = moves[length // 2 :][: len(run) - length + 1] - moves[: len(run) - length + 1]
        best = int(np.argmax(scores))
        first = int(np.searchsorted(moves, moves[best], "right"))
        start = int(np.clip(first - before, 0, len(run) - length))
        parts.append(run.part(slice(start, start + length)))
    return parts
