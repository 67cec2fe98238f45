"""The short-time Fourier transform, a block of frames at a time."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.fft import rfft

HOPS_PER_FRAME = 4
_BLOCK_VALUES = 2**21


def hann(n_fft: int) -> NDArray:
    """Return the periodic Hann window."""
    return np.hanning(n_fft + 1)[:-1]


def transform(scene: NDArray, n_fft: int, bins: slice, fade: int = 0) -> Iterator[NDArray]:
    """Yield spectra of shape (n_sensors, n_frames, n_bins), without each channel's mean.

    Frames overhang both ends, so that a click at the very start is heard. Cutting a sound off is
    itself a click, on all channels at once, which fading ``fade`` samples in and out prevents.
    """
    n_sensors, n_samples = scene.shape
    hop, window = n_fft // HOPS_PER_FRAME, hann(n_fft).astype(scene.dtype)
    offset = scene.mean(axis=1, keepdims=True)
    starts = range(hop - n_fft, n_samples, hop)
    n_blocks = min(-(-len(starts) * n_sensors * n_fft // _BLOCK_VALUES), -(-len(starts) // 16))
    for low, high in pairwise(np.linspace(0, len(starts), n_blocks + 1).astype(int)):
        first, end = starts[low], starts[high - 1] + n_fft
        inside = scene[:, max(first, 0) : end] - offset
        if fade:
            index = max(first, 0) + np.arange(inside.shape[1])
            depth = np.minimum(index, n_samples - 1 - index) + 0.5
            inside[:, depth < fade] *= np.sin(np.pi / 2 * depth[depth < fade] / fade) ** 2
        samples = np.zeros((n_sensors, end - first), scene.dtype)
        samples[:, max(-first, 0) :][:, : inside.shape[1]] = inside
        yield rfft(sliding_window_view(samples, n_fft, axis=1)[:, ::hop] * window)[..., bins]
