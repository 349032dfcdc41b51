"""The gains of a PID controller, its matrices, and its set point. See docs/learning.md."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import ProblemError
from ..loop.stability_margins import Loop
from ..loop.systems import Model
from ..numerics.matrices import Matrices
from ..problem.problem import period_of
from ..problem.sensing import SensedProblem
from .operation import Operation
from .setpoint_shaping import weighted, with_direct_gain

# In continuous time, a filter this many times quicker stands for none.
_QUICKER = 100.0


class PID(NamedTuple):
    """The gains of a PI or PID controller, in parallel form and in the plant's unit of time.

    The control is ``u = kp (b r - y) + ki/s (r - y) - kd s/(filter_time s + 1) y``, where a sampled
    controller takes the integral and the derivative by backward differences.

    Attributes
    ----------
    kp, ki, kd : float
        The proportional, integral and derivative gains.
    filter_time : float
        The time constant of the derivative's filter.
    setpoint_weight : float
        The factor `b`.
    setpoint_filter_time : float
        The time constant of a lag through which the set point passes, to become `r`.
    """

    kp: float
    ki: float
    kd: float
    filter_time: float
    setpoint_weight: float
    setpoint_filter_time: float

    def __repr__(self) -> str:
        return f"PID({', '.join(f'{name}={one:.6g}' for name, one in self._asdict().items())})"

    def lines(self, control: str, measured: str, unit: str = "time") -> list[str]:
        """Return the gains to type in, with their units, for signals of those names."""
        gain, has_derivative = f"{control}/{measured}", bool(self.kd)
        parallel = [f"kp = {self.kp:.4g} {gain}", f"ki = {self.ki:.4g} {gain}/{unit}"]
        standard = [parallel[0], f"Ti = {self.kp / self.ki:.4g} {unit}"]
        if has_derivative:
            parallel += [
                f"kd = {self.kd:.4g} {gain}*{unit}",
                f"filter = {self.filter_time:.4g} {unit}",
            ]
            Td = self.kd / self.kp if self.kp else math.inf
            standard += [
                f"Td = {Td:.4g} {unit}",
                f"N = {Td / self.filter_time if self.filter_time else math.inf:.3g}",
            ]
        lag = f", filter = {self.setpoint_filter_time:.4g} {unit}" * bool(self.setpoint_filter_time)
        return [
            ("PID" if has_derivative else "PI")
            + ", where time is the plant's unit of time" * (unit == "time"),
            f"  parallel form: {', '.join(parallel)}",
            f"  standard form: {', '.join(standard)}",
            f"  set point: weight = {self.setpoint_weight:.3g}{lag}",
        ]

    def __str__(self) -> str:
        return "\n".join(self.lines("u", "y"))


def pid_matrices(kp: float, ki: float, kd: float, lag: float, continuous: bool) -> Matrices:
    """Return a PID's matrices. In discrete time the unit of time is the step.

    The states are y after the derivative's filter, if there is a derivative, and the integral of y.
    """
    kept = slice(not kd, None)
    speed = 1 / (lag + (not continuous)) if kd else 0.0
    A, B = np.diag([-speed, 0.0]) + np.eye(2) * (not continuous), np.array([[speed], [1.0]])
    C, D = np.array([[kd * speed, -ki]]), np.array([[-kp - ki * (not continuous) - kd * speed]])
    return A[kept, kept], B[kept], C[:, kept], D


def gains_of(controller: Matrices, dt: float) -> PID:
    """Return the PID gains of such matrices, or of a sampling of them. `dt` may be 0."""
    (A, B, C, D), period, step = controller, period_of(dt), float(bool(dt))
    residues, kd, lag, kick = C[0] * B[:, 0], 0.0, 0.0, 0.0
    if len(A) > 1:
        speed = step - A[0, 0]
        kick, lag = residues[0] / speed, 1 / speed - step
        kd = kick / speed
    kp, ki = -D.item() + step * residues[-1] - kick, -residues[-1]
    return PID(*map(float, (kp, ki / period, kd * period, lag * period, 1, 0)))


def with_best_setpoint(
    plants: Sequence[SensedProblem], controller: Matrices, plain: Operation, rise: float
) -> PID:
    """Return a sampled PID's gains with the best set point, for a step of at least `rise` rows."""
    dt = period_of(plants[0].problem.dt)
    pid = gains_of(controller, dt)
    shaped = weighted(plants, controller, plain, (pid.ki * dt, pid.kp + pid.ki * dt), rise)
    weight, pole = (shaped.setpoint_D.item() - pid.ki * dt) / pid.kp, shaped.setpoint_pole
    return pid._replace(
        setpoint_weight=round(weight, 4) + 0.0, setpoint_filter_time=dt * pole / (1 - pole)
    )


def with_setpoint_of(pid: PID, controller: Matrices, dt: float) -> PID:
    """Return the gains of that controller, with the set point's weight and filter of `pid`."""
    return PID(*gains_of(controller, dt)[:4], *pid[4:])


def pid_operation(pid: PID, controller: Matrices, plain: Operation, dt: float) -> Operation:
    direct, lag = pid.setpoint_weight * pid.kp + pid.ki * dt, pid.setpoint_filter_time
    return replace(with_direct_gain(controller, plain, direct), setpoint_pole=lag / (lag + dt))


def without_filter(pid: PID, plants: Sequence[SensedProblem]) -> str:
    """Return a sentence on what the PID does on a device with no filter on its derivative."""
    dt, continuous = period_of(plants[0].problem.dt), plants[0].problem.stated.continuous
    gains, lag = (pid.kp, pid.ki * dt, pid.kd / dt), pid.filter_time / dt
    bare = pid_matrices(*gains, lag / _QUICKER if continuous else 0.0, continuous)
    noise = "has no limit"
    if not continuous:
        noise = (
            f"is {bare[3].item() / pid_matrices(*gains, lag, False)[3].item():.2g} times as high"
        )
    try:
        peak = max(Loop.of(plant.judged, Model(bare, continuous)).disk_peak[0] for plant in plants)
        loop = f"the disk margin is {1 / peak:.2g}" if peak < math.inf else "the loop is unstable"
    except ProblemError:
        loop = "the loop cannot be judged"
    return f"without the derivative's filter, {loop}, and the gain on noise {noise}"
