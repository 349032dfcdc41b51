"""A search of a box of parameters for the plants on which one controller does worst.

It samples the box and its corners, and climbs from the highest samples. So it is no proof.
"""

import contextlib
import itertools
import math
from collections.abc import Callable
from functools import cached_property
from typing import Generic, NamedTuple

import numpy as np
import scipy.optimize

from ...errors import ConvergenceError
from ...game.entropy import Entropy
from ...loop.quick_norm import peak_gain
from ...loop.response import Response
from ...loop.sweep import Sweep
from ...numerics.extended import Extended
from ...numerics.matrices import TINY, Array, split_system
from ...numerics.structured_gain import scalar_block_bounds
from ...problem.plants import Member, Plants
from ..tuning.channel import Channel
from ..tuning.templates import Plant, Proof, Template

# Samples along one parameter, under 1% of its range apart.
_ALONG_ONE = 129
# Samples in a larger box. Sobol's points need a power of two.
_SAMPLES = 256
# Of its corners, at most so many are taken.
_CORNERS = 64
# The search climbs from this many of the highest samples that no neighbor is above.
_CLIMBS = 4
# A climb has at most so many steps.
_STEPS = 15
# After it, each parameter is tried at these places, in case it is better elsewhere.
_PLACES = (0.0, 0.25, 0.5, 0.75, 1.0)
# Both are repeated up to so many times.
_ROUNDS = 3
# The step of a finite difference, well above the error in a norm.
_DIFFERENCE = 1e-5


class Peak(NamedTuple):
    """The `height` of a measure at a `point` of the unit cube. It is inf if the loop fails."""

    height: float
    point: tuple[float, ...]


class _Failed(Exception):
    """The signal that a climb has met a point where the measure is infinite."""


class Box(Generic[Plant]):
    """A family's box of parameters, with measures that are higher for a worse plant."""

    def __init__(
        self, plants: Plants[Plant], template: Template[Plant, Proof], tick: Callable[[], object]
    ) -> None:
        self.plants, self._template, self._tick = plants, template, tick
        self._known: dict[tuple[float, ...], Member[Plant]] = {}

    @cached_property
    def corners(self) -> list[tuple[float, ...]]:
        count = self.plants.dimensions
        if 2**count <= _CORNERS:
            return list(itertools.product((0.0, 1.0), repeat=count))
        return [tuple(point) for point in _sobol(count, _CORNERS).round().tolist()]

    @cached_property
    def _samples(self) -> list[tuple[float, ...]]:
        count = self.plants.dimensions
        inside = np.linspace(0, 1, _ALONG_ONE)[:, None] if count == 1 else _sobol(count, _SAMPLES)
        points = list(dict.fromkeys([*self.corners, *map(tuple, inside.tolist())]))
        self._known.update((point, self.member(point)) for point in points)
        return points

    @cached_property
    def _neighbors(self) -> np.ndarray:
        points = np.array(self._samples)
        distances = np.linalg.norm(points[:, None] - points, axis=2)
        return np.argsort(distances, axis=1, kind="stable")[:, 1 : 1 + min(2 * points.shape[1], 8)]

    def member(self, point: tuple[float, ...]) -> Member[Plant]:
        return self._known.get(point) or self.plants.at(np.array(point))

    def unstable(self, K: Array, also: tuple[float, ...] | None = None) -> list[Peak]:
        """Return the points where the loop is unstable, worst first.

        With `also`, start only there.
        """

        def poles(plant: Plant) -> np.ndarray:
            return self._template.at_controls(plant, K).poles(K)

        def growth(plant: Plant) -> float:
            return float(poles(plant).real.max(initial=-1 / TINY))

        def lack_of_damping(plant: Plant) -> float:
            found = poles(plant)
            return float((found.real / (np.abs(found) + TINY)).max(initial=-1.0))

        peaks = self.peaks(growth) if also is None else [self._climbed(growth, also)]
        if peaks[0].height < 0 and also is None:
            # A slow pole that hardly moves can hide a resonance from the growth.
            found = [peak.point for peak in self.peaks(lack_of_damping) if peak.height >= 0]
            peaks = sorted((self._climbed(growth, point) for point in found), reverse=True)
        return [peak for peak in peaks if peak.height >= 0]

    def norms(self, K: Array) -> list[Peak]:
        """Return the peaks of the logarithm of the H∞ norm."""
        return self.peaks(lambda plant: _log_norm(self._template.nominal(plant, K), K))

    def costs(self, K: Array, gamma: float) -> list[Peak]:
        """Return the peaks of the logarithm of the LEQG cost."""
        return self.peaks(lambda plant: log_cost(self._template.nominal(plant, K), K, gamma))

    def margins(self, K: Array) -> list[Peak]:
        """Return the peaks of minus the logarithm of the disk margin."""
        return self.peaks(lambda plant: _log_mu(self._template.at_controls(plant, K), K))

    def peaks(self, measure: Callable[[Plant], float]) -> list[Peak]:
        """Return the peaks of a measure over the box, the highest first."""
        heights = np.array([self._height(measure, point) for point in self._samples])
        tops = np.flatnonzero(heights >= heights[self._neighbors].max(axis=1))
        tops = tops[np.argsort(-heights[tops], kind="stable")[:_CLIMBS]]
        peaks = {self._climbed(measure, self._samples[top]) for top in tops}
        return sorted(peaks, reverse=True)

    def _height(self, measure: Callable[[Plant], float], point: tuple[float, ...]) -> float:
        plant = self.member(point).stated
        try:
            return measure(plant)
        except (np.linalg.LinAlgError, ConvergenceError):
            return math.inf

    def _climbed(self, measure: Callable[[Plant], float], start: tuple[float, ...]) -> Peak:
        seen: dict[tuple[float, ...], float] = {}

        def height(place: Array) -> float:
            point = tuple(np.clip(place, 0, 1).tolist())
            if point not in seen:
                seen[point] = self._height(measure, point)
            if seen[point] == math.inf:
                raise _Failed
            return seen[point]

        def best() -> Array:
            return np.array(max(seen, key=seen.__getitem__))

        self._tick()
        with contextlib.suppress(_Failed):
            size = min(abs(height(np.array(start))), 1.0) or 1.0
            for _ in range(_ROUNDS):
                scipy.optimize.minimize(
                    lambda place: -height(place) / size,
                    best(),
                    method="L-BFGS-B",
                    bounds=[(0, 1)] * len(start),
                    options={"maxiter": _STEPS, "maxls": 8, "eps": _DIFFERENCE, "ftol": 1e-7},
                )
                top = height(best())
                for index, place in itertools.product(range(len(start)), _PLACES):
                    if len(start) > 1:
                        height(np.where(np.arange(len(start)) == index, place, best()))
                if height(best()) <= top + _DIFFERENCE * size:
                    break
        return Peak(max(seen.values()), tuple(best().tolist()))


