"""The descent for a few variables and many constraints, where each value is dear.

It is R. Fletcher's Sℓ1QP with a second-order correction: "Practical Methods of Optimization",
section 14.4. A step lands on the constraints, where BFGS on their penalty would creep along them.
SciPy's SLSQP has no bound on its step, and gives up on constraints that cannot all be met.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.optimize import lsq_linear, nnls

from ..errors import log_fallback
from .descent import Descent, Ending, Stopping
from .matrices import Array

#: The descent aims this far inside each constraint, where its penalty sets in smoothly.
INSIDE = 0.01
# The step of a finite difference, far above the rounding in a value and below its curvature.
_DIFFERENCE = 1e-4
# No step is longer than this, as the variables are logarithms.
_MAX_RADIUS = 2.0
# The first guess at the curvature is so low that the radius alone bounds the first steps.
_FIRST_CURVATURE = 0.03
# A step that gains this share of what was predicted earns a longer one.
_GOOD = 0.5
# One that gains less than this share is followed by a shorter one.
_POOR = 0.15
# An excess below this is too far from binding for its slope to say when it will.
_FAR = -1.0
# A penalty's curvature in the quadratic program, over its weight. It only makes that definite.
_SLACK_CURVATURE = 0.02
# The curvature is kept in this range, as a kink would make it singular.
_CURVATURES = 1e-3, 1e4
# Powell's damping keeps this share of the curvature along a step.
_KEPT_CURVATURE = 0.2


@dataclass(frozen=True)
class PenalizedValue:
    """A `value`, with each constraint's `excesses`, which should not be above zero.

    The largest excess of a constraint counts by that constraint's weight.
    """

    value: float
    excesses: Mapping[str, Array]
    weights: Mapping[str, float]

    @cached_property
    def violations(self) -> dict[str, float]:
        return {name: float(some.max()) for name, some in self.excesses.items()}

    @cached_property
    def total(self) -> float:
        return self.value + sum(self.weights[k] * _huber(one) for k, one in self.violations.items())

    @cached_property
    def flat(self) -> Array:
        return np.concatenate([[self.value], *map(np.ravel, self.excesses.values())])

    def is_like(self, other: "PenalizedValue") -> bool:
        return len(self.flat) == len(other.flat) and math.isfinite(other.total)


def _huber(violation: float) -> float:
    over = max(violation + INSIDE, 0.0)
    return over - INSIDE / 2 if over > INSIDE else over**2 / (2 * INSIDE)


class PenalizedDescent(Descent):
    """An Sℓ1QP descent, which also ends where its model promises less than the tolerance."""

    def __init__(
        self,
        function: Callable[[Array], PenalizedValue],
        start: Array,
        stopping: Stopping,
        first_step: float,
    ) -> None:
        here = function(start)
        self._function, self._stopping, self.point = function, stopping, start
        self.values, self.ending = [here.total], Ending.UNFINISHED
        self._path = self._steps(here, first_step) if math.isfinite(here.total) else iter(())

    def _slopes(self, point: Array, here: PenalizedValue) -> Array:
        moved = map(self._function, point + _DIFFERENCE * np.eye(len(point)))
        changes = [(one if here.is_like(one) else here).flat - here.flat for one in moved]
        return np.nan_to_num(np.transpose(changes) / _DIFFERENCE, posinf=0.0, neginf=0.0)

    def _steps(self, here: PenalizedValue, radius: float) -> Iterator[tuple[Array, float]]:
        point, slopes = self.point, self._slopes(self.point, here)
        hessian: Array = _FIRST_CURVATURE * np.eye(len(point))
        while True:
            model = _QuadraticModel(here, slopes, hessian)
            for _ in range(self._stopping.trials):
                step, multipliers = model.step(here.flat, radius)
                promised = here.total - model.total(step)
                if not promised > self._stopping.absolute / self._stopping.window:
                    return
                there = self._function(point + step)
                if here.total - there.total < _GOOD * promised and here.is_like(there):
                    corrected = model.step(there.flat - slopes @ step, radius)[0]
                    if (other := self._function(point + corrected)).total < there.total:
                        step, there = corrected, other
                share, length = (here.total - there.total) / promised, float(np.linalg.norm(step))
                if share > _GOOD:
                    radius = min(max(radius, 2 * length), _MAX_RADIUS)
                elif not share > _POOR:
                    radius = length / 2
                if there.total < here.total:
                    break
            else:
                return
            point = point + step
            yield point, there.total
            before, slopes = slopes, self._slopes(point, there)
            if here.is_like(there):
                hessian = _updated(hessian, step, multipliers @ (slopes - before))
            here = there


class _QuadraticModel:
    """The quadratic model of a step, in which each constraint's slack bears its penalty."""

    def __init__(self, here: PenalizedValue, slopes: Array, hessian: Array) -> None:
        self._here, self._slopes, self._hessian = here, slopes, hessian
        self._weights = np.array([here.weights[name] for name in here.excesses])
        groups = np.repeat(np.arange(len(self._weights)), [*map(np.size, here.excesses.values())])
        least = np.minimum([*here.violations.values()], _FAR)
        near = np.flatnonzero(here.flat[1:] >= least[groups])
        self._rows, self._members = near + 1, groups[near] == np.arange(len(least))[:, None]

    def total(self, step: Array) -> float:
        flat = self._here.flat + self._slopes @ step
        worst = (float(flat[self._rows][some].max()) for some in self._members)
        return float(
            flat[0] + step @ self._hessian @ step / 2 + self._weights @ [*map(_huber, worst)]
        )

    def step(self, flat: Array, radius: float) -> tuple[Array, Array]:
        """Return the step from those values, and the multipliers, of which the value's is one."""
        size, count = len(self._hessian), len(self._weights)
        rows = np.block(
            [
                [self._slopes[self._rows], -1.0 * self._members.T],
                [np.zeros((count, size)), -np.eye(count)],
            ]
        )
        limits = np.append(-flat[self._rows] - INSIDE, np.zeros(count))
        gradient, damping = np.append(self._slopes[0], self._weights), 0.0
        while True:
            curvature = scipy.linalg.block_diag(
                self._hessian + damping * np.eye(size), np.diag(_SLACK_CURVATURE * self._weights)
            )
            solution, duals = _quadratic_program(curvature, gradient, rows, limits)
            if not (excess := np.linalg.norm(solution[:size]) / radius) > 1:
                break
            damping = max(2.0, excess) * (damping + _FIRST_CURVATURE)
        multipliers = np.eye(1, len(flat))[0]
        multipliers[self._rows] = duals[: len(self._rows)]
        return solution[:size], multipliers


