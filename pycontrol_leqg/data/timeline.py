"""The places of a log's episodes on one clock, for cutting it and drawing it."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from ..errors import DataError
from ..numerics.matrices import Array
from ..plotting import Trace
from .episode import Episode

# A time this near to a row, in periods, is that row's.
_ROUNDING = 1e-6


def placed(episodes: Iterable[Episode]) -> Iterator[tuple[int, Episode]]:
    """Yield each episode with its first row's number.

    Gaps count, and new runs follow straight on.
    """
    row = 0
    for episode in episodes:
        row += episode.gap or 0
        yield row, episode
        row += episode.measured.shape[1]


def span(episodes: Iterable[Episode], start: float, stop: float) -> list[Episode]:
    """Return the parts of the episodes from the time `start` until just before `stop`."""
    parts: list[Episode] = []
    length = 0.0
    for row, episode in placed(episodes):
        count, period = episode.measured.shape[1], float(episode.dt)
        first, last = (
            math.ceil(np.clip(time / period - row - _ROUNDING, 0, count)) for time in (start, stop)
        )
        if first < last:
            parts.append(episode.part(first, last, episode.gap if parts else None))
        length = (row + count - 1) * period
    if not any(part.transitions for part in parts):
        raise DataError(
            f"No two rows lie between {start:g} and {stop:g}. Times count from the first row, and "
            f"the last is at {length:g}."
        )
    return parts


def traces(episodes: Iterable[Episode], signals: Iterable[Array]) -> list[Trace]:
    """Return the traces to draw of those `signals`, which are one array for each episode."""
    return [
        Trace(row * float(episode.dt), float(episode.dt), values)
        for (row, episode), values in zip(placed(episodes), signals, strict=True)
    ]
