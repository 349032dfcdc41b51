"""`dual_loop`, and the loop itself. Algorithms 1 and 2 differ only in their oracle."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol, TypeVar

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..errors import ConvergenceError, fallback
from ..game.game import BalancedGain, Game
from ..game.verify import Solution, evaluate_optimized, evaluate_policy, verified
from ..numerics.matrices import Array, all_finite, relative_size
from ..problem.inputs import arguments
from ..problem.inputs.public_call import takes_a_plant
from ..problem.inputs.requirements import RequestedGamma
from ..problem.inputs.signals import Indices, Integrands
from ..problem.problem import Problem
from ..problem.statement import state_problem
from ..results.history import History
from ..results.state_feedback import Gain, StateFeedback
from ..synthesis.iteration.admissible_start import (
    is_lost_in_rounding,
    starting_gain,
    why_inadmissible,
)
from ..synthesis.iteration.recorder import Recorder
from ..synthesis.state.state_solver import Solver, without_idle_disturbance
from .algorithm_1 import ModelOracle
from .options import DEFAULT_TOL, MAX_ITERATIONS, IterationOptions, Perturbation

# Below this, a change that has stopped shrinking is rounding, and more steps cannot help.
_STALLED = 1e-6
# The next change is taken to be at least this many times the square of the last.
_MIN_CURVATURE = 4.0

_Matrix = TypeVar("_Matrix", bound=Array)


class Oracle(Protocol):
    """The operations that the loop needs. None means that the gains have left their domain."""

    #: Whether the operations are exact. Then `evaluate` notices an unstable pair, which makes a
    #: warm start safe to try, and the theorems on monotone costs apply.
    is_exact: bool

    def evaluate(self, K: BalancedGain, L: BalancedGain) -> Array | None:
        """Return the cost matrix of u = −Kx against w = Lx."""

    def improve_L(self, K: BalancedGain, P: Array) -> BalancedGain | None:
        """Return the disturbance's best reply to K, given the cost to go P."""

    def improve_K(self, P: Array) -> BalancedGain | None:
        """Return the best control against the worst disturbance, given the cost to go P."""


class _Progress:
    """A test of whether a sequence of cost matrices has settled.

    `trend` is the sign that theory gives each change, or 0. A change against it is rounding. With a
    trend the steps are Newton's, so the next change can be foreseen. `origin` is the matrix from
    which such a step led to the first.
    """

    def __init__(self, game: Game, tol: float, trend: int, origin: Array | None = None) -> None:
        self._game, self._tol, self._trend = game, tol, trend
        self._last, self._is_warm = origin, origin is not None
        self.change = self._least = np.inf

    def settled(self, P: Array) -> bool:
        last, self._last = self._last, P
        if last is None:
            return False
        step, scale = P - last, self._game.cost_scale(P)
        before, self.change = self.change, relative_size(step, scale)
        change = self.change
        if change <= self._tol:
            return True
        curvature = max(_MIN_CURVATURE, change / before**2)
        if self._trend and before < np.inf and curvature * change**2 <= self._tol:
            return True
        if self._is_warm:
            # That step was from another gain's cost, so it need not follow the trend.
            self._is_warm = False
            return False
        least, self._least = self._least, min(self._least, change)
        against_trend = self._trend * step.diagonal().dot(1 / scale) < 0
        return bool(least <= change <= _STALLED or (against_trend and change >= least / 2))


