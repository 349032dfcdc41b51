"""PI and PID controllers, for one loop. The difference equation is in docs/learning.md."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from ...bench.controller_file import PID
from ...bench.operation import Operation, operation
from ...bench.setpoint_shaping import weighted
from ...numerics.matrices import Array
from ...problem.sensing import SensedProblem
from .knobs import Form, KnobSearch, Setting, merit_of
from .rig import Candidate, Rig

# Starts cross over at these frequencies, in radians per step. Their integral times are these
# multiples of the reciprocal.
_CROSSOVERS, _INTEGRAL_TIMES = np.geomspace(1e-4, 1.5, 22), (0.003, 0.3, 2, 6)
# Likewise their derivative times, each with how many times its filter's time that is.
_DERIVATIVES = (0.3, 5.0), (0.8, 2.0), (1.5, 10.0)
# The derivative time is at most this many times that of its filter.
_SHARPEST = 20.0
_STEPS = 60


@dataclass(frozen=True)
class PidForm:
    """The knobs are the logarithms of |kp| and of the integral time.

    For PID, that of the derivative time and the sharpness of its filter follow. Times are in steps.
    """

    sign: float

    def gains(self, knobs: Array) -> tuple[float, float, float, float]:
        kp, derivative, lag = self.sign * math.exp(knobs[0]), 0.0, 0.0
        if len(knobs) > 2:
            derivative = math.exp(knobs[2])
            lag = derivative / (_SHARPEST * expit(knobs[3]))
        return kp, kp / math.exp(knobs[1]), kp * derivative, float(lag)

    def __call__(self, knobs: Array) -> Candidate:
        """The states are y after the derivative's filter, if there is one, and the sum of y."""
        kp, ki, kd, lag = self.gains(knobs)
        pole, rate, kept = lag / (lag + 1), kd / (lag + 1), slice(len(knobs) == 2, None)
        A, B, C = np.diag([pole, 1.0]), np.array([[1 - pole], [1.0]]), np.array([[rate, -ki]])
        controller = A[kept, kept], B[kept], C[:, kept], np.array([[-kp - ki - rate]])
        return Candidate(controller, np.zeros((len(knobs) // 2 - 1, 1)))


def best_pid(rig: Rig, search: KnobSearch, has_derivative: bool) -> Setting:
    pi = search.improved(search.best_of(_starts(rig, None)), _STEPS)
    if not has_derivative:
        return pi
    # The best PI, with a trace of derivative, is one more start.
    starts = [search.best_of([(pi.form, np.append(pi.knobs, [pi.knobs[1] - 4, -1.0]))])]
    starts += [search.best_of(_starts(rig, shape)) for shape in _DERIVATIVES]
    return min((search.improved(start, _STEPS) for start in starts), key=merit_of)


def _starts(rig: Rig, derivative: tuple[float, float] | None) -> Iterator[tuple[Form, Array]]:
    gains = np.interp(_CROSSOVERS, rig.grid, np.abs(rig.responses.values).max(axis=0).ravel())
    lead, sharpness = derivative or (0.0, 0.0)
    for sign, (crossover, gain), integral in itertools.product(
        (1.0, -1.0), zip(_CROSSOVERS, gains, strict=True), _INTEGRAL_TIMES
    ):
        knobs = [1 / (gain * math.hypot(1, lead - 1 / integral)), integral / crossover]
        knobs += [lead / crossover, sharpness / (_SHARPEST - sharpness)] if derivative else []
        yield PidForm(sign), np.log(knobs)


def pid_operation(
    setting: Setting, plants: list[SensedProblem], rig: Rig, rise: float
) -> tuple[Operation, PID]:
    assert isinstance(setting.form, PidForm)
    (kp, ki, kd, lag), (controller, entry) = setting.form.gains(setting.knobs), setting.candidate
    plain = operation(controller, entry, plants[0], rig.sizes)
    shaped, dt = weighted(plants, controller, plain, (ki, kp + ki), rise), rig.period
    weight, pole = round((shaped.setpoint_D.item() - ki) / kp, 6) + 0.0, shaped.setpoint_pole
    return shaped, PID(kp, ki / dt, kd * dt, lag * dt, weight, dt * pole / (1 - pole))
