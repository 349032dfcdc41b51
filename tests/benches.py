"""Simulated lab benches whose true plant is known. Nothing here uses the package's numerics."""

import re
import warnings
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import accumulate

import control as ct
import numpy as np
import scipy.signal
from scipy.signal import lfilter, savgol_filter

import pycontrol_leqg as lq


@dataclass(frozen=True)
class Bench:
    """x⁺ = Ax + Bu + Gw, measured as y = Cx + (white noise of size `sensor`)."""

    A: np.ndarray
    B: np.ndarray
    G: np.ndarray
    C: np.ndarray
    sensor: float = 0.0

    @classmethod
    def scalar(cls, pole, paths, g, sensor=0.0):
        """x⁺ = pole·x + Σ paths[d]·u(t − d) + g·w."""
        n = 1 + max(paths)
        A, B = np.eye(n, k=-1), np.eye(n, 1, k=-1)
        A[:2, :1] = 0.0
        A[0, 0], B[0] = pole, paths.get(0, 0.0)
        for delay in set(paths) - {0}:
            A[0, delay] = paths[delay]
        return cls(A, B, g * np.eye(n, 1), np.eye(1, n), sensor)

    def delayed(self, steps):
        (n, m), bench = self.B.shape, self
        if steps:
            A = np.block([[self.A, self.B], [np.zeros((m, n + m))]])
            G, C = np.pad(self.G, ((0, m), (0, 0))), np.pad(self.C, ((0, 0), (0, m)))
            bench = Bench(A, np.eye(n + m, m, k=-n), G, C, self.sensor).delayed(steps - 1)
        return bench

    def colored(self, pole):
        n, q = self.G.shape
        A = np.block([[self.A, self.G], [np.zeros((q, n)), pole * np.eye(q)]])
        B, C = np.pad(self.B, ((0, q), (0, 0))), np.pad(self.C, ((0, 0), (0, q)))
        return Bench(A, B, np.eye(n + q, q, k=-n) * np.sqrt(1 - pole**2), C, self.sensor)

    def run(self, rng, dither, w=None, gain=0.0, step=0.0):
        """y, u and w under u = dither − gain·y, where the sensor rounds to `step`."""
        dither = np.atleast_2d(dither)
        samples = dither.shape[1]
        w = rng.standard_normal((self.G.shape[1], samples)) if w is None else np.atleast_2d(w)
        y, u = self.sensor * rng.standard_normal((samples, len(self.C))), dither.T.copy()
        x, pushes = np.zeros(len(self.A)), (self.G @ w).T
        for t in range(samples):
            y[t] += self.C @ x
            if step:
                y[t] = step * np.round(y[t] / step)
            if gain:
                u[t] -= gain * y[t]
            x = self.A @ x + self.B @ u[t] + pushes[t]
        return y.T, u.T, w

    def norm(self, ctrl, R, recorded):
        """Of the true loop to [y; √R u]: from a recorded w, or else from all the noise."""
        (n, m), p, q = self.B.shape, len(self.C), self.G.shape[1]
        noise = self.sensor * np.eye(p) * (not recorded)
        B = np.hstack([self.G, np.zeros((n, p)), self.B])
        C = np.vstack([self.C, np.zeros((m, n)), self.C])
        D = np.zeros((2 * p + m, q + p + m))
        D[:p, q : q + p] = D[-p:, q : q + p] = noise
        D[p : p + m, -m:] = np.sqrt(R) * np.eye(m)
        loop = ct.ss(self.A, B, C, D, True).lft(ct.ss(ctrl.A, ctrl.B, ctrl.C, ctrl.D, True), m, p)
        return ct.linfnorm(loop)[0] if np.abs(loop.poles()).max() < 1 else np.inf


