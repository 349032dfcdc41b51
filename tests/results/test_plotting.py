import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest

import pycontrol_leqg as lq
from oracles import Case, distance
from support.paper_plants import CART_POLE, THREE_STATE

CASE = Case.of(THREE_STATE)


def history(**keywords):
    try:
        return lq.dual_loop(CASE.sys, 0.7, **CASE.keywords, outer_iterations=3, **keywords).history
    except lq.ConvergenceError as error:
        return error.history


def test_one_history_shows_its_errors_and_norms():
    run, (K, _, P) = history(perturb_K=1e-3, rng=0), CASE.dare(0.7)
    figure, axes = plt.subplots(3)
    plot = run.plot(ax=axes)
    assert isinstance(plot, ct.ControlPlot)
    assert plot.figure is figure
    gain, cost, norm = (lines[0].get_ydata() for lines in plot.lines.flat)
    np.testing.assert_allclose(gain, [distance(one, K) for one in run.K], rtol=1e-6)
    np.testing.assert_allclose(cost, [distance(one, P) for one in run.P], rtol=1e-5)
    np.testing.assert_allclose(norm, [CASE.norm(one) for one in run.K], rtol=1e-6)
    assert list(plot.lines[0, 2][1].get_ydata()) == [0.7, 0.7]
    with pytest.raises(lq.ProblemError, match="3 Axes"):
        run.plot(ax=axes[0])


def test_many_histories_show_a_mean_a_band_and_those_that_left():
    runs = [history(perturb_K=size, rng=0) for size in (1e-3, 2e-3, 50)]
    plot = runs[0].plot(runs)
    plot.figure.canvas.draw()
    K = CASE.dare(0.7)[0]
    mean = plot.lines[0, 0][0].get_ydata()
    assert mean[1] == pytest.approx(np.mean([distance(run.K[1], K) for run in runs]))
    assert mean[3] == pytest.approx(np.mean([distance(run.K[3], K) for run in runs[:2]]))
    assert len(plot.axes[0, 0].collections) == 1
    assert plot.axes[0, 2].get_title() == "1 of 3 left the admissible set"


def test_a_learned_history_can_be_measured_against_the_truth():
    truth = lq.leqg(CASE.sys, 5, **CASE.keywords)
    ctrl = lq.learn_from_data(THREE_STATE.record(0), 5, Q=1, R=1, method="off-policy")
    gain, _, norm = (
        lines[0].get_ydata()[-1] for lines in ctrl.history.plot(reference=truth).lines.flat
    )
    assert (gain, norm) == pytest.approx((distance(ctrl.K, truth.K), CASE.norm(ctrl.K)))


def test_the_tradeoff_marks_both_ends():
    curve = lq.risk_tradeoff(CART_POLE.sys, **CART_POLE.problem, gammas=[1, 0.5])
    _, ax = plt.subplots()
    designs, lqr, limit = curve.plot(ax=ax).lines[0, 0]
    assert list(designs.get_xdata()) == list(curve.hinf_norm[::-1])
    assert lqr.get_xdata()[0] == pytest.approx(0.917, abs=1e-3)
    assert limit.get_xdata()[0] == curve.gamma_min


def test_diagnostics_show_names_as_typed():
    run, names = THREE_STATE.record(0, 500), ["_first", r"$\broken{$", "cost_in_$"]
    log = dict(zip([*names, "a", "b", "c"], [*run.states[:, :-1], *run.inputs], strict=True))
    data = lq.Trajectories.from_frame(log, states=names, inputs=["a", "b", "c"])
    plot = lq.learn_from_data(data, 50, Q=1, R=1).diagnostics.plot()
    plot.figure.canvas.draw()
    assert [ax.get_ylabel() for ax in plot.axes[:, 0]] == names
    assert np.isin(plot.lines[0, 0][0].get_ydata(), run.states[0]).all()


def drawn(panel):
    return [line.get_xydata().T for line in panel.get_lines()]


def test_a_controllers_plot_shows_what_its_runner_does():
    plant = ct.ss(ct.tf(1, [1, 1, 0]).sample(0.1))
    ctrl = lq.autotune(plant, form="PID")
    axes = ctrl.plot().axes
    ((times, step),), ((_, load),), ((_, controls),) = map(drawn, axes.flat[:3])
    runner, x = ctrl.runner(), np.zeros(2)
    for y, u in zip(step, controls, strict=True):
        assert [*plant.C @ x, *runner.step(plant.C @ x, 1)] == pytest.approx([y, u], abs=1e-9)
        x = plant.A @ x + plant.B[:, 0] * u
    loop = ct.feedback(plant, ct.ss(*ct.ssdata(ctrl), 0.1), sign=1)
    expected = ct.step_response(loop, 0.1 * np.arange(len(load))).outputs
    np.testing.assert_allclose(load, expected, atol=1e-9)
    assert times[1] == pytest.approx(0.1)
    assert axes[1, 1].get_title() == f"Disk margin {ctrl.margins.disk:.3g}"


def test_a_continuous_controller_on_an_error_is_drawn_as_python_control_simulates_it():
    s = ct.tf("s")
    plant = ct.ss(2 / (s + 1) ** 2)
    weighted = ct.augw(plant, ct.ss((s / 2 + 1) / (s + 1e-5)), ct.ss([], [], [], 0.1))
    ctrl = lq.output_feedback(weighted, relative_gamma=1.05, nmeas=1, ncon=1)
    ((times, step),) = drawn(ctrl.plot().axes[0, 0])
    np.testing.assert_allclose(
        step, ct.step_response(ct.feedback(plant * ctrl), times).outputs, atol=0.01
    )
    assert 1 < times[-1] < 20


def test_several_plants_are_lines_and_plausible_ones_a_band():
    plants = [ct.ss(a, 1, 1, 0, 1) for a in (0.5, 0.9, 1.1)]
    panel = lq.leqg(plants, np.inf, Q=1, R=1, G=1).plot().axes[0, 1]
    assert (len(panel.get_lines()), len(panel.collections)) == (3, 0)
    data = lq.collect_data(plants[1], 300, G=1, noise_cov=0.1, rng=0)
    panel = lq.learn_from_data(data, np.inf, Q=1, R=1).plot().axes[0, 1]
    assert (len(panel.get_lines()), len(panel.collections)) == (1, 1)
