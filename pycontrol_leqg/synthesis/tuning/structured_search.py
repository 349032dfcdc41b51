"""A local search for a structured gain that is stable, and then has a small H∞ norm."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ...errors import ConvergenceError
from ...game.stein import central_rate
from ...loop.quick_norm import peak_gain
from ...numerics.descent import descend
from ...numerics.matrices import Array
from ...problem.gain_structure import Structure
from .cost_landscape import Landscape, Point

# A bound γ moves to norm + _KEPT (γ − norm), and a shift likewise towards the rightmost pole.
_KEPT = 0.2
# Each of those is followed by at most _STEPS of descent, or until one gains under _SMALL_GAIN.
_STEPS, _SMALL_GAIN = 40, 1e-5
_MOST_SHIFTS = 60
# A start is explored until its bound is this near its norm.
_ROUGH = 1e-2
_STARTS = 6
# The evaluations that may be spent on trying starts, and then on descending the norm itself.
_EXPLORING, _POLISHING = 2000, 1000
# A plant with more states gets fewer in proportion, but at least _LEAST_EVALUATIONS.
_SMALL_PLANT = 12
_LEAST_EVALUATIONS = 300
# A polished gain must be verifiable at this factor above its norm.
_ROOM, _TRIALS = 1.002, 25
# A loop is stable, and not just by rounding, if it decays at this share of the plant's usual rate.
_DECAYING = 1e-9


@dataclass(frozen=True)
class Found:
    """A stabilizing gain's free `entries`, with its H∞ `norm`."""

    entries: Array
    norm: float