@dataclass(frozen=True)
class Trial:
    bench: Bench
    signals: tuple
    recorded: bool
    design: dict = field(default_factory=dict)
    episode_steps: int = 0

    @property
    def data(self):
        y, u, w = self.signals
        inputs, steps = (u, w)[: 1 + self.recorded], self.episode_steps
        if not steps:
            return lq.Trajectories(y, *inputs)
        return [
            lq.Trajectories(y[:, t : t + steps + 1], *(one[:, t : t + steps] for one in inputs))
            for t in range(0, y.shape[1] - steps, steps)
        ]

    def learn(self, **changes):
        return lq.learn_from_data(self.data, **{"Q": 1, "R": 1, **self.design, **changes})

    def true_norm(self, ctrl):
        return self.bench.norm(ctrl, self.design.get("R", 1), self.recorded)


def tally(family, trials):
    """Counts of how the designs and their certificates turned out on the true plant."""
    names = ["designs", "good", "good and certified", "false", "false and unstable", "above"]
    counts = dict.fromkeys([*names, "unstable", "unstable and told so"], 0)
    for seed in range(trials):
        trial = family(np.random.default_rng(seed))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", lq.LEQGWarning)
                ctrl = trial.learn()
        except lq.LEQGError:
            continue
        norm, holds = trial.true_norm(ctrl), ctrl.certificate.holds
        good, unstable = norm < ctrl.gamma, norm == np.inf
        outcome = [1, good, good and holds, holds and not good, holds and unstable]
        outcome += [norm > ctrl.certificate.gamma, unstable]
        outcome += [unstable and ctrl.certificate.stability < 0.5]
        for name, happened in zip(counts, outcome, strict=True):
            counts[name] += int(happened)
    return counts


def sensor_noise(rng, samples=300, episode_steps=0):
    bench = Bench.scalar(1.05, {0: 0.1}, 0.1, sensor=0.3)
    signals = bench.run(rng, rng.standard_normal(samples), gain=2)
    return Trial(bench, signals, True, {"gamma": 2}, episode_steps)


def slow_and_noisy(rng):
    bench = Bench.scalar(0.99, {0: 0.02}, 0.02, sensor=1.0)
    return Trial(bench, bench.run(rng, rng.standard_normal(2000)), True, {"gamma": 1})


def steps_and_dead_time(rng, noise=0.05, delay=3):
    bench = Bench.scalar(0.95, {delay: 0.05}, 0.05 * noise)
    signals = bench.run(rng, np.repeat([0.0, 1, 0, -1, 0], 400))
    return Trial(bench, signals, False, {"relative_gamma": 1.5, "R": 0.001})


def late_path(rng, delay, samples=3000, size=1.5):
    bench = Bench.scalar(0.9, {0: 1.0, delay: size}, 0.5)
    return Trial(bench, bench.run(rng, rng.standard_normal(samples)), True, {"gamma": 5})


def shocks(rng, samples=50000):
    u, w = rng.standard_normal((2, 1, samples))
    w *= np.where(rng.random(samples) < 0.002, 50, 1) / np.sqrt(0.998 + 0.002 * 50**2)
    signals = (lfilter([0, 1], [1, -0.5], 3 * u + 0.5 * w), 3 * u, w)
    return Trial(Bench.scalar(0.5, {0: 1.0}, 0.5), signals, False, {"relative_gamma": 1.1})


