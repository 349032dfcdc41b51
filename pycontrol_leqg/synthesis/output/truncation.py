"""Smaller controllers, by balanced truncation in the closed loop.

It is Ceton, Wortelboer and Bosgra's closed-loop balanced reduction. Holding states at rest is the
singular perturbation approximation.
"""

import math
from collections.abc import Callable
from typing import Literal, TypeVar

import numpy as np

from ...errors import ConvergenceError, ProblemError
from ...numerics.matrices import EPS, Array, Matrices, gram_factor
from ...problem.checked_loop import CheckedLoop, checked_loop
from ...problem.closed_loop import ClosedLoop
from ...problem.sensing import SensedProblem
from ...results.output_feedback import OutputDesign

Order = int | Literal["auto"] | None
_Design = TypeVar("_Design")

#: What order="auto" may add to the cost.
MAX_COST_RATIO = 1.05
# Every order up to this is tried, since a smaller one may pass where a larger one fails.
_ALL_TRIED = 10
# Beyond it, the step to the next order is this share of the distance from there.
_STRIDE = 0.5
# Below this share of the largest, a Hankel singular value is rounding in the Gramians.
_NEGLIGIBLE = math.sqrt(EPS)


def require_room(order: Order, integrators: int) -> None:
    if isinstance(order, int) and order < integrators:
        raise ProblemError(
            f"order is {order}, but the {integrators} integrator(s) count as states too."
        )


def system_of(design: OutputDesign) -> Array:
    """Return the controller as rows [states; u] on [states; integrators; y; applied control]."""
    (A, B, C, D), own = design.checked.controller, len(design.states)
    return np.block([[A[:own], B[:own], design.entry], [C, D, np.zeros((len(C), len(C)))]])


def fewest_states(
    design: Callable[[int], _Design | None], sizes: range, bisect: bool = False
) -> _Design | None:
    """Return the `design` of the least of those sizes that has one.

    Small sizes are all tried. Beyond them the steps grow, and the last one is bisected. Where a
    design is dear, `bisect` does that from the start.
    """
    failed, passed, step, found = -1, len(sizes), 1, None
    while found is None and not bisect:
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


def balancing_projection(*gramians: Array, least: float = _NEGLIGIBLE) -> tuple[Array, Array]:
    """Return the maps to and from the states in which both Gramians are equal and diagonal.

    Hankel singular values below that `least` share of the largest are dropped.
    """
    controllability, observability = map(gram_factor, gramians)
    U, values, Vt = np.linalg.svd(observability @ controllability.T)
    size = int((values > least * values[0]).sum())
    scale = values[:size] ** -0.5
    return scale[:, None] * U[:, :size].T @ observability, controllability.T @ Vt[:size].T * scale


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
        controllability, observability = (
            game.motion(game.A.T).total(noise),
            game.motion(game.A).total(game.W[: game.n, : game.n]),
        )
        if controllability is None or observability is None:
            raise ConvergenceError("The loop is too near instability to reduce. Leave out order.")
        gramians = (
            one[block, block] * (1 + ridge * np.eye(own))
            for one in (controllability, observability)
        )
        left, right = balancing_projection(*gramians, least=EPS if ridge else _NEGLIGIBLE)
        self.size, units = len(left), loop.units.states[block]
        left, right = left / units, units[:, None] * right
        system = system_of(full)
        system = np.vstack([left @ system[:own], system[own:]])
        self._system = np.hstack([system[:, :own] @ right, system[:, own:]])

    @property
    def sizes(self) -> range:
        """The numbers of states that are fewer than the full controller's."""
        return range(min(self.size + 1, len(self._full.states)))

    def systems(self, size: int, with_feedthrough: bool = False) -> list[Array]:
        """Return `system_of` with the other states dropped, and then with them held at rest.

        The second adds feedthrough, which in continuous time makes the cost infinite, and so is
        left out unless it is asked for.
        """
        kept, gone = np.arange(size), np.arange(size, self.size)
        rows, columns = (np.r_[kept, self.size : end] for end in self._system.shape)
        systems = [self._system[np.ix_(rows, columns)]]
        sensed, continuous = self._full.sensed, self._full.sensed.problem.stated.continuous
        if gone.size and not sensed.predictor and (with_feedthrough or not continuous):
            leak = np.eye(gone.size) * (not continuous) - self._system[np.ix_(gone, gone)]
            at_rest = np.linalg.lstsq(leak, self._system[np.ix_(gone, columns)], rcond=None)[0]
            systems.append(systems[0] + self._system[np.ix_(rows, gone)] @ at_rest)
        return systems

    def checked(
        self, sensed: SensedProblem, controller: Matrices, gamma: float, most: float
    ) -> CheckedLoop | None:
        """Check a truncation, unless its mean cost is above `most`."""
        loop = ClosedLoop(sensed, controller)
        # Most candidates fail, and a sweep is slow. It is for loops as stiff as the full one was.
        thorough = self._full.checked.P is None
        return checked_loop(loop, gamma, thorough) if _may_do(loop, most) else None


def _may_do(loop: ClosedLoop, most: float) -> bool:
    """Whether the mean cost is at most `most`. It is quick to find, and no LEQG cost is lower."""
    try:
        problem = loop.problem
        game = problem.game(math.inf)
    except (np.linalg.LinAlgError, ProblemError):
        return False
    P = game.motion(game.A).total(game.W)
    return P is not None and problem.leqg_cost(problem.units.stated_P(P), math.inf) <= most
