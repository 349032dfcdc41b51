"""PI and PID controllers, for one loop. The difference equation is in docs/learning.md."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from ..deploy.pid import pid_matrices
from ..loop.systems import Model
from ..numerics.matrices import Array
from .parameter_search import Evaluation, Form, ParameterSearch, penalized_cost_of
from .tuning_problem import Candidate, TuningProblem

# The starts' crossovers are this factor apart, which a descent easily bridges.
_CROSSOVER_RATIO = 1.6
# Those with a derivative lie between these multiples of the best PI's.
_NEAR_THE_PI = 0.4, 12.0
# Their integral times are these multiples of the reciprocal, from an integral alone to what an
# integrating plant needs.
_INTEGRAL_TIMES = (0.003, 0.3, 2, 6)
# Their derivative times are these multiples of it, each with its filter's place from the bluntest
# to the sharpest.
_DERIVATIVES = (0.3, 0.25), (0.8, 0.1), (1.5, 0.5)
# Those from the best PI have derivative times below its integral time by these logarithms. Any
# shorter would have no slope.
_SHORTER_THAN_INTEGRAL = np.log([2.0, 4.0, 8.0])
# The derivative time is at most this many times that of its filter.
_SHARPEST = 20.0
# It is at least this many, so that the loop hardly hangs on the filter.
_BLUNTEST = 5.0
# A derivative must leave less than this share of the PI's load error.
_WORTH_IT = 0.9
# A step is cheap here, so a descent may have many.
_STEPS = 60


@dataclass(frozen=True)
class PidForm:
    """A PI or PID controller, whose first parameters are log |kp| and the log integral time.

    For a PID, the log derivative time and the sharpness of its filter follow.
    """

    sign: float
    continuous: bool

    def __call__(self, parameters: Array) -> Candidate:
        kp, derivative, lag = self.sign * math.exp(parameters[0]), 0.0, 0.0
        if len(parameters) > 2:
            derivative = math.exp(parameters[2])
            lag = derivative / (_BLUNTEST + (_SHARPEST - _BLUNTEST) * expit(parameters[3]))
        gains = kp, kp / math.exp(parameters[1]), kp * derivative, float(lag)
        return Candidate(
            pid_matrices(*gains, self.continuous), np.zeros((len(parameters) // 2 - 1, 1))
        )


def best_pid(task: TuningProblem, search: ParameterSearch, has_derivative: bool) -> Evaluation:
    """Return the best PI, or the best PID if its derivative takes a tenth off the error."""
    pi = _best_pi(task, search)
    if not has_derivative:
        return pi
    pid = _with_derivative(task, search, pi)
    return pid if penalized_cost_of(pid) < penalized_cost_of(pi) + math.log(_WORTH_IT) else pi


def _best_pi(task: TuningProblem, search: ParameterSearch) -> Evaluation:
    forms = [PidForm(sign, task.continuous) for sign in (1.0, -1.0)]
    starts = list(_starts(task, forms, task.crossovers(_CROSSOVER_RATIO)))
    # Near an integral alone the proportional gain has no slope, so a descent would stay there.
    alone = search.best_of(starts[:: len(_INTEGRAL_TIMES)])
    del starts[:: len(_INTEGRAL_TIMES)]
    pi = search.improved(search.best_of(starts), _STEPS)
    if penalized_cost_of(alone) > penalized_cost_of(pi) + math.log(_CROSSOVER_RATIO):
        return pi
    return min(pi, search.improved(alone, _STEPS), key=penalized_cost_of)


def _with_derivative(task: TuningProblem, search: ParameterSearch, pi: Evaluation) -> Evaluation:
    assert isinstance(pi.form, PidForm)
    forms, crossovers = (
        [pi.form, replace(pi.form, sign=-pi.form.sign)],
        task.crossovers(_CROSSOVER_RATIO),
    )
    if pi.score.stable and not pi.score.violated:
        gains = np.abs(
            Model(pi.candidate.controller, task.continuous)(task.grid).values
            * task.responses.values
        )
        crossover = task.grid[max(int(np.argmin(gains.max(axis=0).ravel() > 1)), 1)]
        slowest, fastest = crossover * np.array(_NEAR_THE_PI)
        forms, crossovers = (
            forms[:1],
            np.append(crossovers[(slowest < crossovers) & (crossovers < fastest)], crossover),
        )
    # The best PI, with some derivative, is one more start.
    gain, integral = pi.parameters
    nearby = itertools.product([0.0, 0.2], integral - _SHORTER_THAN_INTEGRAL)
    starts = [
        search.best_of(
            (pi.form, np.array([gain + more, integral, time, -1.0])) for more, time in nearby
        )
    ]
    starts += [search.best_of(_starts(task, forms, crossovers, shape)) for shape in _DERIVATIVES]
    return search.best_improved(starts, _STEPS)


def _starts(
    task: TuningProblem,
    forms: Sequence[PidForm],
    crossovers: Array,
    derivative: tuple[float, float] | None = None,
) -> Iterator[tuple[Form, Array]]:
    gains = np.interp(crossovers, task.grid, np.abs(task.responses.values).max(axis=0).ravel())
    lead, sharpness = derivative or (0.0, 0.0)
    for form, (crossover, gain), integral in itertools.product(
        forms, zip(crossovers, gains, strict=True), _INTEGRAL_TIMES
    ):
        parameters = [1 / (gain * math.hypot(1, lead - 1 / integral)), integral / crossover]
        parameters += [lead / crossover, sharpness / (1 - sharpness)] if derivative else []
        yield form, np.log(parameters)
