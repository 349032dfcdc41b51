"""A local search for a structured gain that is stable, and then has a small H∞ norm."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ...errors import ConvergenceError
from ...loop.grid import boundary_points
from ...loop.quick_norm import peak_gain
from ...numerics.descent import Descent, Stopping
from ...numerics.matrices import Array, split_system
from ...problem.gain_structure import Structure
from .barrier import Goal
from .channel import Channel
from .cost_landscape import TRIALS, Landscape, Point
from .tuner import Tuner

# A bound γ keeps this share of its distance from the norm, so that the cost presses the norm down.
_BOUND_KEPT = 0.2
# The descent at each bound need not be exact, as the bound moves on.
_AT_EACH_BOUND = Stopping(max_steps=40, trials=TRIALS, relative=1e-5)
# A start is explored until its bound is this near its norm.
_EXPLORED_TOLERANCE = 1e-2
# The number of starts, of which the budget below seldom allows all.
_STARTS = 6
# The evaluations that may be spent on trying starts, which is about a second.
_EXPLORING_BUDGET = 2000
# The evaluations for descending the norm itself, from the best start.
_POLISHING_BUDGET = 1000
# That descent has kinks, so only its budget or its line search ends it.
_POLISHING = Stopping(max_steps=_POLISHING_BUDGET, trials=25)
# A plant with more states than this gets fewer evaluations in proportion,
_SMALL_PLANT = 12
# but at least these.
_MIN_EVALUATIONS = 300
# A polished gain must be verifiable at this factor above its norm.
_SLACK_FACTOR = 1.002


@dataclass(frozen=True)
class GainAndNorm:
    """A stabilizing gain's free `entries`, with its H∞ `norm`."""

    entries: Array
    norm: float


