"""`evaluate_gain`: the norm, cost and gradient of any state feedback."""

from __future__ import annotations

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..game.verify import Solution, evaluate_policy
from ..numerics.matrices import Array
from ..problem.inputs.public_call import takes_a_plant
from ..problem.inputs.requirements import RequestedGamma
from ..problem.inputs.signals import Indices, Integrands
from ..problem.problem import Problem
from ..problem.statement import state_problem
from ..results.evaluation import GainEvaluation
from ..results.state_feedback import Gain, gain_matrix
from ..synthesis.state.state_solver import Solver
from ..synthesis.tuning.cost_landscape import cost_slope, covariance


@takes_a_plant
def evaluate_gain(
    sys: ct.StateSpace,
    K: Gain,
    gamma: float | None = None,
    *,
    relative_gamma: float | None = None,
    Q: ArrayLike | None = None,
    R: ArrayLike | None = None,
    N: ArrayLike | None = None,
    G: ArrayLike | None = None,
    ncon: int | None = None,
    control_indices: Indices = None,
    integral_action: Integrands = None,
) -> GainEvaluation:
    """Judge any gain against a bound, and report an inadmissible one without raising.

    Parameters
    ----------
    {sys}
    K : array_like or StateFeedback
        The gain of ``u = -K x``.
    {bound}
    {problem}

    Returns
    -------
    GainEvaluation
        ``.admissible`` says whether the loop is stable with ``.hinf_norm`` below the bound.
        ``.cost``, ``.game_cost``, ``.P`` and ``.L`` are as in `StateFeedback`, and ``.gradient``
        is the derivative of ``.cost`` by `K`. For an inadmissible gain the costs are inf and the
        matrices are None. So is the gradient of an infinite cost.

    See Also
    --------
    hinfnorm, leqg

    Examples
    --------
    >>> plant = ct.ss(2, 1, 1, 0, dt=1)
    >>> result = lq.evaluate_gain(plant, 2, 3, Q=1, R=1, G=1)
    >>> result.admissible, round(result.hinf_norm, 3)
    (True, 2.236)
    >>> lq.evaluate_gain(plant, 0, 3, Q=1, R=1, G=1).cost
    inf
    """
    bound = RequestedGamma.parse(gamma, relative_gamma)
    problem = state_problem(sys, Q, R, N, G, ncon, control_indices, integral_action, bound)
    gain = gain_matrix(K, "K", problem.stated.m, problem.stated.n)
    gamma = Solver(problem).resolve(bound) if bound.relative else bound.value
    norm = problem.hinf_norm(gain)
    solution = evaluate_policy(
        problem.game(gamma), problem.units.balanced_K(gain), expected=norm < gamma
    )
    if solution is None:
        return GainEvaluation(False, norm)
    gradient = _cost_gradient(problem, gamma, solution)
    P = problem.units.stated_P(solution.P)
    return GainEvaluation(
        admissible=True,
        hinf_norm=norm,
        cost=problem.leqg_cost(P, gamma),
        game_cost=float(np.trace(P)),
        P=P,
        L=problem.units.stated_L(solution.L, gamma),
        gradient=gradient,
    )


def _cost_gradient(problem: Problem, gamma: float, solution: Solution) -> Array | None:
    game = problem.game(gamma)
    spread = covariance(game, problem.balanced.G, solution)
    if spread is None or (game.continuous and problem.stated.disturbance_block(solution.P).any()):
        return None
    # The cost is a rate, so it scales with the unit of time.
    return problem.units.stated_slope(2 * problem.units.rate * cost_slope(game, solution) @ spread)
