"""The tuning of a start into a checked controller with a bound and a margin on some plants."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Generic

import numpy as np

from ...errors import ProblemError
from ...numerics.descent import unconverged
from ...numerics.matrices import Array
from ...numerics.structured_gain import Blocks, constant_scales
from ...problem.inputs.requirements import RequestedGamma
from .barrier import Goal, Iterate
from .templates import Plant, Proof, Start, Template, has_margin
from .tuner import Tuner

#: The cubes of the loops' numbers of states may add up to this. A step then takes about a second.
MAX_WORK = 2 * 250**3


@dataclass(frozen=True)
class Specification:
    """A bound, a `disk` margin or else zero, and what to call at each step of a search.

    The descent keeps both with that `slack_factor` to spare.
    """

    bound: RequestedGamma
    disk: float = 0.0
    tick: Callable[[], object] = lambda: None
    slack_factor: float = 1.0


@dataclass(frozen=True)
class Tuned(Generic[Proof]):
    """A gain that meets `gamma`, with the check's `proofs` for each plant and the `path` to it.

    The `caveat` is a warning, if the search stopped before it converged.
    """

    gain: Start
    gamma: float
    proofs: list[Proof]
    path: list[Array] = field(default_factory=list)
    caveat: str = ""


@dataclass(frozen=True, order=True)
class BestReached:
    """The progress of a failed search. Of two, the greater got further.

    It has whether the loops were `stable`, their `disk` margin up to the one asked for, and then 1
    over the least bound.
    """

    stable: bool
    disk: float = 0.0
    inverse_gamma: float = 0.0


def work(loops: Sequence[int], disk: float) -> int:
    """Return the work of a step on loops with so many states. A margin doubles it."""
    return sum(states**3 for states in loops) * (2 if disk else 1)


def require_tunable(loops: Sequence[int], disk: float) -> None:
    if work(loops, disk) > MAX_WORK:
        most = int((MAX_WORK / work([1] * len(loops), disk)) ** (1 / 3) + 1e-9)
        raise ProblemError(
            f"The problem is too large to tune. With {len(loops)} plant(s)"
            f"{' and margins' if disk else ''}, a plant and its controller may together have about "
            f"{most} states, and here they have up to {max(loops)}. Reduce the plants, as "
            "control.balanced_reduction does" + (", or list fewer." if len(loops) > 1 else ".")
        )


def tuned(
    template: Template[Plant, Proof],
    plants: Sequence[Plant],
    start: Start,
    specification: Specification,
) -> Tuned[Proof] | BestReached:
    """Return the design with the least worst cost that a local search finds, or its progress."""
    disk, K = specification.disk, start.K
    finite = all(template.has_finite_cost(plant, K) for plant in plants)
    goal = Goal(
        [template.nominal(plant, K) for plant in plants],
        [template.at_controls(plant, K) for plant in plants if disk],
        template.free(plants, K, finite),
        finite,
    )
    tuner = Tuner(goal, specification.tick)
    stable = tuner.stabilized(K)
    if stable is None:
        return BestReached(False)
    iterate = Iterate(stable)
    if disk:
        scales = tuple(_first_scales(template, plant, stable) for plant in plants)
        wanted = disk * specification.slack_factor
        widened = tuner.reached(Iterate(stable, scales, size=1.0), "size", wanted)
        if widened is None or widened.size < wanted:
            return BestReached(
                True, 0.0 if widened is None else widened.size / specification.slack_factor
            )
        iterate = widened
    gamma = specification.bound.value
    if not any(template.is_disturbed(plant) for plant in plants):
        gamma = math.inf if specification.bound.relative else gamma
    elif gamma < math.inf:
        relative = specification.bound.relative
        target = None if relative else gamma / specification.slack_factor
        lowered = tuner.reached(replace(iterate, gamma=1.0), "gamma", target)
        if lowered is None or (target is not None and lowered.gamma > target):
            return BestReached(
                True,
                disk,
                0.0 if lowered is None else 1 / lowered.gamma / specification.slack_factor,
            )
        if relative:
            resolutions = (template.sensed(plant).problem.resolution for plant in plants)
            gamma *= max(lowered.gamma, *resolutions)
        iterate = replace(lowered, gamma=max(gamma / specification.slack_factor, lowered.gamma))
    proofs = partial(_proofs, template, plants, gamma=gamma, disk=disk)
    return minimized(tuner, iterate, proofs, start, gamma) or BestReached(True, disk)


def minimized(
    tuner: Tuner,
    iterate: Iterate,
    proofs: Callable[[Iterate], list[Proof] | None],
    start: Start,
    gamma: float,
) -> Tuned[Proof] | None:
    """Descend the cost, and return the last point that has `proofs`.

    The cost does not mind a pole that drifts to the boundary unseen, but the check does.
    """
    path = tuner.minimize_cost(iterate)
    caveat = unconverged(tuner.still_gaining) if tuner.still_gaining and tuner.goal.finite else ""
    while path:
        if found := proofs(path[-1]):
            gains = [one.K for one in path]
            return Tuned(Start(path[-1].K, start.entry), gamma, found, gains, caveat)
        path = path[: len(path) * 2 // 3]
    return None


def _first_scales(template: Template[Plant, Proof], plant: Plant, K: Array) -> Array:
    response = template.sensed(plant).loop(template.controller(plant, K)).disk_sweep.response
    values = response(response.grid)[0]
    return np.log(constant_scales(values, Blocks.scalars(values.shape[1]))[:-1, None])


def _proofs(
    template: Template[Plant, Proof],
    plants: Sequence[Plant],
    iterate: Iterate,
    gamma: float,
    disk: float,
) -> list[Proof] | None:
    """Return a proof for each plant, or None unless all meet the bound and the margin."""
    proofs = [template.checked(plant, iterate.K, gamma) for plant in plants]
    for plant, scales in zip(plants, iterate.scales, strict=False):
        controller, sizes = template.controller(plant, iterate.K), np.append(np.exp(scales), 1.0)
        if not has_margin(template.sensed(plant), controller, disk, sizes):
            return None
    return None if None in proofs else [proof for proof in proofs if proof is not None]
