"""Upper bounds on the structured singular value μ of matrices, for complex blocks.

μ(M) is at most the largest singular value of D⁻¹MD, where D has a positive scale for each block.
"""

from typing import NamedTuple

import numpy as np
import slycot
from slycot.exceptions import SlycotError

from ..errors import log_fallback
from .descent import Descent, Stopping
from .matrices import TINY, Array, largest_gains
from .small_matrices import determinants

# This many sweeps settle Osborne's balancing.
_SWEEPS = 8
# Where a block does not feed back to the others, its scale would run off. It stops at about this
# factor.
_WIDEST = 1e10
# A bound below this share of the highest μ is not refined.
_MATTERS = 0.85
# AB13MD is asked for the scales of matrices up to this size, beyond which it is slow.
_LARGEST = 16
# It may move them by this factor, as an idle block's scale would run off.
_FURTHER = 10.0
# One set of scales is sought on at most so many matrices, those of the largest gains.
_MAX_MATRICES = 200
# Their largest gain is rounded off as a p-norm of this order, which is within 3% of it.
_NORM_ORDER = 200
# That descent ends once a step gains less than the rounding off does.
_STOPPING = Stopping(max_steps=40, trials=12, absolute=_NORM_ORDER**-2)


class Blocks(NamedTuple):
    """The block that each of a matrix's `rows` and `columns` belongs to, counted from zero."""

    rows: np.ndarray
    columns: np.ndarray

    @classmethod
    def scalars(cls, count: int) -> "Blocks":
        return cls(np.arange(count), np.arange(count))

    @property
    def number(self) -> int:
        return int(self.rows.max(initial=-1)) + 1

    def scaled(self, matrices: np.ndarray, scales: Array) -> np.ndarray:
        """Return D⁻¹MD, with one row of `scales` for all the matrices, or a row for each."""
        return matrices * scales[..., None, self.columns] / scales[..., self.rows, None]


def balancing_scales(matrices: np.ndarray, blocks: Blocks) -> Array:
    """Return each matrix's D with the least Frobenius norm of D⁻¹MD, by Osborne's method."""
    each = np.eye(blocks.number)
    weights = each[:, blocks.rows] @ np.abs(matrices) ** 2 @ each[blocks.columns] * (1 - each)
    squares = np.ones(weights.shape[:2])
    for block in list(range(blocks.number)) * (_SWEEPS if blocks.number > 2 else 1):
        out = (weights[:, block] * squares).sum(axis=1) + TINY
        back = (weights[:, :, block] / squares).sum(axis=1) + TINY
        squares[:, block] = np.clip(np.sqrt(out) / np.sqrt(back), _WIDEST**-2, _WIDEST**2)
    return np.sqrt(squares)


def scalar_block_bounds(matrices: np.ndarray, matters: float | None = _MATTERS) -> Array:
    """Return upper bounds on μ, for a scalar block on each row.

    SLICOT's AB13MD refines those above the share `matters` of the highest, if that is given.
    """
    size = matrices.shape[1]
    blocks = Blocks.scalars(size)
    balanced = blocks.scaled(matrices, balancing_scales(matrices, blocks))
    bounds, highest = largest_gains(balanced), 0.0
    # With two blocks the determinant is fixed, so the least Frobenius norm is the best scaling.
    for index in np.argsort(-bounds) if size > 2 else ():
        if matters is None or bounds[index] <= matters * highest:
            break
        bounds[index] = min(bounds[index], _ab13md(balanced[index], np.ones(size, dtype=int))[0])
        highest = max(highest, bounds[index])
    return bounds


def best_scales(matrices: np.ndarray, blocks: Blocks) -> Array:
    """Return each matrix's scales from AB13MD or, where that would be slow, by balancing."""
    scales = balancing_scales(matrices, blocks)
    sizes = np.maximum(*map(np.bincount, blocks))
    if blocks.number == 1 or sizes.sum() > _LARGEST:
        return scales
    # AB13MD takes square blocks, so zeros fill them out.
    firsts = np.cumsum(sizes) - sizes
    rows, columns = (
        firsts[side] + np.arange(len(side)) - np.searchsorted(side, side) for side in blocks
    )
    square = np.zeros((len(matrices), sizes.sum(), sizes.sum()), dtype=complex)
    square[:, rows[:, None], columns] = blocks.scaled(matrices, scales)
    further = np.array([_ab13md(matrix, sizes)[1][firsts] for matrix in square])
    return scales * np.clip(further[:, -1:] / further, 1 / _FURTHER, _FURTHER)


def _ab13md(matrix: np.ndarray, sizes: np.ndarray) -> tuple[float, Array]:
    """Return AB13MD's bound on μ, and the inverse of the scale on each row."""
    try:
        bound, inverse = slycot.ab13md(matrix.copy(), sizes, np.full(len(sizes), 2))[:2]
    except SlycotError as error:
        log_fallback("AB13MD failed, so the balancing scales are used", error)
        return np.inf, np.ones(len(matrix))
    return float(bound), inverse + TINY


def constant_scales(matrices: np.ndarray, blocks: Blocks) -> Array:
    """Return one set of scales, of which the last is one, that about minimizes the largest gain."""
    if blocks.number == 1:
        return np.ones(1)
    start = balancing_scales(np.abs(matrices).max(axis=0, keepdims=True), blocks)[0]
    matrices, each = blocks.scaled(matrices, start), np.eye(blocks.number)
    matrices = matrices[np.argsort(-largest_gains(matrices))[:_MAX_MATRICES]]

    def soft_peak(logarithms: Array) -> tuple[float, Array]:
        if np.abs(logarithms).max() > np.log(_WIDEST):
            return np.inf, logarithms
        U, values, Vh = np.linalg.svd(blocks.scaled(matrices, np.exp(logarithms)))
        top = values[:, 0].max() + TINY
        weights = (values[:, 0] / top) ** _NORM_ORDER + TINY
        slopes = np.abs(Vh[:, 0]) ** 2 @ each[blocks.columns]
        slopes -= np.abs(U[:, :, 0]) ** 2 @ each[blocks.rows]
        return np.log(top) + np.log(weights.sum()) / _NORM_ORDER, weights @ slopes / weights.sum()

    best = Descent(soft_peak, np.zeros(blocks.number), _STOPPING, first_step=0.3).run().point
    scales = start * np.exp(best)
    return scales / scales[-1]


def quick_scalar_bounds(matrices: np.ndarray) -> Array:
    """Return `scalar_block_bounds` without AB13MD, for a stack of any shape."""
    size, sizes = matrices.shape[-1], np.abs(matrices)
    if size > 2:
        bounds = scalar_block_bounds(matrices.reshape(-1, size, size), None)
        return bounds.reshape(matrices.shape[:-2])
    if size == 1:
        return sizes[..., 0, 0]
    half = (sizes[..., 0, 0] ** 2 + sizes[..., 1, 1] ** 2) / 2 + sizes[..., 0, 1] * sizes[..., 1, 0]
    return np.sqrt(half + np.sqrt(np.maximum(half**2 - np.abs(determinants(matrices)) ** 2, 0.0)))
