"""State-space forms of transfer functions, in any units of time and gain.

`control.ss` drops small coefficients and cancelled poles, and so can return another system. Here
each entry gets a companion form in its own unit of time, which holds its coefficients as they are.
States that entries share are then merged, and the result is compared with the polynomials.

The poles of a plant that is sampled fast crowd at z = 1, where a companion matrix in z is so
ill-conditioned that its powers are useless. Such an entry is realized in z − 1, as in Middleton and
Goodwin's delta operator, after a change of variable that is exact.
"""

from collections.abc import Iterator
from fractions import Fraction
from functools import cached_property

import control as ct
import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from ...errors import ProblemError
from ...loop.response import response_at
from ...numerics.matrices import EPS, TINY, Array, Matrices, all_finite, decay_rates, power_of_two
from ...numerics.minimal import channel_units, minimal_realization
from . import arguments

# Poles crowd at one if their mean is above this.
_CROWDED = 0.8
# A realization may differ from the polynomials by this share of the response.
_MISMATCH = 1e-7
# Merging states mixes the entries, which leaves errors of this share of the peak response.
_MIXING = 1e-13
# The tolerances of the rank tests that merge states, from the one that merges most.
_RANK_TOLERANCES = 1e-9, 1e-12, 1e-15
# The response is compared at no more than so many frequencies.
_CHECKED_FREQUENCIES = 24
# Those points lie this share off the stability boundary, so that none is at an undamped pole.
_OFF_AXIS = 1e-3
# Poles this near, as a share of their size, are one. Rounding splits a fourfold pole by as much.
_SAME_POLE = 1e-3
# A pole with less damping than this is on the boundary. Rounding splits a double one by as much.
_UNDAMPED = 1e-6
# SciPy drops a leading coefficient of the numerator that is below this share of the denominator's.
_DROPPED_BY_SCIPY = 1e-13


def as_state_space(sys: ct.InputOutputSystem, for_norm: bool = False) -> ct.StateSpace:
    """Realize a transfer function, and return any other system as it is.

    A cancelled pole that does not decay is kept. The exception is a pole on the stability boundary,
    if another copy of it remains, as in 1/s + 1/s, or if the result is only `for_norm`.
    """
    if not isinstance(sys, ct.TransferFunction):
        return sys
    A, B, C, D = _TransferMatrix(sys).realization(for_norm)
    if not len(A):
        return ct.ss([], [], [], D, sys.dt, inputs=sys.input_labels, outputs=sys.output_labels)
    return ct.ss(
        A + np.eye(len(A)) * sys.isdtime(strict=True),
        *(B, C, D, sys.dt),
        inputs=sys.input_labels,
        outputs=sys.output_labels,
        remove_useless_states=False,
    )


def system_matrices(sys: object, name: str, for_norm: bool = False) -> Matrices:
    if not isinstance(sys, ct.StateSpace | ct.TransferFunction):
        raise ProblemError(
            f"{name} must be a control.StateSpace or TransferFunction, not {type(sys).__name__}."
        )
    system = as_state_space(sys, for_norm)
    arguments.require_few_states(system.nstates)
    A, B, C, D = (arguments.real_array(getattr(system, one), f"{name}.{one}") for one in "ABCD")
    return A, B, C, D


def python_control_form(sys: ct.TransferFunction) -> Matrices | None:
    """Return the matrices of ``control.ss(sys)``, or None if they are those of another system."""
    matrix = _TransferMatrix(sys)
    if any(0 < abs(entry.leading) < _DROPPED_BY_SCIPY for entry in matrix.entries):
        return None
    A, B, C, D = ct.ssdata(ct.ss(sys))
    is_right = matrix.matches((A - np.eye(len(A)) * matrix.discrete, B, C, D), _MIXING)
    return (A, B, C, D) if is_right else None


