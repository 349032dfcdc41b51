"""Exported controllers on an emulated Cortex-M4F and ATmega328P: the self-test, and a step's cost.

`.ci/embedded` installs the compilers and the emulators, and runs this.
"""

import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import pycontrol_leqg as lq
from common import ROOT, reference_data, run, simulated_log, step_test, table

SOURCES = ROOT / "benchmarks" / "targets"
STRICT = "-std=c99 -Os -Wall -Wextra -pedantic -Wdouble-promotion -Werror -fstack-usage"


class Target(NamedTuple):
    name: str
    tools: str
    flags: str
    emulator: str


TARGETS = [
    Target("ATmega328P", "avr-", "-mmcu=atmega328p", "simavr -m atmega328p -f 16000000"),
    Target(
        "Cortex-M4F",
        "arm-none-eabi-",
        "-mcpu=cortex-m4 -mfloat-abi=hard -mfpu=fpv4-sp-d16 -nostdlib "
        "-Wl,--section-start=.vectors=0",
        "qemu-system-arm -M mps2-an386 -nographic -nic none -semihosting -icount shift=0 -kernel",
    ),
]


def controllers() -> Iterator[tuple[str, lq.StateFeedback | lq.OutputFeedback, tuple[int, int]]]:
    log = lq.Trajectories.from_frame(step_test(), states="T", inputs="power", time="t")
    yield "heater", lq.autotune(log), (0, 100)
    yield "heater, PID", lq.autotune(log, form="PID"), (0, 100)
    if os.environ.get("LEQG_REFERENCE_DATA"):
        name, angles = "pendulum", ["theta", "alpha"]
        runs = [
            lq.Trajectories.from_file(path, states=angles, inputs="plant_input", time="t")
            for path in sorted(reference_data().glob("qube/run*.csv.gz"))[:2]
        ]
    else:
        name, angles = "simulated pendulum", ["position", "angle"]
        runs = [lq.Trajectories.from_frame(simulated_log(20000), states=angles, inputs="force")]
    yield name, lq.autotune(runs, track=angles[0]), (-10, 10)
    full = lq.learn_from_data(runs, relative_gamma=1.5, Q=1, R=0.01, lags="auto")
    yield f"{name}, with all its lags", full, (-10, 10)


def output(command: str, folder: str) -> str:
    done = subprocess.run(command.split(), cwd=folder, capture_output=True, text=True, timeout=120)
    if done.returncode:
        sys.exit(f"{command} failed:\n{done.stderr}")
    return done.stdout + done.stderr


def measured(target: Target, folder: str, signals: str) -> list[object]:
    def flash(*defines: str) -> int:
        compiler = f"{target.tools}gcc {STRICT} {target.flags} {signals} {' '.join(defines)}"
        output(f"{compiler} -I. -c main.c", folder)
        output(f"{compiler} main.o -o main.elf", folder)
        return sum(map(int, output(f"{target.tools}size main.elf", folder).split()[6:8]))

    size = flash("-DSTEPS") - flash()
    flash("-DSTEPS", "-DSELF_TEST")
    stack = sum(
        int(line.split()[1])
        for line in Path(folder, "main.su").read_text().splitlines()
        if re.search(r":(rig_step|rig_law_|rig_start_)", line)
    )
    printed = output(f"{target.emulator} main.elf", folder)
    failed, state, cost = (int(one, 16) for one in re.findall(r"=([0-9a-f]{8})", printed))
    if failed:
        sys.exit(f"The self-test failed on the {target.name}, at step {failed}.")
    return [target.name, "passes", f"{size:,}", f"{state} + {stack}", f"{cost:,}"]


def targets() -> None:
    def rows() -> Iterator[list[object]]:
        for name, ctrl, limits in controllers():
            with tempfile.TemporaryDirectory() as folder:
                ctrl.to_c(Path(folder, "rig.h"), limits=limits)
                Path(folder, "main.c").write_text((SOURCES / "main.c").read_text())
                signals = f"-DSENSORS={ctrl.ninputs}"
                if ctrl.operating_point:
                    signals += f" -DREST={ctrl.operating_point.states[0]:.3f}f"
                for target in TARGETS:
                    yield [f"{name} ({ctrl.nstates})", *measured(target, folder, signals)]

    header = ["controller (states)", "target", "self-test", "flash", "RAM: state + stack", "a step"]
    table(header, rows())


if __name__ == "__main__":
    run(__doc__, targets)
