"""The exceptions and the warning that the package raises."""

import contextlib
import contextvars
import inspect
import logging
import math
import os
import warnings
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np
from control import ControlPlot
from control.exception import ControlArgument, ControlDimension

_LOGGER = logging.getLogger(__package__)
_SILENCED = contextvars.ContextVar("silenced", default=False)


class Iterates(Protocol):
    """The history that a `ConvergenceError` carries."""

    @property
    def K(self) -> np.ndarray: ...
    @property
    def P(self) -> np.ndarray: ...
    @property
    def inner_P(self) -> list[list[np.ndarray]]: ...
    @property
    def inner_iterations(self) -> list[int]: ...
    @property
    def plot(self) -> Callable[..., ControlPlot]: ...


class LEQGError(Exception):
    """Base class of every error that this package raises.

    Examples
    --------
    >>> try:
    ...     lq.leqg(ct.ss(2, 1, 1, 0, dt=1), 0.5, Q=1, R=1, G=1)
    ... except lq.LEQGError as error:
    ...     print(type(error).__name__)
    InfeasibleError
    """


class ProblemError(LEQGError, ControlDimension, ControlArgument):
    """The problem is not stated correctly: a shape, a NaN, a weight, the timebase.

    Also a `ValueError` and a `TypeError`, through the two exceptions that python-control
    raises for bad arguments.

    Examples
    --------
    >>> lq.leqg(ct.ss(2, 1, 1, 0, dt=1), 5, Q=-1, R=1, G=1)
    Traceback (most recent call last):
    pycontrol_leqg.errors.ProblemError: Q must be positive semidefinite, ...
    """


class InfeasibleError(LEQGError, ValueError, ArithmeticError):
    """No controller meets the bound, or none was found with the margins or order asked for.

    Attributes
    ----------
    gamma_min : float
        The smallest feasible bound; inf when none is known.

    Examples
    --------
    >>> try:
    ...     lq.leqg(ct.ss(2, 1, 1, 0, dt=1), 0.5, Q=1, R=1, G=1)
    ... except lq.InfeasibleError as error:
    ...     print(round(error.gamma_min, 3))
    2.236
    """

    def __init__(self, message: str, gamma_min: float = math.inf) -> None:
        super().__init__(message)
        self.gamma_min = gamma_min


class InadmissibleGainError(LEQGError, ValueError):
    """The starting gain `K0` is unstable or breaks the bound.

    Examples
    --------
    >>> lq.dual_loop(ct.ss(2, 1, 1, 0, dt=1), 5, Q=1, R=1, G=1, K0=0)
    Traceback (most recent call last):
    pycontrol_leqg.errors.InadmissibleGainError: K0 does not stabilize the plant ...
    """


class ConvergenceError(LEQGError, RuntimeError):
    """An iteration ran out or left the admissible set, or a solver failed.

    Attributes
    ----------
    history : object or None
        The iterates up to the failure, as in `StateFeedback.history`. None when the failure
        was not in a policy iteration.

    Examples
    --------
    >>> plant = ct.ss(2, 1, 1, 0, dt=1)
    >>> try:
    ...     lq.leqg_policy_iteration(plant, 5, Q=1, R=1, G=1, K0=2, max_iterations=1)
    ... except lq.ConvergenceError as error:
    ...     print(error.history.K[0])
    [[2.]]
    """

    def __init__(self, message: str, history: Iterates | None = None) -> None:
        super().__init__(message)
        self.history = history


class NotFoundError(ConvergenceError, InfeasibleError):
    """A local search found no controller, which proves nothing.

    It is an `InfeasibleError` as well for the programs that catch that, and its `gamma_min` is the
    least bound that was found.
    """

    def __init__(self, message: str, gamma_min: float = math.inf) -> None:
        super().__init__(message)
        self.gamma_min = gamma_min


class DataError(LEQGError, ValueError):
    """The data cannot support a design, or a controller file cannot be read.

    Examples
    --------
    >>> lq.learn_from_data(lq.Trajectories([0, 1, 3], [1, 2, 0]), 5, Q=1, R=1)
    Traceback (most recent call last):
    pycontrol_leqg.errors.DataError: Too few samples...
    """


class LEQGWarning(UserWarning):
    """The category of every warning that this package gives.

    Examples
    --------
    Refuse any controller that comes with a caveat:

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", lq.LEQGWarning)
    ...     ctrl = lq.leqg(ct.ss(2, 1, 1, 0, dt=1), 5, Q=1, R=1, G=1)
    """


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """Suppress the package's warnings in this thread, as for a trial design."""
    token = _SILENCED.set(True)
    try:
        yield
    finally:
        _SILENCED.reset(token)


def warn(message: str) -> None:
    """Give an `LEQGWarning` that points at the first caller outside the package."""
    if _SILENCED.get():
        return
    package = os.path.dirname(__file__) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, LEQGWarning, stacklevel=level)


def log_fallback(route: str, cause: object) -> None:
    """Tell the logger ``pycontrol_leqg``, at debug level, that a first way failed."""
    _LOGGER.debug("%s: %s", route, cause)


class fallback:
    """A `contextlib.suppress` that logs what it swallows, with the `route` taken instead."""

    def __init__(self, route: str, *kinds: type[BaseException]) -> None:
        self._route, self._kinds = route, kinds

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> bool:
        if is_expected := isinstance(error, self._kinds):
            log_fallback(self._route, error)
        return is_expected
