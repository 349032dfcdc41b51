"""Checks on a log for faults that would make a linear model of it mislead."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.optimize
from scipy.ndimage import median_filter

from ...data.block import Block
from ...identification.arx.regressors import Memory
from ...numerics.matrices import TINY, Array
from ...problem.inputs.signals import Labels
from ...results.diagnostics import SIGNIFICANCE, Finding
from .added_regressors import AHEAD, Baseline
from .hidden_state import hidden_state

# A control is excited if this share of its variance is its own,
_OWN_VARIANCE = 0.03
# or if what is its own comes in steps, and so has this excess kurtosis.
_STEPPED = 3.0
# Its own past leaves less than this share of a smooth input,
_ROUNDED = 1e-5
# and more than this share of a white one.
_WHITE = 0.97
# An input follows the measurements if they explain all but this share of what is new in it.
_FOLLOWING = 0.3
# A response counts as early if this share of its peak comes before the input.
_EARLY = 0.02
# An effect is reported if it is this share of the control's own, as less changes no margin much.
_MATTERS = 0.1
# A tone is reported if it is this share of the signal's size.
_AUDIBLE = 0.02
# A control's gain is measured between these quantiles of it,
_KNOTS = (0.2, 0.4, 0.6, 0.8)
# and in at most so many stretches of the log.
_STRETCHES = 4
# A gain's departure from one counts for what is left after this many standard errors.
_DOUBT = 2.0
# The plausible plants' gains go no lower than this, as no loop works at a gain of zero.
_LOWEST_GAIN = 0.25
# They are spread by at most this share for a bend that is not plainly in the control's own gain.
_MAX_BEND = 0.25
# Two knots are at least this share of the control's standard deviation apart.
_NARROWEST = 0.3
# With fewer samples, the tests of the gain raise false alarms.
_MIN_SAMPLES = 200
# A tone stands this many times above the spectrum round it, which noise all but never does.
_PROMINENT = 20.0
# It lasts at least so many periods, or it could be the plant's own motion.
_PERIODS = 8
# In each half of the run it has at least this share of its size in the other, as ringing does not.
_STEADY = 0.4
# The test for an early response needs a move that is not foreseen, of this share of the control's
# standard deviation. Without one, later controls follow from earlier ones.
_UNFORESEEN = 0.05
# An interpolated signal's bends change sign this many times as often as the controls move.
_CORNERS = 3
# Its usual bend is under this share of their root mean square,
_STRAIGHT = 0.1
# and each one's correlation with the next is in this range.
_LONE_BENDS = -0.2, 0.6

_LATE = "smoothed or late"
_INPUTS_FIRST = (
    "Load the log with inputs_first=True, which mends that. Each control was applied before the "
    "measurement in its row, or the plant has direct feedthrough, or a filter looked one row ahead."
)
_RAW_SIGNAL = (
    "Either it was smoothed by a filter that looks ahead, or the control is logged late. Fit the "
    "raw signal, with each control in the row of the measurement that came just before it."
)


def check_state_log(block: Block, labels: Labels) -> tuple[Finding, ...]:
    """Check a log of the whole state. Its plausible plants show a lack of excitation themselves."""
    if hidden := hidden_state(block, labels):
        return hidden
    baseline = Baseline.of(block, len(labels.measured), Memory(1), least_lags=1)
    return _Checks(baseline, labels).uneven() if baseline and baseline.noisy.any() else ()


def check_log(block: Block, labels: Labels, validation: Memory) -> tuple[Finding, ...]:
    """Return the findings of a log. Each test raises a false alarm in about one log of 1,000."""
    findings = tuple(_interpolated(block, labels))[:1] or _findings(block, labels, validation)
    if not findings or findings[0].name != _LATE:
        return findings
    p, signals = len(labels.measured), block.signals.copy()
    signals[p:, :-1] = np.where(block.starts[1:], signals[p:, :-1], signals[p:, 1:])
    is_mended = not any(
        one.misleads for one in _findings(replace(block, signals=signals), labels, validation)
    )
    advice = _INPUTS_FIRST if is_mended else _RAW_SIGNAL
    return (replace(findings[0], text=f"{findings[0].text} {advice}"),)


def _interpolated(block: Block, labels: Labels) -> Iterator[Finding]:
    """Yield a finding for each signal that runs straight between many more corners than moves."""
    p, inside = len(labels.measured), block.age[2:] >= 2
    moves = np.count_nonzero(np.diff(block.signals[p:]).any(axis=0))
    for name, bends in zip(labels.measured, np.diff(block.signals[:p], 2)[:, inside], strict=True):
        size = math.sqrt(bends @ bends / max(len(bends), 1))
        turns = np.count_nonzero(np.diff(np.sign(bends[np.abs(bends) > size / 2])))
        if turns <= _CORNERS * (moves + 1) or np.median(np.abs(bends)) > _STRAIGHT * size:
            continue
        # The bends of noise and of counts undo each other, and those of a smooth signal go on.
        if _LONE_BENDS[0] < bends[1:] @ bends[:-1] / (bends @ bends) < _LONE_BENDS[1]:
            yield Finding(
                "interpolated",
                f"{name!r} runs straight between its readings, so it was interpolated, which hides "
                "dead time. Load only the readings, with NaN between them and resample=True.",
                misleads=True,
            )


def _findings(block: Block, labels: Labels, validation: Memory) -> tuple[Finding, ...]:
    baseline = Baseline.of(block, len(labels.measured), validation)
    if baseline is None or not baseline.noisy.any():
        return ()
    checks = _Checks(baseline, labels)
    # Each of these also upsets the tests that follow it.
    for check in (checks.unexcited, checks.anticipating, checks.tone):
        if finding := next(check(), None):
            return (finding,)
    return checks.uneven()


class _Checks:
    def __init__(self, baseline: Baseline, labels: Labels) -> None:
        self._baseline, self._labels, self._p = baseline, labels, baseline.p
        self._signals, self._columns = baseline.signals, baseline.columns
        self._targets = np.flatnonzero(baseline.noisy).tolist()
        self._controls = list(enumerate(labels.controls, start=self._p))
        self._significant = SIGNIFICANCE / len(self._targets) / len(self._controls)
        self._innovations = {row: self._innovations_of(row) for row, _ in self._controls}
        self._effects = {row: baseline.effect(self._signals[row], row) for row, _ in self._controls}

    def _clearest(self, row: int) -> int:
        """Return the measured signal in which that control's effect is furthest above the noise."""
        noise = self._baseline.residuals[:, self._targets].std(axis=0)
        return int(
            self._targets[np.argmax(self._effects[row][:, self._targets].std(axis=0) / noise)]
        )

    def _innovations_of(self, row: int) -> Array:
        """Return what a control's own past leaves unexplained, over its standard deviation."""
        steps = np.arange(self._baseline.memory.lags + 1)
        u, *past = self._signals[row, self._columns - steps[:, None]]
        X = np.column_stack([np.ones(len(u)), *past])
        left: Array = (u - X @ np.linalg.lstsq(X, u, rcond=None)[0]) / math.sqrt(u.var() + TINY)
        return left

    def _is_plainly_open_loop(self, row: int, own_share: float) -> bool:
        """Whether a control is held or white, and no static feedback explains it as well."""
        u, y = self._signals[row, self._columns], self._signals[: self._p, self._columns].T
        is_held = np.mean(u == self._signals[row, self._columns - 1]) > 0.5
        left = u - y @ np.linalg.lstsq(y, u, rcond=None)[0]
        return bool(
            (is_held or self._innovations[row].var() > _WHITE)
            and left.var() > 2 * own_share * u.var()
        )

    def _late(self, signal: int, control: str) -> Finding:
        text = f"{self._labels.measured[signal]!r} responds to {control!r} before that is applied."
        return Finding(_LATE, text, misleads=True)

    def unexcited(self) -> Iterator[Finding]:
        baseline, targets = self._baseline, self._targets
        present, factor = np.linalg.qr(baseline.residuals[:, targets])
        noise = min(baseline.residuals[:, k].var() / self._signals[k].var() for k in targets)
        for row, name in self._controls:
            u = self._signals[row, self._columns]
            new = baseline.unexplained(u)
            own = new - present @ (present.T @ new)
            share = own.var() / (u.var() + TINY)
            is_explained = share < _FOLLOWING * self._innovations[row].var()
            if is_explained and self._is_plainly_open_loop(row, share):
                yield self._late(self._clearest(row), name)
            # The rounding of a smooth input is too small for a fit to lean on.
            is_smooth = self._innovations[row].var() < _ROUNDED and share * len(u) < noise
            is_stepped = np.mean(own**4) > (3 + _STEPPED) * own.var() ** 2
            # Noise in the logging cannot seem to move the next sample more than all the noise does.
            effect = np.linalg.lstsq(factor.T, baseline.coefficients[0, row, targets], None)[0]
            is_felt = (
                self._innovations[row].var() > _OWN_VARIANCE and (effect @ effect) * (own @ own) > 1
            )
            if share < _OWN_VARIANCE and not (is_stepped or is_smooth or is_felt):
                yield Finding(
                    "no excitation",
                    f"The log has no real excitation: all but {100 * share:.2g}% of the variance "
                    f"of {name!r} follows from feedback or from its own past, and the rest may be "
                    "only rounding or noise in the logging. Record again, with dither or steps "
                    "added to it that are at least half its present size.",
                    misleads=True,
                )

    def anticipating(self) -> Iterator[Finding]:
        """Yield a finding if a signal responds to a control before that is applied.

        Feedback also ties y(t) to later controls, but with the sign that opposes the plant's.
        """
        baseline, targets = self._baseline, self._targets
        noise, early = baseline.precision, np.zeros(self._p)
        for row, name in self._controls:
            if np.abs(self._innovations[row]).max() < _UNFORESEEN:
                continue
            later = self._signals[row, self._columns[:, None] + np.arange(AHEAD + 1)]
            verdicts = [baseline.verdict(later, target) for target in targets]
            if min(verdict.p_value for verdict in verdicts) > self._significant:
                continue
            early[targets] = np.array([verdict.weights.sum() for verdict in verdicts])
            pulse = self._pulse_response(row)
            largest = pulse[np.argmax(np.einsum("ki,ij,kj->k", pulse, noise, pulse))]
            shares = [
                early @ noise @ one / (one @ noise @ one + TINY) for one in (largest, pulse.sum(0))
            ]
            if shares[0] > _EARLY and shares[1] > 0:
                yield self._late(targets[np.argmin([one.p_value for one in verdicts])], name)

    def _pulse_response(self, row: int) -> Array:
        """Return the impulse response over the model's lags, as (step, measured signal)."""
        lagged = self._baseline.coefficients[: self._baseline.memory.lags]
        response = lagged[:, row].copy()
        for step in range(1, len(lagged)):
            response[step] += np.einsum(
                "ki,kij->j", response[step - 1 :: -1], lagged[:step, : self._p]
            )
        return response

    def tone(self) -> Iterator[Finding]:
        block = self._baseline.block
        last = int(np.argmax(block.age))
        run = slice(last - int(block.age[last]), last + 1)
        inside = (run.start <= self._columns) & (self._columns < run.stop)
        for target in self._targets:
            frequency = _spectral_line(self._signals[:, run], target)
            if frequency is None:
                continue
            angles = frequency * self._columns
            waves = np.column_stack([np.cos(angles), np.sin(angles)]) * inside[:, None]
            y = self._signals[target, self._columns]
            size = float(np.linalg.norm(waves.T @ y) * 2 / max(inside.sum(), 1))
            p_value = self._baseline.verdict(waves, target).p_value * (run.stop - run.start)
            if p_value < self._significant and size > _AUDIBLE * y.std():
                yield Finding(
                    "tone",
                    f"{self._labels.measured[target]!r} has a steady tone of size {size:.2g} at "
                    f"{frequency:.7g} rad per step, a period of {2 * math.pi / frequency:.4g} "
                    "steps, which the fit takes for an undamped mode. Remove its source, or fit "
                    "a sinusoid of that frequency to the signal and subtract it.",
                )

    def uneven(self) -> tuple[Finding, ...]:
        return () if len(self._columns) < _MIN_SAMPLES else self.nonlinear() + self.changing()

    def nonlinear(self) -> tuple[Finding, ...]:
        gains = []
        for row, _ in self._controls:
            target = self._clearest(row)
            low, high = self._gains_by_level(row, target)
            if (bend := min(self._bend(row, target), _MAX_BEND)) > _MATTERS:
                low, high = min(low, 1 / (1 + bend)), max(high, 1 + bend)
            gains.append((low, high))
        cause = "The plant is nonlinear, as with clipping, a dead zone or friction."
        remedy = "Log the control as the drive applies it, and stay nearer one operating point."
        return uneven_gain("nonlinear", cause, np.array(gains), self._labels, remedy)

    def _gains_by_level(self, row: int, target: int) -> tuple[float, float]:
        """Return the range of slopes of a piecewise linear function fitted to the control."""
        u = self._signals[row]
        edges, least = [u.min()], _NARROWEST * u.std()
        for knot in np.quantile(u, _KNOTS):
            edges += [knot] if edges[-1] + least < knot < u.max() - least else []
        edges.append(u.max())
        pieces = [np.clip(u, low, high) for low, high in itertools.pairwise(edges)]
        effects = [self._baseline.effect(piece - piece.mean(), row)[:, target] for piece in pieces]
        return self._gain_range(np.column_stack(effects), target) if len(effects) > 1 else (1, 1)

    def _gain_range(
        self, parts: Array, target: int, beside: Array | None = None
    ) -> tuple[float, float]:
        """Return the range of gains among the `parts` that add up to a control's effect."""
        whole = parts.sum(axis=1)
        shares = whole @ parts / (whole @ whole + TINY)
        verdict = self._baseline.verdict(parts, target, beside)
        if verdict.p_value > self._significant:
            return 1.0, 1.0
        # The fitted gain is the mean of the parts' gains, weighted by their shares.
        contrasts = np.eye(len(shares)) - shares
        gains = 1 + contrasts @ verdict.weights
        doubts = _DOUBT * np.linalg.norm(contrasts @ verdict.errors, axis=1)
        return float((gains + doubts).min(initial=1.0)), float((gains - doubts).max(initial=1.0))

    def _bend(self, row: int, target: int) -> float:
        """Return what powers of recent signals predict, as a share of that control's effect."""
        recent = self._columns[:, None] - np.arange(1, min(self._baseline.memory.lags, 3) + 1)
        values = np.hstack([self._signals[row, recent], self._signals[target, recent]])
        powers = np.hstack([values * values, values * values * values])
        verdict = self._baseline.verdict(powers, target)
        if verdict.p_value > self._significant:
            return 0.0
        added = self._baseline.unexplained(powers) @ verdict.weights
        return float(added.std() / (self._effects[row][:, target].std() + TINY))

    def changing(self) -> tuple[Finding, ...]:
        """Compare the gain between a few runs, or else between parts of the log."""
        episodes = self._baseline.block.starts.cumsum()[self._columns]
        runs = np.unique(episodes, return_inverse=True)[1]
        by_run = 0 < runs.max() < 2 * _STRETCHES
        stretch = runs if by_run else np.arange(len(runs)) * _STRETCHES // len(runs)
        within, gains = (stretch[:, None] == np.arange(stretch.max() + 1)).astype(float), []
        for row, _ in self._controls:
            target = self._clearest(row)
            gains.append(self._gain_range(within * self._effects[row][:, [target]], target, within))
        cause = f"The plant's gain changes {'from run to run' if by_run else 'during the log'}."
        remedy = "Learn from one operating point at a time."
        return uneven_gain("changing gain", cause, np.array(gains), self._labels, remedy)


