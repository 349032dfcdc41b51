"""A bounded stretch of the data, and the excerpt that stands in for a record of any length."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..numerics.matrices import Array

Mask = NDArray[np.bool_]
Columns = slice | NDArray[np.intp]

#: A block has so many new samples, which is a few megabytes.
FRESH = 8192
#: It repeats so many of the block before. That is more than any model's lags, and six times the
#: slowest average's time constant.
REPEATED = 640
# A batch of about this many values stays in the cache while it is factored.
_BATCH_VALUES = 2**17
# A batch has at least so many samples, or the calls would take longer than the work.
_SHORTEST_BATCH = 256


@dataclass(frozen=True)
class Block:
    """Episodes end to end, as the columns of `signals`, whose rows are [y; u; w].

    A column that is not `fresh` repeats the block before, to give the others their past. `number`
    is the block's place in the stream. Regressions take `origin` off the signals, which keeps
    large offsets from costing digits.
    """

    signals: Array
    origin: Array
    starts: Mask
    fresh: Mask
    number: int = 0

    @cached_property
    def age(self) -> NDArray[np.intp]:
        """The number of steps of its own episode that come before each column."""
        index = np.arange(len(self.starts))
        return index - np.maximum.accumulate(index * self.starts)

    def centered(self) -> Array:
        return self.signals - self.origin[:, None]

    def pieces(self) -> Iterator["Block"]:
        """Yield a joined block as blocks of the usual size."""
        if len(self.starts) <= REPEATED + FRESH:
            yield self
            return
        for start in range(0, len(self.starts), FRESH):
            index = np.arange(max(start - REPEATED, 0), min(start + FRESH, len(self.starts)))
            starts, fresh = (
                self.starts[index] | (index == index[0]),
                self.fresh[index] & (index >= start),
            )
            yield Block(self.signals[:, index[0] : index[-1] + 1], self.origin, starts, fresh)

    def predictable(self, lags: int) -> Mask:
        """Mark the fresh columns that have `lags` steps before them."""
        return self.fresh & (self.age >= lags)

    def counts(self, most_lags: int) -> NDArray[np.intp]:
        """Count the predictable columns, for each number of lags from 0."""
        by_age = np.bincount(np.minimum(self.age[self.fresh], most_lags), minlength=most_lags + 1)
        return by_age[::-1].cumsum()[::-1]


def batches(chosen: Mask, width: int) -> Iterator[Columns]:
    """Yield the `chosen` columns in batches, for a regression of this `width`."""
    every, length = np.flatnonzero(chosen), max(_BATCH_VALUES // width, _SHORTEST_BATCH)
    for first in range(0, len(every), length):
        part = every[first : first + length]
        yield slice(part[0], part[-1] + 1) if part[-1] - part[0] == len(part) - 1 else part


def earlier(columns: Columns, lag: int) -> Columns:
    if isinstance(columns, slice):
        return slice(columns.start - lag, columns.stop - lag)
    return columns - lag


def joined(blocks: Sequence[Block]) -> Block:
    """Join blocks into one. Where two were neighbours, their episode carries on."""
    skips = [0]
    for before, block in itertools.pairwise(blocks):
        skips.append(int(np.argmax(block.fresh)) if block.number == before.number + 1 else 0)
    signals, starts, fresh = (
        np.concatenate(
            [getattr(block, name)[..., skip:] for block, skip in zip(blocks, skips, strict=True)],
            axis=-1,
        )
        for name in ("signals", "starts", "fresh")
    )
    return Block(signals, blocks[0].origin, starts, fresh)


class Excerpt:
    """A sample of at most `size` blocks, spread evenly over a record of unknown length."""

    def __init__(self, size: int) -> None:
        self._size, self._stride = size, 1
        self._kept: list[Block] = []

    def add(self, block: Block) -> None:
        if block.number % self._stride == 0:
            self._kept.append(block)
            if len(self._kept) > self._size:
                self._kept, self._stride = self._kept[::2], 2 * self._stride

    def block(self) -> Block:
        return joined(self._kept)
