"""A Gauss-Newton estimate of an entropy's Hessian by the gain, from a few frequencies.

A change X in the gain changes the loop T by T₁XT₂, and the entropy by about
|(I − TTᴴ)^-½ T₁XT₂ (I − TᴴT)^-½|². This only shapes the descent's first steps, so it may be rough.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ...numerics.matrices import Array
from .channel import Loop

# Frequencies in each decade. A pole with less damping than _SHARP gets more, at these multiples
# of its width.
_PER_DECADE, _SHARP, _ACROSS = 4, 0.2, np.array([-3.0, -1.0, 0.0, 1.0, 3.0])
_MOST_SHARP_POLES = 12
# The work arrays have about this many entries.
_BATCH = 2**20
# With more free entries than this, only the diagonal is formed.
DENSE_UP_TO = 900


def _frequencies(poles: np.ndarray) -> tuple[Array, Array]:
    """With their weights in the trapezoidal rule."""
    low, high = np.abs(poles).min() / 3, np.abs(poles).max() * 10
    grid = np.geomspace(low, high, math.ceil(_PER_DECADE * math.log10(high / low)))
    sharp = poles[(poles.imag > 0) & (-poles.real < _SHARP * poles.imag)]
    sharp = sharp[np.argsort(-sharp.real / sharp.imag)[:_MOST_SHARP_POLES]]
    grid = np.unique(np.append(grid, sharp.imag[:, None] + sharp.real[:, None] * _ACROSS))
    edges = np.concatenate([[0.0], (grid[1:] + grid[:-1]) / 2, [2 * high]])
    return grid, np.diff(edges)


def curvature(
    loop: Loop,
    poles: np.ndarray,
    bounded: bool,
    weights: dict[float, float],
    free: NDArray[np.bool_],
) -> tuple[Array, Array]:
    """Of the sum of the entropies at the keys of `weights`, times its values; inf is a key too.

    With it comes each entry's echo: 1 over the least change that could make the loop unstable.
    """
    grid, widths = _frequencies(poles)
    density = sum(
        weight / math.pi * (1.0 if s == math.inf else 2 * s / (s * s + grid**2))
        for s, weight in weights.items()
    )
    batches = np.array_split(grid, min(math.ceil(len(grid) * loop.n**2 / _BATCH), len(grid)))
    found = zip(*(_factors(loop, at, bounded) for at in batches), strict=True)
    prices, spreads, echoes = map(np.concatenate, found)
    prices *= (2 * density * widths)[:, None, None]
    return _assembled(prices, spreads, free), echoes.max(axis=0).T[free]


def _assembled(prices: np.ndarray, spreads: np.ndarray, free: NDArray[np.bool_]) -> Array:
    """The sum of their Kronecker products, on the free entries."""
    if free.sum() > DENSE_UP_TO:
        return (np.einsum("kii->ik", prices).real @ np.einsum("kii->ki", spreads).real)[free]
    rows, columns = np.nonzero(free)
    if free.size**2 > 4 * DENSE_UP_TO**2:
        pairs = zip(prices, spreads, strict=True)
        terms = ((a[np.ix_(rows, rows)] * b[np.ix_(columns, columns)]).real for a, b in pairs)
        return sum(terms, np.zeros(()))
    every = (prices.reshape(len(prices), -1).T @ spreads.reshape(len(prices), -1)).real
    return every[rows[:, None] * free.shape[0] + rows, columns[:, None] * free.shape[1] + columns]


def _factors(loop: Loop, frequencies: Array, bounded: bool) -> tuple[np.ndarray, ...]:
    """At each frequency: the price of the controls, the spread of the signals, and the echoes."""
    (system, left, right, n), (rows, columns) = loop, loop.system.shape
    inputs, outputs = np.hstack([system[:, n:], left]), np.vstack([system[n:, :n], right[:, :n]])
    pencils = 1j * frequencies[:, None, None] * np.eye(n) - system[:n, :n]
    response = outputs @ np.linalg.solve(pencils, inputs[None, :n])
    z, w = rows - n, columns - n
    T = response[:, :z, :w] + system[n:, n:]
    to_cost, from_w = response[:, :z, w:] + left[n:], response[:, z:, :w] + right[:, n:]
    priced, spread = to_cost, from_w.swapaxes(1, 2).conj()
    if bounded:
        Th = T.swapaxes(1, 2).conj()
        priced = np.linalg.solve(np.eye(z) - T @ Th, priced)
        spread = np.linalg.solve(np.eye(w) - Th @ T, spread)
    echoes = np.abs(response[:, z:, w:]).max(axis=0, keepdims=True)
    return to_cost.swapaxes(1, 2).conj() @ priced, (from_w @ spread).conj(), echoes
