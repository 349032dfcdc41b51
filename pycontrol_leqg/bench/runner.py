"""A controller that is stepped by hand, in the user's own signals."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from ..errors import ProblemError
from ..numerics.floating_point import guarded_lightly
from ..numerics.matrices import Array
from ..problem.sensing import Matrices
from .operation import Operation

Limits = tuple[ArrayLike | None, ArrayLike | None] | None

# An integrator moves a control if it has more than this share of its largest effect on any.
_MOVES = 1e-9


class Runner:
    """Runs a discrete-time controller, one measurement at a time. See `StateFeedback.runner`."""

    def __init__(
        self, matrices: Matrices, operation: Operation, point: tuple[Array, Array], limits: Limits
    ) -> None:
        A, B, C, D = matrices
        self._operation, self._states = operation, len(A)
        self._measured, self._controls = (np.array(part) for part in point)
        self._limits = _parse_limits(limits, len(D))
        # From [x; y; s] to [x⁺; u], in one product.
        self._map = np.block([[A, B, operation.setpoint_B], [C, D, operation.setpoint_D]]).copy("C")
        self._signals = np.zeros(self._map.shape[1])
        self._setpoint_at = len(A) + D.shape[1]
        self._corrections: dict[bytes, Array] = {}
        self._started, self._acts_on_error = False, operation.acts_on_error

    def reset(self) -> None:
        """Forget the past. The next step starts as the first one did."""
        self._started = False

    @guarded_lightly
    def step(self, y: ArrayLike, setpoint: ArrayLike | None = None) -> Array:
        """Take one sample of the measured signals, and return the controls to apply.

        Parameters
        ----------
        y : array_like
            A value for each measured signal.
        setpoint : array_like, optional
            The same, for where they should be. The default is the operating point. A
            controller whose input is an error takes none.

        Returns
        -------
        ndarray
            A value for each control, within the limits.

        Raises
        ------
        ProblemError
            For a NaN, an infinity or a wrong length. The runner is then as it was.
        """
        signals, n = self._signals, self._states
        deviation = np.subtract(
            self._values(y, "y"), self._measured, out=signals[n : self._setpoint_at]
        )
        if setpoint is not None and self._acts_on_error:
            raise ProblemError(
                "This controller's input is the error that its generalized plant measures, so it "
                "takes no setpoint. For a plant from control.augw, call step(setpoint - y)."
            )
        target = self._measured if setpoint is None else self._values(setpoint, "setpoint")
        np.subtract(target, self._measured, out=signals[self._setpoint_at :])
        if not self._started:
            signals[:n] = self._at_rest(deviation)
        result = self._map.dot(signals)
        # A NaN or an infinity in any signal reaches every result.
        if not math.isfinite(sum(result.tolist())):
            raise self._not_finite(y, setpoint)
        state, wanted = result[:n], result[n:] + self._controls
        applied = self._clipped(wanted)
        if applied is not wanted and applied.tolist() != wanted.tolist():
            state += self._correction(applied != wanted).dot(applied - wanted)
        signals[:n], self._started = state, True
        return applied

    def _values(self, given: ArrayLike, name: str) -> np.ndarray:
        try:
            values = np.asarray(given).ravel()
        except ValueError:
            values = np.array([])
        size, masked = (
            len(self._measured),
            isinstance(given, np.ma.MaskedArray) and given.mask.any(),
        )
        if values.size != size or values.dtype.kind not in "fiub" or masked:
            raise ProblemError(
                f"{name} must be {size} real number(s), one for each measured signal, and not "
                f"{given!r}."
            )
        return values

    def _not_finite(self, y: ArrayLike, setpoint: ArrayLike | None) -> ProblemError:
        for name, given in (("y", y), ("setpoint", setpoint)):
            if given is not None and not np.isfinite(given).all():
                return ProblemError(f"{name} must be finite, but is {given!r}.")
        return ProblemError("The controller has overflowed. Check y, then reset() the runner.")

    def _clipped(self, controls: Array) -> Array:
        if self._limits is None:
            return controls
        return np.minimum(np.maximum(controls, self._limits[0]), self._limits[1])

    def _at_rest(self, deviation: Array) -> Array:
        operation = self._operation
        held = self._clipped(self._controls + operation.rest_control @ deviation) - self._controls
        return operation.start_measured @ deviation + operation.start_control @ held

    def _correction(self, clipped: np.ndarray) -> Array:
        """From the excess to the state. What moves a free control goes on adding up."""
        key = clipped.tobytes()
        if key not in self._corrections:
            gain, count = self._operation.windup_gain.copy(), self._operation.integrators
            if count:
                effect = self._map[self._states :, self._states - count : self._states]
                _, sizes, directions = np.linalg.svd(effect * ~clipped[:, None])
                idle = directions[(sizes > _MOVES * np.abs(effect).max()).sum() :].T
                gain[-count:] += idle @ np.linalg.pinv(effect @ idle)
            self._corrections[key] = gain
        return self._corrections[key]


def _parse_limits(limits: Limits, controls: int) -> tuple[Array, Array] | None:
    if limits is None:
        return None
    try:
        low, high = (
            np.broadcast_to(np.array(default if side is None else side, dtype=float), controls)
            for side, default in zip(limits, (-math.inf, math.inf), strict=True)
        )
    except (TypeError, ValueError):
        raise ProblemError(
            f"limits must be (low, high), each a number, None, or {controls} number(s) with one "
            f"for each control; not {limits!r}."
        ) from None
    if not ((low <= high) & (low < math.inf) & (high > -math.inf)).all():
        raise ProblemError(f"limits must be (low, high) with low <= high, not {limits!r}.")
    return low.copy(), high.copy()
