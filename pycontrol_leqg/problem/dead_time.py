"""A model with dead times in state space: sampled exactly, or by Padé's approximation.

Outputs that share their delays share their states, so every delay acts on an input.
"""

from collections.abc import Callable

import control as ct
import numpy as np
import scipy.linalg
from scipy.signal import tf2ss

from ..errors import ProblemError
from ..loop.response import response_at
from ..loop.systems import Model
from ..numerics.balancing import GENERIC_POINT
from ..numerics.matrices import Array, Matrices, all_finite, decay_rates, seen_states
from ..numerics.minimal import minimal_realization

#: A design takes a dead time as a chain of states if that has at most so many.
SHORT_CHAIN = 16

# A delay this near a whole number of steps is one, as 0.3 is for a period of 0.1.
_WHOLE = 1e-9
# The state matrix of a chain this long takes 128 MB.
_MAX_CHAIN = 4000
# A pole that decays at less than this share of the fastest one's rate may be on the boundary.
_MARGINAL = 1e-8


def steps_of(delay: Array, dt: float) -> Array:
    steps = delay / dt
    return np.where(np.abs(steps - steps.round()) < _WHOLE * (1 + steps), steps.round(), steps)


def chain_length(steps: Array) -> float:
    return float(np.ceil(steps).max(axis=0).sum())


def with_chains(model: Model, dt: float = 1.0) -> Matrices:
    """Return a discrete model with a state for each past input.

    A continuous model is sampled under a hold, as in Åström and Wittenmark, "Computer-Controlled
    Systems", section 2.3.
    """
    steps = steps_of(model.delay, dt if model.continuous else 1.0)
    if (count := chain_length(steps)) > _MAX_CHAIN:
        states = f"{count:,.0f}" if count < 1e15 else f"{count:.2g}"
        raise ProblemError(
            f"These dead times would take {states} states, and the most is {_MAX_CHAIN:,}. Use "
            "a longer period, or .pade(order). autotune(sys, dt=dt) needs no such states."
        )
    lengths, m = np.ceil(steps).max(axis=0).astype(int), steps.shape[1]
    signals, firsts = np.eye(int(count) + m), np.cumsum(lengths) - lengths

    def past(control: int, ago: float) -> Array:
        """Return a past control as a row on [chains; u]."""
        return signals[firsts[control] + int(ago) - 1 if ago else control - m]

    def delayed(part: Matrices, delays: Array) -> Matrices:
        A, B, C, D = part
        early = late = B
        if model.continuous:
            (A, early), shares = _held(A, B, dt), np.ceil(delays) - delays
            late = np.hstack(
                [_held(part[0], B[:, [j]], dt * (shares[j] or 1.0))[1] for j in range(m)]
            )
        newer, older = (
            np.array([past(*pair) for pair in enumerate(ago)])
            for ago in (np.floor(delays), np.ceil(delays))
        )
        return A, late @ newer + (early - late) @ older, C, D @ older

    A, B, C, D = _by_outputs(model, steps, delayed)
    shifts = [past(control, ago) for control in range(m) for ago in range(lengths[control])]
    motion = np.block(
        [[A, B], [np.zeros((len(shifts), len(A))), np.reshape(shifts, (-1, len(signals)))]]
    )
    system = motion[:, :-m], motion[:, -m:], np.hstack([C, D[:, :-m]]), D[:, -m:]
    if not all(map(all_finite, system)):
        raise ProblemError(
            f"The plant grows by more than double precision can hold in a period of {dt:g}. Use a "
            "shorter period."
        )
    return _without_copies(system, model, steps, False)


def sampled_model(model: Model, dt: float) -> Model:
    """Sample exactly under a hold. Whole steps stay a delay, so only the rest takes a state."""
    steps = steps_of(model.delay, dt)
    rest = Model(model.matrices, True, dt * (steps % 1).round(12))
    return Model(with_chains(rest, dt), False, np.floor(steps))


