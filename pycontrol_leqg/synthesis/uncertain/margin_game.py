"""The most that any linear controller can stand, from the game with no cost but that channel."""

import math
from dataclasses import replace

from ...errors import LEQGError, fallback
from ...numerics.structured_gain import Blocks
from ...problem.sensing import SensedProblem
from ...results.output_feedback import OutputDesign
from ..output.output_solver import OutputSolver

# The controller that nearly has the best margin is the one for this multiple of γ∞.
_NEAR = 1.01


def size_ceiling(sensed: SensedProblem, blocks: Blocks) -> float:
    """Return a size of Δ that no controller can exceed, even in one of its blocks alone.

    Δ goes from the cost output to w. With one block that is the best size. It is inf where the game
    could not be solved.
    """
    game, ceiling = replace(sensed.problem.stated, full_information=True), math.inf
    sensed = replace(sensed, problem=replace(sensed.problem, stated=game))
    for block in range(blocks.number):
        with fallback("No limit on the margin was proved", LEQGError):
            alone = sensed.part(blocks.rows == block, blocks.columns == block)
            ceiling = min(ceiling, 1 / OutputSolver(alone).estimate.lower)
    return ceiling


def margin_ceiling(sensed: SensedProblem) -> float:
    return size_ceiling(sensed.at_controls(), Blocks.scalars(sensed.problem.stated.m))


def max_margin_design(sensed: SensedProblem) -> OutputDesign | None:
    """Return a design with nearly the best margin that equal scales show, whatever it costs."""
    # Without feedthrough, the cost stays finite in continuous time.
    predictor = sensed.predictor or sensed.problem.stated.continuous
    with fallback("No start of the widest margin was found", LEQGError):
        solver = OutputSolver(replace(sensed.at_controls(), predictor=predictor))
        return solver.described(solver.solve(_NEAR * solver.estimate.upper))
    return None
