"""Both learning methods, on data of any amount and of any quality."""

import re
import tracemalloc
from dataclasses import replace

import control as ct
import numpy as np
import pytest

import pycontrol_leqg as lq
from expected import may_not_be_certified
from oracles import Case, distance
from pycontrol_leqg.learning import learn as learn_module
from pycontrol_leqg.policy_iteration.algorithm_2 import DataOracle
from support.paper_plants import CART_POLE, COUNTS, THREE_STATE

both_methods = pytest.mark.parametrize("method", ["identify", "off-policy"])
NOISY = THREE_STATE.record(0)
X, U, W = NOISY.states, NOISY.inputs, NOISY.disturbances


def learn(data, gamma=5, **keywords):
    return lq.learn_from_data(data, gamma, Q=1, R=1, **keywords)


@both_methods
@pytest.mark.parametrize("offset", [True, False])
@pytest.mark.parametrize(
    ("plant", "gamma"), [(THREE_STATE, 5), (THREE_STATE, 0.7), (CART_POLE, 10), (CART_POLE, 0.55)]
)
def test_noise_free_data_gives_the_optimum(plant, gamma, method, offset):
    ctrl = learn(plant.record(0, 400, noise_cov=0), gamma, method=method, offset=offset)
    assert distance(ctrl.K, Case.of(plant).dare(gamma)[0]) < 1e-9
    assert (ctrl.history is None) == (method == "identify")
    assert ctrl.certificate.holds
    np.testing.assert_allclose(ctrl.model.B, np.hstack([plant.G, plant.sys.B]), atol=1e-10)


@both_methods
@pytest.mark.parametrize("bound", [{"relative_gamma": 1.1}, {"gamma": np.inf}])
def test_cross_terms_and_other_bounds(method, bound):
    case = Case.random(0, cross=True, growth=0.9)
    keywords = case.keywords
    data = lq.collect_data(case.sys, 300, G=keywords.pop("G"), rng=0)
    ctrl = lq.learn_from_data(data, **bound, **keywords, method=method)
    assert distance(ctrl.K, case.dare(min(ctrl.gamma, 1e7))[0]) < 1e-8


@both_methods
def test_on_exact_data_the_iterates_are_those_of_algorithm_1(method):
    K0 = Case.of(CART_POLE).dare(0.5)[0]
    settings = {"K0": K0, "outer_iterations": 3, "inner_iterations": 2}
    learned = learn(CART_POLE.record(0, 400, noise_cov=0), 0.55, method=method, **settings).history
    exact = lq.dual_loop(CART_POLE.sys, 0.55, **CART_POLE.problem, **settings).history
    assert max(distance(learned.K, exact.K), distance(learned.P[:-1], exact.P[:-1])) < 1e-8


def test_off_policy_updates_never_see_the_model(monkeypatch):
    def blinded(moments, problem, gamma):
        hidden = replace(problem)
        game = replace(problem.balanced, F=problem.balanced.F * np.nan)
        vars(hidden).update(units=problem.units, balanced=game, stated=game)
        return DataOracle(moments, hidden, gamma)

    expected = learn(NOISY, method="off-policy").K
    monkeypatch.setattr(learn_module, "DataOracle", blinded)
    np.testing.assert_array_equal(learn(NOISY, method="off-policy").K, expected)


def test_off_policy_on_noisy_data_is_the_papers_regression():
    z, upper = np.vstack([X[:, :-1], U, W]), np.triu_indices(9)
    features = np.column_stack([(z[upper[0]] * z[upper[1]]).T, np.ones(5000)])
    stage = (z**2).T @ np.repeat([1, 1, -25], 3)
    inverse = np.linalg.pinv(features)

    def Gamma(P):
        half = np.zeros((9, 9))
        half[upper] = (inverse @ (np.einsum("it,ij,jt->t", X[:, 1:], P, X[:, 1:]) + stage))[:-1]
        return (half + half.T) / 2

    history = learn(NOISY, method="off-policy", offset=False, **COUNTS).history
    K, P = history.K[4], history.P[4]
    blocks = Gamma(P)
    L = -np.linalg.solve(blocks[6:, 6:], blocks[6:, :3] - blocks[6:, 3:6] @ K)
    J = np.vstack([np.eye(3), -K, L])
    assert distance(J.T @ blocks @ J, P) < 1e-9
    Y, basis = np.linalg.inv(blocks[6:, 6:]), np.eye(9).reshape(9, 3, 3)
    Omega = np.reshape([np.vdot((Gamma(E) - Gamma(0 * E))[6:, 6:], Y) for E in basis], (3, 3))
    blocks = Gamma(P - P @ Omega @ P)
    assert distance(history.K[5], np.linalg.solve(blocks[3:6, 3:6], blocks[3:6, :3])) < 1e-9


