"""The interface that the tuning problems for a log and for models share."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import ProblemError
from ..loop.systems import ListedStack, Responses, System
from ..numerics.matrices import Array, Matrices
from ..problem.inputs import signals
from ..problem.problem import Timebase, period_of
from ..problem.sensing import SensedProblem
from ..synthesis.output.output_solver import OutputSolver
from ..synthesis.output.two_games import TwoGames
from .scores import delay_followed_to, rates_of, search_grid

Track = str | Sequence[str] | None

# The slowest start crosses over at this multiple of the grid's lowest frequency, so that the grid
# shows its integral action.
_SLOWEST_START = 10.0
# The fastest crosses over at about half of Nyquist's frequency.
_FASTEST_START = 1.5
# In continuous time it does so at this multiple of the fastest pole, as the usual noise allows.
_BEYOND_THE_POLES = 100.0


class Candidate(NamedTuple):
    """A controller whose last states are integrators, with the applied control's `entry`."""

    controller: Matrices
    entry: Array


class Weights(NamedTuple):
    """LQG weights on signals of size one, beside a weight of one on each tracked signal."""

    control: float = 1.0
    integral: float = 1.0
    untracked: float = 1.0
    sensor: float = 1.0
    nominal: int = 0


class TuningProblem:
    """The plants to tune for, with their responses on a grid of frequencies.

    `sizes` are the scales of [y; u], and `noise` is how white noise reaches y, by frequency.
    Frequencies are in radians per step or, in continuous time, per unit of time.
    """

    dt: Timebase
    measured: tuple[str, ...]
    controls: tuple[str, ...]
    tracked: Array
    sizes: Array
    grid: Array
    responses: Responses
    noise: np.ndarray
    #: The default limit on the standard deviation that noise gives each control.
    usual_noise: Array
    #: The sensor noise that this limit assumes, if it is not `noise`.
    usual_sensor_noise: Array | None = None
    #: The rate of the plant's slowest lag, where it is known.
    slowest_rate = 1.0
    _fastest = _FASTEST_START
    #: A delay that the loop should stand, as a share of its response time.
    spare_delay = 0.0
    #: Other plants that fit the data.
    plant_samples: Responses | None = None
    #: Shares of the samples that the confidence lets fail. A search tries each in turn.
    allowed_failures: Sequence[float] = ()
    #: For each plant that a design may be made on, its index. None for a log.
    nominal_plants: Sequence[int] = ()
    #: From this place on the grid, a dead time's phase is not followed, and the worst is assumed.
    any_phase_from: int | None = None
    #: For measured plants, the size of the response that the data does not resolve.
    doubtful: Array | None = None

    def plants(self, weights: Weights) -> list[SensedProblem]:
        """Return the plants on which a controller is checked."""
        raise NotImplementedError

    def optimum(self, weights: Weights) -> Candidate:
        raise NotImplementedError

    def keywords(self, weights: Weights) -> dict[str, Any] | None:
        """Return the keywords that give the `optimum` again, if a user can state its plant."""
        raise NotImplementedError

    @property
    def period(self) -> float:
        return period_of(self.dt)

    @property
    def continuous(self) -> bool:
        return self.dt == 0

    @property
    def speeds(self) -> tuple[float, float]:
        """The range of crossovers that a search starts from."""
        return _SLOWEST_START * self.grid[0], self._fastest

    def set_plants(self, systems: Sequence[System], more: Array | tuple[()] = ()) -> None:
        """Set the grid, with any `more` frequencies, and the systems' responses on it."""
        self.grid, followed = np.union1d(search_grid(systems), more), delay_followed_to(systems)
        self.responses = ListedStack(systems, followed).on_grid(self.grid)
        # A continuous loop whose gain does not fall would stand no delay at all.
        if followed < self.grid[-1] or self.continuous:
            self.any_phase_from = int(np.searchsorted(self.grid[:-1], followed))
        delay = max(system.delay.min() for system in systems)
        fastest = _BEYOND_THE_POLES * max(rates_of(systems)) if self.continuous else _FASTEST_START
        self._fastest = min(fastest, 2 / delay) if delay else fastest

    def crossovers(self, ratio: float) -> Array:
        """Return the starts' crossovers, that `ratio` apart, and the same at any sampling rate."""
        low, high = (math.log(speed / self.slowest_rate, ratio) for speed in self.speeds)
        powers = np.arange(math.floor(low), math.ceil(high))
        return np.append(self.slowest_rate * ratio**powers, self.speeds[1])

    @property
    def tracked_names(self) -> list[str]:
        return [self.measured[index] for index in self.tracked.argmax(axis=1)]

    def _track(self, track: Track) -> None:
        p, m = len(self.measured), len(self.controls)
        if track is None and p > m:
            raise ProblemError(
                f"{m} control(s) cannot hold all of {list(self.measured)} at set points. Name "
                f"those to hold, as in track={list(self.measured[:m])}."
            )
        names = np.ravel(np.array(self.measured if track is None else track, dtype=object))
        if not (names.size and all(isinstance(name, str) for name in names)):
            raise ProblemError(f"track must name some of {list(self.measured)}, not {track!r}.")
        try:
            self.tracked = signals.integrated_signals(names.tolist(), self.measured, m)
        except ProblemError as error:
            raise ProblemError(str(error).replace("integral_action", "track")) from None

    def _diagonal(self, weights: Weights) -> list[Array]:
        """Return the diagonal weights on y, on the integrators and on u, in their own units."""
        y, u = np.split(self.sizes**-2.0, [len(self.measured)])
        on_y = y * np.where(self.tracked.any(axis=0), 1.0, weights.untracked)
        return [on_y, weights.integral * self.tracked @ y, weights.control * u]


def lqg_candidate(sensed: SensedProblem) -> Candidate:
    # Only the search's last controller needs the check, which would triple its time.
    if (controller := TwoGames(sensed).controller(math.inf)) is not None:
        return Candidate(controller, sensed.plant[1])
    solver = OutputSolver(sensed)
    design = solver.described(solver.solve(math.inf))
    return Candidate(design.checked.controller, design.entry)
