"""The process model of a whole log, and the other models that fit it."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.special import ndtri

from ...loop.systems import Model
from ...numerics.matrices import Array
from .entry import Entry
from .model_error import ModelError
from .noise_filter import NoiseFilter, fit_noise
from .order_search import Request
from .record import (
    Run,
    liveliest,
    longest_runs,
    resolution,
    stride_for,
    with_kinks_discounted,
    without_spikes,
)
from .signal_fit import RowFit
from .simulation import simulate
from .structure_choice import RowChoice, RowChooser

Entries = tuple[tuple[Entry, ...], ...]

# No signal is taken to be known better than this share of its range, as no real one is.
_NOISE_FLOOR = 1e-4
# A fit to averaged rows is made again on finer ones, unless the plant takes so many to respond.
_RESOLVED = 4.0
# Below so many rows averaging hides little, and any long stride is for a slow sensor.
_LONG_LOG = 20_000
# The best structure is fitted so many times again, to its own simulation with fresh noise.
_REFITS = 12
# Its rivals share as many refits, if they are within this of the best AIC.
_RIVAL = 6.0
# That noise is this many times as large as the log's, so that the extremes of so few refits lie
# beyond the central 95% of many. That takes 1.2, and the rest is for an imperfect noise filter.
_SPREAD = 1.3
# A refit starts near its optimum, and needs only so many steps.
_REFIT_STEPS = 8
# Averaging rounds off the start of a response, which moves a dead time by this share of a stride.
_AVERAGING_BIAS = 0.02


@dataclass(frozen=True)
class ProcessFit:
    """A process model, whose `rows` were fitted to averages of `stride` rows of the log.

    The `request` is in those averaged rows.
    """

    runs: Sequence[Run]
    rows: Sequence[RowChoice]
    stride: int
    floors: Array
    request: Request
    _refits: dict[float, list[Entries]] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, runs: Sequence[Run], request: Request) -> "ProcessFit":
        runs = [without_spikes(run) for run in longest_runs(runs)]
        floors = _NOISE_FLOOR * np.ptp(np.hstack([run.y for run in runs]), axis=1)
        stride, is_long = stride_for(runs), sum(map(len, runs)) >= _LONG_LOG
        while True:
            record = liveliest([run.averaged(stride) for run in runs])
            if is_long and stride > 1:
                record = [with_kinks_discounted(run, floors) for run in record]
            asked = replace(
                request, delays=None if request.delays is None else request.delays / stride
            )
            rows = [RowChooser(record, *pair, asked).choice() for pair in enumerate(floors)]
            fit = cls(runs, rows, stride, floors, asked)
            quickest = min(max(map(onset, row)) for row in fit.entries)
            # The record must still hold the slowest lag.
            slowest = max(min(one.times[0], len(runs[0]) / 4) for row in fit.entries for one in row)
            finer = int(max(quickest / _RESOLVED / 2, slowest / _RESOLVED**5, 1)) | 1
            is_resolved = quickest > _RESOLVED * stride or finer > stride // 2
            if is_resolved or not is_long:
                return fit
            stride = finer

    def _in_rows(self, fits: Sequence[RowFit]) -> Entries:
        return tuple(tuple(one.scaled(self.stride) for one in fit.entries) for fit in fits)

    @cached_property
    def entries(self) -> Entries:
        return self._in_rows([row.best for row in self.rows])

    def refits(self, confidence: float) -> list[Entries]:
        """Fit the model and its rivals again, to their own simulations with fresh noise.

        A normal distribution would not do, as a dead time trades against a small lag along a curve.
        """
        if confidence in self._refits:
            return self._refits[confidence]
        rng = np.random.default_rng(0)
        spread = _SPREAD * ndtri((1 + confidence) / 2) / ndtri(0.975)

        def refitted(row: RowChoice) -> list[RowFit]:
            other = row.plain or row
            least = min(one.aic for one in (other.best, *other.rivals))
            rivals = [one for one in other.rivals if one.aic < least + _RIVAL]
            rivals = [other.best] * (other is not row or not rivals) + rivals
            limits = other.fit.limits.for_refits(other.best.entries)
            rivals = [other.fit.improved(one.row, None, _REFIT_STEPS, limits) for one in rivals]
            found = [*_refits(row, [row.best], spread, rng), *_refits(other, rivals, spread, rng)]
            # Each signal's errors are its own, so one's rivals must not always meet another's.
            return found if row is self.rows[0] else [found[k] for k in rng.permutation(len(found))]

        each = zip(*map(refitted, self.rows), strict=True)
        refits = with_timing_errors(map(self._in_rows, each), _AVERAGING_BIAS * (self.stride - 1))
        return self._refits.setdefault(confidence, refits)

    @cached_property
    def model_errors(self) -> list[ModelError]:
        return [ModelError.of(row.fit, row.best, self.stride) for row in self.rows]

    @cached_property
    def errors(self) -> list[Array]:
        """The errors of the simulation, in each run."""
        return [run.y - self.simulated(run, is_own=True) for run in self.runs]

    def simulated(self, run: Run, is_own: bool) -> Array:
        """Simulate a run. One that is not the fit's own may start from any state."""
        return np.array(
            [
                simulate(row, run, signal, self.rows[signal].moving or not is_own).values
                for signal, row in enumerate(self.entries)
            ]
        )

    def noise(self, stride: int) -> list[NoiseFilter]:
        """Fit each signal's noise, as a controller meets it that reads one row in `stride`."""
        thinned = [
            Run(error, run.u, run.weight).part(slice(None, None, stride))
            for run, error in zip(self.runs, self.errors, strict=True)
        ]
        thinned = [run for run in liveliest(thinned) if run.weight.any()]
        filters = []
        for signal, floor in enumerate(self.floors):
            errors = [run.y[signal, run.weight > 0] for run in thinned]
            noise = fit_noise(errors, floor)
            # In a loop the last count toggles, however seldom it did in the log.
            least = self.resolutions[signal] / math.sqrt(12)
            filters.append(replace(noise, size=noise.size * max(least / noise.roughness, 1)))
        return filters

    @cached_property
    def resolutions(self) -> list[float]:
        """Each sensor's count, or about zero if it does not round."""
        recorded = np.hstack([run.y[:, run.weight > 0] for run in self.runs])
        return [*map(resolution, recorded)]

    def operating_point(self) -> tuple[Array, Array]:
        """Return the equilibrium nearest the longest run's mean, in standard deviations."""
        run, p = self.runs[0], len(self.rows)
        signals = np.hstack([np.vstack([one.y, one.u]) for one in self.runs])
        mean, sizes = signals.mean(axis=1), signals.std(axis=1)
        balance, levels = np.eye(p, len(mean)), np.zeros(p)
        for signal, row in enumerate(self.entries):
            _, level, slope = simulate(row, run, signal, self.rows[signal].moving)
            balance[signal, p:] = [-steady_gain(one) for one in row]
            levels[signal] = balance[signal, p:] @ run.u[:, 0] + level
            if not row[0].poles.all():
                # An integrator rests at any level, under the control that stops its ramp.
                balance[signal, signal], levels[signal] = 0.0, levels[signal] - level + slope
        scaled = balance * sizes
        norms = np.linalg.norm(scaled, axis=1)
        step = np.linalg.lstsq(
            scaled / norms[:, None], (levels - balance @ mean) / norms, rcond=None
        )[0]
        return (mean + step * sizes)[:p], (mean + step * sizes)[p:]


