"""Theorem 6: an admissible gain from the linear matrix inequalities (68), through cvxpy."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import ConvergenceError, ProblemError, fallback
from ..game.game import BalancedGain, Game
from ..game.verify import Solution, evaluate_policy
from ..numerics.matrices import Array
from ..numerics.regression import triangular
from ..synthesis.iteration.admissible_start import stricter_gain
from ..synthesis.state.state_solver import Solver, without_idle_disturbance

# The SDP's time grows as about the sixth power of its size, so it takes no more states than this,
_MAX_LMI_STATES = 24
# and no more rows. See docs/benchmarks.md.
_MAX_LMI_ROWS = 100
# It is the default up to so many states, which take about a second,
_CHOSEN_UP_TO_STATES = 12
# and so many rows.
_CHOSEN_UP_TO_ROWS = 64

# The widest margin takes a very high gain, which Algorithm 2 estimates badly. This share
# of it is kept, and the rest is traded for less control effort.
_KEPT_MARGIN = 0.5
# A state whose diagonal entry of P is below this share of its scale costs nothing. It is given its
# scale as a cost, so that its unit is finite.
_COSTLESS = 1e-6
# The other states get this share of their scale added, which keeps P definite.
_DEFINITE = 1e-10
# The default limit on the solution's size is ten times what these coordinates lead one to expect.
_SIZE_SHARE = 0.1


@dataclass(frozen=True)
class LmiOptions:
    """The options of the LMIs. `from_data` adds (68b), which bounds the solution by 1/μ."""

    epsilon: float | None = None
    mu: float | None = None
    backend: str | None = None
    from_data: bool = False


def _rows(states: int, inputs: int) -> int:
    return 3 * states + inputs


def require_small(states: int, inputs: int) -> None:
    """Raise if an LMI that was asked for is too large. `inputs` counts both u and w."""
    if states > _MAX_LMI_STATES or _rows(states, inputs) > _MAX_LMI_ROWS:
        raise ProblemError(
            f"The LMI is limited to {_MAX_LMI_STATES} states, and to {_MAX_LMI_ROWS} for "
            f"3 x states + controls + disturbances; this problem has {states} and "
            f'{_rows(states, inputs)}. Use method="riccati", which has no limit.'
        )


def admissible_gain(
    solver: Solver, gamma: float, method: str | None, options: LmiOptions
) -> Solution:
    """Return an admissible gain by the LMIs or by Riccati. With no `method`, choose by size."""
    game, solution = solver.problem.stated, None
    small = game.n <= _CHOSEN_UP_TO_STATES and _rows(game.n, game.m + game.q) <= _CHOSEN_UP_TO_ROWS
    if method == "lmi":
        solution = _lmi_gain(solver, gamma, options)
    elif method is None and small:
        with fallback("The LMI gave no gain", ConvergenceError):
            solution = _lmi_gain(solver, gamma, options)
    return without_idle_disturbance(solver.problem, solution or stricter_gain(solver, gamma))


def _lmi_gain(solver: Solver, gamma: float, options: LmiOptions) -> Solution:
    problem = solver.problem
    game = problem.game(gamma)
    output = problem.balanced.cost_output[:, : game.F.shape[1]].copy()
    output[:, game.w] /= max(gamma, problem.resolution)
    # The Riccati solution settles feasibility, which an SDP's status cannot be trusted to do.
    # Beyond that it only chooses the coordinates.
    K = _solve_scaled(game, triangular(output), solver.solve(gamma), options)
    solution = evaluate_policy(game, K)
    if solution is None:
        raise _no_gain("its solution failed the check")
    return solution


def _no_gain(reason: str) -> ConvergenceError:
    return ConvergenceError(
        f'gamma is feasible, but the LMI gave no admissible gain: {reason}. Use method="riccati".'
    )


def _solve_scaled(
    game: Game, output: Array, optimum: Solution, options: LmiOptions
) -> BalancedGain:
    """Solve in coordinates where the optimal P, and the price of each control, are the identity."""
    reference = optimum.P
    scale = game.cost_scale(reference)
    costless = reference.diagonal() < _COSTLESS * scale
    P = reference + np.diag(scale * np.where(costless, 1.0, _DEFINITE))
    try:
        to_states = np.linalg.cholesky(P).T
        price = game.rows(P, game.u)[:, game.u]
        from_controls = np.linalg.inv(np.linalg.cholesky(price).T)
    except np.linalg.LinAlgError:
        raise _no_gain("the problem could not be scaled") from None
    system = np.vstack([to_states @ game.F, output])
    system[:, : game.n] = system[:, : game.n] @ np.linalg.inv(to_states)
    system[:, game.u] = system[:, game.u] @ from_controls
    margin_units = None
    if game.continuous:
        K = np.linalg.solve(from_controls, optimum.K) @ np.linalg.inv(to_states)
        margin_units = _dissipation_units(system[: game.n, : game.n] - system[: game.n, game.u] @ K)
    K = _solve(system, game.n, game.m, options, margin_units)
    return BalancedGain(from_controls @ K @ to_states)


def _dissipation_units(M: Array) -> Array:
    """Return T with Tᵀ(M + Mᵀ)T ≈ −I, so that one margin suits slow and fast motions alike."""
    rates, directions = np.linalg.eigh(-M - M.T)
    slowest = -np.linalg.eigvals(M).real.max()
    return directions / np.sqrt(np.maximum(rates, 0.0) + slowest)


def _discrete_lmi(W: Any, next_state: Any, output: Any, G: Array, H: Array) -> list[list[Any]]:
    """Return the blocks of (68a). `next_state` is AW − BV, and `output` is CW − EV.

    The paper has no feedthrough H from w to the cost output.
    """
    (n, q), p, zeros = G.shape, len(H), np.zeros
    # fmt: off
    return [
        [-W,            zeros((n, q)), next_state.T,  output.T     ],
        [zeros((q, n)), -np.eye(q),    G.T,           H.T          ],
        [next_state,    G,             -W,            zeros((n, p))],
        [output,        H,             zeros((p, n)), -np.eye(p)   ],
    ]
    # fmt: on


def _continuous_lmi(T: Array, rate: Any, output: Any, G: Array, H: Array) -> list[list[Any]]:
    """Return the blocks of the same lemma in continuous time, with the state's rows scaled by Tᵀ.

    `rate` is AW − BV, and `output` is CW − EV.
    """
    p, q = H.shape
    # fmt: off
    return [
        [T.T @ (rate + rate.T) @ T, T.T @ G,    T.T @ output.T],
        [G.T @ T,                   -np.eye(q), H.T           ],
        [output @ T,                H,          -np.eye(p)    ],
    ]
    # fmt: on


def _solve(system: Array, n: int, m: int, options: LmiOptions, margin_units: Array | None) -> Array:
    """Return K = VW⁻¹ for `system` = [A B G; C E H]. Continuous time has `margin_units`."""
    # cvxpy takes about a second to import, and most users never need it.
    import cvxpy as cp

    from .sdp import failure_of

    name = "CLARABEL" if options.backend is None else str(options.backend).upper()
    if options.backend is not None and name not in cp.installed_solvers():
        raise ProblemError(f"solver must be one of {cp.installed_solvers()}, not {name!r}.")
    W, V, epsilon = cp.Variable((n, n), symmetric=True), cp.Variable((m, n)), cp.Variable()
    (A, B, G), (C, E, H) = (np.hsplit(rows, [n, n + m]) for rows in np.vsplit(system, [n]))
    if margin_units is None:
        blocks, constraints = _discrete_lmi(W, A @ W - B @ V, C @ W - E @ V, G, H), []
    else:
        blocks = _continuous_lmi(margin_units, A @ W - B @ V, C @ W - E @ V, G, H)
        constraints = [W >> epsilon * np.eye(n)]
    # At γ = ∞ there is no w, and cvxpy takes no empty block.
    lemma = cp.bmat([[one for one in row if one.size] for row in blocks if row[0].size])
    constraints.append(lemma << -epsilon * np.eye(lemma.shape[0]))
    if options.from_data or options.mu is not None:
        # In these coordinates ‖W‖ ≤ 1 and ‖K‖ is of the order of ‖A‖.
        mu = options.mu or _SIZE_SHARE / (1 + np.linalg.norm(system[:, :n], 2))
        # (68b)  [I *; μ[W; V] I] ≻ 0
        size = mu * cp.vstack([W, V])
        constraints.append(cp.bmat([[np.eye(n), size.T], [size, np.eye(n + m)]]) >> 0)
    failure = failure_of(cp.Maximize(epsilon), constraints, name)
    if epsilon.value is None:
        raise _no_gain(failure or "it has no solution")
    widest = float(epsilon.value)
    if widest <= (options.epsilon or 0.0):
        raise _no_gain(failure or f"the largest feasible epsilon is {widest:.3g}")
    solution = W.value, V.value
    # The first program only sets the margin for this one, so it need not have been accurate.
    margin = options.epsilon or _KEPT_MARGIN * widest
    effort = cp.norm(V, "fro")
    if failure_of(cp.Minimize(effort), [*constraints, epsilon >= margin], name) is None:
        solution = W.value, V.value
    elif failure is not None:
        raise _no_gain(failure)
    return np.linalg.solve(solution[0], solution[1].T).T
