"""The least-squares fit of one signal's entries, through a given noise filter.

The numerators, the offsets and any initial states enter linearly, and are solved for inside the
search, as in Golub and Pereyra's variable projection.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from operator import attrgetter

import numpy as np
import scipy.fft
from scipy.optimize import least_squares

from ...numerics.matrices import TINY, Array
from ...numerics.regression import coefficients
from .entry import Denominator, Entry, Orders, free_responses, power_responses
from .noise_filter import NoiseFilter
from .pole_limits import PoleLimits
from .record import Run
from .simulation import forced_response

Row = tuple[Denominator, ...]

# A dead time is at most this share of the longest step,
_LATEST = 0.9
# or this share of the record.
_LATEST_OF_MANY = 0.15
# A finite difference takes this step in a logarithm, well above the rounding in a projection.
_DIFFERENCE = 1e-5
# A search ends once a step lowers the deviance by less than this, which no choice would notice.
_DEVIANCE_TOLERANCE = 0.03
# Without a noise filter the errors are correlated, and count as only so many rows.
_INDEPENDENT_ROWS = 50
# It has at most so many steps, unless it is given fewer.
_STEPS = 30
# The first fit tries time constants this factor apart.
_TIME_RATIO = 2.0


@dataclass(frozen=True)
class RowFit:
    """One signal's fit, with its whitened `residual`, and −2 log likelihood as `deviance`."""

    row: Row
    entries: tuple[Entry, ...]
    residual: Array
    deviance: float
    parameters: int

    @property
    def aic(self) -> float:
        return self.deviance + 2 * self.parameters

    @property
    def bic(self) -> float:
        return self.deviance + math.log(len(self.residual)) * self.parameters

    def response(self, run: Run) -> Array:
        return forced_response(self.entries, run)


deviance_of = attrgetter("deviance")
bic_of = attrgetter("bic")


