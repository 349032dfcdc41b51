"""`worst_case`: the plant of a list or a family on which a controller does worst."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..errors import ProblemError
from ..numerics.floating_point import guarded
from ..numerics.matrices import Array, Matrices
from ..problem.closed_loop import ClosedLoop
from ..problem.delay_system import DelaySystem
from ..problem.inputs import arguments
from ..problem.inputs.public_call import with_shared_parameters
from ..problem.inputs.signals import Indices, Integrands
from ..problem.loop_plant import AnyPlant, as_proper, bare_plant, controller_for
from ..problem.plants import Member, PlantFamily, Plants
from ..problem.sensing import SensedProblem, sensed_problem
from ..problem.statement import state_problem
from ..results.margins import LoopMargins, Margins
from ..results.state_feedback import StateFeedback
from ..synthesis.tuning.templates import ControllerTemplate
from ..synthesis.tuning.tuner import step_counter
from ..synthesis.uncertain.box_search import Box

_TEMPLATE = ControllerTemplate()


@dataclass(frozen=True, repr=False)
class WorstCase:
    """The worst plant that was found, and its loop. See `worst_case`."""

    stable: bool
    plant: AnyPlant
    parameters: int | dict[str, float]
    margins: Margins
    hinf_norm: float | None
    _where: str

    def __repr__(self) -> str:
        norm = [] if self.hinf_norm is None else [f"hinf_norm = {self.hinf_norm:.6g}"]
        return "\n  ".join([self._where, *norm, repr(self.margins)])


@guarded
@with_shared_parameters
def worst_case(
    plants: Sequence[AnyPlant] | PlantFamily,
    ctrl: ct.LTI,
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
    progress: bool = False,
) -> WorstCase:
    """Find the plant on which a controller does worst, in the loop ``u = ctrl y``.

    An unstable loop is the worst, and of those the one that grows fastest. Otherwise it is the one
    with the largest H∞ norm or, if no keyword states a cost, with the least disk margin. A family's
    box is searched, and not proved: a very narrow range of bad parameters can be missed.

    Parameters
    ----------
    plants : list of systems, or PlantFamily
        Without keywords, each goes from the controls to the measured signals, and may be a
        `DelaySystem` or a measured response, as in `margins`.
    ctrl : control.StateSpace, control.TransferFunction or array_like
        Any linear controller, with its sign. A `StateFeedback` from a model acts on the plant's
        states, and so does any controller whose inputs fit those and not the outputs.
    {problem}
    nmeas, RN : optional
        As in `output_feedback`.
    {progress}

    Returns
    -------
    object
        With ``stable``; the worst ``plant``; its ``parameters``, as a dict or as the index in the
        list; its ``margins``; and its ``hinf_norm``, which is None without a cost.

    See Also
    --------
    PlantFamily, margins

    Examples
    --------
    >>> plants = [ct.tf(gain, [1, 3, 3, 1]) for gain in (1, 9, 3)]
    >>> worst = lq.worst_case(plants, -1)
    >>> worst.stable, worst.parameters
    (False, 1)
    """
    keywords = Q, R, N, G, ncon, control_indices, integral_action, nmeas, RN
    has_cost = any(keyword is not None for keyword in keywords)
    ctrl, change = (ctrl, None) if has_cost else as_proper(ctrl)

    def stated(plant: ct.LTI) -> SensedProblem:
        on_states = nmeas is None and RN is None and _acts_on_states(ctrl, plant)
        if not has_cost:
            if on_states:
                plant = ct.ss(plant.A, plant.B, np.eye(plant.nstates), 0, plant.dt)
            sensed = bare_plant(plant, getattr(ctrl, "dt", None), change)
        elif on_states or (nmeas is None and RN is None and Q is None and R is None):
            problem = state_problem(plant, Q, R, N, G, ncon, control_indices, integral_action)
            sensed = SensedProblem.of_first_states(problem)
        else:
            sensed = sensed_problem(
                plant, (Q, R, N), G, ncon, control_indices, integral_action, nmeas, RN, "current"
            )
        return sensed

    listed = plants if isinstance(plants, list | tuple | PlantFamily) else [plants]
    every = Plants(listed, stated, _TEMPLATE.interface)
    controller = controller_for(every.members[0].stated, ctrl)
    with step_counter(progress and bool(every.dimensions)) as tick:
        return worst_of(Box(every, _TEMPLATE, tick), controller, has_cost)[1]


def worst_of(
    box: Box[SensedProblem], controller: Matrices, has_cost: bool = False
) -> tuple[Member[SensedProblem], WorstCase]:
    every = box.plants
    K, members = _gain(every.members[0].stated, controller), every.members
    if every.dimensions:
        if members[0].stated.exact or isinstance(members[0].given, DelaySystem):
            peaks = box.peaks(partial(_lack_of_margin, controller, K))
        else:
            peaks = box.unstable(K) or (box.norms(K) if has_cost else box.margins(K))
            if peaks[0].height == math.inf:
                peaks = box.unstable(K, peaks[0].point) or peaks
        members = [box.member(peak.point) for peak in peaks]
    search = "The worst that a search of the box found" if every.dimensions else "The worst"
    judged = [_judged(member, controller, K, has_cost, search) for member in members]
    worst = max(range(len(judged)), key=lambda index: judged[index][0])
    return members[worst], judged[worst][1]


def _growth(sensed: SensedProblem, K: Array) -> float:
    """Return the loop's fastest growth rate, from a Padé model if there is dead time."""
    return float(_TEMPLATE.at_controls(sensed, K).poles(K).real.max())


def _lack_of_margin(controller: Matrices, K: Array, sensed: SensedProblem) -> float:
    margins = LoopMargins([sensed], controller)
    return -margins.disk if margins.stable else 1 + max(_growth(sensed, K), 0.0)


def _acts_on_states(ctrl: ct.LTI, plant: object) -> bool:
    if not isinstance(plant, ct.StateSpace):
        return False
    if isinstance(ctrl, ct.InputOutputSystem):
        inputs = ctrl.ninputs
    else:
        inputs = np.atleast_2d(arguments.real_array(ctrl, "ctrl")).shape[1]
    is_ours = isinstance(ctrl, StateFeedback) and ctrl.certificate is None
    return bool(inputs == plant.nstates and (is_ours or plant.nstates != plant.noutputs))


def _gain(sensed: SensedProblem, controller: Matrices) -> Array:
    A, B, C, D = controller
    own = max(len(A) - len(sensed.integrands), 0)
    K = -np.block([[A[:own], B[:own]], [C, D]])
    if len(A) < len(sensed.integrands) or not all(
        map(np.allclose, _TEMPLATE.controller(sensed, K), controller)
    ):
        raise ProblemError(
            "With integral_action, the controller's last states must be those integrators, as in "
            "this package's designs. For another controller, leave it out, and its part of Q."
        )
    return K


def _judged(
    member: Member[SensedProblem], controller: Matrices, K: Array, has_cost: bool, search: str
) -> tuple[tuple[bool, float], WorstCase]:
    """Return a key that ranks the plant's loop by how bad it is, and its `WorstCase`."""
    sensed, margins = member.stated, LoopMargins([member.stated], controller)
    norm = ClosedLoop(sensed, controller).sweep.norm if has_cost else None
    badness = -margins.disk if norm is None else norm
    if not margins.stable:
        badness = _growth(sensed, K)
    assert member.parameters is not None
    where = f"{search} is {member.title}."
    found = WorstCase(margins.stable, member.given, member.parameters, margins, norm, where)
    return (not margins.stable, badness), found
