"""The accounts that an actuator clipped or had backlash, so that its true gain is higher."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ...numerics.matrices import Array
from ..process.record import Run
from .laguerre import Comparison

# A limit is first tried at these shares of the way from the first row's control to either extreme,
_NEAR_REST = np.array([0, 0.03, 0.06, 0.12, 0.25])
# and at so many even places. A control with fewer levels, as from a relay, shows no limit.
_EVEN = 9
# Each limit is then tried at so many places round the best,
_NEARBY = 5
# and twice as closely in each of so many rounds.
_ZOOMS = 5
# Other limits are plausible if they leave under this many times the least squared error.
_AS_GOOD = 1.1
# Backlash is first tried at these shares of the control's range.
_WIDTHS = np.linspace(0, 0.7, 8)


class ActuatorFault(NamedTuple):
    """A phrase and a remedy, what the plant got of a control, and the gains that are plausible."""

    phrase: str
    remedy: str
    applied: Callable[[Array], Array]
    gains: tuple[float, float] = (1.0, 1.0)


def clipping(runs: Sequence[Run]) -> ActuatorFault | None:
    """Return the limits of the one control, if the log fits much better with them than without."""

    def candidates(knots: Array) -> tuple[list[Array], Array]:
        """Make each clipped control as the difference of two hinges, with the widest first."""
        pairs = itertools.combinations(range(len(knots)), 2)
        first, second = np.transpose(sorted(pairs, key=lambda pair: pair[0] - pair[1]))
        hinges = [np.maximum(run.u[0], knots[:, None]) for run in runs]
        return hinges, np.eye(len(knots))[first] - np.eye(len(knots))[second]

    u = np.hstack([run.u[0] for run in runs])
    near = u[0] + np.outer([u.min() - u[0], u.max() - u[0]], _NEAR_REST)
    knots = np.union1d(np.linspace(u.min(), u.max(), _EVEN), near).clip(u.min(), u.max())
    if len(np.unique(u)) < _EVEN or not (comparison := Comparison.of(runs, *candidates(knots))):
        return None
    tried: dict[tuple[float, float], float] = {}
    for zoom in range(1, _ZOOMS + 2):
        hinges, mixes = candidates(knots)
        limits = zip(knots[mixes.argmax(axis=1)], knots[mixes.argmin(axis=1)], strict=True)
        tried |= zip(limits, comparison.errors(hinges, mixes), strict=True)
        low, high = best = min(tried, key=tried.__getitem__)
        steps = min(high - low, np.ptp(u) / 2) / 2**zoom * np.linspace(-1, 1, _NEARBY)
        knots = np.unique(np.add.outer(best, steps).clip(u.min(), u.max()))
    if not comparison.favors([run.u[0].clip(low, high) for run in runs]):
        return None
    sizes = [u.clip(*pair).std() for pair, error in tried.items() if error < _AS_GOOD * tried[best]]
    size = u.clip(low, high).std()
    return ActuatorFault(
        f"is clipped to about {low:.3g} to {high:.3g}",
        "Give the controller those limits, and log the control as it is applied.",
        lambda values: values.clip(low, high),
        (size / max(sizes), size / min(sizes)),
    )


def backlash(runs: Sequence[Run]) -> ActuatorFault | None:
    """Return the one control's backlash, if a step test fits much better with it than without.

    Only a step that goes on beside one that turns back can tell it from drift or a lower gain.
    """

    def candidates(widths: Array) -> tuple[list[Array], Array]:
        parts = [np.array([_with_play(one, run.u[0]) for one in widths]) for run in runs]
        return parts, np.eye(len(widths))

    moves = np.concatenate([np.diff(run.u[0]) for run in runs])
    turns = np.diff(np.sign(moves[moves != 0]))
    widths = _WIDTHS * np.ptp(np.hstack([run.u[0] for run in runs]))
    if turns.all() or not turns.any():
        return None
    if not (comparison := Comparison.of(runs, *candidates(widths))):
        return None
    for _ in range(2):
        width, step = widths[comparison.errors(*candidates(widths)).argmin()], widths[1] - widths[0]
        widths = np.linspace(max(width - step, 0), width + step, 2 * len(_WIDTHS))
    if not comparison.favors([_with_play(width, run.u[0]) for run in runs]):
        return None
    remedy = "Any loop with integral action will hunt by that much, so mend the actuator."
    return ActuatorFault(f"has backlash of about {width:.2g}", remedy, partial(_with_play, width))


def _with_play(width: float, u: Array) -> Array:
    """Return the position behind a gap of that `width`, which starts in its middle."""
    starts = np.flatnonzero(np.diff(u, prepend=np.nan))
    positions = itertools.accumulate(
        u[starts].tolist(), lambda at, level: min(max(at, level - width / 2), level + width / 2)
    )
    return np.repeat([*positions], np.diff(starts, append=len(u)))
