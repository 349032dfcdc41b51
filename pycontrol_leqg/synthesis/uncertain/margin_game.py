"""The best disk margin of any linear controller, from the game whose only channel is the margin."""

import contextlib
import math
from dataclasses import replace

from ...errors import LEQGError
from ...problem.sensing import SensedProblem
from ...results.output_feedback import OutputDesign
from ..output.output_solver import OutputSolver

# The controller that nearly has the best margin is the one for this multiple of γ∞.
_NEAR = 1.01


def margin_ceiling(sensed: SensedProblem) -> float:
    """No controller has a larger disk margin, even at one control with the others exact.

    With one control that is the best margin. It is inf where the game could not be solved.
    """
    every, ceiling = sensed.at_controls(), math.inf
    game = replace(every.problem.stated, full_information=True)
    every, kept = replace(every, problem=replace(every.problem, stated=game)), game.n + game.m
    for control in range(game.m):
        column = [kept + control]
        output = game.cost_output[[control]][:, [*range(kept), *column]]
        one = every.with_channel(game.F[: every.hidden, column], every.sensors[:, column], output)
        with contextlib.suppress(LEQGError):
            ceiling = min(ceiling, 1 / OutputSolver(one).estimate.lower)
    return ceiling


def widest_design(sensed: SensedProblem) -> OutputDesign | None:
    """One with nearly the best margin that equal scales show, whatever it costs."""
    # Without feedthrough, the cost stays finite in continuous time.
    predictor = sensed.predictor or sensed.problem.stated.continuous
    with contextlib.suppress(LEQGError):
        solver = OutputSolver(replace(sensed.at_controls(), predictor=predictor))
        return solver.described(solver.solve(_NEAR * solver.estimate.upper))
    return None
