"""The options for how long the dual loop runs, and what disturbs it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..numerics.matrices import Array
from ..problem.inputs import arguments
from ..problem.units import StatedGain

Perturbation = float | Callable[[Array], ArrayLike] | None
#: From an updated gain to the error that is added to it.
ErrorSource = Callable[[StatedGain], StatedGain]

#: Newton's steps reach this at almost no expense, and it is well above rounding.
DEFAULT_TOL = 1e-10
#: A loop that converges at all needs a few dozen.
MAX_ITERATIONS = 200


@dataclass(frozen=True)
class IterationOptions:
    """The limits on each loop's steps, and the errors that are added to its gains."""

    tol: float = DEFAULT_TOL
    outer: int | None = None
    inner: int | None = None
    perturb_K: ErrorSource | None = None
    perturb_L: ErrorSource | None = None
    max_outer: int = MAX_ITERATIONS

    @property
    def is_counted(self) -> bool:
        """Whether a number of steps was given, so that the loops run as the paper prints them."""
        return self.outer is not None or self.inner is not None

    @property
    def is_perturbed(self) -> bool:
        return self.perturb_K is not None or self.perturb_L is not None

    @classmethod
    def parse(
        cls,
        tol: float,
        outer: int | None,
        inner: int | None,
        perturb_K: Perturbation,
        perturb_L: Perturbation,
        rng: arguments.Seed,
    ) -> "IterationOptions":
        source = arguments.generator(rng)
        return cls(
            arguments.number(tol, "tol"),
            None if outer is None else arguments.count(outer, "outer_iterations"),
            None if inner is None else arguments.count(inner, "inner_iterations"),
            _error_source(perturb_K, "perturb_K", source),
            _error_source(perturb_L, "perturb_L", source),
        )


def _error_source(given: Perturbation, name: str, rng: np.random.Generator) -> ErrorSource | None:
    if callable(given):
        what, shape = f"The result of {name}", "that of the gain"
        return lambda K: StatedGain(arguments.matrix(given(K), what, len(K), K.shape[1], shape))
    if given is None or (np.isscalar(given) and given == 0):
        return None
    norm = arguments.number(given, name)

    def draw(gain: StatedGain) -> StatedGain:
        direction = rng.standard_normal(gain.shape)
        return StatedGain(direction * (norm / np.linalg.norm(direction)))

    return draw
