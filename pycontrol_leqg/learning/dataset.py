"""From data and weights to a fitted problem."""

import itertools
import math
from collections.abc import Iterator
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ..data.block import Block
from ..data.stream import Stream
from ..data.trajectories import Data
from ..errors import DataError, ProblemError, warn
from ..numerics.matrices import Array, gram_factor
from ..problem import arguments, signals
from ..problem.requirements import RequestedGamma
from ..problem.signals import Integrands
from ..problem.statement import stage_weight
from ..results.diagnostics import Diagnostics
from ..synthesis.iteration.lmi import require_small
from ..synthesis.output.truncation import Order, require_room
from ..synthesis.state.state_solver import Solver
from ..trust.certify import Judge
from ..trust.richer_model import Examination, Finding
from .fitted import FittedProblem, problem_of
from .identification import Fit, LinearRegression
from .lags import MAX_LAGGED_STATES, Layout, largest_order
from .off_policy import MAX_REGRESSORS, QuadraticRegression, require_suitable

Lags = int | Literal["auto"] | None

# What Akaike's criterion charges for a coefficient.
_AIC = 2.0


def fit_problem(
    data: Data,
    bound: RequestedGamma,
    weights: tuple[ArrayLike | None, ArrayLike | None, ArrayLike | None],
    confidence: float = 0.95,
    lags: Lags = None,
    offset: bool = True,
    off_policy: bool = False,
    progress: bool = False,
    for_lmi: bool = False,
    integral_action: Integrands = None,
    order: Order = None,
) -> FittedProblem:
    lags = arguments.count_or_auto(lags, "lags")
    automatic, first_lags = lags == "auto", lags if isinstance(lags, int) else 1
    if automatic and off_policy and isinstance(data, Iterator):
        raise ProblemError(
            'With method="off-policy", lags="auto" reads the data twice, which a generator '
            'cannot do. Give lags a number, pass a list, or use method="identify".'
        )
    # Everything that can be refused without the data is refused before it is read.
    stream = Stream(data, progress)
    layout = Layout(stream.labels, first_lags)
    integrands: Array = np.zeros((0, layout.p))
    if integral_action is not None:
        integrands = signals.integrated_signals(integral_action, stream.labels.measured, layout.m)
    require_room(order, len(integrands))
    W = stage_weight(*weights, layout.p + len(integrands), layout.m)
    if first_lags > 1 and layout.n > MAX_LAGGED_STATES:
        raise ProblemError(
            f"lags={lags} makes a state of {layout.n} values, and the limit is "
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

    solver = Solver(problem_of(fit, integrands, W, stream.dt))
    if fit.recorded_disturbance or fit.estimate.noisy.any():
        gamma = solver.resolve(bound)
    else:
        gamma = np.inf if bound.relative else bound.value
        warn(
            "The data is noise-free and has no recorded disturbance, so there is no risk to be "
            "sensitive to: the optimal gain is the LQR gain, whatever gamma is."
        )
    judge = Judge(finding, diagnostics, gamma, confidence)
    y, integrators, u = np.hsplit(gram_factor(W), [layout.p, layout.p + len(integrands)])
    return FittedProblem(
        fit, solver, gamma, diagnostics, judge, np.hstack([y, u, integrators]), moments
    )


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
