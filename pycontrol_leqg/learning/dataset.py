"""From data and weights to a fitted problem."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ..data.block import Block
from ..data.stream import Stream
from ..data.trajectories import Data
from ..errors import DataError, ProblemError, warn
from ..linalg.basics import Array, gram_factor
from ..linalg.game import BalancedGain, Game
from ..linalg.verify import Solution
from ..problem import arguments, signals
from ..problem.bound import Bound
from ..problem.problem import Problem
from ..problem.statement import stage_weight
from ..results.controller import Evidence
from ..results.diagnostics import Diagnostics
from ..results.history import History
from ..results.state_feedback import StateFeedback
from ..synthesis.lmi import require_small
from ..synthesis.solver import Solver
from ..trust.certify import Judge
from ..trust.loops import Feedback
from ..trust.richer_model import Examination, Finding
from .identification import Fit, LinearRegression
from .lags import MAX_LAGGED_STATES, Layout, largest_order
from .off_policy import MAX_REGRESSORS, QuadraticRegression, require_suitable

Lags = int | Literal["auto"] | None

# What Akaike's criterion charges for a coefficient.
_AIC = 2.0


@dataclass(frozen=True)
class FittedProblem:
    """All that one pass over the data leaves.

    `cost` takes [y; u] to the cost output, and `moments` is there for Algorithm 2.
    """

    fit: Fit
    solver: Solver
    gamma: float
    diagnostics: Diagnostics
    judge: Judge
    cost: Array
    moments: Array | None

    def feedback(self, K: BalancedGain) -> Feedback:
        return Feedback(self.fit.layout.law(self.solver.problem.units.stated_K(K)), self.cost)

    def controller(
        self, solution: Solution, history: History | None = None, name: str | None = None
    ) -> StateFeedback:
        """With what the data says about it, and a warning if that is not reassuring."""
        certificate = self.judge.certificate(self.feedback(solution.K))
        if not certificate.holds:
            warn(certificate.statement)
        evidence = Evidence(self.fit.operating_point(), certificate, self.diagnostics)
        return StateFeedback(self.solver.problem, self.gamma, solution, history, evidence, name)


def fit_problem(
    data: Data,
    bound: Bound,
    weights: tuple[ArrayLike | None, ArrayLike | None, ArrayLike | None],
    confidence: float = 0.95,
    lags: Lags = None,
    offset: bool = True,
    off_policy: bool = False,
    progress: bool = False,
    for_lmi: bool = False,
) -> FittedProblem:
    automatic = isinstance(lags, str) and lags == "auto"
    order = 1 if lags is None or automatic else arguments.count(lags, 'lags, if not "auto",')
    if automatic and off_policy and isinstance(data, Iterator):
        raise ProblemError(
            'With method="off-policy", lags="auto" reads the data twice, which a generator '
            'cannot do. Give lags a number, pass a list, or use method="identify".'
        )
    # Everything that can be refused without the data is refused before it is read.
    stream = Stream(data, progress)
    layout = Layout(stream.labels, order)
    W = stage_weight(*weights, layout.p, layout.m)
    if order > 1 and layout.n > MAX_LAGGED_STATES:
        raise ProblemError(
            f"lags={order} makes a state of {layout.n} values, and the limit is "
            f'{MAX_LAGGED_STATES}. Use fewer lags or lags="auto", or sample more slowly.'
        )
    if for_lmi:
        require_small(layout.n, layout.m + (len(stream.labels.disturbances) or layout.p))
    if off_policy:
        require_suitable(layout)
    if automatic:
        most = MAX_REGRESSORS if off_policy else math.inf
        layout = Layout(stream.labels, largest_order(stream.labels, stream.head, most))

    quadratic = QuadraticRegression(layout, offset) if off_policy and not automatic else None
    fit, diagnostics, finding = _read(stream, layout, offset, automatic, quadratic)
    if off_policy and automatic:
        quadratic, again = QuadraticRegression(fit.layout, offset), Stream(data, progress)
        for block in itertools.chain([again.head], again.tail()):
            quadratic.add(block)
    moments = None if quadratic is None else quadratic.moments()

    solver = Solver(_problem(fit, W, stream.dt))
    if fit.recorded_disturbance or fit.estimate.noisy.any():
        gamma = solver.resolve(bound)
    else:
        gamma = np.inf if bound.relative else bound.value
        warn(
            "The data is noise-free and has no recorded disturbance, so there is no risk to be "
            "sensitive to: the optimal gain is the LQR gain, whatever gamma is."
        )
    judge = Judge(finding, diagnostics, gamma, confidence)
    return FittedProblem(fit, solver, gamma, diagnostics, judge, gram_factor(W), moments)


def _read(
    stream: Stream,
    layout: Layout,
    offset: bool,
    automatic: bool,
    quadratic: QuadraticRegression | None,
) -> tuple[Fit, Diagnostics, Finding]:
    """The one pass, which feeds the design's regressions and the certificate's."""
    head, tail = stream.head, stream.tail()
    linear = LinearRegression(layout, head, automatic)
    regressions: list[LinearRegression | QuadraticRegression] = [linear]
    if quadratic is not None:
        quadratic.add(head)
        regressions.append(quadratic)
    second = next(tail, None)
    if second is None:
        fit, diagnostics = _fit(linear, head, offset, automatic)
        examination = Examination(head, layout.labels, offset, fit.layout.lags)
        return fit, diagnostics, examination.conclude(head, fit.layout.lags)
    lags = layout.lags
    if automatic:
        try:
            # The whole record may ask for more lags than its head, so leave room for them.
            lags = min(2 * linear.fit(offset, _AIC).layout.lags, lags)
        except DataError:
            lags = 1
    examination = Examination(head, layout.labels, offset, lags)
    for block in itertools.chain([second], tail):
        examination.add(block)
        for regression in regressions:
            regression.add(block)
    excerpt = stream.excerpt()
    fit, diagnostics = _fit(linear, excerpt, offset, automatic)
    return fit, diagnostics, examination.conclude(excerpt, fit.layout.lags)


def _fit(
    linear: LinearRegression, excerpt: Block, offset: bool, automatic: bool
) -> tuple[Fit, Diagnostics]:
    """BIC chooses the lags. Where that leaves correlated residuals, the more generous AIC does."""
    for penalty in (math.log(max(linear.samples, 1)), _AIC) if automatic else (None,):
        fit = linear.fit(offset, penalty)
        diagnostics = fit.diagnostics(excerpt)
        if diagnostics.white:
            break
    return fit, diagnostics


def _problem(fit: Fit, weight: Array, dt: float | bool) -> Problem:
    """`weight` is on the measured signals and the controls. Past values cost nothing."""
    layout = fit.layout
    F, labels = layout.dynamics(fit.estimate.coefficients), layout.state_labels
    if not fit.recorded_disturbance:
        G = np.eye(layout.n, layout.p) @ (fit.estimate.noise * fit.estimate.noisy[:, None])
        F = np.hstack([F, G])
        labels = replace(labels, disturbances=signals.numbered("w", layout.p))
    weighted = [*range(layout.p), *range(layout.n, layout.n + layout.m)]
    W = np.zeros((F.shape[1], F.shape[1]))
    W[np.ix_(weighted, weighted)] = weight
    return Problem(Game(F, W, layout.m), labels, dt)