def add_worst_plants(
    worse_plants: Callable[[int], list[Member[Plant]]],
    add: Callable[[list[Member[Plant]]], object],
    rounds: int,
) -> bool:
    """Design for a list of plants, and `add` those on which that design does worse.

    Return whether none was worse within so many rounds. This is the method of Apkarian, Dao and
    Noll, "Parametric robust structured control design".
    """
    for round_ in range(rounds):
        if not (worse := worse_plants(round_)):
            return True
        add(worse)
    return False


def _sobol(dimensions: int, count: int) -> Array:
    # SciPy's statistics take a while to import.
    from scipy.stats import qmc

    return qmc.Sobol(dimensions, scramble=False).random(count)


def _log_norm(channel: Channel, K: Array) -> float:
    parts = split_system(channel.closed(K).system, channel.n)
    return math.log(peak_gain(*parts, not channel.continuous)[0] + TINY)


def _log_mu(channel: Channel, K: Array) -> float:
    if channel.uncertain == 1:
        return _log_norm(channel, K)
    response = Response(Extended.of(channel.closed(K).system), channel.n, channel.continuous)
    return math.log(Sweep(response, lambda values: scalar_block_bounds(values, None)).norm + TINY)


def log_cost(channel: Channel, K: Array, gamma: float) -> float:
    """Return the log of a loop's finite cost, or raise `LinAlgError` if it breaks `gamma`."""
    loop, bounded = channel.in_continuous_time(K), gamma < math.inf
    units, unit = loop.state_units(), gamma if bounded else 1.0
    rows, columns = (np.ones(size - loop.n) for size in loop.system.shape)
    loop = loop.times(np.append(1 / units, rows / unit), np.append(units, columns))
    value = Entropy(loop.system, loop.n, bounded).cost(channel.continuous)[0]
    return math.log(max(value, TINY)) + 2 * math.log(unit)
