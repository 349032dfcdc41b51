"""Admissible gains from which a policy iteration can start."""

import math

import numpy as np

from ...errors import ConvergenceError, InadmissibleGainError, log_fallback
from ...game.game import BalancedGain, Game
from ...game.riccati import SCHUR_UP_TO_STATES, UnboundedGame, doubling, schur_method
from ...game.verify import Solution, evaluate_optimized, evaluate_policy
from ...numerics.matrices import Array, is_positive_definite, spectral_radius
from ...problem.problem import Problem
from ...results.state_feedback import Gain, gain_matrix
from ..state.state_solver import Solver

# The harder problem's margin starts at 100%, and falls to this share each time.
_MARGIN_DECAY = 0.25
# So many attempts take it down to about 1e-10.
_ATTEMPTS = 18
# After this many failures, the bound itself is the likely fault.
_PATIENCE = 2
# Within this factor of a limit of zero, the optimum may be the only gain that can be verified.
_NO_ROOM = 100


def is_lost_in_rounding(solver: Solver, gamma: float) -> bool:
    return gamma < _NO_ROOM * solver.least_gamma


def why_inadmissible(problem: Problem, K: BalancedGain, gamma: float) -> str:
    """Return why K is not admissible, as the end of a sentence whose subject is the gain."""
    game = problem.balanced
    if game.continuous:
        M = game.A - game.B @ K
        rightmost = np.linalg.eigvals(M).real.max() if np.isfinite(M).all() else math.inf
        unstable, where = rightmost >= 0, f"a pole at Re s = {rightmost * problem.units.rate:.6g}"
    else:
        radius = spectral_radius(game.A - game.B @ K)
        unstable, where = radius >= 1, f"spectral radius {radius:.6g}"
    if unstable:
        return f"does not stabilize the plant (unstable, with {where})"
    norm = problem.hinf_norm(problem.units.stated_K(K))
    if norm < gamma:
        return f"has H-infinity norm {norm:.9g}, but is too near the bound or instability to verify"
    return f"has H-infinity norm {norm:.6g}, which is not below gamma = {gamma:.6g}"


def stricter_gain(solver: Solver, gamma: float, roomy: bool = True) -> Solution:
    """Return the optimal gain of a harder problem, evaluated on this one.

    A smaller bound and a heavier state weight put it inside the admissible set, and away from
    the optimum that an iteration is to find. Unless it is to be `roomy`, the widest
    margins are not tried: where the LQR gain will not do, they are seldom feasible.
    """
    problem, n = solver.problem, solver.problem.stated.n
    game = problem.game(gamma)
    for attempt in range(0 if roomy else _PATIENCE, _ATTEMPTS):
        margin = 1 + _MARGIN_DECAY**attempt
        harder = problem.game(gamma / margin)
        W = harder.W.copy()
        W[:n, :n] *= margin
        K = _optimal_gain(harder.with_matrices(harder.F, W), solver.lqr.P)
        if K is not None and (solution := evaluate_optimized(game, K)):
            return solution
        if attempt == _PATIENCE:
            solver.solve(gamma)
    if is_lost_in_rounding(solver, gamma):
        return solver.solve(gamma)
    raise ConvergenceError(
        f"gamma = {gamma:.9g} is too near the smallest feasible bound to find a gain strictly "
        "inside the admissible set. Use a larger gamma, or leqg."
    )


def _optimal_gain(game: Game, lqr: Array) -> BalancedGain | None:
    """Return the unchecked optimal gain of a game that costs at least what LQR does."""
    P = schur_method(game) if game.n <= SCHUR_UP_TO_STATES else None
    if P is None or not is_positive_definite(P - lqr):
        try:
            P = doubling(game, lqr, monotone=True)
        except UnboundedGame as error:
            log_fallback("A stricter problem has no solution", error)
            return None
        P = schur_method(game) if P is None else P
    V = None if P is None else game.saddle_gain(P)
    return None if V is None else BalancedGain(-V[: game.m])


def starting_gain(solver: Solver, gamma: float, K0: Gain | None, roomy: bool = True) -> Solution:
    """Check and evaluate `K0`. Without it, take the LQR gain if that will do, or a stricter one."""
    problem = solver.problem
    game = problem.game(gamma)
    if K0 is None:
        # At γ = ∞ the LQR gain is the answer, and an iteration should find that for itself.
        start = (
            evaluate_optimized(game, solver.lqr.K, is_optional=True) if gamma < math.inf else None
        )
        return start or stricter_gain(solver, gamma, roomy)
    K = problem.units.balanced_K(gain_matrix(K0, "K0", game.m, game.n))
    start = evaluate_policy(game, K, expected=True)
    if start is None:
        # Where no gain is admissible, that is the cause to report.
        solver.solve(gamma)
        raise InadmissibleGainError(
            f"K0 {why_inadmissible(problem, K, gamma)}. The convention is u = -K0 x. Leave K0 "
            "out to have one found, or use hinf_initial_gain."
        )
    solver.require_regular()
    return start
