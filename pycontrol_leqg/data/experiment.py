"""The paper's experiment, in simulation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..errors import DataError, ProblemError
from ..numerics.floating_point import guarded
from ..numerics.matrices import Array, gram_factor
from ..problem.inputs import arguments, signals
from ..problem.inputs.signals import Indices, Labels
from ..results.state_feedback import Gain, gain_matrix
from .episode import Episode
from .simulators import Environment, is_environment, linear_step, nonlinear_step, period_for
from .stream import require_bounded
from .trajectories import Trajectories, concatenated

# No plant reaches this, and a run is stopped soon after it does.
_DIVERGED = 1e100
# A simulation is looked at for divergence once in so many steps, which costs next to nothing.
_CHECK_EVERY = 64
# So many values take 8 GB, and making them about twice that.
_MAX_VALUES = 10**9
# At an operating point, a state may drift by this share of its changes in the experiment.
_DRIFT = 0.1
# It may also drift by this share of its size, as a solver leaves that much.
_SOLVED = 1e-6


@guarded
def collect_data(
    sys: ct.NonlinearIOSystem | Any,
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
    dt: float | None = None,
    operating_point: ct.OperatingPoint | tuple[ArrayLike, ArrayLike] | None = None,
    episode_length: int | None = None,
) -> Trajectories:
    """Simulate the paper's experiment and record its signals.

    With independent standard normal ``ξ₁`` and ``ξ₂``, and unrecorded noise ``v``::

        u = -K x + σ₁ ξ₁,    w = L x + σ₂ ξ₂,    x⁺ = f(x, u, w) + v

    Parameters
    ----------
    sys : control.StateSpace, control.NonlinearIOSystem or a Gymnasium environment
        The plant. An environment needs continuous actions, which are recorded as clipped. It is
        reset whenever an episode ends, and takes none of `L`, `noise_cov`, `x0` and `G`.
    samples : int
        The number of steps.
    K, L : array_like, optional
        Exploration gains, zero by default. An unstable plant needs a stabilizing `K`, or short
        episodes.
    exploration : float or (float, float), optional
        σ, or (σ₁, σ₂).
    noise_cov : array_like, optional
        The covariance of ``v``: a scalar, a diagonal or a matrix. By default there is none.
    x0 : array_like, optional
        The state in which each episode starts. The default is the operating point.
    rng : int or numpy.random.Generator, optional
        The source of the noise.
    G, ncon, control_indices : optional
        Where `w` enters, as in `leqg`. With none of them, no `w` is applied or recorded.
    dt : float, optional
        The period at which a continuous plant is sampled, with its inputs held in between.
    operating_point : control.OperatingPoint or (states, inputs), optional
        An equilibrium, zero by default. The gains act on deviations from it, and the signals are
        recorded whole. With σ₂ = 0, the inputs that are not controls rest there, unrecorded.
    episode_length : int, optional
        Start afresh after so many steps.

    Returns
    -------
    Trajectories
        With `full_state` set. Each episode has one more state than it has inputs.

    Raises
    ------
    DataError
        If the run diverges.
    ProblemError
        If the operating point is no equilibrium, or an environment has discrete actions.

    See Also
    --------
    learn_from_data

    Examples
    --------
    >>> lq.collect_data(ct.ss(2, 1, 1, 0, dt=1), 200, K=1.5, G=1, rng=0)
    <Trajectories: 200 samples of y[0], u[0], w[0] in 1 episode(s), dt = 1>
    """
    samples, source = arguments.count(samples, "samples"), arguments.generator(rng)
    dt = None if dt is None else arguments.number(dt, "dt")
    longest = arguments.count(
        samples if episode_length is None else episode_length, "episode_length"
    )
    sigma = arguments.real_array(exploration, "exploration")
    if sigma.shape not in ((), (2,)) or (sigma < 0).any():
        raise ProblemError(f"exploration must be σ ≥ 0 or a pair of them, not {exploration!r}.")
    sigma = np.broadcast_to(sigma, 2)

    if is_environment(sys):
        if any(one is not None for one in (L, noise_cov, x0, G, ncon, control_indices)):
            raise ProblemError(
                "An environment has its own noise and initial state, and only controls as inputs. "
                "Leave out L, noise_cov, x0, G, ncon and control_indices."
            )
        env = Environment(sys, dt, int(source.integers(2**31)))
        point = _point(operating_point, len(env.labels.measured), len(env.labels.controls))
        policy = _policy(env.labels, samples, (K, None), sigma, point, source)
        episodes = list(env.episodes(*policy, longest))
        return _bounded(episodes)
    if not isinstance(sys, ct.NonlinearIOSystem) or not sys.nstates:
        raise ProblemError(
            "collect_data needs a StateSpace, a NonlinearIOSystem with a stated number of states, "
            f"or a Gymnasium environment, not this {type(sys).__name__}."
        )
    n, (period, is_continuous) = sys.nstates, period_for(sys, dt)
    controls, others = signals.split_inputs(sys.input_labels, ncon, control_indices)
    entry = signals.disturbance_matrix(G, n, others)
    labels = signals.plant_labels(sys, controls, others, entry)
    m, q = len(controls), len(labels.disturbances)
    direct = np.zeros((n, m + q)) if entry is None else np.hstack([np.zeros((n, m)), entry])
    routing = np.eye(sys.ninputs, m + q)[np.argsort(controls + others)]
    rest, inputs = _point(operating_point, n, sys.ninputs)
    point, held = (rest, inputs @ routing), period * is_continuous
    feedback, dither = _policy(labels, samples, (K, L), sigma, point, source)
    noise: Array = np.zeros((samples, n))
    if noise_cov is not None:
        factor = gram_factor(arguments.weight(noise_cov, "noise_cov", n, "state"))
        noise = source.standard_normal((samples, n)) @ factor
    start = (
        rest if x0 is None else arguments.matrix(x0, "x0", n, 1, "one value for each state")[:, 0]
    )

    if isinstance(sys, ct.StateSpace):
        A, B = np.hsplit(linear_step(sys, routing, direct, held), [n])
        loop, pushes = A + B @ feedback, dither @ B.T
        drift: Array = A @ rest + B @ point[1] - rest

        def step(t: int, x: Array) -> Array:
            moved: Array = loop @ x + pushes[t]
            return moved
    else:
        plant = nonlinear_step(sys, routing, direct, held, point)
        drift = (rest if operating_point is None else plant(0, *point)) - rest

        def step(t: int, x: Array) -> Array:
            return plant(t, x, feedback @ x + dither[t])

    if operating_point is not None and not (sigma[1] or L is not None):
        labels, q = replace(labels, disturbances=()), 0
    episodes = []
    for first in range(0, samples, longest):
        # Each row starts as the noise that arrives with it, and the simulation adds the rest.
        x = np.vstack([start, noise[first : first + longest]])
        _simulate(x, step, first, labels.measured)
        # (39)  u = −Kx + σ₁ξ₁,  w = Lx + σ₂ξ₂
        applied = (x[:-1] @ feedback.T + dither[first : first + longest]).T
        episodes.append(Episode(x.T, applied[:m], applied[m : m + q], period, labels, None, True))
    _require_equilibrium(drift, rest, episodes)
    # Programs rely on getting a discrete plant's one run as it is, however far it grew.
    is_plain = dt is None and operating_point is None and episode_length is None
    return concatenated(episodes) if is_plain else _bounded(episodes)


def _point(given: Any, states: int, inputs: int) -> tuple[Array, Array]:
    if given is None:
        return np.zeros(states), np.zeros(inputs)
    pair = (given.states, given.inputs) if isinstance(given, ct.OperatingPoint) else given
    if not isinstance(pair, tuple | list) or len(pair) != 2 or any(one is None for one in pair):
        raise ProblemError(
            "operating_point must be a control.OperatingPoint or a pair (states, inputs). If "
            "control.find_operating_point returned None, it found no equilibrium."
        )
    x, u = (
        arguments.matrix(values, f"The operating point's {kind}s", size, 1, f"one for each {kind}")
        for values, kind, size in zip(pair, ("state", "input"), (states, inputs), strict=True)
    )
    return x[:, 0], u[:, 0]


def _policy(
    labels: Labels,
    samples: int,
    gains: tuple[Gain | None, ArrayLike | None],
    sigma: Array,
    point: tuple[Array, Array],
    source: np.random.Generator,
) -> tuple[Array, Array]:
    """Return the F and the rows d for which [u; w] = F x + d at each step, about the `point`."""
    n, m, q = len(labels.measured), len(labels.controls), len(labels.disturbances)
    if samples * (n + m + q) > _MAX_VALUES:
        raise ProblemError(
            f"{samples:,} samples of {n + m + q} signals are too many to hold: the limit is "
            f"{_MAX_VALUES:,} values. Give learn_from_data a generator of shorter runs instead."
        )
    (K, L), feedback = gains, np.zeros((m + q, n))
    if K is not None:
        feedback[:m] = -gain_matrix(K, "K", m, n)
    if L is not None:
        feedback[m:] = arguments.matrix(L, "L", q, n, "disturbances by states")
    dither = source.standard_normal((samples, m + q)) * np.repeat(sigma, [m, q])
    return feedback, dither + (point[1] - feedback @ point[0])


def _require_equilibrium(drift: Array, rest: Array, episodes: list[Episode]) -> None:
    if not drift.any():
        return
    changes = np.hstack([np.diff(one.measured) for one in episodes]).std(axis=1)
    excess = np.abs(drift) - _DRIFT * changes - _SOLVED * np.maximum(np.abs(rest), changes.max())
    if not (excess <= 0).all():
        worst = int(np.argmax(~(excess <= 0)))
        raise ProblemError(
            f"The operating point is no equilibrium: {episodes[0].labels.measured[worst]!r} moves "
            f"by {drift[worst]:.2g} in one step there. Find one by control.find_operating_point. "
            "For a steady motion, write the model in deviations from it."
        )


def _bounded(episodes: list[Episode]) -> Trajectories:
    for episode in episodes:
        require_bounded(episode)
    return concatenated(episodes)


def _simulate(
    x: Array, step: Callable[[int, Array], Array], first: int, names: tuple[str, ...]
) -> None:
    """Add each step's result to the next row of x. The steps are numbered from `first`."""
    samples = len(x) - 1
    for start in range(0, samples, _CHECK_EVERY):
        stop = min(start + _CHECK_EVERY, samples)
        for t in range(start, stop):
            x[t + 1] += step(first + t, x[t])
        bounded = np.abs(x[stop]) < _DIVERGED
        if not bounded.all():
            raise DataError(
                f"The run is diverging: {names[np.argmin(bounded)]!r} has overflowed by sample "
                f"{first + stop}. Explore under a stabilizing gain K, in short episodes "
                "(episode_length), or with less exploration."
            )
