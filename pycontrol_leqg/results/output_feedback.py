"""The controller of a plant whose state is not measured."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import control as ct
import numpy as np

from ..bench.controller_file import PID
from ..bench.operation import Operation
from ..numerics.floating_point import guarded
from ..numerics.matrices import Array, Matrices
from ..problem.closed_loop import ClosedLoop
from ..problem.sensing import SensedProblem
from ..problem.signals import Labels, numbered
from ..problem.units import StatedGain
from .designed import DesignedController, Evidence
from .history import History
from .scaling_history import ScalingHistory


@dataclass(frozen=True)
class CheckedLoop:
    """A `loop` that meets `gamma`, with its cost matrix if that is what proved it."""

    loop: ClosedLoop
    gamma: float
    P: Array | None

    @property
    def controller(self) -> Matrices:
        return self.loop.controller

    def cost(self) -> float:
        problem = self.loop.problem
        if self.P is not None:
            return problem.leqg_cost(self.P, self.gamma)
        game = problem.stated
        is_infinite = game.continuous and game.W[game.w, game.w].any()
        return math.inf if is_infinite else self.loop.sweep.cost(self.gamma)

    def hinf_norm(self) -> float:
        return self.loop.sweep.norm


@dataclass(frozen=True)
class OutputDesign:
    """A `checked` controller for `sensed`. Integrators aside, its states have the names `states`,
    and the applied control enters them through `entry`. With several plants, the `others` are its
    checked loops on the rest.
    """

    sensed: SensedProblem
    checked: CheckedLoop
    states: tuple[str, ...]
    entry: Array
    others: tuple[CheckedLoop, ...] = ()

    @property
    def loops(self) -> tuple[CheckedLoop, ...]:
        return self.checked, *self.others

    def cost(self) -> float:
        return max(loop.cost() for loop in self.loops)

    def worst(self) -> CheckedLoop:
        """The loop with the largest norm."""
        return max(self.loops, key=CheckedLoop.hinf_norm) if self.others else self.checked


class OutputFeedback(DesignedController):
    """A checked controller with states, as a system from the measurements to the controls.

    The design functions make these; the constructor is internal. The sign is included, so close
    the loop with ``control.feedback(plant, ctrl, sign=1)``, `control.interconnect` or, on a
    generalized plant, ``plant.lft(ctrl)``. It can be copied and pickled. With several plants,
    `cost`, `hinf_norm` and `margins` are the worst of theirs, and `closed_loop` has that norm.

    Attributes
    ----------
    gamma : float
        The H∞ bound that the loop meets.
    cost : float
        The loop's LEQG cost, as in `StateFeedback`.
    closed_loop : control.StateSpace
        The loop from `w`, then any sensor noise `v`, to the cost output.
    hinf_norm : float
        Its H∞ norm, computed on first use.
    margins : Margins
        The stability margins on the design's plant, computed on first use.
    history, model, operating_point, certificate, diagnostics : object or None
        As in `StateFeedback`. They are None after a design from a model, except that one with
        an uncertainty has a `history`, with ``.gamma`` and ``.plot()``. After learning, a `history`
        is that of the full controller, before `order` reduced it.
    pid : PID or None
        The gains, from `autotune` with a `form`.
    weights : dict or None
        From `autotune` without one, the keywords that it chose.

    Examples
    --------
    >>> plant = ct.ss(1, 1, 1, 0)
    >>> ctrl = lq.output_feedback(plant, 5, Q=1, R=1, G=1, RN=1)
    >>> ctrl.nstates, lq.hinfnorm(ctrl.closed_loop) < 5
    (1, True)
    """

    weights: dict[str, Any] | None = None

    def __init__(
        self,
        design: OutputDesign,
        gamma: float,
        name: str | None,
        history: History | ScalingHistory | None = None,
        evidence: Evidence | None = None,
        scope: str = "",
    ) -> None:
        self._design, self._scope, sensed = design, scope, design.sensed
        states = design.states + numbered("integral", len(sensed.integrands))
        labels = Labels(sensed.measured, sensed.problem.labels.controls, (), states)
        super().__init__(
            design.checked.controller, labels, sensed.problem.dt, name, gamma, history, evidence
        )

    def plants(self) -> list[SensedProblem]:
        return [checked.loop.sensed for checked in self._design.loops]

    def entry(self) -> Array:
        return self._design.entry

    @property
    @guarded
    def cost(self) -> float:
        return self._design.cost()

    @cached_property
    @guarded
    def hinf_norm(self) -> float:
        return self._design.worst().hinf_norm()

    @cached_property
    @guarded
    def closed_loop(self) -> ct.StateSpace:
        loop = self._design.worst().loop.plain.problem
        matrices = loop.closed_loop(StatedGain(np.zeros((0, loop.stated.n))))
        return loop.system(matrices, inputs=loop.labels.disturbances)

    def __str__(self) -> str:
        bound = f"gamma = {self.gamma:.6g}, cost = {self.cost:.6g}"
        return self.summary("OutputFeedback", bound, self.margins.line(), self._scope)


class StaticOutputFeedback(OutputFeedback):
    """One that is a gain, ``u = -K [y; integrators]``."""

    def __init__(
        self,
        K: Array,
        design: OutputDesign,
        gamma: float,
        name: str | None,
        history: History,
        scope: str,
    ) -> None:
        self.K, self.P, self.problem = StatedGain(K), history.P[-1], design.sensed.problem
        super().__init__(design, gamma, name, history, scope=scope)


class Autotuned(OutputFeedback):
    """One from `autotune`, with its `pid` gains or the `weights` that gave it."""

    def __init__(
        self,
        design: OutputDesign,
        operation: Operation,
        pid: PID | None,
        weights: dict[str, Any] | None,
        evidence: Evidence | None,
        scope: str,
    ) -> None:
        self._operation, self.pid, self.weights = operation, pid, weights
        super().__init__(design, math.inf, None, evidence=evidence, scope=scope)

    def operation(self) -> Operation:
        return self._operation

    def __str__(self) -> str:
        chosen = ", ".join(
            f"{name}={'a matrix' if isinstance(one, np.ndarray) else one}"
            for name, one in (self.weights or {}).items()
        )
        choice = repr(self.pid) if self.pid else f"weights: {chosen}"
        return self.summary("OutputFeedback, autotuned", choice, self.margins.line(), self._scope)
