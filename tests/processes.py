"""Åström and Hägglund's batch of 133 processes, and judges of a loop that use nothing of ours.

The batch is from "Revisiting the Ziegler-Nichols step response method for PID control" (2004).
"""

from typing import NamedTuple

import control as ct
import numpy as np
from scipy.optimize import minimize_scalar

s = ct.tf("s")

WOOD_BERRY = (
    ct.tf([[[12.8], [-18.9]], [[6.6], [-19.4]]], [[[16.7, 1], [21, 1]], [[10.9, 1], [14.4, 1]]]),
    [[1, 3], [7, 3]],
)


class Process(NamedTuple):
    system: ct.TransferFunction
    delay: float = 0.0

    def response(self, omega):
        return self.system(1j * omega) * np.exp(-1j * omega * self.delay)

    def peak_sensitivity(self, ctrl):
        """Of the negative loop, as for all controllers here."""
        omega = np.geomspace(1e-5, 1e4, 20000)
        return np.abs(1 / (1 + self.response(omega) * ctrl(1j * omega))).max()

    def load_error(self, ctrl):
        """By partial fractions, with a Padé model of the tenth order. It is inf if unstable."""
        late = ct.pade(self.delay, 10)
        (n, d), (cn, cd) = ((one.num[0][0], one.den[0][0]) for one in (self.system, ctrl))
        n, d = np.polymul(n, late[0]), np.polymul(d, late[1])
        characteristic = np.polyadd(np.polymul(d, cd), np.polymul(n, cn))
        poles = np.roots(characteristic)
        if poles.real.max() >= 0:
            return np.inf
        slopes = np.polyval(np.polyder(characteristic), poles)
        residues = np.polyval(n, poles) * np.polyval(cd, poles) / poles / slopes
        times = np.geomspace(1e-3 / np.abs(poles).max(), -15 / poles.real.max(), 3000)
        error = np.abs((np.exp(np.outer(times, poles)) @ residues).real)
        return np.diff(times) @ (error[1:] + error[:-1]) / 2

    def best_pi_error(self, peak):
        """For each integral time, the gains that break the peak are intervals, one a frequency."""
        omega = np.geomspace(1e-5, 1e4, 5000)
        G = self.response(omega)

        def error(log_time):
            time = np.exp(log_time)
            L = G * (1 + 1 / (1j * omega * time))
            room = L.real**2 - np.abs(L) ** 2 * (1 - peak**-2)
            L, root = L[(room > 0) & (L.real < 0)], np.sqrt(room[(room > 0) & (L.real < 0)])
            low, high = ((-L.real + sign * root) / np.abs(L) ** 2 for sign in (-1, 1))
            low, high = np.sort(low), np.maximum.accumulate(high[np.argsort(low)])
            edges = low[np.append(True, low[1:] > high[:-1])][:2] if low.size else []
            errors = (self.load_error(ct.tf([gain, gain / time], [1, 0])) for gain in edges)
            return min([1e12, *errors])

        grid = np.log(np.geomspace(1e-2, 3e3, 32))
        best = grid[np.argmin([error(one) for one in grid])]
        found = minimize_scalar(error, bounds=(best - 0.4, best + 0.4), options={"xatol": 0.01})
        return min(found.fun, error(best))

    def amigo(self):
        """Their rule, on the steepest tangent of the step response and its 63% point."""
        if not self.system.den[0][0][-1]:
            return 0.45 * (1 + 1 / (8 * s) + 0.5 * s)
        times = np.linspace(0, 3 * np.sum(1 / np.abs(self.system.poles())), 20000)
        gain = self.system.dcgain()
        y = ct.step_response(self.system, times).outputs / gain
        slopes = np.diff(y) / np.diff(times)
        steepest = slopes.argmax()
        L = self.delay + times[steepest] - y[steepest] / slopes[steepest]
        T = self.delay + times[np.argmax(y > 0.632)] - L
        Ti, Td = L * (0.4 * L + 0.8 * T) / (L + 0.1 * T), 0.5 * L * T / (0.3 * L + T)
        return (0.2 + 0.45 * T / L) / gain * (1 + 1 / (Ti * s) + Td * s)


def batch():
    lags = [0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 1, 1.3, 1.5, 2, 4, 6, 8, 10, 20, 50, 100, 200, 500]
    delays, tenths = [0.01, 0.02, 0.05, 0.1, 0.3, 0.5, 0.7, 0.9, 1], np.arange(1, 12) / 10
    pairs = [0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 2, 5, 10]
    return [
        *(Process(1 / (T * s + 1), 1) for T in [*lags, 1000]),
        *(Process(1 / (T * s + 1) ** 2, 1) for T in [0.01, *lags]),
        *(Process(1 / (s + 1) / (T * s + 1) ** 2) for T in pairs),
        *(Process(1 / (s + 1) ** n) for n in range(3, 9)),
        *(Process(1 / (s + 1) / (a * s + 1) / (a**2 * s + 1) / (a**3 * s + 1)) for a in tenths[:9]),
        *(Process(1 / s / ((1 - L) * s + 1), L) for L in delays),
        *(Process(T / (T * s + 1) / ((1 - L) * s + 1), L) for T in (1, 2, 5, 10) for L in delays),
        *(Process((1 - a * s) / (s + 1) ** 3) for a in tenths),
        *(Process(1 / (s + 1) / (T**2 * s**2 + 1.4 * T * s + 1)) for T in tenths[:10]),
    ]


def column_load_error(ctrl):
    """On Wood and Berry's column at a period of one: the summed error after a load at each
    control.
    """
    system, delays = WOOD_BERRY
    z = ct.tf([1, 0], 1, 1)
    rows = [[system[i, j].sample(1) / z ** delays[i][j] for j in range(2)] for i in range(2)]
    loop = ct.feedback(ct.ss(ct.combine_tf(rows)), ct.ss(*ct.ssdata(ctrl), 1), 1)
    return np.abs(ct.step_response(loop, np.arange(1500)).outputs).sum()


def blt_controller():
    """Luyben's tuning for that column, with its sign."""
    gains, times = np.diag([0.375, -0.075]), np.array([8.29, 23.6])
    return ct.ss(np.eye(2), np.eye(2), -gains / times, -gains - gains / times, 1)
