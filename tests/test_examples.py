"""The examples, in their quick mode, and the code in the manual."""

import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import control as ct
import pandas as pd
import pytest

import pycontrol_leqg as lq
from compiled import build

ROOT = Path(__file__).parent.parent
EXPECTED = {
    "01_why_risk_sensitivity": r"LEQG at 1.2 min +0\.0260.*\nLQR +0\.0146",
    "02_existing_workflow": r"set point, the angle settles at 1\.000",
    "03_algorithm_1_three_state": r"three-state, 2 trials.*left the admissible set",
    "04_algorithm_2_three_state": r"three-state, 2 trials.*left the admissible set",
    "05_algorithm_1_cart_pole": r"cart-pole, 2 trials.*left the admissible set",
    "06_algorithm_2_cart_pole": r"cart-pole, 2 trials.*left the admissible set",
    "07_sim_to_real": r"(?s)240 samples: .*2640 samples: holds.*cart 2.4 kg.*controls ends within",
    "09_mixed_sensitivity": r"1\.01 +0\.\d+ +\d{2,3} ",
    "10_margins_of_lqg": r"(?s)LQG +0\.93 to 1\.01.*2 and 40 degrees +0\.4\d to 2\.",
    "14_uncertain_spring": r"(?s)LQG.*unstable.*family.*disk 0\.3[3-9]",
    "15_unmodelled_actuator": r"(?s)model.*under [0-3] of 8.*error.*under 8 of 8",
    "16_dead_time": r"(?s)PI, .*PID, .*standard form.*without the derivative",
    "11_decentralized_chain": r"own mass +8 .*%\nneighbours too +20 .*\nevery mass +32 .* 0\.00%",
    "12_three_ways_down": r"dual loop.* [1-9] s.*\nnatural.* [1-9]\d+ s.*\nplain.* [1-9]\d+ s",
    "13_planned_trajectory": r"1\.0 +0\.1 +LEQG +0\.000 m(.*\n)+ 1\.3.*LEQG +0\.\d+ m",
    "08_lab_log": r"(?s)from position, angle to force.*certificate.*Residuals.*ends at 0\.20 m",
}


@pytest.fixture
def run_example(monkeypatch, capsys, tmp_path):
    def run(name, *options):
        monkeypatch.setattr(sys, "argv", [name, "--quick", "--save", str(tmp_path), *options])
        runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
        return capsys.readouterr().out

    return run


def test_quickstart(run_example):
    assert re.search(
        r"(?s)certificate holds.*LQR +0\.918.*learned +0\.54", run_example("quickstart")
    )


@pytest.mark.slow(one_case_in=3)
@pytest.mark.parametrize("name", sorted(path.stem for path in ROOT.glob("examples/[0-9]*.py")))
def test_numbered_example(name, run_example, tmp_path):
    assert re.search(EXPECTED[name], run_example(name))
    assert list(tmp_path.glob("*.png"))


def write_log(path):
    plant = ct.ss([[1, 0.01], [0.1, 1]], [[0], [0.02]], [[1, 0], [0, 1]], 0, 0.01)
    run = lq.collect_data(plant, 3000, K=[[15, 6]], exploration=3, noise_cov=1e-5, rng=0)
    (theta, alpha), (volts,) = run.states[:, :-1], run.inputs
    log = pd.DataFrame({"theta": theta, "alpha": alpha, "volts": volts})
    log.assign(t=0.01 * log.index).to_csv(path, index=False)


def test_the_lab_log_example_reads_a_file(run_example, tmp_path):
    write_log(tmp_path / "run.csv")
    options = [str(tmp_path / "run.csv"), "--time", "t", "--inputs", "volts", "--states"]
    assert "from theta, alpha to volts" in run_example("08_lab_log", *options, "theta", "alpha")
    assert lq.load(tmp_path / "controller.json").runner().step([0, 0]).shape == (1,)
    with pytest.raises(SystemExit, match="Near matches: 'theta'"):
        run_example("08_lab_log", *options, "teta")


PAGES = [
    page
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    if "```python" in page.read_text("utf-8")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    write_log("run.csv")
    names = runpy.run_path(str(ROOT / "docs" / "run_page.py"))["run_page"](page)
    assert names["ctrl"].hinf_norm < names["ctrl"].gamma
    text = page.read_text("utf-8")
    if "savefig" in text:
        assert all(Path(name).exists() for name in re.findall(r"\]\((\w+\.png)\)", text))
    if page.stem == "tutorial_simulator":
        assert (names["first"].certificate.status, names["ctrl"].certificate.status) == (
            "doubtful",
            "holds",
        )
        assert abs(names["run"].states[:, -1]).max() < 0.01
    elif page.stem.startswith("tutorial"):
        assert names["ctrl"].margins.phase >= 40
    if page.stem == "tutorial_model":
        assert names["lqg"].margins.phase < 30
        assert not lq.margins(names["joint"](25), names["lqg"]).stable
    if page.stem == "tutorial_log" and shutil.which("cc"):
        Path("main.c").write_text(re.search(r"(?s)```c\n(.*?)```", text)[1])
        build("cc", "-std=c99", "-c", "main.c")


ARDUINO = """
#include <cstdio>
#include <cstdlib>
const int A0 = 14;
static unsigned long now;
static double block = 21, sensor = 21, heat;
unsigned long millis() { return now; }
int analogRead(int) { return int((sensor + 50) * 1024 / 500 + 2.0 * std::rand() / RAND_MAX - 0.5); }
void analogWrite(int, int pwm) { heat = pwm; }
struct {
  void begin(long) {}
  void print(const char *text) { std::printf("%s", text); }
  void print(unsigned long value) { std::printf("%lu", value); }
  void print(float value, int digits) { std::printf("%.*f", digits, double(value)); }
  void println(const char *text) { std::printf("%s\\r\\n", text); }
  void println(int value) { std::printf("%d\\r\\n", value); }
} Serial;
#include "heater.ino"
int main() {
  for (setup(); now < 1300000; now += 100) {
    loop();
    sensor += (block - sensor) / 150, block += (21 + heat / 5 - block) / 900;
  }
}
"""


@pytest.mark.skipif(not shutil.which("c++"), reason="there is no C++ compiler, c++")
def test_the_arduino_sketch_logs_a_step_test_and_then_holds_its_set_point(run_example, tmp_path):
    def run_sketch():
        build("c++", "-std=c++11", tmp_path / "board.cpp", "-o", tmp_path / "board")
        (tmp_path / "run.csv").write_bytes(subprocess.check_output([tmp_path / "board"]))

    sketch = Path(shutil.copy(ROOT / "examples/arduino/heater/heater.ino", tmp_path)).read_text()
    (tmp_path / "board.cpp").write_text(ARDUINO)
    run_sketch()
    options = re.search(r"(?s)run\.csv (--.*) --save", sketch)[1].replace("//", "").split()
    assert "certificate holds" in run_example("08_lab_log", str(tmp_path / "run.csv"), *options)
    run_sketch()
    temperature = pd.read_csv(tmp_path / "run.csv")["T"]
    assert temperature.max() < 46.5
    assert temperature[-300:].mean() == pytest.approx(45, abs=0.05)
