"""The search for a few knobs' settings: the least load error that meets the demands."""

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ...errors import LEQGError
from ...loop.frequency_loop import FrequencyLoop
from ...loop.systems import Model, Responses
from ...numerics.descent import descend
from ...numerics.matrices import TINY, Array
from .rig import Candidate, Rig
from .scores import bandwidth_excess, control_noise, delay_sensitivity, load_error

Form = Callable[[Array], Candidate]
Starts = Iterable[tuple[Form, Array]]

# For each share by which a demand is missed, the logarithm of the load error counts this much more.
# The margin comes first.
_MARGIN_PRICE, _PRICE = 100.0, 10.0
# The search aims this share inside each demand, where the price sets in smoothly.
_INSIDE = 0.01
_UNSTABLE = 1000.0
# The search asks for this share of the margin, where the certificate asks for a half.
_KEPT_MARGIN = 0.6
# A descent watches this many times as many draws as may fall short, and looks at all between
# rounds.
_WATCHED, _ROUNDS = 3, 3
_DIFFERENCE, _FIRST_STEP, _TRIALS, _CREEPING = 1e-4, 0.3, 8, 1e-3
# A knob is a logarithm, and turns no further than this from its start.
_REACH = 12.0


@dataclass(frozen=True)
class Demands:
    """The `noise` of each control and the `bandwidth`, in radians per step, are upper limits.

    If a share is `spared`, the other plants that fit the data must keep part of the `disk` margin.
    """

    disk: float
    noise: Array
    bandwidth: float | None
    spared: float | None = None


class Score(NamedTuple):
    """The logarithm of the load `error`, and the share by which each demand is missed."""

    stable: bool
    error: float
    missed: dict[str, float]

    @property
    def merit(self) -> float:
        if not self.stable:
            return _UNSTABLE + self.missed["margin"]
        prices = (_MARGIN_PRICE if name == "margin" else _PRICE for name in self.missed)
        return self.error + sum(map(_charge, prices, self.missed.values()))

    @property
    def is_lost(self) -> bool:
        """Whether too many draws are unstable. Nothing then shows which way to go."""
        return self.missed.get("draws") == 1

    @property
    def unmet(self) -> set[str]:
        return {name for name, share in self.missed.items() if share > 0}


def _charge(price: float, share: float) -> float:
    over = max(share + _INSIDE, 0.0)
    return price * (over - _INSIDE / 2 if over > _INSIDE else over**2 / (2 * _INSIDE))


_FAILED = Score(False, math.inf, {"margin": math.inf})


class Setting(NamedTuple):
    form: Form
    knobs: Array
    score: Score

    @property
    def candidate(self) -> Candidate:
        return self.form(self.knobs)


def merit_of(setting: Setting) -> float:
    return setting.score.merit


class KnobSearch:
    def __init__(self, rig: Rig, demands: Demands, tick: Callable[[], object]) -> None:
        self._rig, self._demands, self._tick = rig, demands, tick
        self._draws = None if demands.spared is None else rig.draws
        self._spared = int((demands.spared or 0) * len(rig.draws.values)) if rig.draws else 0

    def _response(self, form: Form, knobs: Array) -> Responses | None:
        self._tick()
        try:
            return Model(form(knobs).controller, continuous=False)(self._rig.grid)
        except (LEQGError, np.linalg.LinAlgError, ValueError):
            return None

    def _score(self, controller: Responses | None) -> Score:
        """Without the draws."""
        if controller is None:
            return _FAILED
        rig, demands, p = self._rig, self._demands, len(self._rig.measured)
        loop = FrequencyLoop.of(rig.responses, controller)
        disk = float(loop.disks_on_grid().min())
        missed = {"margin": 1 - disk / max(demands.disk, _INSIDE)}
        if not disk > 0:
            return Score(False, math.inf, missed) if missed["margin"] < math.inf else _FAILED
        missed["noise"] = math.log(
            (control_noise(loop, rig.grid, rig.noise) / demands.noise).max() + TINY
        )
        if demands.bandwidth is not None:
            missed["speed"] = math.log(
                bandwidth_excess(loop, rig.grid, demands.bandwidth, rig.tracked) + TINY
            )
        if rig.spare_delay:
            missed["delay"] = math.log(delay_sensitivity(loop, rig.grid, rig.spare_delay) + TINY)
        error = load_error(loop, rig.grid, rig.tracked / rig.sizes[:p], rig.sizes[p:])
        return Score(True, math.log(error), missed) if error < math.inf else _FAILED

    def _with_draws(self, score: Score, disks: Callable[[], Array]) -> Score:
        if self._draws is None or not score.stable:
            return score
        # How unstable a plant is says little, so that is not counted.
        kept = max(float(np.sort(disks())[self._spared]), 0.0)
        missed = 1 - kept / (_KEPT_MARGIN * max(self._demands.disk, _INSIDE))
        return score._replace(missed={**score.missed, "draws": missed})

    def _disks(
        self, controller: Responses | None, which: np.ndarray | slice = slice(None)
    ) -> Array:
        assert self._draws is not None and controller is not None
        chosen = Responses(*(part[which] for part in self._draws))
        return FrequencyLoop.of(chosen, controller).disks_on_grid()

    def best_of(self, starts: Starts) -> Setting:
        """The draws can only add to a merit, so most starts never meet them."""
        tried = [(form, knobs, self._response(form, knobs)) for form, knobs in starts]
        scores = [self._score(controller) for *_, controller in tried]
        best = Setting(*tried[0][:2], _FAILED)
        for index in np.argsort([score.merit for score in scores]):
            if scores[index].merit >= best.score.merit:
                break
            form, knobs, controller = tried[index]
            score = self._with_draws(scores[index], partial(self._disks, controller))
            best = min(best, Setting(form, knobs, score), key=merit_of)
        return best

    def improved(self, start: Setting, steps: int) -> Setting:
        best, latest, watched = start, start, np.zeros(0, dtype=int)
        for _ in range(0 if start.score.is_lost else _ROUNDS):
            controller = self._response(latest.form, latest.knobs)
            if self._draws is not None and controller is not None:
                worst = np.argsort(self._disks(controller))[: _WATCHED * (self._spared + 1)]
                watched = np.union1d(watched, worst)
            knobs, merit = self._descended(best, watched, steps)
            latest = self.best_of([(start.form, knobs)])
            best = min(best, latest, key=merit_of)
            if latest.score.merit < merit + _CREEPING:
                break
        return best

    def _descended(self, start: Setting, watched: np.ndarray, steps: int) -> tuple[Array, float]:
        def merit(knobs: Array) -> float:
            if np.abs(knobs - start.knobs).max() > _REACH:
                return math.inf
            controller = self._response(start.form, knobs)
            disks = partial(self._disks, controller, watched)
            return self._with_draws(self._score(controller), disks).merit

        def objective(knobs: Array) -> tuple[float, Array]:
            value = merit(knobs)
            # The descent asks for no slope where it will not step.
            if not value < merits[-1] + _CREEPING:
                return math.inf, knobs
            moved = [merit(knobs + _DIFFERENCE * axis) for axis in np.eye(len(knobs))]
            return value, np.nan_to_num((np.array(moved) - value) / _DIFFERENCE, posinf=0.0)

        knobs, merits = start.knobs, [start.score.merit]
        path = descend(objective, knobs, _FIRST_STEP, _TRIALS)
        for knobs, value in itertools.islice(path, steps):  # noqa: B007
            merits.append(value)
            if len(merits) > 5 and merits[-5] - value < _CREEPING:
                break
        return knobs, merits[-1]
