"""The LQG controller with the best weights, and the smallest reduction that does as well."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from ..numerics.matrices import Array
from ..numerics.small_matrices import gram_gains
from ..problem.checked_loop import checked_loops
from ..problem.closed_loop import ClosedLoop
from ..problem.inputs.signals import numbered
from ..problem.sensing import SensedProblem
from ..results.output_feedback import OutputDesign
from ..synthesis.output.truncation import MAX_COST_RATIO, Balanced, fewest_states
from .parameter_search import Evaluation, Form, ParameterSearch, Score, penalized_cost_of
from .pid_form import best_pid
from .tuning_problem import Candidate, TuningProblem, Weights

# The starts' square roots of the weight on the controls, from cheap to all but idle.
_CONTROL_WEIGHTS = np.array([0.01, 0.05, 0.25, 1.5, 20, 1000])
# Their integrators' rates are this share of the crossovers that a search starts from.
_RATE_SHARE = 0.2
# For a log, each of those weights is tried with so many of the highest rates, a decade apart.
_RATES = 5
# The starts' ratios of a model's sensor noise to the root of the controls' weight: from an
# estimator that is much quicker than the loop to one that is as quick.
_SENSOR_WEIGHTS = 0.002, 0.03, 1.0
# The steps of a descent on the weights, each of which is several designs.
_STEPS = 18
# The steps of a descent on a truncation, which has only two parameters.
_STEPS_WHEN_SMALL = 12
# Beyond so many states, a design takes long enough for a third of the steps to have to do.
_MANY_STATES = 70
# A truncation is tuned if its penalized cost is within this of the full controller's.
_MAX_TRUNCATION_LOSS = 12.0
# Once tuned, a truncation may beat the full controller, so these sizes are all tried.
_FEW_STATES = 4
# Its parameters start at its own gains, and a quarter below them.
_GAINS = [np.zeros(2), np.full(2, -0.3)]
# Where a log shows nothing of high frequencies, only an integral will do.
_INTEGRAL_ALONE = [np.array([-less, -8.0]) for less in range(6)]


@dataclass(frozen=True)
class WeightForm:
    """LQG's weights as log parameters: control, integral rate, untracked signals, sensor noise."""

    task: TuningProblem
    nominal: int = 0

    def weights(self, parameters: Array) -> Weights:
        control, rate, *rest = np.exp(2 * parameters).tolist()
        sensor = rest.pop() * control if self.task.nominal_plants else 1.0
        return Weights(
            control, rate * (1 + control), rest[0] if rest else 1.0, sensor, self.nominal
        )

    def __call__(self, parameters: Array) -> Candidate:
        return self.task.optimum(self.weights(parameters))


@dataclass(frozen=True)
class _Truncation:
    """A balanced truncation, whose parameters scale its gains on the integrators and on y."""

    system: Array
    tracked: Array
    own: int
    continuous: bool

    def __call__(self, parameters: Array) -> Candidate:
        (count, p), own, system = self.tracked.shape, self.own, self.system.copy()
        n = own + count
        system[:, own:n] *= math.exp(parameters[0])
        system[:, n : n + p] *= math.exp(parameters[1])
        A = np.vstack([system[:own, :n], np.eye(n)[own:] * (not self.continuous)])
        B = np.vstack([system[:own, n : n + p], self.tracked])
        return Candidate((A, B, system[own:, :n], system[own:, n : n + p]), system[:own, n + p :])


