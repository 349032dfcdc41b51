"""Extended precision, and the frequency sweep that is the check's second test."""

from fractions import Fraction

import control as ct
import numpy as np
import pytest

import pycontrol_leqg as lq
from exact import ExactLoop
from expected import may_be_singular
from oracles import Case, close
from problems import ONE_LOOP, moved, s, textbook
from pycontrol_leqg.loop import response
from pycontrol_leqg.loop.response import Response
from pycontrol_leqg.loop.sweep import Sweep
from pycontrol_leqg.numerics.extended import Extended

both_timebases = pytest.mark.parametrize("dt", [0, 0.05])
exactly = np.vectorize(Fraction, otypes=[object])


def sweep_of(sys):
    system = Extended.of(np.block([[sys.A, sys.B], [sys.C, sys.D]]))
    return Sweep(Response(system, sys.nstates, not sys.dt))


def error_of(found, expected):
    return float(np.abs((exactly(found.high) + exactly(found.low)) / expected - 1).max())


@pytest.mark.parametrize("inner", [1, 7, 300])
def test_products_have_27_digits_in_any_units(inner):
    rng = np.random.default_rng(0)
    units = 10 ** rng.uniform(-12, 12, inner)
    A, B = rng.uniform(1, 2, (3, inner)) * units, rng.uniform(1, 2, (inner, 2)) / units[:, None]
    assert error_of(Extended.of(A) @ B, exactly(A) @ exactly(B)) < 1e-27
    assert error_of(Extended.of(A) * A[0], exactly(A) * exactly(A[0])) < 1e-27
    imaginary = (Extended.of(A * (1 + 1j)) @ (B * (1 + 1j))).mapped(np.imag)
    assert error_of(imaginary, 2 * exactly(A) @ exactly(B)) < 1e-27


def test_a_solve_undoes_a_product():
    A, X = np.random.default_rng(0).standard_normal((2, 5, 5))
    assert error_of(Extended.of(A).solve(Extended.of(A) @ X), exactly(X)) < 1e-25


@both_timebases
@pytest.mark.parametrize("damping", [1e-2, 1e-6, 1e-10])
def test_a_narrow_peak_beside_a_broad_one_is_found(damping, dt):
    # The narrow one is only 2% higher, and far from both the other and any round frequency.
    narrow = ct.ss(2.04 * damping * 7.3**2 / (s**2 + 2 * damping * 7.3 * s + 7.3**2))
    system = ct.append(ct.ss(1 / (s + 1)), narrow)
    system = system.sample(dt) if dt else system
    assert lq.hinfnorm(system) > 1.01
    assert ExactLoop.of(system).has_norm(lq.hinfnorm(system), 1e-4 if damping < 1e-8 else 1e-8)


@both_timebases
@pytest.mark.parametrize("seed", range(12))
@may_be_singular
def test_the_norm_of_a_stiff_loop_has_ten_digits(seed, dt):
    plant = textbook(seed, dt)
    loop = close(plant, lq.output_feedback(plant, relative_gamma=1.05, **ONE_LOOP))
    for system in (loop, moved(loop, seed)):
        assert ExactLoop.of(system).has_norm(lq.hinfnorm(system), 1e-10)


def cancelled_double_pole():
    """A double pole at −1e-7, with zeros on it, after a lag whose gain is highest at zero."""
    return ct.ss(1 / (s + 1e-7) ** 2) * ct.ss((s + 1e-7) ** 2 / (s**2 + 3 * s + 1))


def test_a_response_that_double_precision_gets_wrong_is_refined():
    system = cancelled_double_pole()
    assert ExactLoop.of(system).has_norm(lq.hinfnorm(system), 1e-10)


def test_an_error_that_is_left_counts_against_the_bound(monkeypatch):
    system = cancelled_double_pole()
    gamma = lq.hinfnorm(system) * (1 + 1e-9)
    assert sweep_of(system).meets(gamma)
    monkeypatch.setattr(response, "_ACCURATE", np.inf)
    assert not sweep_of(system).meets(gamma)


@both_timebases
def test_a_system_too_large_for_dense_solves(dt):
    case = Case.random(0, n=80, growth=0.999)
    A = case.A if dt else case.A - np.eye(80)
    system = ct.ss(A, case.G, case.B.T, 0, dt)
    assert lq.hinfnorm(system) == pytest.approx(ct.linfnorm(system)[0], rel=1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_a_pole_that_is_on_the_axis_but_for_rounding_is_not_stable(seed):
    assert lq.hinfnorm(moved(ct.ss(1 / (s * (s + 1))), seed, spread=0)) == np.inf


@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize("multiple", [1.001, 2, np.inf])
def test_the_cost_by_the_sweep_is_that_of_the_riccati_equation(multiple, dt):
    case = Case.random(0, dt=dt)
    ctrl = lq.leqg(case.sys, relative_gamma=multiple, **case.keywords)
    P, gamma = case.dare(min(ctrl.gamma, 1e6))[2], ctrl.gamma
    felt = np.linalg.eigvalsh(case.G.T @ P @ case.G)
    expected = -(gamma**2) * np.log1p(-felt / gamma**2) if dt and gamma < np.inf else felt
    assert sweep_of(case.loop(ctrl.K)).cost(gamma) == pytest.approx(expected.sum(), rel=1e-5)
