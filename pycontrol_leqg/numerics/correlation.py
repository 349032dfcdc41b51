"""Sums of lagged products, for many lags at once."""

import functools

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from .matrices import Array

# Each transform spans this many times the lags, so that little of it is overlap.
_SPAN = 4
# About this many values are transformed at a time, which bounds the memory.
_PIECE = 2**16
# With fewer, the products of the spectra would be too thin to run fast.
_MIN_SEGMENTS = 8


def lagged_products(later: Array, earlier: Array, lags: int, power: int = 1) -> Array:
    """Return S[k, a, b] = Σₜ later[a, t] earlier[b, t − k]^power, for k from 0 to `lags`.

    The signals are cut into segments, whose cross-spectra are summed by one matrix product.
    """
    samples = later.shape[1]
    size = scipy.fft.next_fast_len(min(_SPAN * (lags + 1), samples + lags), real=True)
    stride = size - lags
    piece = stride * max(_MIN_SEGMENTS, _PIECE // (size * max(len(later), len(earlier))))
    spectra = np.zeros((size // 2 + 1, len(later), len(earlier)), dtype=complex)
    for start in range(0, samples, piece):
        now, past = (
            later[:, start : start + piece],
            earlier[:, max(start - lags, 0) : start + piece],
        )
        spare = -now.shape[1] % stride
        segments = np.pad(now, ((0, 0), (0, spare))).reshape(len(later), -1, stride)
        padded = np.pad(
            functools.reduce(np.multiply, [past] * power), ((0, 0), (max(lags - start, 0), spare))
        )
        windows = sliding_window_view(padded, size, axis=1)[:, ::stride]
        left = np.ascontiguousarray(scipy.fft.rfft(segments, size).transpose(2, 0, 1))
        spectra += left.conj() @ np.ascontiguousarray(scipy.fft.rfft(windows).transpose(2, 1, 0))
    return scipy.fft.irfft(spectra, size, axis=0)[lags::-1]
