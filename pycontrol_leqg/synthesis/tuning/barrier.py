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
from .curvature import DENSE_UP_TO, Rescalings, caution, curvature
from .scales import Pullback, magnitude_slopes, scaled

#: The bound that is a variable too, if one is.
Level = Literal["gamma", "size"] | None

# A barrier has a point for each decade of the loop's poles, up to this many.
_MOST_POINTS = 8
# While a level moves, the cost counts this much beside the barriers. It keeps the gains finite.
_THRIFT = 0.3
# The share of its diagonal that is added to the Hessian, which a change of coordinates leaves flat.
_RIDGE = 1e-3
# The least curvature by a level or a scale's parameter, over the barriers' weight.
_STIFFNESS = 1.0
# The most that the logarithm of a level moves from the start.
_FARTHEST = 20.0


@dataclass(frozen=True)
class Goal:
    """Minimize the worst cost of the `nominal` channels, over the `free` entries of the gain. They
    and the `robust` ones must keep their bounds.

    Where the cost is not `finite`, the mean entropy stands in for it.
    """

    nominal: list[Channel]
    robust: list[Channel]
    free: NDArray[np.bool_]
    finite: bool = True


@dataclass(frozen=True)
class Setting:
    """A gain, and the `scales` of each robust channel, that keep the bound `gamma` under an
    uncertainty of this `size`.
    """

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
    channel: Channel, setting: Setting, scales: int | None
) -> tuple[GainLoop, Pullback | None, Array]:
    """In continuous time, scaled, and then with its rows multiplied so that its bound is one."""
    loop, pullback = channel.in_continuous_time(setting.K), None
    if scales is not None and channel.blocks is not None:
        loop, pullback = scaled(loop, channel.blocks, setting.scales[scales])
    rows = np.ones(len(loop.system))
    rows[loop.n : loop.n + channel.uncertain] = setting.size
    if setting.gamma < math.inf:
        rows[loop.n + channel.uncertain :] = 1 / setting.gamma
    return loop, pullback, rows


def _in_units(loop: GainLoop, rows: Array, units: Array) -> tuple[Array, Array]:
    columns = np.ones(loop.system.shape[1])
    columns[: loop.n] = units
    rows[: loop.n] = 1 / units
    return rows, columns


def _channels(goal: Goal) -> list[tuple[Channel, int | None]]:
    """Each with the place of its scales."""
    nominal: list[tuple[Channel, int | None]] = [(channel, None) for channel in goal.nominal]
    return nominal + [(channel, index) for index, channel in enumerate(goal.robust)]


def admits(goal: Goal, setting: Setting) -> bool:
    """Whether every loop seems to keep its bound."""
    try:
        for channel, scales in _channels(goal):
            loop, _, rows = _bounded_loop(channel, setting, scales)
            loop = loop.times(*_in_units(loop, rows, loop.state_units()))
            Entropy(loop.system, loop.n, scales is not None or setting.gamma < math.inf)
    except np.linalg.LinAlgError:
        return False
    return True


