"""The test of whether each signal moves enough on its own for its effect to be told apart."""

import numpy as np

from ...data.block import Mask
from ...errors import DataError
from ...numerics.matrices import TINY, Array
from ...numerics.regression import ROUNDING, Moments, independent_columns
from .layout import Layout
from .regressors import INPUT_SHARE

# The least share of a measured signal's variation that the other regressors must leave unexplained.
_STATE_SHARE = 1e-7
# The least share for a past value, which may be redundant to all but rounding.
_PAST_SHARE = ROUNDING
# A signal that moves by less than this share of its size is constant but for rounding.
_STILL = 1e-13
# One more lag takes no more than this factor off what is left of a chirp.
_SUDDEN = 300.0
# An error names at most so many of the signals behind a dependence, to stay short.
_NAMED_SOURCES = 6
# It names none that has less than this share of the largest weight.
_NAMED_SHARE = 1e-3


def require_samples(samples: int, needed: int, purpose: str) -> None:
    if samples < needed:
        raise DataError(
            f"Too few samples: the data has {samples} usable steps, and {purpose} needs at least "
            f"{needed} (in practice, ten times that). Record more, or use fewer signals or lags."
        )


class NeedsFewerLags(DataError):
    """The error that the inputs move too little for this many lags, though not for fewer."""


def require_motion(layout: Layout, moments: Moments) -> None:
    still = np.flatnonzero((moments.spread <= _STILL * moments.size)[: layout.inputs + layout.p])
    if not still.size:
        return
    column = still[0]
    remedy = "Leave it out, or check its sensor."
    if column < layout.inputs:
        remedy = (
            "Vary it during the experiment (add dither), or leave it out. If the log starts at a "
            "step, load it with initial_inputs= the control from before the step."
        )
    fault = f"Signal {layout.names[column]!r} is constant"
    if layout.lags == 1:
        raise DataError(f"{fault}, so its effect cannot be learned. {remedy}")
    raise NeedsFewerLags(
        f"{fault} after the first {layout.lags - 1} row(s), which only serve as the past. If it "
        f'moves in those, use fewer lags or lags="auto". Otherwise: {remedy}'
    )


def regressors_to_fit(layout: Layout, factor: Array, held: Mask) -> list[int]:
    """Return the independent regressors, and raise if a present signal follows from the others.

    `held` inputs move only now and then. A past value that follows from the others is dropped: the
    lagged state of a plant with exact relations is redundant, which does no harm.
    """
    inputs, past = layout.inputs, layout.inputs + layout.p
    order = [*range(inputs, layout.regressors), *range(layout.m, inputs), *range(layout.m)]
    shares = np.repeat(
        [INPUT_SHARE, _STATE_SHARE, _PAST_SHARE], [inputs, layout.p, layout.n - layout.p]
    )
    lags = np.repeat(range(1, layout.lags), layout.p + layout.m).tolist()
    kept = independent_columns(factor, order, shares, [*range(-past, 0), *lags] if lags else ())
    for position, column in enumerate(order):
        if column < past and column not in kept:
            before = sorted(set(order[:position]) & set(kept))
            raise _dependence(layout, factor, column, before, held)
    return sorted(kept)


def _dependence(
    layout: Layout, factor: Array, column: int, before: list[int], held: Mask
) -> DataError:
    columns = factor / np.maximum(np.linalg.norm(factor, axis=0), TINY)
    weights = np.abs(np.linalg.lstsq(columns[:, before], columns[:, column], rcond=None)[0])
    sources = [before[i] for i in np.flatnonzero(weights > _NAMED_SHARE * weights.max())]
    name = layout.names[column]
    others = ", ".join(repr(layout.names[source]) for source in sources[:_NAMED_SOURCES])
    if column >= layout.inputs or max(sources) < layout.inputs:
        return DataError(
            f"Signal {name!r} duplicates {others}: it is a copy, a multiple or a sum of them. "
            "Leave it out, or excite the plant so that they move independently."
        )
    inputs = [other for other in before if layout.signals[other] >= layout.p]
    shares = np.full(layout.regressors, INPUT_SHARE)
    follows_inputs = column not in independent_columns(factor, [*inputs, column], shares)
    is_plain = follows_inputs or held[column] or _follows_gradually(layout, columns, column, before)
    if layout.lags > 1 and is_plain:
        return NeedsFewerLags(
            f"Input {name!r} is too plain a signal for {layout.lags} lags: as a ramp or a sine "
            'does, it follows from the past. Use fewer lags or lags="auto", or add dither.'
        )
    return DataError(
        f"Input {name!r} is pure feedback: it follows from {others}, so its effect cannot be "
        "told from theirs. Add dither (independent exploration noise) to it and record again."
    )


def _follows_gradually(layout: Layout, columns: Array, column: int, before: list[int]) -> bool:
    """Whether each lag explains a little more of an input, as under a smooth set point.

    Pure feedback is explained all at once, when the lags reach the controller's order.
    """
    last = 1.0
    for end in range(layout.inputs + layout.p, layout.regressors + 1, layout.p + layout.m):
        X, u = columns[:, [other for other in before if other < end]], columns[:, column]
        left = float(np.linalg.norm(u - X @ np.linalg.lstsq(X, u, rcond=None)[0]))
        if left < INPUT_SHARE:
            return last < _SUDDEN * left
        last = left
    return False
