"""One step of a python-control system under a hold, and episodes of a Gymnasium environment."""

from collections.abc import Callable, Iterator
from typing import Any

import control as ct
import numpy as np
from scipy.integrate import RK45, Radau

from ..errors import DataError, ProblemError
from ..numerics.matrices import TINY, Array, spectral_radius
from ..problem.inputs import arguments, signals
from ..problem.inputs.signals import Labels
from .episode import Episode

#: From the number of a step, the state and [u; w], to the next state.
Step = Callable[[int, Array, Array], Array]

# A continuous plant is integrated to this relative accuracy, far below any useful noise.
_ACCURACY = 1e-9
# It is stiff if a mode is this many times as fast as the sampling.
_STIFF = 30.0
# One period may take so many evaluations. A plant that needs more is spinning out of control.
_MAX_EVALUATIONS = 5000


def period_for(sys: ct.NonlinearIOSystem, dt: float | None) -> tuple[float | bool, bool]:
    """Return the experiment's period, and whether the plant is continuous and must be sampled."""
    if dt is None and sys.isctime(strict=True):
        raise ProblemError(
            "The plant is continuous-time, and an experiment is in discrete time. Give the "
            "sampling period, as in dt=0.01, or sample the plant first."
        )
    if dt is None or not sys.dt:
        return dt or sys.dt or True, dt is not None
    if sys.dt is not True and not np.isclose(dt, sys.dt, atol=0):
        raise ProblemError(f"The plant is discrete-time, with dt = {sys.dt:g}. Leave out dt.")
    return dt, False


def linear_step(sys: ct.StateSpace, routing: Array, direct: Array, held: float) -> Array:
    """Return [A B G], sampled under a hold of the period `held` unless that is zero."""
    A, B = arguments.real_array(sys.A, "sys.A"), arguments.real_array(sys.B, "sys.B")
    B = B @ routing + direct
    if held:
        A, B, *_ = ct.ssdata(ct.ss(A, B, np.eye(len(A)), 0).sample(held))
    return np.hstack([A, B])


def nonlinear_step(
    sys: ct.NonlinearIOSystem, routing: Array, direct: Array, held: float, near: tuple[Array, Array]
) -> Step:
    """Return the plant's step. [u; w] reaches its inputs by `routing`, and its state `direct`.

    A continuous plant is integrated over the period `held`, by a method that suits it `near` a
    state and an input.
    """

    def dynamics(time: float, x: Array, applied: Array) -> Array:
        value: Array = sys.dynamics(time, x.copy(), routing @ applied) + direct @ applied
        return value

    if not held:
        return lambda t, x, applied: dynamics(t * float(sys.dt or 1), x, applied)
    A = sys.linearize(near[0], routing @ near[1]).A
    method = Radau if np.isfinite(A).all() and spectral_radius(A) * held > _STIFF else RK45

    def step(t: int, x: Array, applied: Array) -> Array:
        rate = dynamics(t * held, x, applied)
        size = np.abs(x).max() + held * np.abs(rate).max()
        if not np.isfinite(size):
            return np.full(len(x), np.inf)
        solver = method(
            lambda time, x: dynamics(time, x, applied),
            t * held,
            x,
            (t + 1) * held,
            rtol=_ACCURACY,
            atol=_ACCURACY**1.5 * size + TINY,
        )
        while solver.status == "running" and solver.nfev < _MAX_EVALUATIONS:
            solver.step()
        if solver.status != "finished":
            raise DataError(
                f"The run is diverging, or cannot be integrated over one period, at sample {t}. "
                "Explore under a stabilizing gain K, in short episodes (episode_length), with less "
                "exploration, or at a shorter dt."
            )
        end: Array = solver.y
        return end

    return step


def is_environment(candidate: object) -> bool:
    return all(callable(getattr(candidate, name, None)) for name in ("reset", "step"))


class Environment:
    """Anything with Gymnasium's `reset` and `step`, continuous actions and a flat observation."""

    def __init__(self, env: Any, dt: float | None, seed: int) -> None:
        space: Any = getattr(env, "action_space", None)
        if np.dtype(getattr(space, "dtype", None) or object).kind != "f":
            raise ProblemError(
                f"collect_data needs continuous actions (a Box), and this environment has {space}. "
                "Use its continuous version."
            )
        self._env, self._space, self._first = env, space, _observed(env.reset(seed=seed)[0])
        own: Any = getattr(getattr(env, "unwrapped", env), "dt", None)
        if dt and own and not np.isclose(dt, own, atol=0):
            raise ProblemError(f"The environment steps by dt = {own:g}. Leave out dt.")
        self.dt = float(dt or own) if dt or own else True
        sizes = len(self._first), int(np.prod(space.shape)), 0
        self.labels = Labels(*map(signals.numbered, "xuw", sizes))

    def episodes(self, feedback: Array, dither: Array, longest: int) -> Iterator[Episode]:
        """Apply ``feedback @ x`` plus each row of `dither`, and reset whenever an episode ends."""
        space, states, actions = self._space, [self._first], []
        low, high = getattr(space, "low", -np.inf), getattr(space, "high", np.inf)
        for done, added in enumerate(dither, start=1):
            wanted = (feedback @ states[-1] + added).reshape(space.shape)
            action = np.clip(wanted, low, high).astype(space.dtype)
            actions.append(action.astype(float).ravel())
            observation, _, *ended, _ = self._env.step(action)
            states.append(_observed(observation))
            if any(ended) or len(actions) == longest or done == len(dither):
                arrays = np.transpose(states), np.transpose(actions), np.zeros((0, len(actions)))
                yield Episode(*arrays, self.dt, self.labels, full_state=True)
                states, actions = [_observed(self._env.reset()[0])], []


def _observed(observation: Any) -> Array:
    x = np.array(observation)
    if x.dtype.kind != "f" or x.ndim != 1:
        raise ProblemError(
            "The environment's observation must be a vector of real numbers, from Gymnasium's "
            f"reset and step, not {observation!r:.60}. Wrap it in FlattenObservation."
        )
    if not np.isfinite(x).all():
        raise DataError(
            "The run is diverging: an observation is not finite. Explore under a stabilizing gain "
            "K, in short episodes (episode_length), or with less exploration."
        )
    return x.astype(float)
