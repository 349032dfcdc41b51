"""Output feedback as two games: control with full information, and then its transpose."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from ...errors import LEQGError, fallback, log_fallback
from ...game.equilibrium import Equilibrium
from ...game.game import Game
from ...numerics.matrices import Array, Matrices, symmetric_part
from ...problem.problem import Problem
from ...problem.sensing import SensedProblem
from ..search.lower_bound import sinusoid_lower_bound


@dataclass(frozen=True)
class _Saddle:
    """A solved game, in stated units.

    Its stage cost plus the change in xᵀPx is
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
    """The two games of a regular problem, in which both have a solution at γ = ∞."""

    def __init__(self, sensed: SensedProblem) -> None:
        self.sensed, problem = sensed, sensed.problem
        self._control = lru_cache(1)(lambda gamma: Equilibrium(problem.balanced.priced(gamma)))
        self._estimation = lru_cache(1)(self._estimation_game)

    def controller(self, gamma: float) -> Matrices | None:
        """Return the optimal controller, unchecked, or None if either game has no solution."""
        with fallback("The two games gave no controller", np.linalg.LinAlgError, LEQGError):
            if first := self._solved(self.sensed.problem, self._control(gamma), gamma):
                dual = self._transposed(first)
                second = self._solved(dual, Equilibrium(dual.balanced.priced(gamma)), gamma)
                return self._assembled(first, second) if second else None
        return None

    @cached_property
    def lower_bound(self) -> float:
        """A lower bound on γ∞, from each half of the problem by itself."""
        sensed, dual = self.sensed, self.sensed.dual.stated
        cost, w = sensed.problem.stated.cost_output, sensed.problem.stated.w
        F = np.hstack([dual.F, cost[:, : dual.n].T])
        estimation = dual.with_output(F, np.hstack([dual.cost_output, cost[:, w].T]))
        halves = sensed.problem.balanced, sensed.dual.units.balanced_game(estimation)
        costs = zip(halves, (sensed.problem.lqr_candidate, sensed.dual.lqr_candidate), strict=True)
        return max(
            (sinusoid_lower_bound(half, P) for half, P in costs if P is not None), default=0.0
        )

    def slack(self, gamma: float, accurate: bool) -> float | None:
        """Return the smaller of the two games' slacks, which is positive if γ is feasible."""
        control = self._control(gamma)
        slack = control.slack(accurate)
        if slack is None or slack <= 0:
            return slack
        try:
            # An accurate root is often the rough one, and then the second game is the same too.
            differs = accurate and control.P(True) is not control.P(False)
            estimation = self._estimation(gamma, differs).slack(accurate)
        except (np.linalg.LinAlgError, LEQGError) as error:
            log_fallback("The estimator's game could not be solved", error)
            return None
        return None if estimation is None else min(slack, estimation)

    def _estimation_game(self, gamma: float, accurate: bool) -> Equilibrium:
        problem, P = self.sensed.problem, self._control(gamma).P(accurate)
        assert P is not None
        first = _Saddle.of(problem.stated, problem.units.stated_P(P), gamma)
        second = self.sensed.dual.units.balanced_game(self._transposed(first).stated)
        return Equilibrium(second.priced(gamma))

    def excludes(self, gamma: float) -> bool:
        """Whether that bound is shown to be infeasible."""
        return gamma <= self.lower_bound or (self.slack(gamma, True) or 0.0) < 0

    def _solved(self, problem: Problem, found: Equilibrium, gamma: float) -> _Saddle | None:
        # Below the lower bound there is no root, and to find that out by looking for one is slow.
        root = None if found.polished is None and gamma <= self.lower_bound else found.root
        if root is None or not root.is_admissible:
            return None
        return _Saddle.of(problem.stated, problem.units.stated_P(root.P), gamma)

    def _worst_case(self, first: _Saddle) -> tuple[Array, Array]:
        """Return the dynamics and the measurements under w = Lx."""
        game, sensors = self.sensed.problem.stated, self.sensed.sensors
        return game.A + game.G @ first.L, sensors[:, : game.n] + sensors[:, game.w] @ first.L

    def _transposed(self, first: _Saddle) -> Problem:
        """Return the problem of estimating the first game's control, less the known integrators."""
        sensed, game, x = self.sensed, self.sensed.problem.stated, slice(self.sensed.hidden)
        A, C = self._worst_case(first)
        F = np.vstack([A[x, x], C[:, x], first.U @ first.K[:, x]]).T
        entries = np.vstack([game.G[x], sensed.sensors[:, game.w], first.U @ first.Kw])
        output = np.linalg.solve(first.V.T, entries.T)
        dual = Game.of_output(F, output, len(C), game.continuous, not sensed.predictor)
        return replace(sensed.problem, stated=dual)

    def _assembled(self, first: _Saddle, second: _Saddle) -> Matrices:
        """Return the controller u = −Kx̂ − Ne, x̂⁺ = Ãx̂ + Bu + Me, with e = y − C̃x̂ − Dyu u."""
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
