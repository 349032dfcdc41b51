"""The certificate and robust=True, judged on true plants."""

import contextlib
import re
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import chi2

import benches
import pycontrol_leqg as lq
from benches import KNOWN_TRAPS, RANDOM_BENCHES, Bench, Trial, tally
from expected import may_not_be_certified
from oracles import Case, distance
from pycontrol_leqg.identification import arx_model
from simulators import as_log
from support.paper_plants import CART_POLE, THREE_STATE

SCALAR = Case(np.array([[0.7]]), np.array([[1.0]]), np.array([[0.5]]))


def learn(data, gamma, **keywords):
    return lq.learn_from_data(data, gamma, Q=1, R=1, **keywords)


def trial(family, seed=0, **settings):
    return family(np.random.default_rng(seed), **settings)


def sentence(certificate):
    return " ".join(str(certificate).split())


def quoted_samples(message):
    return int(re.search(r"About\s([\d,]+)\ssamples", str(message))[1].replace(",", ""))


@pytest.fixture
def no_advice(monkeypatch):
    """Advice takes most of a failed certificate's time, and does not affect its verdict."""
    monkeypatch.setattr("pycontrol_leqg.learning.advice.Adviser.__call__", lambda *_: "")


@pytest.mark.parametrize("name", KNOWN_TRAPS)
def test_no_trap_is_certified(name, no_advice):
    counts = tally(KNOWN_TRAPS[name], 4)
    assert (counts["designs"], counts["false"]) == (4, 0)


@pytest.mark.slow
def test_random_benches_are_certified_when_good_and_seldom_otherwise(no_advice):
    counts = [tally(family, 3) for family in RANDOM_BENCHES.values()]
    total = {name: sum(one[name] for one in counts) for name in counts[0]}
    assert total["false"] <= 0.05 * total["designs"]
    assert total["good and certified"] > 0.6 * total["good"]
    assert total["unstable and told so"] > 0.8 * total["unstable"] > 0


@pytest.mark.slow(one_case_in=3)
@pytest.mark.parametrize(("plant", "gamma"), [(CART_POLE, 10), (THREE_STATE, 5), (THREE_STATE, 1)])
def test_the_papers_experiments_certify(plant, gamma):
    assert sum(learn(plant.record(seed), gamma).certificate.holds for seed in range(10)) >= 8


@pytest.mark.slow(one_case_in=2)
@pytest.mark.parametrize("method", ["identify", "off-policy"])
def test_the_statement_and_the_bound_follow_the_confidence(method):
    data, levels = as_log(THREE_STATE.record(1)), (0.5, 0.95, 0.999, 0.999999)
    found = [learn(data, 5, method=method, confidence=level).certificate for level in levels]
    assert [(one.holds, one.confidence, one.stability) for one in found] == [
        (True, level, 1.0) for level in levels
    ]
    assert (np.diff([one.gamma for one in found]) > 0.01).all()
    assert re.search(
        r"holds.*99\.9999%.*linear.*white noise.*memory of up to 44", sentence(found[3])
    )


@pytest.mark.parametrize("recorded", [True, False])
def test_the_same_data_gives_the_same_answer_in_any_order_and_units(recorded):
    runs = [THREE_STATE.record(seed, 400) for seed in range(3)]
    arrays = [(run.states, run.inputs, run.disturbances)[: 2 + recorded] for run in runs]
    data = [lq.Trajectories(*one) for one in arrays]
    first = learn(data, 50).certificate
    assert learn(iter(data), 50).certificate == first
    assert learn(data[::-1], 50).certificate.gamma == pytest.approx(first.gamma, rel=1e-6)
    units = np.array([1e-6, 1, 1e5])
    scaled = [lq.Trajectories(x * units[:, None] + 1e-3, *rest) for x, *rest in arrays]
    found = lq.learn_from_data(scaled, 50, Q=units**-2, R=1).certificate
    assert found.gamma == pytest.approx(first.gamma, rel=1e-6)


@pytest.mark.slow(one_case_in=2)
@pytest.mark.parametrize("recorded", [True, False])
@may_not_be_certified
def test_the_bound_has_its_confidence_even_on_short_records(recorded, no_advice):
    claims = failures = 0
    for seed in range(100):
        run = lq.collect_data(SCALAR.sys, 25, G=SCALAR.G, noise_cov=0.1 * recorded, rng=seed)
        data = run if recorded else lq.Trajectories(run.states, run.inputs)
        ctrl = lq.learn_from_data(data, relative_gamma=2, Q=1, R=1, confidence=0.9)
        claims += ctrl.certificate.gamma < np.inf
        failures += SCALAR.norm(ctrl.K) > ctrl.certificate.gamma
    assert claims > 50
    assert failures <= 0.1 * claims


