"""What `autotune` says of its controller: the constraints that it misses, and its certificate."""

import math

import numpy as np

from ...numerics.matrices import gram_factor
from ...problem.inputs.requirements import disk_keywords
from ...results.evidence import Evidence
from ...results.margins import Margins
from ...results.output_feedback import OutputDesign
from ...trust.certifier import rounded_up
from ...trust.feedback import Feedback
from .log_problem import LogTuningProblem
from .parameter_search import Constraints, Score
from .tuning_problem import Weights

# The plants' spread is tried at these shares, which take 1/share² times the samples.
_SHARES = 0.5, 0.3, 0.1


def violation_warning(
    margins: Margins, score: Score, constraints: Constraints, form: str | None
) -> str:
    """Sentences on them. The `margins` are exact, and not the search's."""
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


def evidence_for(
    task: LogTuningProblem,
    design: OutputDesign,
    weights: Weights,
    disks: tuple[float, float],
    missed: str,
) -> Evidence:
    """On the certifier's own plant samples, which the search never saw. The `disks` are the margin
    that was asked for, and that on the model.
    """
    needed, nominal = disks[0] / 2, disks[1]
    certifier, p = task.certifier, len(task.measured)
    feedback = Feedback(design.checked.controller, gram_factor(task.weight(weights)), task.tracked)

    def remarks(holds: bool, bound: float) -> str:
        # No data can mend a margin that the model itself lacks.
        advice = "" if holds or nominal < needed else _experiment(task, feedback, needed)
        return f"{missed} {advice}".strip()

    return Evidence(
        task.fitted.fit.operating_point(),
        certifier.certificate(feedback, remarks, needed),
        certifier.diagnostics,
        task.model(np.zeros((0, p)), 0.0),
        task.sizes,
        certifier.shown_plants(),
    )


def _experiment(task: LogTuningProblem, feedback: Feedback, disk: float) -> str:
    """Its size is that by which the plants would have to close in on the validation model."""
    certifier = task.certifier
    if certifier.diagnostics.troubles:
        return "Then record again, with steps up and down added to each control."
    plants, noise = certifier.other_plants(), certifier.model.estimate.definite_noise

    def would_hold(share: float) -> bool:
        closer = plants.shrunk(share, plants.center, noise)
        return feedback.margins(closer, certifier.rank, certifier.period).disk > disk

    share = next(filter(would_hold, _SHARES[:-1]), _SHARES[-1])
    samples = rounded_up(certifier.diagnostics.samples / share**2, 2)
    return (
        "The plants that fit the data differ too much. Record again, with steps up and down added "
        "to each control, each held until the signals settle. Make the steps at least "
        f"{1 / share:.2g} times as large as in this log, or record {samples:,.0f} samples."
    )
