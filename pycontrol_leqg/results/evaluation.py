"""The verdict on a gain that the user brought."""

import math
from dataclasses import dataclass

from ..numerics.matrices import Array


@dataclass(frozen=True, eq=False)
class GainEvaluation:
    """The result of `evaluate_gain`, which describes its attributes."""

    admissible: bool
    hinf_norm: float
    cost: float = math.inf
    game_cost: float = math.inf
    P: Array | None = None
    L: Array | None = None
    gradient: Array | None = None
