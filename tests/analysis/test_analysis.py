import control as ct
import numpy as np
import pytest

import pycontrol_leqg as lq
from oracles import Case, distance
from support.paper_plants import CART_POLE


@pytest.mark.parametrize("multiple", [1.3, np.inf])
@pytest.mark.parametrize("seed", range(3))
def test_cost_and_gradient_away_from_the_optimum(seed, multiple):
    case = Case.random(seed, cross=True, feedthrough=True)
    K = lq.leqg(case.generalized, relative_gamma=1.5, ncon=2).K + 0.01
    gamma = multiple * case.norm(K)

    def cost(gain):
        return case.entropy(gain, gamma) if gamma < np.inf else case.h2_cost(gain)

    result = lq.evaluate_gain(case.generalized, K, gamma, ncon=2)
    assert result.admissible
    assert result.cost == pytest.approx(cost(K), rel=1e-9)
    steps = 1e-6 * np.eye(K.size).reshape(-1, *K.shape)
    slopes = [(cost(K + step) - cost(K - step)) / 2e-6 for step in steps]
    assert distance(result.gradient.ravel(), slopes) < 1e-6


def test_the_cost_is_the_exponential_one_by_monte_carlo():
    gamma, horizon, paths = 8.0, 60, 40000
    ctrl = lq.leqg(ct.ss(1.1, 1, 1, 0, 1), gamma, Q=1, R=1, G=1)
    gain, rng = ctrl.K.item(), np.random.default_rng(0)
    x, total, exponentials = np.zeros(paths), np.zeros(paths), []
    for _ in range(horizon):
        x = (1.1 - gain) * x + rng.standard_normal(paths)
        total += (1 + gain**2) * x**2
        exponentials.append(np.exp(total / (2 * gamma**2)).mean())
    # The slope leaves out the start from rest. Its standard error is about 0.13%.
    slope = 2 * gamma**2 * np.log(exponentials[-1] / exponentials[9]) / (horizon - 10)
    assert slope == pytest.approx(ctrl.cost, rel=0.005)


def test_an_inadmissible_gain_is_an_answer():
    case = Case.of(CART_POLE)
    K = case.dare(10)[0]
    norm = case.norm(K)
    for gain, gamma, expected in ((K, norm * (1 - 1e-6), norm), (0 * K, 10, np.inf)):
        result = lq.evaluate_gain(case.sys, gain, gamma, **case.keywords)
        assert (result.admissible, result.cost, result.game_cost) == (False, np.inf, np.inf)
        assert result.P is result.L is result.gradient is None
        assert result.hinf_norm == pytest.approx(expected, rel=1e-8)
    assert lq.evaluate_gain(case.sys, K, norm * (1 + 1e-6), **case.keywords).admissible


@pytest.mark.parametrize("dt", [0, 0.1, True])
@pytest.mark.parametrize("seed", range(4))
def test_hinfnorm_agrees_with_slycot(seed, dt):
    case = Case.random(seed, cross=True, feedthrough=True, growth=0.95)
    sys = ct.ss(case.A - (dt == 0) * np.eye(4), case.G, case.C, case.H, dt)
    assert lq.hinfnorm(sys) == pytest.approx(ct.linfnorm(sys)[0], rel=1e-8)


@pytest.mark.parametrize(
    ("sys", "expected"),
    [
        (ct.ss(2, 1, 1, 0, 1), np.inf),
        (ct.ss(1, 1, 1, 0, 1), np.inf),
        (ct.ss(0.5, 1, 1, 0), np.inf),
        (ct.ss(0.5, 1, 1, 0, None), 2),
        (ct.ss(0.5, 0, 1, 0, 1), 0),
        (ct.ss(0.5, 1, 1e-200, 0, 1), 2e-200),
        (ct.ss([], [], [], [[3, 4]]), 5),
        (ct.tf(3, [1, 2]), 1.5),
    ],
)
def test_hinfnorm_at_the_edges(sys, expected, capfd):
    assert lq.hinfnorm(sys) == pytest.approx(expected, rel=1e-9, abs=0)
    assert capfd.readouterr() == ("", "")


def test_the_tradeoff_runs_from_the_limit_to_lqr():
    case = Case.of(CART_POLE)
    curve = lq.risk_tradeoff(case.sys, **case.keywords)
    assert (np.diff(curve.hinf_norm) > 0).all()
    assert (np.diff(curve.h2_cost) < 0).all()
    assert curve.hinf_norm[0] == pytest.approx(curve.gamma_min, rel=0.01)
    assert curve.gammas[-1] == np.inf
    K = case.dare(curve.gammas[9])[0]
    assert (curve.hinf_norm[9], curve.h2_cost[9]) == pytest.approx((case.norm(K), case.h2_cost(K)))
    with pytest.raises(lq.InfeasibleError):
        lq.risk_tradeoff(case.sys, **case.keywords, gammas=[0.1, 1])