class StructuredSearch:
    """`tick` is called at each step."""

    def __init__(self, structure: Structure, tick: Callable[[], object]) -> None:
        self._structure, self._tick, self._spent = structure, tick, 0

    def smallest(self, target: float, start: Array | None) -> Found | None:
        """The lowest norm that was found, or the first below `target`. None if none is stable."""
        best = None
        for entries in self._starts() if start is None else [start]:
            stable = self._stabilized(entries)
            norm = math.inf if stable is None else self.norm(stable)
            if stable is not None and norm < math.inf:
                found = self._lowered(Found(stable, norm), target)
                best = found if best is None or found.norm < best.norm else best
            if best is not None and (best.norm < target or self._spent > self._allowed(_EXPLORING)):
                break
        return best if best is None or best.norm < target else self._polished(best, target)

    def _allowed(self, effort: int) -> float:
        weight = max(1.0, self._structure.problem.stated.n / _SMALL_PLANT)
        return max(effort / weight, _LEAST_EVALUATIONS)

    def norm(self, entries: Array) -> float:
        structure = self._structure
        try:
            loop = structure.problem.closed_loop(structure.on_state(structure.gain(entries)))
            return peak_gain(*loop, not structure.problem.stated.continuous)[0]
        except (np.linalg.LinAlgError, ConvergenceError):
            return math.inf

    def _starts(self) -> Iterator[Array]:
        """No feedback, and then random gains that move the poles by about their own size."""
        structure, rng = self._structure, np.random.default_rng(0)
        game, units = structure.problem.balanced, structure.problem.units
        rate = central_rate(game.A - np.eye(game.n) * (not game.continuous))
        reach = np.linalg.norm(game.B, axis=0) / units.controls
        sizes = np.outer(reach, np.linalg.norm(structure.sensors * units.states, axis=1))[
            structure.free
        ]
        yield np.zeros(len(sizes))
        for _ in range(_STARTS - 1):
            yield rate * rng.standard_normal(len(sizes)) / np.where(sizes > 0, sizes, np.inf)

    def _descended(self, landscape: Landscape, point: Point) -> Point:
        for better in itertools.islice(landscape.descent(point, "bfgs"), _STEPS):
            gained, point = point.cost - better.cost, better
            self._tick()
            if gained < _SMALL_GAIN * abs(point.cost):
                break
        self._spent += landscape.evaluations
        return point

    def _growth(self, entries: Array) -> float:
        """The loop's fastest rate of growth, in balanced time."""
        structure, game = self._structure, self._structure.problem.balanced
        K = structure.problem.units.balanced_K(structure.on_state(structure.gain(entries)))
        poles = np.linalg.eigvals(game.A - game.B @ K)
        return float(poles.real.max() if game.continuous else np.log(np.abs(poles).max()))

    def _stabilized(self, entries: Array) -> Array | None:
        """Minimize an H2 cost with the poles shifted to the stable side, by ever less."""
        game = self._structure.problem.game(math.inf)
        identity, growth = np.eye(game.n), self._growth(entries)
        usual = central_rate(game.A - identity * (not game.continuous))
        shift = growth + max(abs(growth), _KEPT * usual)
        for _ in range(_MOST_SHIFTS):
            if growth < -_DECAYING * usual:
                return entries
            F = (
                game.F - shift * np.eye(*game.F.shape)
                if game.continuous
                else game.F * math.exp(-shift)
            )
            landscape = Landscape(
                self._structure,
                game.with_matrices(F, np.eye(len(game.W))).priced(math.inf),
                identity,
                math.inf,
            )
            point = landscape.point(entries)
            if point is None:
                break
            entries = self._descended(landscape, point).entries
            growth = self._growth(entries)
            shift = max(growth + _KEPT * (shift - growth), 0.0)
        return None

    def _lowered(self, found: Found, target: float) -> Found:
        """The cost rises steeply as the norm nears the bound, so descent pushes the norm down."""
        bound, limit = 2 * found.norm, self._spent + self._allowed(_EXPLORING)
        while found.norm >= target and bound > found.norm * (1 + _ROUGH) and self._spent < limit:
            landscape = Landscape.at_bound(self._structure, bound)
            point = landscape.point(found.entries, thorough=True)
            if point is None:
                break
            entries = self._descended(landscape, point).entries
            norm = self.norm(entries)
            if not norm < bound:
                break
            found, bound = Found(entries, norm), norm + _KEPT * (bound - norm)
        return found

    def _polished(self, found: Found, target: float) -> Found:
        """Descend the norm itself, which has kinks but no bound to be stopped by."""
        landscape = Landscape.at_bound(self._structure, found.norm * (1 + _ROUGH))
        point = landscape.point(found.entries, thorough=True)
        if point is None or not found.norm:
            return found
        basis, limit = (
            landscape.basis(point) * math.sqrt(abs(point.cost)),
            self._spent + self._allowed(_POLISHING),
        )

        def objective(offset: Array) -> tuple[float, Array]:
            self._spent += 1
            norm, gradient = self._norm_and_gradient(found.entries + basis @ offset)
            return norm / found.norm, gradient @ basis / found.norm

        path = []
        for offset, share in descend(objective, np.zeros(basis.shape[1]), _ROUGH, _TRIALS):
            path.append(Found(found.entries + basis @ offset, share * found.norm))
            self._tick()
            if path[-1].norm < target or self._spent > limit:
                break
        # The norm does not mind a pole that drifts to the boundary unseen, but the check does.
        while path and not self._verifiable(path[-1], target):
            del path[len(path) * 3 // 4 :]
        return path[-1] if path else found

    def _verifiable(self, found: Found, target: float) -> bool:
        landscape = Landscape.at_bound(self._structure, max(_ROOM * found.norm, target))
        return landscape.point(found.entries, thorough=True) is not None

    def _norm_and_gradient(self, entries: Array) -> tuple[float, Array]:
        structure, problem = self._structure, self._structure.problem
        game, K = problem.balanced, structure.gain(entries)
        if not structure.is_practical(entries):
            return math.inf, entries
        output, gain = game.cost_output, problem.units.balanced_K(structure.on_state(K))
        A, C = game.A - game.B @ gain, output[:, : game.n] - output[:, game.u] @ gain
        try:
            norm, frequency = peak_gain(A, game.G, C, output[:, game.w], not game.continuous)
        except ConvergenceError:
            return math.inf, entries
        if math.inf in (norm, frequency):
            return norm, 0 * entries
        point = 1j * frequency if game.continuous else np.exp(1j * frequency)
        states = np.linalg.solve(point * np.eye(game.n) - A, game.F[:, game.n :])
        response = C @ states + output[:, game.n :]
        U, _, Vh = np.linalg.svd(response[:, game.m :])
        slope = -np.outer(
            U[:, 0].conj() @ response[:, : game.m], states[:, game.m :] @ Vh[0].conj()
        )
        left, right = structure.chain(K)
        return norm, (left.T @ problem.units.stated_slope(slope.real) @ right.T)[structure.free]