class NormSearch:
    """The search for a structured gain with a small norm, which calls `tick` at each step."""

    def __init__(self, structure: Structure, tick: Callable[[], object]) -> None:
        self._structure, self._tick, self._spent = structure, tick, 0
        self._channel = Channel.of_structure(structure)
        self._is_disturbed = structure.problem.is_disturbed

    def smallest(self, target: float, start: Array | None) -> GainAndNorm | None:
        """Return the lowest norm found, or the first below `target`, or None if none is stable."""
        best = None
        for entries in self._starts() if start is None else [start]:
            stable = self._stabilized(entries)
            norm = math.inf if stable is None else self.norm(stable)
            if stable is not None and norm < math.inf:
                found = self._lowered(GainAndNorm(stable, norm), target)
                best = found if best is None or found.norm < best.norm else best
            if best is not None and (
                best.norm < target or self._spent > self._allowed(_EXPLORING_BUDGET)
            ):
                break
        return best if best is None or best.norm < target else self._polished(best, target)

    def _allowed(self, effort: int) -> float:
        weight = max(1.0, self._structure.problem.stated.n / _SMALL_PLANT)
        return max(effort / weight, _MIN_EVALUATIONS)

    def norm(self, entries: Array) -> float:
        return self._peak(entries)[0]

    def _peak(self, entries: Array) -> tuple[float, float]:
        channel = self._channel
        try:
            loop = split_system(channel.closed(self._structure.gain(entries)).system, channel.n)
            # With no disturbance the channel has one of its own, for the cost.
            return peak_gain(
                loop[0], loop[1] * self._is_disturbed, *loop[2:], not channel.continuous
            )
        except (np.linalg.LinAlgError, ConvergenceError):
            return math.inf, math.inf

    def _starts(self) -> Iterator[Array]:
        """Yield no feedback, and then random gains that move the poles by about their own size."""
        structure, rng = self._structure, np.random.default_rng(0)
        game, units = structure.problem.balanced, structure.problem.units
        tuner = Tuner(Goal([self._channel], [], structure.free))
        rate = tuner.growth(np.zeros(structure.free.shape))[1] / units.rate
        reach = np.linalg.norm(game.B, axis=0) / units.controls
        sizes = np.outer(reach, np.linalg.norm(structure.sensors * units.states, axis=1))[
            structure.free
        ]
        yield np.zeros(len(sizes))
        for _ in range(_STARTS - 1):
            yield rate * rng.standard_normal(len(sizes)) / np.where(sizes > 0, sizes, np.inf)

    def _descended(self, landscape: Landscape, start: Point) -> Point:
        path = [start]
        for point in landscape.descent(start, "bfgs", _AT_EACH_BOUND)[1]:
            path = [point]
            self._tick()
        self._spent += landscape.evaluations
        return path[0]

    def _stabilized(self, entries: Array) -> Array | None:
        def tick() -> None:
            self._spent += 2
            self._tick()

        free = self._structure.free
        K = Tuner(Goal([self._channel], [], free), tick).stabilized(self._structure.gain(entries))
        return None if K is None else K[free]

    def _lowered(self, found: GainAndNorm, target: float) -> GainAndNorm:
        """Lower the norm by descending the cost, which rises steeply near the bound."""
        bound, limit = 2 * found.norm, self._spent + self._allowed(_EXPLORING_BUDGET)
        path = [found]
        while (
            found.norm >= target
            and bound > found.norm * (1 + _EXPLORED_TOLERANCE)
            and self._spent < limit
        ):
            landscape = Landscape.at_bound(self._structure, bound)
            point = landscape.point(found.entries, thorough=True)
            if point is None:
                break
            entries = self._descended(landscape, point).entries
            norm = self.norm(entries)
            if not norm < bound:
                break
            found, bound = GainAndNorm(entries, norm), norm + _BOUND_KEPT * (bound - norm)
            path.append(found)
        # The cost may also be least with the norm up against the bound, or a pole at the boundary.
        path.sort(key=lambda one: one.norm)
        return next((one for one in path if self._verifiable(one, target)), found)

    def _polished(self, found: GainAndNorm, target: float) -> GainAndNorm:
        """Descend the norm itself, which has kinks but no bound to be stopped by."""
        landscape = Landscape.at_bound(self._structure, found.norm * (1 + _EXPLORED_TOLERANCE))
        point = landscape.point(found.entries, thorough=True)
        if point is None or not found.norm:
            return found
        basis, limit = (
            landscape.basis(point) * math.sqrt(abs(point.cost)),
            self._spent + self._allowed(_POLISHING_BUDGET),
        )

        def objective(offset: Array) -> tuple[float, Array]:
            self._spent += 1
            norm, gradient = self._norm_and_gradient(found.entries + basis @ offset)
            return norm / found.norm, gradient @ basis / found.norm

        path = []
        descent = Descent(objective, np.zeros(basis.shape[1]), _POLISHING, _EXPLORED_TOLERANCE)
        for offset in descent:
            path.append(
                GainAndNorm(found.entries + basis @ offset, descent.values[-1] * found.norm)
            )
            self._tick()
            if path[-1].norm < target or self._spent > limit:
                break
        # The norm does not mind a pole that drifts to the boundary unseen, but the check does.
        while path and not self._verifiable(path[-1], target):
            del path[len(path) * 3 // 4 :]
        return path[-1] if path else found

    def _verifiable(self, found: GainAndNorm, target: float) -> bool:
        landscape = Landscape.at_bound(self._structure, max(_SLACK_FACTOR * found.norm, target))
        return landscape.point(found.entries, thorough=True) is not None

    def _norm_and_gradient(self, entries: Array) -> tuple[float, Array]:
        structure = self._structure
        if not structure.is_practical(entries):
            return math.inf, entries
        norm, frequency = self._peak(entries)
        if math.inf in (norm, frequency):
            return norm, 0 * entries
        loop, continuous = self._channel.closed(structure.gain(entries)), self._channel.continuous
        point = boundary_points(np.array([frequency]), continuous) + (not continuous)
        (T,), (to_cost,), (from_w,), _ = loop.responses(point)
        U, _, Vh = np.linalg.svd(T)
        return norm, np.outer(U[:, 0].conj() @ to_cost, from_w @ Vh[0].conj()).real[structure.free]
