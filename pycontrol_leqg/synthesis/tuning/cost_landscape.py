"""The LEQG cost as a function of a structured gain's free entries, and descent on it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from ...game.game import Game
from ...game.riccati import SCHUR_UP_TO_STATES, schur_method
from ...game.stein import central_rate
from ...game.verify import Solution, evaluate_policy, verified
from ...numerics.descent import Descent, Stopping
from ...numerics.matrices import TINY, Array, unit_diagonal
from ...problem.gain_structure import Structure

#: Halving a step this many times takes it from any overshoot to rounding.
TRIALS = 30
# Keeps a metric definite where w leaves some signal at rest.
_RIDGE = 1e-9
# In the metric, a control also pays this share of the cost of the motion that it causes.
_INDIRECT_SHARE = 0.01
# With more free entries, the metric leaves out what couples one control to another.
_COUPLED_UP_TO = 400

#: A square matrix, dense or sparse.
Basis = Any


def _whitening(H: Array) -> Array:
    normalized, scale = unit_diagonal(H)
    values, vectors = np.linalg.eigh(normalized)
    return vectors / np.sqrt(np.maximum(values, 0.0) + _RIDGE) / scale[:, None]


def cost_slope(game: Game, solution: Solution) -> Array:
    """Return E = ΓuuK − Γux − ΓuwL. The gradient of the cost is 2EΣ."""
    rows = game.rows(solution.P, game.u)
    return rows[:, game.u] @ solution.K - rows[:, : game.n] - rows[:, game.w] @ solution.L


def covariance(game: Game, G: Array, solution: Solution) -> Array | None:
    """Solve Σ = MΣMᵀ + G(I − γ⁻²GᵀPG)⁻¹Gᵀ with M = A − BK + GL, or its continuous like."""
    noise = G @ (np.linalg.solve(-game.disturbance_block(solution.P), G.T) if game.q else G.T)
    return game.motion((game.A - game.B @ solution.K + game.G @ solution.L).T).total(noise)


@dataclass(frozen=True)
class Point:
    """An admissible gain's free `entries`, with what is known there. Σ is in balanced units."""

    entries: Array
    solution: Solution
    cost: float
    gradient: Array
    covariance: Array


