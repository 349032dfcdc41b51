"""`output_feedback`: the optimal controller from measurements."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import control as ct
from numpy.typing import ArrayLike

from ..errors import ProblemError
from ..problem.inputs import arguments
from ..problem.inputs.public_call import takes_a_plant
from ..problem.inputs.requirements import RequestedGamma, required_disk
from ..problem.inputs.signals import Indices, Integrands, split_inputs
from ..problem.plants import PlantFamily, Plants
from ..problem.sensing import SensedProblem, sensed_problem
from ..problem.uncertainty import BlockSizes, InputUncertainty, uncertain_problem
from ..results.output_feedback import OutputFeedback
from .output.realization import require_bound_as_stated
from .output.truncation import Order, require_room
from .tuning.tuned_design import Specification
from .tuning.tuner import step_counter
from .uncertain.reduction import Reduction
from .uncertain.robust_controller import ControllerSearch, output_design
from .uncertain.robust_performance import PerformanceSearch


@takes_a_plant
def output_feedback(
    sys: ct.LTI | Sequence[ct.LTI] | PlantFamily,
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
    gain_margin: float | None = None,
    phase_margin: float | None = None,
    input_uncertainty: InputUncertainty = None,
    uncertainty: BlockSizes = None,
    order: Order = None,
    progress: bool = False,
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
    {plants}
    {bound}
    {problem}
    {sensing}
    {margins}
    input_uncertainty : float, system, or a list with one for each control, optional
        Each control is wrong by up to this share, in gain and phase. A stable system gives the
        share at each frequency by its magnitude. γ then holds for every such error, and
        ``gamma=inf`` asks only that the loop stay stable. Not with margins or several plants.
    uncertainty : list of int or (rows, columns), optional
        The same for a generalized plant: the sizes of the complex blocks of an error Δ whose gain
        is at most one. They take the plant's first outputs, and drive its first inputs.
    {order}
    {progress}
    {name}

    Returns
    -------
    OutputFeedback
        With as many states as the plant and its integrators, unless `order` is given. An
        uncertainty adds some. The loop has been checked against the bounded real lemma, on the
        plant as stated.

    Raises
    ------
    InfeasibleError
        If no controller meets the bound, or none was found of that `order`, with those margins or
        under that uncertainty. The message says what can be had.
    ConvergenceError
        If the bound may be feasible, but no loop could be checked. The message gives one that can.
        Or if the search for several plants fails.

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
    disk = required_disk(gain_margin, phase_margin)

    def stated(plant: ct.LTI) -> SensedProblem:
        return sensed_problem(
            plant, (Q, R, N), G, ncon, control_indices, integral_action, nmeas, RN, estimator
        )

    plants = Plants(sys, stated, ControllerSearch.template.interface)
    order = arguments.count_or_auto(order, "order", least=0)
    require_room(order, len(plants.members[0].stated.integrands))
    uncertain = None
    if input_uncertainty is not None or uncertainty is not None:
        _require_uncertainty_alone(plants, disk)
        first = plants.members[0]
        controls = split_inputs(first.given.input_labels, ncon, control_indices)[0]
        uncertain = uncertain_problem(first.stated, input_uncertainty, uncertainty, min(controls))
        plants = Plants(
            uncertain.nominal, lambda nominal: nominal, ControllerSearch.template.interface
        )
    with step_counter(progress) as tick:
        specification = Specification(bound, disk, tick)
        search = (
            PerformanceSearch(uncertain, plants, specification)
            if uncertain
            else ControllerSearch(plants, specification)
        )
        found = search.run()
        if order is not None:
            found = Reduction(search, found).to(order)
    for member, checked in zip(found.members, found.design.proofs, strict=True):
        if isinstance(member.given, ct.TransferFunction):
            with member.named():
                require_bound_as_stated(member.given, checked, ncon, control_indices)
    history, scope = search.history(found), search.summary(found)
    search.warn_if_regularized()
    return OutputFeedback(output_design(found), found.design.gamma, name, history, scope=scope)


def _require_uncertainty_alone(plants: Plants[SensedProblem], disk: float) -> None:
    if disk:
        raise ProblemError(
            "gain_margin and phase_margin cannot be used with input_uncertainty or uncertainty. "
            "Leave them out: an input_uncertainty of 0.7 keeps gains of 0.3 to 1.7, and 40 degrees."
        )
    if not plants.is_single:
        raise ProblemError(
            "A list of plants or a PlantFamily cannot be used with input_uncertainty or "
            "uncertainty. Give one plant, with an uncertainty that covers the others."
        )
