"""The controller file."""

import copy
import json
import os
import pickle
from pathlib import Path

import control as ct
import numpy as np
import pytest
from test_runner import DESIGNS

import pycontrol_leqg as lq

# Written by the first release with each format. Never change them: every release must read them.
VERSION_1 = Path(__file__).parent / "stored" / "controller_v1.json"
VERSION_2 = VERSION_1.with_name("controller_v2.json")
EXPECTED_V1 = [55.650215658971184, 53.65715258567681, 100.0]


def outputs(ctrl):
    runner, rng = ctrl.runner((-0.5, 60)), np.random.default_rng(0)
    center = 0 if ctrl.operating_point is None else ctrl.operating_point.states
    return [runner.step(*(center + rng.standard_normal((2, ctrl.ninputs)))) for _ in range(50)]


def public(ctrl):
    labels = (ctrl.input_labels, ctrl.output_labels, ctrl.state_labels)
    point = ctrl.operating_point and tuple(ctrl.operating_point)
    return (
        *ct.ssdata(ctrl),
        repr(ctrl.dt),
        labels,
        ctrl.name,
        ctrl.gamma,
        point,
        str(ctrl.certificate),
    )


@pytest.mark.parametrize("kind", DESIGNS)
def test_a_loaded_controller_is_bit_for_bit_the_same(kind, tmp_path):
    ctrl = DESIGNS[kind]()
    ctrl.save(tmp_path / "a.json")
    loaded = lq.load(str(tmp_path / "a.json"))
    assert isinstance(loaded, ct.StateSpace)
    assert (loaded.dt, loaded.certificate) == (ctrl.dt, ctrl.certificate)
    for twin in (loaded, pickle.loads(pickle.dumps(loaded))):
        np.testing.assert_equal((public(twin), outputs(twin)), (public(ctrl), outputs(ctrl)))
    loaded.save(tmp_path / "b.json")
    assert (tmp_path / "a.json").read_bytes() == (tmp_path / "b.json").read_bytes()


@pytest.mark.parametrize("dt", [True, None, 0, 1, 1 / 700])
def test_timebases_labels_and_an_infinite_bound_survive_as_plain_json(dt, tmp_path):
    names = ["温度", 'θ "°C"\n\\', "🌡\ud800"]
    plant = ct.ss(
        np.eye(3) / 2, np.eye(3), np.eye(3), 0, dt, states=names, inputs=["ток", "ب", "é"]
    )
    ctrl = lq.leqg(plant, np.inf, Q=1, R=1, name="régulateur")
    ctrl.save(tmp_path / "c.json")
    np.testing.assert_equal(public(lq.load(tmp_path / "c.json")), public(ctrl))
    strict = json.loads((tmp_path / "c.json").read_text("ascii"), parse_constant=pytest.fail)
    assert (strict["gamma"], strict["version"]) == ("inf", 2)


def test_a_file_of_version_1_loads_and_runs():
    ctrl = lq.load(VERSION_1)
    assert (ctrl.input_labels, ctrl.output_labels, ctrl.dt, ctrl.name) == (
        ["T"],
        ["power"],
        2,
        "heater",
    )
    assert (ctrl.nstates, ctrl.certificate.holds, ctrl.certificate.stability) == (4, True, 1)
    runner = ctrl.runner((0, 100))
    found = [runner.step(y, 50).item() for y in (49.5, 49.6, 30)]
    np.testing.assert_allclose(found, EXPECTED_V1, rtol=1e-12)
    assert (ctrl.margins, ctrl.certificate.margins, ctrl.pid) == (None, None, None)


def test_a_file_of_version_2_loads_whole(tmp_path):
    ctrl = lq.load(VERSION_2)
    assert min(ctrl.margins.disk, ctrl.pid.kp, ctrl.certificate.margins.disk) > 0.5
    ctrl.save(tmp_path / "again.json")
    saved, stored = (json.loads(one.read_text()) for one in (tmp_path / "again.json", VERSION_2))
    assert saved == stored


@pytest.mark.parametrize("path", [VERSION_1, VERSION_2], ids=["1", "2"])
def test_the_documented_steps_run_a_file_without_the_package(path):
    file = json.loads(path.read_text())
    A, B, C, D = (np.array(file[key]) for key in "ABCD")
    run = {key: np.array(value) for key, value in file["runner"].items()}
    y0, u0 = (np.array(file["operating_point"][key]) for key in ("measured", "controls"))
    L, pole = run["windup_gain"], run.get("setpoint_pole", 0)
    following = C[:, :-1] @ np.linalg.inv(np.eye(len(A) - 1) - (A - L @ C)[:-1, :-1])
    E = C[:, -1] + following @ (A - L @ C)[:-1, -1]
    F = run["setpoint_D"] + following @ (run["setpoint_B"] - L @ run["setpoint_D"])[:-1]
    runner, x = lq.load(path).runner((0, 100)), None
    for measured in (49.5, 49.6, 30, 49.7, 49.7, 45, 44, 43, 60, 50):
        y = measured - y0
        if x is None:
            held, s = np.clip(u0 + run["rest_control"] @ y, 0, 100) - u0, y
            x = run["start_measured"] @ y + run["start_control"] @ held
        s = pole * s + (1 - pole) * (50 - y0)
        wanted = u0 + C @ x + D @ y + run["setpoint_D"] @ s
        excess = np.clip(wanted, 0, 100) - wanted
        before, x = x[-1], A @ x + B @ y + run["setpoint_B"] @ s + L @ excess
        step = x[-1] - before
        if (E * step * excess).item() < 0:
            share = (-excess / (F / run["setpoint_B"][-1] * step)).item()
            x[-1] -= step * (share if 0 < share < 1 else 1)
        assert runner.step(measured, 50) == pytest.approx(wanted + excess)


