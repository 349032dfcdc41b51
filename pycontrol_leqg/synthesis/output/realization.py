"""The check of a design on the transfer function that its plant came as.

Rounding in a realization can split a slow pole that several entries share, and so change the loop.
"""

import math

import control as ct
import numpy as np

from ...errors import ConvergenceError
from ...loop.frequency_loop import FrequencyLoop
from ...loop.grid import boundary_points
from ...loop.response import response_at
from ...numerics.matrices import largest_gains
from ...problem.checked_loop import CheckedLoop
from ...problem.inputs.signals import Indices, split_inputs

# The loop's own cancellations leave errors of this share in a response that is closed like this.
_ROUNDING = 1e-6


def require_bound_as_stated(
    plant: ct.TransferFunction, checked: CheckedLoop, ncon: int | None, control_indices: Indices
) -> None:
    """Close the loop once more, on the transfer function's own frequency response."""
    if checked.gamma == math.inf:
        return
    response, sensed = checked.loop.sweep.response, checked.loop.sensed
    frequencies = response.grid[1:]
    points = boundary_points(frequencies, response.continuous) + (not response.continuous)
    controls, others = split_inputs(plant.input_labels, ncon, control_indices)
    P = np.moveaxis(plant.horner(points, warn_infinite=False), -1, 0)
    z, y = np.split(P, [plant.noutputs - len(sensed.sensors)], axis=1)
    K = response_at(checked.controller, points)
    noise = sensed.sensors[:, sensed.problem.stated.w][:, len(others) :]
    unforced = np.concatenate([y[..., others], np.broadcast_to(noise, (len(y), *noise.shape))], 2)
    loop = z[..., controls] @ FrequencyLoop(y[..., controls], K).S @ K @ unforced
    loop[..., : len(others)] += z[..., others]
    gains = largest_gains(loop)
    if gains.max() > checked.gamma * (1 + _ROUNDING):
        raise ConvergenceError(
            f"The controller meets gamma on a realization, but on the transfer function itself "
            f"its gain is {gains.max():.6g}, since the realization lost accuracy. Build the plant "
            "from state-space parts, as control.augw and control.interconnect do."
        )