@pytest.mark.slow
def test_the_error_falls_as_the_root_of_the_samples(monkeypatch):
    # The checks on a log and the confidence do not affect the gain, and would take most of the
    # time.
    monkeypatch.setattr("pycontrol_leqg.identification.arx_model.check_log", lambda *_: ())
    best, methods = Case.of(THREE_STATE).dare(5)[0], ("identify", "off-policy")

    def typical_errors(samples):
        # Off-policy errors are heavy-tailed, so it takes many trials and a geometric mean.
        records = (THREE_STATE.record(seed, samples) for seed in range(24))
        errors = [
            [distance(learn(data, method=m, confidence=0.5).K, best) for m in methods]
            for data in records
        ]
        return np.exp(np.log(errors).mean(axis=0))

    ratios = typical_errors(3000) / typical_errors(48000)
    assert ((ratios > 2.5) & (ratios < 6.5)).all()


@may_not_be_certified
def test_a_known_bad_off_policy_gain_is_never_returned():
    refused = 0
    for seed in range(8):
        try:
            ctrl = learn(THREE_STATE.record(seed), 0.75, method="off-policy", **COUNTS)
        except lq.ConvergenceError as error:
            refused += 1
            assert len(error.history.K) == 11
        else:
            assert Case(ctrl.model.A, *np.hsplit(ctrl.model.B, 2)[::-1]).norm(ctrl.K) < 0.75
    assert refused


@both_methods
def test_a_gamma_too_small_for_the_fit_is_infeasible(method):
    with pytest.raises(lq.InfeasibleError) as caught:
        learn(NOISY, 0.3, method=method)
    assert caught.value.gamma_min == pytest.approx(0.6458, rel=0.1)


def test_an_unrecorded_disturbance_comes_from_the_residuals():
    data = THREE_STATE.record(0, 20000, noise_cov=0)
    data = lq.Trajectories(data.states, data.inputs)
    ctrl = learn(data, 0.8)
    G = ctrl.model.B[:, :3]
    assert distance(G @ G.T, THREE_STATE.G**2) < 0.04
    assert distance(ctrl.K, Case.of(THREE_STATE).dare(0.8)[0]) < 0.015
    with pytest.raises(lq.DataError, match=r"needs the disturbance w.*least-squares"):
        learn(data, method="off-policy")


@pytest.mark.parametrize("bound", [{"gamma": 0.01}, {"relative_gamma": 1.5}])
def test_noise_free_data_without_a_disturbance_gives_lqr(bound):
    K = ct.dlqr(CART_POLE.sys, np.eye(4), 1)[0]
    with pytest.warns(lq.LEQGWarning, match="noise-free.*LQR gain") as caught:
        ctrl = lq.learn_from_data(
            lq.collect_data(CART_POLE.sys, 300, K=K, rng=0), **bound, Q=1, R=1
        )
    assert distance(ctrl.K, K) < 1e-9
    assert len(caught) == 1


def with_row(array, row, values):
    changed = array.copy()
    changed[row] = values
    return changed


FEEDBACK = with_row(U, 1, [0.3, -0.2, 0.1] @ X[:, :-1])


@both_methods
@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ((X[:, :9], U[:, :8], W[:, :8]), "Too few samples.* 8 .* 13 "),
        ((X, FEEDBACK, W), r"'u\[1\]' is pure feedback.*dither"),
        ((X, FEEDBACK.astype("float32"), W), r"'u\[1\]' is pure feedback"),
        ((X, with_row(U, 2, 0.1), W), r"'u\[2\]' is constant.*Vary it"),
        ((X, U, with_row(W, 0, 0)), r"'w\[0\]' is constant"),
        ((with_row(X, 1, 23), U, W), r"'x\[1\]' is constant.*Leave it out"),
        ((with_row(X, 2, 2 * X[0] + 1), U, W), r"'x\[2\]' duplicates 'x\[0\]'.*Leave it out"),
        ((X, with_row(U, 2, U[0]), W), r"'u\[2\]' duplicates 'u\[0\]'"),
        ((with_row(X, 1, X[1] * 1.005 ** np.arange(5001)), U, W), r"diverging: 'x\[1\]'.*stabiliz"),
        ((X * 1e70, U, W), "diverging"),
    ],
)
def test_data_that_cannot_support_a_design(arrays, message, method):
    with pytest.raises(lq.DataError, match=message):
        learn(lq.Trajectories(*arrays), method=method)


def test_what_only_off_policy_cannot_take():
    with pytest.raises(lq.DataError, match="two levels"):
        learn(lq.Trajectories(X, np.sign(U), W), method="off-policy")
    with pytest.raises(lq.DataError, match=r"Too few samples.*off-policy"):
        learn(THREE_STATE.record(0, 40), method="off-policy")

    def endless():
        yield lq.Trajectories(np.ones((20, 99)), np.ones((5, 99)), np.ones((8, 99)))
        pytest.fail("The refusal must not wait for the data.")

    class Rereadable:
        def __iter__(self):
            return endless()

    for data, lags in ((endless(), None), (Rereadable(), "auto")):
        with pytest.raises(lq.ProblemError, match=r'limited to 32.*"least-squares"'):
            learn(data, method="off-policy", lags=lags)


def test_too_many_signals_are_refused_at_once():
    with pytest.raises(lq.DataError, match=r"20,001 signals.*limit is 2,000.*transpose"):
        learn(lq.Trajectories(np.ones((20000, 4)), np.ones((1, 4))))
    with pytest.raises(lq.DataError, match="limit is 2,000"):
        lq.Trajectories.from_frame({}, states=list(range(20000)), inputs="u")