def test_every_field_is_documented():
    file = json.loads(VERSION_2.read_text())
    page = (Path(__file__).parents[2] / "docs" / "controller_file.md").read_text("utf-8")
    keys = [*file, *(key for value in file.values() if isinstance(value, dict) for key in value)]
    assert [key for key in keys if f"`{key}`" not in page] == []


@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_save_that_fails_leaves_the_old_file_whole(step, tmp_path, monkeypatch):
    path = tmp_path / "c.json"
    path.write_text("old")

    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, step, full)
    with pytest.raises(OSError, match=r"No space.*c\.json"):
        lq.load(VERSION_1).save(path)
    assert (path.read_text(), os.listdir(tmp_path)) == ("old", ["c.json"])


def test_saving_keeps_a_files_mode_and_follows_a_link(tmp_path):
    real, link = tmp_path / "real.json", tmp_path / "link.json"
    real.touch(0o640)
    link.symlink_to(real)
    lq.load(VERSION_1).save(link)
    assert (link.is_symlink(), real.stat().st_mode & 0o777, lq.load(real).name) == (
        True,
        0o640,
        "heater",
    )


def test_what_could_not_be_loaded_is_not_saved(tmp_path):
    ctrl = lq.load(VERSION_1)
    ctrl.A[0, 0] = np.nan
    with pytest.raises(lq.ProblemError, match="NaN"):
        ctrl.save(tmp_path / "c.json")
    with pytest.raises(lq.ProblemError, match="path must be"):
        lq.load(3)


TEXT = VERSION_1.read_bytes()


def changed(**fields):
    return json.dumps({**json.loads(TEXT), **fields}).encode()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "not a controller file, or is truncated"),
        (TEXT[: len(TEXT) // 2], "truncated or damaged"),
        (pickle.dumps(np.eye(2)), "not a controller file"),
        (b"[1, 2]", "not a controller file"),
        (b"[" * 10**6, "not a controller file"),
        (changed(format="other"), "not a controller file"),
        (changed(version=3, A=None), "version 3.*newer.*Upgrade"),
        (changed(version=True), '"version"'),
        (changed(D=[[np.nan]]), '"D" must be 1 by 1 finite'),
        (changed(D=[[10**400]]), '"D"'),
        (changed(D=[["1"]]), '"D"'),
        (changed(B=[[1], [2]]), '"B" must be 4 by 1'),
        (changed(dt=-1), '"dt"'),
        (changed(dt=False), '"dt"'),
        (changed(dt=0), '"runner"'),
        (changed(gamma="big"), '"gamma"'),
        (changed(states=["a"] * 4), '"states".*different names'),
        (changed(certificate={"holds": "yes"}), '"holds"'),
        (changed(operating_point={"measured": [1, 2]}), '"measured"'),
    ],
    ids=range(19),
)
def test_a_bad_file_is_named(content, message, tmp_path):
    (tmp_path / "c.json").write_bytes(content)
    with pytest.raises(lq.DataError, match=message):
        lq.load(tmp_path / "c.json")


def test_an_oversized_file_is_not_read(tmp_path):
    with open(tmp_path / "c.json", "wb") as file:
        file.truncate(2**32)
    with pytest.raises(lq.DataError, match="too large"):
        lq.load(tmp_path / "c.json")


def test_a_name_with_a_dot_is_saved_loaded_and_copied(tmp_path):
    ctrl = lq.leqg(ct.ss(2, 1, 1, 0, 1), 3, Q=1, R=1, G=1)
    ctrl.update_names(name="rig.v2")
    ctrl.save(tmp_path / "rig.json")
    assert copy.deepcopy(lq.load(tmp_path / "rig.json")).name == "rig.v2"


def test_what_load_would_refuse_is_not_saved(tmp_path):
    ctrl = lq.leqg(ct.ss(2, 1, 1, 0, 1), 3, Q=1, R=1, G=1)
    ctrl.update_names(name=5)
    with pytest.raises(lq.ProblemError, match=r'not saved.*"name"'):
        ctrl.save(tmp_path / "rig.json")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("part", [b"[],", b"{},", b'"a",'])
def test_a_file_of_millions_of_lists_is_refused_before_it_is_parsed(part, tmp_path, monkeypatch):
    (tmp_path / "big.json").write_bytes(b"[" + part * 2 * 10**6 + b"0]")
    monkeypatch.delattr(json, "loads")
    with pytest.raises(lq.DataError, match="lists and quotes"):
        lq.load(tmp_path / "big.json")
