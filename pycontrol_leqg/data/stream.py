"""One pass over any amount of data, in blocks."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property

import numpy as np

from ..errors import DataError
from ..numerics.floating_point import unguarded
from ..numerics.matrices import Array
from ..problem.inputs.signals import Labels
from ..problem.problem import Timebase, period_of
from .block import FRESH, REPEATED, Block, Excerpt, joined
from .episode import Episode, require_few_signals
from .reading import clock
from .trajectories import Data, Trajectories, episodes_of

# The blocks that are kept: this many from the start (the head), and as many from all over (the
# excerpt).
_KEPT = 4

# Fourth powers of anything larger would overflow.
_LARGEST = 1e60

# A run diverges if its last eighth swings this many times as far as its first,
_GROWTH = 1e6
# and this many times as far as all before it, so that a late step does not count.
_STILL_GROWING = 3
# That test needs so many samples, for two in each eighth.
_MIN_PROBES = 16
# It looks at no more than these, so that it costs nothing on a long run.
_MAX_PROBES = 128


def flatten(data: object) -> Iterator[Episode]:
    if isinstance(data, Trajectories):
        yield from map(Episode.from_rest, episodes_of(data))
    elif isinstance(data, Episode):
        yield data
    elif isinstance(data, Iterable) and not (
        isinstance(data, str | bytes | Mapping) or hasattr(data, "shape")
    ):
        for item in unguarded(data):
            yield from flatten(item)
    else:
        raise DataError(
            f"The data must be Trajectories, or a list or generator of them, not "
            f"{type(data).__name__}. See Trajectories, and its from_frame and from_response."
        )


class Stream:
    """The episodes of `data`, read once. Only the first is touched until a block is asked for."""

    def __init__(self, data: Data | Iterable[Episode], progress: bool = False) -> None:
        episodes = flatten(data)
        first = next(episodes, None)
        if first is None:
            raise DataError("There is no data: no episodes. (A generator can be read only once.)")
        self.labels, self.dt, self.full_state = first.labels, first.dt, first.full_state
        self._names = first.labels.measured + first.labels.controls + first.labels.disturbances
        require_few_signals(len(self._names))
        self._excerpt = Excerpt(_KEPT)
        self._unread = self._packed(itertools.chain([first], episodes))
        if progress:
            total = data.states.shape[1] if isinstance(data, Trajectories) else None
            self._unread = _with_progress_bar(self._unread, total)

    @cached_property
    def head(self) -> Block:
        """The start of the record, or all of it unless it has tens of thousands of samples."""
        blocks = list(itertools.islice(self._unread, _KEPT))
        if not blocks:
            raise DataError("Too few samples: every episode is empty.")
        for block in blocks:
            self._excerpt.add(block)
        return joined(blocks)

    def tail(self) -> Iterator[Block]:
        """Yield the blocks after the head."""
        for block in self._unread:
            self._excerpt.add(block)
            yield block

    def excerpt(self) -> Block:
        """Return as many samples as the head has, from all over what has been read."""
        return self._excerpt.block()

    def _packed(self, episodes: Iterable[Episode]) -> Iterator[Block]:
        """Yield full blocks, however long the episodes are."""
        width, origin, number = REPEATED + FRESH, None, 0
        signals, starts = np.empty((len(self._names), width)), np.zeros(width, dtype=bool)
        first = used = REPEATED

        def finished() -> Block:
            nonlocal origin
            if origin is None:
                origin = signals[:, first:used].mean(axis=1)
            index = np.arange(first, used)
            opening = starts[first:used] | (index == first)
            return Block(signals[:, first:used].copy(), origin, opening, index >= REPEATED, number)

        for count, episode in enumerate(episodes, start=1):
            require_alike(episode, self.labels, self.dt, f"Episode {count}", "the first")
            self.dt = episode.dt if self.dt is True else self.dt
            self.full_state &= episode.full_state
            require_bounded(episode)
            done, length = 0, episode.transitions + 1
            while episode.transitions and done < length:
                room = min(width - used, length - done)
                self._copy(episode, done, signals[:, used : used + room])
                starts[used], done, used = done == 0, done + room, used + room
                if used == width:
                    yield finished()
                    signals[:, :REPEATED] = signals[:, -REPEATED:]
                    starts[:REPEATED], starts[REPEATED:] = starts[-REPEATED:], False
                    first, used, number = 0, REPEATED, number + 1
        if used > REPEATED:
            yield finished()

    def _copy(self, episode: Episode, start: int, columns: Array) -> None:
        top, length = 0, columns.shape[1]
        for array in episode.arrays:
            rows, top = columns[top : top + len(array)], top + len(array)
            known = min(length, array.shape[1] - start)
            rows[:, :known] = array[:, start : start + known]
            if known < length:
                # The last measurement may have no input beside it. Nothing is predicted from it.
                rows[:, -1] = array[:, -1]
        if not (columns.min() > -_LARGEST and columns.max() < _LARGEST):
            episode.require_finite()
            name = self._names[int(np.argmax(np.abs(columns).max(axis=1)))]
            raise _diverging(name, f"beyond {_LARGEST:.0e}")


def require_alike(episode: Episode, labels: Labels, dt: Timebase, name: str, other: str) -> None:
    """Raise unless the episode has the labels and the period of the `other` data."""
    if (
        dt is not True
        and episode.dt is not True
        and abs(episode.dt / period_of(dt) - 1) > clock.SAME_PERIOD
    ):
        raise DataError(
            f"{name} has dt = {episode.dt:g}, but {other} has dt = {dt:g}. Resample them to one "
            "period: read each with resample=True and the same dt."
        )
    for kind, prefix in (("measured", "x["), ("controls", "u["), ("disturbances", "w[")):
        ours, theirs = getattr(labels, kind), getattr(episode.labels, kind)
        unnamed = any(names and names[0] == f"{prefix}0]" for names in (ours, theirs))
        renamed = [one.casefold() for one in ours] != [one.casefold() for one in theirs]
        if len(ours) != len(theirs) or (renamed and not unnamed):
            raise DataError(
                f"{name} has the signals {list(theirs)} where {other} has {list(ours)}. Every "
                "episode needs the same signals in the same order."
            )


def _with_progress_bar(blocks: Iterator[Block], total: int | None) -> Iterator[Block]:
    from tqdm.auto import tqdm

    with tqdm(total=total, unit=" samples", unit_scale=True, desc="Reading") as bar:
        for block in blocks:
            yield block
            bar.update(int(block.fresh.sum()))


def require_bounded(episode: Episode) -> None:
    """Refuse a run that grew a millionfold and was still growing when it ended."""
    length = episode.measured.shape[1]
    if length < _MIN_PROBES:
        return
    stride = length // _MAX_PROBES + 1
    sampled = episode.measured[:, (length - 1) % stride :: stride]
    swing = np.abs(sampled.astype(float) - episode.measured[:, :1])
    eighth = swing.shape[1] // 8
    early = swing[:, : eighth + 1].max(axis=1)
    before, late = swing[:, :-eighth].max(axis=1), swing[:, -eighth:].max(axis=1)
    growing = (
        (early > 0)
        & (late > _GROWTH * early)
        & (late > _STILL_GROWING * before)
        & np.isfinite(late)
    )
    if growing.any():
        signal = int(np.argmax(np.where(growing, late, 0)))
        raise _diverging(
            episode.labels.measured[signal], f"from {early[signal]:.2g} to {late[signal]:.2g}"
        )


def _diverging(name: str, how: str) -> DataError:
    return DataError(
        f"The run is diverging: {name!r} grows {how}, and its last samples would drown the rest. "
        "Record under a stabilizing gain, or in short episodes (episode_length)."
    )
