"""`finite_horizon`: the game, one step at a time."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ...errors import ConvergenceError, ProblemError
from ...game.verify import schedule_meets_bound
from ...numerics.matrices import Array, has_full_rank, largest_eigenvalue
from ...problem.inputs.public_call import takes_a_plant
from ...problem.inputs.requirements import RequestedGamma
from ...problem.inputs.signals import Indices, Integrands
from ...problem.problem import Problem
from ...problem.statement import state_problem
from ...problem.time_varying import Horizon, horizon_problem
from ...results.gain_schedule import GainSchedule
from ..search.bracket import DEFAULT_RTOL, LEAST_GAMMA, Bracket, bracket
from ..search.gamma_search import too_small, warn_of_zero_limit


@takes_a_plant
def finite_horizon(
    sys: ct.StateSpace | Sequence[ct.StateSpace],
    horizon: int,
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
    Qf: ArrayLike = 0,
    discount: float = 1,
    name: str | None = None,
) -> GainSchedule:
    """Design a risk-sensitive gain for each step of a horizon, by the Riccati recursion.

    `Q`, `R`, `N` and `G` may each be a matrix for every step, shaped (horizon, rows, columns).

    Parameters
    ----------
    sys : control.StateSpace, or a list of them
        A discrete-time plant whose state is measured, or one for each step.
    horizon : int
        The number of steps.
    {bound}
    {problem}
    Qf : array_like, optional
        The weight on the state after the last step, in the same forms as `Q`.
    {discount}
    {name}

    Returns
    -------
    GainSchedule

    Raises
    ------
    InfeasibleError
        If the bound is too small. The message names the step at which the recursion broke down.

    See Also
    --------
    leqg

    Examples
    --------
    >>> plant = ct.ss(2, 1, 1, 0, dt=1)
    >>> lq.finite_horizon(plant, 30, 3, Q=1, R=1, G=1, Qf=1).K[[0, -1], 0, 0].round(3)
    array([1.809, 1.059])
    """
    bound = RequestedGamma.parse(gamma, relative_gamma)

    def stating(plant: ct.StateSpace, **given: ArrayLike | None) -> Problem:
        Q, R, N, G = (given[key] for key in "QRNG")
        return state_problem(
            plant, Q, R, N, G, ncon, control_indices, integral_action, bound
        ).discounted(discount)

    stages = horizon_problem(sys, horizon, {"Q": Q, "R": R, "N": N, "G": G}, Qf, stating)
    gamma = bound.value
    if bound.relative and gamma < math.inf:
        gamma *= _limit(stages, relative=True).upper
    return _schedule(stages, gamma, name)


def _backwards(stages: Horizon, gamma: float) -> Iterator[tuple[int, Array, Array]]:
    """Yield each step's saddle gain and cost matrix from the last, until γ proves too small."""
    P, problem = stages.terminal, None
    for t in reversed(range(len(stages.steps))):
        if stages.steps[t] is not problem:
            problem = stages.steps[t]
            game = problem.stated.priced(gamma)
        if not has_full_rank(game.input_block(P)[: game.m, : game.m]):
            raise ProblemError(
                f"At step {t}, some combination of the controls costs nothing beside the others, "
                "so the optimal gain is not unique. Give every control a positive weight in R."
            )
        V = game.saddle_gain(P)
        if V is None:
            return
        P = game.step_back(P, V)
        if not np.isfinite(P).all():
            raise ProblemError(
                f"The cost to go overflows floating point at step {t}, as it does when no control "
                "reaches an unstable mode. Use a shorter horizon."
            )
        yield t, V, P


def _limit(stages: Horizon, relative: bool = False) -> Bracket:
    @functools.cache
    def needed(gamma: float) -> float:
        """Return what γ must exceed for γ²I ≻ GᵀPG at every step. It only grows as γ falls."""
        later, largest, t = stages.terminal, 0.0, None
        for t, _, P in _backwards(stages, gamma):
            largest = max(
                largest, largest_eigenvalue(stages.steps[t].stated.disturbance_block(later))
            )
            later = P
        return math.sqrt(largest) if t == 0 else math.inf

    least = stages.steps[0].resolution or LEAST_GAMMA
    lower = max(needed(math.inf), least)
    limit = bracket(
        lower, lambda gamma, _: 1 - needed(gamma) / gamma, DEFAULT_RTOL, stages.steps[0].stated.n
    )
    if relative and limit.upper <= 2 * least:
        warn_of_zero_limit(limit.upper)
    return limit


def _schedule(stages: Horizon, gamma: float, name: str | None) -> GainSchedule:
    first, horizon = stages.steps[0], len(stages.steps)
    n, m, q = first.stated.n, first.stated.m, first.stated.q
    K, L, P = np.empty((horizon, m, n)), np.zeros((horizon, q, n)), np.empty((horizon + 1, n, n))
    P[horizon], noise_cost, t = stages.terminal, 0.0, horizon
    for t, V, cost in _backwards(stages, gamma):
        K[t], P[t] = -V[:m], cost
        if gamma < math.inf:
            L[t] = V[m:] / gamma / math.sqrt(first.discount)
        noise_cost = first.discount * (noise_cost + stages.steps[t].leqg_cost(P[t + 1], gamma))
    if t:
        where = f"The recursion breaks down at step {t - 1} of 0 to {horizon - 1}. "
        limit = _limit(stages)
        raise too_small(gamma, limit.lower, limit.upper, where)
    if gamma < math.inf and not schedule_meets_bound(
        [step.stated for step in stages.steps], K, stages.terminal, gamma
    ):
        raise ConvergenceError(
            f"The gains failed the check of gamma = {gamma:.6g}, which is within rounding of the "
            "smallest. Use a larger gamma."
        )
    return GainSchedule(first, gamma, (K, P, L), noise_cost, name)