class DualLoop:
    """One run of the iteration, in the problem's balanced units.

    With `exact`, a function from K to its worst-case cost matrix replaces the inner loop.
    """

    def __init__(
        self,
        oracle: Oracle,
        problem: Problem,
        gamma: float,
        options: IterationOptions,
        exact: Callable[[BalancedGain], Array | None] | None = None,
    ) -> None:
        self._oracle, self._options, self._exact = oracle, options, exact
        self._problem, self._gamma = problem, gamma
        self._follows_theory = oracle.is_exact and not options.is_perturbed
        self.recorder = Recorder(
            problem, gamma, reply=None if oracle.is_exact else oracle.improve_L
        )

    def run(self, K: BalancedGain, P: Array) -> tuple[BalancedGain, Array]:
        """Return the last gain, which the caller must check, and the cost that it came from.

        The given P is the cost of K on the model. It serves only as a warm start.
        """
        options = self._options
        falls = self._follows_theory and options.inner is None
        progress = _Progress(self._problem.balanced, options.tol, -1 if falls else 0)
        self.recorder.add_gain(K)
        # The outer loop (17).
        for step in range(1, (options.outer or options.max_outer) + 1):
            P = self._worst_case_cost(K, P)
            self.recorder.set_cost(P)
            K = self._perturbed_K(self._required(self._oracle.improve_K(P)))
            self.recorder.add_gain(K)
            if step == options.outer or (options.outer is None and progress.settled(P)):
                return K, P
        raise self._ran_out("outer", options.max_outer, progress)

    def record_last_cost(self, K: BalancedGain) -> None:
        """Complete the history with the oracle's own view of the last gain, if it has one."""
        with fallback("The history lacks its last cost", ConvergenceError):
            self.recorder.set_cost(self._inner(K, None, []))

    def _worst_case_cost(self, K: BalancedGain, previous: Array) -> Array:
        costs: list[Array] = []
        try:
            return (
                self._required(self._exact(K)) if self._exact else self._inner(K, previous, costs)
            )
        finally:
            self.recorder.add_inner_loop(costs)

    def _inner(self, K: BalancedGain, previous: Array | None, costs: list[Array]) -> Array:
        options, oracle = self._options, self._oracle
        P = None if previous is None else self._warm_start(K, previous)
        origin = previous if P is not None and self._follows_theory else None
        progress = _Progress(self._problem.balanced, options.tol, int(self._follows_theory), origin)
        if P is None:
            P = self._undisturbed_cost(K)
        # The inner loop (28).
        for step in range(1, (options.inner or MAX_ITERATIONS) + 1):
            costs.append(P)
            if step == options.inner or (options.inner is None and progress.settled(P)):
                return P
            L = self._perturbed_L(self._required(oracle.improve_L(K, P)))
            P = self._required(oracle.evaluate(K, L))
        raise self._ran_out("inner", MAX_ITERATIONS, progress)

    def _warm_start(self, K: BalancedGain, previous: Array) -> Array | None:
        """Return a first cost that saves most steps, or None. Only L = 0 is sure to stabilize."""
        oracle, is_allowed = self._oracle, self._oracle.is_exact and not self._options.is_counted
        if is_allowed and self.recorder.gains == 1 and not self._options.is_perturbed:
            return previous
        L = oracle.improve_L(K, previous) if is_allowed else None
        return None if L is None else oracle.evaluate(K, L)

    def _undisturbed_cost(self, K: BalancedGain) -> Array:
        disturbances = self._problem.stated.q if self._gamma < np.inf else 0
        idle = BalancedGain(np.zeros((disturbances, K.shape[1])))
        return self._required(self._oracle.evaluate(K, idle))

    def _perturbed_K(self, K: BalancedGain) -> BalancedGain:
        error, units = self._options.perturb_K, self._problem.units
        # (34c)  K̂ = K + ΔK
        return K if error is None else BalancedGain(K + units.balanced_K(error(units.stated_K(K))))

    def _perturbed_L(self, L: BalancedGain) -> BalancedGain:
        error, units, gamma = self._options.perturb_L, self._problem.units, self._gamma
        if error is None or not L.size:
            return L
        # (36b)  L̂ = L + ΔL
        return BalancedGain(L + units.balanced_L(error(units.stated_L(L, gamma)), gamma))

    def _required(self, result: _Matrix | None) -> _Matrix:
        if result is None or not all_finite(result):
            raise self.failure(
                f"The iteration left the admissible set at outer step {self.recorder.gains}."
            )
        return result

    def _ran_out(self, loop: str, steps: int, progress: _Progress) -> ConvergenceError:
        return self.failure(
            f"The {loop} loop did not converge in {steps} iterations: the last relative change "
            f"was {progress.change:.2g}, and tol is {self._options.tol:.2g}.",
            ran_out=True,
        )

    def failure(self, what: str, ran_out: bool = False) -> ConvergenceError:
        """Return the error for a failure, with the advice that fits this run."""
        options = self._options
        if not self._oracle.is_exact:
            advice = (
                "Its updates are estimated from the data, and are too noisy. Record more data, or "
                'use method="identify", which needs far less.'
            )
        elif options.is_perturbed and ran_out:
            advice = "A perturbed loop never settles: give outer_iterations and inner_iterations."
        elif options.is_perturbed:
            advice = "Use smaller perturbations, or a larger gamma."
        elif ran_out:
            advice = "Allow more iterations, or use a larger tol or gamma."
        else:
            advice = "Use a larger gamma" + (", or more iterations." if options.is_counted else ".")
        return ConvergenceError(f"{what} {advice}", self.recorder.history())


