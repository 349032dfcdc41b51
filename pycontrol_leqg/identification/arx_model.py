"""A log's ARX model, which one pass over the data fits."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import control as ct
import numpy as np

from ..certification.checks.log_checks import check_log, check_state_log
from ..data.block import Block
from ..data.episode import Episode
from ..data.stream import Stream
from ..data.trajectories import Data
from ..errors import DataError, log_fallback
from ..loop.systems import ListedStack, Model
from ..numerics.matrices import Array, spectral_radius
from ..problem.delay_system import DelaySystem
from ..problem.inputs.signals import Labels, numbered
from ..problem.problem import Problem, Timebase, period_of
from ..problem.sensing import SensedProblem
from ..problem.statement import measured_problem
from ..results.diagnostics import Diagnostics
from .accounts.rule import corrected
from .arx.fit import AIC, Fit, LinearRegression
from .arx.layout import Layout, largest_order
from .arx.plausible import PlantSamples, held_for, sample_plants
from .arx.reduction import ReducedArx
from .arx.regressors import Memory, rows_at_rest
from .arx.validation import Inconclusive, Outcome, ValidationFit, ValidationModel
from .log import Log, keeping
from .model import AT_REST, AnySamples, FittedPlant, LogModel
from .process.record import Run

#: What stands for w in place of a recorded one: a matrix on the measured signals, or a name.
Disturbance = Array | Literal["controls", "residual"] | None

# So many plausible plants are shown, and set the accuracy of the reduced model.
_SHOWN = 24
# So many of its poles are printed.
_PRINTED_POLES = 12
# For advice, the plants' spread is narrowed by each of these factors in turn.
_NARROWINGS = 2.0, 3.3, 10.0
# A fit is nearly exact if each residual is under this share of the dither's effect in one step.
_SMALL = 0.1
# A mode is not the fit's own if it grows by this factor more in each step.
_FASTER = 1.01

_NEARLY_EXACT = (
    "The fit is nearly exact, and what it leaves is not noise, as with a simulator's nonlinearity. "
    "If the signals are the whole state, say so with Trajectories(..., full_state=True)."
)


@dataclass(frozen=True, eq=False)
class ArxModel(LogModel):
    """The `fit` that designs use, and the longer validation model that judges them.

    For a record that is longer than its excerpt, that model was `streamed` with the fit.
    """

    log: Log
    fit: Fit
    streamed: ValidationFit | None = None
    disturbance: Disturbance = None

    allowed_failures = 0.4, 0.8

    @classmethod
    def of(cls, data: Data, progress: bool) -> "ArxModel":
        """Choose the lags, keep the episodes for a process model, and correct what they show."""
        kept: list[Episode] = []
        model = cls._with_best_lags(Stream(keeping(data, kept), progress))
        log = replace(model.log, kept=kept)
        episodes, corrections = corrected(kept, log.labels) if log.is_small else (kept, [])
        if not corrections:
            return replace(model, log=log)
        model = cls._with_best_lags(Stream(episodes))
        return replace(model, log=replace(model.log, kept=episodes, corrections=corrections))

    @classmethod
    def _with_best_lags(cls, stream: Stream) -> "ArxModel":
        return cls.read(stream, Layout(stream.labels, largest_order(stream.labels, stream.head)))

    @classmethod
    def read(
        cls,
        stream: Stream,
        layout: Layout,
        automatic: bool = True,
        offset: bool = True,
        observers: Iterable[Callable[[Block], None]] = (),
        is_validated: bool = True,
    ) -> "ArxModel":
        """Fit the layout's lags, or if `automatic` at most so many. `observers` get each block."""
        head, tail = stream.head, stream.tail()
        linear, streamed = LinearRegression(layout, head, automatic), None
        for observe in observers:
            observe(head)
        every, second = [linear.add, *observers], next(tail, None)
        if second and is_validated and not (stream.full_state and layout.lags == 1):
            lags = _lags_to_expect(linear, layout, offset) if automatic else layout.lags
            streamed = ValidationFit(head, layout.labels, offset, lags)
            every.append(streamed.add)
        for block in itertools.chain([second] if second else [], tail):
            for observe in every:
                observe(block)
        excerpt = stream.excerpt() if second else head
        fit = linear.best_fit(excerpt, offset)
        sizes = fit.deviation[fit.layout.present]
        return cls(Log(layout.labels, stream.dt, excerpt, sizes, stream.full_state), fit, streamed)

    def with_lags(self, lags: int | None) -> "ArxModel":
        """Fit the excerpt again with other lags, or with None for the automatic choice."""
        labels, excerpt = self.log.labels, self.log.excerpt
        layout = Layout(labels, lags or largest_order(labels, excerpt))
        fit = LinearRegression(layout, excerpt, not lags).best_fit(excerpt, self.fit.offset)
        return ArxModel(self.log, fit, None, self.disturbance)

    @property
    def G(self) -> Array | None:
        """The matrix by which the stated disturbance enters the measured signals."""
        if not isinstance(self.disturbance, str):
            return self.disturbance
        if self.disturbance == "controls":
            return self.fit.steady_entry
        return self.fit.estimate.real_noise if self.fit.recorded_disturbance else None

    def problem(self, integrands: Array, weight: Array | float) -> Problem:
        return self.fit.problem(integrands, weight, self.log.dt, self.G)

    @property
    def is_state(self) -> bool:
        """Whether the fit is of one lag, on signals that are said to be the whole state."""
        return self.log.full_state and self.fit.layout.lags == 1

    @cached_property
    def _outcome(self) -> Outcome:
        log, lags = self.log, self.fit.layout.lags
        if self.is_state:
            return ValidationModel.of_state(self.fit)
        fit = self.streamed or ValidationFit(log.excerpt, log.labels, self.fit.offset, lags)
        outcome = fit.conclude(log.excerpt, lags)
        if not self._leaves_no_noise(outcome):
            return outcome
        return Inconclusive(f"{_NEARLY_EXACT} {getattr(outcome, 'reason', '')}".strip())

    def _leaves_no_noise(self, outcome: Outcome) -> bool:
        """Whether one lag is nearly exact, and more lags only follow a residual that grows.

        The nonlinearity of a simulator does that, in episodes that drift from an equilibrium.
        """
        fit, m = self.fit, self.fit.layout.m
        own = 1 / np.linalg.norm(fit.estimate.inverse_factor[:, :m], axis=0)
        effects = np.linalg.norm(fit.steady_entry * own, axis=1) / fit.estimate.samples**0.5
        residuals = np.linalg.norm(fit.estimate.real_noise, axis=1)
        if fit.layout.lags > 1 or not residuals.any() or (residuals > _SMALL * effects).any():
            return False
        if isinstance(outcome, Inconclusive):
            return True
        longer = spectral_radius(outcome.memory.realization(outcome.coefficients, m)[0])
        return longer > max(spectral_radius(fit.matrices()[0]), 1.0) * _FASTER

    @property
    def validation(self) -> ValidationModel:
        """The longer model, which exists unless there is an `obstacle`."""
        assert isinstance(self._outcome, ValidationModel)
        return self._outcome

    @cached_property
    def diagnostics(self) -> Diagnostics:
        log, memory = self.log, getattr(self._outcome, "memory", Memory(1))
        if self.is_state:
            failed_checks = check_state_log(log.excerpt, log.labels)
        else:
            failed_checks = check_log(log.excerpt, log.labels, memory)
        return replace(
            self.fit.diagnostics(log.excerpt), failed_checks=(*log.corrections, *failed_checks)
        )

    @property
    def obstacle(self) -> str | None:
        if (obstacle := super().obstacle) or not isinstance(self._outcome, Inconclusive):
            return obstacle
        return (
            "the data cannot show that the model is adequate, so nothing is known about the "
            f"real loop. {self.diagnostics.finding_texts or self._outcome.reason}"
        )

    @property
    def keywords(self) -> dict[str, Any]:
        return {"lags": self.fit.layout.lags}

    def description(self) -> str:
        return f"designed on an ARX model with {self.fit.layout.lags} lag(s)"

    def assumptions(self) -> str:
        model = self.validation
        if self.is_state:
            return (
                "It assumes that the signals are the whole state, measured without noise, of a "
                "linear plant that does not change, under white Gaussian noise."
            )
        averages = " and slow averages" * bool(model.memory.time_constants)
        is_rest_assumed = bool(averages and rows_at_rest(self.log.excerpt, self.fit.layout.p).any())
        return (
            "It is a large-sample statement, and assumes a linear plant that does not change, "
            f"under filtered white noise like that in the log{AT_REST * is_rest_assumed}. The "
            f"plants are ARX models with {model.memory.lags} lags{averages}, and a memory of up "
            f"to {model.examined} steps was examined."
        )

    def operating_point(self) -> ct.OperatingPoint:
        return self.fit.operating_point()

    def _samples(self, confidence: float, seed: int, stride: int) -> PlantSamples:
        return replace(sample_plants(self.validation, confidence, seed), stride=stride, G=self.G)

    def narrowing(self, passes: Callable[[AnySamples], bool], plants: AnySamples) -> float:
        assert isinstance(plants, PlantSamples)
        noise = self.validation.estimate.definite_noise
        enough = (k for k in _NARROWINGS[:-1] if passes(plants.shrunk(1 / k, plants.center, noise)))
        return next(enough, _NARROWINGS[-1])

    def plants(self, stride: int, dt: Timebase) -> Iterator["ArxPlant"]:
        """Yield any validation model, and then the fit.

        The first may have a slow unstable mode that a zero all but cancels, which nothing controls.
        """
        p, m = self.fit.layout.p, self.fit.layout.m

        def plant(A: Array, B: Array, noise: Array) -> ArxPlant:
            G = _summed_noise(A, np.eye(len(A), p) @ noise, stride)
            exact = Model((*held_for(A, B, stride), np.eye(p, len(A)), np.zeros((p, m))), False)
            return ArxPlant(exact, G, self.log.labels, dt, self.fit if stride == 1 else None)

        if not self.obstacle:
            model = self.validation
            yield plant(*model.memory.realization(model.coefficients, m), model.estimate.real_noise)
        yield plant(*self.fit.matrices()[:2], self.fit.estimate.real_noise)

    def _others(self, confidence: float) -> list[Model]:
        plants = (
            () if self.obstacle else self.plausible_plants(confidence, 1).first(_SHOWN).systems()
        )
        return list(plants)

    @cached_property
    def reduced(self) -> ReducedArx:
        return ReducedArx.of(self.fit, self._others(0.95))

    def systems(self, confidence: float | None) -> list[DelaySystem]:
        each = self._others(confidence) if confidence else [self.reduced]
        return [DelaySystem(ct.ss(*one.matrices, self.log.dt, **self._names), 0) for one in each]

    def _simulated(self, run: Run, is_own: bool) -> Array:
        point = self.operating_point()
        y, u = run.y - point.states[:, None], run.u - point.inputs[:, None]
        simulated: Array = self.reduced.simulated(y, u, self.log.sizes[: len(y)])
        return simulated + run.y - y

    def printout(self, confidence: float) -> list[str]:
        A, log = self.reduced.matrices[0], self.log
        poles = np.log(np.linalg.eigvals(A) + 0j) / period_of(log.dt)
        shown = sorted(poles[(poles.imag >= 0) & np.isfinite(poles)], key=abs)
        texts = [f"{s.real:.3g}" + f" ± {s.imag:.3g}j" * bool(s.imag) for s in shown]
        lines = [
            f"This is the ARX model with {self.fit.layout.lags} lag(s), reduced to {len(A)} "
            f"state(s), at dt = {log.dt}.",
            f"Its poles, as s = log(z) / dt: {', '.join(texts[:_PRINTED_POLES])}"
            + ", ..." * (len(texts) > _PRINTED_POLES),
        ]
        rows = max(one.measured.shape[1] for one in log.episodes)
        if (stretch := self.reduced.stretch(rows)) < rows:
            lines.append(f"It is unstable, so its simulation starts anew every {stretch} rows.")
        return lines


