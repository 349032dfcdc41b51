"""Scores of a loop on a fixed grid, which steer the search and prove nothing."""

import math
from collections.abc import Sequence

import numpy as np

from ..loop.frequency_loop import FrequencyLoop
from ..loop.grid import (
    are_integrators,
    boundary_points,
    off_the_boundary,
    past_unit_rate,
    resolving_grid,
)
from ..loop.measured import Measured
from ..loop.systems import System
from ..numerics.matrices import TINY, Array
from ..numerics.small_matrices import products

# The grid starts this far below the slowest pole, to show the slowest integral action of any use.
_BELOW_SLOWEST = 1e-3
# It starts below this frequency in any case, in radians per step, as a plant may have no slow pole.
_HIGHEST_START = 1e-5
# An integrator has no time scale, so its loop may be as slow as any plant that is sampled fast.
_INTEGRATING_START = 1e-8
# With steps this wide in the logarithm, a peak is missed by well under the 1% that a search allows.
_LOG_STEP = 0.07
# In continuous time it is thinned beyond this factor from the poles.
_FAR = 100.0
# It has so many even steps for each state, as each may be a step of delay,
_STEPS_PER_STATE = 5
# but no fewer and no more than these.
_EVEN_STEPS = 100, 500
# A loop that follows by less than this share counts as not following. A fit's noise may do so much.
_ROLLED_OFF = 0.15
# A dead time's phase is followed for so many radians, far beyond the crossover of any useful loop,
_FOLLOWED_RADIANS = 25.0
# in steps of so many.
_DELAY_STEP = 0.2
# The longest of several is followed up to this many times as far, for the sake of the shortest.
_DELAY_SPREAD = 5.0


def rates_of(plants: Sequence[System]) -> list[float]:
    """Return the rates of continuous plants' poles and dead times, or one if there are none."""
    poles = np.concatenate([off_the_boundary(plant.poles, True) for plant in plants])
    delays = np.concatenate([plant.delay[plant.delay > 0] for plant in plants])
    return [*np.abs(poles), *(1 / delays)] or [1.0]


def delay_followed_to(plants: Sequence[System]) -> float:
    """Return the frequency up to which the grid follows the phase of the dead times."""
    delays = np.concatenate([plant.delay.ravel() for plant in plants])
    if not delays.any():
        return math.inf
    return float(_FOLLOWED_RADIANS / max(delays.min(), delays.max() / _DELAY_SPREAD))


def search_grid(plants: Sequence[System]) -> Array:
    continuous, delay = plants[0].continuous, max(plant.delay.max() for plant in plants)
    every = np.concatenate([plant.poles for plant in plants])
    poles = off_the_boundary(every, continuous)
    if continuous:
        poles = np.append(poles, -np.array(rates_of(plants)))
        grid = past_unit_rate(resolving_grid(poles, True, _BELOW_SLOWEST / 10, _LOG_STEP), True)
        # Far from every pole, little changes.
        is_near = (grid > np.abs(poles).min() / _FAR) & (grid < np.abs(poles).max() * _FAR)
        grid = grid[
            is_near
            | (np.arange(len(grid)) % 3 == 0)
            | (np.diff(grid, prepend=0) > _LOG_STEP * grid)
        ]
    else:
        start = _HIGHEST_START if not are_integrators(every, False).any() else _INTEGRATING_START
        poles = np.append(poles, -1 / delay) if delay else poles
        memory = max(2 * len(plant.poles) / sum(plant.delay.shape) for plant in plants)
        widest = math.pi / np.clip(_STEPS_PER_STATE * memory, *_EVEN_STEPS)
        below = min(_BELOW_SLOWEST, start / np.abs(poles).min(initial=1.0))
        grid = resolving_grid(poles, False, below, _LOG_STEP, widest)
    more = [plant.frequencies for plant in plants if isinstance(plant, Measured)]
    more = [known[:: math.ceil(len(known) / _EVEN_STEPS[1])] for known in more]
    if delay:
        step, top = _DELAY_STEP / delay, min(delay_followed_to(plants), grid[-1])
        more.append(np.arange(step / _LOG_STEP, top, step))
    grid = np.unique(np.concatenate([grid[1:], *more]))
    # Two points that differ by rounding would make a slope of it.
    return grid[np.append(True, np.diff(grid) > 1e-9 * grid[1:])]


def load_error(
    loop: FrequencyLoop, grid: Array, tracked: Array, load: Array, continuous: bool
) -> float:
    """Return the worst IAE of ``tracked @ y``, after a step of each `load` at its control.

    By F. Carlson's inequality, π^½ (Σe² Σt²e²)^¼ is a close upper bound on Σ|e|.
    """
    step = (1 / -boundary_points(-grid, continuous))[:, None, None]
    error = products(tracked, loop.load_response) * load * step
    widths, power = np.diff(grid), _power(error)
    energy = (power[:, 1:] + power[:, :-1]) @ widths / 2 + power[:, 0] * grid[0]
    late = _power(np.diff(error, axis=1)) @ (1 / widths)
    # Steps are counted from one. Continuous time has no such unit, and must not get the user's.
    return float((energy * (late + energy * (not continuous))).max() ** 0.25 + TINY)


def control_noise(loop: FrequencyLoop, grid: Array, noise: np.ndarray) -> Array:
    """Return each control's worst standard deviation, where white noise reaches y by `noise`."""
    power = (np.abs(products(loop.noise_response, noise)) ** 2).sum(axis=-1)
    variances = np.diff(grid) @ (power[:, 1:] + power[:, :-1]) / (2 * math.pi)
    return np.sqrt(variances.max(axis=0))


def noise_gain(loop: FrequencyLoop) -> Array:
    """Return the gain from the sensors to each control, by plant and frequency."""
    gains: Array = np.sqrt((np.abs(loop.noise_response) ** 2).sum(axis=-1))
    return gains


def delay_sensitivity(loop: FrequencyLoop, grid: Array, share: float) -> Array:
    """Return |T (1 − e^(−jωτ))| for one loop, where τ is that `share` of its response time.

    If that is below one at every frequency, the loop stands the extra delay τ.
    """
    S = loop.S[..., 0, 0]
    sizes = np.maximum.accumulate(np.abs(S), axis=1)
    bandwidths = np.array([np.interp(math.sqrt(0.5), one, grid) for one in sizes])
    # A bump that nearly reaches that level counts too, or the time would jump when it does.
    bumps = (np.minimum(2 * sizes**2, 1) ** 4 / grid).max(axis=1)
    delays = share * np.maximum(1 / bandwidths, bumps)
    changes = 2 * np.sin(np.minimum(np.outer(delays, grid), math.pi) / 2)
    excess: Array = np.abs(1 - S) * changes
    return excess


def bandwidth_excess(loop: FrequencyLoop, grid: Array, bandwidth: float, tracked: Array) -> Array:
    """Return |T| over the gain of a first-order lag of that `bandwidth`, at higher frequencies."""
    high = grid >= min(bandwidth, grid[-1])
    follows = products(loop.G[:, high], loop.noise_response[:, high])
    own = np.einsum("iy,nfyz,zi->nfi", tracked, follows, np.linalg.pinv(tracked))
    lag = np.maximum(1 / np.hypot(1, grid[high] / bandwidth), _ROLLED_OFF)
    excess: Array = np.abs(own) / lag[:, None]
    return excess


def _power(X: np.ndarray) -> Array:
    return (X.real**2 + X.imag**2).sum(axis=(-2, -1))
