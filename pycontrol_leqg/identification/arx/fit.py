"""The least-squares fit of [A B G], from one pass over the data."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import control as ct
import numpy as np

from ...data.block import Block
from ...errors import fallback
from ...numerics.matrices import Array, Matrices
from ...numerics.regression import LeastSquares, Moments, RunningFactor, triangular
from ...problem.inputs.signals import numbered
from ...problem.problem import Problem, Timebase
from ...problem.statement import measured_problem
from ...results.diagnostics import Diagnostics
from . import excitation
from .layout import Layout, best_order
from .residuals import check_residuals

#: What Akaike's criterion charges for a coefficient.
AIC = 2.0


@dataclass(frozen=True)
class Fit:
    """The `estimate` of y(t+1), with the mean and deviation of each column of `layout`."""

    layout: Layout
    offset: bool
    estimate: LeastSquares
    mean: Array
    deviation: Array

    @property
    def recorded_disturbance(self) -> bool:
        return self.layout.inputs > self.layout.m

    @property
    def steady_entry(self) -> Array:
        """The sum of the controls' coefficients over all lags, which for one lag is B."""
        layout = self.layout
        selected = np.equal.outer(
            layout.signals[: layout.regressors], layout.p + np.arange(layout.m)
        )
        entry: Array = self.estimate.coefficients @ selected
        return entry

    def matrices(self) -> Matrices:
        """Return the model from the controls to the measured signals."""
        n, p, m = self.layout.n, self.layout.p, self.layout.m
        F = self.layout.dynamics(self.estimate.coefficients)
        return F[:, :n], F[:, n : n + m], np.eye(p, n), np.zeros((p, m))

    def problem(
        self, integrands: Array, weight: Array | float, dt: Timebase, G: Array | None = None
    ) -> Problem:
        """Return the fitted plant with a `weight` on [y; integrators; u]. Lags cost nothing.

        The disturbance enters y by G. Without that it is the recorded one, or else the residual.
        """
        layout, estimate = self.layout, self.estimate
        F, labels = layout.dynamics(estimate.coefficients), layout.state_labels
        if G is not None or not self.recorded_disturbance:
            G = estimate.real_noise if G is None else G
            F = np.hstack([F[:, : layout.n + layout.m], np.eye(layout.n, layout.p) @ G])
            labels = replace(labels, disturbances=numbered("w", G.shape[1]))
        return measured_problem(F, labels, integrands, weight, dt)

    def diagnostics(self, excerpt: Block) -> Diagnostics:
        layout, estimate = self.layout, self.estimate
        present = slice(layout.inputs + layout.p)
        size = self.deviation if self.offset else np.hypot(self.deviation, self.mean)
        inflation = np.linalg.norm(estimate.inverse_factor[:, present], axis=0) * size[present]
        shares = 1 / (inflation * np.sqrt(estimate.samples))
        chosen = excerpt.predictable(layout.lags)
        residuals = estimate.residuals(layout.rows(excerpt, chosen), excerpt.origin[layout.signals])
        test = check_residuals(excerpt, residuals, layout.lags, layout.labels)
        excitation = dict(zip(layout.names, shares.tolist(), strict=False))
        return Diagnostics(estimate.samples, layout.lags, excitation, test)

    def operating_point(self) -> ct.OperatingPoint:
        """Return the model's equilibrium nearest the data's mean, in standard deviations."""
        layout = self.layout
        p, m, inputs = layout.p, layout.m, layout.inputs
        if not self.offset:
            return ct.OperatingPoint(np.zeros(p), np.zeros(m))
        # At rest, every lag of a signal has the same value.
        at_rest = np.zeros((layout.regressors, p + m))
        at_rest[:m, p:] = np.eye(m)
        at_rest[inputs : inputs + p, :p] = np.eye(p)
        at_rest[inputs + p :] = np.tile(np.eye(p + m), (layout.lags - 1, 1))
        # A disturbance that swings about zero rests at zero, and any other at its mean.
        w = self.mean[m:inputs] * (np.abs(self.mean[m:inputs]) > self.deviation[m:inputs])
        mean, scale = self.mean[layout.present], self.deviation[layout.present]
        balance = np.eye(p, p + m) - self.estimate.coefficients @ at_rest
        drift = (
            self.estimate.constant + self.estimate.coefficients[:, m:inputs] @ w - balance @ mean
        )
        step = np.linalg.lstsq(balance * scale / scale[:p, None], drift / scale[:p], rcond=None)[0]
        point = mean + step * scale
        return ct.OperatingPoint(point[:p], point[p:])


