"""Reference answers that share no code with the package, and problems to ask them about."""

from dataclasses import dataclass

import control as ct
import numpy as np
import scipy.linalg as sl
import scipy.optimize
import slycot


def distance(value, reference):
    return np.linalg.norm(value - reference) / np.linalg.norm(reference)


def radius(A):
    return np.abs(np.linalg.eigvals(A)).max()


def norm_of(loop):
    stable = radius(loop.A) < 1 if loop.dt else loop.poles().real.max() < 0
    return ct.linfnorm(loop)[0] if stable else np.inf


@dataclass
class Case:
    """x⁺ (or dx/dt, if `dt` is 0) = Ax + Bu + Gw. Its cost output is Cx + Eu + Hw, or [x; u]."""

    A: np.ndarray
    B: np.ndarray
    G: np.ndarray
    output: np.ndarray = None
    dt: float = 1

    def __post_init__(self):
        self.n, self.m = self.B.shape
        self.q = self.G.shape[1]
        if self.output is None:
            self.output = np.eye(self.n + self.m, self.n + self.m + self.q)
        self.C, self.E, self.H = np.hsplit(self.output, [self.n, self.n + self.m])

    @classmethod
    def of(cls, paper):
        return cls(paper.sys.A, paper.sys.B, paper.G)

    @classmethod
    def random(cls, seed, n=4, m=2, q=2, cross=False, feedthrough=False, growth=1.2, dt=1):
        rng = np.random.default_rng(seed)
        A, B, G = (rng.standard_normal((n, size)) for size in (n, m, q))
        output = None
        if cross:
            output = rng.standard_normal((n + m + 2, n + m + q))
            output[:, n + m :] *= feedthrough
        return cls(A * growth / radius(A), B, G, output, dt)

    @property
    def sys(self):
        return ct.ss(self.A, self.B, np.eye(self.n), 0, self.dt)

    @property
    def keywords(self):
        assert not self.H.any()
        return {"Q": self.C.T @ self.C, "R": self.E.T @ self.E, "N": self.C.T @ self.E, "G": self.G}

    @property
    def generalized(self):
        """The plant from [w; u] to the cost output."""
        return ct.ss(
            self.A, np.hstack([self.G, self.B]), self.C, np.hstack([self.H, self.E]), self.dt
        )

    def sampled(self, period):
        """This continuous plant behind a zero-order hold, with time counted in samples."""
        n, block = self.n, np.zeros((self.n + self.m + self.q,) * 2)
        block[:n] = np.hstack([self.A, self.B, self.G])
        return Case(*np.hsplit(sl.expm(block * period)[:n], [n, n + self.m]))

    def stacked(self, gamma):
        D = np.hstack([self.E, self.H])
        R = D.T @ D - gamma**2 * np.diag(np.arange(self.m + self.q) >= self.m)
        return self.A, np.hstack([self.B, self.G]), self.C.T @ self.C, (R + R.T) / 2, self.C.T @ D

    def dare(self, gamma, method=None):
        """K, L and P by control.dare or control.care."""
        P, _, gain = (ct.dare if self.dt else ct.care)(*self.stacked(gamma), method=method)
        return gain[: self.m], -gain[self.m :], P

    def residual(self, P, gamma):
        A, B, Q, R, N = self.stacked(gamma)
        if not self.dt:
            cross = B.T @ P + N.T
            terms = [A.T @ P, P @ A, Q, -cross.T @ np.linalg.solve(R, cross)]
            return np.linalg.norm(sum(terms)) / sum(map(np.linalg.norm, terms))
        cross = B.T @ P @ A + N.T
        step = A.T @ P @ A + Q - cross.T @ np.linalg.solve(R + B.T @ P @ B, cross)
        return distance(step, P)

    def loop(self, K):
        return ct.ss(self.A - self.B @ K, self.G, self.C - self.E @ K, self.H, self.dt)

    def norm(self, K):
        loop = self.loop(K)
        return norm_of(loop)

    def h2_cost(self, K):
        loop = self.loop(K)
        if self.dt:
            covariance = sl.solve_discrete_lyapunov(loop.A, loop.B @ loop.B.T)
        else:
            covariance = sl.solve_continuous_lyapunov(loop.A, -loop.B @ loop.B.T)
        return np.trace(loop.C @ covariance @ loop.C.T + loop.D @ loop.D.T)

    def entropy(self, K, gamma, points=4096):
        """The LEQG cost as the mean of −γ² log det(I − T*T/γ²) round the unit circle."""
        loop = self.loop(K)
        z = np.exp(2j * np.pi * np.arange(points) / points)[:, None, None]
        T = loop.C @ np.linalg.solve(z * np.eye(self.n) - loop.A, loop.B[None]) + loop.D
        gains = np.linalg.svd(T, compute_uv=False)
        return -(gamma**2) * np.log1p(-((gains / gamma) ** 2)).sum(axis=1).mean()


