"""Output feedback as two games: control with full information, and then its transpose."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..errors import LEQGError
from ..linalg.basics import Array, symmetric_part
from ..linalg.floor import clairvoyant_floor
from ..linalg.game import Game
from ..linalg.margin import root_and_margin
from ..linalg.riccati import quickest_candidate
from ..linalg.verify import verified
from ..problem.problem import Problem
from ..problem.sensing import Matrices, SensedProblem
from .solver import Solver


@dataclass(frozen=True)
class _Saddle:
    """A solved game, in stated units. Its stage cost plus the change in xᵀPx is

    ``|U (u + Kx + Kw (w − Lx))|² − γ² |V (w − Lx)|²``.
    """

    K: Array
    L: Array
    Kw: Array
    U: Array
    V: Array

    @classmethod
    def of(cls, game: Game, P: Array, gamma: float) -> "_Saddle":
        rows, n, m = game.input_rows(P), game.n, game.m
        block = symmetric_part(rows[:, n:])
        U, Kw = np.linalg.cholesky(block[:m, :m]).T, game.feedforward(block)
        blind = np.linalg.solve(block[:m, :m], rows[:m, :n])
        price = np.eye(game.q) - (block[m:, m:] - block[m:, :m] @ Kw) / gamma / gamma
        L = np.linalg.solve(price, rows[m:, :n] - Kw.T @ rows[:m, :n]) / gamma / gamma
        return cls(blind + Kw @ L, L, Kw, U, np.linalg.cholesky(price).T)


class TwoGames:
    """For a problem that is regular: both games have a solution at γ = ∞."""

    def __init__(self, sensed: SensedProblem) -> None:
        self.sensed = sensed

    def controller(self, gamma: float) -> Matrices | None:
        """The optimal one, still to be checked. None if either game has no solution."""
        try:
            first = _solved(self.sensed.problem, gamma)
            second = first and _solved(self._transposed(first), gamma)
            return self._assembled(first, second) if first and second else None
        except (np.linalg.LinAlgError, LEQGError):
            return None

    def floor(self) -> float:
        """A lower limit on γ∞, from each half of the problem by itself."""
        sensed, game = self.sensed, self.sensed.problem.stated
        halves = [sensed.problem.balanced]
        if not len(sensed.integrands):
            dual, cost = sensed.dual.stated, sensed.problem.cost_output
            F = np.hstack([dual.F, cost[:, : game.n].T])
            output = np.hstack([sensed.dual.cost_output, cost[:, game.w].T])
            halves.append(sensed.dual.units.balanced_game(dual.with_matrices(F, output.T @ output)))
        costs = ((half, quickest_candidate(half.priced(math.inf))) for half in halves)
        return max((clairvoyant_floor(half, P) for half, P in costs if P is not None), default=0.0)

    def margin(self, gamma: float) -> float:
        """The smaller of the two games' margins, which is positive if γ is feasible."""
        problem, units = self.sensed.problem, self.sensed.dual.units
        P, margin = root_and_margin(problem.balanced.priced(gamma))
        if P is None or margin <= 0:
            return margin
        try:
            first = _Saddle.of(problem.stated, problem.units.stated_P(P), gamma)
            second = units.balanced_game(self._transposed(first).stated)
        except (np.linalg.LinAlgError, LEQGError):
            return -math.inf
        return min(margin, root_and_margin(second.priced(gamma))[1])

    def _worst_case(self, first: _Saddle) -> tuple[Array, Array]:
        """The dynamics and the measurements under w = Lx."""
        game, sensors = self.sensed.problem.stated, self.sensed.sensors
        return game.A + game.G @ first.L, sensors[:, : game.n] + sensors[:, game.w] @ first.L

    def _transposed(self, first: _Saddle) -> Problem:
        """To estimate the first game's control. The integrators are known, and so left out."""
        sensed, game, x = self.sensed, self.sensed.problem.stated, slice(self.sensed.hidden)
        A, C = self._worst_case(first)
        F = np.vstack([A[x, x], C[:, x], first.U @ first.K[:, x]]).T
        entries = np.vstack([game.G[x], sensed.sensors[:, game.w], first.U @ first.Kw])
        output = np.linalg.solve(first.V.T, entries.T)
        dual = Game(
            F, output.T @ output, len(C), game.continuous, full_information=not sensed.predictor
        )
        return replace(sensed.problem, stated=dual, output=output)

    def _assembled(self, first: _Saddle, second: _Saddle) -> Matrices:
        """With the innovation e = y − C̃x̂ − Dyu u: u = −Kx̂ − Ne and x̂⁺ = Ãx̂ + Bu + Me."""
        sensed, game = self.sensed, self.sensed.problem.stated
        A, C = self._worst_case(first)
        direct = second.Kw * (not sensed.predictor)
        M = np.vstack([(second.K - direct @ second.L).T, sensed.integrands])
        N, through = np.linalg.solve(first.U, direct.T), sensed.sensors[:, game.u]
        u = np.linalg.solve(np.eye(game.m) - N @ through, np.hstack([N @ C - first.K, -N]))
        step = np.hstack([A - M @ C, M]) + (game.B - M @ through) @ u
        # In exact arithmetic these rows already are the integrators.
        own = np.eye(len(sensed.integrands), game.n, k=sensed.hidden) * (not game.continuous)
        step[sensed.hidden :] = np.hstack([own, sensed.integrands])
        return step[:, : game.n], step[:, game.n :], u[:, : game.n], u[:, game.n :]


def _solved(problem: Problem, gamma: float) -> _Saddle | None:
    game = problem.balanced.priced(gamma)
    solution = verified(game, quickest_candidate(game))
    if solution is None:
        solver = Solver(problem)
        solution = solver.lqr if gamma == math.inf else solver.attempt(game)
    if solution is None:
        return None
    return _Saddle.of(problem.stated, problem.units.stated_P(solution.P), gamma)
