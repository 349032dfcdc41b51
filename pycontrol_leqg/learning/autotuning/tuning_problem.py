"""What `autotune` tunes for: a log or some models, behind one interface."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import control as ct
import numpy as np
import scipy.linalg

from ...errors import InfeasibleError, ProblemError
from ...loop.systems import ListedStack, Model, Responses
from ...numerics.matrices import TINY, Array, Matrices
from ...problem.inputs import signals
from ...problem.plants import Member, Plants
from ...problem.problem import Problem, Timebase
from ...problem.sensing import SensedProblem, bare_plant, sensed_problem
from ...results.state_feedback import memory_entry, realization
from ...synthesis.output.output_solver import OutputSolver
from ...synthesis.output.two_games import TwoGames
from ...synthesis.state.state_solver import Solver
from ...synthesis.uncertain.robust_controller import ControllerSearch
from ..fitted import FittedProblem, measured_problem, problem_of
from .scores import search_grid

Track = str | Sequence[str] | None

# With over two controls a margin is dear to find, so a search takes one draw in so many.
_SAMPLE_THINNING = 3
# The slowest start crosses over at this multiple of the grid's lowest frequency, so that the grid
# shows its integral action.
_SLOWEST_START = 10.0
# The fastest crosses over at about half of Nyquist's frequency.
_FASTEST_START = 1.5
# A family starts from its middle and, with up to so many parameters, its corners.
_FEW_PARAMETERS = 4
# By default, noise may move a control by this share of what it moved in the log.
_NOISE_SHARE = 0.2
# For a model, the noise gain may be this many times the reciprocal of the plant's gain, as for a
# usual PID.
_NOISE_GAIN = 100.0
# That gain is taken below the slowest pole, and at no more than this many radians per step.
_SLOW = 0.05
# A pole this near z = 1 counts as an integrator, which rounding may have moved.
_INTEGRATING = 1e-6
# A model says nothing of its errors, and a disk margin alone allows a loop that hangs on the exact
# dead time.
_SPARE_DELAY = 0.1


class Candidate(NamedTuple):
    """A `controller` whose last states are the integrators. The applied control enters the others
    by `entry`.
    """

    controller: Matrices
    entry: Array


class Weights(NamedTuple):
    """On signals of size one. A tracked signal has the weight one. Only a design on a model, which
    is the `nominal` one, needs that of the `sensor` noise.
    """

    control: float = 1.0
    integral: float = 1.0
    untracked: float = 1.0
    sensor: float = 1.0
    nominal: int = 0


class TuningProblem:
    """`sizes` are those of [y; u], and `noise` is how white noise reaches y, by frequency."""

    dt: Timebase
    measured: tuple[str, ...]
    controls: tuple[str, ...]
    tracked: Array
    sizes: Array
    grid: Array
    responses: Responses
    noise: np.ndarray
    #: What it may give each control, unless the user says.
    usual_noise: Array
    #: A delay that the loop should stand, as a share of its response time.
    spare_delay = 0.0
    #: Other plants that fit the data.
    plant_samples: Responses | None = None
    #: For each plant that a design may be made on, its index. None for a log.
    nominal_plants: Sequence[int] = ()

    def plants(self, weights: Weights) -> list[SensedProblem]:
        """Those on which a controller is checked."""
        raise NotImplementedError

    def optimum(self, weights: Weights) -> Candidate:
        raise NotImplementedError

    def keywords(self, weights: Weights) -> dict[str, Any]:
        """Those that give the `optimum` again."""
        raise NotImplementedError

    @property
    def period(self) -> float:
        return 1.0 if self.dt is None or self.dt is True else float(self.dt)

    @property
    def speeds(self) -> tuple[float, float]:
        """The range of crossovers that a search starts from, in radians per step."""
        return _SLOWEST_START * self.grid[0], _FASTEST_START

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
        """Of the weights on y, on the integrators and on u, in their own units."""
        y, u = np.split(self.sizes**-2.0, [len(self.measured)])
        on_y = y * np.where(self.tracked.any(axis=0), 1.0, weights.untracked)
        return [on_y, weights.integral * self.tracked @ y, weights.control * u]


class LogTuningProblem(TuningProblem):
    """Designs are made on the fit that `learn_from_data` uses, and judged on the validation
    model.
    """

    def __init__(self, fitted: FittedProblem, track: Track) -> None:
        self.fitted, fit, certifier = fitted, fitted.fit, fitted.certifier
        self.measured, self.controls = fit.layout.labels.measured, fit.layout.labels.controls
        self.dt, self.sizes = fitted.solver.problem.dt, fit.deviation[fit.layout.present]
        self._track(track)
        p, m = len(self.measured), len(self.controls)
        self.usual_noise = _NOISE_SHARE * self.sizes[p:]
        plausible = None if certifier.obstacle else certifier.other_plants()
        if plausible is None:
            game = problem_of(fit, np.zeros((0, p)), 0.0, self.dt).stated
            F, noise = game.F[:, : game.n + m], fit.estimate.noise * fit.estimate.noisy[:, None]
        else:
            F, estimate = np.hstack(plausible.model(plausible.center)[:2]), certifier.model.estimate
            noise = estimate.noise * estimate.noisy[:, None]
        self._F = np.hstack([F, np.eye(len(F), p) @ noise])
        A, inputs = np.hsplit(self._F, [len(F)])
        C, D = np.eye(p, len(A)), np.zeros((p, m + p))
        self.grid = search_grid([Model((A, inputs[:, :m], C, D[:, :m]), continuous=False)])
        values, denominators = ListedStack([Model((A, inputs, C, D), False)]).on_grid(self.grid)
        self.responses, self.noise = Responses(values[..., :m], denominators), values[..., m:]
        if plausible is not None:
            searched = plausible.first(len(plausible) // (_SAMPLE_THINNING if m > 2 else 1))
            values, denominators = searched.on_grid(self.grid)
            self.plant_samples = Responses(values[..., :m].copy(), denominators)

    def model(self, integrands: Array, weight: Array | float) -> Problem:
        p = len(self.measured)
        labels = replace(
            self.fitted.fit.layout.labels,
            disturbances=signals.numbered("w", p),
            memory=signals.numbered("memory", len(self._F) - p),
        )
        return measured_problem(self._F, labels, integrands, weight, self.dt)

    def weight(self, weights: Weights) -> Array:
        """On [y; integrators; u]."""
        return np.diag(np.concatenate(self._diagonal(weights)))

    def plants(self, weights: Weights) -> list[SensedProblem]:
        return [SensedProblem.of_first_states(self.model(self.tracked, self.weight(weights)))]

    def optimum(self, weights: Weights) -> Candidate:
        problem = problem_of(self.fitted.fit, self.tracked, self.weight(weights), self.dt)
        K = problem.units.stated_K(Solver(problem).solve(math.inf).K)
        return Candidate(realization(problem, K), memory_entry(problem))

    def keywords(self, weights: Weights) -> dict[str, Any]:
        y, integrators, u = ([float(f"{w:.4g}") for w in one] for one in self._diagonal(weights))
        lags = self.fitted.fit.layout.lags
        return {"Q": y + integrators, "R": u, "integral_action": self.tracked_names, "lags": lags}


class ModelTuningProblem(TuningProblem):
    """Its noise is white, of size one, at the sensors."""

    def __init__(
        self, source: object, track: Track, require_small: Callable[[int, int, int], None]
    ) -> None:
        self.every = every = Plants(source, _discrete_plant, ControllerSearch.template.interface)
        first = every.members[0].stated
        self.dt, self.measured = first.problem.dt, first.measured
        self.controls = first.problem.labels.controls
        states = max(member.stated.hidden for member in every.members)
        require_small(len(self.measured), len(self.controls), states)
        self._track(track)
        self.members: list[Member[SensedProblem]] = []
        corners = itertools.product([0.0, 1.0], repeat=every.dimensions)
        has_corners = 0 < every.dimensions <= _FEW_PARAMETERS
        self.add([*every.members, *(every.at(np.array(one)) for one in corners if has_corners)])
        poles = np.concatenate([np.linalg.eigvals(one.stated.plant[0]) for one in self.members])
        speeds = np.abs(poles - 1)
        slow = np.searchsorted(self.grid, speeds[speeds > _INTEGRATING].min(initial=2 * _SLOW) / 2)
        self._set_sizes(np.abs(self.responses.values[:, slow]).min(axis=0))
        self._require_steady_gain()
        p = len(self.measured)
        self.usual_noise = _NOISE_GAIN * self.sizes[p:] * np.linalg.norm(1 / self.sizes[:p])
        if len(self.controls) == 1 and np.abs(poles).max() < 1 + _INTEGRATING:
            self.spare_delay = _SPARE_DELAY

    def _require_steady_gain(self) -> None:
        """Towards a zero at z = 1, the least gain falls in step with the frequency."""
        p, twice = len(self.measured), int(np.searchsorted(self.grid, 2 * self.grid[0]))
        lowest = (self.tracked / self.sizes[:p]) @ self.responses.values[:, [0, twice]]
        gains = np.linalg.svd(lowest * self.sizes[p:], compute_uv=False)[..., -1]
        for member, (first, second) in zip(self.members, gains, strict=True):
            if not first > max(0.6 * second, _INTEGRATING**2):
                raise InfeasibleError(
                    f"No constant controls hold {self.tracked_names} at any set point on "
                    f"{member.title}: its steady gain is singular. Track other signals."
                )

    def add(self, members: Sequence[Member[SensedProblem]]) -> None:
        self.members += members
        systems = [member.stated.model for member in self.members]
        self.grid = search_grid(systems)
        self.responses = ListedStack(systems).on_grid(self.grid)
        self.noise = np.eye(len(self.measured))
        # The first plant, and those with the most and the least gain.
        by_gain = np.argsort(np.log(np.abs(self.responses.values) + TINY).sum(axis=(1, 2, 3)))
        self.nominal_plants = list(dict.fromkeys([0, int(by_gain[-1]), int(by_gain[0])]))

    def _set_sizes(self, gains: Array) -> None:
        """Such that each signal has a typical gain of one to the others."""
        for kind, names, has_gain in (
            ("No control moves", self.measured, gains.any(axis=1) | ~self.tracked.any(axis=0)),
            ("Nothing measured is moved by", self.controls, gains.any(axis=0)),
        ):
            if not has_gain.all():
                raise ProblemError(f"{kind} {names[int(has_gain.argmin())]!r}.")
        y = np.where(gains.any(axis=1), gains.max(axis=1), 1.0)
        self.sizes = np.concatenate([y, 1 / (gains / y[:, None]).max(axis=0)])

    def _problem(self, member: Member[SensedProblem], weights: Weights) -> dict[str, Any]:
        (_, B, C, _), (y, integrators, u) = member.stated.plant, self._diagonal(weights)
        p = len(y)
        return {
            "Q": scipy.linalg.block_diag(C.T * y @ C, np.diag(integrators)),
            "R": np.diag(u),
            "G": B * self.sizes[p:],
            "RN": np.diag(weights.sensor * self.sizes[:p] ** 2),
            "integral_action": self.tracked_names,
        }

    def _sensed(self, member: Member[SensedProblem], weights: Weights) -> SensedProblem:
        Q, R, G, RN, _ = self._problem(member, weights).values()
        plant = member.stated
        system = plant.problem.system(plant.plant, inputs=self.controls, outputs=self.measured)
        return sensed_problem(
            system, (Q, R, None), G, None, None, self.tracked, None, RN, "current"
        )

    def plants(self, weights: Weights) -> list[SensedProblem]:
        return [self._sensed(member, weights) for member in self.members]

    def optimum(self, weights: Weights) -> Candidate:
        sensed = self._sensed(self.members[weights.nominal], weights)
        # Only the search's last controller needs the check, which would triple its time.
        if (controller := TwoGames(sensed).controller(math.inf)) is not None:
            return Candidate(controller, sensed.plant[1])
        solver = OutputSolver(sensed)
        design = solver.described(solver.solve(math.inf))
        return Candidate(design.checked.controller, design.entry)

    def keywords(self, weights: Weights) -> dict[str, Any]:
        return self._problem(self.members[weights.nominal], weights)


def _discrete_plant(plant: ct.LTI) -> SensedProblem:
    if isinstance(plant, ct.StateSpace | ct.TransferFunction) and plant.isctime(strict=True):
        raise ProblemError(
            "autotune needs a discrete-time plant, since the period limits how quick a loop can "
            "be. Pass plant.sample(dt)."
        )
    sensed = bare_plant(plant, True)
    if sensed.plant[3].any() or not sensed.hidden:
        raise ProblemError(
            "The plant answers within the sample, but a real loop measures before it acts. Sample "
            "it with a zero-order hold, and if D is still not zero, multiply it by a delay of one "
            "step: control.tf(1, [1, 0], plant.dt)."
        )
    return sensed
