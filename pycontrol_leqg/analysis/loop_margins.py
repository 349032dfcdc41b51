"""`margins`: the stability margins of a loop with any linear controller."""

from __future__ import annotations

import control as ct

from ..numerics.floating_point import guarded
from ..problem.loop_plant import AnyPlant, as_proper, bare_plant, controller_for
from ..results.margins import LoopMargins, Margins


@guarded
def margins(sys: AnyPlant, ctrl: ct.StateSpace | ct.TransferFunction) -> Margins:
    """Find the stability margins of the loop ``u = ctrl y``, for any linear controller.

    The sign is in the controller, as in all of this package's. For the negative loop of
    ``control.feedback(sys * C)``, pass ``-C``. The frequencies follow the loop's poles, so that no
    narrow peak is missed.

    Parameters
    ----------
    sys : control.StateSpace, control.TransferFunction, DelaySystem or control.FrequencyResponseData
        The plant, from its controls to its measured signals, in either timebase. A dead time is
        exact. A measured response is assumed to be of a stable or integrating plant.
    ctrl : control.StateSpace, control.TransferFunction or array_like
        The controller, from those signals to the controls. A number or a matrix is a static gain.
        It may be improper, as an ideal PID is, if the loop is proper.

    Returns
    -------
    Margins
        With ``disk``, ``gain``, ``phase``, ``delay``, ``sensitivity``, ``frequency``,
        ``stable`` and ``plot()``.

    Raises
    ------
    ProblemError
        If the two do not fit in size or timebase, or their feedthroughs leave `u` undetermined,
        or a measured response is too coarse or too narrow to judge the loop.

    See Also
    --------
    control.stability_margins, control.disk_margins

    Examples
    --------
    >>> s = ct.tf("s")
    >>> lq.margins(1 / (s * (s + 1) ** 2), -0.5)
    Margins: disk 0.68, gain 0 to 4, phase 44.1 degrees, delay 1.81, peak sensitivity 1.84
    """
    ctrl, change = as_proper(ctrl)
    plant = bare_plant(sys, getattr(ctrl, "dt", None), change)
    return LoopMargins([plant], controller_for(plant, ctrl))
