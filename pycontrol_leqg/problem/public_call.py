"""What every public call that takes a plant has in common."""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import numpy as np

from ..errors import ProblemError
from ..numerics.floating_point import guarded
from .docstrings import with_shared_parameters

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def takes_a_plant(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Guard it, complete its docstring, and answer a call in the style of `lqr` or `hinfsyn`."""
    name, parameters = function.__name__, inspect.signature(function).parameters
    positional = [one.name for one in parameters.values() if one.kind is not one.KEYWORD_ONLY]
    opening = f"{name}({', '.join(['sys', *positional[1:]])}"
    split = "nmeas=1, ncon=1" if "nmeas" in parameters else "ncon=1"

    @functools.wraps(with_shared_parameters(function))
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        if args and _is_matrix(args[0]):
            raise ProblemError(
                f"The plant must be a StateSpace, and the weights are keywords: {opening}, Q=Q, "
                "R=R, G=G), where sys = control.ss(A, B, numpy.eye(len(A)), 0, dt), with dt=0 for "
                "continuous time."
            )
        if len(args) > len(positional):
            raise ProblemError(
                f"Every argument after {positional[-1]} is a keyword: {opening}, Q=Q, R=R, G=G) "
                f"or, for a generalized plant from control.ss or control.augw, {opening}, {split})."
            )
        return function(*args, **kwargs)

    return guarded(call)


def _is_matrix(value: object) -> bool:
    while isinstance(value, list | tuple) and value:
        value = value[0]
    return isinstance(value, np.ndarray | int | float)
