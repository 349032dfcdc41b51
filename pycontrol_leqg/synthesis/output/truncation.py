"""Smaller controllers, by balanced truncation in the closed loop."""

import math
from collections.abc import Callable
from typing import Literal, TypeVar

import numpy as np

from ...errors import ConvergenceError, ProblemError
from ...numerics.matrices import EPS, Array, Matrices, gram_factor
from ...problem.closed_loop import ClosedLoop
from ...problem.sensing import SensedProblem
from ...results.output_feedback import CheckedLoop, OutputDesign
from .output_solver import checked_loop

Order = int | Literal["auto"] | None
_Design = TypeVar("_Design")

#: What order="auto" may add to the cost.
AFFORDABLE = 1.05
# Every order up to _ALL_TRIED is tried. Beyond it, order k is followed by k + _STRIDE (k −
# _ALL_TRIED).
_ALL_TRIED, _STRIDE = 10, 0.5
# Below this share of the largest, a Hankel singular value is rounding in the Gramians.
_NEGLIGIBLE = math.sqrt(EPS)


def require_room(order: Order, integrators: int) -> None:
    if isinstance(order, int) and order < integrators:
        raise ProblemError(
            f"order is {order}, but the {integrators} integrator(s) count as states too."
        )


def system_of(design: OutputDesign) -> Array:
    """Rows [states; u], and columns [states; integrators; y; applied control]."""
    (A, B, C, D), own = design.checked.controller, len(design.states)
    return np.block([[A[:own], B[:own], design.entry], [C, D, np.zeros((len(C), len(C)))]])


def fewest_states(design: Callable[[int], _Design | None], sizes: range) -> _Design | None:
    """Small sizes are all tried. Beyond them the steps grow, and the last one is bisected."""
    failed, step, found = -1, 1, None
    while found is None:
        if failed >= len(sizes) - 1:
            return None
        passed = min(failed + step, len(sizes) - 1)
        found = design(sizes[passed])
        if found is None:
            failed, step = passed, max(1, int(_STRIDE * (passed - _ALL_TRIED)))
    while passed - failed > 1:
        middle = (passed + failed) // 2
        if smaller := design(sizes[middle]):
            passed, found = middle, smaller
        else:
            failed = middle
    return found


class Balanced:
    """The controller where its blocks of the closed loop's two Gramians are equal and diagonal.

    Those exist even if the controller is unstable by itself. Integrators are inputs to the rest.
    That share `ridge` of their diagonals is added to them, which keeps a place for idle states.
    """

    def __init__(self, full: OutputDesign, ridge: float = 0.0) -> None:
        self._full, own = full, len(full.states)
        loop = full.checked.loop.plain.problem
        game, block = loop.balanced, slice(full.sensed.hidden, full.sensed.hidden + own)
        noise = game.G @ game.G.T if game.G.any() else np.eye(game.n)
        reach, sight = (
            game.motion(game.A.T).total(noise),
            game.motion(game.A).total(game.W[: game.n, : game.n]),
        )
        if reach is None or sight is None:
            raise ConvergenceError("The loop is too near instability to reduce. Leave out order.")
        reach, sight, units = (
            gram_factor(reach[block, block] * (1 + ridge * np.eye(own))),
            gram_factor(sight[block, block] * (1 + ridge * np.eye(own))),
            loop.units.states[block],
        )
        U, values, Vt = np.linalg.svd(sight @ reach.T)
        self.size = size = int((values > (EPS if ridge else _NEGLIGIBLE) * values[0]).sum())
        scale = values[:size] ** -0.5
        left, right = (
            scale[:, None] * U[:, :size].T @ sight / units,
            units[:, None] * reach.T @ Vt[:size].T * scale,
        )
        system = system_of(full)
        system = np.vstack([left @ system[:own], system[own:]])
        self._system = np.hstack([system[:, :own] @ right, system[:, own:]])

    def systems(self, size: int) -> list[Array]:
        """As `system_of`, with the other states dropped, and then with them held at rest."""
        kept, gone = np.arange(size), np.arange(size, self.size)
        rows, columns = (np.r_[kept, self.size : end] for end in self._system.shape)
        systems = [self._system[np.ix_(rows, columns)]]
        # Holding states at rest adds feedthrough, which only a current estimator may have.
        if gone.size and not (
            self._full.sensed.predictor or self._full.sensed.problem.stated.continuous
        ):
            leak = np.eye(gone.size) - self._system[np.ix_(gone, gone)]
            at_rest = np.linalg.lstsq(leak, self._system[np.ix_(gone, columns)], rcond=None)[0]
            systems.append(systems[0] + self._system[np.ix_(rows, gone)] @ at_rest)
        return systems

    def checked(
        self, sensed: SensedProblem, controller: Matrices, gamma: float, most: float
    ) -> CheckedLoop | None:
        """The check on a truncation. One whose mean cost is above `most` is passed over."""
        loop = ClosedLoop(sensed, controller)
        # Most candidates fail, and a sweep is slow. It is for loops as stiff as the full one was.
        thorough = self._full.checked.P is None
        return checked_loop(loop, gamma, thorough) if _may_do(loop, most) else None


def _may_do(loop: ClosedLoop, most: float) -> bool:
    """A quick look, by the mean cost, which no LEQG cost is below."""
    try:
        problem = loop.problem
        game = problem.game(math.inf)
    except (np.linalg.LinAlgError, ProblemError):
        return False
    P = game.motion(game.A).total(game.W)
    return P is not None and problem.leqg_cost(problem.units.stated_P(P), math.inf) <= most
