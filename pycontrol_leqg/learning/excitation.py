"""Whether each signal moves enough on its own for its effect to be told apart."""

import numpy as np

from ..errors import DataError
from ..linalg.basics import Array
from .lags import Layout

# The least share of a signal's motion that must be its own. The share for inputs is high enough
# to see pure feedback in a log that was rounded to single precision or six digits.
_INPUT_SHARE, _STATE_SHARE, _PAST_SHARE = 2e-5, 1e-7, 1e-11
# A signal that moves by less than this share of its size is constant but for rounding.
_STILL = 1e-13
# An error names at most six of the signals behind a dependence, and none that hardly counts.
_NAMED_SOURCES, _NAMED_SHARE = 6, 1e-3


def require_samples(samples: int, needed: int, purpose: str) -> None:
    if samples < needed:
        raise DataError(
            f"Too few samples: the data has {samples} usable steps, and {purpose} needs at least "
            f"{needed} (in practice, ten times that). Record more, or use fewer signals or lags."
        )


def require_motion(layout: Layout, spread: Array, size: Array) -> None:
    """`spread` and `size` are each column's length about its mean, and about zero."""
    for column in range(layout.inputs + layout.p):
        if spread[column] <= _STILL * size[column]:
            remedy = "Leave it out, or check its sensor."
            if column < layout.inputs:
                remedy = "Vary it during the experiment (add dither), or leave it out."
            raise DataError(
                f"Signal {layout.names[column]!r} is constant, so its effect cannot be learned. "
                + remedy
            )


def independent_columns(layout: Layout, factor: Array) -> list[int]:
    """The regressors to fit. Raises if a present signal follows from the others.

    A past value that follows from the others is dropped instead: the lagged state of a plant
    with exact relations is redundant, which does no harm.
    """
    inputs, past = layout.inputs, layout.inputs + layout.p
    order = [*range(inputs, layout.regressors), *range(layout.m, inputs), *range(layout.m)]
    lengths = np.linalg.norm(factor, axis=0)
    columns = factor / np.where(lengths > 0, lengths, 1.0)
    kept: list[int] = []
    basis = np.empty((len(factor), 0))
    for column in order:
        own = columns[:, column]
        # Gram-Schmidt needs a second sweep to be accurate.
        for _ in range(2):
            own = own - basis @ (basis.T @ own)
        share = np.linalg.norm(own)
        if share > (
            _INPUT_SHARE if column < inputs else _STATE_SHARE if column < past else _PAST_SHARE
        ):
            kept.append(column)
            basis = np.column_stack([basis, own / share])
        elif column < past:
            weights = np.abs(np.linalg.lstsq(columns[:, kept], columns[:, column], rcond=None)[0])
            sources = [kept[i] for i in np.flatnonzero(weights > _NAMED_SHARE * weights.max())]
            raise _dependence(layout, column, sources)
    return sorted(kept)


def _dependence(layout: Layout, column: int, sources: list[int]) -> DataError:
    name = layout.names[column]
    others = ", ".join(repr(layout.names[source]) for source in sources[:_NAMED_SOURCES])
    if column < layout.inputs and max(sources) >= layout.inputs:
        return DataError(
            f"Input {name!r} is pure feedback: it follows from {others}, so its effect cannot be "
            "told from theirs. Add dither (independent exploration noise) to it and record again."
        )
    return DataError(
        f"Signal {name!r} duplicates {others}: it is a copy, a multiple or a sum of them. Leave it "
        "out, or excite the plant so that they move independently."
    )
