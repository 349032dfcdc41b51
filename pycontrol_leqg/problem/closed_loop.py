"""A controller with states, closed round the plant."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..game.game import Game
from ..loop.closing import close
from ..loop.response import Response
from ..loop.sweep import Sweep
from ..numerics.extended import Extended
from ..numerics.matrices import Matrices
from .problem import Problem
from .sensing import SensedProblem

# A feedthrough that the controller cancels to this share of the plant's own is gone.
_CANCELLED = 1e-12


@dataclass(frozen=True)
class ClosedLoop:
    """The closed loop from w to the cost output.

    Its state is the plant's own, then the controller's, whose last ones are the integrators. With
    `by_error`, the controller's estimate of the plant's state is replaced by its error. An estimate
    follows the state so closely that a cost matrix on the two would lose their difference.
    """

    sensed: SensedProblem
    controller: Matrices
    by_error: bool = False

    @cached_property
    def system(self) -> Extended:
        """The loop's system matrix [A B; C D]."""
        sensed, game, n = self.sensed, self.sensed.problem.stated, self.sensed.hidden
        system = close(game.F[:n], game.cost_output, sensed.sensors, self.controller, game.n - n)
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
        """The loop as a problem with no control left."""
        stated, n = self.sensed.problem.stated, self.states
        F, output = np.vsplit(self.system.high.copy(), [n])
        own = np.abs(stated.cost_output[:, stated.w]).max(initial=0.0)
        if np.abs(output[:, n:]).max(initial=0.0) < _CANCELLED * own:
            output[:, n:] = 0.0
        return replace(self.sensed.problem, stated=Game.of_output(F, output, 0, stated.continuous))

    @cached_property
    def sweep(self) -> Sweep:
        return Sweep(Response(self.system, self.states, self.sensed.problem.stated.continuous))
