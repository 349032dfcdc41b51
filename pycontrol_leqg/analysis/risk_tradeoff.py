"""`risk_tradeoff`: what robustness costs on average."""

from __future__ import annotations

import math
from functools import partial
from typing import Literal

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..errors import ProblemError
from ..game.verify import evaluate_policy
from ..problem.checked_loop import checked_loop
from ..problem.inputs import arguments
from ..problem.inputs.public_call import takes_a_plant
from ..problem.inputs.signals import Indices, Integrands
from ..problem.sensing import is_sensed, sensed_problem
from ..problem.statement import state_problem
from ..results.tradeoff_curve import Tradeoff
from ..synthesis.output.output_solver import OutputSolver
from ..synthesis.state.state_solver import Solver

# So many default bounds make a smooth curve.
_FINITE_BOUNDS = 24
# They start this share above γ∞, where the curve bends.
_MIN_EXCESS = 0.01
# They end at this multiple of the norm of the LQR loop, where the curve has all but reached it.
_LQR_NORMS = 3.0


@takes_a_plant
def risk_tradeoff(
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
    gammas: ArrayLike | None = None,
) -> Tradeoff:
    """Trace the average cost against the worst-case gain, from γ∞ to LQR.

    With `nmeas` or `RN` the designs are those of `output_feedback`, and end at LQG.

    Parameters
    ----------
    {sys}
    {problem}
    {sensing}
    gammas : array_like, optional
        The bounds to design for. By default 25, from 1.01 γ∞ to inf.

    Returns
    -------
    Tradeoff
        For each of ``.gammas``, the optimal gain's ``.hinf_norm`` and ``.h2_cost`` (its mean
        stage cost under unit white noise). Also ``.gamma_min`` and ``.plot()``.

    Raises
    ------
    InfeasibleError
        If one of `gammas` is too small.

    See Also
    --------
    gamma_min, leqg

    Examples
    --------
    >>> curve = lq.risk_tradeoff(ct.ss(2, 1, 1, 0, dt=1), Q=1, R=1, G=1, gammas=[2.5, np.inf])
    >>> curve.hinf_norm.round(2), curve.h2_cost.round(2)
    (array([2.37, 3.08]), array([4.68, 4.24]))
    """
    sensing = None
    if is_sensed(nmeas, RN, estimator):
        sensing = OutputSolver(
            sensed_problem(
                sys, (Q, R, N), G, ncon, control_indices, integral_action, nmeas, RN, estimator
            )
        )
        smallest, judge = sensing.smallest_gamma(), partial(_judge_output_feedback, sensing)
    else:
        solver = Solver(state_problem(sys, Q, R, N, G, ncon, control_indices, integral_action))
        smallest, judge = solver.smallest_gamma(), partial(_judge_state_feedback, solver)
    lqr = judge(math.inf)
    if gammas is None:
        excess = np.geomspace(
            _MIN_EXCESS, max(_LQR_NORMS * lqr[0] / smallest, _LQR_NORMS), _FINITE_BOUNDS
        )
        bounds = [*(smallest * (1 + excess)), math.inf]
    else:
        given = np.ravel(np.array(gammas, dtype=object))
        bounds = [arguments.number(gamma, "Each of gammas", infinite=True) for gamma in given]
        if not bounds:
            raise ProblemError("gammas is empty.")
    norms, costs = np.array([judge(gamma) for gamma in bounds]).T
    if sensing is not None:
        sensing.warn_if_regularized()
    return Tradeoff(np.array(bounds), norms, costs, smallest, lqr, "LQG" if sensing else "LQR")


def _judge_state_feedback(solver: Solver, gamma: float) -> tuple[float, float]:
    """Return the optimal loop's H∞ norm and H2 cost."""
    problem, K = solver.problem, solver.solve(gamma).K
    average = evaluate_policy(problem.game(math.inf), K)
    cost = problem.leqg_cost(problem.units.stated_P(average.P), math.inf) if average else math.inf
    return problem.hinf_norm(problem.units.stated_K(K)), cost


def _judge_output_feedback(solver: OutputSolver, gamma: float) -> tuple[float, float]:
    design = solver.solve(gamma).checked
    average = checked_loop(design.loop, math.inf)
    return design.hinf_norm(), average.cost() if average else math.inf