def load_plant(path):
    """A reference plant with Q = R = I, the same with its own cost, and the best known bound."""
    with np.load(path) as file:
        A, B, G = file["A"], file["B"], file["G"]
        own = np.hstack([file["Cz"], file["Dzu"], file["Dzw"]])
        return Case(A, B, G), Case(A, B, G, own), float(file["gamma_best"])


def load_continuous_plant(path):
    """The same for a plant as published, in continuous time."""
    with np.load(path) as file:
        A, B, G = file["A"], file["B"], file["G"]
        own = np.hstack([file["Cz"], file["Dzu"], file["Dzw"]])
        return Case(A, B, G, dt=0), Case(A, B, G, own, dt=0), float(file["best_state"])


def held_out_model(frames, outputs, control, dt, lags=60):
    """An ARX model in observer form, fitted by plain least squares."""
    p, regressors, targets = len(outputs), [], []
    for frame in frames:
        log = frame.rename(columns=str.strip)[[*outputs, control]].to_numpy()
        past = [log[lags - 1 - lag : len(log) - 1 - lag] for lag in range(lags)]
        regressors.append(np.hstack([*past, np.ones((len(log) - lags, 1))]))
        targets.append(log[lags:, :p])
    fit = np.linalg.lstsq(np.vstack(regressors), np.vstack(targets), rcond=None)[0][:-1]
    blocks = fit.reshape(lags, p + 1, p).transpose(0, 2, 1).reshape(lags * p, p + 1)
    A = np.eye(lags * p, k=p)
    A[:, :p] = blocks[:, :p]
    return ct.ss(A, blocks[:, p:], np.eye(p, lags * p), 0, dt)


def load_output_problems(folder, name):
    """For each best known bound: a generalized plant, and the call that states it."""
    with np.load(folder / "continuous" / f"{name}.npz") as file:
        p = dict(file)
    with np.load(folder / "plants" / f"{name}.npz") as file:
        sampled = file["A"], file["B"], file["G"], float(file["dt"])
    Cy, m, problems = p["Cy"], p["B"].shape[1], {}
    for key, (A, B, G, dt) in (
        ("best_output", (p["A"], p["B"], p["G"], 0)),
        ("best_sampled", sampled),
    ):
        keywords = {"Q": 1, "R": 1, "G": G, "RN": 0.01}
        problems[key] = (
            with_sensors(Case(A, B, G, dt=dt), Cy, 0.1),
            ct.ss(A, B, Cy, 0, dt),
            keywords,
        )
    D = np.block([[p["Dzw"], p["Dzu"]], [p["Dyw"], np.zeros((len(Cy), m))]])
    own = ct.ss(p["A"], np.hstack([p["G"], p["B"]]), np.vstack([p["Cz"], Cy]), D)
    problems["best_own"] = (own, own, {"nmeas": len(Cy), "ncon": m})
    return {key: (float(p[key]), *rest) for key, rest in problems.items() if np.isfinite(p[key])}


def load_generalized(path):
    with np.load(path) as file:
        plant = ct.ss(*(file[name] for name in "ABCD"), float(file["dt"]))
        return (
            float(file["best"]),
            plant,
            plant,
            {"nmeas": int(file["nmeas"]), "ncon": int(file["ncon"])},
        )


