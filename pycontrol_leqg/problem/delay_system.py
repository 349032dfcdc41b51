"""`DelaySystem`: a python-control system with dead time."""

from __future__ import annotations

from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..errors import ProblemError
from ..loop.systems import Model
from ..numerics.floating_point import guarded
from ..numerics.matrices import Array, Matrices
from .dead_time import steps_of, with_chains, with_pade
from .inputs import arguments
from .inputs.transfer_functions import system_matrices
from .problem import Timebase, period_of

# Beyond this order, a Padé model's coefficients have lost their digits.
_MAX_PADE_ORDER = 20


class DelaySystem:
    """A python-control system with a dead time, for `autotune`, `margins` and `worst_case`.

    It has no algebra. Any other design takes its `sample` or its `pade`.

    Parameters
    ----------
    sys : control.StateSpace or control.TransferFunction
        The plant without its dead time.
    delay : float or array_like
        A number, one for each input, or a matrix with one for each entry. It is in the plant's unit
        of time. For a discrete-time plant it must be a multiple of the period, which is 1 if `dt`
        is True.

    Attributes
    ----------
    system : control.StateSpace or control.TransferFunction
        A copy of `sys`.
    delay : ndarray
        The dead time of each entry, as outputs by inputs.
    dt : float, bool or None
        That of `sys`. If it is None, a loop reads it as it would for `sys` alone.

    Examples
    --------
    >>> plant = lq.DelaySystem(ct.tf(1, [1, 0]), 1)
    >>> round(lq.margins(plant, -0.5).gain[1], 4)
    3.1416
    """

    @guarded
    def __init__(self, sys: ct.StateSpace | ct.TransferFunction, delay: ArrayLike) -> None:
        system_matrices(sys, "sys")
        given = delay_matrix(delay, (sys.noutputs, sys.ninputs))
        if sys.isdtime(strict=True) and (steps_of(given, period_of(sys.dt)) % 1).any():
            raise ProblemError(
                f"A discrete-time plant's delay must be a multiple of its period, "
                f"{period_of(sys.dt):g}. For part of a period, give the continuous plant, and "
                "sample the DelaySystem. A plant with dt=None is read as discrete."
            )
        self.system = sys.copy(name=sys.name)
        self.delay = given

    @property
    def dt(self) -> Timebase:
        dt: Timebase = self.system.dt
        return dt

    def __call__(self, x: ArrayLike, squeeze: bool | None = None) -> Any:
        """Return the value at complex points s or z, in the shape that python-control gives."""
        try:
            points = np.atleast_1d(np.asarray(x, dtype=complex))
        except (TypeError, ValueError):
            raise ProblemError(f"A DelaySystem is called at complex numbers, not {x!r}.") from None
        if points.ndim > 1:
            raise ProblemError(
                f"The points must be a number or a 1-D array, but have shape {points.shape}."
            )
        delay = self.delay[..., None]
        if self.dt:
            turns = points ** -steps_of(delay, period_of(self.dt))
        else:
            turns = np.exp(-points * delay)
        values = self.system(x, squeeze=squeeze)
        return values * turns.reshape(np.shape(values))

    def frequency_response(self, omega: ArrayLike) -> ct.FrequencyResponseData:
        """Return the response at frequencies in radians per unit of time, as python-control does.

        Examples
        --------
        >>> gain, phase, _ = lq.DelaySystem(ct.tf(2, 1), 0.5).frequency_response([1, 2])
        >>> gain.round(3), phase.round(3)
        (array([2., 2.]), array([-0.5, -1. ]))
        """
        omega = np.sort(arguments.real_array(omega, "omega").ravel())
        points = np.exp(1j * omega * period_of(self.dt)) if self.dt else 1j * omega
        names = {"inputs": self.system.input_labels, "outputs": self.system.output_labels}
        shown = {"return_magphase": True, "plot_type": "bode", "sysname": self.system.name}
        values = self(points, squeeze=False)
        return ct.FrequencyResponseData(values, omega, self.dt or 0, **shown, **names)

    @guarded
    def sample(self, dt: float) -> ct.StateSpace:
        """Sample the plant under a zero-order hold. That is exact, for part of a period too.

        Each period of an input's dead time takes a state, up to 4,000 in all. A discrete-time plant
        takes only its own period.

        Examples
        --------
        >>> lq.DelaySystem(ct.tf(1, [10, 1]), 2.5).sample(1).nstates
        4
        """
        dt = arguments.number(1.0 if dt is True is self.dt else dt, "dt")
        if self.dt and dt != period_of(self.dt):
            raise ProblemError(f"The plant is sampled already, so dt must be {self.dt}, not {dt}.")
        return self._state_space(with_chains(delayed_model(self), dt), self.dt or dt)

    @guarded
    def pade(self, order: int) -> ct.StateSpace:
        """Return the plant with each dead time replaced by `control.pade` of that order, up to 20.

        Examples
        --------
        >>> lq.DelaySystem(ct.tf(1, [10, 1]), 2.5).pade(3).nstates
        4
        """
        if (order := arguments.count(order, "order")) > _MAX_PADE_ORDER:
            raise ProblemError(f"order must be at most {_MAX_PADE_ORDER}, not {order}.")
        return self._state_space(with_pade(delayed_model(self), order, order), self.dt or 0)

    def _state_space(self, matrices: Matrices, dt: Timebase) -> ct.StateSpace:
        names = {"inputs": self.system.input_labels, "outputs": self.system.output_labels}
        return ct.ss(*matrices, dt, remove_useless_states=False, **names)

    def __repr__(self) -> str:
        delay = self.delay.tolist() if np.ptp(self.delay) else float(self.delay.flat[0])
        return f"DelaySystem({self.system!r}, delay={delay})"


def delay_matrix(delay: ArrayLike, shape: tuple[int, int]) -> Array:
    given = arguments.real_array(delay, "delay")
    if given.shape not in ((), shape[1:], shape):
        raise ProblemError(
            f"delay must be a number, {shape[1]} number(s) with one for each input, or a "
            f"{shape[0]} by {shape[1]} matrix with one for each entry, but has shape {given.shape}."
        )
    if (given < 0).any():
        raise ProblemError(f"A delay cannot be negative, but one is {given.min():g}.")
    return np.broadcast_to(given, shape)


def with_timebase(sys: DelaySystem, controller_dt: Timebase) -> DelaySystem:
    """Close an open timebase as for the plant alone. A pure dead time stays continuous."""
    if sys.dt is not None or not len(system_matrices(sys.system, "sys")[0]):
        return sys
    system = sys.system.copy(name=sys.system.name)
    system.dt = True if controller_dt is None else controller_dt
    return DelaySystem(system, sys.delay)


def delayed_model(sys: DelaySystem) -> Model:
    """Return the model, with its delay in steps if it is discrete.

    An open timebase is continuous here, as it is when python-control samples a system.
    """
    delay = steps_of(sys.delay, period_of(sys.dt)) if sys.dt else sys.delay
    return Model(system_matrices(sys.system, "sys"), not sys.dt, delay)
