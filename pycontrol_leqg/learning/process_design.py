"""A process model as a plant to design for, and the risk-sensitive design on it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import control as ct
import numpy as np

from ..certification.certifier import Certifier, rounded_up
from ..certification.feedback import Feedback
from ..errors import ConvergenceError, ProblemError, fallback, warn
from ..identification.arx.layout import MAX_LAGGED_STATES
from ..identification.log import LogModels
from ..identification.process.noise_filter import NoiseFilter
from ..identification.process.plausible import ProcessFinding
from ..identification.process.process_fit import model_of
from ..loop.systems import Model
from ..numerics.matrices import Array, gram_factor
from ..problem.checked_loop import checked_loop
from ..problem.closed_loop import ClosedLoop
from ..problem.dead_time import SHORT_CHAIN, chain_length, sampled_model, with_chains
from ..problem.inputs.signals import Labels, numbered
from ..problem.loop_plant import plant_of
from ..problem.plants import Plants
from ..problem.problem import Problem, Timebase, period_of
from ..problem.sensing import SensedProblem
from ..results.certificate import Certificate
from ..results.evidence import Evidence
from ..results.margins import LoopMargins
from ..results.output_feedback import OutputDesign, OutputFeedback
from ..synthesis.output.truncation import Order
from ..synthesis.tuning.tuned_design import MAX_WORK, Specification, work
from ..synthesis.uncertain.reduction import Reduction
from ..synthesis.uncertain.robust_controller import ControllerSearch, output_design
from .fitted import measured_problem

# A design on a Padé model keeps this factor to spare in margin and bound, for the exact dead time.
_PADE_SLACK = 1.03


@dataclass(frozen=True)
class ProcessPlant:
    """The `exact` model at the controller's period. Its disturbances are white: a load at each
    control, of the sizes `load`, and then each sensor's noise, as large as its `noises`.

    It does not keep its log, as a controller keeps it.
    """

    exact: Model
    load: Array
    noises: Sequence[NoiseFilter]
    labels: Labels
    dt: Timebase

    @classmethod
    def of(cls, log: LogModels, stride: int, dt: Timebase) -> "ProcessPlant":
        """A log cannot show the loads to come. One of the control's range makes the estimator a few
        times quicker than the usual limit on noise lets a loop be, which gave the least load
        errors.
        """
        exact = sampled_model(model_of(log.process.entries), stride)
        return cls(exact, log.ranges, log.process.noise(stride), log.labels, dt)

    @cached_property
    def sensor(self) -> Array:
        return np.array([noise.deviation for noise in self.noises])

    @property
    def delay_states(self) -> float:
        return chain_length(self.exact.delay)

    def problem(
        self, integrands: Array, weight: Array | float, longest: int = MAX_LAGGED_STATES
    ) -> Problem:
        """A dead time that would take more states than the `longest` is a Padé model."""
        labels, p = self.labels, len(self.sensor)
        if self.delay_states <= longest:
            A, B, C, _ = with_chains(self.exact)
        else:
            A, B, C, _ = plant_of(self.exact, self.dt, labels.controls, labels.measured).plant
        motion = np.hstack([np.zeros((len(A), p)), A, B, B * self.load])
        F = np.block([[C @ motion, np.diag(self.sensor)], [motion, np.zeros((len(A), p))]])
        names = {
            "disturbances": numbered("w", len(self.load) + p),
            "memory": numbered("memory", len(A)),
        }
        return measured_problem(F, replace(labels, **names), integrands, weight, self.dt)

    def sensed(
        self, integrands: Array, weight: Array, longest: int = MAX_LAGGED_STATES
    ) -> SensedProblem:
        sensed = SensedProblem.of_first_states(self.problem(integrands, weight, longest))
        return sensed if self.delay_states <= longest else replace(sensed, exact=self.exact)

    def system(self) -> ct.StateSpace:
        return self.problem(np.zeros((0, len(self.sensor))), 0.0).plant()

    def certifier(self, log: LogModels, stride: int) -> Certifier:
        finding = ProcessFinding(log.process, self.load, self.sensor)
        return replace(
            log.certifier(True), finding=finding, period=period_of(self.dt), stride=stride
        )

    def evidence(self, log: LogModels, certifier: Certifier, certificate: Certificate) -> Evidence:
        point = ct.OperatingPoint(*log.process.operating_point())
        return Evidence(
            point,
            certificate,
            certifier.diagnostics,
            self.system,
            log.sizes,
            certifier.shown_plants(),
        )


def process_controller(
    log: LogModels,
    integrands: Array,
    weight: Array,
    specification: Specification,
    order: Order,
    name: str | None,
) -> OutputFeedback:
    plant = ProcessPlant.of(log, 1, log.dt)
    if plant.delay_states > MAX_LAGGED_STATES:
        raise ProblemError(
            f"The dead time is {plant.delay_states:,.0f} rows, and a bound can be checked on at "
            f"most {MAX_LAGGED_STATES:,}. Read the log at a longer period, with resample=True and "
            "dt=, or use autotune."
        )
    design, gamma = _design(plant, integrands, weight, specification, order)
    certifier = plant.certifier(log, 1).at_bound(gamma)

    def remarks(holds: bool, bound: float) -> str:
        if holds or bound < math.inf:
            return "" if holds else f"This controller is certified for {rounded_up(bound, 3):.3g}."
        return "Ask for margins, as with gain_margin=2 and phase_margin=40, or use a larger R."

    feedback = Feedback(design.checked.controller, gram_factor(weight), integrands)
    certificate = certifier.certificate(feedback, remarks)
    if not certificate.holds or certifier.diagnostics.troubles:
        warn(certificate.statement)
    return OutputFeedback(
        design,
        gamma,
        name,
        None,
        plant.evidence(log, certifier, certificate),
        log.description(True),
    )


def _design(
    plant: ProcessPlant,
    integrands: Array,
    weight: Array,
    specification: Specification,
    order: Order,
) -> tuple[OutputDesign, float]:
    """A Padé model gives a far smaller controller, which is kept if it passes on the exact one."""

    def design_for(sensed: SensedProblem, slack: float) -> tuple[OutputDesign, float]:
        plants = Plants(
            replace(sensed, exact=None), lambda one: one, ControllerSearch.template.interface
        )
        search = ControllerSearch(plants, replace(specification, slack_factor=slack))
        found = search.run() if order is None else Reduction(search, search.run()).to(order)
        return output_design(found), found.design.gamma

    exact, disk = plant.sensed(integrands, weight), specification.disk
    if plant.delay_states > SHORT_CHAIN:
        with fallback("The dead time is designed for as it is, and not by Padé", ConvergenceError):
            stand_in = plant.sensed(integrands, weight, SHORT_CHAIN)
            design, gamma = design_for(stand_in, _PADE_SLACK)
            controller = design.checked.controller
            # The stand-in carries the exact model, on which its margins are found.
            if LoopMargins([stand_in], controller).disk > disk and (
                checked := checked_loop(ClosedLoop(exact, controller), gamma)
            ):
                return replace(design, sensed=exact, checked=checked), gamma
        if disk and work([2 * exact.problem.stated.n], disk) > MAX_WORK:
            raise ConvergenceError(
                "No controller was found with these margins on the exact dead time, which is "
                "too long to tune on. Use a larger R, or autotune."
            )
    return design_for(exact, 1.0)
