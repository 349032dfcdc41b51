"""An admissible gain from the paper's linear matrix inequalities, through cvxpy."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import ConvergenceError, ProblemError
from ..linalg.basics import Array
from ..linalg.game import Game
from ..linalg.regression import triangular
from ..linalg.verify import Solution, evaluate_policy
from .solver import Solver
from .start import stricter_gain

# The SDP's time grows as about the sixth power of its size. See docs/benchmarks.md.
MAX_STATES, MAX_ROWS = 24, 100
DEFAULT_MAX_STATES, DEFAULT_MAX_ROWS = 12, 64

_KEPT_MARGIN = 0.5


@dataclass(frozen=True)
class LmiOptions:
    """`from_data` adds the paper's second LMI, which bounds the solution's size by 1/μ."""

    epsilon: float | None = None
    mu: float | None = None
    solver: str | None = None
    from_data: bool = False


def admissible_gain(
    solver: Solver, gamma: float, method: str | None, options: LmiOptions
) -> Solution:
    """By the LMIs or the Riccati route. With no `method`, by size and with a fallback."""
    n, m, q = (getattr(solver.problem.stated, size) for size in "nmq")
    rows = 3 * n + m + q
    if method == "lmi":
        if n > MAX_STATES or rows > MAX_ROWS:
            raise ProblemError(
                f"The LMI is limited to {MAX_STATES} states, and to {MAX_ROWS} for 3 x states + "
                f"controls + disturbances; this problem has {n} and {rows}. "
                'Use method="riccati", which has no limit.'
            )
        return _lmi_gain(solver, gamma, options)
    if method is None and n <= DEFAULT_MAX_STATES and rows <= DEFAULT_MAX_ROWS:
        try:
            return _lmi_gain(solver, gamma, options)
        except ConvergenceError:
            pass
    return stricter_gain(solver, gamma)


def _lmi_gain(solver: Solver, gamma: float, options: LmiOptions) -> Solution:
    problem = solver.problem
    game = problem.game(gamma)
    output = problem.balanced_output()[:, : game.F.shape[1]]
    output[:, game.w] /= gamma
    # The Riccati solution settles feasibility, which an SDP's status cannot be trusted to do.
    # Beyond that it only chooses the coordinates.
    K = _solve_scaled(game, triangular(output), solver.solve(gamma).P, options)
    solution = evaluate_policy(game, K)
    if solution is None:
        raise _no_gain("its solution failed the check")
    return solution


def _no_gain(reason: str) -> ConvergenceError:
    return ConvergenceError(
        f'gamma is feasible, but the LMI gave no admissible gain: {reason}. Use method="riccati".'
    )


def _solve_scaled(game: Game, output: Array, reference: Array, options: LmiOptions) -> Array:
    """Solve in coordinates where `reference`, and the price of each control, are the identity."""
    scale = game.cost_scale(reference)
    # A state that costs nothing still needs a finite unit.
    costless = reference.diagonal() < 1e-6 * scale
    P = reference + np.diag(scale * np.where(costless, 1.0, 1e-10))
    try:
        to_states = np.linalg.cholesky(P).T
        price = game.W[game.u, game.u] + game.B.T @ P @ game.B
        from_controls = np.linalg.inv(np.linalg.cholesky(price).T)
    except np.linalg.LinAlgError:
        raise _no_gain("the problem could not be scaled") from None
    system = np.vstack([to_states @ game.F, output])
    system[:, : game.n] = system[:, : game.n] @ np.linalg.inv(to_states)
    system[:, game.u] = system[:, game.u] @ from_controls
    return from_controls @ _solve(system, game.n, game.m, options) @ to_states


def _solve(system: Array, n: int, m: int, options: LmiOptions) -> Array:
    """K = VW⁻¹ from the bounded real lemma for `system` = [A B G; C E H] at γ = 1."""
    # cvxpy takes about a second to import, and most users never need it.
    import cvxpy as cp

    name = "CLARABEL" if options.solver is None else str(options.solver).upper()
    if options.solver is not None and name not in cp.installed_solvers():
        raise ProblemError(f"solver must be one of {cp.installed_solvers()}, not {name!r}.")
    W, V, epsilon = cp.Variable((n, n), symmetric=True), cp.Variable((m, n)), cp.Variable()
    outputs, disturbances = len(system) - n, system.shape[1] - n - m

    def with_identity(size: int) -> cp.Expression:
        lift = np.eye(n + size, n)
        return lift @ W @ lift.T + np.diag(np.arange(n + size) >= n).astype(float)

    loop = system[:, :n] @ W - system[:, n : n + m] @ V
    if disturbances:
        loop = cp.hstack([loop, system[:, n + m :]])
    lemma = cp.bmat([[with_identity(disturbances), -loop.T], [-loop, with_identity(outputs)]])
    constraints = [lemma >> epsilon * np.eye(lemma.shape[0])]
    if options.from_data or options.mu is not None:
        # In these coordinates ‖W‖ ≤ 1 and ‖K‖ is of the order of ‖A‖.
        mu = options.mu or 0.1 / (1 + np.linalg.norm(system[:, :n], 2))
        size = mu * cp.vstack([W, V])
        constraints.append(cp.bmat([[np.eye(n), size.T], [size, np.eye(n + m)]]) >> 0)
    widest = cp.Problem(cp.Maximize(epsilon), constraints)
    failure = _run(widest, name)
    if failure is not None:
        raise _no_gain(failure)
    if widest.value <= (options.epsilon or 0.0):
        raise _no_gain(f"the largest feasible epsilon is {widest.value:.3g}")
    solution = W.value, V.value
    # The widest margin takes a very high gain, which Algorithm 2 estimates badly. Trade some of
    # the margin for less control effort.
    margin = options.epsilon or _KEPT_MARGIN * widest.value
    effort = cp.norm(V, "fro")
    if _run(cp.Problem(cp.Minimize(effort), [*constraints, epsilon >= margin]), name) is None:
        solution = W.value, V.value
    return np.linalg.solve(solution[0], solution[1].T).T


def _run(program: Any, solver: str) -> str | None:
    """Solve a cvxpy problem. Unless that is an accurate success, say what happened."""
    import cvxpy as cp

    with warnings.catch_warnings():
        # The status carries the same news as cvxpy's warning about inaccuracy.
        warnings.simplefilter("ignore")
        try:
            program.solve(solver=solver)
        except cp.SolverError:
            return f"the solver {solver} failed, or does not take semidefinite programs"
        except BaseException as error:
            # Clarabel reports some numerical failures as a Rust panic, which is no Exception.
            if type(error).__name__ != "PanicException":
                raise
            return f"the solver {solver} broke down"
    return None if program.status == cp.OPTIMAL else f"the solver {solver} ended {program.status}"
