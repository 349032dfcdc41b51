"""The kinds of controller that can be tuned: a gain with a structure, and one with states."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from ...game.verify import Solution, evaluate_policy
from ...loop.sweep import Sweep
from ...numerics.matrices import Array, Matrices, decay_rates, steady_state
from ...numerics.structured_gain import Blocks, scalar_block_bounds
from ...problem.checked_loop import CheckedLoop, checked_loop
from ...problem.closed_loop import ClosedLoop
from ...problem.gain_structure import Structure
from ...problem.plants import Interface
from ...problem.problem import Problem
from ...problem.sensing import SensedProblem
from ...problem.units import StatedGain
from ...results.state_feedback import realization
from .channel import Channel
from .curvature import DENSE_UP_TO

Plant = TypeVar("Plant")
Proof = TypeVar("Proof")

# Integral action alone is tried at these shares of the plant's slowest pole. A resonance allows one
# of about its damping.
_LOW_GAIN_SHARES = 0.3 * 0.2 ** np.arange(7)
# The quick bound on μ is seldom this factor above the best.
_ROUGH = 1.1


class Template(ABC, Generic[Plant, Proof]):
    """The rule by which a gain K makes a controller for a `Plant`, and is checked."""

    @abstractmethod
    def sensed(self, plant: Plant) -> SensedProblem:
        """Return the real plant, whatever the discount."""

    @abstractmethod
    def nominal(self, plant: Plant, K: Array) -> Channel:
        """Return the channel from w to the cost output."""

    @abstractmethod
    def at_controls(self, plant: Plant, K: Array) -> Channel:
        """Return the channel whose norm gives the disk margin."""

    @abstractmethod
    def free(self, plants: Sequence[Plant], K: Array, finite: bool) -> NDArray[np.bool_]:
        """Mark the entries that may move, given whether the cost is `finite`."""

    @abstractmethod
    def controller(self, plant: Plant, K: Array) -> Matrices: ...

    @abstractmethod
    def checked(self, plant: Plant, K: Array, gamma: float) -> Proof | None: ...

    @abstractmethod
    def integral_only(self, plant: Plant, K: Array, gain: Array) -> Array:
        """Return a gain shaped as K, whose only feedback is u = −`gain` times the integrators."""

    def low_gains(self, plant: Plant, K: Array) -> Iterator[Array]:
        """Yield no feedback or, with integrators, integral action alone at ever lower gains.

        By E. J. Davison's "Multivariable tuning regulators", one of those suits any stable plant.
        """
        sensed = self.sensed(plant)
        (A, B, C, D), integrands = sensed.plant, sensed.integrands
        if not len(integrands):
            yield self.integral_only(plant, K, np.zeros((B.shape[1], 0)))
            return
        poles = sensed.model.poles
        if (decay_rates(poles, sensed.model.continuous) > 0).all():
            steady = D + C @ steady_state(A + np.eye(len(A)) * sensed.model.continuous, B)
            for rate in np.abs(poles).min() * _LOW_GAIN_SHARES:
                yield self.integral_only(plant, K, rate * np.linalg.pinv(integrands @ steady))

    def interface(self, plant: Plant) -> Interface:
        sensed = self.sensed(plant)
        return Interface(sensed.problem.dt, sensed.problem.labels.controls, sensed.measured)

    def is_disturbed(self, plant: Plant) -> bool:
        return True

    def has_finite_cost(self, plant: Plant, K: Array) -> bool:
        loop = ClosedLoop(self.sensed(plant), self.controller(plant, K)).problem.stated
        return not (loop.continuous and loop.W[loop.w, loop.w].any())


@dataclass(frozen=True)
class StaticPlant:
    """A `structure` on the plant's states or, with `outputs`, on that problem's measurements."""

    structure: Structure
    outputs: SensedProblem | None = None

    @classmethod
    def on_states(cls, problem: Problem) -> "StaticPlant":
        return cls(Structure.on_states(problem, None))


class GainTemplate(Template[StaticPlant, Solution]):
    def sensed(self, plant: StaticPlant) -> SensedProblem:
        return plant.outputs or SensedProblem.of_first_states(plant.structure.problem.real)

    def is_disturbed(self, plant: StaticPlant) -> bool:
        return plant.structure.problem.is_disturbed

    def nominal(self, plant: StaticPlant, K: Array) -> Channel:
        return Channel.of_structure(plant.structure)

    def at_controls(self, plant: StaticPlant, K: Array) -> Channel:
        return Channel.at_controls(plant.structure)

    def free(self, plants: Sequence[StaticPlant], K: Array, finite: bool) -> NDArray[np.bool_]:
        return plants[0].structure.free

    def integral_only(self, plant: StaticPlant, K: Array, gain: Array) -> Array:
        return np.pad(gain, ((0, 0), (K.shape[1] - gain.shape[1], 0))) * plant.structure.free

    def controller(self, plant: StaticPlant, K: Array) -> Matrices:
        if plant.outputs is None:
            return realization(plant.structure.problem.real, StatedGain(K))
        # A structured gain has the integrators after the measurements.
        return _with_integrators(plant.outputs, np.roll(K, len(plant.outputs.integrands), axis=1))

    def checked(self, plant: StaticPlant, K: Array, gamma: float) -> Solution | None:
        problem = plant.structure.problem
        gain = problem.units.balanced_K(plant.structure.on_state(K))
        return evaluate_policy(problem.game(gamma), gain, expected=True)


class Start(NamedTuple):
    """A gain. For a controller with states, `entry` is how the applied control enters them."""

    K: Array
    entry: Array | None = None

    @classmethod
    def of_system(cls, system: Array, controls: int) -> "Start":
        """Return the start for [A B entry; C D 0], without the rows of the integrators."""
        return cls(-system[:, :-controls], system[:-controls, -controls:])


def _with_integrators(sensed: SensedProblem, K: Array) -> Matrices:
    game, (added, p) = sensed.problem.stated, sensed.integrands.shape
    own, system = len(K) - game.m, 0.0 - K
    carried = np.eye(added, own + added, k=own) * (not game.continuous)
    step = np.vstack([system[:own], np.hstack([carried, sensed.integrands])])
    return step[:, :-p], step[:, -p:], system[own:, :-p], system[own:, -p:]


class ControllerTemplate(Template[SensedProblem, CheckedLoop]):
    """A controller with states, whose K is minus its [A B; C D] less the integrators' rows."""

    def sensed(self, plant: SensedProblem) -> SensedProblem:
        return plant

    def nominal(self, plant: SensedProblem, K: Array) -> Channel:
        return Channel.with_memory(plant, len(K) - plant.problem.stated.m)

    def at_controls(self, plant: SensedProblem, K: Array) -> Channel:
        m = plant.problem.stated.m
        return replace(self.nominal(plant.at_controls(), K), blocks=Blocks.scalars(m), uncertain=m)

    def free(self, plants: Sequence[SensedProblem], K: Array, finite: bool) -> NDArray[np.bool_]:
        m, p = plants[0].problem.stated.m, len(plants[0].sensors)
        free, own = np.ones(K.shape, dtype=bool), np.arange(len(K) - m)
        if K.size > DENSE_UP_TO:
            # Most entries of A only change the coordinates.
            free[np.ix_(own, own)] = np.abs(own[:, None] - own) <= 1
        for plant in plants:
            game = plant.problem.stated
            if plant.predictor:
                free[-m:, -p:] = False
            elif finite and game.continuous:
                # Noise that went straight to a priced control would make the cost infinite.
                priced, noisy = game.W[game.u, game.u].any(axis=1), plant.sensors[:, game.w].any(1)
                passes = np.outer(priced, noisy)
                free[-m:, -p:] &= ~(passes.any() if plant.sensors[:, game.u].any() else passes)
        return free

    def integral_only(self, plant: SensedProblem, K: Array, gain: Array) -> Array:
        """Return integral action alone, with any stable states of its own kept for a descent."""
        own, continuous, low = len(K) - len(gain), plant.model.continuous, K.copy()
        low[own:] = 0.0
        low[own:, own : own + gain.shape[1]] = gain
        poles = np.linalg.eigvals(-K[:own, :own] - np.eye(own) * (not continuous))
        if not (decay_rates(poles, continuous) > 0).all():
            rates = np.abs(poles) + np.abs(plant.model.poles).min()
            low[:own, :own] = np.diag(rates if continuous else -np.exp(-rates))
        return low

    def controller(self, plant: SensedProblem, K: Array) -> Matrices:
        return _with_integrators(plant, K)

    def checked(self, plant: SensedProblem, K: Array, gamma: float) -> CheckedLoop | None:
        return checked_loop(ClosedLoop(plant, self.controller(plant, K)), gamma)


def has_margin(
    sensed: SensedProblem, controller: Matrices, disk: float, scales: Array | None = None
) -> bool:
    """Check the disk margin, on the loop at the controls with these constant scales.

    Without them, it is the check's sweep, with the best scales at each frequency.
    """
    if scales is None:
        sweep = sensed.loop(controller).disk_sweep
        rough = Sweep(sweep.response, partial(scalar_block_bounds, matters=None))
        return rough.meets(1 / disk) or (rough.meets(_ROUGH / disk) and sweep.meets(1 / disk))
    return checked_loop(ClosedLoop(sensed.at_controls(scales), controller), 1 / disk) is not None
