"""`policy_gradient`: the descent on a gain with a structure."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..errors import ProblemError
from ..game.verify import Solution
from ..numerics.matrices import Array
from ..problem.checked_loop import checked_loops
from ..problem.closed_loop import ClosedLoop
from ..problem.gain_structure import Structure
from ..problem.inputs import arguments
from ..problem.inputs.public_call import takes_a_plant
from ..problem.inputs.requirements import RequestedGamma, required_disk
from ..problem.inputs.signals import Indices, Integrands
from ..problem.plants import PlantFamily, Plants
from ..problem.sensing import sensed_problem
from ..problem.statement import state_problem
from ..results.history import History
from ..results.output_feedback import OutputDesign, OutputFeedback
from ..results.state_feedback import Gain, StateFeedback, gain_matrix
from .tuning.templates import StaticPlant
from .tuning.tuned_design import Specification
from .tuning.tuner import step_counter
from .uncertain.robust_gain import StructuredGainSearch, state_feedback, tuning_history
from .uncertain.robust_search import SearchResult


@takes_a_plant
def policy_gradient(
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
    structure: ArrayLike | None = None,
    nmeas: int | None = None,
    gain_margin: float | None = None,
    phase_margin: float | None = None,
    K0: Gain | None = None,
    method: Literal["bfgs", "natural", "gradient"] = "bfgs",
    tol: float = 1e-13,
    max_iterations: int = 20000,
    progress: bool = False,
    name: str | None = None,
) -> StateFeedback | OutputFeedback:
    """Tune a gain that may use only some signals, by descending the LEQG cost.

    With a structure the problem is not convex, and the answer is a local optimum. Then
    `relative_gamma` multiplies the smallest bound that the search finds.

    Parameters
    ----------
    sys : control.StateSpace
        The plant, in either timebase.
    {plants}
    {bound}
    {problem}
    structure : array_like of bool, optional
        Which entries of the gain are free. The others are exactly zero.
    nmeas : int, optional
        Feed back the last `nmeas` outputs, ``u = -K y``, in place of the state. `integral_action`
        is then on those outputs, and `K` has a further column for each integrator.
    {margins}
    K0 : array_like or controller, optional
        An admissible gain with that structure, to start from. By default one is found.
    method : {"bfgs", "natural", "gradient"}, optional
        The plain gradient is the slowest by far. The natural one divides it by the state's
        covariance. Margins and several plants need ``"bfgs"``.
    tol : float, optional
        Stop once a Gauss-Newton step promises less than this share of the cost, or the cost has
        stopped falling.
    max_iterations : int, optional
        The most steps to take from the start. This and `tol` govern the design for one plant
        without margins, from which any further tuning starts.
    {progress}
    {name}

    Returns
    -------
    StateFeedback, or with `nmeas` an OutputFeedback that has `K`
        The checked controller. Every iterate in its `history` is admissible.

    Raises
    ------
    ConvergenceError
        If the search finds no gain that meets the bound, which does not prove that there is none;
        or if `max_iterations` steps do not reach `tol`.
    InfeasibleError
        If not even a full state feedback meets the bound, or no gain was found with those margins.
    InadmissibleGainError
        If `K0` is unstable or breaks the bound.

    See Also
    --------
    leqg, output_feedback, evaluate_gain

    Examples
    --------
    >>> plant = ct.ss([[0.5, 1], [0.2, 1.1]], np.eye(2), np.eye(2), 0, dt=1)
    >>> ctrl = lq.policy_gradient(plant, 5, Q=1, R=1, G=1, structure=np.eye(2))
    >>> ctrl.K.round(2)
    array([[..., 0.  ],
           [0.  , ...]])
    """
    arguments.choice(method, "method", ("bfgs", "natural", "gradient"))
    limits = arguments.number(tol, "tol"), arguments.count(max_iterations, "max_iterations")
    bound, disk = (
        RequestedGamma.parse(gamma, relative_gamma),
        required_disk(gain_margin, phase_margin),
    )

    def stated(plant: ct.StateSpace) -> StaticPlant:
        if nmeas is None:
            problem = state_problem(
                plant, Q, R, N, G, ncon, control_indices, integral_action, bound
            )
            return StaticPlant(Structure.on_states(problem, structure))
        sensed = sensed_problem(
            plant, (Q, R, N), G, ncon, control_indices, integral_action, nmeas, None, "current"
        )
        return StaticPlant(Structure.on_measurements(sensed, structure), sensed)

    plants = Plants(sys, stated, StructuredGainSearch.template.interface)
    if method != "bfgs" and (disk or not plants.is_single):
        raise ProblemError(f'method="{method}" is for one plant without margins. Use "bfgs".')
    given = _free_entries(plants.members[0].stated.structure, K0)
    with step_counter(progress) as tick:
        search = StructuredGainSearch(
            plants, Specification(bound, disk, tick), given, (method, *limits)
        )
        found = search.run()
    history = search.history if found.is_optimum else tuning_history(found)
    assert history is not None
    if nmeas is None:
        return state_feedback(found, search.summary(found), name, history)
    return _static(found, history, search.summary(found), name)


def _free_entries(structure: Structure, K0: Gain | None) -> Array | None:
    if K0 is None:
        return None
    K = gain_matrix(
        getattr(K0, "K", K0) if isinstance(K0, OutputFeedback) else K0, "K0", *structure.free.shape
    )
    if K[~structure.free].any():
        where = np.argwhere((K != 0) & ~structure.free)[0].tolist()
        raise ProblemError(f"K0 must be zero outside the structure, but is not at {where}.")
    return K[structure.free]


def _static(
    found: SearchResult[StaticPlant, Solution], history: History, scope: str, name: str | None
) -> OutputFeedback:
    template, K, gamma = StructuredGainSearch.template, found.design.gain.K, found.design.gamma
    plants = [member.stated for member in found.members]
    loops = [ClosedLoop(template.sensed(plant), template.controller(plant, K)) for plant in plants]
    checked, *others = checked_loops(loops, gamma)
    design = OutputDesign(checked.loop.sensed, checked, (), np.zeros((0, len(K))), tuple(others))
    ctrl = OutputFeedback(design, gamma, name, history, scope=scope)
    ctrl.K, ctrl.P, ctrl.problem = K, history.P[-1], design.sensed.problem
    return ctrl
