"""Back-calculation, which holds integrators at a limit and takes over a manual control.

The integrators sum only the share of the error that the clipped control could act on. That is never
negative, so one bad reading cannot reverse them, and noise at a limit leaves little offset.
"""

from typing import NamedTuple

import numpy as np

from ..numerics.matrices import Array, Matrices, steady_state
from .operation import Operation

# The integrators move a control if they have more than this share of their largest effect on any.
_MOVES = 1e-9


class BackCalculation(NamedTuple):
    """The maps from a step of the integrators to the controls.

    `effect` is the step's own, and `demand` is what the error behind it asks for. Both count the
    other states as having followed. `inverse` undoes `effect`, and the state moves by `takeover` to
    change the controls for good.
    """

    effect: Array
    demand: Array
    inverse: Array
    takeover: Array

    @classmethod
    def of(cls, controller: Matrices, operation: Operation) -> "BackCalculation":
        (A, _, C, _), gain, count = controller, operation.windup_gain, operation.integrators
        own = len(A) - count
        if not count:
            return cls(C[:, own:], C[:, own:], C.T[own:], np.zeros_like(gain))
        fed_back = (A - gain @ C)[:own]
        drives = np.hstack(
            [fed_back[:, own:], (operation.setpoint_B - gain @ operation.setpoint_D)[:own]]
        )
        rests = steady_state(fed_back[:, :own], drives)
        followed = np.vstack([rests[:, :count], np.eye(count)])
        effect, by_setpoint = C @ followed, operation.setpoint_D + C[:, :own] @ rests[:, count:]
        # With rows of equal size, the units of the controls do not matter.
        sizes = np.linalg.norm(effect, axis=1)
        weights = np.divide(1.0, sizes, np.zeros_like(sizes), where=sizes > _MOVES * sizes.max())
        inverse = np.linalg.pinv(weights[:, None] * effect) * weights
        demand = by_setpoint @ np.linalg.pinv(operation.setpoint_B[own:])
        return cls(effect, demand, inverse, followed @ inverse)

    def correction(self, step: Array, excess: Array) -> Array:
        """Return the correction of the integrators' `step`, for an `excess` of applied − wanted."""
        pushes, demand = self.effect.dot(step).tolist(), self.demand.dot(step).tolist()
        withheld = [
            0.0 if push * over >= 0 else -push * over / demanded if -demanded / over > 1 else push
            for push, demanded, over in zip(pushes, demand, excess.tolist(), strict=True)
        ]
        return self.inverse.dot(withheld)
