"""The paper's experiment, in simulation."""

from __future__ import annotations

from collections.abc import Callable

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..errors import DataError, ProblemError
from ..numerics.floating_point import guarded
from ..numerics.matrices import Array, gram_factor
from ..problem.inputs import arguments, signals
from ..problem.inputs.signals import Indices
from ..results.state_feedback import Gain, gain_matrix
from .episode import Episode
from .trajectories import Trajectories, assemble

# No plant reaches this, and a run is stopped soon after it does.
_DIVERGED = 1e100
# A simulation is looked at for divergence once in so many steps, which costs next to nothing.
_CHECK_EVERY = 64
# So many values take 8 GB, and making them about twice that.
_MAX_VALUES = 10**9


@guarded
def collect_data(
    sys: ct.NonlinearIOSystem,
    samples: int,
    *,
    K: Gain | None = None,
    L: ArrayLike | None = None,
    exploration: float | tuple[float, float] = 1.0,
    noise_cov: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    rng: arguments.Seed = None,
    G: ArrayLike | None = None,
    ncon: int | None = None,
    control_indices: Indices = None,
) -> Trajectories:
    """Simulate the paper's experiment and record its signals.

    With independent standard normal ``ξ₁`` and ``ξ₂``, and unrecorded noise ``v``::

        u = -K x + σ₁ ξ₁,    w = L x + σ₂ ξ₂,    x⁺ = f(x, u, w) + v

    Parameters
    ----------
    sys : control.StateSpace or control.NonlinearIOSystem
        A discrete-time plant.
    samples : int
        The number of steps.
    K, L : array_like, optional
        Exploration gains, zero by default. An unstable plant needs a stabilizing `K`.
    exploration : float or (float, float), optional
        σ, or (σ₁, σ₂).
    noise_cov : array_like, optional
        The covariance of ``v``: a scalar, a diagonal or a matrix. By default there is none.
    x0 : array_like, optional
        The initial state, zero by default.
    rng : int or numpy.random.Generator, optional
        The source of the noise.
    G, ncon, control_indices : optional
        Where `w` enters, as in `leqg`. With none of them, no `w` is applied or recorded.

    Returns
    -------
    Trajectories
        One episode, with ``samples + 1`` states.

    Raises
    ------
    DataError
        If the run diverges.

    See Also
    --------
    learn_from_data

    Examples
    --------
    >>> lq.collect_data(ct.ss(2, 1, 1, 0, dt=1), 200, K=1.5, G=1, rng=0)
    <Trajectories: 200 samples of y[0], u[0], w[0] in 1 episode(s), dt = 1>
    """
    if not isinstance(sys, ct.NonlinearIOSystem) or not sys.nstates:
        raise ProblemError(
            "collect_data needs a StateSpace or a NonlinearIOSystem with a stated number of "
            f"states, not this {type(sys).__name__}."
        )
    signals.require_discrete(sys)
    samples, source, n = arguments.count(samples, "samples"), arguments.generator(rng), sys.nstates
    controls, others = signals.split_inputs(sys.input_labels, ncon, control_indices)
    entry = signals.disturbance_matrix(G, n, others)
    labels = signals.plant_labels(sys, controls, others, entry)
    m, q = len(controls), len(labels.disturbances)

    if samples * (n + m + q) > _MAX_VALUES:
        raise ProblemError(
            f"{samples:,} samples of {n + m + q} signals are too many to hold: the limit is "
            f"{_MAX_VALUES:,} values. Give learn_from_data a generator of shorter runs instead."
        )

    feedback = np.zeros((m + q, n))
    if K is not None:
        feedback[:m] = -gain_matrix(K, "K", m, n)
    if L is not None:
        feedback[m:] = arguments.matrix(L, "L", q, n, "disturbances by states")
    sigma = arguments.real_array(exploration, "exploration")
    if sigma.shape not in ((), (2,)) or (sigma < 0).any():
        raise ProblemError(f"exploration must be σ ≥ 0 or a pair of them, not {exploration!r}.")
    dither = source.standard_normal((samples, m + q)) * np.repeat(np.broadcast_to(sigma, 2), [m, q])
    # Each row starts as the noise that arrives with it, and the simulation adds the rest.
    x = np.zeros((samples + 1, n))
    if noise_cov is not None:
        factor = gram_factor(arguments.weight(noise_cov, "noise_cov", n, "state"))
        x[1:] = source.standard_normal((samples, n)) @ factor
    if x0 is not None:
        x[0] = arguments.matrix(x0, "x0", n, 1, "one value for each state")[:, 0]

    direct = np.zeros((n, m + q)) if entry is None else np.hstack([np.zeros((n, m)), entry])
    routing = np.eye(sys.ninputs, m + q)[np.argsort(controls + others)]
    _simulate(x, _closed_loop_step(sys, feedback, dither, routing, direct), labels.measured)
    # (39)  u = −Kx + σ₁ξ₁,  w = Lx + σ₂ξ₂
    applied = (x[:-1] @ feedback.T + dither).T
    return assemble(Episode(x.T, applied[:m], applied[m:], sys.dt or True, labels))


def _closed_loop_step(
    sys: ct.NonlinearIOSystem, feedback: Array, dither: Array, routing: Array, direct: Array
) -> Callable[[int, Array], Array]:
    """[u; w] reaches the plant's inputs through `routing`, and its state through `direct`."""
    if isinstance(sys, ct.StateSpace):
        inputs = arguments.real_array(sys.B, "sys.B") @ routing + direct
        loop, pushes = arguments.real_array(sys.A, "sys.A") + inputs @ feedback, dither @ inputs.T
        return lambda t, x: loop @ x + pushes[t]

    def step(t: int, x: Array) -> Array:
        applied = feedback @ x + dither[t]
        return sys.dynamics(t * float(sys.dt or 1), x.copy(), routing @ applied) + direct @ applied

    return step


def _simulate(x: Array, step: Callable[[int, Array], Array], names: tuple[str, ...]) -> None:
    samples = len(x) - 1
    for start in range(0, samples, _CHECK_EVERY):
        stop = min(start + _CHECK_EVERY, samples)
        for t in range(start, stop):
            x[t + 1] += step(t, x[t])
        bounded = np.abs(x[stop]) < _DIVERGED
        if not bounded.all():
            raise DataError(
                f"The run is diverging: {names[np.argmin(bounded)]!r} has overflowed by sample "
                f"{stop}. Explore under a stabilizing gain K, or with less exploration."
            )
