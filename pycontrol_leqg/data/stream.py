"""One pass over any amount of data, as blocks of regression rows."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from ..errors import DataError
from ..linalg.basics import Array
from ..linalg.floating_point import unguarded
from . import clock
from .episode import Episode
from .trajectories import Data, Trajectories, episodes_of

# Rows of this length stay in the cache while they are factored.
BLOCK = 4096

# Fourth powers of anything larger would overflow.
_LARGEST = 1e60
# Between the stamps of two episodes: more than any lag.
_EPISODE_GAP = 10**6

# A run diverges if its last eighth swings a million times as far as its first, and three times
# as far as all before it. That takes a few samples to tell, and a hundred or so are enough.
_GROWTH, _STILL_GROWING = 1e6, 3
_FEWEST_PROBES, _MOST_PROBES = 16, 128


class RowLayout(Protocol):
    """How a regression wants its samples written."""

    @property
    def lags(self) -> int: ...
    @property
    def row_names(self) -> tuple[str, ...]: ...
    def fill(self, rows: Array, episode: Episode, start: int) -> None: ...


@dataclass(frozen=True)
class Block:
    """Samples as the columns of `rows`. Two `stamps` differ by k only if k steps apart."""

    rows: Array
    stamps: NDArray[np.int64]


def _flatten(data: Data) -> Iterator[Episode]:
    if isinstance(data, Trajectories):
        yield from episodes_of(data)
    elif isinstance(data, Iterable) and not (
        isinstance(data, str | bytes | Mapping) or hasattr(data, "shape")
    ):
        for item in unguarded(data):
            yield from _flatten(item)
    else:
        raise DataError(
            f"The data must be Trajectories, or a list or generator of them, not "
            f"{type(data).__name__}. See Trajectories, and its from_frame and from_response."
        )


class Stream:
    """The episodes of `data`, read once."""

    def __init__(self, data: Data) -> None:
        self._rest = _flatten(data)
        first = next(self._rest, None)
        if first is None:
            raise DataError("There is no data: no episodes. (A generator can be read only once.)")
        self._ahead = [first]
        self.labels, self.dt = first.labels, first.dt
        self._total = data.inputs.shape[1] if isinstance(data, Trajectories) else None

    def first_lengths(self, samples: int) -> list[int]:
        """The transitions in each of the episodes that hold the first `samples`."""
        total = self._ahead[0].transitions
        while total < samples:
            # A generator may refill the same arrays for its next episode.
            self._ahead[-1] = self._ahead[-1].copy()
            episode = next(self._rest, None)
            if episode is None:
                break
            self._ahead.append(episode)
            total += episode.transitions
        return [episode.transitions for episode in self._ahead]

    def blocks(self, layout: RowLayout, progress: bool) -> Iterator[Block]:
        """Full blocks, however long the episodes are. No row spans two episodes."""
        if not progress:
            yield from self._blocks(layout)
            return
        from tqdm.auto import tqdm

        with tqdm(total=self._total, unit=" samples", unit_scale=True, desc="Reading") as bar:
            for block in self._blocks(layout):
                yield block
                bar.update(len(block.stamps))

    def _blocks(self, layout: RowLayout) -> Iterator[Block]:
        def empty() -> Block:
            return Block(np.empty((len(layout.row_names), BLOCK)), np.empty(BLOCK, np.int64))

        block, used, stamp = empty(), 0, 0
        for number, episode in enumerate(self._episodes(), start=1):
            self._require_alike(episode, number)
            _require_bounded(episode)
            t, stop = layout.lags - 1, episode.transitions
            while t < stop:
                span = slice(used, min(BLOCK, used + stop - t))
                rows = block.rows[:, span]
                layout.fill(rows, episode, t)
                if not (rows.min() > -_LARGEST and rows.max() < _LARGEST):
                    episode.require_finite()
                    names = layout.row_names
                    raise _diverging(names[int(np.argmax(np.abs(rows).max(axis=1)))], "beyond 1e60")
                block.stamps[span] = stamp + np.arange(t, t + rows.shape[1])
                t, used = t + rows.shape[1], span.stop
                if used == BLOCK:
                    yield block
                    block, used = empty(), 0
            stamp += stop + _EPISODE_GAP
        if used:
            yield Block(block.rows[:, :used], block.stamps[:used])

    def _episodes(self) -> Iterator[Episode]:
        # Popping lets go of each episode once it has been read.
        ahead = (self._ahead.pop(0) for _ in range(len(self._ahead)))
        return itertools.chain(ahead, self._rest)

    def _require_alike(self, episode: Episode, number: int) -> None:
        if episode.dt is not True:
            if self.dt is not True and abs(episode.dt / self.dt - 1) > clock.SAME_PERIOD:
                raise DataError(
                    f"Episode {number} has dt = {episode.dt:g}, but earlier ones have "
                    f"dt = {self.dt:g}. Resample them to one sampling period."
                )
            self.dt = episode.dt if self.dt is True else self.dt
        for kind, prefix in (("measured", "x["), ("controls", "u["), ("disturbances", "w[")):
            ours, theirs = getattr(self.labels, kind), getattr(episode.labels, kind)
            unnamed = any(names and names[0] == f"{prefix}0]" for names in (ours, theirs))
            renamed = [name.casefold() for name in ours] != [name.casefold() for name in theirs]
            if len(ours) != len(theirs) or (renamed and not unnamed):
                raise DataError(
                    f"Episode {number} has the signals {list(theirs)} where the first has "
                    f"{list(ours)}. Every episode needs the same signals in the same order."
                )


def _require_bounded(episode: Episode) -> None:
    """Refuse a run that grew a millionfold and was still growing when it ended."""
    length = episode.measured.shape[1]
    if length < _FEWEST_PROBES:
        return
    stride = length // _MOST_PROBES + 1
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
        "Record under a stabilizing gain, or in short episodes."
    )
