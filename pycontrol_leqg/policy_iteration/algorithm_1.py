"""Policy iteration on a model: `leqg_policy_iteration` and `dual_loop`."""

from __future__ import annotations

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..game.game import BalancedGain, Game
from ..game.verify import Solution, evaluate_optimized, evaluate_policy, verified
from ..numerics import dense
from ..numerics.matrices import Array, frobenius, is_positive_definite
from ..problem.inputs import arguments
from ..problem.inputs.public_call import takes_a_plant
from ..problem.inputs.requirements import RequestedGamma
from ..problem.inputs.signals import Indices, Integrands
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
from .dual_loop import DualLoop, Oracle
from .options import DEFAULT_TOL, MAX_ITERATIONS, IterationOptions, Perturbation


class ModelOracle:
    """The loop's three operations, from the game's matrices."""

    is_exact = True

    def __init__(self, game: Game, near: Array) -> None:
        self._game, self._last = game, near

    def evaluate(self, K: BalancedGain, L: BalancedGain) -> Array | None:
        # Solving for the change from the last answer also corrects that answer's rounding.
        M, residual = self._game.bellman_residual(self._last, np.concatenate([-K, L]))
        change = self._game.motion(M).total(residual, frobenius(self._last))
        if change is None:
            return None
        self._last = self._last + change
        return self._last

    def improve_L(self, K: BalancedGain, P: Array) -> BalancedGain | None:
        game = self._game
        rows = game.rows(P, game.w)
        price = -rows[:, game.w]
        if not is_positive_definite(price):
            return None
        return BalancedGain(dense.solve(price, rows[:, : game.n] - rows[:, game.u].dot(K)))

    def improve_K(self, P: Array) -> BalancedGain | None:
        V = self._game.saddle_gain(P)
        return None if V is None else BalancedGain(-V[: self._game.m])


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
def leqg_policy_iteration(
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
    max_iterations: int = MAX_ITERATIONS,
    name: str | None = None,
) -> StateFeedback:
    """Design by the paper's outer loop, with each policy evaluated exactly.

    Each step, the paper's (17), solves for the gain's worst-case cost, and then improves it::

        P = (A - BK)ᵀ U (A - BK) + Q + KᵀRK,    U = P + PG (γ²I - GᵀPG)⁻¹ GᵀP
        K ← (R + BᵀUB)⁻¹ BᵀUA

    In continuous time, ``K ← R⁻¹BᵀP``. Every iterate is admissible.

    Parameters
    ----------
    {sys}
    {bound}
    {problem}
    {start}
    max_iterations : int, optional
        The most outer steps to take.
    {name}

    Returns
    -------
    StateFeedback
        The checked controller, with the iterates in `history`.

    Raises
    ------
    InfeasibleError
        If no gain meets the bound.
    InadmissibleGainError
        If `K0` is unstable or breaks the bound.
    ConvergenceError
        If `max_iterations` steps do not reach `tol`.

    See Also
    --------
    dual_loop, hinf_initial_gain, leqg

    Examples
    --------
    >>> ctrl = lq.leqg_policy_iteration(ct.ss(2, 1, 1, 0, dt=1), 3, Q=1, R=1, G=1, K0=2)
    >>> ctrl.history.K[:3, 0, 0].round(3)
    array([2.   , 1.837, 1.81 ])
    """
    limit = arguments.count(max_iterations, "max_iterations")
    options = IterationOptions(arguments.number(tol, "tol"), max_outer=limit)
    bound = RequestedGamma.parse(gamma, relative_gamma)
    solver = Solver(state_problem(sys, Q, R, N, G, ncon, control_indices, integral_action, bound))
    gamma = solver.resolve(bound)
    return StateFeedback(
        solver.problem, gamma, *iterate(solver, gamma, K0, options, exact=True), name=name
    )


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
