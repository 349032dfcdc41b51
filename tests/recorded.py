"""Logs as people record them, loaded as a user would, and the verdict on a controller from one."""

from dataclasses import dataclass, replace
from itertools import accumulate

import control as ct
import numpy as np

import pycontrol_leqg as lq
from experiments import _in_units, _plant, _run
from step_tests import DISK, StepTest, log_uniform, score

s = ct.tf("s")
#: The keyword that mends each mishap of `experiments`, where one does.
MENDS = {
    "stepped at the first row": {"initial_inputs": 0},
    "pulse from the first row": {"initial_inputs": 0},
    "applied then measured": {"inputs_first": True},
}
MORE_MISHAPS = (
    "interpolated rows",
    "one sine",
    "dead zone",
    "rate limit",
    "clipped sensor",
    "recalibrated sensor",
    "backlash",
    "frozen sensor",
    "cycling load",
    "operator fights a load",
)


@dataclass
class SlowTest(StepTest):
    """The same plant, for a controller that reads one row in so many and holds its control."""

    stride: int = 1

    def response(self, z):
        turns = np.exp(2j * np.pi * np.arange(self.stride) / self.stride)
        roots = (z ** (1 / self.stride) * turns[:, None]).ravel()
        held = np.polyval(np.ones(self.stride), 1 / roots)
        return (super().response(roots) * held).reshape(self.stride, -1).mean(axis=0)


