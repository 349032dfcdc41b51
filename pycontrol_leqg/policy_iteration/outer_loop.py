"""`leqg_policy_iteration`: the outer loop (17), with each gain evaluated exactly."""

from __future__ import annotations

import control as ct
from numpy.typing import ArrayLike

from ..problem.inputs import arguments
from ..problem.inputs.public_call import takes_a_plant
from ..problem.inputs.requirements import RequestedGamma
from ..problem.inputs.signals import Indices, Integrands
from ..problem.statement import state_problem
from ..results.state_feedback import Gain, StateFeedback
from ..synthesis.state.state_solver import Solver
from .dual_loop import iterate
from .options import DEFAULT_TOL, MAX_ITERATIONS, IterationOptions


@takes_a_plant
def leqg_policy_iteration(
    sys: ct.StateSpace,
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
    K0: Gain | None = None,
    tol: float = DEFAULT_TOL,
    max_iterations: int = MAX_ITERATIONS,
    name: str | None = None,
) -> StateFeedback:
    """Design by the paper's outer loop, with each policy evaluated exactly.

    Each step, the paper's (17), solves for the gain's worst-case cost, and then improves it::

        P = (A - BK)ᵀ U (A - BK) + Q + KᵀRK,    U = P + PG (γ²I - GᵀPG)⁻¹ GᵀP
        K ← (R + BᵀUB)⁻¹ BᵀUA

    In continuous time, ``K ← R⁻¹BᵀP``. Every iterate is admissible.

    Parameters
    ----------
    {sys}
    {bound}
    {problem}
    {start}
    max_iterations : int, optional
        The most outer steps to take.
    {name}

    Returns
    -------
    StateFeedback
        The checked controller, with the iterates in `history`.

    Raises
    ------
    InfeasibleError
        If no gain meets the bound.
    InadmissibleGainError
        If `K0` is unstable or breaks the bound.
    ConvergenceError
        If `max_iterations` steps do not reach `tol`.

    See Also
    --------
    dual_loop, hinf_initial_gain, leqg

    Examples
    --------
    >>> ctrl = lq.leqg_policy_iteration(ct.ss(2, 1, 1, 0, dt=1), 3, Q=1, R=1, G=1, K0=2)
    >>> ctrl.history.K[:3, 0, 0].round(3)
    array([2.   , 1.837, 1.81 ])
    """
    limit = arguments.count(max_iterations, "max_iterations")
    options = IterationOptions(arguments.number(tol, "tol"), max_outer=limit)
    bound = RequestedGamma.parse(gamma, relative_gamma)
    solver = Solver(state_problem(sys, Q, R, N, G, ncon, control_indices, integral_action, bound))
    gamma = solver.resolve(bound)
    return StateFeedback(
        solver.problem, gamma, *iterate(solver, gamma, K0, options, exact=True), name=name
    )
