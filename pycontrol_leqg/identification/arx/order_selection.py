"""The choice of how much the validation model remembers."""

from dataclasses import dataclass

import numpy as np

from ...data.block import Block
from .candidates import Candidates
from .regressors import Memory

#: Beyond so many lags, the averages stand for the past.
MAX_LAGS = 60
# The selection's time grows as the cube of this, and its memory as the square.
MAX_REGRESSORS = 400
# With fewer samples for each regressor, AIC takes too many.
_SAMPLES_PER_REGRESSOR = 8
# Models are compared on at least this share of the samples, or the comparison would miss what the
# final fit can see.
_KEPT_SHARE = 0.5
# Added to AIC for a model with averages. Plain AIC takes needless ones for one short record in
# three, and they make the slow modes uncertain.
_AVERAGES_PENALTY = 6.0
# The p-value below which the last lags that short episodes allow are said to matter.
_STILL_MATTERS = 0.01


@dataclass(frozen=True)
class SelectedOrder:
    """The chosen `memory`, out of those of up to `depth` lags.

    `cut_short` says that the episodes allow no more lags, although the last ones still matter.
    """

    memory: Memory
    depth: int
    cut_short: bool = False


def select_order(block: Block, measured: int, least_lags: int) -> SelectedOrder:
    """Take the lags and averages that AIC picks, from `least_lags` up, and then one more lag."""
    size, fewest = len(block.signals), least_lags + 1
    most = max(min(MAX_LAGS + 1, MAX_REGRESSORS // size), fewest)
    counts = block.counts(most)
    needed = np.maximum(
        _SAMPLES_PER_REGRESSOR * size * np.arange(most + 1), _KEPT_SHARE * counts[fewest]
    )
    depth = max(int(np.flatnonzero(counts >= needed)[-1]), fewest)
    if counts[depth] <= (depth + 1) * size or (depth == most == fewest):
        return SelectedOrder(Memory(fewest), fewest)
    table = _deepest_excited(block, measured, fewest, depth)
    lags, constants = _least_aic(table, least_lags)
    memory = Memory(lags + 1, _with_a_neighbour(table, lags + 1, constants))
    # In long episodes the residuals can be searched further back. In short ones, only the fading
    # of the later lags can show that the memory ends.
    short = counts[table.depth] * _KEPT_SHARE > block.predictable(2 * table.depth).sum()
    faded = (table.depth + 1) // 2
    in_doubt = short and table.depth < most and memory.terms > faded
    cut_short = bool(in_doubt and table.p_value(faded) < _STILL_MATTERS)
    return SelectedOrder(memory, table.depth, cut_short)


def _least_aic(table: Candidates, least_lags: int) -> tuple[int, tuple[float, ...]]:
    """Return the lags and averages with the least AIC, among no averages, one or all."""
    choices = dict.fromkeys([(), *((one,) for one in table.time_constants), table.time_constants])
    criteria = {}
    for constants in choices:
        deviances = table.deviances(constants) + _AVERAGES_PENALTY * bool(constants)
        for lags in range(least_lags, table.depth):
            terms = lags + len(constants)
            if not constants or _supports(table, terms + 1):
                criteria[lags, constants] = (
                    deviances[lags] + 2 * terms * table.measured * table.size
                )
    return min(criteria, key=criteria.__getitem__)


def _with_a_neighbour(
    table: Candidates, lags: int, constants: tuple[float, ...]
) -> tuple[float, ...]:
    """Add a neighbour to a lone average, which would fix a time constant that data seldom does."""
    every = table.time_constants
    if len(constants) != 1 or len(every) == 1 or not _supports(table, lags + 2):
        return constants
    first = min(every.index(constants[0]), len(every) - 2)
    return every[first : first + 2]


def _supports(table: Candidates, terms: int) -> bool:
    return terms * table.size * _SAMPLES_PER_REGRESSOR <= table.samples


def _deepest_excited(block: Block, measured: int, fewest: int, most: int) -> Candidates:
    """Return the candidates with the most lags that steps, ramps or sines can tell apart."""
    best, depth = None, most
    while True:
        table = Candidates(block, measured, depth)
        if table.inputs_are_free():
            best, fewest = table, depth + 1
        else:
            most = depth - 1
        if fewest > most:
            return best or table
        depth = (fewest + most) // 2
