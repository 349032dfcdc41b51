"""A simulated heater: the element warms a block, and the sensor lags behind that."""

import numpy as np

PERIOD = 2.0
BLOCK_LAG, SENSOR_LAG = 120.0, 20.0
DEGREES_PER_PERCENT = 0.6


class Heater:
    """A bench, with `temperature()` to read and `heat(percent)` to act and wait a period."""

    def __init__(self, room: float = 23.0, noise: float = 0.02, seed: int = 0) -> None:
        self.room = self.block = self.sensor = room
        self._noise, self._rng = noise, np.random.default_rng(seed)

    def temperature(self) -> float:
        return self.sensor + self._noise * self._rng.standard_normal()

    def heat(self, percent: float | np.ndarray) -> None:
        power = np.clip(percent, 0, 100).item()
        draught = self._noise / 2 * self._rng.standard_normal()
        self.sensor += PERIOD / SENSOR_LAG * (self.block - self.sensor)
        self.block += (
            PERIOD / BLOCK_LAG * (self.room + DEGREES_PER_PERCENT * power - self.block) + draught
        )


def step_test(samples: int = 3000, seed: int = 0) -> dict[str, np.ndarray]:
    """A log of some rows at rest, and then a new level of power every minute."""
    bench, levels = Heater(seed=seed), np.random.default_rng(seed).uniform(10, 90, samples)
    power, temperature = np.repeat([0, *levels], 30)[:samples], np.empty(samples)
    for step in range(samples):
        temperature[step] = bench.temperature()
        bench.heat(power[step])
    return {"t": PERIOD * np.arange(samples), "T": temperature, "power": power}
