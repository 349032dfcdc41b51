"""`hinf_initial_gain`, which takes a model or data."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Literal

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..data.trajectories import Data
from ..errors import ProblemError
from ..policy_iteration.lmi import LmiOptions, admissible_gain, require_small
from ..problem.inputs import arguments
from ..problem.inputs.public_call import takes_a_plant
from ..problem.inputs.requirements import RequestedGamma
from ..problem.inputs.signals import Indices
from ..problem.statement import state_problem
from ..results.state_feedback import StateFeedback
from ..synthesis.state.state_solver import Solver
from .dataset import fit_problem
from .learned_design import LearnedDesign


@takes_a_plant
def hinf_initial_gain(
    sys_or_data: ct.StateSpace | Data,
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
    method: Literal["lmi", "riccati"] | None = None,
    epsilon: float | None = None,
    mu: float | None = None,
    solver: str | None = None,
    name: str | None = None,
) -> StateFeedback:
    """Find a gain that meets the bound without being optimal, to start an iteration from.

    It is ``K = V W⁻¹``, where by the paper's Theorem 6, with ``Cx + Eu`` as the cost output::

        [ -W        0     *    * ]
        [  0      -γ²I    *    * ]  ≺  -εI
        [ AW - BV   G    -W    * ]
        [ CW - EV   0     0   -I ]

    Parameters
    ----------
    sys_or_data : control.StateSpace, or Trajectories
        A plant, or data to fit one to. With data, the problem is `Q`, `R` and `N`.
    {bound}
    {problem}
    method : {"lmi", "riccati"}, optional
        ``"lmi"`` solves the paper's inequalities through cvxpy, for up to 24 states.
        ``"riccati"`` solves a stricter problem exactly, at any size. The default is the LMI up
        to 12 states, with the Riccati route beyond that and as the fallback.
    epsilon : float, optional
        The margin of the first LMI; by default half of the largest that is feasible. Among
        the solutions with that margin, the one of least ``‖V‖`` is taken.
    mu : float, optional
        The second LMI keeps ``‖[W; V]‖`` below ``1 / mu``. It is used with data, or when `mu` is
        given. Both numbers apply after scaling to γ = 1 and an optimal cost matrix of I.
    solver : str, optional
        The cvxpy solver. The default is Clarabel.
    {name}

    Returns
    -------
    StateFeedback
        A checked gain, which can be passed as `K0`. From data it is checked on the fitted
        model, and has a `certificate`.

    Raises
    ------
    InfeasibleError
        If no gain meets the bound.
    ConvergenceError
        If ``method="lmi"`` and the solver fails or is inaccurate.

    See Also
    --------
    dual_loop, leqg_policy_iteration, learn_from_data

    Examples
    --------
    >>> plant = ct.ss(2, 1, 1, 0, dt=1)
    >>> start = lq.hinf_initial_gain(plant, 3, Q=1, R=1, G=1)
    >>> start.hinf_norm < 3
    True
    >>> lq.dual_loop(plant, 3, Q=1, R=1, G=1, K0=start).K.round(3)
    array([[1.809]])
    """
    arguments.choice(method, "method", ("lmi", "riccati", None))
    bound = RequestedGamma.parse(gamma, relative_gamma)
    is_model = isinstance(sys_or_data, ct.InputOutputSystem | np.ndarray)
    from_data = isinstance(sys_or_data, Iterable) and not is_model
    options = LmiOptions(
        None if epsilon is None else arguments.number(epsilon, "epsilon"),
        None if mu is None else arguments.number(mu, "mu"),
        backend=solver,
        from_data=from_data,
    )

    if not from_data:
        problem = state_problem(
            sys_or_data, Q, R, N, G, ncon, control_indices, integral_action, bound
        )
        if method == "lmi":
            require_small(problem.stated.n, problem.stated.m + problem.stated.q)
        riccati = Solver(problem)
        gamma = riccati.resolve(bound)
        return StateFeedback(
            problem, gamma, admissible_gain(riccati, gamma, method, options), name=name
        )
    if any(value is not None for value in (G, ncon, control_indices, integral_action)):
        raise ProblemError(
            "G, ncon, control_indices and integral_action describe a model. With data, give only "
            "Q, R and N: the Trajectories say which signals are controls and disturbances."
        )
    fitted = fit_problem(sys_or_data, bound, (Q, R, N), for_lmi=method == "lmi")
    recipe = LearnedDesign(
        bound, lambda one: (admissible_gain(one.solver, one.gamma, method, options), None)
    )
    ctrl = recipe.controller(fitted, name)
    assert isinstance(ctrl, StateFeedback)
    return ctrl