def with_sensors(case, Cy, noise):
    """The plant from [w; v; u] to the cost output and y = Cy x + noise v."""
    p, z = len(Cy), len(case.C)
    B = np.hstack([case.G, np.zeros((case.n, p)), case.B])
    D = np.block(
        [
            [case.H, np.zeros((z, p)), case.E],
            [np.zeros((p, case.q)), noise * np.eye(p), np.zeros((p, case.m))],
        ]
    )
    return ct.ss(case.A, B, np.vstack([case.C, Cy]), D, case.dt)


def close(generalized, ctrl):
    plain = ct.ss(ctrl.A, ctrl.B, ctrl.C, ctrl.D, generalized.dt)
    return generalized.lft(plain, ctrl.noutputs, ctrl.ninputs)


def load_static_problem(path):
    """The best known norm of a static gain, the plant's own problem, and its keywords."""
    with np.load(path) as p:
        Cy, m = p["Cy"], p["B"].shape[1]
        D = np.block([[p["Dzw"], p["Dzu"]], [p["Dyw"], np.zeros((len(Cy), m))]])
        plant = ct.ss(p["A"], np.hstack([p["G"], p["B"]]), np.vstack([p["Cz"], Cy]), D)
        return float(p["best_static"]), plant, {"nmeas": len(Cy), "ncon": m}


def fine_grid(loop, points=600):
    """Over and beyond the poles of a closed loop, with their own frequencies."""
    poles = loop.poles().astype(complex)
    dt = float(loop.dt)
    poles = np.log(poles[np.abs(poles) > 1e-6]) / dt if dt else poles
    sizes = np.append(np.abs(poles), 1 / (dt or 1))
    across = poles.imag[:, None] + poles.real[:, None] * np.linspace(-3, 3, points // 100 * 2 + 1)
    grid = np.append(np.geomspace(sizes.min() / 100, sizes.max() * 100, points), across)
    grid = np.unique(grid[grid > 0])
    return np.append(grid[grid < np.pi / dt], np.pi / dt * (1 - 1e-9)) if dt else grid


def is_stable(loop):
    poles = loop.poles()
    return bool((np.abs(poles) < 1 if loop.dt else poles.real < 0).all())


def disk_margin(plant, ctrl, points=600):
    """By python-control, of the loop u = ctrl y. It is zero if that is unstable."""
    L = -ct.ss(ctrl) * ct.ss(plant)
    closed = ct.feedback(L, np.eye(L.ninputs))
    return ct.disk_margins(L, fine_grid(closed, points))[0] if is_stable(closed) else 0.0


def structured_peak(loop, blocks, gamma, points=300):
    """By AB13MD: the peak of μ, for square blocks and then the other outputs over γ."""
    grid, fed = fine_grid(loop, points), sum(blocks)
    values = np.moveaxis(loop(np.exp(1j * grid * loop.dt) if loop.dt else 1j * grid), -1, 0)
    values[:, fed:] /= gamma
    size = max(values.shape[1:])
    values = np.pad(values, [(0, 0), *((0, size - side) for side in values.shape[1:])])
    sizes = np.array([*blocks, size - fed])
    return max(slycot.ab13md(matrix, sizes, np.full(len(sizes), 2))[0] for matrix in values)


def worst_case_gain(loop, blocks, points=300):
    """The γ at which that peak is one. It is inf if the loop is not robustly stable."""
    nominal = norm_of(loop[sum(blocks) :, sum(blocks) :])

    def excess(gamma):
        return structured_peak(loop, blocks, gamma, points) - 1

    if not is_stable(loop) or excess(1000 * nominal) > 0:
        return np.inf
    return scipy.optimize.brentq(excess, nominal / 2, 1000 * nominal, rtol=1e-4)


def setpoint_step(plant, step, setpoint, count):
    x, y = np.zeros(plant.nstates), np.zeros(count)
    for k in range(count):
        y[k] = plant.C[0] @ x
        x = plant.A @ x + plant.B[:, 0] * step(y[k], setpoint)
    return y
