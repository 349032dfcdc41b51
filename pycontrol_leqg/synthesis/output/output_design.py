"""`output_feedback`."""

from __future__ import annotations

from typing import Literal

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ...numerics.matrices import Array
from ...problem import arguments
from ...problem.public_call import takes_a_plant
from ...problem.requested_gamma import RequestedGamma
from ...problem.sensing import SensedProblem, sensed_problem
from ...problem.signals import Indices, Integrands, numbered
from ...results.output_feedback import CheckedLoop, OutputDesign, OutputFeedback
from .output_solver import OutputSolver
from .realization import require_bound_as_stated
from .reduction import Order, reduced, require_room


@takes_a_plant
def output_feedback(
    sys: ct.StateSpace | ct.TransferFunction,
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
    nmeas: int | None = None,
    RN: ArrayLike | None = None,
    estimator: Literal["current", "predictor"] = "current",
    order: Order = None,
    name: str | None = None,
) -> OutputFeedback:
    """Design the optimal risk-sensitive controller from measurements.

    Among the controllers that keep the H∞ norm from `w` and the sensor noise to the cost output
    below γ, it has the least LEQG cost. ``gamma=inf`` is LQG. Here `integral_action` is a matrix
    on the measurements, or their names.

    Parameters
    ----------
    sys : control.StateSpace or control.TransferFunction
        A plant whose outputs are measured, with `Q` and `R`; or a generalized plant, such as
        `control.augw` makes, with `nmeas` and `ncon`. In either timebase.
    {bound}
    {problem}
    {sensing}
    {order}
    {name}

    Returns
    -------
    OutputFeedback
        With as many states as the plant and its integrators, unless `order` is given. The loop
        has been checked against the bounded real lemma, on the plant as stated.

    Raises
    ------
    InfeasibleError
        If no controller meets the bound, or none of that `order` was found.
    ConvergenceError
        If the bound may be feasible, but no loop could be checked. The message gives one that can.

    Warns
    -----
    LEQGWarning
        If the problem is singular. The message says what was added to it.

    See Also
    --------
    leqg, gamma_min, control.hinfsyn, control.lqe

    Examples
    --------
    >>> plant = ct.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0)
    >>> ctrl = lq.output_feedback(plant, relative_gamma=1.2, Q=1, R=1, G=[0, 1], RN=0.01)
    >>> bool(ct.feedback(plant, ctrl, sign=1).poles().real.max() < 0)
    True
    """
    bound = RequestedGamma.parse(gamma, relative_gamma)
    sensed = sensed_problem(
        sys, (Q, R, N), G, ncon, control_indices, integral_action, nmeas, RN, estimator
    )
    order = arguments.count_or_auto(order, "order", least=0)
    require_room(order, len(sensed.integrands))
    solver = OutputSolver(sensed)
    gamma = solver.resolve(bound)
    found = solver.solve(gamma)
    checked = found.checked
    design = OutputDesign(sensed, checked, numbered("xhat", sensed.hidden), _entry(sensed, checked))
    if order is not None:
        design = reduced(design, gamma, order)
    if isinstance(sys, ct.TransferFunction):
        require_bound_as_stated(sys, design.checked, ncon, control_indices)
    solver.warn_if_regularized(found)
    return OutputFeedback(design, gamma, name)


def _entry(sensed: SensedProblem, checked: CheckedLoop) -> Array:
    """How the applied control enters the estimate: by the plant's B, and by the innovation."""
    game, (_, B, _, D) = sensed.problem.stated, checked.controller
    through = sensed.sensors[:, game.u]
    direct = (game.B - B @ through)[: sensed.hidden]
    return np.linalg.solve((np.eye(game.m) - D @ through).T, direct.T).T
