"""The descent that moves a gain until the certificate holds, and no further."""

import math

import numpy as np

from ..certification.feedback import Feedback
from ..game.game import BalancedGain
from ..game.verify import Solution, evaluate_policy
from ..loop.frequency_loop import FrequencyLoop
from ..loop.systems import Model
from ..numerics.bisection import edge
from ..numerics.descent import Descent, Stopping
from ..numerics.matrices import Array, diagonal_scale
from ..problem.problem import Problem
from ..problem.units import StatedGain
from ..synthesis.tuning import cost_landscape
from .fitted import FittedProblem

# Each evaluation closes hundreds of loops, so the search is short.
_STOPPING = Stopping(max_steps=30, trials=8)
# Those norms only steer it, so this share is enough.
_TOLERANCE = 1e-3
# The first step costs this share of the nominal cost, to second order.
_FIRST_COST_INCREASE = 1e-3
# The way back towards the nominal gain is searched down to this share of it.
_NEAREST_SHARE = 0.01
# So many bisections find its end to about 4%.
_HALVINGS = 7
# States that w never reaches must still have a finite scale.
_UNREACHED = 1e-9


def robust_gain(fitted: FittedProblem, nominal: Solution) -> Solution | None:
    """Return a certified gain, evaluated on the fit, or None if this local search finds none."""
    search = _Search(fitted, nominal)
    path = Descent(
        search.shortfall, np.zeros(nominal.K.size), _STOPPING, math.sqrt(_FIRST_COST_INCREASE)
    )
    end = next(filter(search.passing, path), None)
    if end is None:
        return None
    share = edge(lambda t: search.passing(t * end), 1.0, _NEAREST_SHARE, _HALVINGS)
    return search.solution(share * end)


class _Search:
    """Gains K = nominal + left Z right, scaled so that ‖Z‖² is the share that the cost rises by."""

    def __init__(self, fitted: FittedProblem, nominal: Solution) -> None:
        self._fitted, self._nominal = fitted, nominal
        problem, gamma = fitted.solver.problem, fitted.gamma
        self._game = game = problem.game(gamma)
        flexibility = np.linalg.inv(game.input_rows(nominal.P)[:, game.n :])[: game.m, : game.m]
        covariance = cost_landscape.covariance(game, problem.balanced.G, nominal)
        if covariance is None:
            covariance = np.eye(game.n)
        covariance = covariance + np.diag(_UNREACHED * diagonal_scale(covariance.diagonal()))
        cost = problem.leqg_cost(problem.units.stated_P(nominal.P), gamma)
        self._left = np.linalg.cholesky(flexibility) * math.sqrt(cost)
        self._right = np.linalg.inv(np.linalg.cholesky(covariance))
        self._plants = fitted.certifier.other_plants()
        # The mean of a tail twice as wide lies near the quantile, and is much smoother.
        self._tail = min(
            math.ceil(2 * (1 - fitted.certifier.confidence) * len(self._plants)), len(self._plants)
        )

    def solution(self, point: Array) -> Solution | None:
        K = self._nominal.K + self._left @ point.reshape(self._nominal.K.shape) @ self._right
        return evaluate_policy(self._game, BalancedGain(K))

    def passing(self, point: Array) -> bool:
        solution = self.solution(point)
        fitted = self._fitted
        if solution is None or not fitted.keeps_margin(solution.K):
            return False
        return fitted.certifier.passes(fitted.feedback(solution.K))

    def shortfall(self, point: Array) -> tuple[float, Array]:
        """Return minus the mean margin of the worst plants, and its gradient.

        A margin is 1 / (peak gain), and negative for an unstable loop. So it passes smoothly
        through zero as a pole crosses the unit circle.
        """
        solution, fitted = self.solution(point), self._fitted
        if solution is None:
            return math.inf, point
        feedback, problem = fitted.feedback(solution.K), fitted.solver.problem
        loops = feedback.loops(self._plants)
        peaks = loops.peaks(feedback.cost_gain, len(self._plants) - self._tail, _TOLERANCE)
        margins = np.where(peaks.stable, 1.0, -1.0) / peaks.heights
        worst = np.argsort(margins)[: self._tail]
        K, frequencies = problem.units.stated_K(solution.K), peaks.frequencies[worst]
        slopes = log_gain_slopes(
            problem, K, feedback, loops.closed_at(worst, frequencies), frequencies
        )
        by_K = problem.units.balanced_slope(np.tensordot(margins[worst], slopes, 1) / self._tail)
        return -float(margins[worst].mean()), (self._left.T @ by_K @ self._right.T).ravel()


def log_gain_slopes(
    problem: Problem, K: StatedGain, feedback: Feedback, loop: FrequencyLoop, frequencies: Array
) -> Array:
    """Return ∂ log(gain to the cost) / ∂K, at each frequency of the `loop`."""
    game, p = problem.stated, len(problem.labels.measured)
    inputs = np.hstack([game.A[p:, :p], game.B[p:]])
    memory = game.A[p:, p:], inputs, np.eye(game.n - p), np.zeros_like(inputs)
    remembered = Model(memory, continuous=False)(frequencies).values
    y = loop.disturbance_response
    u = loop.K @ y
    state = np.concatenate([y, remembered @ np.concatenate([y, u], axis=1)], axis=1)
    left, gains, right = np.linalg.svd(feedback.cost_output(y, u, frequencies))
    # A change in K adds to the control, which the lags then remember.
    added = loop.S @ np.linalg.inv(np.eye(game.m) + K[:, p:] @ remembered[..., p:])
    felt = feedback.cost_output(loop.G @ added, added, frequencies)
    by_control = np.einsum("fz,fzm->fm", left[:, :, 0].conj(), felt)
    by_state = np.einsum("fni,fi->fn", state, right[:, 0].conj()) / gains[:, :1]
    return -np.einsum("fm,fn->fmn", by_control, by_state).real
