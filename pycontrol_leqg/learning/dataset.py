"""From data and weights to a fitted problem."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ..certification.certifier import Certifier
from ..certification.checks.log_checks import check_log
from ..certification.step_check import StepCheck
from ..data.block import Block
from ..data.episode import Episode
from ..data.stream import Stream
from ..data.trajectories import Data
from ..errors import DataError, ProblemError, log_fallback
from ..identification.arx.fit import Fit, LinearRegression
from ..identification.arx.layout import MAX_LAGGED_STATES, Layout, largest_order
from ..identification.arx.regressors import Memory
from ..identification.arx.validation import Finding, ValidationFit
from ..numerics.matrices import Array
from ..policy_iteration.algorithm_2 import MAX_REGRESSORS, QuadraticRegression, require_suitable
from ..policy_iteration.lmi import require_small
from ..problem.inputs import arguments, signals
from ..problem.inputs.requirements import RequestedGamma
from ..problem.inputs.signals import Integrands, Labels
from ..problem.statement import stage_weight
from ..results.diagnostics import Diagnostics
from ..synthesis.output.truncation import Order, require_room
from ..synthesis.state.state_solver import Solver
from .fitted import FittedProblem, problem_of

Lags = int | Literal["auto"] | None
StatedWeights = tuple[ArrayLike | None, ArrayLike | None, ArrayLike | None]

# What Akaike's criterion charges for a coefficient.
_AIC = 2.0


def stated_cost(
    labels: Labels, weights: StatedWeights, integral_action: Integrands, order: Order
) -> tuple[Array, Array]:
    """What is integrated, and the weight on [y; integrators; u]."""
    p, m = len(labels.measured), len(labels.controls)
    integrands: Array = np.zeros((0, p))
    if integral_action is not None:
        integrands = signals.integrated_signals(integral_action, labels.measured, m)
    require_room(order, len(integrands))
    return integrands, stage_weight(*weights, p + len(integrands), m)


def fit_problem(
    data: Data | Iterable[Episode],
    bound: RequestedGamma,
    weights: StatedWeights,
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
    integrands, W = stated_cost(stream.labels, weights, integral_action, order)
    if first_lags > 1 and layout.n > MAX_LAGGED_STATES:
        raise ProblemError(
            f"lags={lags} makes a state of {layout.n} values, and the limit is "
            f'{MAX_LAGGED_STATES}. Use fewer lags, or lags="auto".'
        )
    if for_lmi:
        require_small(layout.n, layout.m + (len(stream.labels.disturbances) or layout.p))
    if off_policy:
        require_suitable(layout)
    if automatic:
        most = MAX_REGRESSORS if off_policy else math.inf
        layout = Layout(stream.labels, largest_order(stream.labels, stream.head, most))

    quadratic = QuadraticRegression(layout, offset) if off_policy and not automatic else None
    fit, diagnostics, finding, excerpt = _read(stream, layout, offset, automatic, quadratic)
    if off_policy and automatic:
        quadratic, again = QuadraticRegression(fit.layout, offset), Stream(data, progress)
        for block in itertools.chain([again.head], again.tail()):
            quadratic.add(block)
    moments = None if quadratic is None else quadratic.moments()

    memory = getattr(finding, "memory", Memory(1))
    troubles = check_log(excerpt, stream.labels, memory)
    certifier = Certifier(
        finding,
        replace(diagnostics, troubles=troubles),
        math.inf,
        confidence,
        float(stream.dt),
        step_check=StepCheck.of(excerpt, stream.labels, memory, confidence),
    )

    def refit(lags: int | None) -> tuple[Fit, Certifier]:
        other = Layout(stream.labels, lags or largest_order(stream.labels, excerpt))
        fit, diagnostics = _fit(
            LinearRegression(other, excerpt, not lags), excerpt, offset, not lags
        )
        validation = ValidationFit(excerpt, stream.labels, offset, fit.layout.lags)
        finding = validation.conclude(excerpt, fit.layout.lags)
        return fit, replace(
            certifier, finding=finding, diagnostics=replace(diagnostics, troubles=troubles)
        )

    solver = Solver(problem_of(fit, integrands, W, stream.dt))
    return FittedProblem(fit, solver, certifier, W, moments, refit).at_bound(bound)


def _read(
    stream: Stream,
    layout: Layout,
    offset: bool,
    automatic: bool,
    quadratic: QuadraticRegression | None,
) -> tuple[Fit, Diagnostics, Finding, Block]:
    """The one pass, which feeds the design's regressions and the certificate's.

    It leaves an excerpt, which is the whole record unless that is long.
    """
    head, tail = stream.head, stream.tail()
    linear = LinearRegression(layout, head, automatic)
    regressions: list[LinearRegression | QuadraticRegression] = [linear]
    if quadratic is not None:
        quadratic.add(head)
        regressions.append(quadratic)
    second = next(tail, None)
    if second is None:
        fit, diagnostics = _fit(linear, head, offset, automatic)
        validation = ValidationFit(head, layout.labels, offset, fit.layout.lags)
        return fit, diagnostics, validation.conclude(head, fit.layout.lags), head
    lags = layout.lags
    if automatic:
        try:
            # The whole record may ask for more lags than its head, so leave room for them.
            lags = min(2 * linear.fit(offset, _AIC).layout.lags, lags)
        except DataError as error:
            log_fallback(
                "The log's first rows give no fit, so the validation model starts from one lag",
                error,
            )
            lags = 1
    validation = ValidationFit(head, layout.labels, offset, lags)
    for block in itertools.chain([second], tail):
        validation.add(block)
        for regression in regressions:
            regression.add(block)
    excerpt = stream.excerpt()
    fit, diagnostics = _fit(linear, excerpt, offset, automatic)
    return fit, diagnostics, validation.conclude(excerpt, fit.layout.lags), excerpt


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
