"""A continuous-time problem, as a sampled controller meets it."""

from dataclasses import replace

import numpy as np
from scipy.signal import cont2discrete

from ..game.game import Game
from ..numerics.matrices import Array, Matrices
from ..problem.loop_plant import sampled_system
from ..problem.sensing import SensedProblem
from ..problem.statement import with_integrators


def sampled_matrices(system: Matrices, dt: float, alpha: float | None = None) -> Matrices:
    """Sample a system under a zero-order hold, or by the generalized bilinear transform `alpha`."""
    if not len(system[0]):
        return system
    A, B, C, D, _ = cont2discrete(system, dt, "zoh" if alpha is None else "gbt", alpha)
    return A, B, C, D


def sampled_problem(sensed: SensedProblem, dt: float, alpha: float | None = None) -> SensedProblem:
    """Sample a problem as `sampled_matrices` does, for both u and w."""
    game, n, added = sensed.problem.stated, sensed.hidden, len(sensed.integrands)
    rows, inputs = np.vstack([sensed.sensors, game.cost_output]), slice(game.n, None)
    system = sampled_matrices(
        (game.F[:n, :n], game.F[:n, inputs], rows[:, :n], rows[:, inputs]), dt, alpha
    )
    F, p = np.hstack(system[:2]), len(sensed.sensors)
    rows = np.hstack([system[2], rows[:, n : game.n], system[3]])
    if added:
        sums: Array = dt * sensed.integrands @ np.hstack(system[2:])[:p]
        F = with_integrators(F, sums, continuous=False)
    stated = Game.of_output(F, rows[p:], game.m, continuous=False)
    problem = replace(sensed.problem, stated=stated, dt=dt)
    exact = sensed.exact and sampled_system(sensed.exact, dt)
    return replace(sensed, problem=problem, sensors=rows[:p], exact=exact)
