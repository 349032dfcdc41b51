"""`gamma_min`: the smallest bound that state or output feedback can meet."""

from __future__ import annotations

from typing import Literal

import control as ct
from numpy.typing import ArrayLike

from ..errors import ProblemError
from ..problem.inputs import arguments
from ..problem.inputs.public_call import takes_a_plant
from ..problem.inputs.signals import Indices, Integrands
from ..problem.sensing import is_sensed, sensed_problem
from ..problem.statement import state_problem
from ..synthesis.output.output_solver import OutputSolver
from ..synthesis.search.bracket import DEFAULT_RTOL, FINEST_RTOL
from ..synthesis.state.state_solver import Solver


@takes_a_plant
def gamma_min(
    sys: ct.StateSpace,
    *,
    Q: ArrayLike | None = None,
    R: ArrayLike | None = None,
    N: ArrayLike | None = None,
    G: ArrayLike | None = None,
    ncon: int | None = None,
    control_indices: Indices = None,
    integral_action: Integrands = None,
    nmeas: int | None = None,
    RN: ArrayLike | None = None,
    estimator: Literal["current", "predictor"] = "current",
    discount: float = 1,
    rtol: float = DEFAULT_RTOL,
) -> float:
    """Find the smallest H∞ bound that state feedback can meet, or output feedback.

    It is the latter if `nmeas` or `RN` is given.

    Parameters
    ----------
    {sys}
    {problem}
    {sensing}
    {discount}
    rtol : float, optional
        How far above the infimum γ∞ the answer may be.

    Returns
    -------
    float
        A bound that `leqg` can meet. It is tiny but positive when `w` never reaches the cost, or
        can be cancelled. In continuous time the gain often grows without bound towards it.
        `output_feedback` may need a bound 0.1% higher to check its loop.

    Raises
    ------
    InfeasibleError
        If no bound is feasible.

    See Also
    --------
    leqg, risk_tradeoff

    Examples
    --------
    >>> round(lq.gamma_min(ct.ss(2, 1, 1, 0, dt=1), Q=1, R=1, G=1), 4)
    2.2361
    """
    rtol = max(arguments.number(rtol, "rtol", below=1.0), FINEST_RTOL)
    if is_sensed(nmeas, RN, estimator):
        if discount != 1:
            raise ProblemError("discount is for state feedback, so it cannot go with nmeas or RN.")
        sensing = OutputSolver(
            sensed_problem(
                sys, (Q, R, N), G, ncon, control_indices, integral_action, nmeas, RN, estimator
            )
        )
        smallest = sensing.smallest_gamma(rtol)
        sensing.warn_if_regularized(rtol=rtol)
        return smallest
    problem = state_problem(sys, Q, R, N, G, ncon, control_indices, integral_action)
    return Solver(problem.discounted(discount)).smallest_gamma(rtol)
