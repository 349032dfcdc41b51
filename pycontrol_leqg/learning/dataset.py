"""From data and weights to a fitted problem."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ..data.stream import Stream
from ..data.trajectories import Data
from ..errors import ProblemError, warn
from ..linalg.basics import Array
from ..linalg.game import BalancedGain, Game
from ..linalg.verify import Solution
from ..problem import arguments, signals
from ..problem.bound import Bound
from ..problem.problem import Problem
from ..problem.statement import stage_weight
from ..results.certificate import Certificate
from ..results.controller import Evidence, StateFeedback
from ..results.diagnostics import Diagnostics
from ..results.history import History
from ..synthesis.solver import Solver
from ..trust.certify import certify
from ..trust.confidence import ConfidenceSet
from .identification import Fit, LinearRegression
from .lags import LOOK_AHEAD, MAX_LAGGED_STATES, Layout, largest_order
from .off_policy import QuadraticRegression

Lags = int | Literal["auto"] | None


@dataclass(frozen=True)
class FittedProblem:
    """All that one pass over the data leaves. `moments` is there for Algorithm 2."""

    fit: Fit
    solver: Solver
    gamma: float
    diagnostics: Diagnostics
    region: ConfidenceSet
    confidence: float
    moments: Array | None

    def certificate(self, K: BalancedGain) -> Certificate:
        recorded_w = self.fit.recorded_disturbance
        return certify(self.region, K, self.gamma, self.confidence, self.diagnostics, recorded_w)

    def controller(
        self, solution: Solution, certificate: Certificate, history: History | None = None
    ) -> StateFeedback:
        """With what the data says about it, and a warning if that is not reassuring."""
        if not certificate.holds:
            warn(certificate.statement)
        evidence = Evidence(self.fit.operating_point(), certificate, self.diagnostics)
        return StateFeedback(self.solver.problem, self.gamma, solution, history, evidence)


def fit_problem(
    data: Data,
    bound: Bound,
    weights: tuple[ArrayLike | None, ArrayLike | None, ArrayLike | None],
    confidence: float = 0.95,
    lags: Lags = None,
    offset: bool = True,
    off_policy: bool = False,
    progress: bool = False,
) -> FittedProblem:
    automatic = isinstance(lags, str) and lags == "auto"
    order = 1 if lags is None or automatic else arguments.count(lags, 'lags, if not "auto",')
    if automatic and off_policy:
        if isinstance(data, Iterator):
            raise ProblemError(
                'With method="off-policy", lags="auto" reads the data twice, which a generator '
                'cannot do. Give lags a number, pass a list, or use method="identify".'
            )
        chosen = fit_problem(data, bound, weights, confidence, lags, offset, progress=progress)
        order, automatic = chosen.fit.layout.lags, False

    # Everything that can be refused without the data is refused before it is read.
    stream = Stream(data)
    W = stage_weight(*weights, len(stream.labels.measured), len(stream.labels.controls))
    if automatic:
        order = largest_order(stream.labels, stream.first_lengths(LOOK_AHEAD))
    layout = Layout(stream.labels, order)
    if order > 1 and layout.n > MAX_LAGGED_STATES:
        raise ProblemError(
            f"lags={order} makes a state of {layout.n} values, and the limit is "
            f'{MAX_LAGGED_STATES}. Use fewer lags or lags="auto", or sample more slowly.'
        )
    quadratic = QuadraticRegression(layout, offset) if off_policy else None
    linear = LinearRegression(layout)
    for block in stream.blocks(layout, progress):
        linear.add(block)
        if quadratic is not None:
            quadratic.add(block)
    fit, diagnostics = _fit(linear, offset, automatic)
    moments = None if quadratic is None else quadratic.moments()

    solver = Solver(_problem(fit, W, stream.dt))
    if fit.recorded_disturbance or fit.noisy.any():
        gamma = solver.resolve(bound)
    else:
        gamma = np.inf if bound.relative else bound.value
        warn(
            "The data is noise-free and has no recorded disturbance, so there is no risk to be "
            "sensitive to: the optimal gain is the LQR gain, whatever gamma is."
        )
    region = ConfidenceSet.around(
        solver.problem,
        fit.noise,
        fit.inverse_factor[:, fit.layout.game_order],
        fit.degrees_of_freedom,
        not fit.recorded_disturbance and bool(fit.noisy.any()),
        confidence,
    )
    return FittedProblem(fit, solver, gamma, diagnostics, region, confidence, moments)


def _fit(linear: LinearRegression, offset: bool, automatic: bool) -> tuple[Fit, Diagnostics]:
    """BIC chooses the lags. Where that leaves correlated residuals, the more generous AIC does."""
    for penalty in (math.log(max(linear.samples, 1)), 2.0) if automatic else (None,):
        fit = linear.fit(offset, penalty)
        diagnostics = fit.diagnostics()
        if diagnostics.white:
            break
    return fit, diagnostics


def _problem(fit: Fit, weight: Array, dt: float | bool) -> Problem:
    """`weight` is on the measured signals and the controls. Past values cost nothing."""
    layout = fit.layout
    F, labels = layout.dynamics(fit.coefficients), layout.state_labels
    if not fit.recorded_disturbance:
        G = np.eye(layout.n, layout.p) @ (fit.noise * fit.noisy[:, None])
        F = np.hstack([F, G])
        labels = replace(labels, disturbances=signals.numbered("w", layout.p))
    weighted = [*range(layout.p), *range(layout.n, layout.n + layout.m)]
    W = np.zeros((F.shape[1], F.shape[1]))
    W[np.ix_(weighted, weighted)] = weight
    return Problem(Game(F, W, layout.m), labels, dt)