class SignalFit:
    """The fit of one `signal` in the `runs`, whose noise is taken to be at least the `floor`.

    If `moving`, each run that can has an initial state. Its first rows are then left out while they
    respond to controls from before the log, as they do for so long an `unknown_past`. Dead times
    that are `fixed` are not searched.
    """

    def __init__(
        self,
        runs: Sequence[Run],
        signal: int,
        floor: float,
        noise: NoiseFilter,
        moving: bool,
        fixed: bool,
        unknown_past: int = 0,
    ) -> None:
        self.runs, self.noise, self.floor, self._fixed = runs, noise, floor, fixed
        self._settings = signal, moving, unknown_past
        self._moves = [moving and run.may_move for run in runs]
        self._skips = [
            unknown_past * (moves and run.lead < unknown_past < len(run) // 4)
            for run, moves in zip(runs, self._moves, strict=True)
        ]
        self._weights = [np.sqrt(run.weight) for run in runs]
        for weight, skip in zip(self._weights, self._skips, strict=True):
            weight[np.argmax(weight > 0)] *= noise.share
            weight[: skip and skip + len(noise.polynomial)] = 0.0
        self.controls = [noise.whitened(run.u - run.u[:, :1]) for run in runs]
        self._offsets = [noise.whitened(np.ones((1, len(run)))) for run in runs]
        self.target = np.concatenate(
            [noise.whitened(run.y[signal] - run.y[signal, 0]) for run in runs]
        )
        self.weight, self._ends = np.concatenate(self._weights), np.cumsum([*map(len, runs)])
        self.target *= self.weight
        self._counted_rows = self.weight.dot(self.weight)
        self.length = max(map(len, runs))
        self.is_one_loop = len(runs[0].y) == len(runs[0].u) == 1
        self.limits = PoleLimits.of(self.length, self.is_one_loop)
        holds = [np.diff(np.append(run.changes, len(run))).max(initial=0) for run in runs]
        self._latest = max(_LATEST * max(holds), _LATEST_OF_MANY * self.length)
        self._simulated: dict[tuple[int, Denominator], Array] = {}

    def with_noise(self, noise: NoiseFilter) -> "SignalFit":
        signal, moving, past = self._settings
        return SignalFit(self.runs, signal, self.floor, noise, moving, self._fixed, past)

    def whitened(self, columns: Sequence[Array]) -> Array:
        """Whiten and weigh each run's `columns`, and lay them end to end."""
        return np.hstack([*map(self.noise.whitened, columns)]) * self.weight

    def by_run(self, values: Array) -> list[Array]:
        return np.split(values, self._ends[:-1], axis=-1)

    def deviance(self, residual: Array) -> float:
        variance = residual @ residual / self._counted_rows + self.floor**2
        return float(self._counted_rows * math.log(variance))

    def _responses(self, control: int, entry: Denominator) -> Array:
        """Return an entry's regressors. They are cached, as a finite difference moves one entry."""
        if (found := self._simulated.pop((control, entry), None)) is None:
            poles, count = entry.poles, entry.structure.zeros + 1
            each = [power_responses(poles, entry.delay, count, u[control]) for u in self.controls]
            found = np.hstack(each) * self.weight
        self._simulated[control, entry] = found
        if len(self._simulated) > 2 * len(self.controls[0]):
            del self._simulated[next(iter(self._simulated))]
        return found

    def _starts(self, row: Row) -> list[Array]:
        """Return each run's regressors for its offset and any initial state."""
        found = []
        for columns, weight, moves, skip in zip(
            self._offsets, self._weights, self._moves, self._skips, strict=True
        ):
            if moves:
                poles = np.concatenate([one.poles for one in row])
                times = np.maximum(np.arange(len(weight), dtype=float) - skip, 0)
                columns = np.vstack([columns, self.noise.whitened(free_responses(poles, times))])
            found.append(columns * weight)
        return found

    def without_starts(self, row: Row, signals: Array) -> Array:
        """Return the residuals of those whitened `signals` on the runs' offsets and free modes."""
        parts = self.by_run(signals)
        return np.hstack(
            [
                part - coefficients(starts, part) @ starts
                for part, starts in zip(parts, self._starts(row), strict=True)
            ]
        )

    def at(self, row: Row, target: Array | None = None) -> RowFit:
        residual, found = self._solved(row, self.target if target is None else target)
        numerators = np.split(found, np.cumsum([one.structure.zeros + 1 for one in row])[:-1])
        entries = (
            Entry(one.poles, own, one.delay) for one, own in zip(row, numerators, strict=True)
        )
        count = len(found) + sum(len(one.logs) + (not self._fixed) for one in row)
        count += sum(self._moves) * sum(one.structure.poles for one in row)
        return RowFit(row, tuple(entries), residual, self.deviance(residual), count)

    def _solved(self, row: Row, target: Array) -> tuple[Array, Array]:
        signals = np.vstack([*(self._responses(*pair) for pair in enumerate(row)), target])
        left = self.without_starts(row, signals)
        found = coefficients(left[:-1], left[-1])
        return left[-1] - found @ left[:-1], found

    def strongest_first(self, fit: RowFit) -> list[int]:
        """Order the controls by effect, so that no weak entry makes up for a strong one."""
        responses = [
            entry.numerator @ self._responses(*pair)
            for entry, pair in zip(fit.entries, enumerate(fit.row), strict=True)
        ]
        return np.argsort(-np.var(responses, axis=1)).tolist()

    def single_lags(self, delays: Sequence[float]) -> RowFit:
        """Fit a first-order lag to each entry, trying a few time constants at every dead time."""
        count = math.ceil(math.log(4 * self.length, _TIME_RATIO))
        times = np.geomspace(0.5, 2 * self.length, count)
        # After a pulse, an integrator stays where any of those lags would sink back.
        times = np.union1d(times, max(self.limits.longest / 2, times[-1]))
        lags = [Denominator(Orders(1), (math.log(time),), 0.0) for time in times]
        rows = [tuple(replace(lag, delay=delay) for delay in delays) for lag in lags]
        best = min(map(self.at, rows), key=deviance_of)
        for control in () if self._fixed else self.strongest_first(best):
            rows = [
                self._delayed((*best.row[:control], lag, *best.row[control + 1 :]), control)
                for lag in lags
            ]
            best = min([best, *map(self.at, rows)], key=deviance_of)
        return self.improved(best.row)

    def _delayed(self, row: Row, control: int) -> Row:
        """Give that entry its best whole dead time, by a correlation that tries them all."""
        known = [self._responses(*pair) for pair in enumerate(row) if pair[0] != control]
        left = self.without_starts(row, np.vstack([*known, self.target]))
        left = left[-1] - coefficients(left[:-1], left[-1]) @ left[:-1]
        shifts, size = max(int(self._latest), 1), scipy.fft.next_fast_len(2 * self.length, True)
        products, energies = np.zeros((2, shifts))
        for u, part, weight, starts in zip(
            self.controls,
            self.by_run(left),
            self._weights,
            self._starts(row),
            strict=True,
        ):
            x = power_responses(row[control].poles, 0.0, 1, u[control])[0]
            later = np.vstack([weight, part, np.linalg.qr(starts.T)[0].T]) * weight
            earlier = scipy.fft.rfft([x**2, x], size).conj()[np.minimum(np.arange(len(later)), 1)]
            sums = scipy.fft.irfft(scipy.fft.rfft(later, size) * earlier, size)
            energy, product, *taken = sums[:, :shifts]
            products += product
            energies += energy - np.square(taken).sum(axis=0)
        shift = np.argmax(products**2 / (np.abs(energies) + 1e-9 * energies.max() + TINY))
        return *row[:control], replace(row[control], delay=float(shift)), *row[control + 1 :]

    def improved(
        self,
        row: Row,
        target: Array | None = None,
        steps: int = _STEPS,
        limits: Sequence[PoleLimits] = (),
    ) -> RowFit:
        """Fit the poles and dead times from this start, within any narrower `limits`."""
        limits = limits or [self.limits] * len(row)
        target = self.target if target is None else target
        units = [
            max(one.delay, 1 / np.abs(one.poles).max(initial=1 / self.length), 1.0) for one in row
        ]
        ends = np.cumsum([len(one.logs) + (not self._fixed) for one in row])

        def row_at(point: Array) -> Row:
            values = point.tolist()
            return tuple(
                replace(
                    one,
                    logs=own.kept(one.structure, values[first : first + len(one.logs)]),
                    delay=one.delay if self._fixed else unit * values[end - 1],
                )
                for one, own, unit, first, end in zip(
                    row, limits, units, [0, *ends], ends, strict=False
                )
            )

        @lru_cache(1)
        def residual_at(*point: float) -> Array:
            return self._solved(row_at(np.array(point)), target)[0] / size

        def slopes(point: Array) -> Array:
            here = residual_at(*point)
            moved = [residual_at(*one) for one in point + _DIFFERENCE * np.eye(len(point))]
            return (np.array(moved) - here).T / _DIFFERENCE

        start, low, high = np.hstack([*map(self._bounds, row, limits, units)])
        if not len(start):
            return self.at(row, target)
        size = float(np.linalg.norm(self._solved(row, target)[0])) + self.floor
        found = least_squares(
            lambda point: residual_at(*point),
            # From exactly on a bound, the search would take no step away from it.
            start.clip(low + 100 * _DIFFERENCE, high - 100 * _DIFFERENCE),
            slopes,
            (low, high),
            ftol=_DEVIANCE_TOLERANCE / (len(target) if self.noise.pole < 1 else _INDEPENDENT_ROWS),
            xtol=_DIFFERENCE / 10,
            gtol=None,
            max_nfev=steps,
        )
        return self.at(row_at(found.x), target)

    def _bounds(self, entry: Denominator, limits: PoleLimits, unit: float) -> Array:
        """Return the start, the lowest and the highest value of each parameter."""
        poles = np.vstack([entry.logs, limits.bounds(entry.structure)])
        delays = np.array([[entry.delay], [0.0], [max(self._latest, 1.0)]]) / unit
        return poles if self._fixed else np.hstack([poles, delays])
