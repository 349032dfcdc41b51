"""`identify` and `autotune` on step tests: simulated ones, odd plants, two loops, and real logs."""

import resource
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import control as ct
import numpy as np
import pandas as pd
from scipy.optimize import least_squares
from scipy.signal import lfilter
from threadpoolctl import threadpool_limits

import pycontrol_leqg as lq
from common import disk_margin, reference_data, run, step_tests, table, two_loop_test

SEEDS, ODD_SEEDS, FORMS = range(140), range(60), {"PID": "PID", "default": None}
TWO_LOOP_SEEDS = range(100, 160)
ODD_KINDS = "conduction", "recycle", "resonance", "varying gain"


def odd_shape(kind: str, random: np.random.Generator) -> tuple[Any, Any, float, float]:
    """The numerator, the denominator, the dead time and the time to settle."""
    between, lags = partial(step_tests.log_uniform, random), step_tests.lags
    delay = between(0.03, 0.4)
    if kind == "conduction":
        # The far face of a slab, 1/cosh √s.
        return [1], lags(*(2.0 * np.arange(7) + 1) ** -2), 0.03, 5
    if kind == "recycle":
        share, way_back = random.uniform(0.3, 0.6), lags(*[between(0.4, 1)] * 4)
        loop = np.polysub(np.polymul(lags(1, 0.2), way_back), [share])
        return (1 - share) * way_back, loop, delay, 18
    if kind == "resonance":
        rate, damping, share = between(3, 12), between(0.04, 0.15), between(0.02, 0.08)
        mode, main = np.array([rate**-2, 2 * damping / rate, 1]), lags(1, 0.15)
        return np.polyadd((1 - share) * mode, share * main), np.polymul(mode, main), delay, 5
    return [1], lags(1, between(0.1, 0.9)), delay, 5


def odd_test(seed: int) -> Any:
    test = step_tests.step_test(seed, ODD_KINDS, odd_shape)
    if test.kind == "varying gain":
        # The slope is a fifth higher at the largest swing than at rest.
        swing = test.y - 20
        test.y = 20 + swing * (1 + 0.1 * swing / np.abs(swing).max())
    return test


def _scores(test_of: Callable[[int], Any], seeds: range) -> None:
    def row(name: str) -> list[object]:
        found = []
        for seed in seeds:
            test, start = test_of(seed), time.process_time()
            ctrl = lq.autotune(lq.Trajectories(test.y, test.u), form=FORMS[name])
            seconds, verdict = time.process_time() - start, ctrl.certificate
            assert verdict is not None
            disk, error = step_tests.score(test, ctrl)
            found.append([verdict.holds, verdict.stability >= 0.95, disk, error, seconds])
        holds, said_stable, disks, errors, times = np.transpose(found)
        is_good = (holds > 0) & (disks >= 0.5) & (errors <= 1.5)
        return [
            name,
            f"{is_good.sum()} of {len(seeds)}",
            int(holds.sum()),
            f"{disks[holds > 0].min():.2f}",
            int(((said_stable > 0) & (disks == 0)).sum()),
            f"{np.median(errors):.2f}",
            f"{np.median(times):.1f} s, {times.max():.1f} s",
            ", ".join(map(str, np.array(seeds)[~is_good])),
        ]

    header = ["form", "good", "certified", "their least true disk margin", "falsely stable"]
    table([*header, "load error / best PI's", "time: median, most", "misses"], map(row, FORMS))


def simulated() -> None:
    _scores(step_tests.step_test, SEEDS)


def odd() -> None:
    _scores(odd_test, ODD_SEEDS)


def two_loops() -> None:
    """A certificate is false if the true disk margin is under half of what was asked for."""
    found, half = defaultdict(list), step_tests.DISK / 2
    for test in map(two_loop_test, TWO_LOOP_SEEDS):
        start = time.process_time()
        try:
            ctrl = lq.autotune(test.data)
        except lq.InfeasibleError:
            found[test.kind].append([0, 0, time.process_time() - start])
            continue
        assert ctrl.certificate is not None
        seconds = time.process_time() - start
        found[test.kind].append([ctrl.certificate.holds, disk_margin(test.plant, ctrl), seconds])

    def row(kind: str) -> list[object]:
        holds, disks, times = np.transpose(found[kind])
        certified = disks[holds > 0]
        counts = len(holds), len(certified), (certified < half).sum()
        return [kind, *counts, f"{certified.min(initial=2):.2f}", f"{np.median(times):.1f} s"]

    header = ["plants", "logs", "certified", "falsely", "their least true disk margin"]
    table([*header, "median time"], map(row, found))


