"""Problems as people state them: textbook weights, light damping, and something missing."""

import json

import control as ct
import numpy as np

from oracles import Case

s = ct.tf("s")
ONE_LOOP = {"nmeas": 1, "ncon": 1}


def resonators(seed, damping, dt=0):
    """Six equal modes with three controls, so that some must be cancelled and cannot be damped."""
    rng = np.random.default_rng(seed)
    A = np.kron(np.eye(6), [[-damping, 1], [-1, -damping]])
    B, G, C = (rng.standard_normal(shape) for shape in ((12, 3), (12, 2), (2, 12)))
    output = np.zeros((5, 17))
    output[:2, :12], output[2:, 12:15] = C, 0.01 * np.eye(3)
    case = Case(A, B, G, dt=0)
    case = case.sampled(dt) if dt else case
    return Case(case.A, case.B, case.G, output, case.dt)


def weighted(plant, *weights, dt=0):
    """`control.augw`, sampled with a hold on the plant and Tustin's rule on the weights."""
    weights = [
        None if w is None else ct.ss(ct.tf(w, 1, 0) if np.isscalar(w) else w) for w in weights
    ]
    if dt:
        plant, weights = ct.ss(plant).sample(dt), [w and w.sample(dt, "tustin") for w in weights]
    return ct.augw(plant, *weights)


def textbook(seed, dt=0, free_control=False):
    """A mixed-sensitivity problem with a bandwidth near 1 rad/s."""
    rng = np.random.default_rng(seed)
    gain, lag = 10 ** rng.uniform(-1, 1.5), 10 ** rng.uniform(-1, 1)
    plant = (
        gain
        * [
            1 / (lag * s + 1),
            1 / (s * (lag * s + 1)),
            1 / s**2,
            1 / (s**2 + 0.02 * lag * s + lag**2),
            1 / ((s - 0.2) * (lag * s + 1)),
            (5 - s) / ((5 + s) * (lag * s + 1)),
        ][seed % 6]
    )
    pole = 10 ** rng.uniform(-8, -2)
    on_error = (s / 1.5 + 1) / (s + pole)
    if rng.random() < 0.3:
        on_error = ((s / 1.5**0.5 + 1) / (s + pole**0.5)) ** 2
    on_output = (s + 2) / (0.01 * s + 4) if rng.random() < 0.5 else None
    on_effort = None if free_control else 10 ** rng.uniform(-2, 0)
    return weighted(plant, on_error, on_effort, on_output, dt=dt)


def singular(seed, dt=0):
    """A generalized plant that may have integrators, and lacks some weight or noise."""
    rng = np.random.default_rng(seed)
    n, integrators = 2 + seed % 3, rng.integers(3)
    poles = np.append(np.zeros(integrators), rng.uniform(-3, 0.5, n))[:n]
    A = np.diag(poles) + np.eye(n, k=1)
    B, C = np.eye(n)[:, -1:], np.eye(1, n)
    lacks = rng.permutation([True, rng.random() < 0.5, rng.random() < 0.3, False])
    G = np.eye(n, 1) if lacks[0] else B + 0.3 * rng.standard_normal((n, 1))
    cost = np.eye(n)[1:] if lacks[1] else np.eye(n)
    D = np.zeros((len(cost) + 2, 3))
    D[-2, -1], D[-1, 1] = 0.5 * (not lacks[2]), 0.1 * (not lacks[3])
    plant = ct.ss(A, np.hstack([G, 0 * G, B]), np.vstack([cost, 0 * C, C]), D)
    return plant.sample(dt) if dt else plant


def moved(plant, seed, spread=3):
    """The same plant, with its state rotated and then put in other units."""
    rng, n = np.random.default_rng(seed), plant.nstates
    rotation, units = (
        np.linalg.qr(rng.standard_normal((n, n)))[0],
        10 ** rng.uniform(-spread, spread, n),
    )
    T, inverse = rotation * units, rotation.T / units[:, None]
    return ct.ss(inverse @ plant.A @ T, inverse @ plant.B, plant.C @ T, plant.D, plant.dt)


def load_mixed_sensitivity(folder):
    """Each reference problem's plant and weights as transfer functions, and its best known norm."""
    for problem in json.loads((folder / "mixed_sensitivity.json").read_text()):
        parts = [problem[key] and ct.tf(*problem[key], 0) for key in ("plant", "W1", "W2", "W3")]
        yield parts, problem["best"]


def doyle(dt=0, weight=60.0):
    """The plant and keywords of J. C. Doyle's "Guaranteed Margins for LQG Regulators"."""
    plant = ct.ss([[1, 1], [0, 1]], [[0], [1]], [[1, 0]], 0)
    problem = {"Q": np.full((2, 2), weight), "R": 1, "G": np.full((2, 1), weight**0.5), "RN": 1}
    return (plant.sample(dt) if dt else plant), problem


def two_masses(k, m=1):
    """B. Wie and D. Bernstein's benchmark: the first mass is pushed, and the second measured."""
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [-k, k, 0, 0], [k / m, -k / m, 0, 0]]
    return ct.ss(A, [[0], [0], [1], [0]], [[0, 1, 0, 0]], 0)


TWO_MASSES = {"Q": [0, 1, 0, 0], "R": 1, "RN": 0.01, "G": [0, 0, 0, 1]}


def load_family(path):
    """The plants, the keywords, and the least worst cost that is known."""
    with np.load(path) as data:
        plants = [ct.ss(A, B, data["Cy"], 0) for A, B in zip(data["A"], data["B"], strict=True)]
        return plants, {"Q": 1, "R": 1, "G": data["G"], "RN": 0.01}, float(data["best"])


def load_uncertain(path):
    """The plant, the keywords, and the least worst-case gain that is known."""
    with np.load(path) as data:
        split = {"nmeas": int(data["nmeas"]), "ncon": int(data["ncon"])}
        plant = ct.ss(*(data[name] for name in "ABCD"))
        return plant, {**split, "uncertainty": data["blocks"].tolist()}, float(data["best"])


def energy_balance(dt):
    """Of the two heaters in the reference data: two masses that radiate and warm each other, on a
    supply that sags, with a lag in each sensor. It was fitted to their log by simulation error, and
    is linearized at the means.
    """
    cooling, sensing = np.diag([4.78e-3, 4.24e-3]), np.diag([0.0521, 0.098])
    A = 2.12e-3 * np.array([[-1, 1], [1, -1]]) - cooling
    masses = ct.ss(A, [[3.11e-3, -0.52e-3], [-0.36e-3, 1.33e-3]], np.eye(2), 0)
    sensors = ct.ss(-sensing, sensing, np.eye(2), 0)
    return (sensors * masses).sample(dt)


def independent_model(name, dt):
    """Of the motor or the car in the reference data, as fitted to another run than its log."""
    plant, delay = {
        "motor": (ct.tf(296, [0.00039, 0.0716, 1]), 0.0012),
        "car": (ct.tf(0.447, [0.68, 1, 0]), 0.31),
    }[name]
    steps = int(np.ceil(delay / dt))
    return ct.ss(plant).sample(dt) * ct.ss(ct.tf(1, np.eye(1, steps + 1)[0], dt))
