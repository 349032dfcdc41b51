"""The risk-sensitive design on a process model."""

import math
from dataclasses import replace

from ..certification.certifier import Certifier, rounded_up
from ..certification.feedback import Feedback
from ..errors import ConvergenceError, ProblemError, fallback
from ..identification.arx.layout import MAX_LAGGED_STATES
from ..identification.process_model import ProcessModel, ProcessPlant
from ..numerics.matrices import Array, gram_factor
from ..problem.checked_loop import checked_loop
from ..problem.closed_loop import ClosedLoop
from ..problem.dead_time import SHORT_CHAIN, chain_length
from ..problem.plants import Plants
from ..problem.sensing import SensedProblem
from ..results.evidence import Evidence
from ..results.margins import LoopMargins
from ..results.output_feedback import OutputDesign, OutputFeedback
from ..synthesis.output.truncation import Order
from ..synthesis.tuning.tuned_design import MAX_WORK, Specification, work
from ..synthesis.uncertain.reduction import Reduction
from ..synthesis.uncertain.robust_controller import ControllerSearch, output_design

# A design on a Padé model keeps this factor to spare in margin and bound, for the exact dead time.
_PADE_SLACK = 1.03


def process_controller(
    model: ProcessModel,
    integrands: Array,
    weight: Array,
    specification: Specification,
    confidence: float | None,
    order: Order,
    name: str | None,
) -> OutputFeedback:
    plant = next(model.plants(1, model.log.dt))
    if (rows := chain_length(plant.exact.delay)) > MAX_LAGGED_STATES:
        raise ProblemError(
            f"The dead time is {rows:,.0f} rows, and a bound can be checked on at most "
            f"{MAX_LAGGED_STATES:,}. Read the log at a longer period, with resample=True and dt=, "
            "or use autotune."
        )
    design, gamma = _design(plant, integrands, weight, specification, order)
    if confidence is None:
        evidence = Evidence(model.operating_point(), None, None, plant.system, model.log.sizes)
        return OutputFeedback(design, gamma, name, None, evidence, model.description())
    certifier = Certifier(model, confidence, gamma)

    def remarks(holds: bool, bound: float) -> str:
        if holds or bound < math.inf:
            return "" if holds else f"This controller is certified for {rounded_up(bound, 3):.3g}."
        return "Ask for margins, as with gain_margin=2 and phase_margin=40, or use a larger R."

    feedback = Feedback(design.checked.controller, gram_factor(weight), integrands)
    evidence = certifier.evidence(certifier.certificate(feedback, remarks), plant.system)
    return OutputFeedback(design, gamma, name, None, evidence.announced(), model.description())


def _design(
    plant: ProcessPlant,
    integrands: Array,
    weight: Array,
    specification: Specification,
    order: Order,
) -> tuple[OutputDesign, float]:
    """Design on a Padé model, for a far smaller controller, and keep it if the exact one agrees."""

    def design_for(sensed: SensedProblem, slack: float) -> tuple[OutputDesign, float]:
        plants = Plants(
            replace(sensed, exact=None), lambda one: one, ControllerSearch.template.interface
        )
        search = ControllerSearch(plants, replace(specification, slack_factor=slack))
        found = search.run() if order is None else Reduction(search, search.run()).to(order)
        return output_design(found), found.design.gamma

    exact, disk = plant.sensed(integrands, weight, is_short=False), specification.disk
    if chain_length(plant.exact.delay) > SHORT_CHAIN:
        with fallback("The dead time is designed for as it is, and not by Padé", ConvergenceError):
            stand_in = plant.sensed(integrands, weight, is_short=True)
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
