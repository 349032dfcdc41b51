"""Judging a given gain or system: `evaluate_gain` and `hinfnorm`."""

from __future__ import annotations

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..errors import ProblemError
from ..linalg.basics import Array
from ..linalg.extended import Extended
from ..linalg.floating_point import guarded
from ..linalg.response import Response
from ..linalg.sweep import Sweep
from ..linalg.verify import Solution, evaluate_policy
from ..problem import arguments
from ..problem.bound import Bound
from ..problem.problem import Problem
from ..problem.public_call import takes_a_plant
from ..problem.signals import Indices
from ..problem.statement import as_state_space, state_problem
from ..results.evaluation import GainEvaluation
from ..results.state_feedback import Gain, gain_matrix
from .landscape import cost_slope, covariance
from .solver import Solver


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
    integral_action: ArrayLike | None = None,
) -> GainEvaluation:
    """Judge any gain against a bound. An inadmissible gain is an answer, not an error.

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
    bound = Bound.parse(gamma, relative_gamma)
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


@guarded
def hinfnorm(sys: ct.StateSpace | ct.TransferFunction) -> float:
    """Compute the H∞ norm of a linear system; inf if it is not stable.

    `control.linfnorm` gives the L∞ norm, which is finite for most unstable systems, and can
    misjudge a system with very slow poles. This refines the response in extended precision.

    Parameters
    ----------
    sys : control.StateSpace or control.TransferFunction
        In discrete or continuous time. ``dt=None`` is read as discrete, as everywhere here.

    Returns
    -------
    float
        The largest gain over all frequencies.

    See Also
    --------
    evaluate_gain, control.linfnorm

    Examples
    --------
    >>> round(lq.hinfnorm(ct.ss(0.5, 1, 1, 0, dt=1)), 6)
    2.0
    >>> lq.hinfnorm(ct.ss(2, 1, 1, 0, dt=1))
    inf
    """
    sys = as_state_space(sys)
    if not isinstance(sys, ct.StateSpace):
        raise ProblemError(f"hinfnorm takes a linear system, not {type(sys).__name__}.")
    arguments.require_few_states(sys.nstates)
    A, B, C, D = (arguments.real_array(getattr(sys, name), f"sys.{name}") for name in "ABCD")
    system = Extended.of(np.block([[A, B], [C, D]]))
    return Sweep(Response(system, len(A), sys.isctime(strict=True))).norm
