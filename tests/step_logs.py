"""Step tests of known plants. Time is in rows, and nothing here uses the package's numerics."""

from dataclasses import dataclass

import control as ct
import numpy as np
from scipy.signal import lfilter

import pycontrol_leqg as lq

s = ct.tf("s")


@dataclass(frozen=True)
class TruePlant:
    system: ct.TransferFunction
    delay: int = 0

    @property
    def sampled(self):
        return ct.ss(self.system).sample(1)

    def answer(self, u, before=0.0):
        """From rest under the control `before`."""
        late = np.append(np.full(self.delay, before), u)[: len(u)] - before
        rest = before * self.system.dcgain() if before else 0.0
        return rest + np.asarray(ct.forced_response(self.sampled, U=late).outputs)

    def log(self, u, noise=0.01, seed=0, before=0.0, **keywords):
        y = self.answer(u, before) + noise * np.random.default_rng(seed).standard_normal(len(u))
        return lq.Trajectories(20 + y, 30 + u, **{"dt": 1, **keywords})

    def under_pi(self, kp, time, setpoint, dither, rng, noise=0.01):
        """With a load that drifts, which a fit by simulation alone would take for the plant."""
        (A, B, C, _), rows = ct.ssdata(self.sampled), len(setpoint)
        load = lfilter([0.01], [1, -0.99], rng.standard_normal(rows))
        y, u, x, total = noise * rng.standard_normal(rows), np.zeros(rows), 0 * B[:, 0], 0.0
        for t in range(rows):
            y[t] += C[0] @ x
            total += (setpoint[t] - y[t]) / time
            u[t] = kp * (setpoint[t] - y[t] + total) + dither[t]
            x = A @ x + B[:, 0] * (load[t] + (u[t - self.delay] if t >= self.delay else 0))
        return lq.Trajectories(y, u, dt=1)

    def error_of(self, model, frequency):
        true = self.system(1j * frequency) * np.exp(-1j * frequency * self.delay)
        return abs(model(1j * frequency) / true - 1)

    def with_chain(self):
        return self.sampled * ct.ss(ct.tf(1, np.eye(1, self.delay + 1)[0], 1))

    def disk_margin(self, ctrl):
        """Zero if the loop is unstable."""
        K = ct.ss(*ct.ssdata(ctrl), 1)
        if np.abs(ct.feedback(self.with_chain(), K, 1).poles()).max() >= 1:
            return 0.0
        z = np.exp(1j * np.geomspace(1e-5, np.pi, 4000))
        return 1 / np.abs(1 / (1 - self.sampled(z) * z**-self.delay * K(z)) - 0.5).max()


def steps(*levels, hold=600, lead=40):
    return np.append(np.zeros(lead), np.repeat(levels, hold))


HEATER = TruePlant(0.6 / (140 * s + 1) / (20 * s + 1), 11)
