"""One plant, a list of them, or a family over a box of parameters."""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import control as ct
import numpy as np

from ..errors import InfeasibleError, LEQGError, ProblemError
from ..numerics.matrices import Array
from .delay_system import DelaySystem
from .inputs import arguments
from .problem import Timebase

Stated = TypeVar("Stated")

# A positive range that spans this factor is searched on a logarithmic scale.
_WIDE = 10
# With more parameters, a search of the box would mean little.
_MAX_PARAMETERS = 30


class PlantFamily:
    """All the plants that a function returns, as its parameters range over a box.

    Pass it in place of a plant. A design or `worst_case` searches the box for the worst plants,
    which is not a proof that none is worse.

    Parameters
    ----------
    function : callable
        Takes the parameters by keyword, and returns a plant.
    **ranges : (low, high) or float
        For each parameter, up to 30, its range. A number holds it fixed.

    Examples
    --------
    >>> family = lq.PlantFamily(lambda k: ct.ss(1, k, 1, 0), k=(0.5, 2))
    >>> ctrl = lq.leqg(family, np.inf, Q=1, R=1, G=1)
    >>> lq.worst_case(family, ctrl, Q=1, R=1, G=1).parameters
    {'k': 0.5}
    """

    def __init__(self, function: Callable[..., Any], /, **ranges: Any) -> None:
        if isinstance(function, ct.InputOutputSystem | DelaySystem) or not callable(function):
            raise ProblemError(
                "PlantFamily takes a function that returns a plant, and then the range of each of "
                "its parameters: PlantFamily(make_plant, k=(0.5, 2))."
            )
        if not 0 < len(ranges) <= _MAX_PARAMETERS:
            raise ProblemError(
                f"PlantFamily needs 1 to {_MAX_PARAMETERS} parameters, each as k=(low, high), and "
                f"has {len(ranges)}."
            )
        try:
            with contextlib.suppress(ValueError):
                inspect.signature(function).bind(**ranges)
        except TypeError as error:
            raise ProblemError(f"The ranges do not fit the function: {error}.") from None
        self.function = function
        self.ranges = {name: _range(name, given) for name, given in ranges.items()}

    def __repr__(self) -> str:
        return f"PlantFamily({_listed(self.ranges)})"


def _range(name: str, given: Any) -> tuple[float, float]:
    ends = arguments.real_array(given, f"The range of {name}")
    if ends.shape not in ((), (2,)) or ends.flat[0] > ends.flat[-1]:
        raise ProblemError(f"{name} must be (low, high) with low <= high, not {given!r}.")
    return float(ends.flat[0]), float(ends.flat[-1])


def _listed(values: dict[str, Any]) -> str:
    return ", ".join(f"{name}={value}" for name, value in values.items())


class Interface(NamedTuple):
    """The timebase and signals that plants must share, if one controller is to fit them all."""

    dt: Timebase
    controls: tuple[str, ...]
    measured: tuple[str, ...]


@dataclass(frozen=True)
class Member(Generic[Stated]):
    """A plant, as it was `given` and as it is `stated`, with its index or its `parameters`."""

    given: Any
    stated: Stated
    parameters: int | dict[str, float] | None

    @property
    def title(self) -> str:
        return _title(self.parameters)

    def named(self) -> contextlib.AbstractContextManager[None]:
        """Return a context in which an error says which plant it is about."""
        return _naming(self.parameters)


def _title(parameters: int | dict[str, float] | None) -> str:
    if isinstance(parameters, dict):
        return "the plant at " + _listed({name: f"{one:.6g}" for name, one in parameters.items()})
    return "the plant" if parameters is None else f"plant {parameters} of the list"


@contextlib.contextmanager
def _naming(parameters: int | dict[str, float] | None) -> Iterator[None]:
    try:
        yield
    except LEQGError as error:
        if parameters is not None:
            alone = " alone" if isinstance(error, InfeasibleError) else ""
            error.args = (f"For {_title(parameters)}{alone}: {error}",)
        raise


class Plants(Generic[Stated]):
    """The plant, list or family that was passed as `sys`.

    `state` makes a problem of each plant, and `interface` describes it. The `members` are those of
    a list or, of a family, the plant at the middle of its box.
    """

    def __init__(
        self, sys: object, state: Callable[[Any], Stated], interface: Callable[[Stated], Interface]
    ) -> None:
        self._state, self._interface = state, interface
        self.members: list[Member[Stated]] = []
        self.family = sys if isinstance(sys, PlantFamily) else None
        #: How many parameters vary.
        self.dimensions = 0
        if self.family is not None:
            self.dimensions = sum(low < high for low, high in self.family.ranges.values())
            self.members.append(self.at(np.full(self.dimensions, 0.5)))
        elif not isinstance(sys, list | tuple):
            self.members.append(Member(sys, state(sys), None))
        elif not sys:
            raise ProblemError("The list of plants is empty.")
        else:
            for index, plant in enumerate(sys):
                self.members.append(self._member(plant, index))

    @property
    def is_single(self) -> bool:
        return len(self.members) == 1 and not self.dimensions

    @property
    def scope(self) -> str:
        """The words with which a controller says which plants it was checked on."""
        if self.dimensions:
            return f"the worst found in {self.family}: the box was searched, not proved"
        return "" if self.is_single else f"the worst of {len(self.members)} plants, each checked"

    def at(self, point: Array) -> Member[Stated]:
        """Return the family's plant at a point of the unit cube."""
        assert self.family is not None
        shares, values = iter(point.tolist()), {}
        for name, (low, high) in self.family.ranges.items():
            share = next(shares) if low < high else 0.0
            is_wide = 0 < _WIDE * low <= high
            value = low * (high / low) ** share if is_wide else low + share * (high - low)
            values[name] = high if share == 1 else min(value, high)
        try:
            plant = self.family.function(**values)
        except Exception as error:
            raise ProblemError(
                f"The family's function failed for {_title(values)}: {error!r}"
            ) from error
        return self._member(plant, values)

    def _member(self, plant: Any, parameters: int | dict[str, float]) -> Member[Stated]:
        with _naming(parameters):
            member = Member(plant, self._state(plant), parameters)
            if self.members:
                first = self.members[0]
                _require_match(
                    self._interface(member.stated), self._interface(first.stated), first.title
                )
        return member


def _require_match(one: Interface, first: Interface, title: str) -> None:
    if one.dt != first.dt or (one.dt is True) != (first.dt is True):
        raise ProblemError(f"It has dt = {one.dt}, but {title} has dt = {first.dt}.")
    for kind, names, others in (
        ("control(s)", one.controls, first.controls),
        ("measured signal(s)", one.measured, first.measured),
    ):
        if len(names) != len(others):
            raise ProblemError(
                f"It has {len(names)} {kind}, but {title} has {len(others)}. Plants may differ in "
                "their states only if they are measured by their outputs."
            )
        if names != others and set(names) == set(others):
            raise ProblemError(f"Its {kind} are {list(names)}, but {title} has {list(others)}.")