def _lags_to_expect(linear: LinearRegression, layout: Layout, offset: bool) -> int:
    """Return twice the lags that the head asks for, as the whole record may ask for more."""
    try:
        return min(2 * linear.fit(offset, AIC).layout.lags, layout.lags)
    except DataError as error:
        log_fallback("The first rows give no fit, so the validation model starts at one lag", error)
        return 1


@dataclass(frozen=True)
class ArxPlant(FittedPlant):
    """An ARX model whose white noise enters the state by G, with any `fit` at the same period."""

    exact: Model
    G: Array
    labels: Labels
    dt: Timebase
    fit: Fit | None

    def noise(self, frequencies: Array) -> np.ndarray:
        A, _, C, _ = self.exact.matrices
        model = Model((A, self.G, C, np.zeros((len(C), self.G.shape[1]))), continuous=False)
        return ListedStack([model]).on_grid(frequencies).values

    def sensed(self, integrands: Array, weight: Array | float, is_short: bool) -> SensedProblem:
        A, B, C, _ = self.exact.matrices
        labels = replace(
            self.labels,
            disturbances=numbered("w", self.G.shape[1]),
            memory=numbered("memory", len(A) - len(C)),
        )
        problem = measured_problem(np.hstack([A, B, self.G]), labels, integrands, weight, self.dt)
        return SensedProblem.of_first_states(problem)

    def state_problem(self, integrands: Array, weight: Array) -> Problem | None:
        return self.fit.problem(integrands, weight, self.dt) if self.fit else None


def _summed_noise(A: Array, G: Array, steps: int) -> Array:
    """Return a factor of Σ AᵏG (AᵏG)ᵀ over so many steps, by the binary digits of their number."""
    total, power = G, A
    for digit in bin(steps)[3:]:
        total, power = np.hstack([total, power @ total]), power @ power
        if digit == "1":
            total, power = np.hstack([G, A @ total]), A @ power
        total = np.linalg.qr(total.T)[1].T
    return total
