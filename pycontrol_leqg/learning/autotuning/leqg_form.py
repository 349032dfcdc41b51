"""The LEQG controller at γ = ∞ with the best weights, and then the smallest that does as well."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from ...errors import ConvergenceError
from ...numerics.matrices import Array
from ...problem.closed_loop import ClosedLoop
from ...problem.sensing import SensedProblem
from ...problem.signals import numbered
from ...results.output_feedback import OutputDesign
from ...synthesis.output.output_solver import checked_loop
from ...synthesis.output.truncation import AFFORDABLE, Balanced, fewest_states
from .knobs import Form, KnobSearch, Setting, merit_of
from .rig import Candidate, Rig, Weights

# The starts: the square root of the weight on the controls, and the integrators' rate per step.
_PRICES, _RATES = np.array([0.01, 0.05, 0.25, 1.5, 20, 1000]), np.geomspace(3e-5, 0.3, 5)
# Beyond so many states, a design takes long enough for a third of the steps to have to do.
_STEPS, _STEPS_WHEN_SMALL, _MANY_STATES = 18, 12, 70
# A truncation is tuned if its merit is within this of the full controller's.
_HOPEFUL = 12.0
# Once tuned, a truncation may beat the full controller, so these sizes are all tried.
_FEW_STATES = 4
# Its knobs start here. Where a log shows nothing of high frequencies, only an integral will do.
_GAINS = [np.zeros(2), np.full(2, -0.3)]
_INTEGRAL_ALONE = [np.array([-less, -8.0]) for less in range(6)]


@dataclass(frozen=True)
class WeightForm:
    """The knobs are the logarithms of a price and a rate. Those of the roots of the weights on the
    untracked signals, and on a model's sensor noise, follow where there are any.
    """

    rig: Rig
    nominal: int = 0

    def weights(self, knobs: Array) -> Weights:
        control, rate, *rest = np.exp(2 * knobs).tolist()
        sensor = rest.pop() * control if self.rig.nominal_plants else 1.0
        return Weights(
            control, rate * (1 + control), rest[0] if rest else 1.0, sensor, self.nominal
        )

    def __call__(self, knobs: Array) -> Candidate:
        return self.rig.optimum(self.weights(knobs))


@dataclass(frozen=True)
class _Truncation:
    """A `system` as from `Balanced`. The knobs scale its gains on the integrators and on y."""

    system: Array
    tracked: Array
    own: int

    def __call__(self, knobs: Array) -> Candidate:
        (count, p), own, system = self.tracked.shape, self.own, self.system.copy()
        n = own + count
        system[:, own:n] *= math.exp(knobs[0])
        system[:, n : n + p] *= math.exp(knobs[1])
        A = np.vstack([system[:own, :n], np.eye(n)[own:]])
        B = np.vstack([system[:own, n : n + p], self.tracked])
        return Candidate((A, B, system[own:, :n], system[own:, n : n + p]), system[:own, n + p :])


def best_weights(rig: Rig, search: KnobSearch) -> Setting:
    start = search.best_of(_starts(rig))
    is_large = start.score.stable and len(start.candidate.entry) > _MANY_STATES
    return search.improved(start, _STEPS // (1 + 2 * is_large))


def _starts(rig: Rig) -> Iterator[tuple[Form, Array]]:
    untracked = [[0.3, 3.0]] * (len(rig.tracked) < len(rig.measured))
    sensor = [[0.03, 1.0]] * bool(rig.nominal_plants)
    for nominal in rig.nominal_plants or [0]:
        for knobs in itertools.product(_PRICES, _RATES, *untracked, *sensor):
            yield WeightForm(rig, nominal), np.log(knobs)


def checked_design(candidate: Candidate, plants: list[SensedProblem]) -> OutputDesign:
    loops = (ClosedLoop(plant, candidate.controller) for plant in plants)
    checks = [check for loop in loops if (check := checked_loop(loop, math.inf))]
    if len(checks) < len(plants):
        raise ConvergenceError(
            "The best controller that was found failed the check of its stability. Ask for a "
            "longer response_time."
        )
    states = numbered("memory", len(candidate.entry))
    return OutputDesign(plants[0], checks[0], states, candidate.entry, tuple(checks[1:]))


def weights_of(setting: Setting) -> Weights:
    """Any other form is given weights of one."""
    form = setting.form
    return form.weights(setting.knobs) if isinstance(form, WeightForm) else Weights()


def smallest(full: Setting, rig: Rig, search: KnobSearch) -> Setting:
    candidate, plants = full.candidate, rig.plants(weights_of(full))
    if not len(candidate.entry):
        return full
    balanced = Balanced(checked_design(candidate, plants))

    @cache
    def tuned(own: int) -> Setting:
        forms = [_Truncation(one, plants[0].integrands, own) for one in balanced.systems(own)]
        small = search.best_of(
            itertools.product(forms, _INTEGRAL_ALONE + _GAINS if own == 0 else _GAINS)
        )
        is_hopeful = small.score.merit < full.score.merit + _HOPEFUL
        return search.improved(small, _STEPS_WHEN_SMALL) if is_hopeful else small

    sizes = range(min(balanced.size + 1, len(candidate.entry)))
    best = min([full, *map(tuned, sizes[:_FEW_STATES])], key=merit_of).score

    def as_good(own: int) -> Setting | None:
        score = tuned(own).score
        is_near = score.merit < best.merit + math.log(AFFORDABLE)
        return tuned(own) if is_near and score.unmet <= best.unmet else None

    return fewest_states(as_good, sizes) or full
