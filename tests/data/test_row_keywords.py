"""The keywords that name a log's signals, and say how its rows were written."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import pycontrol_leqg as lq

U = np.random.default_rng(0).normal(size=400)
#: The next measurement after each control, from rest under a control of zero.
AFTER = lfilter([0.5], [1, -0.8], U)


def fitted(data):
    model = lq.learn_from_data(data, np.inf, Q=1, R=1, confidence=None).model
    return model.A.item(), model.B[0, -1]


def test_outputs_is_another_name_for_states(tmp_path):
    pd.DataFrame({"y": AFTER, "u": U}).to_csv(tmp_path / "run.csv", index=False)
    data = lq.Trajectories.from_file(tmp_path / "run.csv", outputs="y", inputs="u")
    assert data.state_labels == ["y"] and data.states[0] == pytest.approx(AFTER)
    with pytest.raises(lq.DataError, match="not both"):
        lq.Trajectories.from_file(tmp_path / "run.csv", outputs="y", states="y", inputs="u")


def test_inputs_first_pairs_each_control_with_the_measurement_before_it():
    assert fitted(lq.Trajectories(AFTER, U, inputs_first=True)) == pytest.approx((0.8, 0.5))


def test_each_run_of_a_frame_is_shifted_by_itself():
    run = pd.DataFrame({"y": AFTER, "u": U})
    runs = pd.concat([run, -run], keys=["up", "down"])
    data = lq.Trajectories.from_frame(runs, outputs="y", inputs="u", inputs_first=True)
    assert len(list(data)) == 2 and fitted(data) == pytest.approx((0.8, 0.5))


def test_the_two_keywords_work_together_and_leave_the_callers_arrays_alone():
    u = np.full(200, 3.0)
    y = lfilter([0.1], [1, -0.95], u - 1)
    copies = y.copy(), u.copy()
    model = lq.identify(lq.Trajectories(y, u, initial_inputs=1, inputs_first=True))
    assert model.system.dcgain() == pytest.approx(2, rel=0.06)
    assert np.array_equal((y, u), copies)


@pytest.mark.parametrize(
    ("keywords", "rows", "match"),
    [
        ({"initial_inputs": [0, 0]}, 400, "one for each of the 1 control"),
        ({"initial_inputs": np.nan}, 400, "finite"),
        ({"inputs_first": True}, 399, "one control for each measurement"),
    ],
)
def test_bad_values_are_named(keywords, rows, match):
    with pytest.raises(lq.LEQGError, match=match):
        lq.Trajectories(AFTER, U[:rows], **keywords)
