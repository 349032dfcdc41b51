"""Checks that turn what a user typed into clean numbers and arrays."""

import math
import numbers
import sys
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ...errors import ProblemError
from ...numerics.matrices import (
    Array,
    all_finite,
    is_positive_definite,
    plus_identity,
    symmetric_part,
    unit_diagonal,
)

Seed = int | np.random.Generator | None

# The relative error that a weight may carry from being formed, in double precision.
_ROUNDING = 1e-10
# That error in single precision.
_SINGLE_ROUNDING = 1e-5
# An eigenvalue this far below zero is the eigensolver's own error.
_EIGENVALUE_ERROR = 1e-14
# A design holds about 30 square matrices, which at this size is 24 GB.
_MAX_STATES = 10_000
# Its cost matrix has a row for each state, control and disturbance.
_MAX_SIGNALS = 2 * _MAX_STATES


def real_array(value: ArrayLike, name: str) -> Array:
    """Return a finite float copy of `value`, which is at most a matrix."""
    # A broadcast array takes no memory until it is copied.
    if isinstance(value, np.ndarray) and (value.ndim > 2 or value.size > _MAX_SIGNALS**2):
        raise ProblemError(
            f"{name} must be at most a matrix, of up to {_MAX_SIGNALS**2:,} entries, but has shape "
            f"{value.shape}."
        )
    try:
        if np.iscomplexobj(value):
            raise TypeError("it is complex")
        array = np.array(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise ProblemError(f"{name} must be an array of real numbers: {error}") from None
    if not all_finite(array):
        where = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
        raise ProblemError(f"{name} must be finite, but has NaN or inf at index {where}.")
    return array


def matrix(
    value: ArrayLike, name: str, rows: int | None, columns: int | None, layout: str
) -> Array:
    """Return `value` as a matrix, with None for a free dimension. A vector is turned to fit."""
    return shaped(real_array(value, name), name, rows, columns, layout)


def shaped(array: Array, name: str, rows: int | None, columns: int | None, layout: str) -> Array:
    """Shape a result of `real_array` as `matrix` does."""
    readings = [array.reshape(-1, 1), array.reshape(1, -1)] if array.ndim < 2 else [array]
    if array.ndim == 0 and array == 0 and rows and columns:
        return np.zeros((rows, columns))
    for reading in readings:
        fits = rows in (None, reading.shape[0]) and columns in (None, reading.shape[1])
        if reading.ndim == 2 and fits:
            return reading
    wanted = ", ".join("any" if size is None else str(size) for size in (rows, columns))
    raise ProblemError(f"{name} must have shape ({wanted}), {layout}, but has {array.shape}.")


def square_matrix(value: ArrayLike, name: str, size: int, signal: str) -> Array:
    """Return a square matrix. A scalar is a multiple of the identity, and a vector a diagonal."""
    array = real_array(value, name)
    if array.shape in ((), (size,)):
        return np.diag(np.full(size, array))
    if array.shape != (size, size):
        raise ProblemError(
            f"{name} must be a scalar, a vector of {size} or have shape ({size}, {size}), with a "
            f"row for each {signal}, but has shape {array.shape}."
        )
    return array


def rounding_of(*values: object) -> float:
    """Return the relative error that forming these matrices may have left in them."""
    single = any(getattr(value, "dtype", None) == np.float32 for value in values)
    return _SINGLE_ROUNDING if single else _ROUNDING


def semidefinite(X: Array, name: str, rounding: float) -> Array:
    """Return X ⪰ 0 without any indefiniteness that is only rounding, and raise if there is more."""
    if is_positive_definite(X):
        return X
    normalized, scale = unit_diagonal(X)
    # Judge free of units first. That magnifies rounding in a row of zeros, so then as given.
    for candidate, units in ((normalized, scale), (X, np.ones(len(X)))):
        if np.isfinite(candidate).all():
            values, vectors = np.linalg.eigh(candidate)
            if values[0] >= -_EIGENVALUE_ERROR * values[-1] and candidate is normalized:
                return X
            if values[0] >= -rounding * values[-1]:
                factor = vectors * np.sqrt(np.maximum(values, 0)) * units[:, None]
                factor[X.diagonal() <= 0] = 0.0
                return factor @ factor.T
    raise ProblemError(
        f"{name} must be positive semidefinite, but is indefinite or negative: it has the "
        f"eigenvalue {values[0]:.4g}."
    )


def weight(value: ArrayLike, name: str, size: int, signal: str) -> Array:
    """Return `value` as a symmetric positive semidefinite matrix."""
    if isinstance(value, int | float) and 0 <= value < sys.float_info.max:
        return plus_identity(np.zeros((size, size)), float(value))
    X, rounding = square_matrix(value, name, size, signal), rounding_of(value)
    asymmetry = np.abs(X - X.T).max()
    if asymmetry and asymmetry > rounding * np.abs(X).max():
        raise ProblemError(
            f"{name} must be symmetric, but differs from its transpose by {asymmetry:.4g}. "
            f"Pass ({name} + {name}.T) / 2 if that is what you mean."
        )
    return semidefinite(symmetric_part(X) if asymmetry else X, name, rounding)


def number(
    value: Any, name: str, above: float = 0.0, below: float = math.inf, infinite: bool = False
) -> float:
    """Return `value` as a real number strictly between two limits, or inf if `infinite`."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    real = isinstance(value, float | numbers.Real) and not isinstance(value, bool)
    if real and (above < value < below or (infinite and value == math.inf)):
        return float(value)
    limits = f"greater than {above:g}" + (f" and less than {below:g}" if below < math.inf else "")
    kind = "a positive number" if (above, below) == (0, math.inf) else f"a number {limits}"
    raise ProblemError(f"{name} must be {kind}, not {value!r}.")


def flag(value: object, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ProblemError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def count(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= least:
        return int(value)
    raise ProblemError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def count_or_auto(value: Any, name: str, least: int = 1) -> int | Literal["auto"] | None:
    if isinstance(value, str) and value == "auto":
        return "auto"
    return None if value is None else count(value, f'{name}, if not "auto",', least)


def choice(value: object, name: str, options: Sequence[str | None]) -> None:
    if not isinstance(value, str | None) or value not in options:
        raise ProblemError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")


def generator(rng: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise ProblemError(f"rng must be a seed or a NumPy Generator, not {rng!r}.") from None


def require_few_states(states: int) -> None:
    if states > _MAX_STATES:
        raise ProblemError(
            f"The plant has {states:,} states, and the limit is {_MAX_STATES:,}. Reduce it first, "
            "as control.balanced_reduction does."
        )


def require_few_signals(signals: int) -> None:
    if signals > _MAX_SIGNALS:
        raise ProblemError(
            f"The problem has {signals:,} states, inputs and disturbances in all, and the limit is "
            f"{_MAX_SIGNALS:,}. No more disturbances than states are needed: only G @ G.T matters."
        )
