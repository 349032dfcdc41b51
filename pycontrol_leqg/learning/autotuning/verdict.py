"""What `autotune` says of its controller: the demands that it misses, and its certificate."""

import math

import numpy as np

from ...numerics.matrices import gram_factor
from ...problem.requirements import disk_keywords
from ...results.controller import Evidence
from ...results.margins import LoopMargins
from ...results.output_feedback import OutputDesign
from ...trust.certify import rounded_up
from ...trust.loops import Feedback
from ...trust.plausible_margins import plausible_margins
from .knobs import Demands, Score
from .rig import LoggedRig, Weights

# The plants' spread is tried at these shares, which take 1/share² times the samples.
_SHARES = 0.5, 0.3, 0.1


def shortfalls(design: OutputDesign, score: Score, demands: Demands, form: str | None) -> str:
    """Sentences on them. The margin is the exact one, and not the search's."""
    plants, texts = [checked.loop.sensed for checked in design.loops], []
    disk = LoopMargins(plants, design.checked.controller).disk
    if disk < demands.disk:
        texts.append(
            f"The best controller that was found has a disk margin of {disk:.3g} on the model, "
            "where "
            f"{demands.disk:.3g} was asked for. {disk_keywords(disk / 1.02)} can be had."
            + " Without form, an LEQG controller may have more."
            * bool(form)
        )
    if "noise" in score.unmet:
        texts.append(
            f"Noise moves a control {math.exp(score.missed['noise']):.3g} times as much as "
            "control_noise allows: no quieter loop was found with such margins."
        )
    if "speed" in score.unmet:
        texts.append("No loop as slow as response_time was found with such margins.")
    return " ".join(texts)


def evidence_for(
    rig: LoggedRig, design: OutputDesign, weights: Weights, disk: float, missed: str
) -> Evidence:
    """On the judge's own draws, which the search never saw."""
    judge, p, weight = rig.fitted.judge, len(rig.measured), rig.weight(weights)
    y, integrators, u = np.hsplit(gram_factor(weight), [p, p + len(rig.tracked)])
    feedback = Feedback.from_matrices(design.checked.controller, np.hstack([y, u, integrators]))

    def remarks(holds: bool) -> str:
        return " ".join(
            filter(None, [missed, "" if holds else _experiment(rig, feedback, disk / 2)])
        )

    return Evidence(
        rig.fitted.fit.operating_point(),
        judge.margin_certificate(feedback, disk / 2, remarks),
        judge.diagnostics,
        rig.model(np.zeros((0, p)), 0.0),
        rig.sizes,
        judge.shown_plants(),
    )


def _experiment(rig: LoggedRig, feedback: Feedback, disk: float) -> str:
    """More data is advised only if plants that lay closer together would give a certificate."""
    judge = rig.fitted.judge
    plants, noise = judge.other_plants(), judge.model.estimate.definite_noise
    for share in () if judge.diagnostics.troubles else _SHARES:
        closer = plants.shrunk(share, plants.center, noise)
        if plausible_margins(closer, feedback, judge.rank, judge.period).disk > disk:
            samples = rounded_up(judge.diagnostics.samples / share**2, 2)
            return (
                "The plants that fit the data differ too much. Record again, with steps up and "
                "down "
                "added to each control, each held until the signals settle. Make the steps "
                f"{1 / share:.2g} times as large as in this log, or record {samples:,.0f} samples."
            )
    if judge.diagnostics.troubles:
        return "Then record again, with steps up and down added to each control."
    return "More data would not give this loop that margin. Ask for less, or sample faster."
