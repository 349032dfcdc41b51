"""`autotune`: the choice of a model, the search, and the check of its result."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, NamedTuple

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..analysis.worst_case import worst_of
from ..data.trajectories import Data
from ..deploy.design_basis import DesignBasis
from ..errors import (
    ConvergenceError,
    DataError,
    InfeasibleError,
    NotFoundError,
    ProblemError,
    fallback,
    log_fallback,
    warn,
)
from ..identification.arx_model import ArxModel
from ..identification.choice import credible_models
from ..identification.fitted_model import FittedModel, log_model
from ..identification.model import LogModel
from ..loop.frequency_loop import FrequencyLoop
from ..loop.measured import Measured
from ..loop.systems import Model
from ..numerics.descent import unconverged
from ..numerics.floating_point import guarded
from ..problem.delay_system import DelaySystem
from ..problem.inputs import arguments
from ..problem.inputs.requirements import required_disk
from ..problem.inputs.signals import system_name
from ..problem.loop_plant import AnyPlant
from ..problem.plants import Member, PlantFamily
from ..problem.sensing import SensedProblem
from ..results.margins import LoopMargins
from ..results.output_feedback import OutputDesign, OutputFeedback
from ..synthesis.tuning.templates import ControllerTemplate
from ..synthesis.tuning.tuner import step_counter
from ..synthesis.uncertain.box_search import Box, add_worst_plants
from .leqg_form import best_weights, checked_design, is_as_good, later_design, smallest, weights_of
from .log_problem import LogTuningProblem, log_problems
from .model_problem import ModelTuningProblem
from .parameter_search import Constraints, Evaluation, ParameterSearch, Score
from .pid_form import PidForm, best_pid
from .tuning_problem import Track, TuningProblem
from .verdict import cost_of_caution, evidence_for, violation_warning

# A lag covers 90% of a step in so many time constants.
_TIME_CONSTANTS = math.log(10)
# A family is tuned for at most so many times, each with one more of its worst plants.
_FAMILY_ROUNDS = 6
# A search aims for the margin at most so many times.
_AIMS = 3
# After a miss it aims this factor further, about the most that its grid can hide of a peak.
_FURTHER = 1.02
# The search's time grows as the cube of the states. This many take about a minute.
_MAX_STATES = 300
# The time grows with the signals too, and these are the most that are taken.
_MAX_SIGNALS = 12
# A constraint binds if it is within this share of its limit.
_BINDS = 0.05
# For a slower loop, the plausible plants must keep each of these shares of the margin in turn.
_CAUTIOUS_MARGINS = 0.7, 0.95


class _Tuned(NamedTuple):
    """A controller, with any warning for it, and the search's score."""

    ctrl: OutputFeedback
    warning: str
    score: Score

    @property
    def is_certified(self) -> bool:
        return bool(self.ctrl.certificate and self.ctrl.certificate.holds)

    @property
    def stability(self) -> float:
        return self.ctrl.certificate.stability if self.ctrl.certificate else 0.0


class _Default(int):
    """A default value, which can be told from the same number given by the user."""


# The usual margins of a process loop: a factor,
_GAIN_MARGIN = _Default(2)
# and degrees.
_PHASE_MARGIN = _Default(40)