def accuracy() -> None:
    """Where the true phase reaches −115°, which is near a loop's crossover."""
    errors, circle = [], step_tests.UNIT_CIRCLE
    for test in map(step_tests.step_test, SEEDS):
        true = test.response(circle)
        phase = np.unwrap(np.angle(true * np.sign(test.response(circle[:1] + 1e-7).real)))
        at = int(np.argmax(phase < -np.radians(115)))
        rate, model = np.angle(circle[at]), lq.identify(lq.Trajectories(test.y, test.u))
        # A hold adds half a row of dead time.
        errors.append(abs(model(1j * rate) * np.exp(-0.5j * rate) / true[at] - 1))
    row = [np.sum(np.less(errors, 0.1)), f"{np.median(errors):.1%}", f"{max(errors):.1%}"]
    table([f"within 10%, of {len(SEEDS)}", "median error", "largest"], [row])


def output_error_fit(y: np.ndarray, u: np.ndarray) -> tuple[float, float, float, float]:
    """A gain, two lags and a dead time, by a plain fit that shares no code with ours."""

    def error(values: np.ndarray) -> np.ndarray:
        rows = np.arange(len(u))
        x = values[0] * np.interp(rows - values[3], rows, u - u[0])
        for pole in np.exp(-1 / values[1:3]):
            x = lfilter([1 - pole], [1, -pole], x)
        return x + y[0] - y

    gain, first, second, delay = least_squares(error, [0.3, 100, 20, 5]).x
    return gain, first, second, delay


def real_logs() -> Iterator[tuple[str, lq.Trajectories, tuple[float, float, float, float]]]:
    """Each with an independent gain, two lags and dead time, in rows."""
    folder, read = reference_data(), lq.Trajectories.from_file
    data = read(folder / "steps/reaction_curve.csv", states="PV", inputs="CV", dt=0.1)
    yield "reaction curve", data, (2.06, 348, 13, 33)
    for name, model in (("trainer", (4.96, 61, 0.8, 5)), ("slow_process", (4.41, 582, 208, 27))):
        yield name, read(folder / f"steps/{name}.txt", states=2, inputs=1, time=0), model
    log = pd.read_csv(folder / "logs/heater_step.csv")
    heater = output_error_fit(log["y1"].to_numpy(), log["u1"].to_numpy())
    yield "heater step", lq.Trajectories(log["y1"], log["u1"]), heater
    data = read(folder / "motor/forward.csv", states="y", inputs="u", time="t")
    slow, quick = np.sort(-1 / np.roots([0.00039, 0.0716, 1]))[::-1] / data.dt
    yield "motor", data, (296, slow, quick, 0.0012 / data.dt)


def real() -> None:
    def load_error(plant: ct.StateSpace, ctrl: ct.StateSpace) -> float:
        loop = ct.feedback(plant, ct.ss(*ct.ssdata(ctrl), 1), 1)
        return float(np.abs(ct.step_response(loop, np.arange(20_000)).outputs).sum())

    def rows() -> Iterator[list[object]]:
        for name, data, (gain, slow, quick, delay) in real_logs():
            plant = lq.DelaySystem(ct.tf(gain, step_tests.lags(slow, quick)), delay).sample(1)
            # Skogestad's half rule, and his PI tuning with the closed loop's time at the dead time.
            lag, dead = slow + quick / 2, delay + quick / 2 + 0.5
            kp = lag / (2 * gain * dead)
            simc = load_error(plant, ct.ss(1, 1, -kp / min(lag, 8 * dead), -kp, 1))
            for form in FORMS:
                ctrl = lq.autotune(data, form=FORMS[form])
                assert ctrl.certificate is not None
                peak = lq.margins(plant, ct.ss(*ct.ssdata(ctrl), 1)).sensitivity
                holds = "yes" if ctrl.certificate.holds else "no"
                yield [name, form, holds, f"{peak:.2f}", f"{load_error(plant, ctrl) / simc:.2f}"]

    table(["log", "form", "certified", "peak sensitivity", "load error / SIMC's"], rows())


def speed() -> None:
    """The memory is the whole process's peak, so run this table by itself."""

    def rows() -> Iterator[list[object]]:
        for count in (15_000, 1_000_000):
            u = np.repeat([0.0, 1, 0, -1, 0], count // 5)
            y = np.roll(u, count // 200) * (np.arange(count) > count // 200)
            for pole in np.exp(-np.array([30, 150]) / count):
                y = lfilter([0, 1 - pole], [1, -pole], y)
            data = lq.Trajectories(y + 0.01 * np.random.default_rng(0).standard_normal(count), u)
            times = []
            for form in FORMS.values():
                start = time.perf_counter()
                assert lq.autotune(data, form=form).certificate.holds
                times.append(f"{time.perf_counter() - start:.1f} s")
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
            yield [f"{count:,}", *times, f"{peak:.0f} MB"]

    table(["rows", *FORMS, "peak memory"], rows())


if __name__ == "__main__":
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", lq.LEQGWarning)
        run(__doc__, speed, simulated, odd, two_loops, accuracy, real)
