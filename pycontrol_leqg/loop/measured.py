"""A plant that is known by its frequency response, and whether that is enough to judge a loop."""

import math
from functools import cached_property

import numpy as np
from scipy.ndimage import median_filter

from ..errors import ProblemError
from ..numerics.matrices import TINY, Array
from .frequency_loop import FrequencyLoop, wrapped
from .systems import Model, Responses, log_polynomial

#: Where the data does not show the phase, the loop gain must be below this. The sensitivity there
#: is then under 4/3, whatever the phase.
DOUBTFUL_GAIN = 0.25

# A phase that moves by more than this between two frequencies is not resolved.
_MAX_PHASE_STEP = math.pi / 4
# Nor is a gain whose logarithm is this far off the line between its neighbors.
_MAX_BEND = 0.4
# With a quarter of that where the phase jumps too, a resonance may hide, this many times as high.
_HIDDEN_PEAK = 10.0
# At the lowest frequency, the phase must be this near to that of a gain or of integrators,
_SETTLED = math.radians(15)
# or this near, if the loop gain there is high.
_NEARLY_SETTLED = math.radians(60)
# A loop gain above this is high: no phase brings the loop near to instability.
_HIGH_GAIN = 3.0
# A steeper start than so many integrators is the far side of lags that were not measured.
_MAX_INTEGRATORS = 2
# A hold folds in the response from so many multiples of the sampling rate, on either side.
_ALIASES = 5
# The size of those that are left out is summed over so many.
_BOUNDED_ALIASES = 50
# What they could add to the peak sensitivity must be under this share.
_ALIASING_ERROR = 0.05
# A phase that leads the minimum phase by this much is no error of measurement.
_MAX_LEAD = math.radians(60)
# Bode's integral is summed in steps of this in the logarithm of the frequency,
_BODE_STEP = 0.02
# so many to either side, beyond which its kernel is under 0.1%.
_BODE_REACH = 400
# A lead must last for so many of those steps, as a narrow resonance leaves a local error.
_LASTING_STEPS = 11