@guarded
def autotune(
    source: Data | AnyPlant | Sequence[AnyPlant] | PlantFamily,
    *,
    track: Track = None,
    form: Literal["PI", "PID"] | None = None,
    dt: float | None = None,
    gain_margin: float | None = _GAIN_MARGIN,
    phase_margin: float | None = _PHASE_MARGIN,
    max_sensitivity: float | None = None,
    response_time: float | None = None,
    control_noise: ArrayLike | None = None,
    confidence: float = 0.95,
    progress: bool = False,
    name: str | None = None,
) -> OutputFeedback:
    """Find the quickest small controller that has no steady error, and keeps its margins.

    Quickest means the least integrated absolute error (IAE) after a step in the load at the
    controls. The set point is then shaped, so that a step in it overshoots by at most 10% where the
    plant allows.

    From a log it designs on a process model, as from `identify`, or on an ARX model, whichever has
    the smaller prediction error. If the quickest controller cannot be certified and a slower one
    can, you get the slower one. Printing the controller says which.

    Parameters
    ----------
    source : Trajectories or a list of them, or a plant, a list of plants or a PlantFamily
        A log, its `FittedModel`, or models from the controls to the measured signals. There may be
        up to 12 such signals in all, and 300 states. A model is in either timebase, and may be a
        `DelaySystem`. A `control.FrequencyResponseData` needs a `form`, and is assumed to be of a
        stable or integrating plant.
    track : str or list of str, optional
        The measured signals to hold at their set points. The default is all of them, which takes
        as many controls.
    form : {None, "PI", "PID"}, optional
        None gives an LEQG controller at γ = ∞, with its weights searched and its order reduced.
        The others take one measured signal and one control. "PID" gives a PI controller where a
        derivative would take under a tenth off the error.
    dt : float, optional
        The controller's period. Without it, a continuous model gets a continuous controller. For a
        log it is a multiple of the log's period, which is the default.
    gain_margin, phase_margin : float, optional
        A factor, and degrees, that the loop must stand on the model, as in `output_feedback`.
    max_sensitivity : float, optional
        A limit on the peak of the sensitivity, such as 1.4. It replaces the default margins, and
        adds to any that are given.
    response_time : float, optional
        For a slower, quieter loop than the quickest: the least time in which a set-point step is
        to cover 90% of its way. The loop's bandwidth is limited to match.
    control_noise : float or array_like, optional
        The most standard deviation that the log's noise may give each control. The default is a
        tenth of that control's range in the log, or up to three times that for slow noise. For a
        model, it is under white sensor noise of size one, and the default is 100 over the plant's
        gain at low frequencies. For a continuous controller it limits the peak gain from the
        sensors, with the same default.
    confidence : float, optional
        The probability with which the certificate's statement is to be true.
    progress : bool, optional
        Show the reading and the search.
    name : str, optional
        The controller's name.

    Returns
    -------
    OutputFeedback
        If it is a PID, ``pid`` has the gains. Without a `form`, ``weights`` has the keywords that
        give an LQG controller that does as well, from `learn_from_data` or `output_feedback` at
        ``gamma=inf``, or is None if none was found. From a log, ``certificate.holds`` means that
        the true loop is stable, with at least half the disk margin that was asked for.

    Raises
    ------
    InfeasibleError
        If no controller of that form was found that is stable on the model.
    DataError
        If no model can be fitted.

    Warns
    -----
    LEQGWarning
        If the best that was found is not certified, or misses a demand. It says what to do next.

    See Also
    --------
    Trajectories.from_file, identify, learn_from_data

    Examples
    --------
    >>> plant = ct.tf(2, [50, 15, 1]).sample(1)
    >>> ctrl = lq.autotune(plant, form="PI")
    >>> round(ctrl.pid.kp), round(ctrl.margins.disk, 1)
    (1, 0.7)
    """
    arguments.choice(form, "form", (None, "PI", "PID"))
    disk, sensitivity = required_disk(gain_margin, phase_margin), math.inf
    if max_sensitivity is not None:
        sensitivity = arguments.number(max_sensitivity, "max_sensitivity", 1.0)
        given = (None if isinstance(one, _Default) else one for one in (gain_margin, phase_margin))
        # For one loop, that peak implies this margin.
        disk = max(required_disk(*given), 1 / (sensitivity + 0.5))
    dt, name = None if dt is None else arguments.number(dt, "dt"), system_name(name)
    confidence = arguments.number(confidence, "confidence", below=1.0)
    if response_time is not None:
        response_time = arguments.number(response_time, "response_time")
    rise = response_time or 0.0
    with step_counter(progress) as tick:

        def tuner_for(task: TuningProblem) -> _Autotuner:
            bandwidth = _TIME_CONSTANTS * task.period / rise if rise else None
            limits = Constraints(disk, *_noise_limits(control_noise, task), bandwidth, sensitivity)
            return _Autotuner(task, limits, form, rise, confidence, tick, name)

        first = source[0] if isinstance(source, list | tuple) and source else source
        is_model = isinstance(first, PlantFamily | ct.InputOutputSystem | DelaySystem)
        if is_model and not isinstance(source, FittedModel):
            task = ModelTuningProblem(source, track, dt, partial(_require_small, form))
            if task.doubtful is not None and not form:
                raise ProblemError(
                    'A measured response has no states for an LEQG design. Give form="PI" or "PID".'
                )
            ctrl, warning, _ = tuner_for(task).for_family(task)
        else:
            ctrl, warning, _ = _first_certified(
                map(tuner_for, log_problems(model, confidence, track, dt))
                for model in _models_of(source, progress, form)
            )
    if warning:
        warn(warning)
    return ctrl


def _models_of(source: Any, progress: bool, form: str | None) -> Iterable[LogModel]:
    """Return the models to tune on, in order. A `FittedModel` has settled that choice."""
    if isinstance(source, FittedModel):
        p, m = source.delay.shape
        _require_small(form, p, m, 0)
        return [log_model(source)]
    arx = ArxModel.of(source, progress)
    _require_small(form, arx.fit.layout.p, arx.fit.layout.m, arx.fit.layout.n)
    return credible_models(arx)