def _refits(
    row: RowChoice, starts: list[RowFit], spread: float, rng: np.random.Generator
) -> Iterator[RowFit]:
    """Fit the `starts` in turn to their own simulations, with noise of so many times the log's."""
    fit, limits = row.fit, row.fit.limits.for_refits(row.best.entries)
    for turn, one in enumerate((starts * _REFITS)[:_REFITS]):
        # The noise comes in opposite pairs, which centers so few refits.
        if turn % 2 == 0:
            noise = fit.noise.size * rng.standard_normal(len(one.residual))
        noise = -noise * (fit.weight > 0)
        yield fit.improved(
            one.row, fit.target - one.residual + spread * noise, _REFIT_STEPS, limits
        )


def with_timing_errors(models: Iterable[Entries], rows: float) -> list[Entries]:
    """Shift the models' dead times in turn by nothing, by so many `rows`, and by minus that."""
    return [
        tuple(tuple(replace(one, delay=max(one.delay + shift, 0)) for one in row) for row in model)
        for model, shift in zip(models, itertools.cycle([0, rows, -rows]))
    ]


def steady_gain(entry: Entry) -> float:
    """Return the steady gain or, with an integrator, the slope of the ramp after a step."""
    return float(entry.numerator[0] / np.prod(-entry.poles[entry.poles != 0]).real)


def onset(entry: Entry) -> float:
    """Return the dead time plus every lag but the slowest, which limits a loop's speed."""
    return entry.delay + float(entry.times[1:].sum())


def model_of(entries: Entries) -> Model:
    """Return the entries as one continuous model with dead times."""
    p, m, every = len(entries), len(entries[0]), [one for row in entries for one in row]
    A, B, C, _ = (
        scipy.linalg.block_diag(*blocks)
        for blocks in zip(*(one.matrices() for one in every), strict=True)
    )
    B, C = B @ np.tile(np.eye(m), (p, 1)), np.repeat(np.eye(p), m, axis=1) @ C
    delays = np.reshape([one.delay for one in every], (p, m))
    return Model((A, B, C, np.zeros((p, m))), True, delays)
