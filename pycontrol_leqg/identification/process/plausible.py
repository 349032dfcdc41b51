"""Plants that a process model leaves plausible: its refits, each times a model error."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ...loop.stack import LoopStack
from ...loop.systems import ListedStack, Model, PlantIndices, Responses, Stack
from ...numerics.matrices import Array
from ...problem.dead_time import sampled_model
from ..arx.plausible import gain_factors, samples_for, spread_for
from .model_error import ModelError
from .process_fit import ProcessFit, model_of, with_timing_errors

# A resonance is resolved at these multiples of its half-width from its peak.
_FLANKS = np.linspace(-3, 3, 13)
# A control may have moved between two rows, so the dead times are shifted by this share of a row.
# Otherwise a loop could lean on a zero near z = −1 that only the fitted timing has.
_TIMING_ERROR = 0.25


@dataclass(frozen=True)
class ProcessSamples:
    """Plausible plants of a process model, each a refit times a model error.

    Plant i takes each signal from the one of the `models` that ``choices[i]`` names, with row i of
    that signal's `weights`, and with its controls times ``gains[i]``. With several signals every
    model is stable, so the denominator of any one serves.

    As a `Stack`, its inputs are the controls, a load at each, and each sensor's noise. Those two
    have the sizes `load` and `sensor`. One step is so many of the log's rows, its `stride`.
    """

    models: Sequence[Model]
    stack: Stack
    choices: PlantIndices
    errors: Sequence[ModelError]
    weights: Sequence[Array]
    gains: Array
    stride: int
    load: Array
    sensor: Array
    # The models' responses on the latest grid, which each batch of plants asks for again.
    _latest: dict[bytes, Responses] = field(default_factory=dict, init=False, compare=False)

    @classmethod
    def of(
        cls, fit: ProcessFit, sizes: tuple[Array, Array], confidence: float, seed: int, stride: int
    ) -> "ProcessSamples":
        """Draw the plants, with the `sizes` of the load and of the sensors' noise."""
        errors, rng = fit.model_errors, np.random.default_rng(seed)
        shifted = with_timing_errors(fit.refits(confidence), _TIMING_ERROR)
        models = [sampled_model(model_of(one), stride) for one in shifted]
        count = samples_for(confidence, len(errors))
        weights = [one.draw(rng, count, spread_for(confidence)) for one in errors]
        # Each signal's refits are its own. Mixing them keeps one unlucky pair from deciding.
        turns, gains = np.arange(count) % len(models), np.ones((count, len(sizes[0])))
        choices = np.column_stack([turns, *(rng.permutation(turns) for _ in errors[1:])])
        return cls(models, ListedStack(models), choices, errors, weights, gains, stride, *sizes)

    def __len__(self) -> int:
        return len(self.gains)

    @property
    def size(self) -> int:
        """The number of entries of one plant."""
        return self.models[0].delay.size

    def first(self, count: int) -> "ProcessSamples":
        return replace(
            self,
            choices=self.choices[:count].copy(),
            weights=[one[:count].copy() for one in self.weights],
            gains=self.gains[:count].copy(),
        )

    def systems(self) -> Sequence[Model]:
        return self.models

    def loops(self, controller: Model) -> LoopStack:
        loops = LoopStack.of_systems(self.models, controller)
        return replace(
            loops,
            plants=replace(self, stack=loops.plants),
            grid=np.union1d(loops.grid, self.resonances()),
        )

    def stable(self, controller: Model) -> None:
        """Return None, as a loop with dead time has no list of eigenvalues."""

    def with_gains(self, gains: Array, seed: int) -> "ProcessSamples":
        return replace(self, gains=gain_factors(gains, len(self), seed))

    def on_grid(self, frequencies: Array, which: slice = slice(None)) -> Responses:
        chosen = np.arange(len(self))[which]
        if (key := frequencies.tobytes()) not in self._latest:
            self._latest.clear()
            self._latest[key] = self.stack.on_grid(frequencies)
        values, denominators = self._latest[key]
        # Real by complex, as one real product.
        errors = [
            (weights[chosen] @ basis.view(float)).view(complex)
            for weights, basis in self._filters(frequencies)
        ]
        factors = (1 + np.transpose(errors, (1, 3, 0, 2))) * self.gains[chosen, None, None]
        choices = self.choices[chosen]
        values = values[choices, :, np.arange(len(self.sensor))].swapaxes(1, 2)
        return Responses(self._disturbed(values * factors), denominators[choices[:, 0]])

    def at(self, which: PlantIndices, frequencies: Array) -> Responses:
        parts = [self.stack.at(choices, frequencies) for choices in self.choices[which].T]
        values = np.stack([one.values[:, signal] for signal, one in enumerate(parts)], axis=1)
        each = [
            np.einsum("iuk,ki->iu", one[which], basis) for one, basis in self._filters(frequencies)
        ]
        errors = np.stack(each, axis=1)
        return Responses(
            self._disturbed(values * (1 + errors) * self.gains[which, None]), parts[0].denominators
        )

    def _filters(self, frequencies: Array) -> Iterator[tuple[Array, np.ndarray]]:
        for error, weights in zip(self.errors, self.weights, strict=True):
            yield weights, error.basis(frequencies / self.stride)

    def resonances(self) -> Array:
        """Return frequencies that resolve the narrow filters."""
        poles = np.concatenate([error.resonances for error in self.errors]) * self.stride
        flanks = np.ravel(poles.imag + np.outer(_FLANKS, poles.real))
        return flanks[flanks < np.pi]

    def _disturbed(self, G: np.ndarray) -> np.ndarray:
        noise = np.broadcast_to(np.diag(self.sensor), (*G.shape[:-1], len(self.sensor)))
        return np.concatenate([G, G * self.load, noise], axis=-1)
