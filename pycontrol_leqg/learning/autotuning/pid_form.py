"""PI and PID controllers, for one loop. The difference equation is in docs/learning.md."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from ...bench.controller_file import PID
from ...bench.operation import Operation, operation
from ...bench.setpoint_shaping import weighted
from ...loop.systems import Model
from ...numerics.matrices import Array
from ...problem.sensing import SensedProblem
from .parameter_search import Evaluation, Form, ParameterSearch
from .tuning_problem import Candidate, TuningProblem

# The starts' crossovers are this factor apart, which a descent easily bridges.
_CROSSOVER_RATIO = 1.6
# Those with a derivative lie between these multiples of the best PI's.
_NEAR_THE_PI = 0.4, 12.0
# Their integral times are these multiples of the reciprocal, from an integral alone to what an
# integrating plant needs.
_INTEGRAL_TIMES = (0.003, 0.3, 2, 6)
# Likewise their derivative times, each with how many times its filter's time that is.
_DERIVATIVES = (0.3, 5.0), (0.8, 2.0), (1.5, 10.0)
# The derivative time is at most this many times that of its filter.
_SHARPEST = 20.0
# A step is cheap here, so a descent may have many.
_STEPS = 60


@dataclass(frozen=True)
class PidForm:
    """The parameters are the logarithms of |kp| and of the integral time.

    For PID, that of the derivative time and the sharpness of its filter follow. Times are in steps.
    """

    sign: float

    def gains(self, parameters: Array) -> tuple[float, float, float, float]:
        kp, derivative, lag = self.sign * math.exp(parameters[0]), 0.0, 0.0
        if len(parameters) > 2:
            derivative = math.exp(parameters[2])
            lag = derivative / (_SHARPEST * expit(parameters[3]))
        return kp, kp / math.exp(parameters[1]), kp * derivative, float(lag)

    def __call__(self, parameters: Array) -> Candidate:
        """The states are y after the derivative's filter, if there is one, and the sum of y."""
        kp, ki, kd, lag = self.gains(parameters)
        pole, rate, kept = lag / (lag + 1), kd / (lag + 1), slice(len(parameters) == 2, None)
        A, B, C = np.diag([pole, 1.0]), np.array([[1 - pole], [1.0]]), np.array([[rate, -ki]])
        controller = A[kept, kept], B[kept], C[:, kept], np.array([[-kp - ki - rate]])
        return Candidate(controller, np.zeros((len(parameters) // 2 - 1, 1)))


def best_pid(task: TuningProblem, search: ParameterSearch, has_derivative: bool) -> Evaluation:
    low, high = task.speeds
    crossovers = np.geomspace(low, high, math.ceil(math.log(high / low, _CROSSOVER_RATIO)) + 1)
    pi = search.improved(search.best_of(_starts(task, (1.0, -1.0), crossovers)), _STEPS)
    if not has_derivative:
        return pi
    signs: tuple[float, ...] = 1.0, -1.0
    if pi.score.stable and not pi.score.violated:
        assert isinstance(pi.form, PidForm)
        gains = np.abs(
            Model(pi.candidate.controller, False)(task.grid).values * task.responses.values
        )
        crossover = task.grid[max(int(np.argmin(gains.max(axis=0).ravel() > 1)), 1)]
        slowest, fastest = crossover * np.array(_NEAR_THE_PI)
        signs, crossovers = (
            (pi.form.sign,),
            np.append(crossovers[(slowest < crossovers) & (crossovers < fastest)], crossover),
        )
    # The best PI, with a trace of derivative, is one more start.
    starts = [search.best_of([(pi.form, np.append(pi.parameters, [pi.parameters[1] - 4, -1.0]))])]
    starts += [search.best_of(_starts(task, signs, crossovers, shape)) for shape in _DERIVATIVES]
    return search.best_improved(starts, _STEPS)


def _starts(
    task: TuningProblem,
    signs: Sequence[float],
    crossovers: Array,
    derivative: tuple[float, float] | None = None,
) -> Iterator[tuple[Form, Array]]:
    gains = np.interp(crossovers, task.grid, np.abs(task.responses.values).max(axis=0).ravel())
    lead, sharpness = derivative or (0.0, 0.0)
    for sign, (crossover, gain), integral in itertools.product(
        signs, zip(crossovers, gains, strict=True), _INTEGRAL_TIMES
    ):
        parameters = [1 / (gain * math.hypot(1, lead - 1 / integral)), integral / crossover]
        parameters += [lead / crossover, sharpness / (_SHARPEST - sharpness)] if derivative else []
        yield PidForm(sign), np.log(parameters)


def pid_operation(
    evaluation: Evaluation, plants: list[SensedProblem], task: TuningProblem, rise: float
) -> tuple[Operation, PID]:
    assert isinstance(evaluation.form, PidForm)
    (kp, ki, kd, lag), (controller, entry) = (
        evaluation.form.gains(evaluation.parameters),
        evaluation.candidate,
    )
    plain = operation(controller, entry, plants[0], task.sizes)
    shaped, dt = weighted(plants, controller, plain, (ki, kp + ki), rise), task.period
    weight, pole = round((shaped.setpoint_D.item() - ki) / kp, 6) + 0.0, shaped.setpoint_pole
    return shaped, PID(kp, ki / dt, kd * dt, lag * dt, weight, dt * pole / (1 - pole))
