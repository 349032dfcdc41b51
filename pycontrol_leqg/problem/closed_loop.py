"""A controller with states, closed round the plant."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..game.game import Game
from ..numerics.extended import Extended
from ..numerics.frequency_response import Response
from ..numerics.frequency_sweep import Sweep
from ..numerics.matrices import Array
from .problem import Problem
from .sensing import Matrices, SensedProblem

# A feedthrough that the controller cancels to this share of the plant's own is gone.
_CANCELLED = 1e-12


@dataclass(frozen=True)
class ClosedLoop:
    """From w to the cost output. Its state is the plant's own, then the controller's, whose last
    ones are the integrators.

    With `by_error`, the controller's estimate of the plant's state is replaced by its error. An
    estimate follows the state so closely that a cost matrix on the two would lose their difference.
    """

    sensed: SensedProblem
    controller: Matrices
    by_error: bool = False

    @cached_property
    def system(self) -> Extended:
        """[A B; C D]. It is formed in extended precision, since a slow pole may hang on that."""
        sensed, (A, B, C, D) = self.sensed, self.controller
        game, n, order = sensed.problem.stated, sensed.hidden, len(A)

        def without_u(rows: Array) -> Array:
            """From a map on the problem's [x; u; w] to one on the loop's state and w."""
            memory = np.zeros((len(rows), n + order - game.n))
            return np.hstack([rows[:, :n], memory, rows[:, n : game.n], rows[:, game.w]])

        def on_memory(rows: Array) -> Array:
            return np.hstack([np.zeros((len(rows), n)), rows, np.zeros((len(rows), game.q))])

        y, through = Extended.of(without_u(sensed.sensors)), sensed.sensors[:, game.u]
        u = D @ y + on_memory(C)
        if through.any():
            u = (D @ Extended.of(-through) + np.eye(game.m)).solve(u)
            y = y + through @ u
        rows = np.vstack([game.F[:n], game.cost_output])
        driven = rows[:, game.u] @ u + without_u(rows)
        system = Extended.stacked([driven[:n], B @ y + on_memory(A), driven[n:]])
        if not self.by_error:
            return system
        x, estimate, rest = slice(n), slice(n, 2 * n), slice(2 * n, None)
        system = Extended.stacked([system[x], system[estimate] - system[x], system[rest]])
        columns = system[:, x] + system[:, estimate], system[:, n:]
        return Extended.stacked(columns, axis=1)

    @property
    def plain(self) -> "ClosedLoop":
        return replace(self, by_error=False) if self.by_error else self

    @property
    def states(self) -> int:
        return self.sensed.hidden + len(self.controller[0])

    @cached_property
    def problem(self) -> Problem:
        """As a problem with no control left."""
        stated, n = self.sensed.problem.stated, self.states
        F, output = np.vsplit(self.system.high.copy(), [n])
        own = np.abs(stated.cost_output[:, stated.w]).max(initial=0.0)
        if np.abs(output[:, n:]).max(initial=0.0) < _CANCELLED * own:
            output[:, n:] = 0.0
        return replace(self.sensed.problem, stated=Game.of_output(F, output, 0, stated.continuous))

    @cached_property
    def sweep(self) -> Sweep:
        return Sweep(Response(self.system, self.states, self.sensed.problem.stated.continuous))
