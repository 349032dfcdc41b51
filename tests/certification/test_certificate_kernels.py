"""The parts of the certificate, each against a direct computation."""

import control as ct
import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import binom

import pycontrol_leqg as lq
from benches import slow_and_noisy
from pycontrol_leqg.certification.feedback import Feedback
from pycontrol_leqg.data.stream import Stream
from pycontrol_leqg.identification.arx.candidates import Candidates
from pycontrol_leqg.identification.arx.order_selection import select_order
from pycontrol_leqg.identification.arx.plausible import PlantSamples, rank_for, samples_for
from pycontrol_leqg.identification.arx.regressors import Memory
from pycontrol_leqg.learning.dataset import fit_problem
from pycontrol_leqg.learning.robust import log_gain_slopes
from pycontrol_leqg.numerics.correlation import lagged_products
from pycontrol_leqg.numerics.regression import RunningFactor
from pycontrol_leqg.problem.inputs.requirements import RequestedGamma
from support.paper_plants import THREE_STATE


@pytest.mark.parametrize(("samples", "lags"), [(7, 9), (100, 3), (70000, 40)])
def test_lagged_products(samples, lags):
    a, b = np.split(np.random.default_rng(0).standard_normal((5, samples)), [2])
    direct = [a[:, k:] @ b[:, : max(samples - k, 0)].T ** 2 for k in range(lags + 1)]
    np.testing.assert_allclose(lagged_products(a, b, lags, power=2), direct, atol=1e-9)


@pytest.mark.parametrize("own_share", [1, 1e-9])
def test_a_rough_update_squares_only_what_is_well_conditioned(own_share):
    X = np.random.default_rng(0).standard_normal((400, 3))
    X[:, 2] = X[:, 1] + own_share * X[:, 2]
    factor = RunningFactor(3)
    factor.add(X[:100].copy())
    factor.add_roughly(X[100:].copy())
    exact = np.linalg.qr(X, mode="r").diagonal()
    np.testing.assert_allclose(np.abs(factor.T.diagonal()), np.abs(exact), rtol=1e-5)


def test_the_candidates_are_least_squares_fits_that_never_span_episodes():
    rng = np.random.default_rng(0)
    runs = [rng.standard_normal((3, length)).cumsum(axis=1) for length in (9000, 3, 50, 700)]
    table = Candidates(Stream([lq.Trajectories(run[:2], run[2]) for run in runs]).head, 2, 4)
    rows = np.hstack(
        [
            np.vstack([r[:, 4 - k : r.shape[1] - k] for k in range(5)])
            for r in runs
            if r.shape[1] > 4
        ]
    ).T

    def deviance(lags):
        Z = np.column_stack([rows[:, 3 : 3 + 3 * lags], np.ones(len(rows))])
        errors = rows[:, :2] - Z @ np.linalg.lstsq(Z, rows[:, :2], rcond=None)[0]
        return len(rows) * np.linalg.slogdet(errors.T @ errors)[1]

    expected = np.diff([deviance(lags) for lags in range(5)])
    np.testing.assert_allclose(np.diff(table.deviances(())), expected, atol=1e-3)


def test_an_average_gets_a_neighbour_and_must_fit_in_the_record():
    head = Stream(slow_and_noisy(np.random.default_rng(0)).data).head
    assert select_order(head, 1, 1).memory.time_constants == (30, 100)
    short = Stream(lq.Trajectories(*head.signals[:, :300])).head
    assert Candidates(short, 1, 4).time_constants == (3, 10)


@pytest.mark.parametrize("confidence", [0.3, 0.9, 0.95, 0.999])
@pytest.mark.parametrize("signals", [1, 300])
def test_the_order_statistic_allows_for_the_number_of_draws(confidence, signals):
    draws = samples_for(confidence, signals)
    rank = rank_for(confidence, draws)
    assert rank < draws
    assert binom.cdf(rank - 1, draws, confidence) < 0.9 <= binom.cdf(rank, draws, confidence)


def random_loops(seed, recorded, p=2, radius=0.994, m=2, lags=3):
    """PlantSamples with a sharp resonance, scattered across the edge of stability."""
    rng, memory, size = np.random.default_rng(seed), Memory(lags, (30.0,)), p + m + 2 * recorded
    center = 0.002 * rng.standard_normal((p, memory.terms, size))
    center[:, 0, :p] += 2 * radius * np.diag(np.cos(rng.uniform(0.5, 2.5, p)))
    center[:, 1, :p] -= radius**2 * np.eye(p)
    center[:, 0, p:] += 0.1 * rng.standard_normal((p, size - p))
    errors = (1 - radius) / 1.5 * rng.standard_normal((40, *center.shape))
    law = 0.02 * rng.standard_normal((2, m, p + m))
    law[0, :, p:] = np.eye(m)
    noise = None if recorded else rng.standard_normal((40, p, p))
    # u(t) = -law[0] y(t) - c(t), where c(t) = law[1] [y; u](t - 1).
    on_y, on_u = law[1, :, :p], law[1, :, p:]
    controller = -on_u, on_y - on_u @ law[0, :, :p], -np.eye(m), -law[0, :, :p]
    feedback = Feedback(controller, rng.standard_normal((p + m, p + m)), np.zeros((0, p)))
    return PlantSamples(memory, m, center, errors, noise), feedback, law


