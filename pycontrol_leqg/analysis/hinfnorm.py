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
from ..problem.inputs.transfer_functions import system_matrices
from ..problem.statement import require_state_space


@guarded
def hinfnorm(sys: ct.StateSpace | ct.TransferFunction) -> float:
    """Compute the H∞ norm of a linear system; inf if it is not stable.

    `control.linfnorm` gives the L∞ norm, which is finite for most unstable systems, and can
    misjudge a system with very slow poles. This refines the response in extended precision.

    Parameters
    ----------
    sys : control.StateSpace or control.TransferFunction
        In discrete or continuous time. ``dt=None`` is read as discrete, as everywhere here. An
        unstable pole counts even if a zero cancels it. A cancelled integrator, as in
        ``L / (1 + L)``, does not.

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
    if isinstance(sys, DelaySystem):
        require_state_space(sys)
    if not isinstance(sys, ct.StateSpace | ct.TransferFunction):
        raise ProblemError(f"hinfnorm takes a linear system, not {type(sys).__name__}.")
    A, B, C, D = system_matrices(sys, "sys", for_norm=True)
    system = Extended.of(np.block([[A, B], [C, D]]))
    return Sweep(Response(system, len(A), sys.isctime(strict=True))).norm