def best_weights(task: TuningProblem, search: ParameterSearch) -> Evaluation:
    # A model's weight on the sensor noise has more than one basin.
    sensors = [[one] for one in _SENSOR_WEIGHTS] if task.nominal_plants else [[]]
    starts = [search.best_of(_starts(task, sensor)) for sensor in sensors]
    is_large = any(one.score.stable and len(one.candidate.entry) > _MANY_STATES for one in starts)
    if is_large:
        return search.improved(min(starts, key=penalized_cost_of), _STEPS // 3, rounds=2)
    return search.best_improved(starts, _STEPS)


def _starts(task: TuningProblem, sensor: list[float]) -> Iterator[tuple[Form, Array]]:
    untracked = [[0.3, 3.0]] * (len(task.tracked) < len(task.measured))
    speeds = task.crossovers(math.sqrt(10))
    p, sizes = len(task.measured), task.sizes
    scaled = task.responses.values[0] * sizes[p:] / sizes[:p, None]
    # An optimal loop crosses over about where the plant's gain is the root of that weight.
    matched = zip(
        np.interp(speeds, task.grid, gram_gains(scaled)), _RATE_SHARE * speeds, strict=True
    )
    pairs = list(matched)
    if not sensor:
        pairs += itertools.product(_CONTROL_WEIGHTS, _RATE_SHARE * speeds[::-2][:_RATES])
    else:
        pairs += [(weight, rate / 10) for weight, rate in pairs]
    for nominal in task.nominal_plants or [0]:
        for pair, *rest in itertools.product(pairs, *untracked):
            yield WeightForm(task, nominal), np.log([*pair, *rest, *sensor])


def checked_design(candidate: Candidate, plants: list[SensedProblem]) -> OutputDesign:
    loops = [ClosedLoop(plant, candidate.controller) for plant in plants]
    checks = checked_loops(loops, math.inf, "Ask for a longer response_time.")
    states = numbered("memory", len(candidate.entry))
    return OutputDesign(plants[0], checks[0], states, candidate.entry, tuple(checks[1:]))


def later_design(candidate: Candidate, plant: Callable[[], SensedProblem]) -> OutputDesign:
    return checked_design(candidate, [plant()])


def weights_of(evaluation: Evaluation) -> Weights:
    """Return an evaluation's LQG weights, or weights of one if it has another form."""
    form = evaluation.form
    return form.weights(evaluation.parameters) if isinstance(form, WeightForm) else Weights()


def smallest(full: Evaluation, task: TuningProblem, search: ParameterSearch) -> Evaluation:
    """Return the smallest controller that does about as well, which for one loop may be a PID."""
    best = _reduced(full, task, search) if full.score.stable and len(full.candidate.entry) else full
    if not len(task.measured) == len(task.controls) == 1:
        return best
    pid = best_pid(task, search, has_derivative=True)
    if best.score.stable and len(pid.candidate.entry) <= len(best.candidate.entry):
        return pid if is_as_good(pid.score, best.score) else best
    return min(best, pid, key=penalized_cost_of)


def is_as_good(score: Score, best: Score) -> bool:
    is_near = score.total < best.total + math.log(MAX_COST_RATIO)
    return score.total <= best.total or (is_near and score.violated <= best.violated)


def _reduced(full: Evaluation, task: TuningProblem, search: ParameterSearch) -> Evaluation:
    plants = task.plants(weights := weights_of(full))
    # The controller was designed on one stand-in, and need not suit the others.
    plants = [plants[weights.nominal]] if any(plant.exact for plant in plants) else plants
    balanced = Balanced(checked_design(full.candidate, plants))

    @cache
    def tuned(own: int) -> Evaluation:
        forms = [
            _Truncation(one, plants[0].integrands, own, task.continuous)
            for one in balanced.systems(own)
        ]
        small = search.best_of(
            itertools.product(forms, _INTEGRAL_ALONE + _GAINS if own == 0 else _GAINS)
        )
        is_worth_tuning = small.score.total < full.score.total + _MAX_TRUNCATION_LOSS
        return search.improved(small, _STEPS_WHEN_SMALL) if is_worth_tuning else small

    best = min([full, *map(tuned, balanced.sizes[:_FEW_STATES])], key=penalized_cost_of).score
    found = fewest_states(
        lambda own: tuned(own) if is_as_good(tuned(own).score, best) else None, balanced.sizes
    )
    return found or full