def uneven_gain(
    name: str, cause: str, gains: Array, labels: Labels, remedy: str
) -> tuple[Finding, ...]:
    """Return a finding if a control's lowest or highest gain, over the fit's, is far from one."""
    matters = np.abs(gains - 1).max(axis=1, keepdims=True) > _MATTERS
    texts = [
        f"The gain of {control!r} is {max(low, 0):.2g} to {high:.2g} times the fitted one."
        for control, (low, high) in itertools.compress(
            zip(labels.controls, gains, strict=True), matters
        )
    ]
    allowed = np.where(matters, np.maximum(gains, _LOWEST_GAIN), 1.0)
    floor = f", down to {_LOWEST_GAIN} times" * bool(gains.min() < _LOWEST_GAIN)
    text = " ".join([cause, *texts, f"The plausible plants allow for that{floor}.", remedy])
    return (Finding(name, text, gains=allowed),) * bool(texts)


def _spectral_line(signals: Array, target: int) -> float | None:
    """Return the frequency of any steady tone, in the residuals of a model with one lag."""
    samples = signals.shape[1] - 1
    if samples < 16 * _PERIODS:
        return None
    before, y = signals[:, :-1].T, signals[target, 1:]
    residuals = y - before @ np.linalg.lstsq(before, y, rcond=None)[0]
    left = residuals * np.hanning(samples)
    power = np.abs(np.fft.rfft(left)) ** 2
    prominence = power / (median_filter(power, 8 * _PERIODS + 1) + TINY)
    peak = _PERIODS + int(np.argmax(prominence[_PERIODS:]))
    if prominence[peak] < _PROMINENT:
        return None
    steps, width = np.arange(samples), 2 * math.pi / samples
    found = scipy.optimize.minimize_scalar(
        lambda offset: -abs(left @ np.exp(1j * (peak + offset) * width * steps)), bounds=(-1, 1)
    )
    frequency = float((peak + found.x) * width)
    halves = np.array_split(residuals * np.exp(1j * frequency * steps), 2)
    sizes = [abs(half @ np.hanning(len(half))) for half in halves]
    return frequency if min(sizes) > _STEADY * max(sizes) else None