def random_bench(rng, *features):
    """A chain of one to three lags for each channel, with the named features."""
    channels, order = 1 + ("2 x 2" in features), rng.integers(1, 4)
    poles = 1 - np.exp(rng.uniform(np.log(0.02), np.log(0.5), (order, channels)))
    poles[1:] **= 4
    A = np.diag(poles.ravel()) + np.diag(1 - poles[1:].ravel(), k=-channels)
    entry = np.eye(order * channels, channels) * (1 - poles[0])
    mixing = np.eye(channels) + rng.uniform(-0.4, 0.4, (channels, channels))
    C = np.eye(channels, len(A), k=len(A) - channels)
    bench = Bench(A, entry @ mixing, entry * np.exp(rng.uniform(np.log(0.03), np.log(0.5))), C)
    if "sensor noise" in features:
        bench = replace(bench, sensor=np.exp(rng.uniform(np.log(0.003), np.log(0.2))))
    if "colored noise" in features:
        bench = bench.colored(rng.uniform(0.5, 0.95))
    if "dead time" in features:
        bench = bench.delayed(rng.integers(1, 11))
    short = "short record" in features
    samples = rng.integers(40, 200) if short else rng.integers(500, 3000)
    hold = samples // rng.integers(3, 12) if "held inputs" in features else 1
    dither = np.repeat(rng.standard_normal((channels, samples)), hold, axis=1)[:, :samples]
    w = None
    if "heavy tails" in features:
        w = rng.standard_t(3, (channels, samples)) / np.sqrt(3)
    step = rng.uniform(0.005, 0.1) if "quantization" in features else 0.0
    signals = bench.run(rng, dither, w, gain=0.7 * ("closed loop" in features), step=step)
    design = {
        "relative_gamma": np.exp(rng.uniform(np.log(1.2), np.log(4))),
        "R": 10 ** rng.uniform(-3, 0),
        "lags": [None, "auto"][rng.integers(2)],
    }
    return Trial(bench, signals, False, design)


KNOWN_TRAPS = {
    "unstable plant, noisy sensor": sensor_noise,
    "slow and noisy": slow_and_noisy,
    "steps and dead time": steps_and_dead_time,
    "late path, 12": partial(late_path, delay=12),
    "late path, 30": partial(late_path, delay=30),
    "shocks": shocks,
    "pairs": partial(sensor_noise, samples=3001, episode_steps=1),
    "episodes of 2 steps": partial(sensor_noise, samples=3001, episode_steps=2),
    "episodes of 5 steps": partial(sensor_noise, samples=3001, episode_steps=5),
    "late path, 100": partial(late_path, delay=100),
    "late path, 30, in 300 samples": partial(late_path, delay=30, samples=300),
    "noisy steps and dead time": partial(steps_and_dead_time, noise=0.7, delay=6),
}
TROUBLES = [
    "sensor noise",
    "quantization",
    "dead time",
    "colored noise",
    "heavy tails",
    "held inputs",
    "closed loop",
    "2 x 2",
    "short record",
]
CROSSINGS = [
    ("sensor noise", "dead time"),
    ("sensor noise", "held inputs"),
    ("dead time", "held inputs"),
    ("dead time", "short record"),
    ("heavy tails", "short record"),
    ("held inputs", "short record"),
    ("colored noise", "closed loop"),
    ("quantization", "dead time", "held inputs"),
    ("sensor noise", "dead time", "held inputs"),
    ("sensor noise", "heavy tails", "closed loop"),
    ("sensor noise", "dead time", "2 x 2"),
    ("dead time", "colored noise", "held inputs", "closed loop"),
    ("sensor noise", "dead time", "held inputs", "short record"),
    ("quantization", "colored noise", "heavy tails", "2 x 2"),
    tuple(TROUBLES[:-1]),
    tuple(TROUBLES),
]


def _with(features):
    return lambda rng: random_bench(rng, *features)


RANDOM_BENCHES = {
    ", ".join(features) or "plain": _with(features)
    for features in [(), *((one,) for one in TROUBLES), *CROSSINGS]
}


def lag_log(rng, u, applied=None, w=0.05, gain=1.0):
    """y⁺ = 0.95 y + 0.05 (u + w), with sensor noise of 0.003."""
    pushes = gain * (u if applied is None else applied) + w * rng.standard_normal(len(u))
    return lfilter([0, 0.05], [1, -0.95], pushes) + 0.003 * rng.standard_normal(len(u))


def undithered(rng, logged, dither=0.0):
    """Under u = −3y, where the logger changes y after the loop has used it."""
    bench = Bench.scalar(0.95, {0: 0.05}, 0.05 * 0.3, sensor=0.003)
    y, u, _ = bench.run(rng, dither * rng.standard_normal(10000), gain=3)
    return lq.Trajectories(logged(y), u)