def with_pade(model: Model, order: int, zeros: int) -> Matrices:
    """Replace each delay by a Padé model of that `order` and `zeros`, sampled if need be."""
    unit = tf2ss(*ct.pade(1.0, order, zeros))
    A0, (units, _) = scipy.linalg.matrix_balance(unit[0], permute=False, separate=True)

    def approximation(delay: float) -> Matrices:
        if not delay:
            return np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.eye(1)
        A, B = A0 / delay, unit[1] / units[:, None] / delay
        return *((A, B) if model.continuous else _held(A, B, 1.0)), unit[2] * units, unit[3]

    def delayed(part: Matrices, delays: Array) -> Matrices:
        (A, B, C, D), each = part, zip(*map(approximation, delays), strict=True)
        Ad, Bd, Cd, Dd = (scipy.linalg.block_diag(*blocks) for blocks in each)
        motion = np.block([[A, B @ Cd], [np.zeros((len(Ad), len(A))), Ad]])
        return motion, np.vstack([B @ Dd, Bd]), np.hstack([C, D @ Cd]), D @ Dd

    system = _by_outputs(model, model.delay, delayed)
    return _without_copies(system, model, model.delay, model.continuous)


def _held(A: Array, B: Array, time: float) -> tuple[Array, Array]:
    n, sizes = len(A), np.abs(B).max(axis=0, initial=0.0)
    sizes = np.where(sizes > 0, sizes, 1.0)
    motion = scipy.linalg.expm(np.pad(np.hstack([A * time, B / sizes]), ((0, len(sizes)), (0, 0))))
    return motion[:n, :n], motion[:n, n:] * sizes * time


def _by_outputs(
    model: Model, delay: Array, delayed: Callable[[Matrices, Array], Matrices]
) -> Matrices:
    (A, B, C, D), (kinds, kind) = model.matrices, np.unique(delay, axis=0, return_inverse=True)
    rows = [np.flatnonzero(kind.ravel() == index) for index in range(len(kinds))]
    parts = [(A, B, C[some], D[some]) for some in rows]
    if len(parts) > 1:
        parts = [_minimal(part, model.continuous) for part in parts]
    each = map(delayed, parts, kinds)
    As, Bs, Cs, Ds = zip(*each, strict=True)
    order, diagonal = np.argsort(np.concatenate(rows)), scipy.linalg.block_diag
    return diagonal(*As), np.vstack(Bs), diagonal(*Cs)[order], np.vstack(Ds)[order]


def _without_copies(system: Matrices, model: Model, delay: Array, continuous: bool) -> Matrices:
    """Merge the copies of a mode that groups of outputs share, unless the model is stable.

    No controller could stabilize two copies of a mode that does not decay.
    """
    has_copies = np.ptp(delay, axis=0).any() and not is_stable(model)
    return _minimal(system, continuous) if has_copies else system


def is_stable(model: Model) -> bool:
    least = _MARGINAL * np.abs(model.poles).max(initial=0.0)
    return bool((decay_rates(model.poles, model.continuous) > least).all())


def _minimal(system: Matrices, continuous: bool) -> Matrices:
    """Reduce a system to a minimal realization.

    States with no path to an output go first. A rank test would mix them with the others, and then
    miss them among like poles.
    """
    A, B, C, D = system
    seen = seen_states(A, C)
    if not seen.any():
        return A[:0, :0], B[:0], C[:, :0], D
    A, B, C = A[np.ix_(seen, seen)] - np.eye(seen.sum()) * (not continuous), B[seen], C[:, seen]
    point = GENERIC_POINT * (np.abs(np.linalg.eigvals(A)).mean() or 1.0)
    gains = np.abs(response_at((A, B, C, D), np.array([point]))[0])
    A, B, C, D = minimal_realization((A, B, C, D), gains)
    return A + np.eye(len(A)) * (not continuous), B, C, D
