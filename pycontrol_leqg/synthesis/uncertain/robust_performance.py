"""A controller that meets its bound under unmodelled dynamics, which is μ-synthesis.

A D-K iteration finds a start. The descent then moves the controller and the scales together, which
goes on where that iteration creeps.
"""

import contextlib
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...errors import (
    ConvergenceError,
    InfeasibleError,
    LEQGError,
    NotFoundError,
    fallback,
)
from ...loop.quick_norm import peak_gain
from ...numerics.matrices import Array, Matrices, largest_gains
from ...numerics.structured_gain import Blocks
from ...problem.checked_loop import CheckedLoop, checked_loop
from ...problem.closed_loop import ClosedLoop
from ...problem.inputs.requirements import UNBOUNDED, RequestedGamma
from ...problem.plants import Member, Plants
from ...problem.sensing import SensedProblem
from ...problem.uncertainty import UncertainProblem
from ...results.output_feedback import OutputDesign
from ...results.scaling_history import ScalingHistory
from ..output.output_solver import OutputSolver
from ..output.truncation import Balanced, fewest_states
from ..tuning.barrier import Goal, Iterate, admits
from ..tuning.templates import Start
from ..tuning.tuned_design import BestReached, Specification, minimized, require_tunable
from ..tuning.tuner import Tuner
from .margin_game import size_ceiling
from .robust_controller import ControllerResult, ControllerSearch, balanced_start, start_of
from .robust_search import ADVISED, LOCAL, SearchResult
from .scaled_game import Samples, scaled_problem

# A scale has two second-order sections if Δ has up to this many signals. Each adds states.
_FEW_SIGNALS = 6
# It has one up to this many, and is a constant beyond.
_MANY_SIGNALS = 16
# The D-K iteration has so many steps with constant scales, which are cheap.
_CONSTANT_STEPS = 1
# It has at most so many in all.
_MAX_STEPS = 8
# It ends when a step takes less than this share off the worst-case gain, as the descent is then
# quicker.
_RELATIVE_TOLERANCE = 0.08
# Its controller is the one for this multiple of γ∞, which keeps the poles moderate.
_BACK_OFF = 1.005
# While no loop is robustly stable, γ grows by this factor at each step.
_RELAXED = 4.0
# States are dropped before the descent, as long as the scaled norm rises by less than this factor.
_TRIMMED = 1.01
# A start's scales are fitted, so its proved bound may be this factor above its estimate.
_LOST = 1.05
# On the way to a finite bound, stability is sought for this multiple of the uncertainty.
_SLACK_FACTOR = 1.2
# The cost then comes in at this bound, so high that it barely counts.
_NEGLIGIBLE_COST_BOUND = 1e30


class _Step(NamedTuple):
    """The `design` of a K step on the scaled problem, and its estimated worst-case gain."""

    gamma: float
    design: OutputDesign


