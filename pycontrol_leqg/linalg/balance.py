"""Diagonal changes of units that make a problem well scaled, whatever units it came in."""

import math

import numpy as np
from scipy.linalg.lapack import dgebal

from .basics import Array, all_finite, generic_vector, plus_identity, power_of_two
from .game import Game

# Units need only be roughly right, so the Gramian's horizon ends at 2^14 steps, or as soon as the
# motion has grown a thousandfold or fallen a hundredfold. These two limits are on its square.
_HORIZON_DOUBLINGS = 14
_GROWN, _DECAYED = 1e6, 1e-4
# How many steps a free control is followed in search of a state that has a cost.
_PRICING_STEPS = 8
# A growth rate is measured over this many steps, after as many to forget the start.
_POWER_STEPS = 16
# A weight this far below what its state costs within so many steps is no guide to its unit.
_LOPSIDED, _LOOK_AHEAD = 1e4, 48
# A state passes on nothing but rounding if it is this far behind the one that passes on most.
_MISSED = 1e-14


def _eventual_sight(A: Array, sight: Array) -> Array:
    """How strongly each state is observed in time: from a finite-horizon Gramian's diagonal."""
    gramian = np.diag(sight**2)
    for doubling in range(_HORIZON_DOUBLINGS):
        gramian += A.T @ gramian @ A
        A = A @ A
        # Unlike a norm, this measure of growth and decay does not depend on units.
        size = np.abs(A * A.T).sum()
        if not size < _GROWN or (size < _DECAYED and 2**doubling >= len(A)):
            break
    return np.sqrt(np.nan_to_num(np.abs(gramian.diagonal()), posinf=0.0))


def _later_sight(A: Array, sight: Array) -> float:
    """Roughly, how many times more strongly some state is observed a few steps later."""
    later = sight * generic_vector(len(A))
    for _ in range(min(len(A), _LOOK_AHEAD)):
        later = later.dot(A)
    return float(np.abs(later / sight).max())


def state_units(A: Array, reach: Array, sight: Array, continuous: bool = False) -> Array:
    """Units d for x = d·x̃ that balance the system matrix [A, reach; sight, 0].

    `reach` and `sight` say how strongly each state is driven and observed. A `continuous` A
    has rates of about one or less.
    """
    # Balancing leaves chains and reducible matrices near where they start, so start well.
    step = plus_identity(A / 2) if continuous else A
    if np.count_nonzero(sight) == len(A) and _later_sight(step, sight) < _LOPSIDED:
        return _balanced_from(1 / sight, A, reach, sight)
    seen, reached = _eventual_sight(step, sight), _eventual_sight(step.T, reach)
    # A state that the cost all but misses is sized by how it is driven.
    passed_on = seen * reached
    missed = (seen == 0) | ((reached > 0) & (passed_on < _MISSED * passed_on.max()))
    start = np.divide(1.0, seen, out=reached / (passed_on.max() or 1.0), where=~missed)
    return _balanced_from(start, A, reach, sight)


def system_units(drift: Array, B: Array, C: Array) -> Array:
    """Powers of two for the states of a system. Its `drift` is A, or in discrete time A − I."""
    reach, sight = np.abs(B).max(axis=1, initial=0.0), np.abs(C).max(axis=0, initial=0.0)
    reach, sight = reach / (reach.max() or 1.0), sight / (sight.max() or 1.0)
    rate = math.sqrt(np.abs(drift * drift.T).sum()) or np.abs(drift).max() or 1.0
    return power_of_two(state_units(drift / rate, reach / (reach @ sight or 1.0), sight, True))


def _balanced_from(start: Array, A: Array, reach: Array, sight: Array) -> Array:
    n, start = len(A), power_of_two(start)
    graph = np.zeros((n + 1, n + 1), order="F")
    graph[:n, :n] = A * start / start[:, None]
    graph[:n, n] = reach / start
    graph[n, :n] = sight * start
    graph.ravel("K")[:: n + 2] = 0.0
    if not all_finite(graph):
        return np.ones(n)
    scale = dgebal(graph, scale=1, permute=0, overwrite_a=1)[3]
    return start * scale[:n] / scale[n]


def fastest_rate(A: Array, reach: Array, sight: Array) -> float:
    """A power of four, near the fastest pole that the plant or its optimal loop can have.

    It is the growth rate of the Hamiltonian's absolute values, which no units of the states change.
    """
    n, A = len(A), np.abs(A)
    hamiltonian, own = np.zeros((2 * n, 2 * n)), np.arange(n)
    hamiltonian[:n, :n], hamiltonian[n:, n:] = A, A.T
    hamiltonian[own, own + n], hamiltonian[own + n, own] = reach**2, sight**2
    x, growth = np.ones(2 * n), []
    for _ in range(2 * _POWER_STEPS // 4):
        # Four steps between two scalings cannot overflow, short of rates of 1e77.
        x = hamiltonian @ (hamiltonian @ (hamiltonian @ (hamiltonian @ x)))
        size = float(x.max())
        if not 0 < size < math.inf:
            # A chain of integrators has no time scale but that of its entries.
            return 4.0 ** round(math.log(A.max() or 1.0, 4))
        x /= size
        growth.append(math.log(size, 4))
    return 4.0 ** round(sum(growth[len(growth) // 2 :]) / _POWER_STEPS)


def game_rate(game: Game) -> float:
    """How many units of time make one of the user's. Discrete time has only steps."""
    if not game.continuous:
        return 1.0
    weights = np.abs(game.W.diagonal())
    prices = np.divide(1.0, weights[game.u], out=np.zeros(game.m), where=weights[game.u] > 0)
    return fastest_rate(game.A, np.sqrt(game.B**2 @ prices), np.sqrt(weights[: game.n]))


def game_units(game: Game) -> tuple[Array, Array]:
    """Units of the states and of the controls in which the game is balanced."""
    weights = np.abs(game.W.diagonal())
    state_cost, control_cost = weights[: game.n], weights[game.u].copy()
    squared = np.square(game.B)
    if not game.m:
        reach = np.linalg.norm(game.G, axis=1)
        return state_units(game.A, reach, np.sqrt(state_cost), game.continuous), np.ones(0)
    if game.continuous:
        reach = np.sqrt(squared @ (1 / np.where(control_cost > 0, control_cost, 1.0)))
        states = state_units(game.A, reach, np.sqrt(state_cost), continuous=True)
        return states, 1 / power_of_two(np.sqrt(control_cost))
    # A free control is priced by the first state cost that it reaches.
    reached = state_cost
    for _ in range(min(game.n, _PRICING_STEPS)):
        control_cost += reached.dot(squared)
        if np.count_nonzero(control_cost) == game.m:
            break
        reached = reached @ game.A**2
    else:
        control_cost[control_cost == 0] = 1.0
    states = state_units(game.A, np.sqrt(squared.dot(1 / control_cost)), np.sqrt(state_cost))
    return states, 1 / power_of_two(np.sqrt(weights[game.u] + states**-2.0 @ squared))
