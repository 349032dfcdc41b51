"""`autotune`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ...analysis.worst_case import worst_case
from ...bench.operation import operation
from ...bench.setpoint_shaping import shaped
from ...data.trajectories import Data
from ...errors import DataError, InfeasibleError, ProblemError, warn
from ...numerics.floating_point import guarded
from ...problem import arguments
from ...problem.plants import Member, PlantFamily
from ...problem.requirements import RequestedGamma, required_disk
from ...problem.sensing import bare_plant
from ...results.margins import LoopMargins
from ...results.output_feedback import Autotuned, OutputFeedback
from ...synthesis.tuning.tuner import step_counter
from ..dataset import fit_problem
from .knobs import Demands, KnobSearch, Setting
from .leqg_form import best_weights, checked_design, smallest, weights_of
from .pid_form import best_pid, pid_operation
from .rig import LoggedRig, ModelledRig, Rig, Track
from .verdict import evidence_for, shortfalls

# A lag covers 90% of a step in so many time constants.
_TIME_CONSTANTS = math.log(10)
# Of the draws that the confidence lets fall short, a search spares the first share that it can.
_SPARED = 0.4, 0.8
# A family is tuned for at most so many times, each with one more of its worst plants.
_FAMILY_ROUNDS = 6
# A search aims for the margin at most so many times.
_AIMS = 3
# The search's time grows as the cube of each of these.
_MOST_STATES, _MOST_SIGNALS = 300, 12


@guarded
def autotune(
    source: Data | ct.LTI | Sequence[ct.LTI] | PlantFamily,
    *,
    track: Track = None,
    form: Literal["PI", "PID"] | None = None,
    gain_margin: float | None = 2,
    phase_margin: float | None = 40,
    response_time: float | None = None,
    control_noise: ArrayLike | None = None,
    confidence: float = 0.95,
    progress: bool = False,
) -> OutputFeedback:
    """Find the quickest small controller that has no steady error, and keeps its margins.

    Quickest means the least summed error after a step in the load at the controls. The set point
    is then shaped, so that a step in it overshoots by at most 10% where the plant allows.

    Parameters
    ----------
    source : Trajectories or a list of them, or a discrete-time plant, a list or a PlantFamily
        A log, or models from the controls to the measured signals. There may be up to 12 such
        signals in all, and 300 states.
    track : str or list of str, optional
        The measured signals to hold at their set points. The default is all of them, which takes
        as many controls.
    form : {None, "PI", "PID"}, optional
        None gives an LEQG controller at γ = ∞, with its weights searched and its order reduced.
        The others take one measured signal and one control.
    gain_margin, phase_margin : float, optional
        A factor, and degrees, that the loop must stand on the model, as in `output_feedback`.
    response_time : float, optional
        For a slower, quieter loop than the quickest: the least time in which a set-point step is
        to cover 90% of its way. The loop's bandwidth is limited to match.
    control_noise : float or array_like, optional
        The most standard deviation that the log's noise may give each control. The default is a
        fifth of that control's in the log. For a model, it is under white sensor noise of size
        one, and the default is 100 over the plant's gain at low frequencies.
    confidence : float, optional
        The probability with which the certificate's statement is to be true.
    progress : bool, optional
        Show the reading and the search.

    Returns
    -------
    OutputFeedback
        With a `form`, ``pid`` has the gains. Otherwise ``weights`` has the keywords that give the
        controller, before its reduction, from `learn_from_data` or `output_feedback` at
        ``gamma=inf``. From a log, ``certificate.holds`` means that the true loop is stable, with
        at least half the disk margin that was asked for.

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
    Trajectories.from_file, learn_from_data

    Examples
    --------
    >>> plant = ct.tf(2, [50, 15, 1]).sample(1)
    >>> ctrl = lq.autotune(plant, form="PI")
    >>> round(ctrl.pid.kp), round(ctrl.margins.disk, 1)
    (1, 0.7)
    """
    arguments.choice(form, "form", (None, "PI", "PID"))
    disk = required_disk(gain_margin, phase_margin)
    confidence = arguments.number(confidence, "confidence", below=1.0)
    if response_time is not None:
        response_time = arguments.number(response_time, "response_time")
    rig = _rig(source, track, form, confidence, progress)
    rise = (response_time or 0.0) / rig.period
    bandwidth = _TIME_CONSTANTS / rise if rise else None
    demands = Demands(disk, _noise_limits(control_noise, rig), bandwidth)
    with step_counter(progress) as tick:
        tuning = _Tuning(rig, form, rise, confidence, tick)
        for _ in range(_FAMILY_ROUNDS):
            ctrl, warning = tuning.controller(demands)
            if not (isinstance(rig, ModelledRig) and _add_worst_plant(rig, ctrl, disk)):
                break
        else:
            assert isinstance(rig, ModelledRig)
            warning = (
                f"The search did not settle: the loop does worse on {rig.members[-1].title} than "
                f"its margins say. See worst_case(family, ctrl), and narrow the ranges. {warning}"
            )
    if warning:
        warn(warning)
    return ctrl


def _rig(source: object, track: Track, form: str | None, confidence: float, progress: bool) -> Rig:
    def require_small(p: int, m: int, states: int) -> None:
        if form and (p, m) != (1, 1):
            raise ProblemError(
                f'form="{form}" takes one measured signal and one control, and there are {p} and '
                f"{m}. Leave out form, or give one loop's signals."
            )
        if p + m > _MOST_SIGNALS or states > _MOST_STATES:
            raise ProblemError(
                f"autotune takes up to {_MOST_SIGNALS} signals and {_MOST_STATES} states, and "
                f"there are {p + m} and {states}. Use learn_from_data or output_feedback."
            )

    first = source[0] if isinstance(source, list | tuple) and source else source
    if isinstance(first, PlantFamily | ct.InputOutputSystem):
        return ModelledRig(source, track, require_small)
    unbounded = RequestedGamma(math.inf, False)
    fitted = fit_problem(source, unbounded, (1, 1, None), confidence, "auto", progress=progress)  # type: ignore[arg-type]
    require_small(fitted.fit.layout.p, fitted.fit.layout.m, fitted.fit.layout.n)
    return LoggedRig(fitted, track)


def _noise_limits(given: ArrayLike | None, rig: Rig) -> np.ndarray:
    m = len(rig.controls)
    if given is None:
        return rig.usual_noise
    values = np.ravel(np.array(given, dtype=object))
    if len(values) not in (1, m):
        raise ProblemError(
            f"control_noise must be a number, or one for each of the {m} control(s)."
        )
    return np.array([arguments.number(one, "control_noise", infinite=True) for one in values])


def _add_worst_plant(rig: ModelledRig, ctrl: OutputFeedback, disk: float) -> bool:
    """Whether a family has a plant on which the loop does worse than it should."""
    if not rig.every.dimensions or rig.every.family is None:
        return False
    worst = worst_case(rig.every.family, ctrl)
    if worst.stable and worst.margins.disk >= min(disk, ctrl.margins.disk / 1.01):
        return False
    rig.add([Member(worst.plant, bare_plant(worst.plant, True), worst.parameters)])
    return True


@dataclass(frozen=True)
class _Tuning:
    """A set-point step is to take at least `rise` steps."""

    rig: Rig
    form: str | None
    rise: float
    confidence: float
    tick: Callable[[], object]

    def _best(self, demands: Demands) -> tuple[Setting, Setting]:
        """Before and after any reduction."""
        shares = [share * (1 - self.confidence) for share in _SPARED if self.rig.draws]
        # If no controller suits the plants that fit the data, the model alone must decide.
        for spared in [*shares, None]:
            search = KnobSearch(self.rig, replace(demands, spared=spared), self.tick)
            if self.form:
                full = best = best_pid(self.rig, search, self.form == "PID")
            else:
                full = best_weights(self.rig, search)
                best = smallest(full, self.rig, search) if full.score.stable else full
            if not best.score.is_lost:
                break
        return full, best

    def controller(self, demands: Demands) -> tuple[OutputFeedback, str]:
        """With any warning for it."""
        rig, aim, pid, keywords = self.rig, demands, None, None
        for _ in range(_AIMS):
            full, best = self._best(aim)
            if not best.score.stable:
                raise self._none_stable()
            weights, candidate = weights_of(full), best.candidate
            disk = LoopMargins(plants := rig.plants(weights), candidate.controller).disk
            if disk >= demands.disk or "margin" in best.score.unmet or not disk:
                break
            # The search's grid missed part of a peak.
            aim = replace(aim, disk=aim.disk * demands.disk / disk)
        if self.form:
            running, pid = pid_operation(best, plants, rig, self.rise)
        else:
            plain, keywords = operation(*candidate, plants[0], rig.sizes), rig.keywords(weights)
            running = shaped(
                plants, candidate.controller, plain, best is full, rig.sizes, self.rise
            )
        design = checked_design(candidate, plants)
        missed, evidence, scope = shortfalls(disk, best.score, demands, self.form), None, ""
        if isinstance(rig, LoggedRig):
            evidence = evidence_for(rig, design, weights, (demands.disk, disk), missed)
            is_sound = evidence.certificate.holds and not (missed or evidence.diagnostics.troubles)
            missed = "" if is_sound else evidence.certificate.statement
        elif isinstance(rig, ModelledRig):
            scope = rig.every.scope
        return Autotuned(design, running, pid, keywords, evidence, scope), missed

    def _none_stable(self) -> InfeasibleError | DataError:
        kind, rig = f"{self.form} " if self.form else "", self.rig
        text = f"No {kind}controller was found that holds {rig.tracked_names} and is stable on "
        if isinstance(rig, LoggedRig):
            text += "the fitted model. "
            if obstacle := rig.fitted.judge.obstacle:
                return DataError(f"{text}Besides, {obstacle}")
        else:
            text += "the plant. " if len(rig.responses.values) == 1 else "every plant. "
        if self.form:
            return InfeasibleError(text + "Leave out form: an LEQG controller may do more.")
        return InfeasibleError(
            f"{text}That needs a steady gain of one sign, and every unstable mode to be moved by a "
            "control and seen by a sensor. Track other signals, or use output_feedback or "
            "learn_from_data, which need no integrator."
        )
