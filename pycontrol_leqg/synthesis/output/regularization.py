"""The regularization of a singular output-feedback problem, by what it lacks and no more.

The estimator's problem is the control problem transposed, so one analysis serves both. A free
control is a sensor without noise. A motion that the cost misses is one that no noise drives, and a
weight on the measurements is then a load at the controls. Only the plant's own signals are added
to, by amounts that its transfer function sets, so the state's coordinates do not matter.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray

from ...errors import ConvergenceError, InfeasibleError, LEQGError, log_fallback
from ...game.roots import accurate_root, polished
from ...numerics.matrices import Array, unit_diagonal
from ...problem.problem import Problem
from ...problem.sensing import SensedProblem
from ..state.assumptions import boundary, require_full_cost, require_stabilizable, unreached_mode
from ..state.state_solver import plainly_regular
from .signal_sizes import Gains

#: What is added, as shares of each signal's own size, in the order in which they are tried.
SHARES = (1e-4, 1e-5, 1e-6, 1e-7, 1e-8)

# A combination of controls is free if its weight is below this share of theirs, which is rounding.
_FREE = 1e-10
# A control is part of it if its coefficient is above this.
_INVOLVED = 1e-6

_LOAD_ADVICE = (
    " As w never drives that mode, the controller will not hold a load at the plant's input. To "
    "state one, let a disturbance add to the control: G=sys.B with Q and R or, for the one loop of "
    "control.augw, sys * numpy.array([[1, 0, 0], [0, 0.1, 1]]) for a load of 0.1."
)


class _Lack(NamedTuple):
    """The controls of a problem that lack a weight, and whether its measurable signals do."""

    controls: NDArray[np.bool_]
    signals: bool


class _Half:
    """The control problem, or the estimator's. The controller can measure ``measurable @ x``."""

    def __init__(self, problem: Problem, measurable: Array, gains: Callable[[], Gains]) -> None:
        self._problem, self._measurable, self._gains = problem, measurable, gains
        game = problem.stated
        values, vectors = np.linalg.eigh(unit_diagonal(game.W[game.u, game.u])[0])
        free = np.linalg.norm(vectors[:, values < _FREE], axis=1) > _INVOLVED
        none, every = np.zeros(game.m, bool), np.ones(game.m, bool)
        # In discrete time a free control may still show in the cost a step later.
        options = [] if game.continuous and free.any() else [_Lack(none, False)]
        options += [_Lack(free, False)] if free.any() else []
        options += [_Lack(free, True), _Lack(every, True)]
        solved = ((lack, self._lqr_duration(lack)) for lack in options)
        #: The least that gives it an LQR solution, and how long that loop takes to settle.
        self.lack, self.duration = next(
            (one for one in solved if one[1]), (_Lack(none, False), None)
        )

    @property
    def is_singular(self) -> bool:
        return self.lack.signals or bool(self.lack.controls.any())

    @property
    def is_slow(self) -> bool:
        return not plainly_regular(self._problem.balanced, self.duration or math.inf)

    def control_weights(self, lack: _Lack) -> Array:
        return lack.controls * (self._gains().control_weights if lack.controls.any() else 0.0)

    def rows(self, lack: _Lack) -> Array:
        """Return the cost output on [x; u] that makes up for the `lack`, at full size."""
        game, weights = self._problem.stated, self.control_weights(lack)
        rows = (weights[:, None] * np.eye(game.m, game.n + game.m, k=game.n))[lack.controls]
        if not lack.signals:
            return rows
        measured = self._gains().measurement_weights[:, None] * self._measurable
        return np.vstack([np.pad(measured, ((0, 0), (0, game.m))), rows])

    def _lqr_duration(self, lack: _Lack) -> float | None:
        """Return the LQR loop's settling time with the `lack` made up at full size, or None."""
        problem, stated, rows = self._problem, self._problem.stated, self.rows(lack)
        if len(rows):
            output = np.vstack([stated.cost_output, np.pad(rows, ((0, 0), (0, stated.q)))])
            problem = replace(problem, stated=stated.with_output(stated.F, output))
        game, P = problem.game(math.inf), problem.lqr_candidate
        root = polished(game, P)
        if root is None or not plainly_regular(game, root.motion.duration):
            try:
                require_full_cost(problem)
            except LEQGError as error:
                log_fallback("The problem needs more regularization", error)
                return None
        root = root or accurate_root(game, P)
        return None if root is None else root.motion.duration


class Regularizer:
    """The regularizer of a problem, which raises at once if no controller can stabilize it."""

    def __init__(self, sensed: SensedProblem) -> None:
        self._sensed, game, n = sensed, sensed.problem.stated, sensed.hidden
        measurable = np.vstack([sensed.sensors[:, : game.n], np.eye(game.n - n, game.n, k=n)])
        gains = cache(lambda: Gains.at_typical_frequency(sensed))
        self._halves = control, estimation = (
            _Half(sensed.problem, measurable, gains),
            _Half(sensed.dual, game.B[:n].T, lambda: gains().transposed(len(sensed.sensors))),
        )
        if control.duration is None or estimation.duration is None:
            _explain(sensed, "control" if control.duration is None else "estimation")
        self.is_needed = control.is_singular or estimation.is_singular
        #: The shares to add, in the order in which to try them.
        self.shares: tuple[float, ...] = SHARES
        self._lacks = [half.lack for half in self._halves]
        if not self.is_needed:
            # Rounding in a realization can move a mode off the boundary, but too little to rely
            # on. So a slow loop that fails the check is treated as singular after all.
            self._lacks = [_Lack(half.lack.controls, half.is_slow) for half in self._halves]
            self.shares = (0.0, *SHARES[::-1]) if control.is_slow or estimation.is_slow else (0.0,)

    def regular(self, share: float) -> SensedProblem:
        if not share:
            return self._sensed
        cost, noise = map(_Half.rows, self._halves, self._lacks)
        return self._sensed.with_more(share * cost, share * noise.T)

    def description(self, share: float) -> str:
        sensed, added = self._sensed, []
        for what, weights, names in zip(
            ("a weight R of", "sensor noise of variance"),
            map(_Half.control_weights, self._halves, self._lacks),
            (sensed.problem.labels.controls, sensed.measured),
            strict=True,
        ):
            pairs = [
                f"{(share * weight) ** 2:.1g} on {name}"
                for weight, name in zip(weights, names, strict=True)
                if weight
            ]
            added += [f"{what} {', '.join(pairs)}"] if pairs else []
        kinds = "a weight on every state that is measured", "noise on every state that u drives"
        added += [
            f"{what}, at {share:.0e} of the size that would matter, for a mode or zero on the "
            + boundary(sensed.problem)
            for what, lack in zip(kinds, self._lacks, strict=True)
            if lack.signals
        ]
        return (
            f"The problem is singular, and was regularized by adding {'; and '.join(added)}. "
            "The bound was checked without them." + (_LOAD_ADVICE if self._lacks[1].signals else "")
        )


def _explain(sensed: SensedProblem, half: str) -> NoReturn:
    require_stabilizable(sensed.problem)
    mode = unreached_mode(sensed.dual)
    if mode is not None:
        raise InfeasibleError(
            f"No gamma is feasible: the plant is not detectable. Its mode at {mode} is not "
            "stable and no measurement sees it. Add a sensor, or if it belongs to a weight, "
            "move it slightly to the stable side."
        )
    raise ConvergenceError(
        f"The {half} problem could not be solved even for gamma=inf. It is too ill-conditioned "
        "for double precision, as when an unstable mode is barely reached or barely seen."
    )