def another_mishap(seed):
    """Return a log with each of `MORE_MISHAPS` in turn. The plant is that for small signals."""
    random = np.random.default_rng(seed)
    (test, settle), name = _plant(seed, random), MORE_MISHAPS[seed % len(MORE_MISHAPS)]
    lead, share = settle // 5, random.uniform(0.15, 0.4)
    u = np.repeat([0.0, 1, 0, -1, 0], [lead, *[settle] * 4])
    rows, event = np.arange(len(u)), int(lead + random.uniform(0.05, 3) * settle)
    applied, load = u, 0 * u
    if name == "one sine":
        applied = u = np.sin(2 * np.pi * np.maximum(rows - lead, 0) / (2 * share * settle))
    elif name == "dead zone":
        applied = u - u.clip(-share, share)
    elif name == "rate limit":
        rate = 2 / share / settle
        applied = np.array([*accumulate(u, lambda at, one: np.clip(one, at - rate, at + rate))])
    elif name == "backlash":
        applied = np.array([*accumulate(u, lambda at, one: np.clip(at, one - share, one + share))])
    elif name == "cycling load":
        load = share * np.sign(np.sin(2 * np.pi * rows / (random.uniform(0.3, 1.5) * settle)))
    elif name == "operator fights a load":
        applied = u = np.repeat([0, 0.6, 1.2, 1], [lead + int(share * settle), *[settle] * 3])
        load = -1.0 * (np.arange(len(u)) >= lead)
    _run(test, random, len(u), lambda row, y: applied[row] + load[row])
    test.u, y = u, test.y
    if name == "interpolated rows":
        test.y = np.interp(rows, rows[:: settle // 15], y[:: settle // 15])
    elif name == "clipped sensor":
        test.y = np.minimum(y, 2 * share * y.max())
    elif name == "recalibrated sensor":
        test.y = y + random.choice([-1, 1]) * share * np.ptp(y) * (rows >= event)
    elif name == "frozen sensor":
        y[event : event + int(share * settle)] = y[event]
    return _in_units(test, name, random)


def loaded(test, **keywords):
    if np.isfinite(test.y).all():
        return lq.Trajectories(test.y, test.u, dt=1, **keywords)
    table = {"t": np.arange(len(test.y), dtype=float), "y": test.y, "u": test.u}
    return lq.Trajectories.from_frame(
        table, outputs="y", inputs="u", time="t", resample=True, **keywords
    )


def scored(test, ctrl):
    """Return the true disk margin, and the load error over the best PI's at the same period."""
    stride = round(ctrl.dt)
    slow = SlowTest(**vars(replace(test, y=test.y[::stride])), stride=stride)
    return score(test if stride == 1 else slow, ctrl)


def verdict(test, form, **keywords):
    """Return "good", "slow", "thin", "false", "unstable", "uncertified" or "refused"."""
    try:
        ctrl = lq.autotune(loaded(test, **keywords), form=form)
    except lq.LEQGError:
        return "refused"
    if not ctrl.certificate.holds:
        return "uncertified"
    disk, error = scored(test, ctrl)
    if disk < DISK / 2:
        return "false" if disk else "unstable"
    return "thin" if disk < 0.5 else "good" if error <= 1.5 else "slow"


def is_stable(plant, ctrl):
    loop = ct.feedback(ct.ss(plant), ct.ss(*ct.ssdata(ctrl), plant.dt), 1)
    return np.abs(loop.poles()).max() < 1


def servo_log(plant, gain, chirp, limit=np.inf, noise=0.05, seed=0):
    """Record whole counts of a sampled plant, under P control or else with the chirp as input."""
    (A, B, C, _), rows = ct.ssdata(plant), len(chirp)
    x, (y, u) = np.zeros(len(A)), np.zeros((2, rows))
    y += np.random.default_rng(seed).normal(0, noise, rows)
    for k in range(rows):
        y[k] = np.round(C[0] @ x + y[k])
        u[k] = np.clip(np.round(gain * (chirp[k] - y[k]) if gain else chirp[k]), -limit, limit)
        x = A @ x + B[:, 0] * u[k]
    return lq.Trajectories(y, u, dt=plant.dt)


def flexible_link(gain=3, limit=180, sweep=5):
    link = 12 * (s * s / 230 + 0.004 * s + 1) / (s * (s / 25 + 1) * (s * s / 400 + 0.035 * s + 1))
    plant, t = ct.ss(link).sample(0.002), 0.002 * np.arange(2000)
    return plant, servo_log(plant, gain, 50 * np.sin(sweep * np.pi * t * t) * (t < 3.8), limit)


def flexible_servo(seed):
    """Return a servo with an integrator and a notch, and its log. Odd seeds have feedback."""
    rng, t = np.random.default_rng(seed), 0.002 * np.arange(2500)
    notch, lag, rate = (log_uniform(rng, *ends) for ends in ((10, 40), (15, 60), (5, 20)))
    peak, (first, second) = notch * rng.uniform(1.15, 1.6), rng.uniform([0.02, 0.1], [0.08, 0.4])
    zeros = (s / notch) ** 2 + 2 * first * s / notch + 1
    poles = s * (s / lag + 1) * ((s / peak) ** 2 + 2 * second * s / peak + 1)
    plant, top = ct.ss(rate * zeros / poles).sample(0.002), rng.uniform(1.5, 4) * peak
    chirp = rng.uniform(40, 120) * np.sin(top * t * t / 10) * (t < 4.7)
    gain = seed % 2 * rng.uniform(10, 30) / rate
    return plant, servo_log(plant, gain, chirp, rng.choice([150, np.inf]), 0.2, seed)


def oven(seed=1):
    """Return a slow oven, and a log in which a disturbance rings once, just after the start."""
    lags = (5900 * s + 1) * (560 * s + 1) * (110 * s + 1)
    plant, k = lq.DelaySystem(8.7 * (1100 * s + 1) / lags, 70).sample(10), np.arange(430)
    rows = [1, 2, 15, 25, 38, 165, 200, 240, 260, 290, 340, 375, 400, 430]
    u = np.round(np.interp(k, rows, [0, 85, 100, 80, 0, 0, 12, 0, 0, 8, 11, 0, 0, 7]))
    ringing = 1.2 * (k > 8) * np.exp(-(k - 8) / 40) * np.sin(0.23 * (k - 8) + 1)
    noise = np.random.default_rng(seed).normal(0, 0.12, 430)
    y = 31 + ct.forced_response(plant, U=u).outputs + ringing + noise
    return plant, lq.Trajectories(y, u, dt=10)
