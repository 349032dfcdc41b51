"""A gain that may use only some signals."""

import contextlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import ProblemError
from ..numerics.matrices import Array
from .inputs import arguments
from .problem import Problem
from .sensing import SensedProblem
from .units import StatedGain

# A gain may push the state this many times as hard as the plant's own fastest motion.
_FASTEST = 1e5
# The descent holds a matrix for each control, over the signals that it may use. These take 1 GB.
_MAX_METRIC = 3 * 10**7


@dataclass(frozen=True)
class Structure:
    """The gain u = −K (sensors @ x + through @ u) in stated units, with K zero outside `free`."""

    problem: Problem
    sensors: Array
    through: Array
    free: NDArray[np.bool_]

    def __post_init__(self) -> None:
        size = int((self.free.sum(axis=1) ** 2).sum())
        if size > _MAX_METRIC:
            raise ProblemError(
                f"The gain has {self.free.sum():,} free entries, which is too many to tune: the "
                f"squares of each control's count add up to {size:,}, and the limit is "
                f"{_MAX_METRIC:,}. Free fewer, or without a structure use leqg."
            )

    @classmethod
    def on_states(cls, problem: Problem, structure: ArrayLike | None) -> "Structure":
        n, m = problem.stated.n, problem.stated.m
        return cls(problem, np.eye(n), np.zeros((n, m)), _mask(structure, m, n, "states"))

    @classmethod
    def on_measurements(cls, sensed: SensedProblem, structure: ArrayLike | None) -> "Structure":
        game, known = sensed.problem.stated, len(sensed.integrands)
        if sensed.sensors[:, game.w].any():
            raise ProblemError(
                "The disturbance feeds straight into the measurements (Dyw is not zero), and a "
                "static gain would pass that noise on unfiltered. Set that block of D to zero, "
                "give the sensor a lag, or use output_feedback."
            )
        sensors = np.vstack([sensed.sensors, np.eye(known, len(game.W), k=sensed.hidden)])
        free = _mask(structure, game.m, len(sensors), "measurements")
        # A gain on noiseless measurements cannot react to the present w.
        problem = replace(sensed.problem, stated=replace(game, full_information=False))
        return cls(problem, sensors[:, : game.n], sensors[:, game.u], free)

    @cached_property
    def is_unrestricted(self) -> bool:
        plain = (
            np.array_equal(self.sensors, np.eye(self.problem.stated.n)) and not self.through.any()
        )
        return bool(plain and self.free.all())

    def gain(self, entries: Array) -> Array:
        K = np.zeros(self.free.shape)
        K[self.free] = entries
        return K

    def on_state(self, K: Array) -> StatedGain:
        """Return the same feedback as a gain on the whole state."""
        if self.through.any():
            K = np.linalg.solve(np.eye(len(K)) + K @ self.through, K)
        return StatedGain(K @ self.sensors)

    def is_practical(self, entries: Array) -> bool:
        """Whether a gain is small enough to search on.

        With free control the best may be infinite.
        """
        K = self.gain(entries)
        with contextlib.suppress(np.linalg.LinAlgError):
            pushed = self.problem.balanced.B @ self.problem.units.balanced_K(self.on_state(K))
            return bool(self.is_unrestricted or np.abs(pushed).max() < _FASTEST)
        return False

    def chain(self, K: Array) -> tuple[Array, Array]:
        """Return factors by which a change in K changes `on_state`: ``left @ change @ right``."""
        if not self.through.any():
            return np.eye(len(K)), self.sensors
        return np.linalg.inv(
            np.eye(len(K)) + K @ self.through
        ), self.sensors - self.through @ self.on_state(K)


def _mask(structure: ArrayLike | None, controls: int, signals: int, kind: str) -> NDArray[np.bool_]:
    if structure is None:
        return np.ones((controls, signals), dtype=bool)
    layout = f"controls by {kind} (integrators included)"
    given = arguments.matrix(structure, "structure", controls, signals, layout)
    if not np.isin(given, (0, 1)).all() or not given.any():
        raise ProblemError("structure must be True or False for each entry, and True for some.")
    return given == 1
