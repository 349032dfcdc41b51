"""The basis of a design, from which follows how its controller runs, samples and is drawn."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..loop.stability_margins import Loop
from ..loop.systems import Model
from ..numerics.matrices import Array, Matrices
from ..plotting import StepCurves
from ..problem.closed_loop import ClosedLoop
from ..problem.problem import period_of
from ..problem.sensing import SensedProblem
from .error_input import acts_on_error
from .operation import Operation, on_an_error, operation
from .pid import PID, gains_of, pid_operation, with_best_setpoint, with_setpoint_of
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
# A loop with a dead time is sampled at so many radians of its crossover, which adds no lag to speak
# of.
_CROSSOVER_STEP = 1e-3


@dataclass(frozen=True)
class DesignBasis:
    """The `plants` of a design, and the `entry` of the applied control into its own states.

    `sizes`, of [y; u], are the units in which an equilibrium is near a set point, or None for their
    own. `on_error` says whether the controller's input is an error, and `is_observer` whether its
    states estimate the plant's, where that is known already.
    A set-point step is to take at least the time `rise`, unless a `pid` says how it enters.
    """

    plants: Sequence[SensedProblem]
    entry: Array
    sizes: Array | None = None
    on_error: bool | None = None
    rise: float = 0.0
    is_observer: bool | None = None
    pid: PID | None = None

    def _acts_on_error(self) -> bool:
        if self.on_error is None:
            return acts_on_error(self.plants[0], has_states=len(self.entry) > 0)
        return self.on_error

    def operation(self, controller: Matrices) -> Operation | None:
        """Return what the controller needs to run, or None in continuous time."""
        first = self.plants[0]
        if first.problem.stated.continuous:
            return None
        if self._acts_on_error():
            return on_an_error(controller)
        plain = operation(controller, self.entry, first, self.sizes)
        period = period_of(first.problem.dt)
        if self.pid is not None:
            return pid_operation(self.pid, controller, plain, period)
        # A signal that is measured without noise needs no state to estimate it.
        exact = np.count_nonzero(~first.sensors[:, first.problem.stated.w].any(axis=1))
        is_observer = bool(len(self.entry) >= first.hidden - exact)
        is_observer = is_observer if self.is_observer is None else self.is_observer
        if not len(controller[0]) or (is_observer and not plain.integrators):
            return plain
        return shaped_setpoint(
            self.plants, controller, plain, is_observer, self.sizes, self.rise / period
        )

    def sampled(
        self, controller: Matrices, sampler: Sampler, dt: float, alpha: float | None = None
    ) -> "DesignBasis":
        """Return the basis of that continuous `controller`, sampled as by `sampled_problem`."""
        (A, B, C, D), own = controller, len(self.entry)
        entry = np.pad(self.entry, ((0, len(A) - own), (0, 0)))
        # The sampler may have keywords that name signals, so it needs a system of the same shape.
        for column, one in enumerate(entry.T if own else ()):
            entry[:, column] = sampler((A, np.tile(one[:, None], B.shape[1]), C, 0 * D))[1][:, 0]
        plants = [sampled_problem(plant, dt, alpha) for plant in self.plants]
        pid = self.pid and with_setpoint_of(self.pid, sampler(controller), dt)
        on_error = self._acts_on_error()
        return replace(self, plants=plants, entry=entry[:own], on_error=on_error, pid=pid)

    def step_curves(
        self, controller: Matrices, running: Operation | None, plausible: Sequence[Model]
    ) -> StepCurves:
        if running is not None:
            return step_curves(self.plants, plausible, controller, running)
        basis, fine = self._finely_sampled(controller)
        return basis.step_curves(fine, basis.operation(fine), plausible)

    def best_pid(self, controller: Matrices) -> PID:
        """Return a PID `controller`'s gains, with the best weight and filter on its set point."""
        first = self.plants[0]
        if first.problem.stated.continuous:
            basis, fine = replace(self, pid=gains_of(controller, 0))._finely_sampled(controller)
            return with_setpoint_of(basis.best_pid(fine), controller, 0)
        plain = operation(controller, self.entry, first, self.sizes)
        rise = self.rise / period_of(first.problem.dt)
        return with_best_setpoint(self.plants, controller, plain, rise)

    def _finely_sampled(self, controller: Matrices) -> tuple["DesignBasis", Matrices]:
        """Sample the basis and the controller so finely that they step as in continuous time."""
        if self.plants[0].exact:
            loop = Loop.of(self.plants[0].judged, Model(controller, True))
            sensitivities = np.abs(
                np.linalg.det(loop.balanced_sensitivity(loop.grid) + np.eye(len(controller[3])) / 2)
            )
            return self._transformed(
                controller, _CROSSOVER_STEP / loop.grid[np.argmax(sensitivities > 0.5)]
            )
        speeds = np.abs(self.plants[0].loop(controller).disk_sweep.response.poles)
        dt = 1 / float(np.median(speeds[speeds > 0])) if speeds.any() else 1.0
        basis, rough = self._transformed(controller, dt)
        sensed, running = basis.plants[0], basis.operation(rough)
        assert running is not None
        steps = loop_steps(sensed.model, rough, running, shown_signals(sensed, rough, running))
        return self._transformed(controller, dt * duration(steps) / _DRAWN_STEPS)

    def _transformed(self, controller: Matrices, dt: float) -> tuple["DesignBasis", Matrices]:
        sampler = partial(sampled_matrices, dt=dt, alpha=_DAMPED_TUSTIN)
        return self.sampled(controller, sampler, dt, _DAMPED_TUSTIN), sampler(controller)

    def hinf_norm(self, controller: Matrices) -> float:
        if any(plant.exact for plant in self.plants):
            raise no_state_space("hinf_norm")
        return max(ClosedLoop(plant, controller).sweep.norm for plant in self.plants)


def no_state_space(attribute: str) -> AttributeError:
    return AttributeError(
        f"A loop with a dead time or a measured plant has no state-space form, and so no "
        f"{attribute}. See ctrl.margins and ctrl.plot()."
    )
