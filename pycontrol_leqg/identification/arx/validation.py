"""The model that a controller is judged on: one with more memory than the design's.

Sensor noise, dead time and slow modes bias a fit that has too few lags. Here they are part of the
model instead.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...data.block import Block
from ...numerics.matrices import Array
from ...numerics.regression import (
    ROUNDING,
    LeastSquares,
    Moments,
    RunningFactor,
    independent_columns,
)
from ...problem.inputs.signals import Labels
from ...results.diagnostics import SIGNIFICANCE
from .bias import first_order_bias
from .fit import Fit
from .order_selection import MAX_REGRESSORS, SelectedOrder, select_order
from .regressors import INPUT_SHARE, Memory
from .residuals import correlate

# With fewer samples for each regressor, the residuals say too little about the noise.
_MIN_SAMPLES_PER_REGRESSOR = 3
# How far back the residuals are searched for an input's effect that the model lacks.
_REACH = 250
# Each extension takes in every lag that was seen to matter, so a few are enough.
_EXTENSIONS = 3
# To bound the time, a wide model is fitted on only a share of the blocks beyond this many samples.
UNTHINNED = 100_000
# A model is wide if it has more regressors than this, and over twice those of the design's model
# with one more lag.
_ALWAYS_AFFORDABLE = 12
# An average has to be filtered, which takes about as long as fitting this many lags.
_LAGS_PER_AVERAGE = 4


@dataclass(frozen=True)
class Inconclusive:
    """The outcome if the data cannot show any model to be adequate, with the `reason`."""

    reason: str


@dataclass(frozen=True)
class ValidationModel:
    """An `estimate` of y(t) from its `memory`, and the `residuals` on an excerpt of the data.

    Lags up to `examined` were considered. Beyond the first `UNTHINNED`, one sample in
    `stride` is fitted. If it `is_state`, the measured signals are the plant's whole state.
    """

    labels: Labels
    memory: Memory
    estimate: LeastSquares
    residuals: Array
    examined: int
    stride: int
    bias: Array | float = 0.0
    is_state: bool = False

    @classmethod
    def of_state(cls, fit: Fit) -> "ValidationModel":
        """Take a fit of one lag as its own validation model."""
        order, estimate = fit.layout.game_order, fit.estimate
        estimate = replace(
            estimate,
            coefficients=estimate.coefficients[:, order],
            inverse_factor=estimate.inverse_factor[:, order],
        )
        untested = np.zeros((fit.layout.p, 0))
        return cls(fit.layout.labels, Memory(1), estimate, untested, 1, 1, is_state=True)

    @property
    def coefficients(self) -> Array:
        """The coefficients less their `bias`, as (measured signal, term, signal)."""
        return (self.estimate.coefficients - self.bias).reshape(
            len(self.residuals), self.memory.terms, -1
        )


Outcome = ValidationModel | Inconclusive


class ValidationFit:
    """The validation model, chosen on the head of a stream and fitted as the rest goes by."""

    _outcome: Outcome

    def __init__(self, head: Block, labels: Labels, offset: bool, design_lags: int) -> None:
        self._labels, self._offset, self._measured = labels, offset, len(labels.measured)
        self._size, self._has_tail = len(head.signals), False
        self._select_and_fit(head, design_lags)

    def add(self, block: Block) -> None:
        model, self._has_tail = self._outcome, True
        if isinstance(model, Inconclusive):
            return
        if self._factor.samples < UNTHINNED or block.number % model.stride == 0:
            for rows in model.memory.rows(block, self._measured):
                self._factor.add_roughly(rows.T)

    def conclude(self, excerpt: Block, design_lags: int) -> Outcome:
        """Return the model of the whole record. `design_lags` may have changed since the head."""
        if self._has_tail and not self._complete(excerpt, design_lags):
            # The first samples were unlike the rest, so the model is chosen again on the excerpt.
            self._select_and_fit(excerpt, design_lags)
        if isinstance(self._outcome, Inconclusive):
            return self._outcome
        return replace(self._outcome, bias=self._bias(self._outcome, excerpt))

    def _bias(self, model: ValidationModel, block: Block) -> Array:
        memory, p, whitening = model.memory, self._measured, model.estimate.inverse_factor
        origin, chosen = memory.origin(block, p), block.predictable(memory.lags)
        mean = Moments.from_factor(self._factor.T, origin, self._factor.samples).mean
        weights = np.column_stack([whitening @ (origin - mean * self._offset)[:-p], whitening])
        regressors = (weights @ rows[:-p] for rows in memory.rows(block, p))
        follows = (chosen & np.roll(chosen, 1))[chosen]
        fixed = np.append([1.0] * self._offset, memory.projected_poles(block, p))
        return first_order_bias(regressors, model.residuals, follows, fixed) @ whitening

    def _complete(self, excerpt: Block, design_lags: int) -> bool:
        """Whether the head's choice, fitted to all the data, stands."""
        head = self._outcome
        if isinstance(head, Inconclusive) or head.memory.lags <= design_lags:
            return False
        self._outcome = whole = self._solve(SelectedOrder(head.memory, head.examined), excerpt)
        return isinstance(whole, ValidationModel) and not self._missing_lags(whole, excerpt)[0]

    def _select_and_fit(self, block: Block, design_lags: int) -> None:
        """Choose a memory and fit it, and extend it for as long as the residuals ask."""
        least_lags = design_lags
        self._affordable = max(2 * (design_lags + 1) * self._size, _ALWAYS_AFFORDABLE)
        for _ in range(_EXTENSIONS + 1):
            choice = select_order(block, self._measured, least_lags)
            self._factor = RunningFactor(1 + choice.memory.terms * self._size + self._measured)
            for rows in choice.memory.rows(block, self._measured):
                self._factor.add(rows.T)
            self._outcome = self._solve(choice, block)
            if isinstance(self._outcome, Inconclusive):
                return
            least_lags, evidence = self._missing_lags(self._outcome, block)
            if not least_lags:
                return
            if (least_lags + 1) * self._size > MAX_REGRESSORS:
                break
        self._outcome = Inconclusive(
            f"Even with {choice.memory.lags} lags, {evidence}. The plant has more memory than can "
            "be fitted, or is not linear. Stay nearer one operating point, or record "
            "again with a longer period, holding each control throughout it."
        )

    def _solve(self, choice: SelectedOrder, block: Block) -> Outcome:
        memory, factor, p, size = choice.memory, self._factor, self._measured, self._size
        width = memory.terms * size
        if factor.samples < _MIN_SAMPLES_PER_REGRESSOR * width:
            return Inconclusive(
                f"The model must be compared with one of {memory.lags} lags. That takes "
                f"{_MIN_SAMPLES_PER_REGRESSOR * width} samples from episodes of at least "
                f"{memory.lags} steps, and there are {factor.samples}. Sensor noise or dead time "
                "would go unseen. Record longer episodes."
            )
        origin = memory.origin(block, p)
        moments = Moments.from_factor(factor.T, origin, factor.samples)
        # Exact relations among past values are the plant's own, and hold in any loop. An input
        # that follows from the past is a fault of the experiment, so the inputs are tested last.
        inputs = range(p, size)
        shares = np.full(width, ROUNDING)
        shares[inputs] = INPUT_SHARE
        moving = moments.spread > ROUNDING * moments.size
        order = [column for column in (*range(p), *range(size, width), *inputs) if moving[column]]
        groups = memory.groups(size)
        kept = independent_columns(moments.factor(self._offset), order, shares, groups)
        for column, name in zip(
            inputs, self._labels.controls + self._labels.disturbances, strict=True
        ):
            if column not in kept:
                return Inconclusive(
                    f"The model must be compared with one of {memory.lags} lags, but {name!r} "
                    "follows from that much of the past, so a dead time would go unseen. Add "
                    "dither or more steps to it, and start the log well before the first step."
                )
        if choice.cut_short:
            return Inconclusive(
                f"The episodes allow only {choice.depth} lags to be examined, and the last of them "
                "still matter, as with sensor noise or dead time. Record longer ones."
            )
        estimate = LeastSquares.solve(moments, self._offset, sorted(kept), p)
        residuals = estimate.residuals(memory.rows(block, p), origin)
        work = (memory.lags + _LAGS_PER_AVERAGE * len(memory.time_constants)) * size
        stride = math.ceil((work / self._affordable) ** 2)
        return ValidationModel(self._labels, memory, estimate, residuals, choice.depth, stride)

    def _missing_lags(self, model: ValidationModel, block: Block) -> tuple[int, str]:
        """Return the last lag beyond the model's own that plainly matters, or 0, and the evidence.

        AIC misses a single late path, as it must pay for all the lags before it.
        """
        lags = model.memory.lags
        found = correlate(block, model.residuals, lags, self._labels, lags + _REACH)
        # Late echoes of the noise alone, such as hum, do not change how the plant responds.
        found.scores[model.examined :, :, : self._measured] = 0.0
        late = np.flatnonzero(found.p_values()[lags:] < SIGNIFICANCE)
        last = lags + 1 + int(late[-1]) if late.size else 0
        return last, found.strongest(self._labels.measured)
