"""A linear fit of one signal on any columns, with a noise filter of its own.

A noise filter that is fitted to a wrong model's errors hides them: a random walk and an
autoregression can absorb a missing integrator and a missing notch. So a rival gets a new one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...numerics.matrices import Array
from ...numerics.regression import coefficients
from .entry import Entry
from .filter_bank import band_poles, filtered
from .noise_filter import NoiseFilter, fit_noise
from .signal_fit import Row, RowFit, SignalFit

# The weights and the noise filter are found in turn so many times.
_ROUNDS = 2
# Each column must lower the deviance by this much, where chance gives one. The 30 or more of a bank
# of filters do so by chance in under one log of a million.
_WORTH = 3.0


class FreeFit(NamedTuple):
    """The `weights` of the `columns`, which are whitened, and the simulation's `errors` by run."""

    noise: NoiseFilter
    columns: Array
    weights: Array
    errors: list[Array]
    deviance: float

    @classmethod
    def of(cls, fit: SignalFit, row: Row, columns: Sequence[Array]) -> "FreeFit":
        """Fit each run's `columns`, beside its offset and any free response of that `row`."""
        fit = plain = fit.with_noise(NoiseFilter())
        signals = left = plain.without_starts(
            row, np.vstack([plain.whitened(columns), plain.target])
        )
        for turn in range(_ROUNDS + 1):
            weights = coefficients(left[:-1], left[-1])
            errors = plain.by_run(signals[-1] - weights @ signals[:-1])
            if turn < _ROUNDS:
                fit = fit.with_noise(fit_noise(errors, fit.floor))
                left = fit.without_starts(row, np.vstack([fit.whitened(columns), fit.target]))
        deviance = fit.deviance(left[-1] - weights @ left[:-1])
        return cls(fit.noise, left[:-1], weights, errors, deviance)

    @classmethod
    def of_any_dynamics(cls, fit: SignalFit, start: RowFit) -> "FreeFit":
        """Fit a bank of filters of each entry's response, or else of each control.

        The first has the dead times. The second serves where the entries are no guide at all.
        """
        poles = band_poles(fit.length)
        controls = [run.u - run.u[:, :1] for run in fit.runs]
        responses = [np.array([*map(Entry.response, start.entries, u)]) for u in controls]
        # A control acts no sooner than in the next row, where feedback cannot pass for the plant.
        earlier = [np.pad(u, [(0, 0), (1, 0)])[:, :-1] for u in controls]
        banks = (
            [np.vstack([x, x.cumsum(axis=1), *filtered(poles, x)]) for x in signals]
            for signals in (responses, earlier)
        )
        return min((cls.of(fit, start.row, bank) for bank in banks), key=lambda one: one.deviance)

    def beats(self, other: RowFit) -> bool:
        return self.deviance + _WORTH * len(self.weights) < other.deviance
