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


ENCODER_STEPS = np.array([1e-4, 2 * np.pi / 4096])


def encoders(x: np.ndarray) -> np.ndarray:
    return np.round(x[::2] / ENCODER_STEPS) * ENCODER_STEPS


def simulated_log(samples: int) -> dict[str, np.ndarray]:
    """Balanced by PD control on the encoders, with dither on top and unrecorded bumps."""
    plant, rng = cart_pole(), np.random.default_rng(0)
    x, last, rows = np.zeros(4), np.zeros(2), []
    for step in range(samples):
        seen = encoders(x)
        estimate = np.column_stack([seen, (seen - last) / PERIOD]).ravel()
        force = -ROUGH_GAIN @ estimate + 4 * rng.standard_normal()
        rows.append([step * PERIOD, *seen, *force])
        x, last = plant.dynamics(0, x, force) + [0, 0.003, 0, 0.005] * rng.standard_normal(4), seen
    return dict(zip(["t", "position", "angle", "force"], np.transpose(rows), strict=True))