class Barrier:
    """The objective near a `start`, as a function of the offset from it. The barriers have the
    weight `softness`, which is also the share by which the worst cost is rounded off.

    With a `level`, the objective is the logarithm of that bound.
    """

    def __init__(self, goal: Goal, start: Setting, softness: float, level: Level) -> None:
        self._goal, self._start, self._softness, self._level = goal, start, softness, level
        self._thrift = 1.0 if level is None else _THRIFT * softness
        self._terms = [self._term(channel, scales) for channel, scales in _channels(goal)]
        self._ends = np.cumsum([goal.free.sum(), *(scales.size for scales in start.scales)])
        self.size = int(self._ends[-1]) + (level is not None)

    def _term(self, channel: Channel, scales: int | None) -> _Term:
        loop = _bounded_loop(channel, self._start, scales)[0]
        sizes = np.abs(np.linalg.eigvals(loop.system[: loop.n, : loop.n])) + TINY
        count = min(2 + math.log10(sizes.max() / sizes.min()), _MOST_POINTS)
        points = np.geomspace(sizes.min(), sizes.max(), int(count))
        return _Term(channel, scales, loop.state_units(), points)

    def setting(self, offset: Array) -> Setting:
        start, (entries, *changes, level) = self._start, np.split(offset, self._ends)
        K = start.K.copy()
        K[self._goal.free] += entries
        pairs = zip(start.scales, changes, strict=True)
        moved = replace(start, K=K, scales=tuple(a + b.reshape(a.shape) for a, b in pairs))
        if self._level == "gamma":
            return replace(moved, gamma=float(start.gamma * np.exp(level[0])))
        return replace(moved, size=float(start.size * np.exp(-level[0]))) if level.size else moved

    def __call__(self, offset: Array) -> tuple[float, Array]:
        if self._level is not None and abs(offset[-1]) > _FARTHEST:
            return math.inf, offset
        setting = self.setting(offset)
        try:
            parts = [self._part(term, setting) for term in self._terms]
        except np.linalg.LinAlgError:
            return math.inf, offset
        costs = parts[: len(self._goal.nominal)]
        worst, shares = self._worst([part.cost for part in costs])
        value = self._thrift * worst + self._softness * sum(part.barrier for part in parts)
        gradient = self._thrift * shares @ [part.cost_slope for part in costs]
        gradient += self._softness * sum(part.barrier_slope for part in parts)
        if self._level is not None:
            value += offset[-1]
            gradient[-1] += 1
        return (value, gradient) if math.isfinite(value + gradient.sum()) else (math.inf, offset)

    def _worst(self, logarithms: list[float]) -> tuple[float, Array]:
        """Their rounded maximum, and the share of each in it."""
        shares = np.exp((np.array(logarithms) - max(logarithms)) / self._softness)
        return max(logarithms) + self._softness * math.log(shares.sum()), shares / shares.sum()

    def _part(self, term: _Term, setting: Setting) -> "_Part":
        unweighted, pullback, rows = _bounded_loop(term.channel, setting, term.scales)
        rows, columns = _in_units(unweighted, rows, term.units)
        loop = unweighted.times(rows, columns)
        bounded = term.scales is not None or setting.gamma < math.inf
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
            ringing = None if term.channel.continuous else entropy.ringing()
            walls = entropy.sharpness(), entropy.at_the_ends(), ringing
            for value, gradient in filter(None, walls):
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
        logarithm = math.log(cost) + (2 * float(np.log(setting.gamma)) if bounded else 0.0)
        return _Part(
            loop, entropy, cost, logarithm, cost_slope, barrier * bounded, barrier_slope * bounded
        )

    def basis(self) -> Array:
        """Directions along which the Hessian is about the identity; a vector if it is diagonal."""
        parts = [self._part(term, self._start) for term in self._terms]
        costs, count = parts[: len(self._goal.nominal)], self._ends[0]
        shares = self._thrift * self._worst([part.cost for part in costs])[1]
        # A cost that is not the worst now may be after a step.
        weights = np.maximum(shares, self._thrift / len(shares) / 4)
        is_dense = count <= DENSE_UP_TO
        H, echoes = np.zeros((self.size,) * (1 + is_dense)), np.zeros(self._goal.free.T.shape)
        for index, (term, part) in enumerate(zip(self._terms, parts, strict=True)):
            own, echo = self._curvature(term, part, weights[index] if index < len(costs) else 0.0)
            at = np.r_[:count, self._scales_at(term), self._ends[-1] : self.size]
            H[np.ix_(at, at) if is_dense else at] += own
            echoes = np.maximum(echoes, echo)
        ridge = _RIDGE * np.abs(H.diagonal() if is_dense else H) / self._softness
        ridge = np.append(
            caution(echoes, self._goal.free, ridge[:count]), ridge[count:] + _STIFFNESS
        )
        if not is_dense:
            return (H + self._softness * ridge) ** -0.5
        H += np.diag(self._softness * ridge)
        # A logarithm's curvature is the square of its slope, and so is that of the rounded maximum.
        walls = np.array([part.barrier_slope / math.sqrt(1 + part.barrier) for part in parts])
        slopes = np.array([part.cost_slope for part in costs])
        slopes -= shares @ slopes / self._thrift
        H += self._softness * walls.T @ walls + (slopes.T * shares) @ slopes / self._softness
        normalized, scale = unit_diagonal(H)
        values, vectors = np.linalg.eigh(normalized)
        return vectors / np.sqrt(np.abs(values) + EPS) / scale[:, None]

    def _curvature(self, term: _Term, part: "_Part", share: float) -> tuple[Array, Array]:
        bounded = term.scales is not None or self._start.gamma < math.inf
        barrier = self._softness * bounded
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
        """The parameters of that channel's scales, and then the level."""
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
    """What one channel adds. `cost` is a logarithm, and `entropy_cost` is in the loop's units."""

    loop: GainLoop
    entropy: Entropy
    entropy_cost: float
    cost: float
    cost_slope: Array
    barrier: float
    barrier_slope: Array
