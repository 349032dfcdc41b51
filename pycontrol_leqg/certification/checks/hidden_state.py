"""The check on a log whose signals are said to be the plant's whole state."""

import numpy as np
from scipy.special import fdtrc

from ...data.block import Block
from ...identification.arx.regressors import Memory
from ...numerics.matrices import TINY
from ...numerics.regression import RunningFactor, independent_columns, triangular
from ...problem.inputs.signals import Labels
from ...results.diagnostics import SIGNIFICANCE, Finding

# The sample before must explain this share of a signal's predictable change. The nonlinearity of a
# simulator near its operating point is significant too, but far smaller.
_MATTERS = 0.02
# A regressor with less than this share of its own is rounding.
_OWN = 1e-9


def hidden_state(block: Block, labels: Labels) -> tuple[Finding, ...]:
    """Test whether the sample before the last helps to predict, as it cannot for a state."""
    p, size = len(labels.measured), len(block.signals)
    factor = RunningFactor(1 + 2 * size + p)
    for rows in Memory(2).rows(block, p):
        rows[-p:] -= rows[1 : 1 + p]
        factor.add(rows.T)
    T = factor.T[1:, 1:]
    kept = independent_columns(T, range(2 * size), np.full(2 * size, _OWN), Memory(2).groups(size))
    present, freedom = sum(column < size for column in kept), factor.samples - len(kept) - 1
    if freedom < 1 or present == len(kept):
        return ()
    squares = triangular(T[:, [*kept, *range(-p, 0)]])[:, -p:] ** 2
    first, added, left = (part.sum(axis=0) for part in np.split(squares, [present, len(kept)]))
    count, shares = len(kept) - present, added / (first + added + TINY)
    p_values = fdtrc(count, freedom, added / count / (left / freedom + TINY))
    shares = np.where(p_values < SIGNIFICANCE / p, shares, 0.0)
    text = (
        f"The signals are not the whole state, free of noise: the sample before explains "
        f"{shares.max():.0%} of the predictable change in {labels.measured[shares.argmax()]!r}. A "
        "velocity may be missing, or the plant be far from linear. Record that state too, or leave "
        'out full_state and pass lags="auto".'
    )
    return (Finding("hidden state", text, misleads=True),) * bool(shares.max() > _MATTERS)