def read_back(rng):
    """A slow input, logged with noise, leaves a resonance unseen."""
    u = lfilter([1], np.poly([0.97] * 3), rng.standard_normal(6000))
    u /= u.std()
    y = lfilter([0.9], [1, -1.96 * np.cos(1), 0.96], lfilter([0, 0.05], [1, -0.95], u))
    noise = rng.standard_normal((2, len(u)))
    return lq.Trajectories(y + 0.003 * noise[0], u + 0.02 * noise[1])


def _changed(change):
    """A family of open-loop logs, from a function of the generator and a white input."""
    return lambda rng: lq.Trajectories(*change(rng, rng.standard_normal(3000)))


def _held(u, steps=10):
    return np.repeat(u, steps)[: len(u)]


def _backlash(u, width=0.5):
    return np.array(list(accumulate(u, lambda held, one: np.clip(held, one - width, one + width))))


def _friction(rng, u):
    def step(y, push):
        return 0.95 * y + 0.05 * (push - 0.4 * np.sign(y))

    y = np.array(list(accumulate(u[:-1], step, initial=0.0)))
    return y + 0.003 * rng.standard_normal(len(u)), u


def two_gains(rng):
    inputs = rng.standard_normal((2, 1500))
    return [
        lq.Trajectories(lag_log(rng, u, gain=g), u) for u, g in zip(inputs, (1, 4), strict=True)
    ]


# Each with the finding that it should get.
BAD_LOGS = {
    "feedback, rounded": ("no excitation", partial(undithered, logged=lambda y: y.round(2))),
    "feedback, noisy logger": (
        "no excitation",
        lambda rng: undithered(rng, lambda y: y + 0.003 * rng.standard_normal(y.shape)),
    ),
    "slow input, read back with noise": ("no excitation", read_back),
    "centered mean": (
        "smoothed or late",
        _changed(lambda rng, u: (np.convolve(lag_log(rng, u), [1 / 3] * 3, "same"), u)),
    ),
    "Savitzky-Golay": (
        "smoothed or late",
        _changed(lambda rng, u: (savgol_filter(lag_log(rng, u), 7, 2), u)),
    ),
    "centered mean, held input": (
        "smoothed or late",
        _changed(lambda rng, u: (np.convolve(lag_log(rng, _held(u)), [0.2] * 5, "same"), _held(u))),
    ),
    "input logged late": (
        "smoothed or late",
        _changed(lambda rng, u: (lag_log(rng, u)[1:], u[:-1])),
    ),
    "clipping": ("nonlinear", _changed(lambda rng, u: (lag_log(rng, u, u.clip(-0.5, 0.5)), u))),
    "dead zone": (
        "nonlinear",
        _changed(lambda rng, u: (lag_log(rng, u, u - u.clip(-0.5, 0.5)), u)),
    ),
    "backlash": ("nonlinear", _changed(lambda rng, u: (lag_log(rng, u, _backlash(u)), u))),
    "friction": ("nonlinear", _changed(_friction)),
    "runs with gains of 1 and 4": ("changing gain", two_gains),
    "a tone": (
        "tone",
        _changed(lambda rng, u: (lag_log(rng, u) + 0.05 * np.sin(0.315 * np.arange(3000)), u)),
    ),
}


def square_root_plant(rng):
    u = np.repeat(rng.uniform(0.2, 2, 15), 100)
    y = lfilter([0, 0.1], [1, -0.9], np.sqrt(u) - 1) + 1 + 0.02 * rng.standard_normal(len(u))
    return lq.Trajectories(y, u), {"relative_gamma": 1.2, "Q": 1, "R": 0.1, "lags": "auto"}


