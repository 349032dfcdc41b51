"""The worst cost over several channels, with barriers for their bounds, as one smooth objective."""

import math
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...game.entropy import Entropy
from ...loop.closing import GainLoop
from ...numerics.matrices import EPS, TINY, Array, unit_diagonal
from .channel import Channel
from .curvature import DENSE_UP_TO, Rescalings, curvature, step_penalty
from .scales import Pullback, magnitude_slopes, scaled

#: The bound that is a variable too, if one is.
Level = Literal["gamma", "size"] | None

# A barrier has a point for each decade of the loop's poles, up to this many.
_MAX_POINTS = 8
# While a level moves, the cost counts this much beside the barriers. It keeps the gains finite.
_COST_WEIGHT = 0.3
# The share of its diagonal that is added to the Hessian, which a change of coordinates leaves flat.
_RIDGE = 1e-3
# The least curvature by a level or a scale's parameter, over the barriers' weight.
_MIN_CURVATURE = 1.0
# The most that the logarithm of a level moves from the start.
_STEP_BOUND = 20.0


@dataclass(frozen=True)
class Goal:
    """The aim of a descent: the least worst cost of the `nominal` channels.

    The `free` entries of the gain may move. The nominal channels and the `robust` ones must keep
    their bounds. Where the cost is not `finite`, the mean entropy stands in for it.
    """

    nominal: list[Channel]
    robust: list[Channel]
    free: NDArray[np.bool_]
    finite: bool = True


@dataclass(frozen=True)
class Iterate:
    """A gain K and each robust channel's `scales`, which keep `gamma` under that `size` of Δ."""

    K: Array
    scales: tuple[Array, ...] = ()
    gamma: float = math.inf
    size: float = 0.0


class _Term(NamedTuple):
    """A channel, with the units of its loop's states and the points of its barrier."""

    channel: Channel
    scales: int | None
    units: Array
    points: Array


def _bounded_loop(
    channel: Channel, iterate: Iterate, scales: int | None
) -> tuple[GainLoop, Pullback | None, Array]:
    """Return a channel's scaled loop in continuous time, and factors that make its bound one."""
    loop, pullback = channel.in_continuous_time(iterate.K), None
    if scales is not None and channel.blocks is not None:
        loop, pullback = scaled(loop, channel.blocks, iterate.scales[scales])
    rows = np.ones(len(loop.system))
    rows[loop.n : loop.n + channel.uncertain] = iterate.size
    if iterate.gamma < math.inf:
        rows[loop.n + channel.uncertain :] = 1 / iterate.gamma
    return loop, pullback, rows


def _in_units(loop: GainLoop, rows: Array, units: Array) -> tuple[Array, Array]:
    columns = np.ones(loop.system.shape[1])
    columns[: loop.n] = units
    rows[: loop.n] = 1 / units
    return rows, columns


def _channels(goal: Goal) -> list[tuple[Channel, int | None]]:
    """Return each channel with the place of its scales."""
    nominal: list[tuple[Channel, int | None]] = [(channel, None) for channel in goal.nominal]
    return nominal + [(channel, index) for index, channel in enumerate(goal.robust)]


def admits(goal: Goal, iterate: Iterate) -> bool:
    """Whether every loop seems to keep its bound."""
    try:
        for channel, scales in _channels(goal):
            loop, _, rows = _bounded_loop(channel, iterate, scales)
            loop = loop.times(*_in_units(loop, rows, loop.state_units()))
            Entropy(loop.system, loop.n, scales is not None or iterate.gamma < math.inf)
    except np.linalg.LinAlgError:
        return False
    return True


