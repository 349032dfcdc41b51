"""`hinfnorm`: the H∞ norm of any linear system."""

from __future__ import annotations

import control as ct
import numpy as np

from ..errors import ProblemError
from ..loop.response import Response
from ..loop.sweep import Sweep
from ..numerics.extended import Extended
from ..numerics.floating_point import guarded
from ..problem.delay_system import DelaySystem
from ..problem.inputs import arguments
from ..problem.inputs.transfer_functions import as_state_space
from ..problem.statement import require_state_space


@guarded
def hinfnorm(sys: ct.StateSpace | ct.TransferFunction) -> float:
    """Compute the H∞ norm of a linear system; inf if it is not stable.

    `control.linfnorm` gives the L∞ norm, which is finite for most unstable systems, and can
    misjudge a system with very slow poles. This refines the response in extended precision.

    Parameters
    ----------
    sys : control.StateSpace or control.TransferFunction
        In discrete or continuous time. ``dt=None`` is read as discrete, as everywhere here.

    Returns
    -------
    float
        The largest gain over all frequencies.

    See Also
    --------
    evaluate_gain, control.linfnorm

    Examples
    --------
    >>> round(lq.hinfnorm(ct.ss(0.5, 1, 1, 0, dt=1)), 6)
    2.0
    >>> lq.hinfnorm(ct.ss(2, 1, 1, 0, dt=1))
    inf
    """
    sys = as_state_space(sys)
    if isinstance(sys, DelaySystem):
        require_state_space(sys)
    if not isinstance(sys, ct.StateSpace):
        raise ProblemError(f"hinfnorm takes a linear system, not {type(sys).__name__}.")
    arguments.require_few_states(sys.nstates)
    A, B, C, D = (arguments.real_array(getattr(sys, name), f"sys.{name}") for name in "ABCD")
    system = Extended.of(np.block([[A, B], [C, D]]))
    return Sweep(Response(system, len(A), sys.isctime(strict=True))).norm