def noise_margin(w):
    """How far the certified bound is above the fit's norm, where only the noise level is unsure."""
    u = 1e3 * np.random.default_rng(0).standard_normal(len(w))
    ctrl = learn(lq.Trajectories(lfilter([0, 1], [1, -0.5], u + w), u), 1e3)
    return ctrl.certificate.gamma / ctrl.hinf_norm - 1


def test_the_noise_level_is_as_unsure_as_its_tails_make_it():
    w = np.random.default_rng(1).standard_normal(4000)
    gaussian = np.sqrt(4000 / chi2.ppf(0.05, 4000)) - 1
    assert gaussian < noise_margin(w) < 2 * gaussian
    # Forty equal shocks carry nearly all of the variance, and their number is unsure by a sixth.
    w[::100] = 50 * np.sign(w[::100])
    assert noise_margin(w) > 0.12


def test_the_record_may_have_missed_a_shock_like_its_largest():
    w = np.random.default_rng(1).standard_normal(4000)
    w[2000] = 40
    # Without that one the variance would be 29% less, and with one more, 29% more.
    assert noise_margin(w) > 0.3


def test_a_short_record_gets_the_lags_that_its_residuals_ask_for():
    u, w = np.random.default_rng(0).standard_normal((2, 70))
    y = lfilter([0, 1, -1, 1, -1, 1], 1, u) + 0.1 * w
    assert re.search(
        "models with [678] lags", sentence(learn(lq.Trajectories(y, u), 500).certificate)
    )


@pytest.mark.parametrize("plant", [THREE_STATE, CART_POLE])
def test_on_exact_data_the_bound_is_just_above_the_true_norm(plant):
    ctrl = learn(plant.record(0, 400, noise_cov=0), 0.7)
    assert 1 + 1e-6 < ctrl.certificate.gamma / Case.of(plant).norm(ctrl.K) < 1.0002


def test_robust_does_not_search_on_the_plants_that_judge_it(monkeypatch):
    seeds, draw = [], arx_model.sample_plants
    monkeypatch.setattr(
        arx_model, "sample_plants", lambda *given: seeds.append(given[-1]) or draw(*given)
    )
    trial(benches.sensor_noise, samples=5000).learn(gamma=8, robust=True)
    assert len(set(seeds)) == 2


@may_not_be_certified
def test_the_rows_before_a_step_set_the_memory_that_is_examined():
    bench, rng = Bench.scalar(0.95, {3: 0.05}, 0.001), np.random.default_rng(0)
    step = Trial(
        bench, bench.run(rng, 1.0 * (np.arange(600) >= 10)), False, {"gamma": np.inf, "R": 1e-3}
    )
    assert re.search(
        "probably unstable.*dead time.*up to 10 steps", sentence(step.learn().certificate)
    )


def test_slow_averages_are_seldom_taken_without_need():
    records = (lq.collect_data(SCALAR.sys, 1600, noise_cov=1, rng=seed) for seed in range(40))
    assert sum("averages" in sentence(learn(data, 50).certificate) for data in records) <= 2


def test_a_shock_that_the_excerpt_missed_still_counts():
    w = np.random.default_rng(1).standard_normal(70000)
    w[12000] = 300
    assert noise_margin(w) > 0.3


def test_one_step_episodes_show_nothing():
    with pytest.warns(lq.LEQGWarning, match="cannot show that the model is adequate.*longer epi"):
        ctrl = trial(KNOWN_TRAPS["pairs"]).learn()
    certificate = ctrl.certificate
    assert (certificate.holds, certificate.gamma, certificate.stability) == (False, np.inf, 0)
    assert np.isnan(ctrl.diagnostics.whiteness)
    assert not ctrl.diagnostics.white
    assert "not tested" in str(ctrl.diagnostics)
    with pytest.raises(lq.DataError, match=r"No gain.*cannot show"):
        trial(KNOWN_TRAPS["pairs"]).learn(robust=True)


@may_not_be_certified
def test_a_handful_of_samples_shows_nothing():
    data = lq.collect_data(SCALAR.sys, 15, G=SCALAR.G, noise_cov=1e-4, rng=0)
    assert "takes 18 samples" in sentence(learn(as_log(data), 50).certificate)