def _first_certified(models: Iterable[Iterable[_Autotuner]]) -> _Tuned:
    """Tune on each model, and then more cautiously, until a controller is certified.

    Failing that, take the most stable.
    """
    found, errors = [], []
    for tuners in models:
        for tuner in tuners:
            try:
                tuned = tuner.controller()
            except (NotFoundError, DataError) as error:
                log_fallback("No controller suits this plant of the log", error)
                errors.append(error)
                continue
            if tuned.is_certified:
                return tuned
            found.append((tuner, tuned))
            break
    if not found:
        raise errors[0]
    slower = (one for tuner, quickest in found for one in tuner.slower_than(quickest))
    return next((one for one in slower if one.is_certified), None) or max(
        (tuned for _, tuned in found), key=lambda one: one.stability
    )


def _require_small(form: str | None, p: int, m: int, states: int) -> None:
    if form and (p, m) != (1, 1):
        raise ProblemError(
            f'form="{form}" takes one measured signal and one control, and there are {p} and '
            f"{m}. Leave out form, or give one loop's signals."
        )
    if p + m > _MAX_SIGNALS or states > _MAX_STATES:
        raise ProblemError(
            f"autotune takes up to {_MAX_SIGNALS} signals and {_MAX_STATES} states, and "
            f"there are {p + m} and {states}. Use learn_from_data or output_feedback."
        )


def _noise_limits(given: ArrayLike | None, task: TuningProblem) -> tuple[np.ndarray, np.ndarray]:
    """Return the limits on control noise, and the sensor noise that they assume."""
    m = len(task.controls)
    if given is None:
        return (
            task.usual_noise,
            task.noise if task.usual_sensor_noise is None else task.usual_sensor_noise,
        )
    values = np.ravel(np.array(given, dtype=object))
    if len(values) not in (1, m):
        raise ProblemError(
            f"control_noise must be a number, or one for each of the {m} control(s)."
        )
    limits = [arguments.number(one, "control_noise", infinite=True) for one in values]
    return np.array(limits), task.noise


def _worse_plants(
    task: ModelTuningProblem, ctrl: OutputFeedback, constraints: Constraints
) -> list[Member[SensedProblem]]:
    """Return any plant of a family on which the loop misses its margin or sensitivity."""
    if not task.every.dimensions:
        return []
    box, controller = Box(task.every, ControllerTemplate(), lambda: None), ct.ssdata(ctrl)
    member, worst = worst_of(box, controller)
    if not worst.stable or worst.margins.disk < min(constraints.disk, ctrl.margins.disk / 1.01):
        return [member]
    if constraints.sensitivity == math.inf:
        return []
    peak = box.peaks(lambda plant: LoopMargins([plant], controller).sensitivity)[0]
    is_worse = peak.height > max(constraints.sensitivity, 1.001 * ctrl.margins.sensitivity)
    return [box.member(peak.point)] if is_worse else []


def _require_enough_data(task: TuningProblem, best: Evaluation) -> None:
    """Raise if only the limits of a measured response hold the loop back."""
    others = {name: share for name, share in best.score.violations.items() if name != "data"}
    binds = best.score.violations.get("data", -1.0) > -_BINDS and max(others.values()) < -_BINDS
    if binds and isinstance(task, ModelTuningProblem) and task.doubtful is not None:
        K = Model(best.candidate.controller, task.continuous)(task.grid).values
        gains = FrequencyLoop(task.doubtful, K).envelope()
        plant, place = np.unravel_index(gains.argmax(), gains.shape)
        measured = [system for system in task.systems if isinstance(system, Measured)]
        raise measured[plant].too_little(float(task.grid[place]))


