"""Add to a singular output-feedback problem what it lacks, and nothing else.

The estimator's problem is the control problem transposed, so one analysis serves both: a free
control is a sensor without noise, and a motion that the cost misses is one that no noise drives.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..errors import ConvergenceError, InfeasibleError, LEQGError
from ..linalg.basics import Array, unit_diagonal
from ..linalg.riccati import quickest_candidate
from ..linalg.stein import central_rate
from ..linalg.verify import verified
from ..problem.problem import Problem
from ..problem.sensing import SensedProblem
from .assumptions import boundary, require_stabilizable, unreached_mode
from .solver import Solver, plainly_regular

#: What is added, as shares of each signal's own size, in the order in which they are tried.
SHARES = (1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
COARSER_SHARES = (1e-3, 1e-2)

# A combination of controls whose weight is below this share of theirs is free, and a control
# belongs to it if it has more than this share of it.
_FREE, _INVOLVED = 1e-10, 1e-6
# A direction in the complex plane that is on the unstable side, and where no pole is likely.
_GENERIC_DIRECTION = np.exp(1.1j)


@dataclass(frozen=True)
class _Lack:
    """The size of the weight that each state and control of a problem lacks; zero if none."""

    states: Array
    controls: Array

    def rows(self, share: float) -> Array:
        sizes = np.concatenate([self.states, self.controls])
        return share * np.diag(sizes)[sizes > 0]


class Regularizer:
    """Raises at once if no controller can stabilize the plant."""

    def __init__(self, sensed: SensedProblem) -> None:
        self._sensed, dual = sensed, sensed.dual
        cost, noise = _lack(sensed.problem), _lack(dual)
        if cost is not None and noise is not None:
            self._cost, self._noise = cost, noise
            return
        require_stabilizable(sensed.problem)
        mode = unreached_mode(dual)
        if mode is not None:
            raise InfeasibleError(
                f"No gamma is feasible: the plant is not detectable. Its mode at {mode} is not "
                "stable and no measurement sees it. Add a sensor, or if it belongs to a weight, "
                "move it slightly to the stable side."
            )
        half = "control" if cost is None else "estimation"
        raise ConvergenceError(
            f"The {half} problem could not be solved even for gamma=inf. It is too ill-conditioned "
            "for double precision, as when an unstable mode is barely reached or barely seen."
        )

    @property
    def is_needed(self) -> bool:
        return any(len(rows) for rows in self._rows(1.0))

    def _rows(self, share: float) -> tuple[Array, Array]:
        return self._cost.rows(share), self._noise.rows(share)

    def regular(self, share: float) -> SensedProblem:
        cost, noise = self._rows(share)
        return self._sensed.with_more(cost, noise.T) if self.is_needed else self._sensed

    def description(self, share: float) -> str:
        sensed, added = self._sensed, []
        for what, sizes, names in (
            ("a weight R of", self._cost.controls, sensed.problem.labels.controls),
            ("sensor noise of variance", self._noise.controls, sensed.measured),
        ):
            pairs = [
                f"{(share * s) ** 2:.1g} on {name}"
                for s, name in zip(sizes, names, strict=True)
                if s
            ]
            added += [f"{what} {', '.join(pairs)}"] if pairs else []
        for what, lack in (("a weight", self._cost), ("noise", self._noise)):
            if lack.states.any():
                added.append(
                    f"{what} on every state, of {share:.0e} times its own size, for a mode or zero "
                    f"on the {boundary(sensed.problem)}"
                )
        return (
            f"The problem is singular, and was regularized by adding {'; and '.join(added)}. "
            "The bound was checked without them."
        )


def _lack(problem: Problem) -> _Lack | None:
    """The least that gives the problem an LQR solution. None if nothing does."""
    game = problem.stated
    values, vectors = np.linalg.eigh(unit_diagonal(game.W[game.u, game.u])[0])
    free = np.linalg.norm(vectors[:, values < _FREE], axis=1) > _INVOLVED
    nothing = _Lack(np.zeros(game.n), np.zeros(game.m))
    # In discrete time a free control may still show in the cost a step later.
    if not (game.continuous and free.any()) and _has_lqr(problem, nothing):
        return nothing
    every = _own_sizes(problem)
    on_controls = replace(nothing, controls=every.controls * free)
    if free.any() and _has_lqr(problem, on_controls):
        return on_controls
    on_states = replace(on_controls, states=every.states)
    return on_states if _has_lqr(problem, on_states) else None


def _has_lqr(problem: Problem, lack: _Lack) -> bool:
    rows = np.pad(lack.rows(SHARES[0]), ((0, 0), (0, problem.stated.q)))
    if len(rows):
        output = np.vstack([problem.cost_output, rows])
        problem = replace(
            problem,
            stated=problem.stated.with_matrices(problem.stated.F, output.T @ output),
            output=output,
        )
    game = problem.game(math.inf)
    solution = verified(game, quickest_candidate(game))
    try:
        if solution is None:
            Solver(problem).solve(math.inf)
        elif not plainly_regular(game, solution):
            Solver(problem).require_regular()
    except LEQGError:
        return False
    return True


def _own_sizes(problem: Problem) -> _Lack:
    """How much one unit of each state and control shows in the cost, at a middling frequency."""
    game, units = problem.balanced, problem.units
    output, rates = problem.balanced_output(), game.A - np.eye(game.n) * (not game.continuous)
    resolvent = central_rate(rates) * _GENERIC_DIRECTION * np.eye(game.n) - rates
    response = output[:, : game.n] @ np.linalg.solve(resolvent, game.B) + output[:, game.u]
    sight = float(np.linalg.norm(output[:, : game.n], axis=0).max()) or 1.0
    controls = np.linalg.norm(response, axis=0)
    controls[controls == 0] = sight
    scale = math.sqrt(units.rate)
    return _Lack(scale * sight / units.states, scale * controls / units.controls)
