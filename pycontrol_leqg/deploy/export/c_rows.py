"""The runner's equations as sparse rows, in the form that is cheapest and most accurate in C."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from ...numerics.matrices import Array, Matrices
from ..operation import Operation

# What is left of a sum, below this share of its terms, is rounding.
_ROUNDING = 1e-12
# A state that keeps all but this share of itself in a step is slow.
_SLOW = 0.1


class Row(NamedTuple):
    """One state's update, with `weights` on [x; y; s; excess].

    If it takes the `applied` controls, they stand in place of the excess. A "slow" row is the
    change in the state. A "shift" copies an earlier state.
    """

    kind: Literal["plain", "slow", "shift"]
    weights: Array
    applied: bool


def without_rounding(values: Array, terms: Array) -> Array:
    return np.where(np.abs(values) > _ROUNDING * terms, values, 0.0)


@dataclass(frozen=True)
class Rows:
    """The runner's rows: `output` has the controls from [x; y; s], and `start` x from [y; u]."""

    states: list[Row]
    output: Array
    start: Array

    @classmethod
    def of(cls, matrices: Matrices, operation: Operation) -> "Rows":
        (A, B, C, D), L, n = matrices, operation.windup_gain, len(matrices[0])
        start = np.hstack([operation.start_measured, operation.start_control])
        start = without_rounding(start, np.abs(start).max(axis=0, initial=0.0))
        rest = np.abs(start) @ np.vstack([np.eye(D.shape[1]), np.abs(operation.rest_control)])
        output = np.hstack([C, D, operation.setpoint_D])
        motion = np.hstack([A, B, operation.setpoint_B])
        terms = np.hstack([np.abs(A), np.abs(B), np.abs(A) @ rest + np.abs(B)])
        # A lag of a control is a sum of many terms by the first form, and a copy by the second.
        by_excess = np.hstack([without_rounding(motion, terms), L])
        terms += np.abs(L) @ np.abs(output)
        by_applied = np.hstack([without_rounding(motion - L @ output, terms), L])
        rows = []
        for index in range(n):
            applied = np.count_nonzero(by_applied[index]) < np.count_nonzero(by_excess[index]) / 2
            weights = (by_applied if applied else by_excess)[index]
            (used,) = weights.nonzero()
            if abs(weights[index] - 1) < _SLOW:
                weights[index] = 0.0 if abs(weights[index] - 1) < 1e-15 else weights[index] - 1
                rows.append(Row("slow", weights, bool(applied)))
            else:
                is_shift = len(used) == 1 and used[0] < index and weights[used[0]] == 1
                rows.append(Row("shift" if is_shift else "plain", weights, bool(applied)))
        return cls(rows, output, start)

    def system(self, precision: type[np.floating]) -> Array:
        """Return [A B; C D] from y and s, with its numbers rounded to that `precision`."""
        n, output = len(self.states), self.output.astype(precision).astype(float)
        motion = np.zeros((n, output.shape[1]))
        for index, row in enumerate(self.states):
            own, gain = np.split(row.weights.astype(precision).astype(float), [output.shape[1]])
            motion[index] = own + row.applied * gain @ output
            motion[index, index] += row.kind == "slow"
        return np.vstack([motion, output])
