"""A problem over a finite number of steps, each of which may have its own plant and weights."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import control as ct
from numpy.typing import ArrayLike

from ..errors import ProblemError
from ..numerics.matrices import Array
from .inputs import arguments
from .problem import Problem
from .statement import require_state_space

#: From a plant and its Q, R, N and G to its problem.
Stating = Callable[..., Problem]

# A schedule of so many numbers takes 4 GB.
_MAX_VALUES = 5 * 10**8


@dataclass(frozen=True)
class Horizon:
    """The problem of each step, discounted, and the weight on the state after the last."""

    steps: Sequence[Problem]
    terminal: Array


def horizon_problem(
    sys: ct.StateSpace | Sequence[ct.StateSpace],
    horizon: int,
    given: dict[str, ArrayLike | None],
    Qf: ArrayLike,
    stating: Stating,
) -> Horizon:
    horizon = arguments.count(horizon, "horizon")
    plants = list(sys) if isinstance(sys, list | tuple) else [sys]
    if isinstance(sys, list | tuple) and len(plants) != horizon:
        raise ProblemError(f"There are {len(plants)} plants, but the horizon is {horizon} steps.")
    _require_alike(plants)
    timed = {
        name: series
        for name, value in given.items()
        if (series := _series(name, value, horizon)) is not None
    }

    def step(t: int) -> Problem:
        try:
            return stating(
                plants[t % len(plants)],
                **given | {name: series[t] for name, series in timed.items()},
            )
        except ProblemError as error:
            raise (ProblemError(f"At step {t}: {error}") if t else error) from None

    first = step(0)
    game, varies = first.stated, bool(timed) or len(plants) > 1
    values = horizon * (game.F.size + varies * (game.F.size + game.W.size))
    if values > _MAX_VALUES:
        raise ProblemError(
            f"A horizon of {horizon:,} steps would hold {values:,} numbers, and the limit is "
            f"{_MAX_VALUES:,}. For a constant plant, leqg gives what a long horizon tends to."
        )
    terminal = arguments.weight(Qf, "Qf", game.n, "state (integrators included)")
    return Horizon(
        [first, *map(step, range(1, horizon))] if varies else [first] * horizon, terminal
    )


def _require_alike(plants: list[ct.StateSpace]) -> None:
    def outline(plant: ct.StateSpace) -> str:
        return f"{plant.nstates} states, {plant.ninputs} inputs and dt = {plant.dt}"

    for t, plant in enumerate(plants):
        require_state_space(plant)
        if plant.isctime(strict=True):
            raise ProblemError(
                "A horizon counts steps, and the plant is continuous-time. Sample it first: "
                "sys.sample(dt)."
            )
        if (plant.B.shape, plant.dt) != (plants[0].B.shape, plants[0].dt):
            raise ProblemError(
                f"Plant {t} has {outline(plant)}, but the first has {outline(plants[0])}."
            )


def _series(name: str, value: Any, horizon: int) -> Sequence[ArrayLike] | None:
    """Return a weight's matrix for each step if it has a third axis, for time, or else None.

    With fewer axes, a vector could as well be a diagonal. Nothing is copied here, since a series
    that repeats one matrix may be far over the limit.
    """
    first, axes = value, 0
    while isinstance(first, list | tuple) and first:
        first, axes = first[0], axes + 1
    if axes + getattr(first, "ndim", 0) < 3:
        return None
    if len(value) != horizon:
        raise ProblemError(
            f"{name} has {len(value)} entries on its time axis, but the horizon is {horizon} steps."
        )
    return value
