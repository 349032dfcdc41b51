"""One entry of a process model: its parameters, its poles, and its exact simulation."""

import cmath
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from ...numerics.matrices import Array, Matrices

# An integrator is simulated as this pole, which no record can tell from it.
_INTEGRATOR = -1e-15
# A start is taken to ring with at least this damping, or a resonance would be made up to explain a
# periodic disturbance.
_FREE_DAMPING = 0.2
# Equal poles are moved this share apart, so that their partial fractions exist.
_APART = 1e-5


class Orders(NamedTuple):
    """The numbers of an entry's poles and zeros. One pole is at zero if it `integrates`."""

    poles: int
    zeros: int = 0
    integrates: bool = False


@dataclass(frozen=True)
class Denominator:
    """An entry's poles and dead time, as the parameters of a search.

    The `logs` are those of a time and a damping for each pair of poles, which may be real or
    complex, and then of any single pole's time constant. An integrator has that `leak`.
    """

    structure: Orders
    logs: tuple[float, ...]
    delay: float
    leak: float = 0.0

    @classmethod
    def near(cls, structure: Orders, poles: np.ndarray, delay: float) -> "Denominator":
        """Return the denominator with those poles, beside any integrator."""
        real = sorted(-1 / pole.real for pole in poles if not pole.imag)
        pairs = [(1 / abs(pole), -pole.real / abs(pole)) for pole in poles if pole.imag > 0]
        while len(real) > 1:
            # Only the poles of a pair can turn complex, and the nearest two are the likeliest to.
            at = int(np.argmin(np.diff(np.log(real))))
            first, second = real.pop(at), real.pop(at)
            pairs.append((time := math.sqrt(first * second), (first + second) / 2 / time))
        return cls(structure, tuple(np.log([*np.ravel(pairs), *real]).tolist()), delay)

    @property
    def lags(self) -> np.ndarray:
        """The poles other than an integrator."""
        values, poles = [*map(math.exp, self.logs)], []
        for time, damping in zip(values[::2], values[1::2], strict=False):
            root = damping + cmath.sqrt(damping**2 - 1 or _APART**2)
            poles += [-root / time, -(root.conjugate() if root.imag else 1 / root) / time]
        poles += [-1 / time for time in values[len(poles) :]]
        for index in range(1, len(poles)):
            if min(abs(one / poles[index] - 1) for one in poles[:index]) < _APART:
                poles[index] *= 1 + 3 * index * _APART
        return np.array(poles, dtype=complex)

    @cached_property
    def poles(self) -> np.ndarray:
        return np.append(self.lags, -self.leak) if self.structure.integrates else self.lags


@dataclass(frozen=True)
class Entry:
    """The transfer function e^(−delay·s) Σ numerator[k] sᵏ / Π (s − pole)."""

    poles: np.ndarray
    numerator: Array
    delay: float

    def scaled(self, unit: float) -> "Entry":
        """Return the entry with every time multiplied by that `unit`."""
        powers = np.arange(len(self.numerator)) - len(self.poles)
        return Entry(self.poles / unit, self.numerator * unit ** (1.0 * powers), self.delay * unit)

    @property
    def structure(self) -> Orders:
        return Orders(len(self.poles), len(self.numerator) - 1, not self.poles.all())

    def polynomials(self) -> tuple[Array, Array]:
        """Return numerator and denominator, highest power first. The lowest pole term is one."""
        size = np.prod(-self.poles[self.poles != 0]).real
        return self.numerator[::-1] / size, np.poly(self.poles).real / size

    @property
    def damping(self) -> float:
        """The least damping ratio of any pole."""
        return float(np.cos(np.angle(-self.poles[self.poles != 0])).min(initial=1.0))

    @property
    def times(self) -> Array:
        """The time constants, from the longest. That of an integrator is inf."""
        return np.sort(1 / np.abs(self.poles))[::-1]

    def response(self, u: Array) -> Array:
        return self.numerator @ power_responses(self.poles, self.delay, len(self.numerator), u)

    def matrices(self) -> Matrices:
        """Return a companion form of the entry without its delay, whose states have like sizes."""
        n, rates = len(self.poles), np.sort(np.abs(self.poles))
        rates[0] = rates[0] or (rates[1] if n > 1 else 1 / max(self.delay, 1.0))
        units = np.cumprod(rates) / rates[0]
        A = np.vstack([np.eye(n, k=1)[:-1], -np.poly(self.poles).real[:0:-1]])
        C = np.pad(self.numerator, (0, n - len(self.numerator)))[None] * units
        gain = rates[-1] * units[-1]
        B = np.eye(n, 1, 1 - n) * rates[-1]
        return A * units / units[:, None], B, C / gain, np.zeros((1, 1))


def _distinct(poles: np.ndarray) -> Iterator[tuple[int, complex | float]]:
    """Yield each real pole, and one of each complex pair."""
    for index, pole in enumerate(poles.tolist()):
        if pole.imag >= 0:
            yield index, pole if pole.imag else pole.real or _INTEGRATOR


def power_responses(poles: np.ndarray, delay: float, count: int, u: Array) -> Array:
    """Simulate sᵏ e^(−delay·s) / Π (s − pole) for k < `count`, on a held `u` from rest.

    Each pole is a filter of its own, as a polynomial would lose the digits of slow ones.
    """
    whole, responses = math.floor(delay), np.zeros((count, len(u)))
    if whole >= len(u):
        return responses
    residues = 1 / (poles[:, None] - poles + np.eye(len(poles))).prod(axis=1)
    for index, pole in _distinct(poles):
        total, newer = np.expm1([pole, pole * (1 + whole - delay)]) / pole
        mode = lfilter([0, newer, total - newer], [1, -np.exp(pole)], u[: len(u) - whole])
        weights = residues[index] * pole ** np.arange(count)
        responses[:, whole:] += (
            np.outer(2 * weights, mode).real if pole.imag else np.outer(weights.real, mode)
        )
    return responses


def free_responses(poles: np.ndarray, times: Array) -> Array:
    """Return the modes that, with a constant, span any free response. Each starts at zero."""
    rows = []
    for _, pole in _distinct(poles):
        if pole.imag:
            pole = complex(min(pole.real, -_FREE_DAMPING * pole.imag), pole.imag)
        mode = np.expm1(pole * times)
        rows += [mode.real, mode.imag] if pole.imag else [mode]
    return np.reshape(rows, (-1, len(times)))
