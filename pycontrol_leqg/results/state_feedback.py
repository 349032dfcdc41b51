"""The controller of a plant whose state is measured."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, partial

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..deploy.design_basis import DesignBasis
from ..errors import ProblemError
from ..game.verify import Solution
from ..numerics.floating_point import guarded
from ..numerics.matrices import Array, Matrices
from ..problem.inputs import arguments
from ..problem.problem import Problem
from ..problem.sensing import SensedProblem
from ..problem.units import StatedGain
from .controller import Controller
from .evidence import Evidence
from .history import History
from .verification import Verification, riccati_rows, slycot_norm

# In a set point, a state without a weight counts by this share of the cost that it causes later.
_UNWEIGHTED = 1e-8


def realization(problem: Problem, K: StatedGain) -> Matrices:
    """Return the controller's matrices, whose states are the problem's integrators and lags."""
    game, measured = problem.stated, len(problem.labels.measured)
    memory, gain = game.A[measured:] - game.B[measured:].dot(K), -K
    return memory[:, measured:], memory[:, :measured], gain[:, measured:], gain[:, :measured]


def memory_entry(problem: Problem) -> Array:
    """Return the matrix by which the control enters the lags."""
    return problem.stated.B[len(problem.labels.measured) : problem.stated.n - problem.integrators]


def _basis(problems: Sequence[Problem], P: Array, sizes: Array | None) -> DesignBasis:
    """Return the design's basis. Without a log's `sizes`, signals have sizes of equal cost."""
    first = problems[0].real
    if sizes is None:
        weights, later = (X.diagonal()[: len(first.labels.measured)] for X in (first.stated.W, P))
        weights = np.where(weights > 0, weights, np.where(later > 0, _UNWEIGHTED * later, 1.0))
        sizes = np.append(weights**-0.5, np.ones(first.stated.m))
    plants = [SensedProblem.of_first_states(problem.real) for problem in problems]
    return DesignBasis(plants, memory_entry(first), sizes)


class StateFeedback(Controller):
    """A checked controller ``u = -K x``, as a system from the measured signals to the controls.

    The design functions make these; the constructor is internal. The system has states only for
    integrators or lags. It can be copied and pickled, and ``K, S, E = ctrl`` unpacks it as the
    result of `control.lqr`.

    The sign is included. Its input is the plant's state, so ``control.feedback(plant, ctrl,
    sign=1)`` and `control.interconnect` close the loop only if the plant's outputs are its states,
    under the names in ``ctrl.input_labels``. For any plant, ``control.ss(plant.A, plant.B,
    numpy.eye(plant.nstates), 0, plant.dt, inputs=plant.input_labels, outputs=ctrl.input_labels)``
    is such a one.

    With several plants, `cost`, `hinf_norm` and `margins` are the worst of theirs. `P` and `L` are
    those of the worst cost, and `closed_loop` is that of the worst norm.

    Attributes
    ----------
    K : ndarray
        The gain. Its columns are the measured signals, then the controller's own states.
    P : ndarray
        The worst-case cost matrix of `K`.
    L : ndarray
        The gain of the worst disturbance, ``w = L x``.
    gamma : float
        The H∞ bound that `K` meets.
    cost : float
        The LEQG cost ``-γ² log det(I - γ⁻²(GᵀPG + HᵀH))``, where `H` is the feedthrough from `w`
        to the cost output; the H2 cost when `gamma` is inf. In continuous time it is
        ``trace(GᵀPG)``, and inf unless `H` is zero.
    game_cost : float
        ``trace(P)``.
    closed_loop : control.StateSpace
        The loop from `w` to the cost output. With a discount β it is that of the plant
        ``(√β A, √β B, G)``, with any feedthrough from `w` divided by √β, and so are `gamma`,
        `cost` and `hinf_norm`.
    hinf_norm : float
        Its H∞ norm, computed on first use.
    margins : Margins
        The stability margins on the design's plant, computed on first use.
    history : object or None
        ``.K``, ``.P``, ``.L``, ``.inner_P``, ``.inner_iterations`` and ``.plot()``.
        None after a direct solve.
    model : control.StateSpace or None
        After learning, the fitted plant from ``[w; u]`` to the measured signals.
    operating_point : control.OperatingPoint or None
        After learning, the ``.states`` and ``.inputs`` from which the signals are deviations.
    certificate : object or None
        After learning, ``.holds``, ``.status``, ``.confidence``, ``.gamma``, ``.stability`` and
        ``.margins``. It prints as a statement.
    diagnostics : object or None
        After learning, ``.excitation``, ``.white``, ``.whiteness``, ``.samples``, ``.lags``,
        ``.findings`` and ``.plot()``.

    Examples
    --------
    >>> plant = ct.ss(2, 1, 1, 0, dt=1)
    >>> ctrl = lq.leqg(plant, 3, Q=1, R=1, G=1)
    >>> ctrl.K.round(3)
    array([[1.809]])
    >>> ct.feedback(plant, ctrl, sign=1).A.round(3)
    array([[0.191]])
    """

    def __init__(
        self,
        problem: Problem,
        gamma: float,
        solution: Solution,
        history: History | None = None,
        evidence: Evidence | None = None,
        name: str | None = None,
        every: Sequence[Problem] = (),
        scope: str = "",
    ) -> None:
        self.problem, self._every, self._scope = problem, every or [problem], scope
        self.K = problem.units.stated_K(solution.K)
        self.P = problem.units.stated_P(solution.P)
        self.L = problem.units.stated_L(solution.L, gamma) / math.sqrt(problem.discount)
        matrices = realization(problem.real, self.K)
        labels = self._every[0].labels
        basis = partial(_basis, self._every, self.P, evidence.sizes if evidence else None)
        super().__init__(
            matrices, labels, problem.dt, name, gamma, basis, history=history, evidence=evidence
        )

    @property
    @guarded
    def cost(self) -> float:
        return self.problem.leqg_cost(self.P, self.gamma)

    @property
    @guarded
    def game_cost(self) -> float:
        return float(np.trace(self.P))

    @cached_property
    @guarded
    def hinf_norm(self) -> float:
        return max(problem.hinf_norm(self.K) for problem in self._every)

    @cached_property
    @guarded
    def closed_loop(self) -> ct.StateSpace:
        problem = self.problem
        if len(self._every) > 1:
            problem = max(self._every, key=lambda one: one.hinf_norm(self.K))
        labels = problem.labels
        return problem.system(
            problem.closed_loop(self.K),
            inputs=labels.disturbances,
            states=labels.measured + labels.memory,
        )

    @guarded
    def verify(self) -> Verification:
        """Compare `P`, `K` and `hinf_norm` with what python-control finds through slycot.

        `control.dare` or `control.care` solves the game, and `control.linfnorm` measures the loop.
        A gain that is not optimal gets the norm alone. After learning, the plant is the fitted one.

        Returns
        -------
        Verification
            It prints as a table, and ``.agrees`` says whether all are within 0.01%.

        Examples
        --------
        >>> lq.dual_loop(ct.ss(2, 1, 1, 0, dt=1), 3, Q=1, R=1, G=1).verify().agrees
        True
        """
        norm = float(np.max([slycot_norm(problem, self.K) for problem in self._every]))
        rows = riccati_rows(self.problem, self.gamma, self.K, self.P)
        return Verification([*rows, ("H-infinity norm", self.hinf_norm, norm)], self.gamma)

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self.K, self.P, np.linalg.eigvals(self.problem.real.closed_loop(self.K)[0])))

    def __str__(self) -> str:
        gain = np.array2string(self.K, precision=4, threshold=30, edgeitems=3, prefix="  K = ")
        bound = f"gamma = {self.gamma:.6g}, cost = {self.cost:.6g}"
        return self.summary(
            "StateFeedback u = -K x", bound, self.margins.line(), self._scope, f"K = {gain}"
        )


Gain = ArrayLike | StateFeedback


def gain_matrix(gain: Gain, name: str, controls: int, states: int) -> StatedGain:
    """Return a gain that the user passed, as a checked array."""
    values = gain.K if isinstance(gain, StateFeedback) else gain
    if isinstance(values, ct.InputOutputSystem):
        raise ProblemError(
            f"{name} must be an array or a StateFeedback, and arithmetic on one gives a plain "
            "system. Use the gain itself, as in 0.5 * ctrl.K, where u = -K x."
        )
    if isinstance(values, tuple) and len(values) == 3 and getattr(values[0], "ndim", 0) == 2:
        # What control.lqr returns.
        values = values[0]
    return StatedGain(arguments.matrix(values, name, controls, states, "controls by states"))
