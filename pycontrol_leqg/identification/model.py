"""The interface that the ARX model and the process model of a log share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import control as ct
import numpy as np

from ..data.episode import Episode
from ..loop.systems import Model
from ..numerics.matrices import Array
from ..problem.delay_system import DelaySystem
from ..problem.problem import Problem, Timebase
from ..problem.sensing import SensedProblem
from ..results.diagnostics import Diagnostics
from .arx.plausible import PlantSamples
from .log import Log
from .process.plausible import ProcessSamples
from .process.record import Run, runs_of

AnySamples = PlantSamples | ProcessSamples
#: The assumption for a log with too few rows before its first step to show the plant's state.
AT_REST = ", and at rest before the first step"


class FittedPlant(ABC):
    """A model at a controller's period, with its noise. It keeps no log, so a controller can."""

    #: From the controls to the measured signals.
    exact: Model
    dt: Timebase

    @abstractmethod
    def noise(self, frequencies: Array) -> np.ndarray:
        """Return the response of the measured signals to white noise of size one."""

    @abstractmethod
    def sensed(self, integrands: Array, weight: Array | float, is_short: bool) -> SensedProblem:
        """Return the design problem. If it `is_short`, a long dead time is a Padé model."""

    def system(self) -> ct.StateSpace:
        no_integrators = np.zeros((0, len(self.exact.delay)))
        return self.sensed(no_integrators, 0.0, is_short=False).problem.plant()

    def white_noise(self) -> Array | None:
        """Return the white sensor noise that makes a control chatter as much, if that is known."""
        return None

    def state_problem(self, integrands: Array, weight: Array) -> Problem | None:
        """Return the problem that `learn_from_data` solves by state feedback, if there is one."""
        return None


class LogModel(ABC):
    """A model that was fitted to a `log`. It knows no weights and no controller."""

    log: Log
    #: Of the plausible plants that a confidence lets fail, the shares that a search may lose.
    allowed_failures: Sequence[float]

    @property
    @abstractmethod
    def diagnostics(self) -> Diagnostics: ...

    @property
    @abstractmethod
    def keywords(self) -> dict[str, Any]:
        """The keywords with which `learn_from_data` fits this model."""

    @abstractmethod
    def description(self) -> str:
        """Return a phrase on the model, for a controller's printout."""

    @abstractmethod
    def printout(self, confidence: float) -> list[str]: ...

    @abstractmethod
    def assumptions(self) -> str:
        """Return sentences on what the plausible plants take for granted."""

    @abstractmethod
    def operating_point(self) -> ct.OperatingPoint: ...

    @abstractmethod
    def plants(self, stride: int, dt: Timebase) -> Iterator[FittedPlant]:
        """Yield the plant at a period `dt` of `stride` rows, and then any simpler one."""

    @abstractmethod
    def systems(self, confidence: float | None) -> list[DelaySystem]:
        """Return the model alone, or with a `confidence` some others that fit the log."""

    @abstractmethod
    def _samples(self, confidence: float, seed: int, stride: int) -> AnySamples: ...

    @abstractmethod
    def _simulated(self, run: Run, is_own: bool) -> Array: ...

    def narrowing(self, passes: Callable[[AnySamples], bool], plants: AnySamples) -> float:
        """Estimate the factor by which the plants' spread must fall for a loop to pass."""
        return 3.0

    @property
    def obstacle(self) -> str | None:
        """The reason why no controller can be certified on this model, if there is one."""
        if misleading := [one.text for one in self.diagnostics.failed_checks if one.misleads]:
            return (
                "the log would mislead any model, so nothing is known about the real loop. "
                + misleading[0]
            )
        return None

    def plausible_plants(self, confidence: float, seed: int, stride: int = 1) -> AnySamples:
        """Draw plants that fit the log, with any range of gains that its checks found."""
        plants = self._samples(confidence, seed, stride)
        ranges = [one.gains for one in self.diagnostics.failed_checks if one.gains is not None]
        if not ranges:
            return plants
        lowest, highest = np.min(ranges, axis=0)[:, 0], np.max(ranges, axis=0)[:, 1]
        return plants.with_gains(np.column_stack([lowest, highest]), seed)

    def simulation(self, episodes: Sequence[Episode], is_own: bool) -> list[Array]:
        """Simulate each episode from its controls. If it `is_own`, it is one that was fitted."""
        runs = runs_of(episodes)
        values = np.hstack([self._simulated(run, is_own)[:, run.weight > 0] for run in runs])
        ends = np.cumsum([one.measured.shape[1] - one.unrecorded for one in episodes])
        return [
            np.pad(part, [(0, 0), (one.unrecorded, 0)], "edge")
            for one, part in zip(episodes, np.hsplit(values, ends[:-1]), strict=True)
        ]

    @cached_property
    def explained(self) -> Array:
        """The share of each measured signal's variance that the simulation explains."""
        return explained_shares(self.log.episodes, self.simulation(self.log.episodes, True))

    @property
    def _names(self) -> dict[str, list[str]]:
        labels = self.log.labels
        return {"outputs": list(labels.measured), "inputs": list(labels.controls)}


def explained_shares(episodes: Sequence[Episode], simulation: Sequence[Array]) -> Array:
    """Return 1 − var(error) / var(y) for each signal, with each run about its own mean."""
    recorded = (run.y[:, run.weight > 0] for run in runs_of(episodes))
    whole = sum(y.var(axis=1) * y.shape[1] for y in recorded)
    left = sum(
        ((one.measured - y) ** 2).sum(axis=1) for one, y in zip(episodes, simulation, strict=True)
    )
    shares: Array = 1 - np.divide(left, whole)
    return shares
