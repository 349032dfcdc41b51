"""The words of `autotune` on its controller: any missed constraints, and the certificate."""

import math

from ..certification.certifier import Certifier, rounded_up
from ..certification.feedback import Feedback
from ..numerics.matrices import Matrices, gram_factor
from ..problem.inputs.requirements import disk_keywords
from ..results.evidence import Evidence
from ..results.margins import Margins
from .log_problem import LogTuningProblem
from .parameter_search import Constraints, Score
from .tuning_problem import Weights


def violation_warning(
    margins: Margins, score: Score, constraints: Constraints, form: str | None
) -> str:
    """Return sentences on each missed constraint, by the exact `margins`."""
    texts, disk = [], margins.disk
    if constraints.sensitivity < math.inf and margins.sensitivity > constraints.sensitivity:
        texts.append(
            f"The best controller that was found has a peak sensitivity of "
            f"{margins.sensitivity:.4g}"
            f" on the model, where {constraints.sensitivity:.3g} was asked for. "
            f"max_sensitivity={rounded_up(1.02 * margins.sensitivity, 3):.3g} can be had."
        )
    elif disk < constraints.disk:
        texts.append(
            f"The best controller that was found has a disk margin of {disk:.3g} on the model, "
            f"where {constraints.disk:.3g} was asked for. {disk_keywords(disk / 1.02)} can be had."
            + " Without form, an LEQG controller may have more."
            * bool(form)
        )
    if "noise" in score.violated:
        texts.append(
            f"Noise moves a control {math.exp(score.violations['noise']):.3g} times as much as "
            "control_noise allows: no quieter loop was found with such margins."
        )
    if "speed" in score.violated:
        texts.append("No loop as slow as response_time was found with such margins.")
    return " ".join(texts)


def cost_of_caution(score: Score, quickest: Score) -> str:
    ratio = math.exp(score.value - quickest.value)
    return (
        f"the quickest was not certified; this one has {ratio:.3g} times its IAE after a load step"
    )


def evidence_for(
    task: LogTuningProblem,
    controller: Matrices,
    weights: Weights,
    disks: tuple[float, float],
    missed: str,
) -> Evidence:
    """Certify a controller. The `disks` are the margin asked for, and that on the model."""
    needed, nominal = disks[0] / 2, disks[1]
    feedback = Feedback(controller, gram_factor(task.weight(weights)), task.tracked)

    def remarks(holds: bool, bound: float) -> str:
        # No data can mend a margin that the model itself lacks.
        if holds or nominal < needed:
            return missed
        advice = "Then record again, with steps up and down added to each control."
        if not task.model.diagnostics.failed_checks:
            advice = _better_experiment(task.certifier, feedback, needed)
        return f"{missed} {advice}".strip()

    certificate = task.certifier.certificate(feedback, remarks, needed)
    return task.certifier.evidence(certificate, task.plant.system)


def _better_experiment(certifier: Certifier, feedback: Feedback, disk: float) -> str:
    """Say what to record, for that loop to be certified with that margin."""
    factor = certifier.model.narrowing(
        lambda plants: feedback.margins(plants, certifier.rank, certifier.period).disk > disk,
        certifier.other_plants(),
    )
    samples = certifier.model.diagnostics.samples
    return (
        "The plants that fit the data differ too much. Record again for "
        f"{rounded_up(samples * factor**2, 2):,.0f} samples, where this log has {samples:,}. Add "
        "steps of the present size to each control, up and down, and hold each until the signals "
        "settle."
    )
