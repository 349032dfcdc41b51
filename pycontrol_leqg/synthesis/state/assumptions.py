"""The errors that name the failed assumption when no bound at all is feasible."""

import numpy as np

from ...errors import ConvergenceError, InfeasibleError, ProblemError
from ...numerics.matrices import has_full_rank
from ...problem.problem import Problem
from . import rank_tests
from .rank_tests import ROUNDING, Defect

# A rank test that passes by less than this may explain why a solver gave up, but proves nothing.
_NEAR_MISS = 1e-6
# Rounding splits a repeated mode in its fifth digit.
_SPLIT = 1e-5


def boundary(problem: Problem) -> str:
    return "imaginary axis" if problem.stated.continuous else "unit circle"


def spelled(problem: Problem, point: complex) -> str:
    """Format a point of the balanced problem's complex plane in the user's."""
    if not problem.stated.continuous:
        if abs(point.imag) < _SPLIT * abs(point):
            return f"z = {point.real:.4g}"
        return f"z = {point.real:.4g} +/- {abs(point.imag):.4g}j (magnitude {abs(point):.4g})"
    noise = max(_SPLIT * abs(point), ROUNDING)
    real, imaginary = (
        problem.units.rate * x if abs(x) > noise else 0.0 for x in (point.real, point.imag)
    )
    return f"s = {real:.4g}" + (f" +/- {abs(imaginary):.4g}j" if imaginary else "")


def _least_reached(problem: Problem) -> Defect:
    game = problem.balanced
    return rank_tests.least_reached_mode(game.A, game.B, game.continuous)


def _least_seen(problem: Problem) -> Defect:
    game = problem.balanced
    size = game.n + game.m
    if has_full_rank(game.W[:size, :size]):
        return Defect()
    output = game.cost_output[:, :size]
    if not game.continuous and rank_tests.hides_a_control(game.A, game.B, output, ROUNDING):
        raise ProblemError(
            "The control weight R is singular, and some combination of the controls never shows "
            "in the cost (the map from controls to cost output is not left invertible), so the "
            "optimal gain is not unique. Give every control a positive weight in R."
        )
    return rank_tests.boundary_zero(game.A, game.B, output, game.continuous)


def require_priced_controls(problem: Problem) -> None:
    game = problem.stated
    if game.continuous and not has_full_rank(game.W[game.u, game.u]):
        raise ProblemError(
            "The control weight R is singular. In continuous time a free control would have an "
            "infinite gain, so give every control a positive weight in R, or a feedthrough to "
            "the cost output."
        )


def unreached_mode(problem: Problem) -> str | None:
    """Describe any mode that is not stable, and that no control reaches."""
    defect = _least_reached(problem)
    return spelled(problem, defect.point) if defect.gap < ROUNDING else None


def require_stabilizable(problem: Problem) -> None:
    mode = unreached_mode(problem)
    if mode is not None:
        raise InfeasibleError(
            "No gamma is feasible: the plant is not stabilizable. Its mode at "
            f"{mode} is not stable and no control reaches it. Add an "
            "actuator, or remove that mode (or the integrator that makes it) from the problem."
        )


def require_full_cost(problem: Problem) -> None:
    """Raise unless the cost sees every control, and every motion on the stability boundary."""
    defect = _least_seen(problem)
    if defect.gap < ROUNDING:
        raise InfeasibleError(
            f"No gamma has an optimal controller: the mode or zero at "
            f"{spelled(problem, defect.point)} is on the {boundary(problem)} and unseen by the "
            "cost (not detectable), so the cheapest control leaves it undamped. Give the states in "
            "that motion some weight in Q."
        )


def unexplained_failure(problem: Problem) -> ConvergenceError:
    """Return the error for an LQR problem that meets the assumptions, and yet was not solved."""
    reached, seen = _least_reached(problem), _least_seen(problem)
    if min(reached.gap, seen.gap) >= _NEAR_MISS:
        game = problem.balanced
        growth = 0.0 if game.continuous else np.abs(np.linalg.eigvals(game.A)).max()
        cause = (
            "its cost matrix is too ill-conditioned for double precision. Many unstable modes for "
            "each control can do that, as can very different time scales"
            + (
                f". A mode grows {growth:.3g}-fold in one step, so sample faster"
                if growth > 2
                else ""
            )
        )
    elif reached.gap < seen.gap:
        cause = (
            f"the controls reach the mode at {spelled(problem, reached.point)} only very weakly, "
            f"by {reached.gap:.1g} of the plant's size. Add an actuator for it"
        )
    else:
        cause = (
            f"the cost sees the motion at {spelled(problem, seen.point)}, by the "
            f"{boundary(problem)}, only very weakly. Give the states in it more weight in Q"
        )
    return ConvergenceError(f"No stabilizing solution could be verified, even for LQR: {cause}.")
