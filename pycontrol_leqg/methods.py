"""Opt-in methods on `control.StateSpace`."""

from __future__ import annotations

import inspect
from typing import Any

import control as ct

from .data.experiment import collect_data
from .learning.initial_gain import hinf_initial_gain
from .learning.learn import learn_from_data
from .policy_iteration.dual_loop import dual_loop
from .policy_iteration.outer_loop import leqg_policy_iteration
from .problem.inputs import arguments
from .results.output_feedback import OutputFeedback
from .results.state_feedback import StateFeedback
from .synthesis.leqg import leqg
from .synthesis.output_design import output_feedback
from .synthesis.policy_gradient import policy_gradient
from .synthesis.state.finite_horizon import finite_horizon


def _learn_from_simulation(
    sys: ct.StateSpace, gamma: float | None = None, *, samples: int, **keywords: Any
) -> StateFeedback | OutputFeedback:
    """Run `collect_data` on this plant for `samples` steps, and then `learn_from_data`.

    Takes the keywords of both. `K` is the exploration gain.
    """
    rng = arguments.generator(keywords.pop("rng", None))
    known = inspect.signature(collect_data).parameters
    experiment = {name: keywords.pop(name) for name in list(keywords) if name in known}
    data = collect_data(sys, samples, rng=rng, **experiment)
    return learn_from_data(data, gamma, rng=rng, **keywords)


def register_methods() -> None:
    """Add the design functions to `control.StateSpace` as methods.

    They are `leqg`, `leqg_policy_iteration`, `dual_loop`, `hinf_initial_gain`, `output_feedback`,
    `policy_gradient`, `finite_horizon` and `learn_from_data`. The last, as
    ``sys.learn_from_data(gamma, samples=...)``, runs `collect_data` first and takes its keywords
    too. Importing the package changes nothing in python-control; only this call does, and repeating
    it is harmless.

    Examples
    --------
    >>> lq.register_methods()
    >>> ct.ss(2, 1, 1, 0, dt=1).dual_loop(3, Q=1, R=1, G=1).K.round(3)
    array([[1.809]])
    """
    for function in (
        leqg,
        leqg_policy_iteration,
        dual_loop,
        hinf_initial_gain,
        output_feedback,
        policy_gradient,
        finite_horizon,
    ):
        setattr(ct.StateSpace, function.__name__, function)
    ct.StateSpace.learn_from_data = _learn_from_simulation
