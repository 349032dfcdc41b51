"""Smaller controllers, by balanced truncation in the closed loop."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Literal

import numpy as np

from ...errors import ConvergenceError, InfeasibleError, ProblemError
from ...numerics.matrices import EPS, Array, gram_factor
from ...problem.closed_loop import ClosedLoop
from ...problem.signals import numbered
from ...results.output_feedback import CheckedLoop, OutputDesign
from .output_solver import checked_loop

Order = int | Literal["auto"] | None

# What order="auto" may add to the cost.
_AFFORDABLE = 1.05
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


def reduced(full: OutputDesign, gamma: float, order: int | Literal["auto"]) -> OutputDesign:
    """A checked design of at most that order."""
    own, integrators = len(full.states), len(full.sensed.integrands)
    if not own or (order != "auto" and own + integrators <= order):
        return full
    balanced = _Balanced(full, gamma)
    sizes = range(min(balanced.size + 1, own))
    if order == "auto":
        # An infinite cost tells no two controllers apart, and then their norms are compared.
        price = CheckedLoop.cost if full.checked.cost() < math.inf else CheckedLoop.hinf_norm
        limit = _AFFORDABLE * price(full.checked)
        most = limit if price is CheckedLoop.cost else math.inf

        def affordable(size: int) -> OutputDesign | None:
            designs = balanced.designs(size, most)
            return next((design for design in designs if price(design.checked) <= limit), None)

        return _smallest(affordable, sizes) or full
    allowed = order - integrators + 1
    for size in reversed(sizes[:allowed]):
        if found := list(balanced.designs(size)):
            return min(found, key=lambda design: design.checked.cost())
    enough = _smallest(lambda size: next(balanced.designs(size), None), sizes[allowed:]) or full
    raise InfeasibleError(
        f"No controller of order {order} was found that "
        + (f"meets gamma = {gamma:.6g}. " if gamma < math.inf else "stabilizes the plant. ")
        + f'Use order={len(enough.states) + integrators}, which does, or order="auto"'
        + (", or a larger gamma." if gamma < math.inf else ".")
    )


def _smallest(design: Callable[[int], OutputDesign | None], sizes: range) -> OutputDesign | None:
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


class _Balanced:
    """The controller where its blocks of the closed loop's two Gramians are equal and diagonal.

    Those exist even if the controller is unstable by itself. Integrators are inputs to the rest.
    """

    def __init__(self, full: OutputDesign, gamma: float) -> None:
        self._full, self._gamma, own = full, gamma, len(full.states)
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
            gram_factor(reach[block, block]),
            gram_factor(sight[block, block]),
            loop.units.states[block],
        )
        U, values, Vt = np.linalg.svd(sight @ reach.T)
        self.size = size = int((values > _NEGLIGIBLE * values[0]).sum())
        scale = values[:size] ** -0.5
        left, right = (
            scale[:, None] * U[:, :size].T @ sight / units,
            units[:, None] * reach.T @ Vt[:size].T * scale,
        )
        A, B, C, D = full.checked.controller
        # Rows [states; u], and columns [states; integrators; y; applied control].
        self._system = np.block(
            [
                [
                    left @ A[:own, :own] @ right,
                    left @ np.hstack([A[:own, own:], B[:own], full.entry]),
                ],
                [C[:, :own] @ right, np.hstack([C[:, own:], D, np.zeros((len(C), len(C)))])],
            ]
        )

    def designs(self, size: int, most: float = math.inf) -> Iterator[OutputDesign]:
        """Those that pass the check, with the other states dropped, or else held at rest.

        One whose mean cost is above `most` is passed over without the check.
        """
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
        return (design for system in systems if (design := self._checked(system, size, most)))

    def _checked(self, system: Array, size: int, most: float) -> OutputDesign | None:
        full, own = self._full, len(self._full.states)
        A, B, C, _ = full.checked.controller
        states, entry = size + len(A) - own, system[:size, -len(C) :]
        integrators = np.hstack([np.zeros((len(A) - own, size)), A[own:, own:], B[own:]])
        step, u = np.vstack([system[:size, : -len(C)], integrators]), system[size:, : -len(C)]
        controller = step[:, :states], step[:, states:], u[:, :states], u[:, states:]
        loop = ClosedLoop(full.sensed, controller)
        # Most candidates fail, and a sweep is slow. It is for loops as stiff as the full one was.
        thorough = full.checked.P is None
        checked = checked_loop(loop, self._gamma, thorough) if _may_do(loop, most) else None
        if checked is None:
            return None
        return replace(full, checked=checked, states=numbered("memory", size), entry=entry)


def _may_do(loop: ClosedLoop, most: float) -> bool:
    """A quick look, by the mean cost, which no LEQG cost is below."""
    try:
        problem = loop.problem
        game = problem.game(math.inf)
    except (np.linalg.LinAlgError, ProblemError):
        return False
    P = game.motion(game.A).total(game.W)
    return P is not None and problem.leqg_cost(problem.units.stated_P(P), math.inf) <= most
