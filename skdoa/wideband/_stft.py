"""The short-time Fourier transform, a block of frames at a time."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.fft import rfft

from .._validation import chunks
from ._layout import Layout

_BLOCK_VALUES = 2**21


def hann(n_fft: int) -> NDArray:
    """Return the periodic Hann window."""
    return np.hanning(n_fft + 1)[:-1]


def transform(scene: NDArray, layout: Layout, fade: int = 0) -> Iterator[NDArray]:
    """Yield spectra of shape (n_sensors, n_frames, n_bins), without each channel's mean.

    Frames overhang both ends, so that a click at the very start is kept. Cutting a sound off is
    itself a click, on all channels at once, which fading ``fade`` samples in and out prevents.
    """
    n_sensors, n_samples = scene.shape
    n_fft, hop, bins = layout.n_fft, layout.hop, layout.bins
    window = hann(n_fft).astype(scene.dtype)
    offset = scene.mean(axis=1, keepdims=True)
    ramp = np.sin(np.pi / 2 * (np.arange(fade) + 0.5) / max(fade, 1)) ** 2
    starts = range(hop - n_fft, n_samples, hop)
    n_blocks = min(-(-len(starts) * n_sensors * n_fft // _BLOCK_VALUES), -(-len(starts) // 16))
    for low, high in pairwise(np.linspace(0, len(starts), n_blocks + 1).astype(int)):
        first, end = starts[low], starts[high - 1] + n_fft
        inside = scene[:, max(first, 0) : end]
        samples = np.zeros((n_sensors, end - first), scene.dtype)
        np.subtract(inside, offset, out=samples[:, max(-first, 0) :][:, : inside.shape[1]])
        for ends in (np.arange(fade), n_samples - 1 - np.arange(fade)):
            here = (ends >= first) & (ends < end)
            samples[:, ends[here] - first] *= ramp[here]
        frames = sliding_window_view(samples, n_fft, axis=1)[:, ::hop]
        spectra = np.empty((*frames.shape[:2], bins.stop - bins.start), np.result_type(scene, 1j))
        # A little at a time stays in the processor's cache.
        for part in chunks(high - low, n_sensors * n_fft, 2**15):
            spectra[:, part] = rfft(frames[:, part] * window)[..., bins]
        yield spectra
