"""The rule that the plausible plants include every account which the log does not rule out.

| account | if it stands |
| --- | --- |
| The signal drifts, and the controls do nothing | No controller suits that plant: no certificate. |
| The plant rested under other controls | Even the sign is in doubt: no certificate. |
| The misfit is dynamics, and not noise | No certificate on this model. |
| The model is the controller's inverse | A log with no excitation gets no certificate. |
| The optional resonance is a disturbance | Half of the plausible plants lack it. |
| The gain differs from step to step | The plausible plants have each of those gains. |
| The actuator clipped, or had backlash | The models are fitted to what the plant got. |
| The sensor stuck, or jumped | The log is cut there. |

A signal may also have moved at any time between two readings, so `data/reading` keeps only those.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...certification.checks.log_checks import uneven_gain
from ...data.block import Mask
from ...data.episode import Episode
from ...numerics.matrices import Array
from ...problem.inputs.signals import Labels
from ...results.diagnostics import Finding
from ..process.order_search import Request
from ..process.process_fit import ProcessFit
from ..process.record import is_held, liveliest, longest_runs, runs_of
from .actuator import backlash, clipping
from .drift import missing_response
from .earlier_input import earlier_controls
from .laguerre import MOST_ROWS
from .ringing import rings_again
from .sensor import jump_rows, stuck_rows
from .uneven_steps import gain_ranges

#: The model error of the plausible plants carries a misfit of up to this share of a signal's size.
CARRIED_MISFIT = 0.15


def with_open_accounts(fit: ProcessFit) -> ProcessFit:
    """Keep each fit without the optional resonance, unless the log rules it out."""
    rows = [
        replace(row, plain=None) if row.plain and rings_again(row, row.plain) else row
        for row in fit.rows
    ]
    return replace(fit, rows=rows)


def open_accounts(
    fit: ProcessFit, labels: Labels, is_step_test: bool, missed: Array
) -> Iterator[Finding]:
    """Yield a finding for each account that the fit's own plausible plants do not cover.

    An ARX model explains the `missed` share of each signal's variance more than the fit.
    """
    misfit = _misfit(fit, labels, missed)
    # Any account would improve on a model with too few poles, so they meet one with enough.
    if any(row.free for row in fit.rows):
        rows = [row.free or row for row in fit.rows]
        fit = replace(fit, rows=rows, request=Request(delays=fit.request.delays))
    if (controls := earlier_controls(fit)) is not None:
        value = ", ".join(f"{one:.6g}" for one in controls)
        value = f"[{value}]" if len(controls) > 1 else value
        yield Finding(
            "unknown start",
            "The log may start in the middle of a step or a pulse. If the plant rested under other "
            f"controls before the first row, load it with initial_inputs={value}, which fits. If "
            "it rested under those of the first row, give those.",
            misleads=True,
        )
    elif text := missing_response(fit, labels):
        yield Finding("no answer", text, misleads=True)
    elif misfit:
        yield Finding("misfit", misfit, misleads=True)
    if is_step_test:
        cause = "The plant's gain changes from step to step."
        remedy = "Use smaller steps, round one operating point."
        yield from uneven_gain("changing gain", cause, gain_ranges(fit), labels, remedy)


def _misfit(fit: ProcessFit, labels: Labels, missed: Array) -> str | None:
    for signal, row in enumerate(fit.rows):
        if (share := max(row.misfit, math.sqrt(max(missed[signal], 0)))) > CARRIED_MISFIT:
            return (
                f"The process model misses {share:.0%} of {labels.measured[signal]!r} that the "
                "controls explain, so the plant has more dynamics, or was disturbed. Record again "
                "with dither or quick random steps, which let an ARX model be fitted."
            )
    return None


def corrected(
    episodes: Sequence[Episode], labels: Labels
) -> tuple[Sequence[Episode], list[Finding]]:
    """Return the episodes as the plant met them, with a finding for each change."""
    findings = []
    for signal, name in enumerate(labels.measured):
        ys = [one.measured[signal] for one in episodes]
        marks = [stuck_rows(y) for y in ys]
        if not any(map(np.any, marks)):
            marks = [jump_rows(y, one.controls) for y, one in zip(ys, episodes, strict=True)]
        if count := sum(map(np.count_nonzero, marks)):
            episodes = [part for pair in zip(episodes, marks, strict=True) for part in _cut(*pair)]
            text = (
                f"{name!r} is stuck or jumps in {count} row(s), so the log was cut there. Check "
                "its sensor, and keep the signal within the sensor's range."
            )
            findings.append(Finding("sensor fault", text))
    runs = runs_of(episodes)
    # Under held controls, a limit cannot be told from any other change of gain.
    account = backlash if is_held(runs) else clipping
    runs = liveliest(longest_runs(runs), MOST_ROWS)
    # With several controls, one can make up for what so small a model misses of another.
    if len(labels.controls) == 1 and runs and (fault := account(runs)):
        episodes = [replace(one, controls=fault.applied(one.controls[0])[None]) for one in episodes]
        text = f"{labels.controls[0]!r} {fault.phrase}, which the fit allows for. {fault.remedy}"
        findings.append(Finding("nonlinear", text, gains=np.array([fault.gains])))
    return episodes, findings


def _cut(episode: Episode, is_left_out: Mask) -> Iterator[Episode]:
    edges = np.flatnonzero(np.diff(is_left_out, prepend=True, append=True))
    for start, end in edges.reshape(-1, 2).tolist():
        yield episode.part(start, end, None if start else episode.gap)
