"""A controller that is stepped by hand, in the user's own signals."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from ..errors import ProblemError
from ..numerics.floating_point import guarded_lightly
from ..numerics.matrices import Array, Matrices
from .back_calculation import BackCalculation
from .operation import Operation

Limits = tuple[ArrayLike | None, ArrayLike | None] | None

#: What integrators cannot take over from a manual control fades out in this many steps.
FADING_STEPS = 20


class Runner:
    """A discrete-time controller that is run one measurement at a time.

    A controller's ``runner`` method makes these; the constructor is internal.
    """

    def __init__(
        self, matrices: Matrices, operation: Operation, point: tuple[Array, Array], limits: Limits
    ) -> None:
        A, B, C, D = matrices
        self._operation, self._states = operation, len(A)
        self._measured, self._controls = (np.array(part) for part in point)
        self._limits = parse_limits(limits, len(D))
        # From [x; y; s] to [x⁺; u], in one product.
        self._map = np.block([[A, B, operation.setpoint_B], [C, D, operation.setpoint_D]]).copy("C")
        self._signals = np.zeros(self._map.shape[1])
        self._setpoint_at = len(A) + D.shape[1]
        self._back_calculation = BackCalculation.of(matrices, operation)
        self._acts_on_error = operation.acts_on_error
        self._filtered, self._gap = np.zeros(D.shape[1]), np.zeros(len(D))
        self.reset()

    def reset(self, control: ArrayLike | None = None) -> None:
        """Forget the past, as after a pause.

        Parameters
        ----------
        control : array_like, optional
            The controls that are being applied now. The next step returns them, and the later ones
            go on from there without a bump. By default it starts as the first step did.
        """
        manual = None
        if control is not None:
            manual = _values(control, "control", len(self._controls), "control").astype(float)
            if not np.isfinite(manual).all():
                raise ProblemError(f"control must be finite, but is {control!r}.")
        self._started, self._manual, self._fading = False, manual, 0
        # What the first state holds beyond the limits, until they have clipped it away.
        self._surplus: Array | None = None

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
        signals, n, p = self._signals, self._states, len(self._measured)
        deviation = np.subtract(
            _values(y, "y", p), self._measured, out=signals[n : self._setpoint_at]
        )
        if setpoint is not None and self._acts_on_error:
            raise ProblemError(
                "This controller takes no setpoint, as its input is taken to be an error. For a "
                "plant from control.augw, call step(setpoint - y)."
            )
        target = self._measured if setpoint is None else _values(setpoint, "setpoint", p)
        s = np.subtract(target, self._measured, out=signals[self._setpoint_at :])
        if pole := self._operation.setpoint_pole:
            s += pole * ((self._filtered if self._started else deviation) - s)
        if not self._started:
            self._start(deviation)
        result = self._map.dot(signals)
        # A NaN or an infinity in any signal reaches every result.
        if not math.isfinite(sum(result.tolist())):
            raise self._not_finite(y, setpoint)
        state, linear = result[:n], result[n:] + self._controls
        wanted = linear + self._gap * (self._fading / FADING_STEPS) if self._fading else linear
        applied = self._clipped(wanted)
        if applied is not linear and applied.tolist() != linear.tolist():
            if count := self._operation.integrators:
                step = state[-count:] - signals[n - count : n]
                state[-count:] -= self._back_calculation.correction(step, applied - wanted)
            state += self._operation.windup_gain.dot(applied - linear)
            if (surplus := self._surplus) is not None:
                shed = np.clip(wanted - applied, np.minimum(surplus, 0), np.maximum(surplus, 0))
                state -= self._back_calculation.takeover.dot(shed)
                self._surplus = surplus - shed if (surplus != shed).any() else None
        signals[:n], self._started, self._fading = state, True, max(self._fading - 1, 0)
        if pole:
            self._filtered = s.copy()
        return applied

    def _not_finite(self, y: ArrayLike, setpoint: ArrayLike | None) -> ProblemError:
        for name, given in (("y", y), ("setpoint", setpoint)):
            if given is not None and not np.isfinite(given).all():
                return ProblemError(f"{name} must be finite, but is {given!r}.")
        return ProblemError("The controller has overflowed. Check y, then reset() the runner.")

    def _clipped(self, controls: Array) -> Array:
        if self._limits is None:
            return controls
        return np.minimum(np.maximum(controls, self._limits[0]), self._limits[1])

    def _start(self, deviation: Array) -> None:
        operation, x = self._operation, self._signals[: self._states]
        rest = self._controls + operation.rest_control @ deviation
        held = self._clipped(rest if self._manual is None else self._manual) - self._controls
        x[:] = operation.start_measured @ deviation + operation.start_control @ held
        output = self._map[self._states :]
        if self._manual is None:
            x[:] = 0.0 if self._acts_on_error else x
            # The integrators start from the control at rest, which may lie beyond a limit.
            surplus = output @ np.concatenate([x, deviation, deviation]) - held
            surplus *= surplus * (rest - self._clipped(rest)) > 0
            self._surplus = surplus if operation.integrators and surplus.any() else None
            return
        x += self._back_calculation.takeover @ (held - output @ self._signals)
        self._gap, self._fading = held - output @ self._signals, FADING_STEPS


def _values(given: ArrayLike, name: str, size: int, kind: str = "measured signal") -> np.ndarray:
    try:
        values = np.asarray(given).ravel()
    except ValueError:
        values = np.array([])
    masked = isinstance(given, np.ma.MaskedArray) and given.mask.any()
    if values.size != size or values.dtype.kind not in "fiub" or masked:
        raise ProblemError(
            f"{name} must be {size} real number(s), one for each {kind}, and not {given!r}."
        )
    return values


def parse_limits(limits: Limits, controls: int) -> tuple[Array, Array] | None:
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