def iterate(
    solver: Solver,
    gamma: float,
    K0: Gain | None,
    options: IterationOptions,
    oracle: Oracle | None = None,
    exact: bool = False,
) -> tuple[Solution, History]:
    """Run the loop from an admissible gain, and check its result on the solver's model."""
    problem = solver.problem
    game = problem.game(gamma)
    # Only an inexact step can leave the admissible set, so only then does the start need
    # room.
    inexact = oracle is not None or options.is_counted or options.is_perturbed
    if K0 is None and not inexact and is_lost_in_rounding(solver, gamma):
        # Any step from the optimum would be one of rounding, and could break so small a bound.
        optimum, recorder = solver.solve(gamma), Recorder(problem, gamma)
        recorder.add_iterate(problem.units.stated_K(optimum.K), optimum.P)
        return optimum, recorder.history()
    start = starting_gain(solver, gamma, K0, roomy=inexact)

    def exact_cost(K: BalancedGain) -> Array | None:
        # (17a)  (A − BK)ᵀU(A − BK) − P + Q + KᵀRK = 0,  with U from (17b)
        solution = start if K is start.K else evaluate_optimized(game, K)
        return None if solution is None else solution.P

    oracle = oracle or ModelOracle(game, start.P)
    loop = DualLoop(oracle, problem, gamma, options, exact_cost if exact else None)
    K, P = loop.run(start.K, start.P)
    solution = verified(game, P, K) or evaluate_policy(game, K, expected=True)
    if not oracle.is_exact:
        loop.record_last_cost(K)
    elif solution is not None:
        loop.recorder.set_cost(solution.P)
    if solution is None:
        fault = why_inadmissible(problem, K, gamma)
        raise loop.failure(f"The iteration left the admissible set: its last gain {fault}.")
    return without_idle_disturbance(problem, solution), loop.recorder.history()


@takes_a_plant
def dual_loop(
    sys: ct.StateSpace,
    gamma: float | None = None,
    *,
    relative_gamma: float | None = None,
    Q: ArrayLike | None = None,
    R: ArrayLike | None = None,
    N: ArrayLike | None = None,
    G: ArrayLike | None = None,
    ncon: int | None = None,
    control_indices: Indices = None,
    integral_action: Integrands = None,
    K0: Gain | None = None,
    tol: float = DEFAULT_TOL,
    outer_iterations: int | None = None,
    inner_iterations: int | None = None,
    perturb_K: Perturbation = None,
    perturb_L: Perturbation = None,
    rng: arguments.Seed = None,
    name: str | None = None,
) -> StateFeedback:
    """Design by dual-loop policy optimization, the paper's Algorithm 1.

    The inner loop, the paper's (28), finds the worst disturbance ``w = L x`` against the gain::

        P = MᵀPM + Q + KᵀRK - γ²LᵀL,    M = A - BK + GL
        L ← (γ²I - GᵀPG)⁻¹ GᵀP (A - BK)

    The outer loop then improves the gain, as in `leqg_policy_iteration`. In continuous time those
    are ``MᵀP + PM + Q + KᵀRK - γ²LᵀL = 0`` and ``L ← GᵀP / γ²``.

    Parameters
    ----------
    {sys}
    {bound}
    {problem}
    {start}
    {schedule}
    {name}

    Returns
    -------
    StateFeedback
        The checked controller, with the iterates in `history`. After fixed counts or
        perturbations it meets the bound but need not be optimal.

    Raises
    ------
    InfeasibleError
        If no gain meets the bound.
    InadmissibleGainError
        If `K0` is unstable or breaks the bound.
    ConvergenceError
        If the iteration does not settle, or leaves the admissible set.

    See Also
    --------
    hinf_initial_gain, learn_from_data, leqg, leqg_policy_iteration

    References
    ----------
    L. Cui, T. Başar and Z.-P. Jiang, "Robust Reinforcement Learning for Risk-Sensitive Linear
    Quadratic Gaussian Control", IEEE Transactions on Automatic Control 69(11), 2024.

    Examples
    --------
    >>> lq.dual_loop(ct.ss(2, 1, 1, 0, dt=1), 3, Q=1, R=1, G=1).K.round(3)
    array([[1.809]])
    """
    options = IterationOptions.parse(
        tol, outer_iterations, inner_iterations, perturb_K, perturb_L, rng
    )
    bound = RequestedGamma.parse(gamma, relative_gamma)
    solver = Solver(state_problem(sys, Q, R, N, G, ncon, control_indices, integral_action, bound))
    gamma = solver.resolve(bound)
    return StateFeedback(solver.problem, gamma, *iterate(solver, gamma, K0, options), name=name)
