"""The units of time, states and controls in which a game is well scaled."""

import math

import numpy as np

from ..numerics.balancing import state_units
from ..numerics.matrices import Array, power_of_two
from .game import Game

# How many steps a free control is followed in search of a state that has a cost.
_PRICING_STEPS = 8
# A growth rate is measured over this many steps, after as many to forget the start.
_POWER_STEPS = 16


def fastest_rate(A: Array, input_gains: Array, output_gains: Array) -> float:
    """Return a power of four near the fastest pole that the plant or its optimal loop can have.

    It is the growth rate of the Hamiltonian's absolute values, which no units of the states change.
    """
    n, A = len(A), np.abs(A)
    hamiltonian, own = np.zeros((2 * n, 2 * n)), np.arange(n)
    hamiltonian[:n, :n], hamiltonian[n:, n:] = A, A.T
    hamiltonian[own, own + n], hamiltonian[own + n, own] = input_gains**2, output_gains**2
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
    """Return how many balanced units of time make one of the user's. In discrete time it is one."""
    if not game.continuous:
        return 1.0
    weights = np.abs(game.W.diagonal())
    prices = np.divide(1.0, weights[game.u], out=np.zeros(game.m), where=weights[game.u] > 0)
    return fastest_rate(game.A, np.sqrt(game.B**2 @ prices), np.sqrt(weights[: game.n]))


def game_units(game: Game) -> tuple[Array, Array]:
    """Return units of the states and of the controls in which the game is balanced."""
    weights = np.abs(game.W.diagonal())
    state_cost, control_cost = weights[: game.n], weights[game.u].copy()
    squared = np.square(game.B)
    if not game.m:
        input_gains = np.linalg.norm(game.G, axis=1)
        return state_units(game.A, input_gains, np.sqrt(state_cost), game.continuous), np.ones(0)
    if game.continuous:
        input_gains = np.sqrt(squared @ (1 / np.where(control_cost > 0, control_cost, 1.0)))
        states = state_units(game.A, input_gains, np.sqrt(state_cost), continuous=True)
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