class _Entry:
    """One entry, as z^−delay · numerator(v) / denominator(v) with a monic denominator.

    The variable is v = (p + offset) / rate, where p is s or z − 1.
    """

    def __init__(self, numerator: Array, denominator: Array, discrete: bool) -> None:
        num, den = (
            np.trim_zeros(arguments.real_array(one, "A transfer function's coefficients"), "f")
            for one in (numerator, denominator)
        )
        if len(num) > len(den):
            raise ProblemError(
                "The transfer function has no state-space form: it is improper, with more zeros "
                "than poles."
            )
        arguments.require_few_states(len(den) - 1)
        self.leading = num[0] / den[0] if len(num) else 0.0
        self.delay, self._offset = 0, float(discrete)
        if discrete:
            self.delay = min(len(den) - len(np.trim_zeros(den, "b")), len(den) - max(len(num), 1))
            den = den[: len(den) - self.delay]
            if len(den) > 2 and -den[1] / den[0] > _CROWDED * (len(den) - 1):
                num, den, self._offset = _in_delta(num), _in_delta(den), 0.0
        last = int(np.flatnonzero(den)[-1])
        # The geometric mean of the nonzero poles, as a power of two, which scales exactly.
        exponent = round((np.log2(abs(den[last])) - np.log2(abs(den[0]))) / last) if last else 0
        exponent *= not self._offset
        self._rate, powers = 2.0**exponent, -exponent * np.arange(len(den))
        self._numerator = np.ldexp(np.pad(num, (len(den) - len(num), 0)), powers) / den[0]
        self._denominator = np.ldexp(den, powers) / den[0]

    @cached_property
    def poles(self) -> np.ndarray:
        """The poles as s or z − 1, without those of the delay."""
        return np.roots(self._denominator) * self._rate - self._offset + 0j

    @property
    def zeros(self) -> np.ndarray:
        return np.roots(self._numerator) * self._rate - self._offset + 0j

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, Array]:
        """Return the response, and a bound on its rounding error."""
        v = (points + self._offset) / self._rate
        # Dividing both polynomials by the highest power of a large v prevents overflow.
        powers = np.arange(len(self._denominator))[::-1] - np.outer(
            np.abs(v) > 1, len(self._denominator) - 1
        )
        terms = v[:, None] ** powers
        below = terms @ self._denominator * (1 + points) ** self.delay
        values = terms @ self._numerator / below
        rounding = np.abs(terms) @ np.abs(self._numerator) + np.abs(
            values * (1 + points) ** self.delay
        ) * (np.abs(terms) @ np.abs(self._denominator))
        return values, 16 * EPS * len(powers.T) * rounding / np.abs(below)

    def companion(self) -> Matrices:
        """Return the balanced companion form, behind a chain of delays. A is the drift."""
        n, delay = len(self._denominator) - 1, self.delay
        A, B, D = np.eye(n, k=-1), np.eye(n, 1), self._numerator[None, :1]
        A[:1], C = -self._denominator[1:], self._numerator[1:] - D * self._denominator[1:]
        if n:
            A, (units, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
            size = power_of_two(np.abs(C * units).max())
            B, C = B / units[:, None] * self._rate * size, C * units / size
        A = A * self._rate - self._offset * np.eye(n)
        if not delay:
            return A, B, C, D
        oldest, chain = np.eye(1, delay, delay - 1), np.eye(delay, k=-1) - np.eye(delay)
        A = np.block([[A, B @ oldest], [np.zeros((delay, n)), chain]])
        return A, np.eye(n + delay, 1, -n), np.hstack([C, D @ oldest]), 0 * D


class _TransferMatrix:
    """A transfer function's entries, row by row, and their response at the points of the check."""

    def __init__(self, sys: ct.TransferFunction) -> None:
        self.discrete, self._shape = sys.isdtime(strict=True), (sys.noutputs, sys.ninputs)
        self.entries = [
            _Entry(sys.num[i][j], sys.den[i][j], self.discrete) for i, j in np.ndindex(self._shape)
        ]
        self._frequencies = self._corner_frequencies()
        exponents = self._frequencies * (1j + _OFF_AXIS)
        self._points = np.expm1(exponents) if self.discrete else exponents
        self._values, self._rounding = (
            np.transpose(part).reshape(-1, *self._shape)
            for part in zip(*(entry(self._points) for entry in self.entries), strict=True)
        )
        self._gains = np.exp(np.log(np.abs(self._values)).mean(axis=0))

    def _corner_frequencies(self) -> Array:
        roots = np.concatenate([part for one in self.entries for part in (one.poles, one.zeros)])
        sizes = np.minimum(np.abs(np.log(1 + roots)), np.pi) if self.discrete else np.abs(roots)
        # A root this near zero, beside the others, is an integrator or a differentiator.
        sizes = np.unique(sizes[sizes > (_UNDAMPED if self.discrete else 0.0)])
        spread = np.linspace(0, len(sizes) - 1, min(len(sizes), _CHECKED_FREQUENCIES))
        return sizes[spread.round().astype(int)] if len(sizes) else np.ones(1)

    def matches(self, system: Matrices, floor: float) -> bool:
        """Compare a realization with the polynomials, down to the share `floor` of their peak."""
        if not all(map(all_finite, system)):
            return False
        outputs, inputs = channel_units(self._gains)
        scale = inputs / outputs[:, None]
        sizes = np.abs(self._values * scale).max(axis=(1, 2), keepdims=True)
        errors = np.abs(response_at(system, self._points) - self._values) - self._rounding
        return bool((errors * scale <= _MISMATCH * sizes + floor * sizes.max()).all())

    def realization(self, for_norm: bool) -> Matrices:
        """Return the smallest form that matches. A is the drift."""
        floor = _MIXING * (for_norm or len(self.entries) > 1)
        for system in self._candidates():
            if self.matches(system, floor):
                return self._with_cancelled_poles(system, for_norm)
        raise ProblemError(
            "The transfer function has no accurate state-space form in double precision: its "
            "gains or its time constants lie too far apart. Leave out dynamics that are far from "
            "the loop's bandwidth, or build the system from state-space parts."
        )

    def _candidates(self) -> Iterator[Matrices]:
        As, Bs, Cs, Ds = zip(*(entry.companion() for entry in self.entries), strict=True)
        (p, m), diagonal = self._shape, scipy.linalg.block_diag
        B = diagonal(*Bs) @ np.tile(np.eye(m), (p, 1))
        C = np.repeat(np.eye(p), m, axis=1) @ diagonal(*Cs)
        stacked = diagonal(*As), B, C, np.reshape(Ds, self._shape)
        arguments.require_few_states(len(B))
        for tolerance in _RANK_TOLERANCES if all(map(all_finite, stacked)) else ():
            yield minimal_realization(stacked, self._gains, tolerance)
        # No controller could stabilize two copies of a pole that entries share.
        lasting = [self._lasting(entry.poles) for entry in self.entries]
        if not any(
            self._are_near(pole, others).any()
            for place, poles in enumerate(lasting)
            for others in lasting[:place]
            for pole in poles
        ):
            yield stacked

    def _lasting(self, poles: np.ndarray) -> np.ndarray:
        return poles[self._damping(poles) < _UNDAMPED]

    def _damping(self, poles: np.ndarray) -> Array:
        sizes = np.maximum(np.abs(poles), self._frequencies[0])
        return decay_rates(poles, not self.discrete) / (sizes + TINY)

    def _are_near(self, pole: complex, others: np.ndarray) -> NDArray[np.bool_]:
        return np.abs(others - pole) <= _SAME_POLE * max(abs(pole), self._frequencies[0])

    def _with_cancelled_poles(self, system: Matrices, for_norm: bool) -> Matrices:
        """Add, as states that nothing drives or sees, the lasting poles that merging removed."""
        A, B, C, D = system
        if len(A) == sum(len(entry.poles) + entry.delay for entry in self.entries):
            return system
        kept, blocks = np.linalg.eigvals(A), [A]
        for entry in self.entries:
            for pole in self._lasting(entry.poles):
                grows = self._damping(np.array(pole)) < -_UNDAMPED
                needed = self._are_near(pole, entry.poles).sum() if grows else not for_norm
                if self._are_near(pole, kept).sum() < needed:
                    # Rounding must not leave a pole of the boundary on its stable side.
                    step = 2 * _UNDAMPED * max(abs(pole), self._frequencies[0]) * (not grows)
                    moved = pole + step * (1 + pole * self.discrete)
                    real, imaginary = moved.real, moved.imag
                    order = 1 + bool(imaginary)
                    blocks.append(np.array([[real, imaginary], [-imaginary, real]])[:order, :order])
                    kept = np.append(kept, [pole, pole.conjugate()][:order])
        more = len(kept) - len(A)
        B, C = np.pad(B, ((0, more), (0, 0))), np.pad(C, ((0, 0), (0, more)))
        return scipy.linalg.block_diag(*blocks), B, C, D


def _in_delta(coefficients: Array) -> Array:
    """Return the coefficients in δ = z − 1. Roots within rounding of z = 1 are put there."""
    shifted = _shifted(coefficients)
    is_known = np.abs(shifted) > EPS * _shifted(np.abs(coefficients))
    return shifted * np.logical_or.accumulate(is_known[::-1])[::-1]


def _shifted(coefficients: Array) -> Array:
    """Return the coefficients of p(1 + δ), by Horner's rule in rational arithmetic."""
    exact = [Fraction(float(one)) for one in coefficients]
    for last in reversed(range(len(exact))):
        for at in range(last):
            exact[at + 1] += exact[at]
    return np.array(exact, dtype=float)
