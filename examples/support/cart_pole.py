"""A nonlinear cart with a uniform pole, upright at an angle of zero."""

import control as ct
import numpy as np

SIGNALS = ["position", "speed", "angle", "rate"]
GRAVITY, HALF_LENGTH, PERIOD = 9.8, 0.5, 0.01

# A gain for (position, speed, angle, rate) that is good enough to balance it while recording.
ROUGH_GAIN = np.array([[-1.0, -2.5, -35.0, -9.0]])


def cart_pole(cart: float = 1.0, pole: float = 0.1) -> ct.NonlinearIOSystem:
    """The plant for these masses in kg, from a force in N to its state, by Euler steps."""

    def update(t: float, x: np.ndarray, u: np.ndarray, params: dict[str, float]) -> np.ndarray:
        sin, cos, total = np.sin(x[2]), np.cos(x[2]), cart + pole
        push = (u[0] + pole * HALF_LENGTH * x[3] ** 2 * sin) / total
        swing = (GRAVITY * sin - cos * push) / (HALF_LENGTH * (4 / 3 - pole * cos**2 / total))
        slide = push - pole * HALF_LENGTH * swing * cos / total
        return x + PERIOD * np.array([x[1], slide, x[3], swing])

    return ct.nlsys(update, None, states=SIGNALS, inputs=["force"], outputs=SIGNALS, dt=PERIOD)
