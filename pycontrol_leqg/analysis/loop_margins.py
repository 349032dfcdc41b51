"""`margins`."""

from __future__ import annotations

import control as ct

from ..numerics.floating_point import guarded
from ..problem.sensing import bare_plant, controller_for
from ..results.margins import LoopMargins, Margins


@guarded
def margins(
    sys: ct.StateSpace | ct.TransferFunction, ctrl: ct.StateSpace | ct.TransferFunction
) -> Margins:
    """Find the stability margins of the loop ``u = ctrl y``, for any linear controller.

    The sign is in the controller, as in all of this package's. For the negative loop of
    ``control.feedback(sys * C)``, pass ``-C``. The frequencies follow the loop's poles, so that no
    narrow peak is missed.

    Parameters
    ----------
    sys : control.StateSpace or control.TransferFunction
        The plant, from its controls to its measured signals, in either timebase.
    ctrl : control.StateSpace, control.TransferFunction or array_like
        The controller, from those signals to the controls. A number or a matrix is a static gain.

    Returns
    -------
    Margins
        With ``disk``, ``gain``, ``phase``, ``delay``, ``sensitivity``, ``stable`` and ``plot()``.

    Raises
    ------
    ProblemError
        If the two do not fit in size or timebase, or their feedthroughs leave `u` undetermined.

    See Also
    --------
    control.stability_margins, control.disk_margins

    Examples
    --------
    >>> s = ct.tf("s")
    >>> lq.margins(1 / (s * (s + 1) ** 2), -0.5)
    Margins: disk 0.68, gain 0 to 4, phase 44.1 degrees, delay 1.81, peak sensitivity 1.84
    """
    plant = bare_plant(sys, getattr(ctrl, "dt", None))
    return LoopMargins([plant], controller_for(plant, ctrl))