def state_space(plants, feedback, law, index):
    """With the past signals [y; u; w] and their average as the state."""
    model = plants.center + plants.errors[index]
    p, terms, size = model.shape
    closed, n, pole = law.shape[2], terms * size, np.exp(-1 / 30)
    q = size - closed or p
    now = np.zeros((size, n + q))
    now[:p, :n] = model.reshape(p, n)
    now[:p, n:] = 0 if plants.noise is None else plants.noise[index]
    now[p:closed] = -law[0, :, :p] @ now[:p] - law[1] @ np.eye(closed, n + q)
    now[closed:, n:] = np.eye(size - closed, q)
    step = np.vstack([now, np.eye(n - size, n + q)])
    step[-size:] = (1 - pole) * step[-size:] + pole * np.eye(size, n + q, k=n - size)
    return ct.ss(*np.hsplit(step, [n]), *np.hsplit(feedback.cost @ now[:closed], [n]), True)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("recorded", [True, False])
@pytest.mark.parametrize("p", [1, 2])
@pytest.mark.parametrize("radius", [0.994, 0.85])
@np.errstate(all="ignore")
def test_the_sweep_agrees_with_eigenvalues_and_slycot(seed, recorded, p, radius):
    plants, feedback, law = random_loops(seed, recorded, p, radius)
    loops = [state_space(plants, feedback, law, index) for index in range(len(plants))]
    stable = np.array([np.abs(loop.poles()).max() < 1 for loop in loops])
    outcomes = feedback.norms(plants, rank=0)
    np.testing.assert_array_equal(outcomes.stable, stable)
    norms = [ct.linfnorm(loop)[0] for loop, kept in zip(loops, stable, strict=True) if kept]
    np.testing.assert_allclose(outcomes.norms[stable], norms, rtol=1e-4)


@pytest.mark.parametrize("recorded", [True, False])
@np.errstate(all="ignore")
def test_the_slope_of_a_gain_matches_finite_differences(recorded):
    data = THREE_STATE.record(0, 1000)
    data = data if recorded else lq.Trajectories(data.states, data.inputs)
    bound = RequestedGamma(np.inf, False)
    fitted = fit_problem(
        data, bound, (1, 1, None), lags=2, integral_action="y[0]" if recorded else "x[0]"
    )
    problem, plants = fitted.solver.problem, fitted.certifier.other_plants()
    K, where = problem.units.stated_K(fitted.solver.lqr.K), (np.array([3]), np.array([0.7]))

    def closed(K):
        feedback = fitted.feedback(problem.units.balanced_K(K))
        return feedback, feedback.loops(plants).closed_at(*where)

    nudge = np.random.default_rng(1).random(K.shape)
    moved = (closed(K + size * nudge) for size in (1e-7, -1e-7))
    up, down = (np.log(feedback.cost_gain(loop, where[1])[0]) for feedback, loop in moved)
    slope = log_gain_slopes(problem, K, *closed(K), where[1])[0]
    assert np.vdot(slope, nudge) == pytest.approx((up - down) / 2e-7, rel=1e-6)


@pytest.mark.parametrize("episodes", [1, 3])
def test_a_model_with_an_average_fits_exactly_whatever_came_before_the_log(episodes):
    rng, pole, runs = np.random.default_rng(0), np.exp(-1 / 30), []
    for before in (5, -3, 8)[:episodes]:
        u = np.append(np.full(300, before), np.repeat(rng.standard_normal(20), 25))
        runs.append(lq.Trajectories(lfilter([0, 0, 1 - pole], [1, -pole], u)[300:], u[300:]))
    rows = np.hstack(list(Memory(1, (30.0,)).rows(Stream(runs).head, 1)))
    constant_and_average, y = rows[[0, 4]].T, rows[-1]
    weights = np.linalg.lstsq(constant_and_average, y, rcond=None)[0]
    np.testing.assert_allclose(constant_and_average @ weights, y, atol=1e-9)
    assert weights[1] == pytest.approx(1)