@dataclass(frozen=True)
class _Autotuner:
    """The search for one tuning problem, in which a set-point step takes at least `rise`."""

    task: TuningProblem
    constraints: Constraints
    form: str | None
    rise: float
    confidence: float
    tick: Callable[[], object]
    name: str | None

    def _best(self, constraints: Constraints) -> tuple[Evaluation, Evaluation]:
        """Return the best controller before any reduction of its order, and after it."""
        shares = [share * (1 - self.confidence) for share in self.task.allowed_failures]
        # If no controller suits the plants that fit the data, the model alone must decide.
        for allowed_failures in [*shares, None]:
            search = ParameterSearch(
                self.task, replace(constraints, allowed_failures=allowed_failures), self.tick
            )
            if self.form:
                full = best = best_pid(self.task, search, self.form == "PID")
            else:
                full = best_weights(self.task, search)
                best = smallest(full, self.task, search)
            if not best.score.has_no_gradient:
                break
        return full, best

    def _aimed(self) -> tuple[Evaluation, Evaluation, list[SensedProblem], LoopMargins]:
        """Repeat `_best` until the exact margins agree with the search's, and add the plants."""
        aim = constraints = self.constraints
        for _ in range(_AIMS):
            full, best = self._best(aim)
            if not best.score.stable:
                raise self._none_stable()
            _require_enough_data(self.task, best)
            plants = self.task.plants(weights_of(full))
            margins = LoopMargins(plants, best.candidate.controller)
            if not margins.stable:
                raise ConvergenceError(
                    "The best controller that was found failed the check. Ask for a longer "
                    "response_time."
                )
            limit = constraints.sensitivity
            excess = max((margins.sensitivity - 1) / (limit - 1), 1.0) if limit < math.inf else 1.0
            shortfall = max(constraints.disk / margins.disk, 1.0)
            if excess == shortfall == 1 or best.score.violated & {"margin", "sensitivity"}:
                break
            # The search's grid missed part of a peak, and the next search may hide more of it.
            aim = replace(
                aim,
                disk=aim.disk * shortfall * _FURTHER,
                sensitivity=1 + (aim.sensitivity - 1) / excess / _FURTHER,
            )
        return full, best, plants, margins

    def slower_than(self, quickest: _Tuned) -> Iterator[_Tuned]:
        """Yield controllers that keep more margin, if the plausible plants could steer a search."""
        for kept in _CAUTIOUS_MARGINS if "samples" in quickest.score.excesses else ():
            tuner = replace(self, constraints=replace(self.constraints, kept_margin=kept))
            with fallback("No slower controller was found", NotFoundError, ConvergenceError):
                yield tuner.controller(quickest.score)

    def controller(self, quickest: Score | None = None) -> _Tuned:
        """Search, check and certify. The score of any `quickest` controller tells the cost."""
        full, best, plants, margins = self._aimed()
        task, constraints = self.task, self.constraints
        weights, candidate = weights_of(full), best.candidate
        basis = DesignBasis(plants, candidate.entry, task.sizes, False, self.rise, best is full)
        if isinstance(best.form, PidForm):
            basis = replace(basis, pid=basis.best_pid(candidate.controller))
        design: OutputDesign | Callable[[], OutputDesign] | None = None
        if not any(plant.exact for plant in plants):
            design = checked_design(candidate, plants)
        missed = violation_warning(margins, best.score, constraints, self.form)
        if best.still_gaining:
            missed = f"{missed} {unconverged(best.still_gaining)}".strip()
        evidence, scope = None, task.every.scope if isinstance(task, ModelTuningProblem) else ""
        if isinstance(task, LogTuningProblem):
            exact = partial(task.plant.sensed, task.tracked, task.weight(weights), is_short=False)
            design = design or partial(later_design, candidate, exact)
            disks, scope = (constraints.disk, margins.disk), task.model.description()
            cost = cost_of_caution(best.score, quickest) if quickest else ""
            scope = f"{scope}\n    {cost}".strip()
            evidence = evidence_for(task, candidate.controller, weights, disks, missed)
            assert evidence.certificate
            missed = evidence.certificate.statement if missed else evidence.warning
        ctrl = OutputFeedback.autotuned(
            candidate.controller, basis, design, evidence, scope, self.name
        )
        if not self.form and (ctrl.pid is None or is_as_good(full.score, best.score)):
            ctrl.weights = task.keywords(weights)
        return _Tuned(ctrl, missed, best.score)

    def for_family(self, task: ModelTuningProblem) -> _Tuned:
        """Tune for a plant, a list or a family, adding its worst plants until none is worse."""
        designs = []

        def worse_plants(round_: int) -> list[Member[SensedProblem]]:
            designs.append(self.controller())
            return _worse_plants(task, designs[-1].ctrl, self.constraints)

        if add_worst_plants(worse_plants, task.add, _FAMILY_ROUNDS):
            return designs[-1]
        warning = (
            f"The search did not settle: the loop does worse on {task.members[-1].title} than "
            f"its margins say. See worst_case(family, ctrl), and narrow the ranges. "
            f"{designs[-1].warning}"
        )
        return designs[-1]._replace(warning=warning)

    def _none_stable(self) -> InfeasibleError | DataError:
        kind, task = f"{self.form} " if self.form else "", self.task
        text = f"No {kind}controller was found that holds {task.tracked_names} and is stable on "
        if isinstance(task, LogTuningProblem):
            text += "the fitted model. "
            if obstacle := task.model.obstacle:
                return DataError(f"{text}Besides, {obstacle}")
        else:
            text += "the plant. " if len(task.responses.values) == 1 else "every plant. "
        if self.form:
            return NotFoundError(text + "Leave out form: an LEQG controller may do more.")
        return NotFoundError(
            f"{text}That needs a steady gain of one sign, and every unstable mode to be moved by a "
            "control and seen by a sensor. Track other signals, or use output_feedback or "
            "learn_from_data, which need no integrator."
        )
