"""The accounts that a sensor froze, reached the end of its range, or jumped by itself."""

import numpy as np
from scipy.ndimage import median_filter

from ...data.block import Mask
from ...numerics.matrices import Array

# A noisy signal does not repeat a value in so many rows by chance.
_STUCK_ROWS = 10
# It is noisy if its usual second difference is over so many counts, where toggling gives two,
_NOISY_COUNTS = 2.5
# and if their signs have a correlation below minus this. That of white noise is −0.46.
_ALTERNATING = 0.2
# A jump is this many times as large as any other change, for the size of the controls' moves.
_LONE = 4.0
# A median of so many rows takes out spikes, and keeps a jump.
_MEDIAN = 5


def stuck_rows(y: Array) -> Mask:
    """Mark where a noisy signal keeps one value, unless it is the first, as of a motor at rest."""
    lengths = np.diff(np.flatnonzero(np.diff(y, prepend=np.nan)), append=len(y))
    is_flat = np.repeat(lengths >= _STUCK_ROWS, lengths)
    is_stuck: Mask = is_flat & (y != y[0])
    if not is_stuck.any() or len(others := y[~is_flat]) < 2 * _STUCK_ROWS:
        return is_stuck & False
    bends = np.diff(others, 2)
    is_noisy = (
        np.median(np.abs(bends)) > _NOISY_COUNTS * np.diff(np.unique(others)).min(initial=np.inf)
        and np.mean(np.sign(bends[1:]) * np.sign(bends[:-1])) < -_ALTERNATING
    )
    return is_stuck & bool(is_noisy)


def jump_rows(y: Array, u: Array) -> Mask:
    """Mark a lone jump in a signal, which no other move of the one control has caused as well."""
    moves = np.sort(np.abs(np.diff(u[0])))[::-1]
    changes = np.abs(np.diff(median_filter(y, _MEDIAN, mode="mirror"), prepend=y[0]))
    is_largest: Mask = np.arange(len(y)) == changes.argmax()
    if len(u) > 1 or len(moves) < _MEDIAN or not moves[2]:
        return is_largest & False
    # The response to the last move may not have come yet, so the third largest is the measure.
    return is_largest & (changes.max() > _LONE * changes[~is_largest].max() * moves[0] / moves[2])