@may_not_be_certified
def test_short_episodes_do_only_where_the_memory_is_seen_to_end():
    noisy = trial(KNOWN_TRAPS["episodes of 5 steps"])
    assert "still matter" in sentence(noisy.learn().certificate)
    bench, rng = replace(noisy.bench, sensor=0.0), np.random.default_rng(0)
    y, u, w = bench.run(rng, rng.standard_normal(3001), gain=2)
    assert Trial(bench, (y, u, w), False, {"gamma": 2}, 5).learn().certificate.holds


@may_not_be_certified
def test_a_ramp_cannot_show_a_dead_time():
    bench, rng = Bench.scalar(0.9, {4: 0.1}, 0.01), np.random.default_rng(0)
    ramp = Trial(bench, bench.run(rng, np.linspace(0, 5, 500)), False, {"relative_gamma": 3})
    assert "'u[0]' follows from" in sentence(ramp.learn(lags="auto").certificate)


def test_a_weak_late_path_that_aic_passes_over_is_found():
    bench, found = Bench.scalar(0.5, {0: 1.0, 55: 0.07}, 0.5), 0
    for rng in map(np.random.default_rng, range(6)):
        late = Trial(bench, bench.run(rng, rng.standard_normal(3000)), False, {"gamma": 5})
        found += bool(re.search("models with 5[78] lags", sentence(late.learn().certificate)))
    assert found >= 4


@may_not_be_certified
def test_a_path_too_late_to_fit_voids_the_certificate():
    certificate = trial(benches.late_path, delay=200).learn().certificate
    assert re.search(r"cannot show.*'u\[0\]' 201 step", sentence(certificate))


@may_not_be_certified
def test_a_stream_whose_start_is_unlike_the_rest_is_judged_on_the_rest():
    u, w = np.random.default_rng(0).standard_normal((2, 80000))
    late = np.roll(u, 12) * (np.arange(80000) > 34000)
    y = lfilter([0, 1], [1, -0.9], u + 2.5 * late + 0.5 * w)
    assert learn(lq.Trajectories(y[:34000], u[:34000]), 50).certificate.holds
    assert not learn(lq.Trajectories(y, u), 50).certificate.holds


@may_not_be_certified
def test_a_slow_mode_under_sensor_noise_is_covered(no_advice):
    assert tally(benches.slow_and_noisy, 30)["above"] <= 4


@may_not_be_certified
def test_the_small_sample_bias_is_taken_out(no_advice):
    # Least squares sees a random walk as stable, and a nearly idle controller would then pass.
    shares = []
    for seed in range(40):
        u, w = np.random.default_rng(seed).standard_normal((2, 200))
        data = lq.Trajectories(lfilter([0, 1], [1, -1], 0.3 * u + w), u)
        shares.append(lq.learn_from_data(data, np.inf, Q=1, R=1e9).certificate.stability)
    assert np.mean(shares) < 0.75


@pytest.mark.parametrize(
    ("family", "cause"),
    [
        (benches.steps_and_dead_time, r"dead time: a control takes about 3 step.*Pass lags="),
        (partial(benches.sensor_noise, samples=3000), r'sensor noise.*lags="auto"'),
        (partial(benches.late_path, delay=12), r"too few lags.*after a dead time of 12 step"),
    ],
)
def test_a_design_that_is_probably_unstable_says_so_and_why(family, cause):
    bad = trial(family)
    with pytest.warns(lq.LEQGWarning, match=f"^The controller is probably unstable.*{cause}"):
        ctrl = bad.learn()
    assert bad.true_norm(ctrl) == np.inf
    mended = replace(bad, recorded=False).learn(lags="auto", gamma=None, relative_gamma=3)
    assert bad.true_norm(mended) < np.inf
    assert mended.certificate.stability > 0.95


def test_a_good_gain_from_too_few_lags_is_certified():
    bench, rng = Bench.scalar(0.5, {0: 1.0, 1: 0.3}, 0.3), np.random.default_rng(0)
    good = Trial(bench, bench.run(rng, rng.standard_normal(3000)), False, {"gamma": 50})
    ctrl = good.learn()
    assert re.search(r"not white.*'u\[0\]' 2 step", " ".join(str(ctrl.diagnostics).split()))
    assert ctrl.certificate.holds
    assert ctrl.certificate.gamma == pytest.approx(good.true_norm(ctrl), rel=0.1)