class Landscape:
    """The cost of a gain on a balanced `game` at `gamma`, in which the unpriced w enters by `G`."""

    def __init__(self, structure: Structure, game: Game, G: Array, gamma: float) -> None:
        self._structure, self._game, self._G, self._gamma = structure, game, G, gamma
        self._units = structure.problem.units
        self.evaluations = 0
        self._recent: dict[bytes, Point | None] = {}

    @classmethod
    def at_bound(cls, structure: Structure, gamma: float) -> "Landscape":
        problem = structure.problem
        return cls(
            structure, problem.game(gamma), problem.balanced.G, max(gamma, problem.resolution)
        )

    def point(self, entries: Array, thorough: bool = False) -> Point | None:
        """Evaluate a gain.

        Return None if it is inadmissible or, unless `thorough`, hard to check.
        """
        key = entries.tobytes()
        if key not in self._recent or (thorough and self._recent[key] is None):
            if len(self._recent) > 2 * TRIALS:
                del self._recent[next(iter(self._recent))]
            try:
                self._recent[key] = self._evaluate(entries, thorough)
            except np.linalg.LinAlgError:
                self._recent[key] = None
        return self._recent[key]

    def _evaluate(self, entries: Array, thorough: bool) -> Point | None:
        structure, game, K = self._structure, self._game, self._structure.gain(entries)
        gain = self._units.balanced_K(structure.on_state(K))
        self.evaluations += 1
        if thorough or not game.q or game.n > SCHUR_UP_TO_STATES:
            solution = evaluate_policy(game, gain, thorough)
        else:
            solution = verified(game, schur_method(game.closed_by(gain)), gain, thorough=False)
        spread = None if solution is None else covariance(game, self._G, solution)
        if solution is None or spread is None:
            return None
        left, right = structure.chain(K)
        gradient = (
            left.T @ self._units.stated_slope(2 * cost_slope(game, solution) @ spread) @ right.T
        )
        return Point(entries, solution, self._cost(solution.P), gradient[structure.free], spread)

    def _cost(self, P: Array) -> float:
        """Return the part of the cost that depends on the gain, which is finite whatever H is."""
        game, felt = self._game, self._G.T @ P @ self._G
        if not game.q:
            return float(felt.trace())
        if game.continuous:
            return float(np.linalg.solve(-game.W[game.w, game.w], felt).trace())
        # The eigenvalues of I − γ⁻²GᵀPG would lose a small cost to rounding.
        shares = scipy.linalg.eigvalsh(felt, -game.W[game.w, game.w]) / self._gamma / self._gamma
        return float(-np.log1p(-shares).sum() * self._gamma * self._gamma)

    def _objective(self, thorough: bool, entries: Array) -> tuple[float, Array]:
        point = self.point(entries, thorough) if self._structure.is_practical(entries) else None
        return (math.inf, entries) if point is None else (point.cost, point.gradient)

    def basis(self, point: Point, with_controls: bool = True) -> Basis:
        """Return directions for the free entries that make the Gauss-Newton Hessian the identity.

        Without the controls, they make Σ alone the identity.
        """
        structure, game, units = self._structure, self._game, self._units
        left, right = structure.chain(structure.gain(point.entries))
        left, right = left / units.controls[:, None], right * units.states
        price: Array = np.eye(game.m)
        if with_controls:
            P = point.solution.P
            price = game.rows(P, game.u)[:, game.u]
            if game.continuous:
                # A control with no price still has one, through the motion that it causes.
                price = (
                    price
                    + game.B.T
                    @ P
                    @ game.B
                    * central_rate(game.A - game.B @ point.solution.K)
                    * _INDIRECT_SHARE
                )
        price, spread = 2 * left.T @ price @ left, right @ point.covariance @ right.T
        rows, columns = np.nonzero(structure.free)
        if len(rows) <= _COUPLED_UP_TO:
            return _whitening(price[np.ix_(rows, rows)] * spread[np.ix_(columns, columns)])
        of_signals = cache(lambda free: _whitening(spread[np.ix_(free, free)]))
        sizes = unit_diagonal(price)[1]
        blocks = zip(map(tuple, structure.free), sizes, strict=True)
        return scipy.sparse.block_diag(
            [of_signals(free) / size for free, size in blocks if any(free)]
        )

    def promise(self, point: Point) -> float:
        """Return the share of the cost that a Gauss-Newton step would take off."""
        slope = point.gradient @ self.basis(point)
        return float(slope @ slope) / 2 / max(abs(point.cost), TINY)

    def descent(
        self, start: Point, method: str, stopping: Stopping
    ) -> tuple[Descent, Iterator[Point]]:
        """Return a descent from the `start`, and its ever cheaper points."""
        # Where only the sweep can check the start, it must check the steps as well.
        thorough = self._evaluate(start.entries, thorough=False) is None
        objective = partial(self._objective, thorough)
        if method != "bfgs":
            precondition = partial(self._preconditioned, method == "natural")
            descent = Descent(objective, start.entries, stopping, precondition=precondition)
            return descent, map(self._known, descent)
        basis = self.basis(start)

        def along_basis(offset: Array) -> tuple[float, Array]:
            cost, gradient = objective(start.entries + basis @ offset)
            return cost, gradient @ basis

        first_step = float(np.linalg.norm(start.gradient @ basis))
        descent = Descent(along_basis, np.zeros(basis.shape[1]), stopping, first_step)
        return descent, (self._known(start.entries + basis @ offset) for offset in descent)

    def _preconditioned(self, is_natural: bool, entries: Array, gradient: Array) -> Array:
        if not is_natural:
            return self._entry_sizes**2 * gradient
        basis = self.basis(self._known(entries), with_controls=False)
        return basis @ (gradient @ basis)

    @cached_property
    def _entry_sizes(self) -> Array:
        """One balanced unit of each free entry."""
        seen = np.linalg.norm(self._structure.sensors * self._units.states, axis=1)
        return (self._units.controls[:, None] / np.where(seen > 0, seen, 1.0))[self._structure.free]

    def _known(self, entries: Array) -> Point:
        point = self.point(entries, thorough=True)
        assert point is not None
        return point