def _quadratic_program(
    H: Array, gradient: Array, rows: Array, limits: Array
) -> tuple[Array, Array]:
    """Minimize ½xᵀHx + gradient·x with ``rows @ x <= limits``, and return the multipliers too.

    As a least-distance problem, by chapter 23 of Lawson and Hanson, "Solving Least Squares
    Problems".
    """
    root = np.linalg.inv(np.linalg.cholesky(H)).T
    free = -root @ (root.T @ gradient)
    if not len(rows):
        return free, limits
    scale = 1 + np.linalg.norm(root.T @ gradient)
    columns = np.vstack([-(rows @ root).T, (rows @ free - limits) / scale])
    target = np.eye(len(columns))[-1]
    try:
        shares = nnls(columns, target, maxiter=50 * len(rows))[0]
    except RuntimeError as error:
        # Before version 1.15, SciPy's can cycle on constraints that nearly repeat each other.
        log_fallback("nnls failed, so bounded least squares is used", error)
        shares = lsq_linear(columns, target, (0, np.inf), "bvls").x
    duals = scale * shares / (1 - columns[-1] @ shares)
    return free - root @ (root.T @ (rows.T @ duals)), duals


def _updated(hessian: Array, step: Array, change: Array) -> Array:
    """Return the Hessian after a BFGS update, with Powell's damping."""
    pushed = hessian @ step
    before, found = step @ pushed, step @ change
    if found < _KEPT_CURVATURE * before:
        share = (1 - _KEPT_CURVATURE) * before / (before - found)
        change = share * change + (1 - share) * pushed
    added = np.outer(change, change) / (step @ change) - np.outer(pushed, pushed) / before
    values, vectors = np.linalg.eigh(hessian + added)
    return vectors * values.clip(*_CURVATURES) @ vectors.T
