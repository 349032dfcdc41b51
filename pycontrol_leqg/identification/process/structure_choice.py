"""The choice of one signal's orders, noise filter and initial state."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...numerics.matrices import Array
from .free_fit import FreeFit
from .noise_filter import NoiseFilter, fit_noise
from .order_search import DECISIVE, OrderSearch, Request, with_resonance
from .pole_limits import NO_RINGING
from .record import FEW_STEPS, Run
from .signal_fit import RowFit, SignalFit, bic_of
from .simulation import simulate

# The noise filter and the fit are found in turn at most so many times,
_ROUNDS = 5
# and no more once the deviance moves by less than this.
_SETTLED = 1.0
# A simulation is much worse than another if its error is so many times as large.
_MUCH_WORSE = 1.5
# Beyond this misfit, the noise filter has absorbed dynamics. Below it, that filter rightly puts the
# weight on the high frequencies, which decide a loop's margins.
_ABSORBED = 0.05


@dataclass(frozen=True)
class RowChoice:
    """The `best` fit, and its `rivals`, in which one entry has another structure.

    `misfit` is the share of the signal's size that the controls explain only in a freer model.
    If the best fit has an optional resonance, `plain` is the choice without it. If the orders were
    given, `free` is the choice without them.
    """

    fit: SignalFit
    best: RowFit
    rivals: list[RowFit]
    moving: bool
    misfit: float = 0.0
    plain: "RowChoice | None" = None
    free: "RowChoice | None" = None


class RowChooser:
    """The chooser for one `signal`, whose noise is taken to be at least the `floor`."""

    def __init__(self, runs: Sequence[Run], signal: int, floor: float, request: Request) -> None:
        self._runs, self._signal, self._floor, self._request = runs, signal, floor, request
        self._delays = (
            [0.0] * len(runs[0].u) if request.delays is None else request.delays[signal].tolist()
        )
        self._fit_with = partial(SignalFit, runs, signal, floor, fixed=request.delays is not None)
        self._search = OrderSearch(request)
        self._known_noise: NoiseFilter | None = None

    def choice(self) -> RowChoice:
        """Fit the simulation, and then the predictions through the noise filter that it leaves.

        If that filter has absorbed dynamics, fit again through the filter of a freer model.
        """
        first, choice = self._by_simulation()
        choice = self._by_prediction(choice)
        free = FreeFit.of_any_dynamics(choice.fit, first)
        # After a few steps a freer model explains any disturbance too, so its noise is too small.
        has_many_moves = sum(len(run.changes) for run in self._runs) >= FEW_STEPS
        if self._request.poles is not None:
            choice = self._or_best_simulation(first, choice)
        elif has_many_moves and self._misfit(choice, free) > _ABSORBED:
            self._known_noise = free.noise
            choice = self._by_prediction(self._settled(first, choice.moving))
        return replace(choice, misfit=self._misfit(choice, free))

    def _misfit(self, choice: RowChoice, free: FreeFit) -> float:
        if not free.beats(choice.best):
            return 0.0
        ours, theirs = map(np.hstack, (self._errors(choice.best, choice.moving), free.errors))
        y = np.hstack([run.y[self._signal] - run.y[self._signal].mean() for run in self._runs])
        return math.sqrt(max(ours @ ours - theirs @ theirs, 0) / (y @ y))

    def _or_best_simulation(self, first: RowFit, choice: RowChoice) -> RowChoice:
        """Fit the simulation alone, if the plant has more poles than were asked for."""
        request = Request(delays=self._request.delays)
        free = RowChooser(self._runs, self._signal, self._floor, request).choice()
        poles = max(one.structure.poles for one in free.best.row)
        if free.best.bic >= choice.best.bic or poles <= (self._request.poles or 0):
            return choice
        best = self._search.best(self._fit_with(NoiseFilter(), free.moving), first)
        size = math.hypot(np.hstack(self._errors(best, free.moving)).std(), self._floor)
        fit = self._fit_with(NoiseFilter(size=size), free.moving)
        return RowChoice(fit, best, [], free.moving, free=free)

    def least_simulation_error(self) -> float:
        """Return the error of an FOPDT model from rest, which is quick to fit."""
        lags = self._fit_with(NoiseFilter(), False).single_lags(self._delays)
        return float(np.linalg.norm(lags.residual))

    def _by_prediction(self, choice: RowChoice) -> RowChoice:
        best = self._search.best(choice.fit, self._restarted(choice))
        past = math.ceil(max(one.delay for one in best.row)) * choice.moving
        if best.deviance < choice.best.deviance - _SETTLED or any(
            run.lead < past for run in self._runs
        ):
            choice = self._settled(best, choice.moving, past)
            best = self._search.best(choice.fit, choice.best, afresh=False)
        choice = replace(choice, best=best, rivals=self._search.rivals)
        return self._or_with_a_resonance(choice, past)

    def _errors(self, fit: RowFit, moving: bool) -> list[Array]:
        signal = self._signal
        return [
            run.y[signal] - simulate(fit.entries, run, signal, moving).values for run in self._runs
        ]

    def _settled(self, best: RowFit, moving: bool, past: int = 0) -> RowChoice:
        """Fit the noise filter and the model in turn, until they settle."""
        for _ in range(_ROUNDS):
            noise = self._known_noise or fit_noise(self._errors(best, moving), self._floor)
            fit = self._fit_with(noise, moving, unknown_past=past)
            before, best = fit.at(best.row), fit.improved(best.row)
            if before.deviance - best.deviance < _SETTLED:
                break
        return RowChoice(fit, best, [], moving)

    def _by_simulation(self) -> tuple[RowFit, RowChoice]:
        """Return the best simulation, and the fit that it leads to, from rest or not."""
        may_move = any(run.may_move for run in self._runs)
        # An initial state can stand in for a missing pole, unless rows before the first step show
        # it.
        is_doubtful = all(run.starts_soon for run in self._runs)
        fit = self._fit_with(NoiseFilter(), may_move and not is_doubtful)
        first = self._search.best(fit, fit.single_lags(self._delays))
        starts = {False: first, may_move: first}
        if may_move and is_doubtful:
            fit = self._fit_with(NoiseFilter(), True)
            other = fit.single_lags(self._delays)
            if np.linalg.norm(other.residual) < np.linalg.norm(first.residual):
                starts[True] = OrderSearch(self._request).best(fit, other)
        choices = [self._settled(start, moving) for moving, start in starts.items()]
        choice = min(
            choices, key=lambda one: one.best.bic + DECISIVE * (is_doubtful and one.moving)
        )
        return starts[choice.moving], choice

    def _restarted(self, choice: RowChoice) -> RowFit:
        """Search the dead time afresh, as drift misleads a simulation, unless that fits worse."""
        start = min(choice.best, choice.fit.single_lags(self._delays), key=bic_of)
        new, old = (
            np.hstack(self._errors(one, choice.moving)).std() for one in (start, choice.best)
        )
        return start if new < _MUCH_WORSE * old else choice.best

    def _or_with_a_resonance(self, choice: RowChoice, past: int) -> RowChoice:
        request = self._request
        if not choice.fit.is_one_loop or request.poles is not None or request.zeros is not None:
            return choice
        # The autoregression would take the ringing for noise, so it is left out of the scan.
        fit = self._fit_with(NoiseFilter(choice.fit.noise.pole), choice.moving, unknown_past=past)
        # A ringing pair in the best fit may stand in for a sharper resonance, so a fit without one
        # is a start too.
        calm = [one for one in (choice.best, *choice.rivals) if one.entries[0].damping > NO_RINGING]
        starts = dict.fromkeys(one.row[0] for one in [choice.best, *sorted(calm, key=bic_of)[:1]])
        found = [one for start in starts if (one := with_resonance(fit, start, request))]
        if not found:
            return choice
        ringing = self._settled(min(found, key=bic_of), choice.moving, past)
        return min(choice, replace(ringing, plain=choice), key=lambda one: one.best.bic)
