"""Plants and controllers as frequency responses: a model, or a stack of systems.

Frequencies are in radians per step, or per unit of time.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Protocol, TypeGuard

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from ..numerics.matrices import Array, Matrices
from .grid import are_integrators, boundary_points
from .response import back_substitute

PlantIndices = NDArray[np.intp]


class Responses(NamedTuple):
    """The `values` of systems, as (…, frequency, output, input), and their log `denominators`.

    The denominators are scaled so that a stable one does not wind round zero.
    """

    values: np.ndarray
    denominators: np.ndarray


class Model:
    """A system in state space, and then a `delay` on each entry, in steps or in time."""

    def __init__(self, matrices: Matrices, continuous: bool, delay: Array | float = 0.0) -> None:
        self.matrices, self.continuous = matrices, continuous
        self.delay = np.broadcast_to(delay, matrices[3].shape)

    @cached_property
    def _triangular(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        A, B, C, _ = self.matrices
        drift = A - np.eye(len(A)) * (not self.continuous)
        if not np.tril(A, -1).any():
            return drift, B, C
        drift, (units, _) = scipy.linalg.matrix_balance(drift, permute=False, separate=True)
        T, Z = scipy.linalg.rsf2csf(*scipy.linalg.schur(drift))
        return T, Z.conj().T @ (B / units[:, None]), C * units @ Z

    @property
    def poles(self) -> np.ndarray:
        """The poles as s, or as z − 1."""
        return self._triangular[0].diagonal().astype(complex)

    def __call__(self, frequencies: Array, delayed_at: Array | None = None) -> Responses:
        """Return the response in double precision, with the delays' phases at any `delayed_at`."""
        (T, B, C), D, count = self._triangular, self.matrices[3], len(frequencies)
        points = boundary_points(frequencies, self.continuous)
        X = back_substitute(np.repeat(points, D.shape[1]), T, np.tile(B + 0j, count))
        values = (C @ X).reshape(len(D), count, D.shape[1]).swapaxes(0, 1) + D
        if self.delay.any():
            phases = frequencies if delayed_at is None else delayed_at
            values = values * np.exp(-1j * phases[:, None, None] * self.delay)
        return Responses(values, log_polynomial(self.poles, frequencies, self.continuous))


def log_polynomial(poles: np.ndarray, frequencies: Array, continuous: bool) -> np.ndarray:
    """Return log Π (1 − p/z), or log Π (s − p)/(s + |p|). The `poles` are as z − 1, or as s."""
    points, sizes = boundary_points(frequencies, continuous), np.abs(poles)
    stable = np.ones(len(poles))
    if continuous:
        stable = np.where(are_integrators(poles, True), sizes.max(initial=0.0) or 1.0, sizes)
    factors = (points - poles[:, None]) / (points + stable[:, None])
    # One logarithm for every few factors saves time, and cannot underflow.
    return np.log(np.multiply.reduceat(factors, np.arange(0, len(poles), 16))).sum(axis=0)


class System(Protocol):
    """A `Model`, or a measurement."""

    @property
    def continuous(self) -> bool: ...

    @property
    def delay(self) -> Array: ...

    @property
    def poles(self) -> np.ndarray: ...

    def __call__(self, frequencies: Array, delayed_at: Array | None = None) -> Responses: ...


def is_rational(system: System) -> TypeGuard[Model]:
    """Whether it has a state-space form: a model with no dead time."""
    return isinstance(system, Model) and not system.delay.any()


class Stack(Protocol):
    """Plants of one shape and timebase. Their first inputs are the controls."""

    def __len__(self) -> int: ...

    def on_grid(self, frequencies: Array, which: slice = ...) -> Responses:
        """Return the chosen plants' responses at every frequency, as (plant, frequency, …)."""

    def at(self, which: PlantIndices, frequencies: Array) -> Responses:
        """Return the response of plant ``which[i]`` at ``frequencies[i]``."""


class ListedStack:
    """A stack of listed systems.

    Beyond the frequency `exact_to`, a delay's phase grows only as the logarithm, by `slow_rate`. A
    loop whose gain stays below one there has the same stability and the same peaks, and no longer
    has an endless ripple for a grid to follow.
    """

    def __init__(
        self, systems: Sequence[System], exact_to: float = math.inf, slow_rate: float = 0.0
    ) -> None:
        self.systems, self._exact_to, self._slow_rate = systems, exact_to, slow_rate

    def __len__(self) -> int:
        return len(self.systems)

    def _response(self, system: System, frequencies: Array) -> Responses:
        beyond = np.log(np.maximum(frequencies / self._exact_to, 1.0))
        return system(
            frequencies, np.minimum(frequencies, self._exact_to) + self._slow_rate * beyond
        )

    def on_grid(self, frequencies: Array, which: slice = slice(None)) -> Responses:
        each = (self._response(system, frequencies) for system in self.systems[which])
        return Responses(*map(np.array, zip(*each, strict=True)))

    def at(self, which: PlantIndices, frequencies: Array) -> Responses:
        order = np.argsort(which, kind="stable")
        each = (
            self._response(self.systems[one], frequencies[which == one]) for one in np.unique(which)
        )
        return Responses(
            *(np.concatenate(part)[np.argsort(order)] for part in zip(*each, strict=True))
        )
