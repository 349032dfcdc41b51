"""Transfer functions in state space, with no digits lost to a short sampling period.

The poles of a plant that is sampled fast crowd at z = 1, where a companion matrix in z is so
ill-conditioned that its powers are useless. So it is realized in (z − 1)/rate, as in Middleton and
Goodwin's delta operator, after a change of variable that is exact.
"""

from fractions import Fraction

import control as ct
import numpy as np
from slycot.exceptions import SlycotError

from ...errors import ProblemError
from ...numerics.matrices import Array, Matrices, power_of_two
from . import arguments

# Poles crowd at one if their mean is above this.
_CROWDED = 0.8


def as_state_space(sys: ct.InputOutputSystem) -> ct.StateSpace:
    """A transfer function in any state-space form. Anything else is left as it is."""
    if not isinstance(sys, ct.TransferFunction):
        return sys
    try:
        shifted = _in_delta_form(sys) if sys.isdtime(strict=True) else None
        return ct.ss(sys) if shifted is None else shifted
    except (ValueError, SlycotError) as error:
        raise ProblemError(f"The transfer function has no state-space form: {error}") from None


def system_matrices(sys: object, name: str) -> Matrices:
    if not isinstance(sys, ct.StateSpace | ct.TransferFunction):
        raise ProblemError(
            f"{name} must be a control.StateSpace or TransferFunction, not {type(sys).__name__}."
        )
    system = as_state_space(sys)
    arguments.require_few_states(system.nstates)
    A, B, C, D = (arguments.real_array(getattr(system, one), f"{name}.{one}") for one in "ABCD")
    return A, B, C, D


def _in_delta_form(sys: ct.TransferFunction) -> ct.StateSpace | None:
    """None unless its poles crowd at one. Those at zero, which are dead time, are kept apart."""
    pairs = [
        (num, den)
        for row in zip(sys.num, sys.den, strict=True)
        for num, den in zip(*row, strict=True)
    ]
    if not all(np.isfinite([*num, *den]).all() and len(num) <= len(den) for num, den in pairs):
        return None
    delay = 0
    if sys.issiso():
        ((num, den),) = pairs
        delay = min(len(den) - len(np.trim_zeros(den, "b")), len(den) - len(num))
        pairs = [(num, den[: len(den) - delay])]
    means = [-den[1] / den[0] / (len(den) - 1) for _, den in pairs if len(den) > 1]
    if max(len(den) for _, den in pairs) < 3 or min(means) < _CROWDED:
        return None
    pairs = [(_shifted(num) / den[0], _shifted(den) / den[0]) for num, den in pairs]
    sizes = [abs(one) ** (1 / power) for _, den in pairs for power, one in enumerate(den[1:], 1)]
    rate = float(power_of_two(np.array(max(sizes))))
    nums = [num * rate ** (np.arange(len(num))[::-1] + 1.0 - len(den)) for num, den in pairs]
    dens = [den * rate ** -np.arange(len(den), dtype=float) for _, den in pairs]
    rows = [slice(first, first + sys.ninputs) for first in range(0, len(pairs), sys.ninputs)]
    A, B, C, D = ct.ssdata(
        ct.ss(ct.tf([nums[row] for row in rows], [dens[row] for row in rows], 0))
    )
    A, B = np.eye(len(A)) + rate * A, rate * B
    if delay:
        A = np.block(
            [[A, B @ np.eye(1, delay, delay - 1)], [np.zeros((delay, len(A))), np.eye(delay, k=-1)]]
        )
        B, C, D = (
            np.eye(len(A), 1, -len(C.T)),
            np.hstack([C, D @ np.eye(1, delay, delay - 1)]),
            0 * D,
        )
    return ct.ss(A, B, C, D, sys.dt, inputs=sys.input_labels, outputs=sys.output_labels)


def _shifted(coefficients: Array) -> Array:
    """Those of p(1 + δ), by Horner's rule in rational arithmetic."""
    exact = [Fraction(float(one)) for one in coefficients]
    for last in reversed(range(len(exact))):
        for at in range(last):
            exact[at + 1] += exact[at]
    return np.array(exact, dtype=float)
