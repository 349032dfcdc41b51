"""The two models of one log: that with lags, and the process model."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..certification.certifier import Certifier
from ..certification.checks.added_regressors import AHEAD
from ..certification.checks.log_checks import uneven_steps
from ..data.episode import Episode
from ..data.stream import flatten
from ..data.trajectories import Data
from ..errors import DataError
from ..learning.dataset import fit_problem
from ..numerics.matrices import Array, spectral_radius
from ..problem.inputs.requirements import UNBOUNDED
from ..problem.inputs.signals import Labels
from ..problem.problem import Timebase, period_of
from ..results.diagnostics import Trouble
from .arx.fit import Fit
from .process.adequacy import advantage_of_lags, gain_ranges, missing_answer, unsuitability
from .process.order_search import Request
from .process.printout import equations
from .process.process_fit import ProcessFit
from .process.record import Run, is_held, runs_of

# Of a longer log, only the first episodes are kept, with about so many values. That is 64 MB.
_KEPT_VALUES = 8_000_000
# Unasked, a process model is tried only up to so many entries, or on a step test.
_TRIED_ENTRIES = 4
# A mode that would grow by e to this power in one run is unstable, and no slow lag.
_PLAIN_GROWTH = 20.0
# With fewer steps of a control than this, the lags take a dead time for a gain that changes.
_COMPARED_STEPS = 3


@dataclass(frozen=True)
class LogModels:
    """The log is read once, for the model with `lags`. The other is fitted to the `episodes` that
    were kept, when it is asked for.
    """

    lags: Fit
    lags_certifier: Certifier
    dt: Timebase
    episodes: Sequence[Episode]
    request: Request = field(default_factory=Request)

    @classmethod
    def of(cls, data: Data, confidence: float, progress: bool) -> "LogModels":
        episodes: list[Episode] = []

        def keeping() -> Iterator[Episode]:
            room = _KEPT_VALUES
            for episode in flatten(data):
                if room > 0 and episode.transitions:
                    signals = sum(map(len, episode.arrays))
                    part = episode.part(0, max(room // signals, 2), episode.gap)
                    # A generator may fill the same arrays again.
                    y, u, w = (np.array(one, dtype=float) for one in part.arrays)
                    episodes.append(replace(part, measured=y, controls=u, disturbances=w))
                    room -= y.shape[1] * signals
                yield episode

        lags = fit_problem(
            keeping(), UNBOUNDED, (1, 1, None), confidence, "auto", progress=progress
        )
        return cls(lags.fit, lags.certifier, lags.solver.problem.dt, episodes)

    def with_confidence(self, confidence: float) -> "LogModels":
        if confidence == self.lags_certifier.confidence:
            return self
        certifier = replace(self.lags_certifier, confidence=confidence)
        return replace(self, lags_certifier=certifier)

    @property
    def labels(self) -> Labels:
        return self.lags.layout.labels

    def description(self, is_process: bool) -> str:
        if not is_process:
            return f"designed on a model with {self.lags.layout.lags} lag(s)"
        names = self.labels.measured, self.labels.controls
        lines = equations(self.process.entries, names, period_of(self.dt))
        return "\n    ".join(["designed on the process model", *lines])

    @property
    def sizes(self) -> Array:
        """The standard deviations of [y; u]."""
        return self.lags.deviation[self.lags.layout.present]

    @cached_property
    def ranges(self) -> Array:
        """Of the controls. Unlike a standard deviation, it does not depend on when a step came."""
        extremes = [
            pick(one.controls, axis=1) for one in self.episodes for pick in (np.min, np.max)
        ]
        # A long log's later rows were not kept, and no range is less than this.
        least = 2 * self.sizes[len(self.labels.measured) :]
        ranges: Array = np.maximum(np.ptp(extremes, axis=0), least)
        return ranges

    @cached_property
    def runs(self) -> list[Run]:
        return runs_of(self.episodes)

    @cached_property
    def unsuitable(self) -> str | None:
        """Why no process model can be fitted."""
        return "the plant is unstable" if self._is_unstable else unsuitability(self.runs)

    @property
    def _is_unstable(self) -> bool:
        """Under held controls no plant is, though the model with lags may seem so."""
        fit = self.lags
        A = fit.layout.dynamics(fit.estimate.coefficients)[:, : fit.layout.n]
        growth = (spectral_radius(A) - 1) * max(map(len, self.runs))
        return growth > _PLAIN_GROWTH and not self.is_step_test

    @cached_property
    def is_step_test(self) -> bool:
        return sum(len(run.changes) for run in self.runs) == 1 or is_held(self.runs)

    @cached_property
    def process(self) -> ProcessFit:
        if self.unsuitable:
            raise DataError(
                f"No process model can be fitted: {self.unsuitable}. Leave out method, and use "
                'lags="auto".'
            )
        return ProcessFit.of(self.runs, self.request, self.lags_certifier.confidence)

    @cached_property
    def is_worth_trying(self) -> bool:
        """The process model, where the user has not asked for it."""
        is_small = len(self.labels.measured) * len(self.labels.controls) <= _TRIED_ENTRIES
        return not (self.labels.disturbances or self.unsuitable) and (is_small or self.is_step_test)

    @cached_property
    def lags_predict_better(self) -> bool:
        return advantage_of_lags(self.process, self.lags.layout.lags) > 0

    def certifier(self, is_for_process: bool) -> Certifier:
        """That of the model with lags. If a step test shows no process model, it shows no other."""
        certifier = self.lags_certifier
        troubles = certifier.diagnostics.troubles
        if is_for_process and self.is_step_test:
            troubles = self._step_troubles
        if is_for_process or (self.is_worth_trying and self.is_step_test):
            troubles = (*self._no_answer, *troubles)
        if is_for_process or (certifier.step_check and self._prefers_lags):
            certifier = replace(certifier, step_check=None)
        return replace(certifier, diagnostics=replace(certifier.diagnostics, troubles=troubles))

    @property
    def _prefers_lags(self) -> bool:
        return self.is_worth_trying and self.lags_predict_better

    @cached_property
    def _no_answer(self) -> list[Trouble]:
        text = missing_answer(self.process, self.labels)
        return [Trouble("no answer", text, misleads=True)] if text else []

    @cached_property
    def _step_troubles(self) -> tuple[Trouble, ...]:
        """Those that the lags found, less the ones that a step test causes by itself."""
        troubles = self.lags_certifier.diagnostics.troubles
        # No signal is early that plainly answers only after a dead time.
        if min(one.delay for row in self.process.entries for one in row) > AHEAD:
            troubles = tuple(one for one in troubles if one.name != "smoothed or late")
        uneven = uneven_steps(gain_ranges(self.process), self.labels)
        steps = sum(np.count_nonzero(np.diff(run.u), axis=1) for run in self.runs)
        if uneven or np.min(steps) < _COMPARED_STEPS:
            return *(one for one in troubles if one.gains is None), *uneven
        return troubles