@may_not_be_certified
def test_the_residual_test_sees_misfit_at_a_few_steps():
    assert trial(benches.steps_and_dead_time).learn().diagnostics.whiteness < 1e-9
    # One step late leaves single spikes, which only the input's changes line up with.
    assert not trial(benches.steps_and_dead_time, delay=1).learn().diagnostics.white
    assert trial(benches.steps_and_dead_time, delay=0).learn().diagnostics.white


@may_not_be_certified
def test_noise_of_varying_size_is_still_white(no_advice):
    for seed in range(10):
        u, w = np.random.default_rng(seed).standard_normal((2, 2000))
        w[900:960] *= 30
        assert learn(lq.Trajectories(lfilter([0, 1], [1, -0.7], u + w), u), 500).diagnostics.white


@pytest.mark.slow
@may_not_be_certified
def test_advice_on_samples_is_about_right():
    def is_certified(data):
        # On the fit of a skimped record, the bound may have no design at all.
        with contextlib.suppress(lq.InfeasibleError):
            return learn(data, 0.9).certificate.holds
        return False

    outcomes = []
    for seed in range(12):
        certificate = learn(THREE_STATE.record(seed, 400), 0.9).certificate
        # Where it would take over thirty times the record, other advice is given.
        if "About" not in certificate.statement:
            continue
        needed = quoted_samples(certificate)
        records = (THREE_STATE.record(100 + seed, count) for count in (needed, needed // 5))
        outcomes.append([*map(is_certified, records)])
    followed, skimped = np.mean(outcomes, axis=0)
    assert len(outcomes) > 8
    assert skimped < 0.5 < followed


@may_not_be_certified
def test_the_larger_gamma_that_is_offered_holds():
    data = THREE_STATE.record(0, 1000)
    offered = re.search(r"larger gamma, ([\d.]+)\.", sentence(learn(data, 0.75).certificate))
    assert learn(data, float(offered[1])).certificate.holds


@pytest.mark.slow(one_case_in=3)
@pytest.mark.parametrize(
    ("plant", "gamma", "samples"),
    [(CART_POLE, 10, 4000), (CART_POLE, np.inf, 4000), (THREE_STATE, 0.75, 5000)],
)
@may_not_be_certified
def test_robust_rescues_designs_at_a_small_price(plant, gamma, samples, no_advice):
    prices = []
    for data in (as_log(plant.record(seed, samples)) for seed in range(5)):
        nominal = learn(data, gamma)
        try:
            robust = learn(data, gamma, robust=True)
        except lq.DataError:
            continue
        assert robust.certificate.holds
        assert robust.hinf_norm < gamma
        if nominal.certificate.holds:
            assert distance(robust.K, nominal.K) == 0
        else:
            prices.append(robust.cost / nominal.cost - 1)
    assert 0 < np.median(prices) < 0.1


@may_not_be_certified
def test_robust_can_make_up_for_sensor_noise():
    noisy = trial(benches.sensor_noise, samples=5000)
    assert (
        noisy.true_norm(noisy.learn(gamma=8))
        > 8
        > noisy.true_norm(noisy.learn(gamma=8, robust=True))
    )


@pytest.mark.slow
def test_robust_refuses_with_advice_that_works():
    with pytest.raises(lq.DataError, match="No gain") as caught:
        learn(THREE_STATE.record(0, 300), 0.8, robust=True)
    data = THREE_STATE.record(1, quoted_samples(caught.value))
    assert learn(data, 0.8, robust=True).certificate.holds


def test_excitation_is_the_share_that_other_signals_leave():
    data = CART_POLE.record(0)
    others = np.vstack([data.states[:, :-1], data.disturbances, np.ones(10000)]).T
    u = data.inputs[0]
    own = u - others @ np.linalg.lstsq(others, u, rcond=None)[0]
    assert learn(data, 10).diagnostics.excitation["u[0]"] == pytest.approx(own.std() / u.std())


def test_a_long_record_tightens_the_bound_beyond_its_first_part():
    def margin(samples):
        u, w = np.random.default_rng(0).standard_normal((2, samples))
        v = np.random.default_rng(1).standard_normal(samples)
        ctrl = learn(lq.Trajectories(lfilter([0, 1], [1, -0.7], u + 0.5 * w + v), u, w), 5)
        return ctrl.certificate.gamma / SCALAR.norm(ctrl.K) - 1

    assert abs(margin(600000)) < 0.012 < margin(20000)
