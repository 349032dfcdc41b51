"""The search for a few parameters: the least load error that meets the constraints."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..errors import LEQGError, log_fallback
from ..loop.frequency_loop import FrequencyLoop, least_disks
from ..loop.measured import DOUBTFUL_GAIN
from ..loop.systems import Model, Responses
from ..numerics.descent import Descent, Stopping, still_gaining
from ..numerics.matrices import TINY, Array
from ..numerics.penalized_descent import INSIDE, PenalizedDescent, PenalizedValue
from ..numerics.small_matrices import gram_gains
from .scores import bandwidth_excess, control_noise, delay_sensitivity, load_error, noise_gain
from .tuning_problem import Candidate, TuningProblem

Form = Callable[[Array], Candidate]
Starts = Iterable[tuple[Form, Array]]

# For each share by which a constraint is missed, the logarithm of the load error counts this much
# more. That outweighs what a loop can gain by breaking one, and the margins come before all else.
_PENALTY_WEIGHTS = defaultdict(lambda: 10.0, margin=100.0, sensitivity=100.0)
# An unstable loop counts this much, which is more than any stable one.
_UNSTABLE = 1000.0
# A descent watches this many times as many plant samples as may fall short, which saves most of its
# time.
_WATCHED = 3
# It looks at all of them after each of so many rounds.
_ROUNDS = 3
# The first step changes a parameter by at most about a half.
_FIRST_STEP = 0.4
# A gain of this share of the load error is not worth more steps.
_TOLERANCE = 1e-3
# A descent that gained more than this is started again from where it ended.
_RESTART_GAIN = 0.05
# So many steps show which of several starts is worth the rest.
_TRIAL_STEPS = 6
# Each form sets its own limit on the steps.
_STOPPING = Stopping(max_steps=0, trials=8, window=3, absolute=_TOLERANCE)
# A parameter is a logarithm, and moves no further than this from its start.
_STEP_BOUND = 12.0
# Where a measurement is in doubt, the search keeps to this share of the gain that the check allows.
_WITHIN_THE_DATA = 0.95


@dataclass(frozen=True)
class Constraints:
    """A least disk margin, and limits on control noise, bandwidth and peak sensitivity.

    With a share of `allowed_failures`, the other plants that fit the data must keep a share of
    the `disk` margin. The certificate asks for a half, and the search for `kept_margin`.
    """

    disk: float
    noise: Array
    sensor_noise: np.ndarray
    bandwidth: float | None
    sensitivity: float = math.inf
    allowed_failures: float | None = None
    kept_margin: float = 0.6


class Score(PenalizedValue):
    """The log of the load error (or, if unstable, of the instability), and the violations."""

    @property
    def stable(self) -> bool:
        return bool(self.excesses)

    @property
    def has_no_gradient(self) -> bool:
        """Whether too many plant samples are unstable. Nothing then shows which way to go."""
        return self.violations.get("samples") == 1

    @property
    def violated(self) -> set[str]:
        return {name for name, share in self.violations.items() if share > 0}


_FAILED = Score(math.inf, {}, {})


class Evaluation(NamedTuple):
    """A form with its parameters and their score.

    `still_gaining` says how much the descent that led here was still gaining when it stopped.
    """

    form: Form
    parameters: Array
    score: Score
    still_gaining: float = 0.0
    #: Its disk margin on each plant sample, where that was found.
    disks: Array | None = None

    @property
    def candidate(self) -> Candidate:
        return self.form(self.parameters)


def penalized_cost_of(evaluation: Evaluation) -> float:
    return evaluation.score.total


class ParameterSearch:
    def __init__(
        self, task: TuningProblem, constraints: Constraints, tick: Callable[[], object]
    ) -> None:
        self._task, self._constraints, self._tick = task, constraints, tick
        self._plant_samples = None if constraints.allowed_failures is None else task.plant_samples
        self._allowed_failures = (
            int((constraints.allowed_failures or 0) * len(task.plant_samples.values))
            if task.plant_samples
            else 0
        )

    def _response(self, form: Form, parameters: Array) -> Responses | None:
        self._tick()
        try:
            return Model(form(parameters).controller, self._task.continuous)(self._task.grid)
        except (LEQGError, np.linalg.LinAlgError, ValueError) as error:
            log_fallback("A trial controller could not be made", error)
            return None

    def _score(self, controller: Responses | None) -> Score:
        """Score the loop on the nominal plants alone."""
        if controller is None:
            return _FAILED
        task, constraints, p = self._task, self._constraints, len(self._task.measured)
        loop = FrequencyLoop.of(task.responses, controller)
        disks = loop.disks_by_frequency()
        any_phase: Array = np.zeros(1)
        if task.any_phase_from is not None:
            beyond = slice(task.any_phase_from, None)
            any_phase = FrequencyLoop(loop.G[:, beyond], loop.K[beyond]).envelope()
        needed, least = max(constraints.disk, INSIDE), 2 * (1 - any_phase) / (1 + any_phase)
        if not (disk := float(min(least_disks(disks).min(), least.min()))) > 0:
            return Score(_UNSTABLE - disk / needed, {}, {}) if disk > -math.inf else _FAILED
        excesses: dict[str, Array] = {"margin": 1 - np.append(disks, least) / needed}
        if constraints.sensitivity < math.inf:
            # A peak is never below one, so it is what lies above that counts.
            above = np.append(1 - 1 / gram_gains(loop.output_sensitivity), any_phase)
            excesses["sensitivity"] = above / (1 - 1 / constraints.sensitivity) - 1
        noise = (
            noise_gain(loop)
            if task.continuous
            else control_noise(loop, task.grid, constraints.sensor_noise)
        )
        ratios: dict[str, Array] = {"noise": noise / constraints.noise}
        if task.doubtful is not None:
            doubtful = FrequencyLoop(task.doubtful, loop.K).envelope()
            ratios["data"] = doubtful / (_WITHIN_THE_DATA * DOUBTFUL_GAIN)
        if constraints.bandwidth is not None:
            ratios["speed"] = bandwidth_excess(loop, task.grid, constraints.bandwidth, task.tracked)
        if task.spare_delay:
            ratios["delay"] = delay_sensitivity(loop, task.grid, task.spare_delay)
        excesses |= {name: np.log(ratio + TINY) for name, ratio in ratios.items()}
        error = load_error(
            loop, task.grid, task.tracked / task.sizes[:p], task.sizes[p:], task.continuous
        )
        score = Score(math.log(error), excesses, _PENALTY_WEIGHTS)
        return score if score.total < math.inf else _FAILED

    def _with_samples(
        self, score: Score, controller: Responses | None, which: np.ndarray | slice
    ) -> tuple[Score, Array | None]:
        """Add the chosen plant samples to a score, and return their disk margins too."""
        if self._plant_samples is None or controller is None or not score.stable:
            return score, None
        chosen = Responses(*(part[which] for part in self._plant_samples))
        if not len(chosen.values):
            return score, None
        disks = least_disks(FrequencyLoop.of(chosen, controller).disks_by_frequency())
        # How unstable a plant is says little, so that is not counted.
        kept = np.maximum(np.sort(disks)[self._allowed_failures :], 0.0)
        shares = 1 - kept / (self._constraints.kept_margin * max(self._constraints.disk, INSIDE))
        return replace(score, excesses={**score.excesses, "samples": shares}), disks

    def _worst(self, evaluation: Evaluation) -> np.ndarray:
        disks = np.zeros(0) if evaluation.disks is None else evaluation.disks
        return np.argsort(disks)[: _WATCHED * (self._allowed_failures + 1)]

    def best_of(self, starts: Starts) -> Evaluation:
        """Return the best start.

        The plant samples can only add to a penalized cost, so most starts never meet them.
        """
        tried = [
            (form, parameters, self._response(form, parameters)) for form, parameters in starts
        ]
        scores = [self._score(controller) for *_, controller in tried]
        best = Evaluation(*tried[0][:2], _FAILED)
        for index in np.argsort([score.total for score in scores]):
            if scores[index].total >= best.score.total:
                break
            form, parameters, controller = tried[index]
            score = scores[index]
            # Those that were the worst for one start mostly are for the next, and rule it out
            # cheaply.
            if self._with_samples(score, controller, self._worst(best))[0].total < best.score.total:
                score, disks = self._with_samples(score, controller, slice(None))
                best = min(
                    best, Evaluation(form, parameters, score, disks=disks), key=penalized_cost_of
                )
        return best

    def best_improved(self, starts: Sequence[Evaluation], steps: int) -> Evaluation:
        """Improve each start for a few steps, and the best of them for the remaining `steps`."""
        if len(starts) > 1:
            starts = [self.improved(start, _TRIAL_STEPS, rounds=1) for start in starts]
        return self.improved(min(starts, key=penalized_cost_of), steps)

    def improved(self, start: Evaluation, steps: int, rounds: int = _ROUNDS) -> Evaluation:
        best, latest, watched = start, start, np.zeros(0, dtype=int)
        for _ in range(0 if start.score.has_no_gradient else rounds):
            watched = np.union1d(watched, self._worst(latest))
            descent = self._descended(best, watched, steps)
            latest = self.best_of([(start.form, descent.point)])._replace(
                still_gaining=still_gaining(descent)
            )
            best = min(latest, best, key=penalized_cost_of)
            is_as_watched = latest.score.total < descent.values[-1] + _TOLERANCE
            # After a long way, the Hessian may be stale and the descent only seem to have ended.
            if (
                is_as_watched
                and descent.values[0] - descent.values[-1] < _RESTART_GAIN
                and not latest.still_gaining
            ):
                break
        return best

    def _descended(self, start: Evaluation, watched: np.ndarray, steps: int) -> Descent:
        def score_at(parameters: Array) -> Score:
            if np.abs(parameters - start.parameters).max() > _STEP_BOUND:
                return _FAILED
            controller = self._response(start.form, parameters)
            return self._with_samples(self._score(controller), controller, watched)[0]

        stopping = replace(_STOPPING, max_steps=steps)
        return PenalizedDescent(score_at, start.parameters, stopping, _FIRST_STEP).run()
