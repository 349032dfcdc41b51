"""The account that a sensor froze or reached the end of its range, while the plant moved on."""

import numpy as np

from ...data.block import Mask
from ...numerics.matrices import Array

# A noisy signal does not repeat a value in so many rows by chance.
_STUCK_ROWS = 10
# It is noisy if its usual second difference is over so many counts, where toggling gives two,
_NOISY_COUNTS = 2.5
# and if their signs have a correlation below minus this. That of white noise is −0.46.
_ALTERNATING = 0.2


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
