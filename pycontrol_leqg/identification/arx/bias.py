"""The bias of least squares on a signal's own past.

Noise that arrives now is in later regressors, which makes slow modes look faster than they are.
On a record of a few dozen time constants, that is as large as the random error, and always on the
side of too much stability.
"""

from collections.abc import Iterable

import numpy as np

from ...numerics.matrices import Array

# The sum runs until the slowest motion of the regressors has decayed to this,
_DECAYED = 1e-3
# or for so many steps, since an integrator never decays.
_MAX_STEPS = 2000
# Directions in which an excerpt has less than this share of the record's motion are left out.
_UNSEEN = 1e-9


def first_order_bias(
    regressors: Iterable[Array], residuals: Array, follows: np.ndarray, fixed_poles: Array
) -> Array:
    """Return the bias of the coefficients on whitened `regressors`, which come in batches.

    `follows` marks the samples that come straight after the one before. With Φ the regressors'
    own one-step dynamics and Ψ their response to the noise, Pope's formula for a vector
    autoregression is −Σₖ (1 + trace Φᵏ + Φᵏ) Φᵏ⁻¹ Ψ, transposed. The 1 is for the constant, whose
    pole is one: in its place stand the powers of the `fixed_poles`, of all such known regressors.
    """
    scatter, stepped, response = _sums(regressors, residuals, follows)
    dynamics = stepped @ np.linalg.pinv(scatter, _UNSEEN, hermitian=True)
    modes = np.linalg.eigvals(dynamics)
    twice = dynamics @ dynamics
    direct, echoed, powers = response, dynamics @ response, modes
    total = np.zeros_like(response)
    for step in range(1, _MAX_STEPS + 1):
        total += ((fixed_poles**step).sum() + powers.sum().real) * direct + echoed
        if np.abs(powers).max() < _DECAYED:
            break
        direct, echoed, powers = dynamics @ direct, twice @ echoed, powers * modes
    return -total.T / residuals.shape[1]


def _sums(regressors: Iterable[Array], residuals: Array, follows: np.ndarray) -> list[Array]:
    """Sum each sample's regressors times their own, the last sample's, and the last residual."""
    sums: list[Array] = []
    done, last, earlier_residuals = 0, None, np.roll(residuals, 1, axis=1)
    for now in regressors:
        span = slice(done, done + now.shape[1])
        before = np.hstack([now[:, :1] if last is None else last, now[:, :-1]])
        paired = now * follows[span]
        terms = [now @ now.T, paired @ before.T, paired @ earlier_residuals[:, span].T]
        sums = [total + term for total, term in zip(sums, terms, strict=True)] if sums else terms
        done, last = span.stop, now[:, -1:]
    return sums
