"""What a controller was designed for, from which follows how it runs, samples and is drawn."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..numerics.matrices import Array, Matrices
from ..plotting import StepCurves
from ..problem.closed_loop import ClosedLoop
from ..problem.sensing import SensedProblem
from .error_input import acts_on_error
from .operation import Operation, on_an_error, operation
from .sampling import sampled_matrices, sampled_problem
from .setpoint_shaping import shaped_setpoint
from .step_curves import duration, loop_steps, shown_signals, step_curves

#: Samples a continuous-time system.
Sampler = Callable[[Matrices], Matrices]

# A continuous loop is drawn from so many steps, which is finer than a screen.
_DRAWN_STEPS = 4000
# A bilinear transform with a little more than Tustin's 1/2 keeps the loop stable, and its fastest
# poles do not ring.
_DAMPED_TUSTIN = 0.6


@dataclass(frozen=True)
class DesignBasis:
    """The `plants`, and the `entry` by which the applied control enters the controller's states,
    integrators aside.

    `sizes`, of [y; u], are the units in which an equilibrium is near a set point, or None for their
    own. `on_error` says whether the controller's input is an error, where that is known already.
    """

    plants: Sequence[SensedProblem]
    entry: Array
    sizes: Array | None = None
    on_error: bool | None = None

    def _acts_on_error(self) -> bool:
        if self.on_error is None:
            return acts_on_error(self.plants[0], has_states=len(self.entry) > 0)
        return self.on_error

    def operation(self, controller: Matrices) -> Operation | None:
        """None in continuous time."""
        first = self.plants[0]
        if first.problem.stated.continuous:
            return None
        if self._acts_on_error():
            return on_an_error(controller)
        plain = operation(controller, self.entry, first, self.sizes)
        # A signal that is measured without noise needs no state to estimate it.
        exact = np.count_nonzero(~first.sensors[:, first.problem.stated.w].any(axis=1))
        is_observer = bool(len(self.entry) >= first.hidden - exact)
        if not len(controller[0]) or (is_observer and not plain.integrators):
            return plain
        return shaped_setpoint(self.plants, controller, plain, is_observer, self.sizes)

    def sampled(
        self, controller: Matrices, sampler: Sampler, dt: float, alpha: float | None = None
    ) -> "DesignBasis":
        """For that continuous `controller`. `dt` and `alpha` are as in `sampled_problem`."""
        (A, B, C, D), own = controller, len(self.entry)
        entry = np.pad(self.entry, ((0, len(A) - own), (0, 0)))
        # The sampler may have keywords that name signals, so it needs a system of the same shape.
        for column, one in enumerate(entry.T if own else ()):
            entry[:, column] = sampler((A, np.tile(one[:, None], B.shape[1]), C, 0 * D))[1][:, 0]
        plants = [sampled_problem(plant, dt, alpha) for plant in self.plants]
        return replace(self, plants=plants, entry=entry[:own], on_error=self._acts_on_error())

    def step_curves(
        self, controller: Matrices, running: Operation | None, plausible: Sequence[Matrices]
    ) -> StepCurves:
        if running is not None:
            return step_curves(self.plants, plausible, controller, running)
        speeds = np.abs(self.plants[0].loop(controller).disk_sweep.response.poles)
        dt = 1 / float(np.median(speeds[speeds > 0])) if speeds.any() else 1.0
        basis, rough, running = self._transformed(controller, dt)
        sensed = basis.plants[0]
        steps = loop_steps(sensed.plant, rough, running, shown_signals(sensed, rough, running))
        basis, fine, running = self._transformed(controller, dt * duration(steps) / _DRAWN_STEPS)
        return basis.step_curves(fine, running, plausible)

    def _transformed(
        self, controller: Matrices, dt: float
    ) -> tuple["DesignBasis", Matrices, Operation]:
        sampler = partial(sampled_matrices, dt=dt, alpha=_DAMPED_TUSTIN)
        basis, sampled = self.sampled(controller, sampler, dt, _DAMPED_TUSTIN), sampler(controller)
        running = basis.operation(sampled)
        assert running is not None
        return basis, sampled, running

    def hinf_norm(self, controller: Matrices) -> float:
        return max(ClosedLoop(plant, controller).sweep.norm for plant in self.plants)
