"""Plants with a time constant near one, and each search's cost on them at a period.

Weights and noise scale with the period, so that every cost has a limit. A period of 0 is
continuous time.
"""

import math

import control as ct
import numpy as np
import scipy.linalg

import pycontrol_leqg as lq

s = ct.tf("s")

RATE_PLANTS = {
    "two lags": 1 / (s + 1) ** 2,
    "three lags": 1 / (s + 1) ** 3,
    "five lags": 1 / (s + 1) ** 5,
    "spread lags": 1 / (s + 1) / (0.1 * s + 1) / (0.01 * s + 1),
    "servo": 1 / s / (s + 1),
    "servo with a lag": 1 / s / (s + 1) / (0.2 * s + 1),
    "double integrator": 1 / s**2,
    "oscillator": 1 / (s**2 + 0.1 * s + 1),
    "oscillator with a lag": 1 / (s**2 + 0.04 * s + 1) / (s + 1),
    "two masses": 1 / s**2 / (s**2 + 0.02 * s + 2),
    "unstable lag": 1 / (s - 1) / (0.1 * s + 1),
    "inverted pendulum": 1 / (s**2 - 1),
    "inverse response": (1 - s) / (s + 1) ** 3,
    "Padé delay": ct.tf(*ct.pade(0.5, 2)) / (s + 1),
    "lead": (3 * s + 1) / (s + 1) ** 3,
    "large gain": 3e4 / (s + 1) ** 3,
    "small gain": -2e-4 / (s + 1) / (0.3 * s + 1) ** 2,
    "flexible servo": 2 * (s**2 + 0.1 * s + 4) / (s * (s + 1) * (s**2 + 0.1 * s + 9)),
    "creep": (4 * s + 1) / (5 * s + 1) / (s + 1) / (0.2 * s + 1),
    "fast resonance": 25 / (s + 1) / (s**2 + 0.2 * s + 25),
}


def _unit(plant):
    gain = abs(plant(0.7j))
    return 1.0 if 0.01 < gain < 100 else gain


def _sampled(plant, dt):
    return ct.ss(plant).sample(dt) if dt else ct.ss(plant)


def _problem(plant, dt):
    P, unit, period = _sampled(plant, dt), _unit(plant), dt or 1
    weights = {"Q": 10 * P.C.T @ P.C / unit**2, "R": 0.1}
    return P, {**weights, "G": P.B / math.sqrt(period), "RN": 1e-3 * unit**2 / period}


def _cost_with(**keywords):
    def cost(plant, dt):
        P, problem = _problem(plant, dt)
        return lq.output_feedback(P, math.inf, **problem, **keywords).cost

    return cost


def _several_plants(plant, dt):
    P, problem = _problem(plant, dt)
    plants = [ct.ss(P.A, gain * P.B, P.C, 0, P.dt) for gain in (1, 0.6, 1.6)]
    return lq.output_feedback(plants, math.inf, **problem).cost


def _least_bound(plant, dt):
    P, problem = _problem(plant, dt)
    ctrl = lq.output_feedback(P, relative_gamma=1.2, input_uncertainty=0.3, **problem)
    return ctrl.gamma * math.sqrt(dt or 1)


def _structure(plant, dt):
    """Feedback from y, its rate and its integral."""
    (P, problem), continuous = _problem(plant, dt), ct.ss(plant)
    sensed = ct.ss(P.A, P.B, np.vstack([P.C, P.C @ continuous.A]), 0, P.dt)
    Q = scipy.linalg.block_diag(problem["Q"], ((dt or 1) / _unit(plant)) ** 2)
    keywords = {"Q": Q, "R": 0.1, "G": problem["G"], "nmeas": 2, "integral_action": [[1, 0]]}
    return lq.policy_gradient(sensed, math.inf, **keywords).cost


def _load_error_with(form):
    def error(plant, dt):
        """A continuous controller has another measure of noise, so a very short period stands
        in.
        """
        dt = dt or 1e-6
        P = _sampled(plant, dt)
        # A PID's noise is its high-frequency gain, and an estimator's falls with the period.
        noise = 3 / _unit(plant) * (1 if form else math.sqrt(dt / 1e-2))
        # Under a limit that cannot be met, it is not the load error that is made least.
        noise *= 10 if plant.poles().real.max() > 0.1 else 1
        ctrl = lq.autotune(P, form=form, control_noise=noise)
        loop = ct.feedback(P, ct.ss(*ct.ssdata(ctrl), dt), 1)
        motion = np.block([[loop.A, loop.B], [np.zeros((1, loop.nstates)), 1]])
        motion, x = np.linalg.matrix_power(motion, round(0.02 / dt)), np.eye(len(motion))[-1]
        return 0.02 * sum(abs(loop.C[0] @ (x := motion @ x)[:-1]) for _ in range(20000))

    return error


RATE_SEARCHES = {
    "margins": _cost_with(gain_margin=2, phase_margin=40),
    "several plants": _several_plants,
    "an uncertainty": _cost_with(input_uncertainty=0.5),
    "γ under an uncertainty": _least_bound,
    "a structure": _structure,
    "an order": _cost_with(order=2, estimator="predictor"),
    "autotune": _load_error_with(None),
    "autotune, PID": _load_error_with("PID"),
}