class PerformanceSearch(ControllerSearch):
    """The search for robust performance, whose `plants` hold the nominal problem."""

    def __init__(
        self,
        uncertain: UncertainProblem,
        plants: Plants[SensedProblem],
        specification: Specification,
    ) -> None:
        super().__init__(plants, specification)
        self._uncertain, signals = uncertain, sum(map(len, uncertain.blocks))
        self._sections = (signals <= _FEW_SIGNALS) + (signals <= _MANY_SIGNALS)
        self._states = uncertain.whole.hidden + 2 * self._sections * signals
        self.scope = "gamma holds under the stated uncertainty; the other figures are without it"
        self._gammas: list[float] = []
        self._steps_to_full: int | None = None
        # The scaled loop that proved each gain, by the gain's bytes.
        self._proved: dict[bytes, tuple[Iterate, CheckedLoop]] = {}

    @property
    def is_plain(self) -> bool:
        return False

    def _channel(self, gamma: float) -> tuple[SensedProblem, Blocks]:
        """Return the problem and the blocks for a bound. An infinite γ leaves the cost out."""
        uncertain = self._uncertain
        if gamma == math.inf:
            return uncertain.for_stability, uncertain.blocks
        return uncertain.whole, uncertain.with_performance

    def _scaled(self, scales: Array, gamma: float) -> SensedProblem:
        """Return the scaled problem, on which a norm below one proves robust stability and γ."""
        sensed, blocks = self._channel(gamma)
        rows = np.where(blocks.rows < self._uncertain.blocks.number, 1.0, 1 / gamma)
        return scaled_problem(sensed, blocks, scales, rows)

    def _samples(self, controller: Matrices, gamma: float) -> Samples:
        sensed, blocks = self._channel(gamma)
        return Samples.of(sensed, controller, blocks, len(self._uncertain.blocks.rows))

    def _controller(self, K: Array) -> Matrices:
        return self.template.controller(self._uncertain.nominal, K)

    def _tuner(self, K: Array, gamma: float) -> Tuner:
        template, nominal, (sensed, blocks) = (
            self.template,
            self._uncertain.nominal,
            self._channel(gamma),
        )
        finite, rows = template.has_finite_cost(nominal, K), len(self._uncertain.blocks.rows)
        robust = replace(template.nominal(sensed, K), blocks=blocks, uncertain=rows)
        free = template.free([nominal], K, finite)
        return Tuner(
            Goal([template.nominal(nominal, K)], [robust], free, finite), self.specification.tick
        )

    def run(self) -> ControllerResult:
        nominal, bound = self._uncertain.nominal, self.specification.bound
        require_tunable([2 * self._states + len(nominal.integrands)], 0)
        with _without_uncertainty():
            optimum = self.optimum(nominal, bound if not bound.relative else UNBOUNDED)
        if not bound.relative or bound.value == math.inf:
            samples = self._samples(self._controller(optimum.gain.K), optimum.gamma)
            fitted = samples.fitted_scales(optimum.gamma, self._sections)
            if self._proves(Iterate(optimum.gain.K, (fitted,), optimum.gamma, 1.0), optimum.gamma):
                return SearchResult(optimum, self.plants.members, True)
        best, found = BestReached(False), None
        for start, scales, gamma in self._starts_in_turn():
            outcome = self._tuned(start, scales, gamma, bound)
            if not isinstance(outcome, BestReached):
                found = min(filter(None, (found, outcome)), key=self.rank)
                # Where the tuning lost what its start had reached, another start may do better.
                if not bound.relative or found.design.gamma <= _LOST * bound.value * gamma:
                    break
                continue
            best = max(best, outcome)
            if best.inverse_gamma:
                break
        if found := self._or_low_gain(start, found, bound):
            return found
        raise self._refusal_for(best)

    def _or_low_gain(
        self, like: Start, found: ControllerResult | None, bound: RequestedGamma
    ) -> ControllerResult | None:
        """Tune a low gain too, which costs nothing to find, unless what was `found` is better."""
        level = bound.value if found is None else found.design.gamma
        if found is not None and not (bound.relative and level < math.inf):
            simple = self.low_gain(
                like, self.plants.members, replace(self.specification, bound=bound), found
            )
            gains = [] if simple is None else [simple.K]
        else:
            level = level / bound.value if found else math.inf if bound.relative else level
            gains = list(self.template.low_gains(self._uncertain.nominal, like.K))
        for K in gains:
            norm = ClosedLoop(self._uncertain.nominal, self._controller(K)).sweep.norm
            samples = self._samples(self._controller(K), 1.0) if norm < level else None
            if samples is None or not (worst := samples.worst_gain(2 * norm)) < level:
                continue
            scales = samples.fitted_scales(worst, self._sections)
            other = self._tuned(
                like._replace(K=K), scales if bound.value < math.inf else None, worst, bound
            )
            if not isinstance(other, BestReached):
                return min(filter(None, (found, other)), key=self.rank)
        return found

    def _starts_in_turn(self) -> Iterator[tuple[Start, Array | None, float]]:
        """Yield each start, with any scales that suit it, and the γ at which they do."""
        if self.specification.bound.value == math.inf:
            yield self._mean_optimum(), None, math.inf
        if self._best_step is not None:
            yield self._trimmed(self._best_step)
        if self.specification.bound.value < math.inf:
            yield self._mean_optimum(), None, math.inf

    def _mean_optimum(self) -> Start:
        """Return the LQG controller, with the weights' states among its own."""
        blocks, whole = self._uncertain.blocks, self._uncertain.whole
        solver = OutputSolver(
            whole.part(slice(len(blocks.rows), None), slice(len(blocks.columns), None))
        )
        return balanced_start(solver.described(solver.solve(math.inf)))

    @cached_property
    def _best_step(self) -> _Step | None:
        """The best step of the D-K iteration, in which each divides the cost by the latest gain."""
        steps, lqg = [], self.optimum(self._uncertain.nominal, UNBOUNDED).proofs[0]
        # The first γ is not the one asked for, so that a bound that is advised is reached.
        gamma = 2 * lqg.hinf_norm() or 1.0
        # Scales of one suit a problem in good units, and those of LQG's loop one in any.
        fitted = self._samples(lqg.controller, gamma).fitted_scales(gamma, 0)
        choices = [np.zeros_like(fitted), fitted]
        for count in range(1, _MAX_STEPS + 1):
            tried = filter(None, (self._k_step(scales, gamma) for scales in choices))
            if (best := min(tried, key=lambda pair: pair[0].gamma, default=None)) is None:
                break
            (step, samples), last = best, min(self._gammas, default=math.inf)
            self._gammas.append(worst := step.gamma)
            steps.append(step)
            if count > _CONSTANT_STEPS + 1 and math.inf > worst > (1 - _RELATIVE_TOLERANCE) * last:
                break
            gamma = worst if worst < math.inf else _RELAXED * gamma
            choices = [samples.fitted_scales(gamma, self._sections * (count >= _CONSTANT_STEPS))]
        return min(reversed(steps), key=lambda step: step.gamma, default=None)

    def _k_step(self, scales: Array, gamma: float) -> tuple[_Step, Samples] | None:
        self.specification.tick()
        with fallback("A K step failed", LEQGError):
            solver = OutputSolver(self._scaled(scales, gamma))
            design = solver.described(solver.solve(_BACK_OFF * solver.bracket(_BACK_OFF - 1).upper))
            samples = self._samples(design.checked.controller, gamma)
            return _Step(samples.worst_gain(gamma), design), samples
        return None

    def _trimmed(self, step: _Step) -> tuple[Start, Array | None, float]:
        design, start = step.design, balanced_start(step.design)
        with fallback("The start could not be reduced, and is tuned whole", ConvergenceError):
            balanced, bound = Balanced(design), _TRIMMED * design.checked.gamma

            def truncated(size: int) -> Start | None:
                small = start_of(balanced.systems(size)[0], design)
                # A start needs no proof.
                loop = ClosedLoop(design.sensed, self._controller(small.K)).problem.stated
                output = np.hsplit(loop.cost_output, [loop.n])
                norm = peak_gain(loop.A, loop.G, output[0], output[1], not loop.continuous)[0]
                return small if norm < bound else None

            least = min(self._uncertain.whole.hidden, balanced.size)
            start = fewest_states(truncated, range(least, balanced.size + 1)) or start
        if step.gamma == math.inf or self.specification.bound.value == math.inf:
            return start, None, math.inf
        samples = self._samples(self._controller(start.K), step.gamma)
        return start, samples.fitted_scales(step.gamma, self._sections), step.gamma

    def _tuned(
        self, start: Start, scales: Array | None, gamma: float, bound: RequestedGamma
    ) -> ControllerResult | BestReached:
        """Tune a start, from any `scales` that about suit it at `gamma`."""
        tuner, iterate = self._tuner(start.K, bound.value), None
        if scales is not None:
            iterate = self._lowered(tuner, Iterate(start.K, (scales,), gamma, 1.0), bound)
        if iterate is None:
            iterate = self._robustly_stable(start.K, bound.value < math.inf)
            if iterate is None or iterate.size < 1:
                return BestReached(iterate is not None, 0.0 if iterate is None else iterate.size)
            if bound.value < math.inf:
                iterate = self._lowered(tuner, self._with_performance(iterate), bound)
        if iterate is None:
            return BestReached(True, 1.0)
        self._gammas.append(iterate.gamma)
        if iterate.gamma > bound.value and not bound.relative:
            return BestReached(True, 1.0, 1 / iterate.gamma)
        gamma = bound.value * iterate.gamma if bound.relative else bound.value

        def proofs(iterate: Iterate) -> list[CheckedLoop] | None:
            nominal = self.template.checked(self._uncertain.nominal, iterate.K, gamma)
            return [nominal] if nominal and self._proves(iterate, gamma) else None

        design = minimized(tuner, replace(iterate, gamma=gamma), proofs, start, gamma)
        return (
            BestReached(True, 1.0) if design is None else SearchResult(design, self.plants.members)
        )

    def _lowered(self, tuner: Tuner, iterate: Iterate, bound: RequestedGamma) -> Iterate | None:
        return tuner.reached(iterate, "gamma", None if bound.relative else bound.value)

    def _robustly_stable(self, K: Array, with_slack: bool) -> Iterate | None:
        """Tune towards robust stability. A finite bound needs some slack beyond the stated size."""
        tuner = self._tuner(K, math.inf)
        if (stable := tuner.stabilized(K)) is None:
            return None
        scales = self._samples(self._controller(stable), math.inf).fitted_scales(1, self._sections)
        size = _SLACK_FACTOR if with_slack else 1.0
        found = tuner.reached(Iterate(stable, (scales,), size=1.0), "size", size)
        return found and replace(found, size=min(found.size, 1.0))

    def _with_performance(self, iterate: Iterate) -> Iterate:
        """Extend a robustly stable loop's scales by a block for the cost that barely counts."""
        samples = self._samples(self._controller(iterate.K), 1.0)
        scales = np.pad(iterate.scales[0], ((0, 1), (0, 0)))
        scales = np.pad(scales, ((0, 0), (0, 1 + 4 * self._sections - scales.shape[1])))
        # Equal zeros and poles, where the loop is most active, are ready to be moved apart.
        idle = ~scales[:, 1:].any(axis=1)
        scales[idle, 1::2] = np.log(np.median(samples.frequencies))
        rows, columns = (len(side) for side in self._uncertain.blocks)
        leak = largest_gains(samples.values[:, :rows, columns:]).max()
        tuner, best = self._tuner(iterate.K, 1.0), iterate
        for factor in 10.0 ** np.arange(7):
            lifted = scales.copy()
            lifted[:, 0] += math.log(factor * (leak or 1.0))
            best = Iterate(iterate.K, (lifted,), 1.0, 1.0)
            if admits(tuner.goal, replace(best, gamma=_NEGLIGIBLE_COST_BOUND)):
                break
        return best

    def _proves(self, iterate: Iterate, gamma: float) -> bool:
        loop = ClosedLoop(self._scaled(iterate.scales[0], gamma), self._controller(iterate.K))
        checked = checked_loop(loop, 1.0)
        if checked is not None:
            self._proved[iterate.K.tobytes()] = iterate, checked
        return checked is not None

    def _refusal_for(self, best: BestReached) -> LEQGError:
        if best.stable and best.disk < 1:
            ceiling = size_ceiling(self._uncertain.for_stability, self._uncertain.blocks)
            proof = LOCAL
            if best.disk <= ceiling < 1:
                proof = f"It is proved that none stands more than {ceiling:.1%}."
            return (NotFoundError if proof is LOCAL else InfeasibleError)(
                "No controller was found that keeps the loop stable under this uncertainty. The "
                f"best stands {best.disk:.1%} of it. {proof} Multiply the uncertainty by "
                f"{ADVISED**2 * best.disk:.3g} or less, with gamma=inf or relative_gamma."
            )
        if not best.inverse_gamma:
            return ConvergenceError(
                "No controller could be verified under this uncertainty. The scaled loop is too "
                "ill-conditioned for double precision."
            )
        return NotFoundError(
            f"No controller was found that meets gamma = {self.specification.bound.value:.6g} "
            "under this "
            f"uncertainty: the best bound is {1 / best.inverse_gamma:.6g}. {LOCAL} Use "
            "relative_gamma (say 1.05).",
            1 / best.inverse_gamma,
        )

    def to_reduce(self, full: ControllerResult) -> OutputDesign:
        """Return the scaled loop, so that a state counts by what it does there."""
        self._full, checked = self._proved[full.design.gain.K.tobytes()]
        design, self._steps_to_full = super().to_reduce(full), len(self._gammas)
        return replace(design, sensed=checked.loop.sensed, checked=checked)

    def meets_specification(self, plant: SensedProblem, K: Array) -> bool:
        return self._proves(replace(self._full, K=K), self._full.gamma)

    def from_starts(
        self,
        starts: Iterable[Start],
        members: Sequence[Member[SensedProblem]],
        specification: Specification,
        best: BestReached = BestReached(False),  # noqa: B008
    ) -> ControllerResult | BestReached:
        """Tune truncations of the full controller, starting with its scales."""
        scales = self._full.scales[0] if self._full.gamma < math.inf else None
        bound = RequestedGamma(self._full.gamma, False)
        for start in (starts := list(starts)):
            found = self._tuned(start, scales, self._full.gamma, bound)
            if not isinstance(found, BestReached):
                return self._or_low_gain(start, found, bound) or found
        return self._or_low_gain(starts[0], None, bound) or best

    def history(self, found: ControllerResult) -> ScalingHistory:
        design = found.design
        response = self._proved[design.gain.K.tobytes()][1].loop.sweep.response
        grid, dt = response.grid[1:], self._uncertain.nominal.problem.dt
        gains = largest_gains(response(grid)[0])
        return ScalingHistory(
            np.array(self._gammas[: self._steps_to_full]), grid / (dt or 1.0), gains
        )


@contextlib.contextmanager
def _without_uncertainty() -> Iterator[None]:
    try:
        yield
    except InfeasibleError as error:
        raise InfeasibleError(f"Even with no uncertainty: {error}", error.gamma_min) from None
