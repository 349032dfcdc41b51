"""A log's model with lags, reduced to the states that the data can show."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.signal import lfilter
from slycot import ab09md
from slycot.exceptions import SlycotError

from ...errors import fallback
from ...loop.grid import off_the_boundary, resolving_grid
from ...loop.systems import Model
from ...numerics.matrices import Array, Matrices, spectral_radius
from ...process.record import Run
from ...process.signal_fit import coefficients
from ..log_models import LogModels

# A reduced model may differ by this share of the response, or by the plausible plants' spread.
_TOLERANCE = 0.02
# Where the response is under this share of its typical size, the error counts against that.
_FAINT = 0.03
# So many plausible plants show that spread.
_PLAUSIBLE = 24
# An unstable model's simulation starts anew before it has grown by e to this power,
_GROWTH = 3.0
# but lasts at least so many rows for each state, or its starts would explain anything.
_ROWS_PER_STATE = 4


@dataclass(frozen=True)
class ReducedLags:
    """From the controls to the measured signals, with the `plausible` plants at full order."""

    matrices: Matrices
    plausible: list[Matrices]

    @classmethod
    def of(cls, log: LogModels) -> "ReducedLags":
        certifier, layout = log.lags.certifier, log.lags.fit.layout
        F = layout.dynamics(log.lags.fit.estimate.coefficients)
        n, p, m = layout.n, layout.p, layout.m
        full = Model((F[:, :n], F[:, n : n + m], np.eye(p, n), np.zeros((p, m))), False)
        others = [] if certifier.obstacle else certifier.other_plants().first(_PLAUSIBLE).systems()
        grid = resolving_grid(off_the_boundary(full.poles, False), False)[1:]
        y, u = np.split(log.sizes, [p])

        def response(model: Model) -> np.ndarray:
            scaled: np.ndarray = model(grid).values * u / y[:, None]
            return scaled

        def size(values: np.ndarray) -> Array:
            sizes: Array = np.linalg.norm(values, axis=(-2, -1))
            return sizes

        whole = response(full)
        allowed = _TOLERANCE * np.maximum(size(whole), _FAINT * np.quantile(size(whole), 0.9))
        if others:
            spread = np.median([size(response(one) - whole) for one in others], axis=0)
            allowed = np.maximum(allowed, 2 * spread)
        (A, B, C, D), plausible = full.matrices, [one.matrices for one in others]
        least = int((np.abs(full.poles + 1) >= 1).sum())
        for order in range(max(least, 1), n):
            with fallback("That order could not be had by balanced truncation", SlycotError):
                _, Ar, Br, Cr, *_ = ab09md(
                    "D", "N", "S", n, m, p, A.copy(), B * u, C / y[:, None], nr=order
                )
                small = Ar, Br / u, Cr * y[:, None], D
                if (size(response(Model(small, False)) - whole) <= allowed).all():
                    return cls(small, plausible)
        return cls(full.matrices, plausible)

    def stretch(self, rows: int) -> int:
        """For how many of so many rows a simulation can run."""
        growth = math.log(max(spectral_radius(self.matrices[0]), 1.0))
        longest = _GROWTH / growth if growth * rows > _GROWTH else rows
        return max(int(longest), _ROWS_PER_STATE * len(self.matrices[0]))

    def simulated(self, run: Run, point: tuple[Array, Array], sizes: Array) -> Array:
        """About the operating `point`, from the initial states that suit signals of those
        `sizes`.
        """
        (A, B, C, _), length = self.matrices, self.stretch(len(run))
        poles, vectors = scipy.linalg.eig(A)
        C, B = C @ vectors, np.linalg.solve(vectors, B)
        powers, parts = poles[:, None] ** np.arange(min(length, len(run))), []
        for first in range(0, len(run), length):
            part = run.part(slice(first, first + length))
            pushes = B @ (part.u - point[1][:, None])
            modes = [
                lfilter([0, 1], [1, -pole], push) for pole, push in zip(poles, pushes, strict=True)
            ]
            forced = (C @ modes).real + point[0][:, None]
            free = C.T[:, :, None] * powers[:, None, : len(part)]
            free = np.concatenate([free.real[poles.imag >= 0], free.imag[poles.imag > 0]])
            if length >= len(run):
                free = np.concatenate([free, np.eye(len(C))[:, :, None] * np.ones(len(part))])
            columns = (free / sizes[:, None]).reshape(len(free), -1)
            found = coefficients(columns, ((part.y - forced) / sizes[:, None]).ravel())
            parts.append(forced + np.tensordot(found, free, 1))
        return np.hstack(parts)
