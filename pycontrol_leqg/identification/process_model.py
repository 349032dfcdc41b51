"""A log's process model: a few poles, a zero and a dead time from each control to each signal."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import control as ct
import numpy as np

from ..certification.checks.added_regressors import AHEAD
from ..errors import DataError
from ..loop.systems import Model
from ..numerics.matrices import Array, spectral_radius
from ..problem.dead_time import SHORT_CHAIN, chain_length, sampled_model, with_chains
from ..problem.delay_system import DelaySystem
from ..problem.inputs.signals import Labels, numbered
from ..problem.loop_plant import plant_of
from ..problem.problem import Timebase, period_of
from ..problem.sensing import SensedProblem
from ..problem.statement import measured_problem
from ..results.diagnostics import Diagnostics, Finding
from .accounts.controller_inverse import may_be_the_controller
from .accounts.rule import CARRIED_MISFIT, open_accounts
from .arx.layout import MAX_LAGGED_STATES
from .arx_model import ArxModel
from .model import AT_REST, FittedPlant, LogModel
from .process.adequacy import arx_advantage, unsuitability
from .process.model_error import UNSEEN_ERROR
from .process.noise_filter import NoiseFilter
from .process.plausible import ProcessSamples
from .process.printout import equations, ranges
from .process.process_fit import Entries, ProcessFit, model_of
from .process.record import Run

# A mode that would grow by e to this power in one run is unstable, and no slow lag.
_PLAIN_GROWTH = 20.0
# An ARX model shows that only if this share of each control's standard deviation is its own. Under
# a smooth set point it is free to fit the controller's inverse, which looks unstable.
_DITHERED = 0.05
# A simulation fits closely if it explains this share of each signal.
_CLOSE_FIT = 0.9
# Slow noise still counts as white noise of at least its size over this.
_SLOW_NOISE = 3.0


class ProcessModel(LogModel):
    """The process model of the log that `arx` was fitted to. It is fitted when it is first used."""

    # The certificate's plants share their refits with the search's, so less need be spared.
    allowed_failures = (0.8,)

    def __init__(self, arx: ArxModel) -> None:
        self._arx, self.log = arx, arx.log

    @cached_property
    def unsuitable(self) -> str | None:
        """The reason why no process model can be fitted, if there is one."""
        if self.looks_unstable:
            own = self._arx.fit.diagnostics(self.log.excerpt).excitation
            if all(own[name] > _DITHERED for name in self.log.labels.controls):
                return "the plant is unstable"
        return unsuitability(self.log.runs)

    @cached_property
    def looks_unstable(self) -> bool:
        """Whether the ARX model is unstable. Under held controls no plant is."""
        growth = (spectral_radius(self._arx.fit.matrices()[0]) - 1) * max(map(len, self.log.runs))
        return growth > _PLAIN_GROWTH and not self.log.is_step_test

    @property
    def fit(self) -> ProcessFit:
        if self.unsuitable:
            raise DataError(
                f"No process model can be fitted: {self.unsuitable}. Leave out method, and use "
                'lags="auto".'
            )
        return self.log.process_fit

    @cached_property
    def predicts_better(self) -> bool:
        """Whether its one-step predictions have a lower BIC than the ARX model's."""
        return arx_advantage(self.fit, self._arx.fit.layout.lags) <= 0

    @property
    def fits_closely(self) -> bool:
        return bool(self.explained.min() >= _CLOSE_FIT)

    @cached_property
    def diagnostics(self) -> Diagnostics:
        log, diagnostics = self.log, self._arx.diagnostics
        missed = 0 * self.explained
        is_loose = self.explained.min() < 1 - CARRIED_MISFIT**2
        if is_loose and not (self.predicts_better or self.looks_unstable):
            missed = self._arx.explained - self.explained
        own = open_accounts(self.fit, log.labels, log.is_step_test, missed)
        return replace(
            diagnostics, failed_checks=(*own, *filter(self._applies, diagnostics.failed_checks))
        )

    def _applies(self, finding: Finding) -> bool:
        """Whether a finding of the ARX model's checks stands for this model too."""
        if finding.name == "smoothed or late":
            # No signal is early that plainly responds only after a dead time.
            return min(one.delay for row in self.fit.entries for one in row) <= AHEAD
        if finding.name == "no excitation":
            # A smooth set point excites a small model, though not one with many lags.
            return not self.fits_closely or may_be_the_controller(self.fit)
        # On a step test, an ARX model takes a dead time for a gain that changes.
        is_of_steps = finding.gains is not None and self.log.is_step_test
        return finding in self.log.corrections or not is_of_steps

    @property
    def keywords(self) -> dict[str, Any]:
        return {"method": "process"}

    def _equations(self) -> list[str]:
        return equations(self.fit.entries, list(self._names.values()), period_of(self.log.dt))

    def description(self) -> str:
        return "\n    ".join(["designed on the process model", *self._equations()])

    def printout(self, confidence: float) -> list[str]:
        fit, texts, lines = self.fit, iter(self._equations()), []
        for i, j in np.ndindex(len(fit.entries), len(fit.entries[0])):
            others = [one[i][j] for one in fit.refits(confidence)]
            rows = ranges(fit.entries[i][j], others, period_of(self.log.dt))
            lines += [
                next(texts),
                *(f"  {name:<21}{one:>9}   ({span})" for name, one, span in rows),
            ]
        unit = "rows" if self.log.dt is True else "seconds"
        return [*lines, f"Times are in {unit}, and the ranges are for {confidence:.4g} confidence."]

    def assumptions(self) -> str:
        fit = self.fit.rows[0].fit
        slow = ", and no lag over twice the log's length" * (not fit.is_one_loop)
        is_rest_assumed = any(not (run.rested or run.may_move) for run in fit.runs)
        return (
            "It assumes a linear plant that does not change, under noise and drift like those in "
            f"the log{AT_REST * is_rest_assumed}. At frequencies that the log does not excite, the "
            f"plant is taken to be within about {2 * UNSEEN_ERROR:.0%} of the model, with no "
            f"hidden resonance{slow}."
        )

    def operating_point(self) -> ct.OperatingPoint:
        return ct.OperatingPoint(*self.fit.operating_point())

    def plants(self, stride: int, dt: Timebase) -> Iterator["ProcessPlant"]:
        # A log cannot show the loads to come. One of the control's range makes the estimator a few
        # times quicker than the usual limit on noise lets a loop be, which gave the least errors.
        exact = sampled_model(model_of(self.fit.entries), stride)
        yield ProcessPlant(exact, self.log.ranges, self.fit.noise(stride), self.log.labels, dt)

    def _samples(self, confidence: float, seed: int, stride: int) -> ProcessSamples:
        sensor = np.array([one.deviation for one in self.fit.noise(stride)])
        return ProcessSamples.of(self.fit, (self.log.ranges, sensor), confidence, seed, stride)

    def systems(self, confidence: float | None) -> list[DelaySystem]:
        def system(entries: Entries) -> DelaySystem:
            rows = [[one.scaled(period_of(self.log.dt)) for one in row] for row in entries]
            parts = ([[one.polynomials()[k] for one in row] for row in rows] for k in (0, 1))
            delays = [[one.delay for one in row] for row in rows]
            return DelaySystem(ct.tf(*parts, 0, **self._names), delays)

        return [*map(system, self.fit.refits(confidence) if confidence else [self.fit.entries])]

    def _simulated(self, run: Run, is_own: bool) -> Array:
        return self.fit.simulated(run, is_own)