def badly_weighted(rng):
    u = 0.1 * rng.choice([-1.0, 1.0], 1500)
    y = lfilter([0, 0, 0, 4], [1, -0.985], u + 0.25 * rng.standard_normal(len(u)))
    return lq.Trajectories(y, u), {"relative_gamma": 1.5, "Q": 1, "R": 1, "lags": "auto"}


def followed(design, statement):
    """The keywords as the first piece of advice in that statement changes them, or None."""
    advice = re.search(
        r"(Pass lags|multiply R|larger gamma,|With gamma=inf).*?\.\s(?!A gentler)", statement
    )
    if advice is None:
        return None
    text, design = advice[0], dict(design)
    if lags := re.search(r'lags="?(\w+)', text):
        design["lags"] = int(lags[1]) if lags[1].isdigit() else lags[1]
    if factor := re.search(r"R by ([\d.e+]*\d)", text):
        design["R"] = float(factor[1]) * np.asarray(design["R"])
    if gamma := re.search(r"gamma(?:=|, )(inf|[\d.e+-]*\d)", text):
        design.update(gamma=float(gamma[1]), relative_gamma=None)
    return design


def findings_in(data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lq.LEQGWarning)
        return lq.learn_from_data(data, np.inf, Q=1, R=1, lags="auto").diagnostics.findings


def tuning_bench(rng):
    """A log with dead time, sensor noise, quantization and held inputs, and its true plant."""
    slowest = np.exp(rng.uniform(np.log(8), np.log(80)))
    lags = slowest * np.append(1, rng.uniform(0.05, 0.5, rng.integers(0, 3)))
    gain, delay = np.exp(rng.uniform(-2, 2)) * rng.choice([1, 1, 1, -1]), rng.integers(1, 11)
    lag = ct.ss(ct.tf(gain / lags.prod(), np.poly(-1 / lags))).sample(1)
    bench = Bench(lag.A, lag.B, lag.B * rng.uniform(0.02, 0.2), lag.C).delayed(delay)
    bench = replace(bench, sensor=abs(gain) * np.exp(rng.uniform(np.log(0.002), np.log(0.03))))
    samples, hold = rng.integers(1000, 4000), int(slowest * rng.uniform(0.5, 3))
    u = np.repeat(rng.standard_normal(samples), hold)[:samples] * (np.arange(samples) >= 70)
    y, u, _ = bench.run(rng, u, step=abs(gain) * rng.uniform(0.002, 0.03))
    return lq.Trajectories(20 + y, 5 + u, dt=1), ct.ss(bench.A, bench.B, bench.C, 0, 1)


def load_error(plant, ctrl, steps=6000):
    """The summed size of y, after a unit step in the load."""
    loop = ct.feedback(plant, ct.ss(ctrl.A, ctrl.B, ctrl.C, ctrl.D, plant.dt), sign=1)
    y = ct.forced_response(loop, plant.dt * np.arange(steps), np.ones(steps)).outputs
    return float(np.abs(y).sum())


def best_pi_error(plant, disk):
    """The least load error of any PI controller with that margin, on a fine grid of them."""
    (numerator,), denominator = scipy.signal.ss2tf(*ct.ssdata(plant))
    z = np.exp(1j * np.geomspace(1e-4, np.pi, 800))
    P, least = np.polyval(numerator, z) / np.polyval(denominator, z), np.inf
    gains = np.geomspace(0.02, 50, 400) / plant.dcgain()
    for time in np.geomspace(1, 500, 40):
        L = np.outer(gains, P * (1 + z / (z - 1) / time))
        keeps = np.logical_and.accumulate(np.abs(1 / (1 + L) - 0.5).max(axis=1) < 1 / disk)
        for kp in gains[keeps][::-10][:5]:
            closed = np.convolve(denominator, [1, -1]) + kp * np.convolve(
                numerator, [1 + 1 / time, -1]
            )
            least = min(least, np.abs(lfilter(numerator, closed, np.eye(1, 6000)[0])).sum())
    return least
