"""Plants that the data leaves plausible: random samples round the validation model."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import bdtr, ndtri

from ...loop.closing import close
from ...loop.stack import LoopStack
from ...loop.systems import ListedStack, Model, PlantIndices, Responses
from ...numerics.matrices import Array, Matrices, decay_rates
from ...numerics.small_matrices import log_determinants, solutions
from .regressors import Memory
from .validation import ValidationModel

# The chance that the plant samples' order statistic lies above the quantile that it stands for.
_ASSURANCE = 0.9
# There are enough plant samples for so many to lie beyond that quantile.
_BEYOND = 20
# Where they are dear, so many have to do.
_MIN_BEYOND = 3
# A sample takes time as the cube of the number of signals, and samples × signals³ is kept below
# this.
_BUDGET = 4e6
# There are at least so many, for a low confidence,
_MIN_PLANT_SAMPLES = 60
# and at most so many, for a high one.
_MAX_PLANT_SAMPLES = 5000
# A higher confidence than the most plant samples can resolve is reached by spreading them further.
_RESOLVED = 0.999
# To draw a noise covariance, this many of the largest residuals are reweighted one by one. As many
# others stand in for the rest.
_WEIGHTED = 256
# No sample's noise has more than this many times the measured variance.
_MAX_NOISE = 100.0
# The steady gain is pinned if it is within this share of the center's, which no slow lag allows,
_PINNED_GAIN = 0.2
# on this share of the samples. On the rest, a pole is so near one that the zero's error counts.
_PINNED_SAMPLES = 0.9


@dataclass(frozen=True)
class PlantSamples:
    """Plausible ARX plants, of which plant i predicts y(t) by ``center + errors[i]``.

    Both are as (measured, term, signal). Its disturbance enters y(t) through a stated G, or else is
    the recorded one, or else enters through ``noise[i]``. As a `Stack`, its inputs are the
    `controls` and then that disturbance. With a `stride`, both are held for so many of the log's
    steps, which make one.
    """

    memory: Memory
    controls: int
    center: Array
    errors: Array
    noise: Array | None
    stride: int = 1
    G: Array | None = None

    def __len__(self) -> int:
        return len(self.errors)

    @property
    def size(self) -> int:
        """The number of coefficients of one plant."""
        return self.center.size

    def first(self, count: int) -> "PlantSamples":
        noise = None if self.noise is None else self.noise[:count].copy()
        return replace(self, errors=self.errors[:count].copy(), noise=noise)

    def model(self, coefficients: Array, noise: Array | None = None) -> Matrices:
        """Return the state-space model from the controls, and any `noise`, to y."""
        p, (A, B) = len(coefficients), self.memory.realization(coefficients, self.controls)
        B = B if noise is None else np.hstack([B, np.eye(len(A), p) @ noise])
        return *held_for(A, B, self.stride), np.eye(p, len(A)), np.zeros((p, B.shape[1]))

    @cached_property
    def _held(self) -> ListedStack:
        noises = [np.eye(len(self.center))] * len(self) if self.noise is None else self.noise
        each = map(self.model, self.center + self.errors, noises)
        return ListedStack([Model(matrices, continuous=False) for matrices in each])

    def systems(self) -> list[Model]:
        return [Model(self.model(self.center + error), False) for error in self.errors]

    def resonances(self) -> Array:
        """Return no further frequencies, as the model's own poles show its resonances."""
        return np.zeros(0)

    def loops(self, controller: Model) -> LoopStack:
        A, B, C, D = self.model(self.center)
        no_output = np.zeros((0, len(A) + self.controls))
        central = close(np.hstack([A, B]), no_output, np.hstack([C, D]), controller.matrices).high
        poles = np.linalg.eigvals(central - np.eye(len(central))).astype(complex)
        return LoopStack.near(self, controller, poles, self.memory.lags // self.stride)

    def stable(self, controller: Model) -> np.ndarray | None:
        """Return whether each loop is stable by its eigenvalues, or None for plants with memory."""
        if self.memory.terms > 1 or self.stride > 1:
            return None
        (Ak, Bk, Ck, Dk), p = controller.matrices, len(self.center)
        F, size = (self.center + self.errors)[:, :, 0], p + len(Ak)
        loops = np.empty((len(self), size, size))
        loops[:, :p] = F[..., p : p + self.controls] @ np.hstack([Dk, Ck])
        loops[:, p:] = np.hstack([Bk, Ak])
        loops[:, :p, :p] += F[..., :p]
        rates = decay_rates(np.linalg.eigvals(loops - np.eye(size)), continuous=False)
        return np.asarray(rates.min(axis=1) > 0)

    def on_grid(self, frequencies: Array, which: slice = slice(None)) -> Responses:
        if self.stride > 1:
            return self._held.on_grid(frequencies, which)
        terms, coefficients = self.memory.response(frequencies), self.center + self.errors[which]
        # Real by complex, as one real product.
        sums = np.tensordot(coefficients, np.ascontiguousarray(terms.T).view(float), (2, 0))
        noise = None if self.noise is None else self.noise[which, None]
        return self._solved(np.moveaxis(sums.view(complex), 3, 1), noise, frequencies)

    def at(self, which: PlantIndices, frequencies: Array) -> Responses:
        if self.stride > 1:
            return self._held.at(which, frequencies)
        distinct, position = np.unique(frequencies, return_inverse=True)
        terms = self.memory.response(distinct)[position, None, None]
        sums = (terms @ (self.center + self.errors[which]))[:, :, 0]
        return self._solved(sums, None if self.noise is None else self.noise[which], frequencies)

    def _solved(self, sums: np.ndarray, noise: Array | None, frequencies: Array) -> Responses:
        """Return the responses that solve y = sums @ [y; u; w] + noise @ e."""
        p = len(self.center)
        left, right = np.eye(p) - sums[..., :p], sums[..., p:]
        if self.G is not None:
            G = np.broadcast_to(self.G, (*left.shape[:-1], self.G.shape[1]))
            right = np.concatenate([right[..., : self.controls], G], axis=-1)
        elif noise is not None:
            right = np.concatenate([right, np.broadcast_to(noise, left.shape)], axis=-1)
        own = (p + self.controls) * self.memory.log_denominator(frequencies)
        values = solutions(left, right)
        return Responses(values, log_determinants(left) + own)

    def with_gains(self, gains: Array, seed: int) -> "PlantSamples":
        """Multiply each control's gain by a draw from its row of (lowest, highest)."""
        p, factors = len(self.center), gain_factors(gains, len(self), seed)[:, None, None]
        errors, controls = self.errors.copy(), slice(p, p + len(gains))
        errors[..., controls] += (factors - 1) * (self.center + errors)[..., controls]
        return replace(self, errors=errors)

    def shrunk(self, share: float, towards: Array, noise: Array) -> "PlantSamples":
        """Move each plant to that `share` of its way from the given one, as more data would."""
        center = towards + share * (self.center - towards)
        scaled = None if self.noise is None else noise + share * (self.noise - noise)
        return replace(self, center=center, errors=share * self.errors, noise=scaled)


def gain_factors(gains: Array, count: int, seed: int) -> Array:
    """Draw `count` factors for each control, from its row of (lowest, highest)."""
    lowest, highest = gains.T
    # The plant was seen at both ends, so a quarter of the plant samples are at each.
    places = np.clip(np.random.default_rng(seed).uniform(-0.5, 1.5, (count, len(gains))), 0, 1)
    factors: Array = lowest * (highest / lowest) ** places
    return factors


def spread_for(confidence: float) -> float:
    return float(max(1.0, ndtri(confidence) / ndtri(_RESOLVED)))


def held_for(A: Array, B: Array, steps: int) -> tuple[Array, Array]:
    """Return the same plant, with its inputs held for so many steps at a time."""
    motion = np.vstack([np.hstack([A, B]), np.eye(B.shape[1], len(A) + B.shape[1], len(A))])
    motion = np.linalg.matrix_power(motion, steps)[: len(A)]
    return motion[:, : len(A)], motion[:, len(A) :]


def samples_for(confidence: float, measured: int) -> int:
    tail = 1 - min(confidence, _RESOLVED)
    affordable = max(_BUDGET / measured**3, _MIN_BEYOND / tail)
    return round(np.clip(min(_BEYOND / tail, affordable), _MIN_PLANT_SAMPLES, _MAX_PLANT_SAMPLES))


def rank_for(confidence: float, plant_samples: int) -> int:
    """Return the place among sorted samples of an upper bound on the `confidence` quantile."""
    below = bdtr(np.arange(plant_samples), plant_samples, min(confidence, _RESOLVED))
    return int(np.searchsorted(below, _ASSURANCE))


def sample_plants(model: ValidationModel, confidence: float, seed: int) -> PlantSamples:
    """Draw plants with Gaussian coefficients, whose covariance follows each sample's noise."""
    estimate, p = model.estimate, len(model.residuals)
    count, rng = samples_for(confidence, p), np.random.default_rng(seed)
    spread = spread_for(confidence)
    directions = rng.standard_normal((count, p, len(estimate.inverse_factor)))
    ratios = (_wishart_ratios if model.is_state else _noise_ratios)(model, count, spread, rng)
    noise = estimate.definite_noise @ ratios
    errors = (spread * noise @ directions).reshape(count * p, -1) @ estimate.inverse_factor
    center = model.coefficients
    unrecorded = None if model.labels.disturbances else noise
    controls, errors = len(model.labels.controls), errors.reshape(count, *center.shape)
    if p == controls == 1 and not model.is_state:
        errors[_cancel_a_growing_mode(model.memory, center, errors)] *= -1
    return PlantSamples(model.memory, controls, center, errors, unrecorded)


def _cancel_a_growing_mode(memory: Memory, center: Array, errors: Array) -> np.ndarray:
    """Mark the samples of one loop with a pole that passed z = 1 together with a zero.

    Where the data pins the steady gain, such a mode is one that the control does not move. It then
    belongs to the noise, which is assumed not to grow, so its error is taken the other way.
    """
    steady = memory.response(np.zeros(1))[0].real
    on_y, on_u = (steady @ (center[0] + np.vstack([0 * errors[:1], errors])[:, 0]))[:, :2].T
    gains = on_u / (1 - on_y)
    is_pinned = np.quantile(np.abs(gains / gains[0] - 1), _PINNED_SAMPLES) < _PINNED_GAIN
    crossed: np.ndarray = (on_y[1:] > 1) & (is_pinned and on_y[0] < 1)
    return crossed


def _wishart_ratios(
    model: ValidationModel, count: int, spread: float, rng: np.random.Generator
) -> Array:
    """Draw factors of the true noise covariance over the measured one, from an inverse Wishart.

    By Bartlett's decomposition it is ν (TTᵀ)⁻¹, for a triangular T of normal and chi variables.
    """
    p, freedom = len(model.residuals), model.estimate.freedom
    T = np.tril(rng.standard_normal((count, p, p)), -1)
    T[:, range(p), range(p)] = np.sqrt(rng.chisquare(freedom - np.arange(p), (count, p)))
    return math.sqrt(freedom) * np.linalg.inv(T).swapaxes(1, 2)


def _noise_ratios(
    model: ValidationModel, count: int, spread: float, rng: np.random.Generator
) -> Array:
    """Draw factors of the true noise covariance over the measured one, by a Bayesian bootstrap.

    Residuals with exponential weights show how far the measured one may be from the true one.
    Where a few shocks make up most of the variance, that is far.
    """
    estimate, (p, tested) = model.estimate, model.residuals.shape
    white = np.linalg.solve(estimate.definite_noise, model.residuals).T
    white *= math.sqrt(estimate.samples / estimate.freedom)
    mean = white.T @ white / max(tested, 1)
    # In order of size, so that the order of the episodes does not matter.
    ranked = white[np.argsort(-np.einsum("ti,ti->t", white, white))]
    stride = max(1, (tested - _WEIGHTED) // _WEIGHTED)
    chosen = np.vstack([ranked[:_WEIGHTED], ranked[_WEIGHTED + stride // 2 :: stride]])
    scale = np.where(np.arange(len(chosen)) < _WEIGHTED, 1.0, math.sqrt(stride))
    scale /= math.sqrt(max(tested, 1) * estimate.freedom)
    weights = (rng.standard_exponential((count, len(chosen))) - 1) * scale
    change = (chosen.T * weights[:, None]) @ chosen - weights.sum(axis=1)[:, None, None] * mean
    values, vectors = np.linalg.eigh(np.eye(p) + spread * change)
    values = np.maximum(values, 1 / _MAX_NOISE)
    # The record may have missed one more shock like its largest. If the excerpt has less variance
    # than the whole record, it has missed some too.
    missed = (white**2).max(axis=0, initial=0.0) / estimate.freedom
    if tested < estimate.samples:
        missed += np.maximum(1 - mean.diagonal(), 0) * estimate.noisy
    shocks = spread * rng.standard_exponential((count, 1, p)) * missed
    return np.linalg.cholesky(
        vectors / values[:, None] @ vectors.transpose(0, 2, 1) + shocks * np.eye(p)
    )
