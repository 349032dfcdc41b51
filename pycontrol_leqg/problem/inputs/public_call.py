"""The parts that the public calls share: descriptions of parameters, and opening checks."""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import numpy as np

from ...errors import ProblemError
from ...numerics.floating_point import guarded

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_Function = TypeVar("_Function", bound=Callable[..., object])

_SHARED = {
    "sys": """\
sys : control.StateSpace
    The plant ``x⁺ = A x + B u + G w``, or ``dx/dt`` if its `dt` is 0. Its state is measured.""",
    "plants": """\
    A list of plants, or a `PlantFamily`, gets one controller that meets the bound and any margins
    on them all, at the least worst cost that a local search finds.""",
    "bound": """\
gamma : float, optional
    Bound on the H∞ norm from `w` to the cost output. ``inf`` is LQR, which needs no `w`.
relative_gamma : float, optional
    The bound as a multiple (above 1) of the smallest feasible one. Give this or `gamma`.""",
    "problem": """\
Q, R, N : array_like, optional
    Stage cost ``xᵀQx + uᵀRu + 2xᵀNu``. For `Q` and `R` a scalar is that multiple of the
    identity and a vector is a diagonal. Without them the cost is ``yᵀy``, the plant's output.
G : array_like, optional
    The disturbance matrix, when the disturbances are not inputs of the plant.
ncon : int, optional
    The last `ncon` inputs are the controls, and the others are disturbances.
control_indices : int, slice, or list of int or str, optional
    Which inputs are controls, as in `control.create_statefbk_iosystem`.
integral_action : array_like, str or list of str, optional
    Adds integrators of ``integral_action @ x``, as in `control.lqr`, or of the states or outputs
    that it names. `Q` covers them.""",
    "sensing": """\
nmeas : int, optional
    The last `nmeas` outputs are measured, as in `control.hinfsyn`, and without `Q` and `R` the
    others are the cost. With them, every output is measured by default.
RN : array_like, optional
    The covariance of white noise on the measurements, as in `control.lqe`. It counts as part of
    `w`. A scalar is that multiple of the identity and a vector is a diagonal.
estimator : {"current", "predictor"}, optional
    ``"current"`` uses ``y(t)`` for ``u(t)``. ``"predictor"`` has no feedthrough, which in discrete
    time leaves a sample for the computation.""",
    "order": """\
order : int or "auto", optional
    The most states that the controller may have, integrators included. ``"auto"`` takes the fewest
    that meet the bound and add at most 5% to the cost or, if that is infinite, to the norm.""",
    "margins": """\
gain_margin, phase_margin : float, optional
    A factor above 1, and degrees below 90. The loop stays stable for any change in the smallest
    symmetric disk that holds both, at all the controls at once. `relative_gamma` then multiplies
    the smallest bound that is found with those margins.""",
    "progress": """\
progress : bool, optional
    Show a count of the steps of any search.""",
    "discount": """\
discount : float, optional
    In discrete time, the weight of each step over the one before, as QuantEcon's ``beta``.""",
    "name": """\
name : str, optional
    The controller's name as a python-control system.""",
    "start": """\
K0 : array_like or StateFeedback, optional
    An admissible gain to start from. By default one is found.
tol : float, optional
    An iteration stops once the relative change in the cost matrix is below this, or its quadratic
    convergence shows that the next would be.""",
    "schedule": """\
outer_iterations, inner_iterations : int, optional
    Run exactly this many steps of a loop, in place of running it to `tol`. With either count
    every inner loop starts from ``L = 0``, as the paper prints it.
perturb_K, perturb_L : float or callable, optional
    An error added to every update of that gain: its Frobenius norm, with a Gaussian direction,
    or a function that takes the updated gain and returns the error. Use them with the counts.
rng : int or numpy.random.Generator, optional
    The source of those directions.""",
}


def with_shared_parameters(function: _Function) -> _Function:
    """Replace each line ``{name}`` of a docstring with the description of that name."""
    if function.__doc__:
        text = inspect.cleandoc(function.__doc__)
        for name, description in _SHARED.items():
            text = text.replace(f"\n{{{name}}}\n", f"\n{description}\n")
        function.__doc__ = text
    return function


def takes_a_plant(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Guard a design call, complete its docstring, and explain a call in `lqr`'s style."""
    name, parameters = function.__name__, inspect.signature(function).parameters
    positional = [one.name for one in parameters.values() if one.kind is not one.KEYWORD_ONLY]
    opening = f"{name}({', '.join(['sys', *positional[1:]])}"
    split = "nmeas=1, ncon=1" if "nmeas" in parameters else "ncon=1"

    @functools.wraps(with_shared_parameters(function))
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        if args and _is_matrix(args[0]):
            raise ProblemError(
                f"The plant must be a StateSpace, and the weights are keywords: {opening}, Q=Q, "
                "R=R, G=G), where sys = control.ss(A, B, numpy.eye(len(A)), 0, dt), with dt=0 for "
                "continuous time."
            )
        if len(args) > len(positional):
            raise ProblemError(
                f"Every argument after {positional[-1]} is a keyword: {opening}, Q=Q, R=R, G=G) "
                f"or, for a generalized plant from control.ss or control.augw, {opening}, {split})."
            )
        return function(*args, **kwargs)

    return guarded(call)


def _is_matrix(value: object) -> bool:
    while isinstance(value, list | tuple) and value:
        value = value[0]
    return isinstance(value, np.ndarray | int | float)
