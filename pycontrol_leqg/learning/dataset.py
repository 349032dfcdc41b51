"""The statement of a fitted problem from data and weights."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ..data.episode import Episode
from ..data.stream import Stream
from ..data.trajectories import Data
from ..errors import ProblemError
from ..identification.arx.layout import MAX_LAGGED_STATES, Layout, largest_order
from ..identification.arx_model import ArxModel, Disturbance
from ..numerics.matrices import Array
from ..policy_iteration.algorithm_2 import MAX_REGRESSORS, QuadraticRegression, require_suitable
from ..policy_iteration.lmi import require_small
from ..problem.inputs import arguments, signals
from ..problem.inputs.requirements import RequestedGamma
from ..problem.inputs.signals import Integrands, Labels
from ..problem.statement import stage_weight
from ..synthesis.output.truncation import Order, require_room
from ..synthesis.state.state_solver import Solver
from .fitted import FittedProblem

Lags = int | Literal["auto"] | None
StatedWeights = tuple[ArrayLike | None, ArrayLike | None, ArrayLike | None]


def stated_cost(
    labels: Labels, weights: StatedWeights, integral_action: Integrands, order: Order
) -> tuple[Array, Array]:
    """Return the rows of what is integrated, and the weight on [y; integrators; u]."""
    p, m = len(labels.measured), len(labels.controls)
    integrands: Array = np.zeros((0, p))
    if integral_action is not None:
        integrands = signals.integrated_signals(integral_action, labels.measured, m)
    require_room(order, len(integrands))
    return integrands, stage_weight(*weights, p + len(integrands), m)


def _disturbance(G: ArrayLike | str | None, labels: Labels) -> Disturbance:
    if not isinstance(G, str):
        return None if G is None else signals.disturbance_matrix(G, len(labels.measured), [])
    if G != "controls":
        raise ProblemError(f'G must be a matrix on the measured signals, or "controls", not {G!r}.')
    return "controls"


def fit_problem(
    data: Data | Iterable[Episode],
    bound: RequestedGamma | None,
    weights: StatedWeights,
    confidence: float | None = 0.95,
    lags: Lags = None,
    offset: bool = True,
    off_policy: bool = False,
    progress: bool = False,
    for_lmi: bool = False,
    integral_action: Integrands = None,
    order: Order = None,
    G: ArrayLike | str | None = None,
) -> FittedProblem:
    """Fit an ARX model, and state the problem on it. Its γ is still to be set."""
    lags = arguments.count_or_auto(lags, "lags")
    automatic, first_lags = lags == "auto", lags if isinstance(lags, int) else 1
    if automatic and off_policy and isinstance(data, Iterator):
        raise ProblemError(
            'With method="off-policy", lags="auto" reads the data twice, which a generator '
            'cannot do. Give lags a number, pass a list, or use method="least-squares".'
        )
    # Everything that can be refused without the data is refused before it is read.
    stream = Stream(data, progress)
    layout = Layout(stream.labels, first_lags)
    integrands, W = stated_cost(stream.labels, weights, integral_action, order)
    disturbance: Disturbance = _disturbance(G, stream.labels) if bound else "residual"
    if first_lags > 1 and layout.n > MAX_LAGGED_STATES:
        raise ProblemError(
            f"lags={lags} makes a state of {layout.n} values, and the limit is "
            f'{MAX_LAGGED_STATES}. Use fewer lags, or lags="auto".'
        )
    if for_lmi:
        require_small(layout.n, layout.m + (len(stream.labels.disturbances) or layout.p))
    if off_policy:
        require_suitable(layout, bound is not None and bound.value < math.inf)
    if automatic:
        most = MAX_REGRESSORS if off_policy else math.inf
        layout = Layout(stream.labels, largest_order(stream.labels, stream.head, most))

    quadratic = QuadraticRegression(layout, offset) if off_policy and not automatic else None
    observers = [quadratic.add] if quadratic else []
    model = ArxModel.read(stream, layout, automatic, offset, observers, confidence is not None)
    model = replace(model, disturbance=disturbance)
    if off_policy and automatic:
        quadratic, again = QuadraticRegression(model.fit.layout, offset), Stream(data, progress)
        for block in itertools.chain([again.head], again.tail()):
            quadratic.add(block)
    moments = quadratic.moments() if quadratic else None
    return FittedProblem(model, Solver(model.problem(integrands, W)), W, confidence, moments)