class Barrier:
    """The objective near a `start`, as a function of the offset from it.

    The barriers have the `barrier_weight`, which is also the share by which the worst cost is
    rounded off. With a `level`, the objective is the logarithm of that bound.
    """

    def __init__(self, goal: Goal, start: Iterate, barrier_weight: float, level: Level) -> None:
        self._goal, self._start, self._barrier_weight, self._level = (
            goal,
            start,
            barrier_weight,
            level,
        )
        self._cost_weight = 1.0 if level is None else _COST_WEIGHT * barrier_weight
        self._terms = [self._term(channel, scales) for channel, scales in _channels(goal)]
        self._ends = np.cumsum([goal.free.sum(), *(scales.size for scales in start.scales)])
        self.size = int(self._ends[-1]) + (level is not None)

    def _term(self, channel: Channel, scales: int | None) -> _Term:
        loop = _bounded_loop(channel, self._start, scales)[0]
        sizes = np.abs(np.linalg.eigvals(loop.system[: loop.n, : loop.n])) + TINY
        count = min(2 + math.log10(sizes.max() / sizes.min()), _MAX_POINTS)
        points = np.geomspace(sizes.min(), sizes.max(), int(count))
        return _Term(channel, scales, loop.state_units(), points)

    def iterate(self, offset: Array) -> Iterate:
        start, (entries, *changes, level) = self._start, np.split(offset, self._ends)
        K = start.K.copy()
        K[self._goal.free] += entries
        pairs = zip(start.scales, changes, strict=True)
        moved = replace(start, K=K, scales=tuple(a + b.reshape(a.shape) for a, b in pairs))
        if self._level == "gamma":
            return replace(moved, gamma=float(start.gamma * np.exp(level[0])))
        return replace(moved, size=float(start.size * np.exp(-level[0]))) if level.size else moved

    def __call__(self, offset: Array) -> tuple[float, Array]:
        if self._level is not None and abs(offset[-1]) > _STEP_BOUND:
            return math.inf, offset
        iterate = self.iterate(offset)
        try:
            parts = [self._part(term, iterate) for term in self._terms]
        except np.linalg.LinAlgError:
            return math.inf, offset
        costs = parts[: len(self._goal.nominal)]
        worst, shares = self._worst([part.cost for part in costs])
        value = self._cost_weight * worst + self._barrier_weight * sum(
            part.barrier for part in parts
        )
        gradient = self._cost_weight * shares @ [part.cost_slope for part in costs]
        gradient += self._barrier_weight * sum(part.barrier_slope for part in parts)
        if self._level is not None:
            value += offset[-1]
            gradient[-1] += 1
        return (value, gradient) if math.isfinite(value + gradient.sum()) else (math.inf, offset)

    def _worst(self, logarithms: list[float]) -> tuple[float, Array]:
        """Return the soft maximum of the logarithms, and the share of each in it."""
        shares = np.exp((np.array(logarithms) - max(logarithms)) / self._barrier_weight)
        return max(logarithms) + self._barrier_weight * math.log(
            shares.sum()
        ), shares / shares.sum()

    def _part(self, term: _Term, iterate: Iterate) -> "_Part":
        unweighted, pullback, rows = _bounded_loop(term.channel, iterate, term.scales)
        rows, columns = _in_units(unweighted, rows, term.units)
        loop = unweighted.times(rows, columns)
        bounded = term.scales is not None or iterate.gamma < math.inf
        entropy, middle = Entropy(loop.system, loop.n, bounded), loop.n + term.channel.uncertain

        def slope(gradient: Array) -> Array:
            found = np.zeros(self.size)
            found[: self._ends[0]] = (loop.left.T @ gradient @ loop.right.T)[self._goal.free]
            if pullback is not None:
                found[self._scales_at(term)] = pullback(gradient * rows[:, None] * columns).ravel()
            if self._level is not None:
                moving = slice(middle, None) if self._level == "gamma" else slice(loop.n, middle)
                found[-1] = -np.vdot(gradient[moving], loop.system[moving])
            return found

        barrier = 0.0
        barrier_slope: Array = np.zeros(self.size)
        if bounded or not self._goal.finite:
            value, gradient = entropy.mean_at(term.points)
            barrier, barrier_slope = value, slope(gradient)
        mean, mean_slope = barrier, barrier_slope
        if bounded:
            ringing_barrier = None if term.channel.continuous else entropy.ringing_barrier()
            barriers = entropy.resonance_barrier(), entropy.end_barrier(), ringing_barrier
            for value, gradient in filter(None, barriers):
                barrier, barrier_slope = barrier + value, barrier_slope + slope(gradient)
        if term.scales is not None:
            return _Part(loop, entropy, 0.0, 0.0, barrier_slope, barrier, barrier_slope)
        cost, cost_slope = mean, mean_slope
        if self._goal.finite:
            cost, gradient = entropy.cost(term.channel.continuous)
            cost_slope = slope(gradient)
        cost = max(cost, TINY)
        cost_slope = cost_slope / cost
        if self._level == "gamma":
            cost_slope[-1] += 2
        logarithm = math.log(cost) + (2 * float(np.log(iterate.gamma)) if bounded else 0.0)
        return _Part(
            loop, entropy, cost, logarithm, cost_slope, barrier * bounded, barrier_slope * bounded
        )

    def basis(self) -> Array:
        """Return directions that make the Hessian about the identity, as a vector if diagonal."""
        parts = [self._part(term, self._start) for term in self._terms]
        costs, count = parts[: len(self._goal.nominal)], self._ends[0]
        shares = self._cost_weight * self._worst([part.cost for part in costs])[1]
        # A cost that is not the worst now may be after a step.
        weights = np.maximum(shares, self._cost_weight / len(shares) / 4)
        is_dense = count <= DENSE_UP_TO
        H, round_trip_gains = (
            np.zeros((self.size,) * (1 + is_dense)),
            np.zeros(self._goal.free.T.shape),
        )
        for index, (term, part) in enumerate(zip(self._terms, parts, strict=True)):
            own, round_trip_gain = self._curvature(
                term, part, weights[index] if index < len(costs) else 0.0
            )
            at = np.r_[:count, self._scales_at(term), self._ends[-1] : self.size]
            H[np.ix_(at, at) if is_dense else at] += own
            round_trip_gains = np.maximum(round_trip_gains, round_trip_gain)
        ridge = _RIDGE * np.abs(H.diagonal() if is_dense else H) / self._barrier_weight
        ridge = np.append(
            step_penalty(round_trip_gains, self._goal.free, ridge[:count]),
            ridge[count:] + _MIN_CURVATURE,
        )
        if not is_dense:
            return (H + self._barrier_weight * ridge) ** -0.5
        H += np.diag(self._barrier_weight * ridge)
        # A logarithm's curvature is the square of its slope, and so is that of the rounded maximum.
        barriers = np.array([part.barrier_slope / math.sqrt(1 + part.barrier) for part in parts])
        slopes = np.array([part.cost_slope for part in costs])
        slopes -= shares @ slopes / self._cost_weight
        H += (
            self._barrier_weight * barriers.T @ barriers
            + (slopes.T * shares) @ slopes / self._barrier_weight
        )
        normalized, scale = unit_diagonal(H)
        values, vectors = np.linalg.eigh(normalized)
        return vectors / np.sqrt(np.abs(values) + EPS) / scale[:, None]

    def _curvature(self, term: _Term, part: "_Part", share: float) -> tuple[Array, Array]:
        bounded = term.scales is not None or self._start.gamma < math.inf
        barrier = self._barrier_weight * bounded
        if share and not self._goal.finite:
            barrier += share / part.entropy_cost
        weights = dict.fromkeys(term.points, barrier / len(term.points))
        if share and self._goal.finite:
            at = math.inf if term.channel.continuous else 1.0
            weights[at] = weights.get(at, 0.0) + share / part.entropy_cost
        poles = np.append(part.entropy.poles, part.entropy.worst_poles[: bounded * part.loop.n])
        return curvature(
            part.loop, poles, bounded, weights, self._goal.free, self._rescalings(term)
        )

    def _scales_at(self, term: _Term) -> slice:
        return (
            slice(0) if term.scales is None else slice(*self._ends[term.scales : term.scales + 2])
        )

    def _rescalings(self, term: _Term) -> Rescalings:
        """Return the further variables of a channel: its scales' parameters, and then the level."""
        channel = term.channel
        scales: Array = np.zeros((0, 1))
        rows, columns = (size - channel.n for size in channel.base.shape)
        patterns = []
        if term.scales is not None and (blocks := channel.blocks):
            scales = self._start.scales[term.scales]
            for block in np.repeat(np.arange(len(scales)), scales.shape[1]):
                patterns.append(1.0 * (blocks.columns == block) - (blocks.rows == block)[:, None])
        if self._level is not None:
            moving = (np.arange(rows) < channel.uncertain) == (self._level == "size")
            patterns.append(-1.0 * np.outer(moving, np.ones(columns)))

        def slopes(frequencies: Array) -> Array:
            levels = np.ones((len(frequencies), self.size - self._ends[-1]))
            return np.hstack([magnitude_slopes(scales, frequencies), levels])

        return Rescalings(np.reshape(patterns, (-1, rows, columns)), slopes)


class _Part(NamedTuple):
    """One channel's terms. `cost` is a logarithm, and `entropy_cost` is in the loop's units."""

    loop: GainLoop
    entropy: Entropy
    entropy_cost: float
    cost: float
    cost_slope: Array
    barrier: float
    barrier_slope: Array
