"""The tuning problem for a log."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..certification.certifier import Certifier
from ..errors import ProblemError
from ..identification.model import AnySamples, FittedPlant, LogModel
from ..loop.systems import Responses
from ..numerics.matrices import Array
from ..problem.problem import period_of
from ..problem.sensing import SensedProblem
from ..results.state_feedback import memory_entry, realization
from ..synthesis.state.state_solver import Solver
from .tuning_problem import Candidate, Track, TuningProblem, Weights, lqg_candidate

# With over two controls a margin is dear to find, so a search takes one draw in so many.
_SAMPLE_THINNING = 3
# By default, noise may move a control by this share of its range in the log.
_NOISE_SHARE = 0.1
# A period may differ from a multiple of the log's by this share, as a clock is never exact.
_CLOCK_ERROR = 0.01


class LogTuningProblem(TuningProblem):
    """A `plant` of a log's model, with any other `plants` that fit the log.

    Designs are made on a Padé model of any long dead time, and judged on the exact one.
    """

    def __init__(
        self, certifier: Certifier, plant: FittedPlant, plants: AnySamples | None, track: Track
    ) -> None:
        self.certifier, self.model, self.plant = certifier, certifier.model, plant
        log, m = self.model.log, len(self.model.log.labels.controls)
        self.dt, self.measured, self.controls = plant.dt, log.labels.measured, log.labels.controls
        self.sizes, self.usual_noise = log.sizes, _NOISE_SHARE * log.ranges
        self._track(track)
        self.set_plants([self.plant.exact], plants.resonances() if plants else ())
        self.noise, self.usual_sensor_noise = self.plant.noise(self.grid), self.plant.white_noise()
        if plants:
            searched = plants.first(len(plants) // (_SAMPLE_THINNING if m > 2 else 1))
            values, denominators = searched.on_grid(self.grid)
            self.plant_samples = Responses(values[..., :m].copy(), denominators)
            self.allowed_failures = self.model.allowed_failures

    def plants(self, weights: Weights) -> list[SensedProblem]:
        return [self.plant.sensed(self.tracked, self.weight(weights), is_short=True)]

    def optimum(self, weights: Weights) -> Candidate:
        problem = self.plant.state_problem(self.tracked, self.weight(weights))
        if problem is None:
            return lqg_candidate(self.plants(weights)[0])
        K = problem.units.stated_K(Solver(problem).solve(math.inf).K)
        return Candidate(realization(problem, K), memory_entry(problem))

    def weight(self, weights: Weights) -> Array:
        """Return the cost's weight on [y; integrators; u]."""
        return np.diag(np.concatenate(self._diagonal(weights)))

    def keywords(self, weights: Weights) -> dict[str, Any] | None:
        if self.certifier.stride > 1:
            return None
        y, integrators, u = ([float(f"{w:.4g}") for w in one] for one in self._diagonal(weights))
        costs = {"Q": y + integrators, "R": u, "integral_action": self.tracked_names}
        return costs | self.model.keywords


def log_problems(
    model: LogModel, confidence: float, track: Track, dt: float | None
) -> Iterator[LogTuningProblem]:
    """Yield the problem on each of the model's plants. Only the first has plausible plants."""
    stride = 1 if dt is None else _stride(dt, period_of(model.log.dt))
    certifier = Certifier(model, confidence, stride=stride)
    for place, plant in enumerate(model.plants(stride, dt or model.log.dt)):
        plants = None if place or model.obstacle else certifier.other_plants()
        yield LogTuningProblem(certifier, plant, plants, track)


def _stride(dt: float, logged: float) -> int:
    stride = max(round(dt / logged), 1)
    if abs(dt / logged / stride - 1) > _CLOCK_ERROR:
        raise ProblemError(
            f"dt must be a whole multiple of the log's period, {logged:.6g}, as the log says "
            f"nothing of the times in between. The nearest is dt={stride * logged:.6g}."
        )
    return stride
