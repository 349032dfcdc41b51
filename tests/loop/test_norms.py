"""Both ways of finding an H∞ norm, on filters whose gain is zero where a search might start."""

import control as ct
import numpy as np
import pytest

import pycontrol_leqg as lq
from pycontrol_leqg.loop.quick_norm import peak_gain


def quick(system):
    system = ct.ss(system)
    return peak_gain(system.A, system.B, system.C, system.D, discrete=bool(system.dt))[0]


both_ways = pytest.mark.parametrize("norm", [lq.hinfnorm, quick])


@both_ways
@pytest.mark.parametrize("taps", [[1, 0, -1], [1, 0, 0, 0, -1], [1, 0, -2, 0, 1], [1, -1, -1, 1]])
@pytest.mark.parametrize("dt", [1, 0])
def test_the_norm_of_a_filter_that_is_zero_where_the_search_starts(taps, dt, norm):
    n = len(taps)
    system = ct.ss(np.eye(n, k=-1), np.eye(n, 1), [taps], 0, 1)
    if not dt:
        R = np.linalg.inv(system.A + np.eye(n))
        D = -system.C @ R @ system.B
        system = ct.ss(np.eye(n) - 2 * R, 2 * R @ system.B, system.C @ R, D)
    assert norm(system) == pytest.approx(np.abs(np.fft.rfft(taps, 2**18)).max(), rel=1e-7)


@both_ways
def test_the_norm_of_a_continuous_filter_with_a_zero_at_its_poles_frequency(norm):
    s = ct.tf("s")
    assert norm(s * (s**2 + 1) / (s + 1) ** 4) == pytest.approx(0.25, rel=1e-8)


def test_a_system_with_more_entries_than_a_batch_holds():
    assert lq.hinfnorm(ct.ss(0.5, np.ones((1, 2)), np.ones((140000, 1)), 0, 1)) == pytest.approx(
        2 * np.sqrt(280000)
    )