class Measured:
    """A plant's `values` at rising `frequencies`. It is taken to be stable, but for integrators.

    Between them its logarithm is interpolated. Below them each entry goes on as a power of 1/s, and
    above them it falls as 1/ω.
    """

    def __init__(
        self, frequencies: Array, values: np.ndarray, continuous: bool, period: float = 1.0
    ) -> None:
        self._period = period
        # After sampling, the most that the aliases beyond the data can add to each value.
        self._unseen: Array | None = None
        self.frequencies, self.values, self.continuous = frequencies, values, continuous
        self.delay = np.zeros(values.shape[1:])
        self._logs = np.log(np.abs(values) + TINY) + 1j * np.unwrap(np.angle(values), axis=0)
        self._orders = _integrators(frequencies, values)
        square = values if values.shape[1] == values.shape[2] else values[:, :1, :1]
        by_determinant = _integrators(frequencies, np.linalg.det(square))
        self.integrators = int(max(self._orders.max(), by_determinant))
        #: They mark the band that a grid must cover.
        self.poles = -frequencies[[0, -1]] + 0j

    def __call__(self, frequencies: Array, delayed_at: Array | None = None) -> Responses:
        known, logs = self.frequencies, self._logs.reshape(len(self.frequencies), -1)
        inside = np.clip(frequencies, known[0], known[-1])
        # A delay's phase is linear in the frequency, and a lag's gain in its logarithm.
        sizes = [np.interp(np.log(inside), np.log(known), one) for one in logs.real.T]
        phases = [np.interp(inside, known, one) for one in logs.imag.T]
        share, orders = frequencies / inside, self._orders.ravel()[:, None]
        # At zero frequency, what is left without the integrators is real.
        limit = math.pi * (np.round(logs.imag[0, :, None] / math.pi + orders / 2) - orders / 2)
        phase = np.where(share < 1, limit + share * (phases - limit), phases)
        values = np.exp(sizes + 1j * phase) / share ** np.where(share < 1, orders, 1)
        denominators = log_polynomial(np.zeros(1), frequencies, self.continuous) * self.integrators
        return Responses(values.T.reshape(-1, *self.values.shape[1:]), denominators)

    def times(self, factors: np.ndarray) -> "Measured":
        """Multiply by a known factor at each frequency, which leaves the data as much in doubt."""
        values = self.values * factors[:, None, None]
        product = Measured(self.frequencies, values, self.continuous, self._period)
        product._doubts = self._doubts
        return product

    def sampled(self, dt: float) -> "Measured":
        """Return the response under a zero-order hold, with the aliases that the data covers."""
        top = self.frequencies[-1] * dt
        steps = self.frequencies[self.frequencies * dt < math.pi * (1 - 1e-9)] * dt
        if len(steps) < 2:
            raise ProblemError(
                f"The measured response has nothing below Nyquist's frequency at {dt = }."
            )
        steps = np.append(steps, math.pi) if top >= math.pi else steps
        total = np.zeros((len(steps), *self.values.shape[1:]), complex)
        unseen = np.zeros(total.shape)
        for alias in range(-_BOUNDED_ALIASES, _BOUNDED_ALIASES + 1):
            at = steps + 2 * math.pi * alias
            values = self(np.abs(at) / dt).values
            hold = (-np.expm1(-1j * at) / (1j * at))[:, None, None]
            is_known = (np.abs(at) <= top * (1 + 1e-9))[:, None, None] & (abs(alias) <= _ALIASES)
            total += (values.conj() if alias < 0 else values) * hold * is_known
            unseen += np.abs(values * hold) * ~is_known
        sampled = Measured(steps, total, False, dt)
        sampled._unseen = unseen
        return sampled

    def require_causal(self) -> None:
        """Refuse a phase that leads the minimum phase, as no stable causal plant's does.

        Each entry is judged up to the first jump in its phase, beyond which it may be noise.
        """
        # The bilinear map takes a sampled response to a continuous one with the same phase.
        count = len(self.frequencies) - (not self.continuous)
        known = self.frequencies if self.continuous else np.tan(self.frequencies[:count] / 2)
        for logs in self._logs[:count].reshape(count, -1).T:
            resolved = 1 + np.argmax(np.append(np.abs(np.diff(logs.imag)) > _MAX_PHASE_STEP, True))
            places = np.arange(math.log(known[0]), math.log(known[-1]), _BODE_STEP)
            on_places = np.interp(places, np.log(known), logs)
            if len(places) <= _LASTING_STEPS or resolved < 2:
                continue
            excess = (on_places.imag - _minimum_phase(on_places.real))[
                places <= math.log(known[resolved - 1])
            ]
            excess = median_filter(excess, _LASTING_STEPS, mode="mirror")
            if (lead := excess.max() - excess[0]) > _MAX_LEAD:
                raise ProblemError(
                    f"The measured phase leads by {math.degrees(lead):.0f} degrees more than that "
                    "of any stable causal plant with this gain. If the response is conjugated, as "
                    "from scipy.signal.csd(y, u) in place of csd(u, y), conjugate it back. For an "
                    "unstable plant, give a model."
                )

    @cached_property
    def _doubts(self) -> Array:
        """The factor on each value's size that must count as being of any phase."""
        widths = np.diff(np.log(self.frequencies))[:, None, None]
        slopes, ends = np.diff(self._logs.real, axis=0) / widths, ((1, 1), (0, 0), (0, 0))
        bends = np.pad(np.abs(np.diff(slopes, axis=0)) / (1 / widths[1:] + 1 / widths[:-1]), ends)
        jumps = np.pad(np.abs(np.diff(self._logs.imag, axis=0)) > _MAX_PHASE_STEP, ends)
        jumps = jumps[1:] | jumps[:-1]
        doubts = np.where(
            jumps & (bends > _MAX_BEND / 4), _HIDDEN_PEAK, jumps | (bends > _MAX_BEND)
        )
        if self.continuous or self.frequencies[-1] < 0.99 * math.pi:
            # A gain that has not begun to fall may be on its way up to a resonance.
            is_falling = _integrators(1 / self.frequencies[::-1], self.values[::-1]) < 0
            doubts[-1] = np.maximum(doubts[-1], np.where(is_falling, 1.0, _HIDDEN_PEAK))
        return doubts

    def doubtful(self, frequencies: Array) -> Array:
        """Return the size of the response that the data does not resolve, at each frequency."""
        nearest = np.interp(frequencies, self.frequencies, np.arange(len(self.frequencies)))
        sizes: Array = np.abs(self(frequencies).values) * self._doubts[nearest.round().astype(int)]
        return sizes

    def doubtful_gain(self, controller: Model) -> float:
        """Return the highest unresolved loop gain, and raise if that could change the verdict."""
        known = self.frequencies
        beyond = known[-1] * np.geomspace(1, 1e4 if self.continuous else math.pi / known[-1], 60)
        grid = np.append(known, beyond)
        K = controller(grid).values
        gains = FrequencyLoop(self.doubtful(grid), K).envelope()
        if gains.max() > DOUBTFUL_GAIN:
            raise self.too_little(float(grid[gains.argmax()]))
        self._require_settled(K[0] @ self.values[0])
        self._require_known_aliases(K[: len(known)])
        return float(gains.max())

    def _require_known_aliases(self, K: np.ndarray) -> None:
        if self._unseen is None:
            return
        S = FrequencyLoop(self.values, K).S
        sizes = np.abs(np.diagonal(S, axis1=1, axis2=2)).max(axis=1)
        # An error E in the plant turns S into (I − SKE)⁻¹S.
        slack = 1 - FrequencyLoop(self._unseen, S @ K).envelope()
        if (sizes > (1 + _ALIASING_ERROR) * sizes.max() * slack).any():
            raise ProblemError(
                "The measured response is too narrow to judge a loop that is sampled at "
                f"dt = {self._period:g}: its gain is still high at its last frequency, and "
                "sampling folds in what lies beyond. Measure higher frequencies, or measure the "
                "sampled plant."
            )

    def too_little(self, frequency: float) -> ProblemError:
        if frequency > self.frequencies[-2]:
            return ProblemError(
                "The measured response is too narrow to judge the loop: its gain has not rolled "
                "off by the highest frequency, "
                f"{self.frequencies[-1] / self._period:.3g}. Measure higher frequencies."
            )
        return ProblemError(
            "The measured response is too coarse to judge the loop: it jumps near the frequency "
            f"{frequency / self._period:.3g}, where the loop gain matters. Measure more "
            "frequencies "
            "round there."
        )

    def _require_settled(self, loop_gain: np.ndarray) -> None:
        entries = np.abs(self.values[0]).argmax(axis=0), np.arange(self.values.shape[2])
        orders = self._orders[entries]
        offset = np.abs(wrapped(2 * self._logs.imag[0][entries] + math.pi * orders) / 2).max()
        is_high = np.abs(np.linalg.eigvals(loop_gain)).max() > _HIGH_GAIN
        # With a low gain there, it matters whether the plant integrates or has a slow lag.
        is_known = offset < _NEARLY_SETTLED if is_high else offset < _SETTLED and orders.max() <= 0
        if not is_known or orders.max() > _MAX_INTEGRATORS:
            raise ProblemError(
                "The measured response is too narrow to judge the loop: it does not show what "
                f"happens below its lowest frequency, {self.frequencies[0] / self._period:.3g}. "
                "Measure lower frequencies."
            )


def _integrators(frequencies: Array, values: np.ndarray) -> np.ndarray:
    """Count each entry's integrators, by the slope of its gain over the lowest octave."""
    above = min(int(np.searchsorted(frequencies, 2 * frequencies[0])), len(frequencies) - 1)
    fall = np.log((np.abs(values[0]) + TINY) / (np.abs(values[above]) + TINY))
    return np.round(fall / math.log(frequencies[above] / frequencies[0]))


def _minimum_phase(log_gains: Array) -> Array:
    """Evaluate Bode's integral φ = (1/π) ∫ (d log|G| / du) log coth(|u|/2) du, for u = log ω/ω₀.

    Beyond the data, the gain keeps the slope of its last octave.
    """
    slopes, octave = np.diff(log_gains) / _BODE_STEP, round(math.log(2) / _BODE_STEP)
    slopes = np.pad(slopes, _BODE_REACH, mode="mean", stat_length=octave)
    kernel = -np.log(np.tanh(np.abs(np.arange(-_BODE_REACH, _BODE_REACH) + 0.5) * _BODE_STEP / 2))
    return np.convolve(slopes, kernel / kernel.sum() * math.pi / 2, "valid")
