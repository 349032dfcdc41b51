"""A second check for a design with lags, on a step test of several loops.

A few steps leave such a model sure of steady gains that can be out severalfold, as slow paths
between the loops pass for noise. The gain matrix may then have the wrong sign. A process model
shows those paths, so the loop must be stable on its plants too.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..data.block import Block
from ..identification.arx.regressors import Memory
from ..identification.process.adequacy import advantage_of_lags, unsuitability
from ..identification.process.order_search import Request
from ..identification.process.plausible import ProcessFinding
from ..identification.process.process_fit import ProcessFit
from ..identification.process.record import SHORTEST_RUN, Run, is_held
from ..problem.inputs.signals import Labels

# Where the validation model needs only so many terms, the state is measured, and no path is hidden.
_STATE_TERMS = 3
#: What is said where a loop fails this check.
SLOW_PATHS = (
    "From a few steps, a model with lags cannot show the slow paths between loops, so the loop was "
    'also tried on a process model. Use autotune, or method="process" without lags.'
)


@dataclass(frozen=True)
class StepCheck:
    """The process model is fitted only when a certificate would otherwise hold."""

    runs: Sequence[Run]
    lags: int
    confidence: float

    @classmethod
    def of(
        cls, block: Block, labels: Labels, memory: Memory, confidence: float
    ) -> "StepCheck | None":
        p, m = len(labels.measured), len(labels.controls)
        if min(p, m) < 2 or labels.disturbances or memory.terms <= _STATE_TERMS:
            return None
        whole = Run(block.signals[:p], block.signals[p:], np.ones(len(block.starts)))
        # An episode's last column has no control of its own.
        edges = np.append(np.flatnonzero(block.starts), len(block.starts)).tolist()
        runs = [
            whole.part(slice(start, end - 1))
            for start, end in itertools.pairwise(edges)
            if end - start > SHORTEST_RUN
        ]
        is_needed = is_held(runs) and not unsuitability(runs)
        return cls(runs, memory.lags, confidence) if is_needed else None

    @cached_property
    def finding(self) -> ProcessFinding | None:
        """None if the lags predict better, as where the plant rings."""
        fit = ProcessFit.of(self.runs, Request(), self.confidence)
        if advantage_of_lags(fit, self.lags) > 0:
            return None
        # Stability and margins do not depend on the sizes of the disturbances.
        return ProcessFinding(fit, np.ones(len(self.runs[0].u)), np.ones(len(fit.rows)))