@pytest.mark.parametrize(
    ("data", "keywords", "error"),
    [
        ([], {}, lq.DataError),
        (X, {}, lq.DataError),
        (THREE_STATE.sys, {}, lq.DataError),
        (NOISY, {"method": "guess"}, lq.ProblemError),
        (NOISY, {"confidence": 95}, lq.ProblemError),
        (NOISY, {"lags": 0}, lq.ProblemError),
        (NOISY, {"lags": "all"}, lq.ProblemError),
        (NOISY, {"lags": 10**6}, lq.ProblemError),
        (NOISY, {"N": np.ones((2, 2))}, lq.ProblemError),
    ],
)
def test_bad_arguments(data, keywords, error):
    with pytest.raises(error):
        learn(data, **keywords)


@both_methods
def test_episodes_in_any_order_and_a_memory_map_give_the_same_gain(method, tmp_path):
    expected = learn(NOISY, method=method).K
    starts = np.random.default_rng(0).permutation(np.arange(0, 5000, 50))
    episodes = (
        lq.Trajectories(X[:, t : t + 51], U[:, t : t + 50], W[:, t : t + 50]) for t in starts
    )
    assert distance(learn(episodes, method=method).K, expected) < 1e-9
    np.save(tmp_path / "x.npy", X.T)
    mapped = lq.Trajectories(np.load(tmp_path / "x.npy", mmap_mode="r"), U, W)
    assert distance(learn(mapped, method=method).K, expected) < 1e-9


def test_a_nan_in_a_memory_map_is_found_in_the_pass(tmp_path):
    broken = X.copy()
    broken[1, 4500] = np.nan
    np.save(tmp_path / "x.npy", broken)
    with pytest.raises(lq.DataError, match=r"'x\[1\]' is not finite.*4500"):
        learn(lq.Trajectories(np.load(tmp_path / "x.npy", mmap_mode="r"), U, W))


@may_not_be_certified
@pytest.mark.slow
def test_a_stream_is_not_held_in_memory():
    stream = (lq.Trajectories(X.copy(), U.copy(), W.copy()) for _ in range(200))
    tracemalloc.start()
    samples = learn(stream).diagnostics.samples
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert samples == 10**6
    assert peak < 200 * (X.nbytes + U.nbytes + W.nbytes) / 3


def test_the_progress_bar_is_opt_in(capsys):
    learn(NOISY)
    assert capsys.readouterr() == ("", "")
    learn(NOISY, progress=True)
    assert "100%" in capsys.readouterr().err


@both_methods
def test_constants_and_units_do_not_change_the_gain(method):
    base = learn(lq.Trajectories(X, U, W), method=method)
    x0, u0 = np.array([300.0, -2e4, 5.0]), np.array([40.0, 0.0, -7.0])
    moved = learn(lq.Trajectories(X + x0[:, None], U + u0[:, None], W + 20), method=method)
    assert distance(moved.K, base.K) < 1e-8
    np.testing.assert_allclose(moved.operating_point.states - x0, 0, atol=0.3)
    units = np.array([1e-6, 1.0, 1e5])
    data = lq.Trajectories(X * units[:, None], U * 1e3, W * 1e-4)
    scaled = lq.learn_from_data(data, 5e4, Q=units**-2, R=1e-6, method=method)
    assert distance(scaled.K * units / 1e3, base.K) < 1e-8
    assert scaled.certificate.gamma == pytest.approx(1e4 * base.certificate.gamma, rel=1e-3)


@both_methods
def test_the_operating_point_of_an_integrator_is_the_equilibrium_nearest_the_data(method):
    run = CART_POLE.record(0, 400, noise_cov=0)
    shift = np.array([[3.0], [0.0], [0.2], [0.0]])
    data = lq.Trajectories(run.states + shift, run.inputs + 1.5, run.disturbances)
    point = learn(data, method=method).operating_point
    np.testing.assert_allclose(point.states, [data.states[0, :-1].mean(), 0, 0.2, 0], atol=1e-8)
    np.testing.assert_allclose(point.inputs, [1.5])
    assert not learn(run, method=method, offset=False).operating_point.states.any()


@may_not_be_certified
def test_a_failure_of_algorithm_2_gets_advice_that_works():
    problem = {"Q": 1, "R": 1, "G": CART_POLE.G}
    start = lq.hinf_initial_gain(CART_POLE.sys, 10, **problem)
    data = lq.collect_data(
        CART_POLE.sys, 10000, K=start, G=CART_POLE.G, exploration=20, noise_cov=0.1, rng=1
    )
    with pytest.raises(lq.ConvergenceError, match=r'more data, or use method="identify"') as caught:
        lq.learn_from_data(data, 10, Q=1, R=1, method="off-policy")
    assert not re.search("perturbed|more iterations|larger tol", str(caught.value))
    assert Case.of(CART_POLE).norm(lq.learn_from_data(data, 10, Q=1, R=1).K) < 10
