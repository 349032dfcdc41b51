"""`policy_gradient`."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Literal

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ...errors import ProblemError
from ...numerics.matrices import Array
from ...problem import arguments
from ...problem.closed_loop import ClosedLoop
from ...problem.gain_structure import Structure
from ...problem.public_call import takes_a_plant
from ...problem.requested_gamma import RequestedGamma
from ...problem.sensing import SensedProblem, sensed_problem
from ...problem.signals import Indices, Integrands
from ...problem.statement import state_problem
from ...results.history import History
from ...results.output_feedback import CheckedLoop, OutputDesign, StaticOutputFeedback
from ...results.state_feedback import Gain, StateFeedback, gain_matrix
from ..state.state_solver import without_idle_disturbance
from .gradient_run import GradientRun


@takes_a_plant
def policy_gradient(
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
    structure: ArrayLike | None = None,
    nmeas: int | None = None,
    K0: Gain | None = None,
    method: Literal["bfgs", "natural", "gradient"] = "bfgs",
    tol: float = 1e-13,
    max_iterations: int = 20000,
    progress: bool = False,
    name: str | None = None,
) -> StateFeedback | StaticOutputFeedback:
    """Tune a gain that may use only some signals, by descending the LEQG cost.

    With a structure the problem is not convex, and the answer is a local optimum. Then
    `relative_gamma` multiplies the smallest bound that the search finds.

    Parameters
    ----------
    sys : control.StateSpace
        The plant, in either timebase.
    {bound}
    {problem}
    structure : array_like of bool, optional
        Which entries of the gain are free. The others are exactly zero.
    nmeas : int, optional
        Feed back the last `nmeas` outputs, ``u = -K y``, in place of the state. `integral_action`
        is then on those outputs, and `K` has a further column for each integrator.
    K0 : array_like or controller, optional
        An admissible gain with that structure, to start from. By default one is found.
    method : {"bfgs", "natural", "gradient"}, optional
        The plain gradient is the slowest by far. The natural one divides it by the state's
        covariance.
    tol : float, optional
        Stop once a Gauss-Newton step promises less than this share of the cost, or the cost has
        stopped falling.
    max_iterations : int, optional
        The most steps to take from the start.
    progress : bool, optional
        Show a count of the steps.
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
        If not even a full state feedback can meet the bound.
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
    bound, sensed = RequestedGamma.parse(gamma, relative_gamma), None
    if nmeas is None:
        problem = state_problem(sys, Q, R, N, G, ncon, control_indices, integral_action, bound)
        allowed = Structure.on_states(problem, structure)
    else:
        sensed = sensed_problem(
            sys, (Q, R, N), G, ncon, control_indices, integral_action, nmeas, None, "current"
        )
        allowed = Structure.on_measurements(sensed, structure)
    with _counter(progress) as tick:
        run = GradientRun(allowed, bound, _free_entries(allowed, K0), tick)
        point, history = run.descend(method, *limits)
    if sensed is None:
        solution = without_idle_disturbance(allowed.problem, point.solution)
        return StateFeedback(allowed.problem, run.gamma, solution, history, name=name)
    return _static(sensed, allowed.gain(point.entries), run.gamma, history, name)


def _free_entries(structure: Structure, K0: Gain | None) -> Array | None:
    if K0 is None:
        return None
    K = gain_matrix(
        K0.K if isinstance(K0, StaticOutputFeedback) else K0, "K0", *structure.free.shape
    )
    if K[~structure.free].any():
        where = np.argwhere((K != 0) & ~structure.free)[0].tolist()
        raise ProblemError(f"K0 must be zero outside the structure, but is not at {where}.")
    return K[structure.free]


def _static(
    sensed: SensedProblem, K: Array, gamma: float, history: History, name: str | None
) -> StaticOutputFeedback:
    p, added = len(sensed.measured), len(sensed.integrands)
    A = np.eye(added) * (not sensed.problem.stated.continuous)
    controller = A, sensed.integrands, -K[:, p:], -K[:, :p]
    # The descent verified this very loop, in these coordinates.
    checked = CheckedLoop(ClosedLoop(sensed, controller), gamma, history.P[-1])
    return StaticOutputFeedback(
        K, OutputDesign(sensed, checked, (), np.zeros((0, len(K)))), gamma, name, history
    )


@contextlib.contextmanager
def _counter(shown: bool) -> Iterator[Callable[[], object]]:
    if not shown:
        yield lambda: None
        return
    from tqdm.auto import tqdm

    with tqdm(unit=" steps", desc="Descending") as bar:
        yield bar.update
