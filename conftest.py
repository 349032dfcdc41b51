"""Settings for the tests and for the examples in the docstrings."""

import collections
import gc
import os

# On small matrices, the thread pools of NumPy, SciPy and slycot only slow each other down.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import control as ct
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import settings

import pycontrol_leqg as lq
from pycontrol_leqg.problem.inputs import arguments

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="run every case of the slow tests too")
    parser.addoption("--left-out", action="store_true", help="run only the cases that --all adds")
    parser.addoption("--nudge", type=int, metavar="SEED", help="move each plant's last bits")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--all"):
        return
    counts, kept, left_out = collections.Counter(), [], []
    for item in items:
        slow, test = item.get_closest_marker("slow"), item.nodeid.partition("[")[0]
        every = slow.kwargs.get("one_case_in") if slow else 1
        (kept if every and counts[test] % every == 0 else left_out).append(item)
        counts[test] += 1
    if config.getoption("--left-out"):
        kept, left_out = left_out, kept
    config.hook.pytest_deselected(items=left_out)
    items[:] = kept


def pytest_collection_finish():
    # Otherwise every full collection of garbage walks through all the tests and libraries.
    gc.freeze()


@pytest.fixture(autouse=True)
def _clean_slate(doctest_namespace):
    doctest_namespace.update(ct=ct, np=np, lq=lq)
    before = set(vars(ct.StateSpace))
    yield
    plt.close("all")
    for name in set(vars(ct.StateSpace)) - before:
        delattr(ct.StateSpace, name)


@pytest.fixture(autouse=True)
def _nudged_plants(request, monkeypatch):
    """With --nudge, move every plant's A and B by 1e-14, as another processor's rounding might."""
    seed, real_array = request.config.getoption("--nudge"), arguments.real_array

    def nudged(value, name):
        array = real_array(value, name)
        if name in ("sys.A", "sys.B"):
            noise = np.random.default_rng(seed).normal(size=array.shape)
            # Whole numbers are exact on any processor, and make integrators and delays.
            array *= 1 + 1e-14 * noise * (array % 1 != 0 if name == "sys.A" else 1)
        return array

    if seed is not None:
        monkeypatch.setattr(arguments, "real_array", nudged)


@pytest.fixture
def calls_of(monkeypatch):
    """Watch a function or a method. The list that this returns gathers each call's arguments."""

    def watch(owner, name):
        function, calls = getattr(owner, name), []

        def recorded(*args):
            calls.append(args)
            return function(*args)

        monkeypatch.setattr(owner, name, recorded)
        return calls

    return watch
