"""The controller of a plant whose state is not measured."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import control as ct
import numpy as np

from ..deploy.design_basis import DesignBasis, no_state_space
from ..numerics.floating_point import guarded
from ..numerics.matrices import Array, Matrices
from ..problem.checked_loop import CheckedLoop
from ..problem.inputs.signals import Labels, numbered
from ..problem.sensing import SensedProblem
from ..problem.units import StatedGain
from .controller import Controller
from .evidence import Evidence
from .history import History
from .scaling_history import ScalingHistory


@dataclass(frozen=True)
class OutputDesign:
    """A `checked` controller for the `sensed` problem.

    Integrators aside, its states have the names `states`, and the applied control enters them
    through `entry`. With several plants, the `others` are its checked loops on the rest.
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
        """Return the loop with the largest norm."""
        return max(self.loops, key=CheckedLoop.hinf_norm) if self.others else self.checked


class OutputFeedback(Controller):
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
        The gains, if `autotune` chose a PID or was asked for one.
    weights : dict or None
        From `autotune` without a `form`, the keywords of an LQG design that does as well.

    A controller that was tuned on a `DelaySystem` or a measured response has no `cost`,
    `closed_loop`, `hinf_norm` or `weights`.

    Examples
    --------
    >>> plant = ct.ss(1, 1, 1, 0)
    >>> ctrl = lq.output_feedback(plant, 5, Q=1, R=1, G=1, RN=1)
    >>> ctrl.nstates, lq.hinfnorm(ctrl.closed_loop) < 5
    (1, True)
    """

    _checked: OutputDesign | Callable[[], OutputDesign] | None

    def __init__(
        self,
        design: OutputDesign,
        gamma: float,
        name: str | None,
        history: History | ScalingHistory | None = None,
        evidence: Evidence | None = None,
        scope: str = "",
    ) -> None:
        self._checked, self._scope, sensed = design, scope, design.sensed
        states = design.states + numbered("integral", len(sensed.integrands))
        labels = Labels(sensed.measured, sensed.problem.labels.controls, (), states)
        plants = [checked.loop.sensed for checked in design.loops]
        basis = partial(DesignBasis, plants, design.entry, evidence.sizes if evidence else None)
        super().__init__(
            design.checked.controller,
            labels,
            sensed.problem.dt,
            name,
            gamma,
            basis,
            history=history,
            evidence=evidence,
        )

    @classmethod
    def autotuned(
        cls,
        controller: Matrices,
        basis: DesignBasis,
        design: OutputDesign | Callable[[], OutputDesign] | None,
        evidence: Evidence | None,
        scope: str,
        name: str | None,
    ) -> OutputFeedback:
        """Make the result of `autotune`.

        There is no `design` if the loop has no state-space form, and one with many states is made
        when it is needed. The margins are then the check.
        """
        ctrl, sensed = cls.__new__(cls), basis.plants[0]
        states = numbered("memory", len(basis.entry)) + numbered("integral", len(sensed.integrands))
        labels = Labels(sensed.measured, sensed.problem.labels.controls, (), states)
        parts = controller, labels, sensed.problem.dt, name, math.inf, partial(replace, basis)
        Controller.__init__(ctrl, *parts, evidence=evidence, running=basis.operation(controller))
        ctrl._checked, ctrl._scope, ctrl._is_autotuned, ctrl.pid = design, scope, True, basis.pid
        return ctrl

    def _design(self, attribute: str) -> OutputDesign:
        if self._checked is None:
            raise no_state_space(attribute)
        if callable(self._checked):
            self._checked = self._checked()
        return self._checked

    @property
    @guarded
    def cost(self) -> float:
        return self._design("cost").cost()

    @cached_property
    @guarded
    def hinf_norm(self) -> float:
        return self._design("hinf_norm").worst().hinf_norm()

    @cached_property
    @guarded
    def closed_loop(self) -> ct.StateSpace:
        loop = self._design("closed_loop").worst().loop.plain.problem
        matrices = loop.closed_loop(StatedGain(np.zeros((0, loop.stated.n))))
        return loop.system(matrices, inputs=loop.labels.disturbances)

    def __str__(self) -> str:
        if not self._is_autotuned:
            bound = f"gamma = {self.gamma:.6g}, cost = {self.cost:.6g}"
            return self.summary("OutputFeedback", bound, self.margins.line(), self._scope)
        chosen = ", ".join(
            f"{name}={'a matrix' if isinstance(one, np.ndarray) else one}"
            for name, one in (self.weights or {}).items()
        )
        choice = self._pid_lines() or [chosen and f"weights: {chosen}"]
        return self.summary("OutputFeedback, autotuned", *choice, self.margins.line(), self._scope)
