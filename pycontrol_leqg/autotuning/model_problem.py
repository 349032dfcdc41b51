"""The tuning problem for one or more models or measured responses."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import control as ct
import numpy as np
import scipy.linalg

from ..errors import InfeasibleError, ProblemError
from ..loop.measured import Measured
from ..loop.systems import Model
from ..numerics.matrices import TINY, Array, Matrices, decay_rates
from ..problem.dead_time import SHORT_CHAIN, chain_length, steps_of, with_chains
from ..problem.delay_system import DelaySystem, with_timebase
from ..problem.inputs.transfer_functions import python_control_form
from ..problem.loop_plant import AnyPlant, PlantModel, bare_plant, plant_of, sampled_system
from ..problem.plants import Member, PlantFamily, Plants
from ..problem.problem import period_of
from ..problem.sensing import SensedProblem, sensed_problem
from ..synthesis.uncertain.robust_controller import ControllerSearch
from .scores import rates_of
from .tuning_problem import Candidate, Track, TuningProblem, Weights, lqg_candidate

# A family starts from its middle and, with up to so many parameters, its corners.
_FEW_PARAMETERS = 4
# For a model, the noise gain may be this many times the reciprocal of the plant's gain, as for a
# usual PID.
_NOISE_GAIN = 100.0
# That gain is taken below the slowest pole, and at no more than this many radians per step.
_SLOW = 0.05
# A pole this near z = 1 counts as an integrator, as rounding moves a double one by 1e-8.
_INTEGRATING = 1e-7
# A steady gain this far below the plant's typical gain is rounding.
_SINGULAR = 1e-12
# A model says nothing of its errors, and a disk margin alone allows a loop that hangs on the exact
# dead time.
_SPARE_DELAY = 0.1
# A plant with feedthrough has a stand-in without, by a lag this many times quicker than its poles.
_QUICKER = 100.0


class ModelTuningProblem(TuningProblem):
    """The tuning problem for models, under white sensor noise of size one."""

    def __init__(
        self,
        source: object,
        track: Track,
        dt: float | None,
        require_small: Callable[[int, int, int], None],
    ) -> None:
        state = partial(_plant_at, dt, isinstance(source, PlantFamily))
        self.every = every = Plants(source, state, ControllerSearch.template.interface)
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
        self.slowest_rate = min(map(_slowest_rate, self.systems))
        slow = np.searchsorted(self.grid, self.slowest_rate / 2)
        self._set_sizes(np.abs(self.responses.values[:, slow]).min(axis=0))
        self._require_steady_gain()
        p = len(self.measured)
        self.usual_noise = _NOISE_GAIN * self.sizes[p:] * np.linalg.norm(1 / self.sizes[:p])
        if len(self.controls) == 1 and not any(map(_grows, self.systems)):
            self.spare_delay = _SPARE_DELAY

    @property
    def systems(self) -> list[PlantModel]:
        return [member.stated.judged for member in self.members]

    def _require_steady_gain(self) -> None:
        """Raise if the steady gain is singular, so that the least gain falls with the frequency."""
        p, twice = len(self.measured), int(np.searchsorted(self.grid, 2 * self.grid[0]))
        lowest = (self.tracked / self.sizes[:p]) @ self.responses.values[:, [0, twice]]
        gains = np.linalg.svd(lowest * self.sizes[p:], compute_uv=False)[..., -1]
        for member, (first, second) in zip(self.members, gains, strict=True):
            if not first > max(0.6 * second, _SINGULAR):
                raise InfeasibleError(
                    f"No constant controls hold {self.tracked_names} at any set point on "
                    f"{member.title}: its steady gain is singular. Track other signals."
                )

    def add(self, members: Sequence[Member[SensedProblem]]) -> None:
        self.members += members
        systems = self.systems
        self.set_plants(systems)
        if measured := [system for system in systems if isinstance(system, Measured)]:
            self.doubtful = np.array([system.doubtful(self.grid) for system in measured])
        self.noise = np.eye(len(self.measured))
        # The first plant, and those with the most and the least gain.
        by_gain = np.argsort(np.log(np.abs(self.responses.values) + TINY).sum(axis=(1, 2, 3)))
        self.nominal_plants = list(dict.fromkeys([0, int(by_gain[-1]), int(by_gain[0])]))

    def _set_sizes(self, gains: Array) -> None:
        """Scale the signals so that each has a typical gain of one to the others."""
        for kind, names, has_gain in (
            ("No control moves", self.measured, gains.any(axis=1) | ~self.tracked.any(axis=0)),
            ("Nothing measured is moved by", self.controls, gains.any(axis=0)),
        ):
            if not has_gain.all():
                raise ProblemError(f"{kind} {names[int(has_gain.argmin())]!r}.")
        y = np.where(gains.any(axis=1), gains.max(axis=1), 1.0)
        self.sizes = np.concatenate([y, 1 / (gains / y[:, None]).max(axis=0)])

    def _problem(self, plant: Matrices, weights: Weights) -> dict[str, Any]:
        (_, B, C, _), (y, integrators, u) = plant, self._diagonal(weights)
        p = len(y)
        return {
            "Q": scipy.linalg.block_diag(C.T * y @ C, np.diag(integrators)),
            "R": np.diag(u),
            "G": B * self.sizes[p:],
            "RN": np.diag(weights.sensor * self.sizes[:p] ** 2),
            "integral_action": self.tracked_names,
        }

    def _sensed(self, member: Member[SensedProblem], weights: Weights) -> SensedProblem:
        Q, R, G, RN, _ = self._problem(member.stated.plant, weights).values()
        plant = member.stated
        system = plant.problem.system(plant.plant, inputs=self.controls, outputs=self.measured)
        sensed = sensed_problem(
            system, (Q, R, None), G, None, None, self.tracked, None, RN, "current"
        )
        return replace(sensed, exact=plant.exact)

    def plants(self, weights: Weights) -> list[SensedProblem]:
        return [self._sensed(member, weights) for member in self.members]

    def optimum(self, weights: Weights) -> Candidate:
        return lqg_candidate(self._sensed(self.members[weights.nominal], weights))

    def keywords(self, weights: Weights) -> dict[str, Any] | None:
        member = self.members[weights.nominal]
        if member.stated.exact:
            return None
        if not isinstance(member.given, ct.TransferFunction):
            return self._problem(member.stated.plant, weights)
        # Q and G must refer to the states that the user's own control.ss gives.
        plant = python_control_form(member.given)
        if plant is not None and member.given.dt == 0 and self.dt:
            plant = with_chains(Model(plant, True), self.dt)
        return None if plant is None else self._problem(plant, weights)


def _slowest_rate(system: PlantModel) -> float:
    """Return the slowest pole's rate, integrators aside.

    For a measured response, it is the frequency at which the phase has moved by 45°.
    """
    if isinstance(system, Measured):
        values = system.values.reshape(len(system.values), -1)
        moved = np.abs(np.angle(values * values[0].conj())).max(axis=1) > math.pi / 4
        return float(system.frequencies[moved.argmax() if moved.any() else -1])
    if system.continuous:
        return min(rates_of([system]))
    rates = np.append(np.abs(system.poles), 1 / max(system.delay.max(), 0.5 / _SLOW))
    return float(rates[rates > _INTEGRATING].min(initial=2 * _SLOW))


def _grows(system: PlantModel) -> bool:
    unit = max(rates_of([system])) if system.continuous else 1.0
    growth = -decay_rates(system.poles, system.continuous)
    return isinstance(system, Model) and growth.max(initial=0.0) > _INTEGRATING * unit


def _plant_at(dt: float | None, is_of_family: bool, plant: AnyPlant) -> SensedProblem:
    """Return the plant as a controller with the period `dt` meets it."""
    plant = with_timebase(plant, dt) if isinstance(plant, DelaySystem) else plant
    if isinstance(plant, DelaySystem) and (dt or plant.dt) and not is_of_family:
        period = period_of(plant.dt or dt)
        if chain_length(steps_of(plant.delay, period)) <= SHORT_CHAIN:
            plant = plant.sample(period)
    sensed = bare_plant(plant, dt or True)
    names, own = (sensed.problem.labels.controls, sensed.measured), sensed.problem.dt
    if dt and own == 0:
        sensed = plant_of(sampled_system(sensed.judged, dt), dt, *names)
    elif dt and not math.isclose(dt, period_of(own)):
        raise ProblemError(f"The plant is sampled at {own}, so dt cannot be {dt:g}. Leave it out.")
    if not sensed.plant[3].any() and sensed.hidden:
        return sensed
    if sensed.problem.dt != 0:
        raise ProblemError(
            "The plant responds within the sample, but a real loop measures before it acts. Sample "
            "it with a zero-order hold, and if D is still not zero, multiply it by a delay of one "
            "step: control.tf(1, [1, 0], sampled.dt)."
        )
    if not sensed.hidden:
        raise ProblemError(
            "The plant is a plain gain, so no loop is too quick. Add its lag or dead time."
        )
    (A, B, C, D), rate = sensed.plant, _QUICKER * max(rates_of([sensed.judged]))
    identity = np.eye(len(C))
    lagged = (
        np.block([[A, 0 * C.T], [rate * C, -rate * identity]]),
        np.vstack([B, rate * D]),
        np.hstack([0 * C, identity]),
        0 * D,
    )
    return replace(plant_of(Model(lagged, True), 0, *names), exact=sensed.judged)
