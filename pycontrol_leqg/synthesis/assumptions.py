"""Name the assumption that fails when no bound at all is feasible."""

from ..errors import InfeasibleError, ProblemError
from ..linalg import structure
from ..linalg.basics import has_full_rank
from ..problem.problem import Problem

# Rounding splits a repeated mode in its fifth digit.
_SPLIT = 1e-5


def _spell(mode: complex) -> str:
    if abs(mode.imag) < _SPLIT * abs(mode):
        return f"z = {mode.real:.4g}"
    return f"z = {mode.real:.4g} +/- {abs(mode.imag):.4g}j (magnitude {abs(mode):.4g})"


def require_stabilizable(problem: Problem, tolerance: float) -> None:
    game = problem.balanced
    mode = structure.unstabilizable_mode(game.A, game.B, tolerance)
    if mode is not None:
        raise InfeasibleError(
            f"No gamma is feasible: the plant is not stabilizable. Its mode at {_spell(mode)} is "
            "not stable and no control reaches it. Add an actuator, or remove that mode (or the "
            "integrator that makes it) from the problem."
        )


def require_full_cost(problem: Problem, tolerance: float) -> None:
    """The cost must see every control, and every motion on the unit circle."""
    game = problem.balanced
    size = game.n + game.m
    if has_full_rank(game.W[:size, :size]):
        return
    output = problem.balanced_output()[:, :size]
    if structure.hides_a_control(game.A, game.B, output, tolerance):
        raise ProblemError(
            "The control weight R is singular, and some combination of the controls never shows "
            "in the cost (the map from controls to cost output is not left invertible), so the "
            "optimal gain is not unique. Give every control a positive weight in R."
        )
    zero = structure.unit_circle_zero(game.A, game.B, output, tolerance)
    if zero is not None:
        raise InfeasibleError(
            f"No gamma has an optimal controller: the mode or zero at {_spell(zero)} is on the "
            "unit circle and unseen by the cost (not detectable), so the cheapest control "
            "leaves it undamped. Give the states in that motion some weight in Q."
        )
