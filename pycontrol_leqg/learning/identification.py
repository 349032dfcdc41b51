"""The least-squares fit of [A B G], from one pass over the data."""

from dataclasses import dataclass

import control as ct
import numpy as np

from ..data.stream import Block
from ..linalg.basics import TINY, Array
from ..linalg.regression import RunningFactor, triangular
from ..results.diagnostics import Diagnostics
from ..trust.residuals import check_residuals
from . import excitation
from .lags import Layout, best_order

# A residual this small beside the terms that it is the difference of is rounding.
_ROUNDING = 1e-11
# The excerpt for the residual test, in blocks.
_KEPT_BLOCKS = 8


@dataclass(frozen=True)
class Fit:
    """y(t+1) ≈ coefficients @ regressors + constant, in the columns of `layout`.

    With Z the regressors, ``inverse_factor.T @ inverse_factor`` is (ZᵀZ)⁻¹, and
    ``noise @ noise.T`` is the residual covariance.
    """

    layout: Layout
    offset: bool
    coefficients: Array
    constant: Array
    noise: Array
    noisy: np.ndarray
    inverse_factor: Array
    mean: Array
    deviation: Array
    samples: int
    excerpt: Block

    @property
    def degrees_of_freedom(self) -> int:
        return self.samples - len(self.inverse_factor) - self.offset

    @property
    def recorded_disturbance(self) -> bool:
        return self.layout.inputs > self.layout.m

    def diagnostics(self) -> Diagnostics:
        layout, rows = self.layout, self.excerpt.rows
        present = slice(layout.inputs + layout.p)
        size = self.deviation if self.offset else np.hypot(self.deviation, self.mean)
        inflation = np.linalg.norm(self.inverse_factor[:, present], axis=0) * size[present]
        shares = 1 / (inflation * np.sqrt(self.samples))
        residuals = check_residuals(
            rows[-layout.p :],
            self.coefficients @ rows[: -layout.p] + self.constant[:, None],
            self.noisy,
            rows[: layout.inputs] - self.mean[: layout.inputs, None],
            self.excerpt.stamps,
            layout.labels,
            layout.lags,
        )
        excitation = dict(zip(layout.names, shares.tolist(), strict=False))
        return Diagnostics(self.samples, layout.lags, excitation, residuals)

    def operating_point(self) -> ct.OperatingPoint:
        """The model's equilibrium nearest the data's mean, in standard deviations."""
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
        present = [*range(inputs, inputs + p), *range(m)]
        mean, scale = self.mean[present], self.deviation[present]
        balance = np.eye(p, p + m) - self.coefficients @ at_rest
        drift = self.constant + self.coefficients[:, m:inputs] @ w - balance @ mean
        step = np.linalg.lstsq(balance * scale / scale[:p, None], drift / scale[:p], rcond=None)[0]
        point = mean + step * scale
        return ct.OperatingPoint(point[:p], point[p:])


class LinearRegression:
    """Takes blocks in, and keeps their triangular factor and an excerpt of bounded size."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._factor = RunningFactor(1 + layout.regressors + layout.p)
        self._origin: Array = np.zeros(0)
        self._kept: list[Block] = []
        self.samples, self._seen, self._stride = 0, 0, 1

    def add(self, block: Block) -> None:
        if not self._seen:
            # Working near the mean keeps large offsets from costing digits.
            self._origin = block.rows.mean(axis=1)
        rows = np.empty((1 + len(block.rows), len(block.stamps)))
        rows[0] = 1.0
        np.subtract(block.rows, self._origin[:, None], out=rows[1:])
        self._factor.add(rows.T)
        if self._seen % self._stride == 0:
            self._kept.append(block)
            if len(self._kept) > _KEPT_BLOCKS:
                # Thinning keeps the excerpt spread over a record of unknown length.
                self._kept, self._stride = self._kept[::2], 2 * self._stride
        self._seen += 1
        self.samples += len(block.stamps)

    def fit(self, offset: bool, penalty: float | None = None) -> Fit:
        """With a `penalty` for each coefficient, this also chooses the number of lags."""
        layout, samples, p = self._layout, self.samples, self._layout.p
        excitation.require_samples(samples, layout.regressors + offset + p, "the fit")
        T = self._factor.T
        mean = self._origin + T[0, 1:] / T[0, 0]
        centered = T[1:, 1:]
        uncentered = np.vstack([mean * T[0, 0], centered])
        spread, size = np.linalg.norm(centered, axis=0), np.linalg.norm(uncentered, axis=0)
        excitation.require_motion(layout, spread, size)

        factor = centered if offset else triangular(uncentered)
        if penalty is not None:
            layout = best_order(layout, factor, samples, penalty, _ROUNDING * size[-p:] + TINY)
        width, targets = layout.regressors, list(range(-p, 0))
        kept = excitation.independent_columns(layout, factor)
        reduced = triangular(factor[:, kept + targets])
        inverse_factor = np.zeros((len(kept), width))
        inverse_factor[:, kept] = np.linalg.inv(reduced[:-p, :-p]).T
        coefficients = reduced[:-p, -p:].T @ inverse_factor
        residual = reduced[-p:, -p:]
        terms = np.abs(coefficients) @ size[:width] + size[-p:]
        columns = [*range(width), *targets]
        return Fit(
            layout=layout,
            offset=offset,
            coefficients=coefficients,
            constant=(mean[-p:] - coefficients @ mean[:width]) * offset,
            noise=residual.T / np.sqrt(samples - len(kept) - offset),
            noisy=np.linalg.norm(residual, axis=0) > _ROUNDING * terms,
            inverse_factor=inverse_factor,
            mean=mean[columns],
            deviation=spread[columns] / np.sqrt(samples),
            samples=samples,
            excerpt=Block(
                np.hstack([block.rows[columns] for block in self._kept]),
                np.concatenate([block.stamps for block in self._kept]),
            ),
        )
