"""Step tests of plants with two controls and two signals. Time is in rows."""

from dataclasses import dataclass

import control as ct
import numpy as np

import pycontrol_leqg as lq
from step_logs import TruePlant, s

KINDS = "heaters", "column", "one way", "reversed"


@dataclass(frozen=True)
class TwoLoopTest:
    """The `plant` is sampled. The `gains` are its steady ones."""

    kind: str
    data: lq.Trajectories
    plant: ct.StateSpace

    @property
    def gains(self):
        return self.plant.dcgain()


def _between(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def staggered_steps(rng, hold, lead):
    """Three for each control, which take turns."""
    first = np.array([1, 0.1, 0.7]) + rng.uniform(-0.1, 0.1, 3)
    second = np.array([0.5, 0.9, 0.1]) + rng.uniform(-0.1, 0.1, 3)
    rows = [
        np.append(np.zeros(lead + wait), np.repeat(levels, hold))[: lead + 3 * hold]
        for levels, wait in ((first, 0), (second, hold // 2))
    ]
    return np.array(rows)


def _heaters(rng, u):
    """Two masses that warm each other and radiate, each with a sensor's lag. The plant is the
    linearization at their mean temperatures.
    """
    cooling, shared = 1 / _between(rng, 200, 350), 1 / _between(rng, 250, 800)
    radiation, sensing = _between(rng, 0.5e-11, 1.5e-11), 1 / _between(rng, 10, 25)
    power, room = np.array([0.35, _between(rng, 0.15, 0.35)]), 293.0

    def rates(_, x, u, __):
        mass, sensor = x[:2], x[2:]
        lost = cooling * (mass - room) + radiation * (mass**4 - room**4)
        return np.append(power * u - lost + shared * (mass[::-1] - mass), sensing * (mass - sensor))

    bench = ct.nlsys(rates, lambda _, x, *__: x[2:], states=4, inputs=2, outputs=2)
    x = [np.full(4, room)]
    for held in u.T[:-1]:
        x.append(x[-1] + rates(0, x[-1] + rates(0, x[-1], held, 0) / 2, held, 0))
    return np.transpose(x)[2:] - 273, bench.linearize(np.mean(x, axis=0), u.mean(axis=1)).sample(1)


def _entries(rng, kind):
    """In the reversed kind the cross paths are slow, and in the end the stronger."""
    coupling = {"column": rng.uniform(-0.8, 0.7), "one way": 0.0, "reversed": rng.uniform(1.2, 2)}
    lower = rng.uniform(0.4, 1.2)
    gains = np.array([[1, coupling[kind] / lower], [lower, 1]]) * rng.choice([-1, 1], (2, 1))
    slowness = np.where(np.eye(2), 1, _between(rng, 2, 4) if kind == "reversed" else 1.2)

    def entry(gain, slow):
        lag = slow * _between(rng, 70, 180)
        second = lag * _between(rng, 0.03, 0.4)
        return TruePlant(gain / (lag * s + 1) / (second * s + 1), int(slow * _between(rng, 1, 15)))

    return [
        [entry(*pair) for pair in zip(*row, strict=True)]
        for row in zip(gains, slowness, strict=True)
    ]


def two_loop_test(seed):
    """Each step is held for about one to three time constants. Half of the logs drift."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    u = staggered_steps(rng, int(_between(rng, 180, 450)), int(_between(rng, 10, 100)))
    if kind == "heaters":
        y, plant = _heaters(rng, u)
    else:
        entries = _entries(rng, kind)
        y = np.array([sum(map(TruePlant.answer, row, u)) for row in entries])
        chains = ct.append(*(one.with_chain() for row in entries for one in row))
        plant = np.kron(np.eye(2), [1, 1]) * chains * np.tile(np.eye(2), (2, 1))
    sizes = np.ptp(y, axis=1, keepdims=True)
    drift = rng.standard_normal(y.shape).cumsum(axis=1) / np.sqrt(y.shape[1])
    noise = _between(rng, 0.002, 0.02) * rng.standard_normal(y.shape)
    y = y + sizes * (noise + (seed // len(KINDS)) % 2 * _between(rng, 0.01, 0.05) * drift)
    return TwoLoopTest(kind, lq.Trajectories(y, u, dt=1), plant)
