"""An exported header, built with the system's compiler and stepped from Python."""

import ctypes
import shutil
import subprocess

import numpy as np
import pytest

STRICT = ["-Wall", "-Wextra", "-pedantic", "-Wdouble-promotion", "-Wshadow", "-Werror"]
needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler, cc")

WRAPPER = """
#include "rig.h"
static rig_t state;
void reset(void) { rig_reset(&state); }
void reset_to(const REAL *control) { rig_reset_to(&state, control); }
int step(const REAL *y, const REAL *setpoint, REAL *u) { return rig_step(&state, y, setpoint, u); }
int self_test(void) { return rig_self_test(); }
"""


def build(*command):
    done = subprocess.run([*map(str, command), *STRICT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[:3000]


class Compiled:
    """With the runner's methods. A bad sample gives None."""

    def __init__(self, ctrl, folder, limits=None, precision="single", edit=str, effort="-O2"):
        header, source = folder / "rig.h", folder / "rig.c"
        ctrl.to_c(header, limits=limits, precision=precision)
        header.write_text(edit(header.read_text("ascii")))
        self._type = np.float32 if precision == "single" else np.float64
        source.write_text(WRAPPER.replace("REAL", "float" if precision == "single" else "double"))
        # A library is loaded once for each name.
        library = folder / f"rig{len(list(folder.iterdir()))}.so"
        # Optimizing ten thousand terms takes the compiler many seconds.
        effort = effort if np.count_nonzero(ctrl.A) < 1000 else "-O0"
        build("cc", "-std=c99", effort, "-c", "-fPIC", source, "-o", folder / "rig.o")
        # Linked under -Ofast, the library would make this whole process flush tiny numbers to zero.
        build("cc", "-shared", folder / "rig.o", "-o", library)
        self.library, self._controls = library, ctrl.noutputs
        self._c = ctypes.CDLL(str(library))
        self.self_test = self._c.self_test
        self.reset()

    def _pointer(self, values):
        return None if values is None else np.array(values, self._type, ndmin=1).ctypes

    def reset(self, control=None):
        self._c.reset() if control is None else self._c.reset_to(self._pointer(control))

    def step(self, y, setpoint=None):
        u = np.zeros(self._controls, self._type)
        is_bad = self._c.step(self._pointer(y), self._pointer(setpoint), u.ctypes)
        return None if is_bad else u.astype(float)
