"""From data and weights to a fitted problem."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from .. import arguments, signals
from ..controller import StateFeedback
from ..errors import ProblemError, warn
from ..linalg.basics import Array
from ..linalg.game import Game
from ..problem import Bound, Problem, stage_weight
from ..synthesis.solver import Solver
from .certificate import Certificate, certify
from .confidence import ConfidenceSet
from .diagnostics import Diagnostics
from .identification import Fit, LinearRegression
from .lags import MAX_STATES, Layout
from .off_policy import QuadraticRegression
from .stream import Stream
from .trajectories import Data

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

    def certificate(self, ctrl: StateFeedback) -> Certificate:
        K = ctrl.K / self.solver.problem.gain_units
        return certify(self.region, K, self.gamma, self.confidence, self.diagnostics)

    def deliver(self, ctrl: StateFeedback, certificate: Certificate) -> StateFeedback:
        """Attach what the data says about `ctrl`, and warn if that is not reassuring."""
        ctrl.operating_point = self.fit.operating_point()
        ctrl.certificate, ctrl.diagnostics = certificate, self.diagnostics
        if not certificate.holds:
            warn(certificate._statement)
        return ctrl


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
    layout = Layout(stream.labels, stream.largest_order() if automatic else order)
    if order > 1 and layout.n > MAX_STATES:
        raise ProblemError(
            f"lags={order} makes a state of {layout.n} values, and the limit is {MAX_STATES}. "
            'Use fewer lags or lags="auto", or sample more slowly.'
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
    region = ConfidenceSet.around(fit, solver.problem, confidence)
    return FittedProblem(fit, solver, gamma, diagnostics, region, confidence, moments)


def _fit(linear: LinearRegression, offset: bool, automatic: bool) -> tuple[Fit, Diagnostics]:
    """BIC chooses the lags. Where that leaves correlated residuals, the more generous AIC does."""
    for penalty in (math.log(max(linear.samples, 1)), 2.0) if automatic else (None,):
        fit = linear.fit(offset, penalty)
        diagnostics = Diagnostics(fit)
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
