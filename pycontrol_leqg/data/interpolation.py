"""The warning for a simulation whose inputs were interpolated between samples, and not held."""

from collections.abc import Iterable

import numpy as np

from ..errors import warn
from ..numerics.regression import ROUNDING
from .episode import Episode

# Interpolation shows within a few thousand steps, if it does at all.
_MAX_STEPS = 5000
# The next input must leave only this share of the residual, which is a quarter of its variance.
_LEFT = 0.5
# That test needs this many samples for each regressor.
_SAMPLES_PER_REGRESSOR = 2


def warn_if_interpolated(episodes: Iterable[Episode]) -> bool:
    """Return whether u(t+1) adds to what x(t) and u(t) say of x(t+1), as no held input can."""
    pairs = []
    for episode in episodes:
        signals, states = np.vstack(episode.part(0, _MAX_STEPS).arrays), len(episode.measured)
        pairs.append(np.vstack([signals[:, :-1], signals[states:, 1:], signals[:states, 1:]]))
    columns = np.hstack(pairs).T
    lengths = np.linalg.norm(columns, axis=0)
    columns = (columns - columns.mean(axis=0)) / np.where(lengths > 0, lengths, 1.0)
    if len(columns) < _SAMPLES_PER_REGRESSOR * columns.shape[1]:
        return False
    after = columns[:, -states:]
    held, interpolated = (
        np.linalg.norm(after - known @ np.linalg.lstsq(known, after, rcond=None)[0], axis=0)
        for known in (columns[:, : len(signals)], columns[:, :-states])
    )
    if is_interpolated := bool(((held > ROUNDING) & (interpolated < _LEFT * held)).any()):
        warn(
            "The inputs of this response were interpolated between samples, where a controller "
            "would hold them, so a model fitted to it is wrong, whatever its certificate says. "
            "That happens in continuous time, and with time points further apart than dt. "
            "Simulate sys.sample(dt) at its own dt."
        )
    return is_interpolated
