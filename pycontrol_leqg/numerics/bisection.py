"""Bisection on a yes-or-no question."""

import math
from collections.abc import Callable


def edge(holds: Callable[[float], object], inside: float, outside: float, steps: int) -> float:
    """Return the last positive number at which `holds`, going from `inside` towards `outside`."""
    for _ in range(steps):
        middle = math.sqrt(inside) * math.sqrt(outside)
        if holds(middle):
            inside = middle
        else:
            outside = middle
    return inside