@dataclass(frozen=True)
class ProcessPlant(FittedPlant):
    """A process model under a white `load` at each control, and each sensor's `noises`."""

    exact: Model
    load: Array
    noises: Sequence[NoiseFilter]
    labels: Labels
    dt: Timebase

    def noise(self, frequencies: Array) -> np.ndarray:
        responses = np.transpose([one.response(frequencies) for one in self.noises])
        return responses[..., None] * np.eye(len(self.noises))

    def white_noise(self) -> Array:
        return np.diag([max(one.roughness, one.deviation / _SLOW_NOISE) for one in self.noises])

    def sensed(self, integrands: Array, weight: Array | float, is_short: bool) -> SensedProblem:
        labels, sensor = self.labels, np.diag([one.deviation for one in self.noises])
        is_exact = chain_length(self.exact.delay) <= (
            SHORT_CHAIN if is_short else MAX_LAGGED_STATES
        )
        if is_exact:
            A, B, C, _ = with_chains(self.exact)
        else:
            A, B, C, _ = plant_of(self.exact, self.dt, labels.controls, labels.measured).plant
        motion = np.hstack([0 * C.T, A, B, B * self.load])
        F = np.block([[C @ motion, sensor], [motion, 0 * C.T]])
        labels = replace(
            labels,
            disturbances=numbered("w", len(self.load) + len(C)),
            memory=numbered("memory", len(A)),
        )
        problem = measured_problem(F, labels, integrands, weight, self.dt)
        sensed = SensedProblem.of_first_states(problem)
        return sensed if is_exact else replace(sensed, exact=self.exact)
