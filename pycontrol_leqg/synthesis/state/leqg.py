"""`leqg`: the optimal state feedback, from the Riccati equation."""

from __future__ import annotations

from typing import Literal

import control as ct
from numpy.typing import ArrayLike

from ...errors import warn
from ...numerics.matrices import spectral_radius
from ...problem import arguments
from ...problem.public_call import takes_a_plant
from ...problem.requested_gamma import RequestedGamma
from ...problem.signals import Indices
from ...problem.statement import state_problem
from ...results.state_feedback import StateFeedback
from .state_solver import Solver


@takes_a_plant
def leqg(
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
    integral_action: ArrayLike | None = None,
    discount: float = 1,
    method: Literal["doubling", "slycot"] | None = None,
    name: str | None = None,
) -> StateFeedback:
    """Design the optimal risk-sensitive controller from the generalized Riccati equation.

    The gain minimizes ``lim (2γ²/T) log E exp(Σ stage cost / 2γ²)`` under white noise `w`, and
    keeps the H∞ norm from `w` to the cost output below γ. With no cross term, it solves::

        U = P + P G (γ²I - GᵀPG)⁻¹ GᵀP
        K = (R + BᵀUB)⁻¹ BᵀUA
        P = Q + KᵀRK + (A - BK)ᵀ U (A - BK)

    In continuous time, ``K = R⁻¹BᵀP`` and ``AᵀP + PA + Q = P (BR⁻¹Bᵀ - GGᵀ/γ²) P``.

    Parameters
    ----------
    {sys}
    {bound}
    {problem}
    {discount}
    method : {"doubling", "slycot"}, optional
        The Riccati solver. By default each is the other's fallback, and the quicker goes first:
        slycot up to 14 states, and doubling above.
    {name}

    Returns
    -------
    StateFeedback
        The controller, checked against the bounded real lemma.

    Raises
    ------
    InfeasibleError
        If no gain meets the bound.
    ProblemError
        If the problem is not stated correctly.
    ConvergenceError
        If the bound may be feasible, but no gain could be checked. The message gives one that can.

    Warns
    -----
    LEQGWarning
        If a discounted gain does not stabilize the real plant.

    See Also
    --------
    dual_loop, gamma_min, control.lqr, control.dlqr

    Examples
    --------
    >>> plant = ct.ss([[1, 0.1], [0, 1]], [[0], [0.1]], np.eye(2), 0, dt=0.1)
    >>> ctrl = lq.leqg(plant, relative_gamma=1.2, Q=1, R=1, G=[[0], [0.1]])
    >>> ctrl.hinf_norm < ctrl.gamma
    True
    """
    arguments.choice(method, "method", ("doubling", "slycot", None))
    bound = RequestedGamma.parse(gamma, relative_gamma)
    problem = state_problem(sys, Q, R, N, G, ncon, control_indices, integral_action, bound)
    solver = Solver(problem.discounted(discount), method)
    gamma = solver.resolve(bound)
    ctrl = StateFeedback(solver.problem, gamma, solver.solve(gamma), name=name)
    if solver.problem is not problem:
        radius = spectral_radius(problem.closed_loop(ctrl.K)[0])
        if radius >= 1:
            warn(
                f"The discounted gain does not stabilize the real plant: its loop has spectral "
                f"radius {radius:.6g}. closed_loop and hinf_norm describe the discounted plant. "
                "Use a discount nearer 1."
            )
    return ctrl
