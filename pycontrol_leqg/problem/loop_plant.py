"""A plant from its controls to its measured signals, in any form, and a controller that fits it."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias, cast

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..errors import ProblemError
from ..game.game import Game
from ..loop.closing import static_gain
from ..loop.grid import are_integrators
from ..loop.measured import Measured
from ..loop.systems import Model, is_rational
from ..numerics.matrices import Array, Matrices, decay_rates
from .dead_time import sampled_model, with_pade
from .delay_system import DelaySystem, delayed_model, with_timebase
from .inputs import arguments, signals
from .inputs.signals import Labels
from .inputs.transfer_functions import system_matrices
from .problem import Problem, Timebase, period_of
from .sensing import SensedProblem

#: What `margins`, `worst_case` and `autotune` take.
AnyPlant: TypeAlias = ct.StateSpace | ct.TransferFunction | ct.FrequencyResponseData | DelaySystem
PlantModel: TypeAlias = Model | Measured
Change = Callable[[PlantModel], PlantModel]

# A direct gain round the loop that is this near to one is one.
_ILL_POSED = 1e-12
# One loop's stand-in has a Padé model of this order, which is right for about five radians.
_PADE_ORDER = 4
# With several loops it has this, as each entry may need one.
_PADE_ORDER_OF_SEVERAL = 2
# Fewer frequencies than this cannot show whether they are enough.
_MIN_FREQUENCIES = 4
# An entry of a mode's residue counts if it has this share of the largest.
_IN_RESIDUE = 1e-9
# Sums of dead times that differ by this share are equal but for rounding.
_SAME_DELAY = 1e-12
# An improper controller's poles go this factor beyond its zeros.
_BEYOND_ZEROS = 10.0


def bare_plant(sys: AnyPlant, dt: Timebase = None, change: Change | None = None) -> SensedProblem:
    """Return a plant with no w or cost, after any `change`. `dt` fills in an open timebase."""
    if isinstance(sys, ct.FrequencyResponseData):
        model: PlantModel = _measured(sys)
        # Nothing else could sample it.
        if model.continuous and dt and dt is not True:
            model = sampled_system(model, dt)
        else:
            dt = sys.dt or 0
    elif isinstance(sys, DelaySystem):
        sys = with_timebase(sys, dt)
        model, dt, sys = delayed_model(sys), sys.dt or 0, sys.system
    else:
        matrices = system_matrices(sys, "sys")
        if sys.dt is not None and not (sys.dt is True and dt):
            dt = sys.dt
        elif dt is None and not len(matrices[0]):
            dt = 0
        model = Model(matrices, dt == 0)
    names = tuple(sys.input_labels), tuple(sys.output_labels)
    return plant_of(change(model) if change else model, dt, *names)


def plant_of(
    model: PlantModel, dt: Timebase, controls: tuple[str, ...], measured: tuple[str, ...]
) -> SensedProblem:
    A, B, C, D = model.matrices if is_rational(model) else _stand_in(model)
    output = np.zeros((0, len(A) + len(controls)))
    game = Game.of_output(np.hstack([A, B]), output, len(controls), model.continuous)
    problem = Problem(game, Labels(signals.numbered("x", len(A)), controls, ()), dt)
    sensors, exact = np.hstack([C, D]), None if is_rational(model) else model
    return SensedProblem(problem, sensors, measured, np.zeros((0, len(C))), False, exact=exact)


def sampled_system(model: PlantModel, dt: float) -> PlantModel:
    return model.sampled(dt) if isinstance(model, Measured) else sampled_model(model, dt)


def _stand_in(model: PlantModel) -> Matrices:
    """Return a state-space model from which a design can start.

    For a dead time it is a Padé model. For a measured response it is a lag or an integrator with
    the gain of the lowest frequency.
    """
    if isinstance(model, Model):
        _require_countable(model)
        order = _PADE_ORDER if model.delay.size == 1 else _PADE_ORDER_OF_SEVERAL
        return with_pade(model, order, order - 1)
    lowest, gain = model.frequencies[0], model.values[0]
    rate, identity = 0.0 if model.integrators else lowest, np.eye(len(gain))
    B = (gain * (1j * lowest if model.integrators else rate)).real
    return ((not model.continuous) - rate) * identity, B, identity, np.zeros(gain.shape)


def _require_countable(model: Model) -> None:
    """Raise unless the Nyquist criterion is right to count each unstable mode once.

    It is if the delays that the mode meets are sums of one for each input and one for each output.
    """

    def is_separable(delay: Array) -> bool:
        excess = delay - delay[:1] - delay[:, :1] + delay[0, 0]
        return bool(np.abs(excess).max() <= _SAME_DELAY * delay.max())

    if is_separable(model.delay):
        return
    A, B, C, _ = model.matrices
    poles, vectors = np.linalg.eig(A - np.eye(len(A)) * (not model.continuous))
    lasting = (decay_rates(poles, model.continuous) <= 0) & ~are_integrators(
        poles, model.continuous
    )
    for seen, moved in zip(
        np.abs(C @ vectors).T[lasting], np.abs(np.linalg.pinv(vectors) @ B)[lasting], strict=True
    ):
        entries = np.ix_(seen >= _IN_RESIDUE * seen.max(), moved >= _IN_RESIDUE * moved.max())
        if not is_separable(model.delay[entries]):
            raise ProblemError(
                "An unstable mode is shared by entries whose dead times are not those of the "
                "inputs plus those of the outputs, so it would act as several. Pass "
                "sys.sample(dt) or sys.pade(order)."
            )


def _measured(sys: ct.FrequencyResponseData) -> Measured:
    omega, first = np.unique(arguments.real_array(sys.omega, "sys.omega"), return_index=True)
    # python-control 0.10.2 renamed the values.
    values = np.moveaxis(sys.frdata if hasattr(sys, "frdata") else sys.fresp, -1, 0)[first]
    omega = omega * period_of(sys.dt)
    kept = (omega > 0) & (omega <= (math.pi * (1 + 1e-9) if sys.dt else math.inf))
    if not np.isfinite(values[kept]).all():
        raise ProblemError("The measured response must be finite, but has NaN or inf.")
    if kept.sum() < _MIN_FREQUENCIES:
        raise ProblemError(
            f"The measured response is too coarse to judge a loop: it has {kept.sum()} "
            "frequencies above zero, and below Nyquist's if it is sampled. Measure more."
        )
    measured = Measured(omega[kept], values[kept], not sys.dt, period_of(sys.dt))
    measured.require_causal()
    return measured


def as_proper(ctrl: Any) -> tuple[Any, Change | None]:
    """Give an ideal PID poles, and return the change that cancels them in the plant."""
    if not isinstance(ctrl, ct.TransferFunction) or ctrl.isdtime(strict=True):
        return ctrl, None
    pairs = [
        pair for row in zip(ctrl.num, ctrl.den, strict=True) for pair in zip(*row, strict=True)
    ]
    excess = max(len(num) - len(den) for num, den in pairs)
    if excess <= 0 or not all(np.isfinite(num).all() for num, _ in pairs):
        return ctrl, None
    rate = _BEYOND_ZEROS * max(np.abs(np.roots(num)).max(initial=0.0) for num, _ in pairs) or 1.0
    lags = np.poly([-rate] * excess) / rate**excess

    def with_zeros(model: PlantModel) -> PlantModel:
        if not model.continuous:
            raise ProblemError("An improper controller cannot be sampled. Filter its derivative.")
        if isinstance(model, Measured):
            return model.times(np.polyval(lags, 1j * model.frequencies))
        A, B, C, D = model.matrices
        for _ in range(excess):
            if D.any():
                raise ProblemError(
                    "The loop is improper: the controller's gain rises faster with frequency than "
                    "the plant's falls. Filter its derivative."
                )
            # What rounding leaves of a zero is no feedthrough.
            is_real = np.abs(C @ B) > _ILL_POSED * np.abs(C) @ np.abs(B)
            C, D = C + C @ A / rate, C @ B / rate * is_real
        return Model((A, B, C, D), True, model.delay)

    dens = [[np.polymul(den, lags) for den in row] for row in ctrl.den]
    return ct.tf(ctrl.num, dens, 0), with_zeros


def controller_for(plant: SensedProblem, ctrl: object) -> Matrices:
    """Return the matrices of any linear controller, or of a static gain, that fits this plant."""
    game, p = plant.problem.stated, len(plant.sensors)
    if isinstance(ctrl, ct.InputOutputSystem):
        A, B, C, D = system_matrices(ctrl, "ctrl")
        try:
            # A static gain is the same in any timebase.
            ct.common_timebase(plant.problem.dt, ctrl.dt if len(A) else None)
        except ValueError:
            raise ProblemError(
                f"The plant has dt = {plant.problem.dt}, and the controller dt = {ctrl.dt}. Sample "
                "the continuous one first, as in sys.sample(ctrl.dt)."
            ) from None
    else:
        D = arguments.matrix(cast(ArrayLike, ctrl), "ctrl", game.m, p, "controls by measurements")
        A, B, C, D = static_gain(D)
    if D.shape != (game.m, p):
        raise ProblemError(
            f"The controller takes {D.shape[1]} signal(s) and gives {len(D)}, but the plant has "
            f"{p} measured signal(s) and {game.m} control(s). Pick those out, as in "
            "sys[-nmeas:, -ncon:]. A state feedback needs a plant whose outputs are its states."
        )
    if np.abs(1 - np.linalg.eigvals(D @ plant.sensors[:, game.u])).min() < _ILL_POSED:
        raise ProblemError("The loop is ill-posed: its feedthroughs leave u undetermined.")
    return A, B, C, D
