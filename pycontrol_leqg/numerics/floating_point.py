"""The one floating-point guard.

Overflow and NaN are how a diverging iteration shows itself, and the kernels test for them. So
NumPy's warnings are off for the length of a public call, and nothing below it needs a guard.
"""

import functools
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import numpy as np

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_callers_settings: ContextVar[Any] = ContextVar("callers_settings")


def guarded(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Mark a public call. NumPy's settings belong to the thread, so others are not affected."""

    @functools.wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        outermost = _callers_settings.set(_callers_settings.get(None) or np.geterr())
        try:
            with np.errstate(all="ignore"):
                return function(*args, **kwargs)
        finally:
            _callers_settings.reset(outermost)

    return call


def guarded_lightly(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Guard a call that counts microseconds, gives no warning, and runs none of the user's code."""
    return np.errstate(all="ignore")(function)


def unguarded(items: Iterable[_Result]) -> Iterator[_Result]:
    """Run a caller's generator under the caller's own settings."""
    iterator, settings = iter(items), _callers_settings.get({})
    while True:
        try:
            with np.errstate(**settings):
                item = next(iterator)
        except StopIteration:
            return
        yield item
