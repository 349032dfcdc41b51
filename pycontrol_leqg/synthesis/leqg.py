"""`leqg`: the optimal state feedback, from the Riccati equation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import control as ct
from numpy.typing import ArrayLike

from ..errors import ProblemError, warn
from ..numerics.matrices import spectral_radius
from ..problem.inputs import arguments
from ..problem.inputs.public_call import takes_a_plant
from ..problem.inputs.requirements import RequestedGamma, required_disk
from ..problem.inputs.signals import Indices, Integrands
from ..problem.plants import PlantFamily, Plants
from ..problem.problem import Problem
from ..problem.statement import state_problem
from ..results.state_feedback import StateFeedback
from .state.state_solver import Solver
from .tuning.templates import StaticPlant
from .tuning.tuned_design import Specification
from .tuning.tuner import step_counter
from .uncertain.robust_gain import GainSearch, state_feedback


@takes_a_plant
def leqg(
    sys: ct.StateSpace | Sequence[ct.StateSpace] | PlantFamily,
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
    gain_margin: float | None = None,
    phase_margin: float | None = None,
    discount: float = 1,
    method: Literal["doubling", "slycot"] | None = None,
    progress: bool = False,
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
    {plants}
    {bound}
    {problem}
    {margins}
    {discount}
    method : {"doubling", "slycot"}, optional
        The Riccati solver. By default each is the other's fallback, and the quicker goes first:
        slycot up to 14 states, and doubling above.
    {progress}
    {name}

    Returns
    -------
    StateFeedback
        The controller, checked against the bounded real lemma.

    Raises
    ------
    InfeasibleError
        If no gain meets the bound, or none was found with those margins.
    ProblemError
        If the problem is not stated correctly.
    ConvergenceError
        If the bound may be feasible, but no gain could be checked. The message gives one that can.
        Or if the search for several plants fails.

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
    disk = required_disk(gain_margin, phase_margin)

    def stated(plant: ct.StateSpace) -> Problem:
        problem = state_problem(plant, Q, R, N, G, ncon, control_indices, integral_action, bound)
        return problem.discounted(discount)

    if disk or isinstance(sys, list | tuple | PlantFamily):
        plants = Plants(
            sys, lambda one: StaticPlant.on_states(stated(one)), GainSearch.template.interface
        )
        if plants.members[0].stated.structure.problem.undiscounted and not plants.is_single:
            raise ProblemError("discount cannot be used with several plants.")
        with step_counter(progress) as tick:
            search = GainSearch(plants, Specification(bound, disk, tick), method)
            found = search.run()
        ctrl = state_feedback(found, search.summary(found), name)
    else:
        solver = Solver(stated(sys), method)
        gamma = solver.resolve(bound)
        ctrl = StateFeedback(solver.problem, gamma, solver.solve(gamma), name=name)
    if ctrl.problem.undiscounted:
        radius = spectral_radius(ctrl.problem.real.closed_loop(ctrl.K)[0])
        if radius >= 1:
            warn(
                f"The discounted gain does not stabilize the real plant: its loop has spectral "
                f"radius {radius:.6g}. closed_loop and hinf_norm describe the discounted plant. "
                "Use a discount nearer 1."
            )
    return ctrl