class LinearRegression:
    """A regression that takes blocks in, and keeps triangular factors of their samples.

    Where the lags are still to be chosen, the first samples of each episode go into factors of
    their own, one for each length of past. So a choice of fewer lags loses none of them.
    """

    def __init__(self, layout: Layout, head: Block, automatic: bool) -> None:
        depths = range(layout.lags, 0, -1) if automatic else [layout.lags]
        self._layouts = [Layout(layout.labels, lags) for lags in depths]
        self._factors = [RunningFactor(1 + one.regressors + one.p) for one in self._layouts]
        self._origin, self._automatic = head.origin, automatic
        self._held = (np.diff(head.signals[layout.p :]) == 0).mean(axis=1) > 0.5
        self.add(head)

    def add(self, block: Block) -> None:
        deepest = self._layouts[0].lags
        depth = np.minimum(block.age, deepest) * block.fresh
        found = np.bincount(depth, minlength=deepest + 1)
        for layout, factor in zip(self._layouts, self._factors, strict=True):
            if found[layout.lags]:
                for rows in layout.rows(block, depth == layout.lags):
                    factor.add(rows.T)

    def best_fit(self, excerpt: Block, offset: bool) -> Fit:
        """Choose any open lags by BIC, or by AIC where BIC leaves correlated residuals."""
        if not self._automatic:
            return self.fit(offset)
        fit = self.fit(offset, math.log(max(self._factors[0].samples, 1)))
        return fit if fit.diagnostics(excerpt).white else self.fit(offset, AIC)

    def fit(self, offset: bool, penalty: float | None = None) -> Fit:
        """Fit the model. With a `penalty` for each coefficient, also choose the number of lags."""
        levels = self._levels()
        layout, moments = next(levels)
        # Steps and ramps excite only a few lags. With a single lag, fewer cannot be advised.
        while penalty is not None and layout.lags > 1:
            with fallback("The inputs excite fewer lags", excitation.NeedsFewerLags):
                excitation.require_motion(layout, moments)
                chosen = best_order(layout, moments, offset, penalty)
                while layout.lags > chosen.lags:
                    layout, moments = next(levels)
                return self._fit(layout, moments, offset)
            layout, moments = next(levels)
        return self._fit(layout, moments, offset)

    def _levels(self) -> Iterator[tuple[Layout, Moments]]:
        """Yield each layout, from the most lags down, with all the samples that have so many."""
        deeper, T, samples = None, self._factors[0].T, 0
        for layout, factor in zip(self._layouts, self._factors, strict=True):
            if deeper is not None:
                columns = [0, *(1 + column for column in deeper.columns_for(layout))]
                T = triangular(np.vstack([T[:, columns], factor.T]))
            deeper, samples = layout, samples + factor.samples
            yield layout, Moments.from_factor(T, self._origin[layout.signals], samples)

    def _fit(self, layout: Layout, moments: Moments, offset: bool) -> Fit:
        excitation.require_samples(
            moments.samples, layout.regressors + offset + layout.p, "the fit"
        )
        excitation.require_motion(layout, moments)
        kept = excitation.regressors_to_fit(layout, moments.factor(offset), self._held)
        estimate = LeastSquares.solve(moments, offset, kept, layout.p)
        return Fit(
            layout, offset, estimate, moments.mean, moments.spread / np.sqrt(moments.samples)
        )
