"""A Gauss-Newton estimate of an entropy's Hessian, from a few frequencies.

To second order, a change Y in the loop T adds the real part of tr(Yᴴ(VYW + VTYᴴTW)) to the entropy,
with V = (I − TTᴴ)⁻¹ and W = (I − TᴴT)⁻¹. A change X in the gain makes Y = T₁XT₂. This only shapes
the descent's first steps, so it may be rough.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...loop.closing import GainLoop
from ...loop.grid import sparse_grid
from ...numerics.matrices import TINY, Array

#: With more free entries than this, only the diagonal is formed.
DENSE_UP_TO = 900

# Frequencies in each decade. So few will do, as this only shapes the first steps.
_PER_DECADE = 4
# A pole with less damping than this would fall between them.
_SHARP = 0.2
# It gets more, at these multiples of its width.
_ACROSS = np.array([-3.0, -1.0, 0.0, 1.0, 3.0])
# That is for so many of the sharpest, to bound the time.
_MAX_SHARP_POLES = 12
# The second term all but cancels the first for a change of T's phase. Only this share of it counts,
# since a long step that way soon changes the gain as well.
_PHASE_TERM_WEIGHT = 0.8
# The work arrays have about this many entries.
_BATCH = 2**20


class Rescalings(NamedTuple):
    """Further variables. Each multiplies the entries of T by 1 + slope × its `pattern`.

    `slopes` gives a row of those for each frequency.
    """

    patterns: Array
    slopes: Callable[[Array], Array]


class _Factors(NamedTuple):
    """The factors of the Hessian, at each frequency.

    They are the price of the controls, the spread of the signals, what couples the two near the
    bound, and the response from each control to each signal. Then come the Hessian between the
    rescalings and the gain, and that among the rescalings.
    """

    prices: np.ndarray
    spreads: np.ndarray
    couplings: np.ndarray
    round_trip_gains: Array
    mixed: Array
    own: Array


def _frequencies(poles: np.ndarray) -> tuple[Array, Array]:
    """Return a few frequencies, with their weights in the trapezoidal rule."""
    low, high = np.abs(poles).min() / 3, np.abs(poles).max() * 10
    sharp = poles[(poles.imag > 0) & (-poles.real < _SHARP * poles.imag)]
    sharp = sharp[np.argsort(-sharp.real / sharp.imag)[:_MAX_SHARP_POLES]]
    grid = sparse_grid(low, high, math.ceil(_PER_DECADE * math.log10(high / low)), sharp, _ACROSS)
    edges = np.concatenate([[0.0], (grid[1:] + grid[:-1]) / 2, [2 * high]])
    return grid, np.diff(edges)


def curvature(
    loop: GainLoop,
    poles: np.ndarray,
    bounded: bool,
    weights: dict[float, float],
    free: NDArray[np.bool_],
    rescalings: Rescalings,
) -> tuple[Array, Array]:
    """Return the Hessian of a weighted sum of entropies, and the round-trip gains.

    The keys of `weights` are the entropies' points s, and may be inf. The variables are the free
    entries, and then the rescalings. A round-trip gain is the peak gain from a control to a signal.
    """
    grid, widths = _frequencies(poles)
    density = sum(
        weight / math.pi * (1.0 if s == math.inf else 2 * s / (s * s + grid**2))
        for s, weight in weights.items()
    )
    size = loop.system.size + (len(rescalings.patterns) + 1) * rescalings.patterns[:1].size
    batches = np.array_split(grid, min(math.ceil(len(grid) * size / _BATCH), len(grid)))
    parts = zip(*(_factors(loop, at, bounded, rescalings) for at in batches), strict=True)
    found, shares = _Factors(*map(np.concatenate, parts)), 2 * density * widths
    H, own = _by_entries(found, shares[:, None, None], free), np.tensordot(shares, found.own, 1)
    round_trip_gains = found.round_trip_gains.max(axis=0)
    if H.ndim == 1:
        return np.append(H, own.diagonal()), round_trip_gains
    mixed = np.tensordot(shares, found.mixed, 1)[:, free]
    return np.block([[H, mixed.T], [mixed, own]]), round_trip_gains


def _by_entries(found: _Factors, shares: Array, free: NDArray[np.bool_]) -> Array:
    """Return the Hessian among the free entries, as sums of Kronecker products."""
    prices, spreads, N = found.prices * shares, found.spreads, found.couplings
    rows, columns = np.nonzero(free)
    if len(rows) > DENSE_UP_TO:
        return (np.einsum("kii->ik", prices).real @ np.einsum("kii->ki", spreads).real)[free]
    if free.size > 2 * DENSE_UP_TO:
        H = np.zeros((len(rows), len(rows)))
        for price, spread, coupling, share in zip(prices, spreads, N, shares, strict=True):
            across = coupling[np.ix_(columns, rows)]
            H += (price[np.ix_(rows, rows)] * spread[np.ix_(columns, columns)]).real
            H += share * (across * across.T).real
        return H

    def summed(first: np.ndarray, second: np.ndarray) -> Array:
        return np.tensordot(first, second, (0, 0)).real

    i, j = rows[:, None], columns[:, None]
    return summed(prices, spreads)[i, rows, j, columns] + summed(N * shares, N)[j, rows, columns, i]


def _adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.swapaxes(-1, -2).conj()


def _factors(loop: GainLoop, frequencies: Array, bounded: bool, rescalings: Rescalings) -> _Factors:
    T, to_cost, from_w, round_trip = loop.responses(1j * frequencies)
    z, w = T.shape[1:]
    near = T * bounded
    V = np.linalg.inv(np.eye(z) - near @ _adjoint(near))
    W = np.linalg.inv(np.eye(w) - _adjoint(near) @ near)
    pulled = _PHASE_TERM_WEIGHT**0.5 * V @ near
    Y = rescalings.slopes(frequencies)[..., None, None] * rescalings.patterns * T[:, None]
    felt = V[:, None] @ Y @ W[:, None] + pulled[:, None] @ _adjoint(Y) @ pulled[:, None]
    return _Factors(
        _adjoint(to_cost) @ V @ to_cost,
        (from_w @ W @ _adjoint(from_w)).conj(),
        from_w @ _adjoint(pulled) @ to_cost,
        np.abs(round_trip).max(axis=0, keepdims=True),
        (_adjoint(to_cost)[:, None] @ felt @ _adjoint(from_w)[:, None]).real,
        np.einsum("kaij,kbij->kab", Y.conj(), felt).real,
    )


def step_penalty(round_trip_gains: Array, free: NDArray[np.bool_], least: Array) -> Array:
    """Return 1 / (the step that keeps the loop stable)² for each entry, and at `least` that.

    An entry that hardly moves the cost would otherwise be stepped far past instability: by itself,
    or with another that closes a path through it.
    """
    rows, columns = np.nonzero(free)
    sizes = np.sqrt(least + round_trip_gains[columns, rows] ** 2) + TINY**0.5
    if len(rows) > DENSE_UP_TO:
        return sizes**2
    paths = round_trip_gains[np.ix_(columns, rows)] / sizes
    return sizes**2 * np.maximum((paths * paths.T).max(axis=1, initial=0.0), 1.0)
