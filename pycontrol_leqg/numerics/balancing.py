"""Diagonal changes of units that make a system well scaled, whatever units it came in."""

import math

import numpy as np
from scipy.linalg import schur
from scipy.linalg.lapack import dgebal, dtrsyl

from .matrices import EPS, Array, all_finite, generic_vector, plus_identity, power_of_two

#: A point of size one that is on the unstable side, and where no pole is likely.
GENERIC_POINT = np.exp(1.1j)

# Units need only be roughly right, so the observability Gramian is summed over at most 2^14 steps.
_HORIZON_DOUBLINGS = 14
# It ends sooner once the squared size of the power of A has grown beyond this,
_GROWN = 1e6
# or has decayed below this.
_DECAYED = 1e-4
# A state's weight is no guide to its unit if the state is soon seen this many times more strongly.
_MAX_OBSERVABILITY_GROWTH = 1e4
# Soon is within so many steps, which is longer than usual chains.
_LOOK_AHEAD = 48
# A state is taken for unobserved if its share of the input-to-output path is below this.
_MISSED = 1e-14
# Units may stretch a chain by at most about the reciprocal of this, which costs four digits.
_LEAST_GAIN = 1e-4


def _gramian_observability(A: Array, output_gains: Array) -> Array:
    """Return how strongly each state is observed, from a finite-horizon Gramian's diagonal."""
    gramian = np.diag(output_gains**2)
    for doubling in range(_HORIZON_DOUBLINGS):
        gramian += A.T @ gramian @ A
        A = A @ A
        # Unlike a norm, this measure of growth and decay does not depend on units.
        size = np.abs(A * A.T).sum()
        if not size < _GROWN or (size < _DECAYED and 2**doubling >= len(A)):
            break
    return np.sqrt(np.nan_to_num(np.abs(gramian.diagonal()), posinf=0.0))


def _observability_growth(A: Array, output_gains: Array) -> float:
    """Estimate how many times more strongly some state is observed a few steps later."""
    later = output_gains * generic_vector(len(A))
    for _ in range(min(len(A), _LOOK_AHEAD)):
        later = later.dot(A)
    return float(np.abs(later / output_gains).max())


def state_units(
    A: Array, input_gains: Array, output_gains: Array, continuous: bool = False
) -> Array:
    """Return units d for x = d·x̃ that balance the matrix [A, input_gains; output_gains, 0].

    `input_gains` and `output_gains` say how strongly each state is driven and observed. A
    `continuous` A has rates of about one or less.
    """
    # Balancing leaves chains and reducible matrices near where they start, so start well.
    step = plus_identity(A / 2) if continuous else A
    if (
        np.count_nonzero(output_gains) == len(A)
        and _observability_growth(step, output_gains) < _MAX_OBSERVABILITY_GROWTH
    ):
        return _balanced_from(1 / output_gains, A, input_gains, output_gains)
    seen, reached = (
        _gramian_observability(step, output_gains),
        _gramian_observability(step.T, input_gains),
    )
    # A state that the cost all but misses is sized by how it is driven.
    passed_on = seen * reached
    missed = (seen == 0) | ((reached > 0) & (passed_on < _MISSED * passed_on.max()))
    start = np.divide(1.0, seen, out=reached / (passed_on.max() or 1.0), where=~missed)
    return _balanced_from(start, A, input_gains, output_gains)


def system_units(drift: Array, B: Array, C: Array) -> Array:
    """Return powers of two as units for a system's states.

    Its `drift` is A, or A − I if sampled.
    """
    input_gains, output_gains = (
        np.abs(B).max(axis=1, initial=0.0),
        np.abs(C).max(axis=0, initial=0.0),
    )
    input_gains, output_gains = (
        input_gains / (input_gains.max() or 1.0),
        output_gains / (output_gains.max() or 1.0),
    )
    rate = math.sqrt(np.abs(drift * drift.T).sum()) or np.abs(drift).max() or 1.0
    A = drift / rate
    # Sampled fast, a chain of lags has a first Markov parameter of almost nothing. To take that for
    # its gain would stretch the chain's units without limit.
    gain = max(input_gains @ output_gains, _generic_gain(A, input_gains, output_gains))
    # So would the gain at that point, after a long dead time.
    if gain and not input_gains @ output_gains:
        gain = max(gain, _LEAST_GAIN)
    return power_of_two(state_units(A, input_gains / (gain or 1.0), output_gains, True))


def gramian_units(A: Array, B: Array, C: Array) -> Array:
    """Return power-of-two units that make each continuous state as controllable as observable.

    `system_units` suit its fastest poles. If it is stiff, they can leave a Riccati solution with
    entries of 1e11 beside one. An unstable system keeps them.
    """
    units = system_units(A, B, C)
    A, B, C = A * units / units[:, None], B / units[:, None], C * units
    if not (all_finite(A) and B.any() and C.any()):
        return units
    T, U = schur(A, check_finite=False)
    if T.diagonal().max() >= 0:
        return units

    def gramian_diagonal(factor: Array, *transposed: str) -> Array:
        factor = U.T @ factor / np.abs(factor).max()
        diagonal = np.abs((U @ dtrsyl(T, T, factor @ factor.T, *transposed)[0] * U).sum(axis=1))
        # Smaller entries are rounding, or those of a state that is not driven or not seen.
        return diagonal / diagonal.max() + EPS

    ratios = gramian_diagonal(B, "N", "T") / gramian_diagonal(C.T, "T", "N")
    return units * power_of_two(ratios**0.25)


def _generic_gain(A: Array, input_gains: Array, output_gains: Array) -> float:
    try:
        return float(
            abs(output_gains @ np.linalg.solve(GENERIC_POINT * np.eye(len(A)) - A, input_gains))
        )
    except np.linalg.LinAlgError:
        return 0.0


def _balanced_from(start: Array, A: Array, input_gains: Array, output_gains: Array) -> Array:
    n, start = len(A), power_of_two(start)
    graph = np.zeros((n + 1, n + 1), order="F")
    graph[:n, :n] = A * start / start[:, None]
    graph[:n, n] = input_gains / start
    graph[n, :n] = output_gains * start
    graph.ravel("K")[:: n + 2] = 0.0
    if not all_finite(graph):
        return np.ones(n)
    scale = dgebal(graph, scale=1, permute=0, overwrite_a=1)[3]
    return start * scale[:n] / scale[n]
