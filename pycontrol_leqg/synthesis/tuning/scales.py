"""The scales D(s) of an uncertain loop D⁻¹TD: one stable, minimum-phase filter for each block.

A scale's parameters are the logarithms of its gain, and of the frequency and damping of the zeros
and then the poles of each second-order section. So every value of them is allowed. With no
sections the scale is a constant.
"""

from collections.abc import Callable

import numpy as np

from ...loop.closing import GainLoop
from ...numerics.matrices import Array
from ...numerics.structured_gain import Blocks

#: From the gradient by the scaled system matrix, to that by the parameters.
Pullback = Callable[[Array], Array]

# The imaginary step that differentiates a realization exactly.
_STEP = 1e-30
# A real one, for where a few digits will do.
_NUDGE = 1e-6


def inverse(parameters: Array) -> Array:
    """Return the parameters of 1/d. Like all functions here, it takes a row for each scale."""
    swapped = 1 + (np.arange(parameters.shape[1] - 1) ^ 2)
    return np.hstack([-parameters[:, :1], parameters[:, swapped]])


def magnitudes(parameters: Array, frequencies: Array) -> Array:
    """Return the scales' magnitudes, in a row for each frequency."""
    sizes = np.exp(parameters[:, 1:].reshape(len(parameters), parameters.shape[1] // 4, 2, 2))
    natural, damping, at = sizes[..., 0], sizes[..., 1], frequencies[:, None, None, None]
    factors = np.hypot(natural**2 - at**2, 2 * damping * natural * at)
    return np.exp(parameters[:, 0]) * (factors[..., 0] / factors[..., 1]).prod(axis=2)


def magnitude_slopes(parameters: Array, frequencies: Array) -> Array:
    """Return ∂ log |d| / ∂ parameter, in a row for each frequency."""
    if not parameters.size:
        return np.zeros((len(frequencies), 0))
    size = parameters.shape[1]
    nudged = (parameters[:, None] + _NUDGE * np.eye(size)).reshape(-1, size)
    plain = np.repeat(magnitudes(parameters, frequencies), size, axis=1)
    return np.log(magnitudes(nudged, frequencies) / plain) / _NUDGE


def realizations(parameters: np.ndarray) -> np.ndarray:
    """Return the system matrix [A B; C D] of each scale."""
    sizes, n = np.exp(parameters), (parameters.shape[1] - 1) // 2
    system = np.zeros((len(sizes), n + 1, n + 1), dtype=sizes.dtype)
    system[:, n, n] = sizes[:, 0]
    for first in range(0, n, 2):
        zero, zero_damping, pole, damping = sizes[:, 2 * first + 1 : 2 * first + 5].T
        system[:, first + 1] = pole[:, None] * system[:, n]
        system[:, first, first + 1], system[:, first + 1, first] = pole, -pole
        system[:, first + 1, first + 1] = -2 * damping * pole
        system[:, n, first] = (zero / pole) ** 2 - 1
        system[:, n, first + 1] = 2 * (zero_damping * zero / pole - damping)
    return system


def _sampled(systems: Array) -> Array:
    """Return the discrete-time systems whose Cayley transforms these are."""
    A, B, C, D = (
        systems[:, :-1, :-1],
        systems[:, :-1, -1:],
        systems[:, -1:, :-1],
        systems[:, -1:, -1:],
    )
    identity, root = np.eye(A.shape[1]), np.sqrt(2)
    lag = np.linalg.inv(identity - A)
    return np.block([[2 * lag - identity, root * lag @ B], [root * C @ lag, D + C @ lag @ B]])


class Diagonal:
    """The `system` with `n` states that puts its block's scale on each of some signals.

    The signals of the last block, which has no parameters, pass unchanged.
    """

    def __init__(self, parameters: Array, owners: np.ndarray, continuous: bool = True) -> None:
        self._parameters, own = parameters, (parameters.shape[1] - 1) // 2
        scaled = np.flatnonzero(owners < len(parameters))
        self.n, self._owners = own * len(scaled), owners[scaled]
        states = np.arange(self.n).reshape(len(scaled), own)
        places = np.column_stack([states, self.n + scaled])
        self._entries = places[:, :, None], places[:, None, :]
        self.system = np.eye(self.n + len(owners))
        systems = realizations(parameters)
        self.system[self._entries] = (systems if continuous else _sampled(systems))[self._owners]

    def pullback(self, gradient: Array) -> Array:
        """Convert a gradient by its continuous system matrix to one by the parameters."""
        count, size = self._parameters.shape
        nudged = self._parameters[:, None] + 1j * _STEP * np.eye(size)
        slopes = realizations(nudged.reshape(-1, size)).imag / _STEP
        slopes = slopes.reshape(count, size, -1)[self._owners]
        each = slopes @ gradient[self._entries].reshape(len(slopes), -1, 1)
        return np.eye(count)[self._owners].T @ each[..., 0]


def in_series(system: Array, n: int, into: Diagonal, out: Diagonal) -> tuple[Array, Array, Array]:
    """Return the system between `into` and `out`, whose states follow its own `n`.

    With it come the factors before and after that system's matrix.
    """
    middle, end = n + into.n, n + into.n + out.n
    before = np.zeros((end + len(system) - n, len(system)))
    after = np.zeros((system.shape[1], end + system.shape[1] - n))
    of_D = np.r_[n:middle, end : after.shape[1]]
    before[:n, :n] = after[:n, :n] = np.eye(n)
    before[middle:, n:], after[n:, of_D] = out.system[:, out.n :], into.system[into.n :]
    whole = before @ system @ after
    whole[n:middle, of_D] = into.system[: into.n]
    whole[middle:, middle:end] = out.system[:, : out.n]
    return whole, before, after


def scaled(loop: GainLoop, blocks: Blocks, parameters: Array) -> tuple[GainLoop, Pullback]:
    """Return D⁻¹TD for a continuous loop. The last block has no row of `parameters`."""
    if parameters.shape[1] == 1 or not len(parameters):
        return _by_constants(loop, blocks, parameters)
    into, out = Diagonal(parameters, blocks.columns), Diagonal(inverse(parameters), blocks.rows)
    system, before, after = in_series(loop.system, loop.n, into, out)
    n, middle, end = loop.n, loop.n + into.n, loop.n + into.n + out.n
    of_D = np.r_[n:middle, end : after.shape[1]]
    weighed, driven = before @ loop.system, loop.system @ after

    def pullback(gradient: Array) -> Array:
        by_D = np.vstack([gradient[n:middle], weighed[:, n:].T @ gradient])[:, of_D]
        by_inverse = np.hstack([gradient[middle:, middle:end], gradient[middle:] @ driven[n:].T])
        return into.pullback(by_D) + inverse(out.pullback(by_inverse))

    return GainLoop(system, before @ loop.left, loop.right @ after, end), pullback


def _by_constants(loop: GainLoop, blocks: Blocks, parameters: Array) -> tuple[GainLoop, Pullback]:
    n, sizes = loop.n, np.append(np.exp(parameters[:, 0]), 1.0)
    ones = np.ones(n)
    loop = loop.times(
        np.append(ones, 1 / sizes[blocks.rows]), np.append(ones, sizes[blocks.columns])
    )

    def pullback(gradient: Array) -> Array:
        shares = gradient * loop.system
        slopes = np.bincount(blocks.columns, shares[:, n:].sum(axis=0))
        slopes -= np.bincount(blocks.rows, shares[n:].sum(axis=1))
        return slopes[:-1, None].astype(float)

    return loop, pullback
