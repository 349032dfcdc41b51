"""The size at which a weight or a noise matters, from the plant's transfer function alone."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ...numerics.balancing import GENERIC_POINT, system_units
from ...numerics.matrices import EPS, Array
from ...problem.sensing import SensedProblem

# A corner frequency is judged from this many Markov parameters.
_MARKOV_PARAMETERS = 12
# One of those, or a gain, is zero if errors of this share in the matrices could account for it.
_ROUNDING = 1e3 * EPS
# A mode that is reached or seen by less than this share is no pole of the transfer function.
_HIDDEN = 1e-10
# A pole below this share of that frequency is an integrator, which rounding may have moved.
_SLOW = 2**-11


@dataclass(frozen=True)
class Gains:
    """The gains from w and from each control to the cost output z and each measurement y.

    They are at one frequency. Integrators count as measured, and come last.
    """

    zw: float
    zu: Array
    yw: Array
    yu: Array

    @classmethod
    def at_typical_frequency(cls, sensed: SensedProblem) -> "Gains":
        game = sensed.problem.stated
        n, m, costs = game.n, game.m, len(game.cost_output)
        integrators = np.eye(n - sensed.hidden, len(game.W), k=sensed.hidden)
        C, D = np.hsplit(np.vstack([game.cost_output, sensed.sensors, integrators]), [n])
        A, B = np.hsplit(game.drift, [n])
        A, B, C = _balanced(A, B, C)
        corners = [_corner(A, B[:, [j]], C[:costs], D[:costs, j]) for j in range(m)]
        corners += [_corner(A, B[:, m:], C[[i]], D[i, m:]) for i in range(costs, len(C))]
        corner = float(np.median([rate for rate in corners if rate] or [1.0]))
        poles = np.abs(_minimal_poles(A, B, C))
        # A mean of cube roots is ruled neither by a slow weight nor by one fast pole.
        rate = np.cbrt([corner, *poles[poles > _SLOW * corner]]).mean() ** 3
        rate = rate if game.continuous else min(rate, 1.0)
        A, B, C = _balanced(A, B, C, rate)
        norm, resolvent = np.linalg.norm, np.linalg.inv(rate * GENERIC_POINT * np.eye(n) - A)
        left, right = C @ resolvent, resolvent @ B
        T = np.abs(C @ right + D)
        T[_ROUNDING * (norm(A) + rate) * np.outer(norm(left, axis=1), norm(right, axis=0)) > T] = 0
        z, y = T[:costs], T[costs:]
        return cls(float(norm(z[:, m:])), norm(z[:, :m], axis=0), norm(y[:, m:], axis=1), y[:, :m])

    def transposed(self, measurements: int) -> "Gains":
        """Return the gains of the estimator's problem, which has no integrators."""
        return Gains(self.zw, self.yw[:measurements], self.zu, self.yu[:measurements].T)

    @property
    def control_weights(self) -> Array:
        """The weights at which each control costs as much as its effect, or as the w it opposes."""
        return np.where(self.zu > 0, self.zu, _least(self.zw * self.yu.T / self.yw))

    @property
    def measurement_weights(self) -> Array:
        """The weights at which each measurement shows w, or a control, as much as z does."""
        return _least(np.column_stack([self.zw / self.yw, self.zu / self.yu]))


def _balanced(A: Array, B: Array, C: Array, rate: float = 0.0) -> tuple[Array, Array, Array]:
    """Balance a system for use at that `rate`, as a chain of integrators has none of its own."""
    units = system_units(A - rate * np.eye(len(A)), B, C)
    return A * units / units[:, None], B / units[:, None], C * units


def _minimal_poles(A: Array, B: Array, C: Array) -> np.ndarray:
    """Return the poles that some input reaches and some output sees."""
    poles, left, right = scipy.linalg.eig(A, left=True)
    input_gains, output_gains = np.abs(left.conj().T @ B), np.abs(C @ right).T
    is_reached = (input_gains > _HIDDEN * np.abs(B).max(axis=0)).any(axis=1)
    return poles[is_reached & (output_gains > _HIDDEN * np.abs(C).max(axis=1)).any(axis=1)]


def _least(sizes: Array) -> Array:
    """Return the least positive entry of each row, or one if it has none."""
    least = np.where(sizes > 0, sizes, np.inf).min(axis=1)
    return np.where(least < np.inf, least, 1.0)


def _corner(A: Array, B: Array, C: Array, D: Array) -> float:
    """Estimate the fastest pole or zero from the Markov parameters' growth, or zero if none."""
    rate = float(np.linalg.norm(A)) or 1.0
    A, reached, seen = A / rate, [B / rate], [C]
    for _ in range(_MARKOV_PARAMETERS - 1):
        reached.append(A @ reached[-1])
        seen.append(seen[-1] @ A)
    input_gains, output_gains = ([np.linalg.norm(X) for X in series] for series in (reached, seen))
    terms = np.convolve(input_gains, output_gains)[:_MARKOV_PARAMETERS]
    terms[1:] += terms[:-1]
    sizes = np.array([np.linalg.norm(C @ X) for X in reached])
    sizes = np.trim_zeros(np.append(np.linalg.norm(D), sizes * (sizes > _ROUNDING * terms)), "f")
    return rate * float(
        ((sizes[1:] / sizes[:1]) ** (1 / np.arange(1, len(sizes)))).max(initial=0.0)
    )
