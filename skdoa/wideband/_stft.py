"""The short-time Fourier transform, a block of frames at a time."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.fft import rfft

from .._validation import chunks
from ._layout import Layout

_BLOCK_VALUES = 2**21


@lru_cache(maxsize=8)
def hann(n_fft: int) -> NDArray:
    """Return the periodic Hann window, which callers share and must not alter."""
    return np.hanning(n_fft + 1)[:-1]


def transform(
    scene: NDArray, layout: Layout, fade: int = 0, bins: NDArray | None = None
) -> Iterator[tuple[NDArray, NDArray]]:
    """Yield spectra (n_sensors, n_frames, n_bins), and the first sensor's power in every bin.

    Frames overhang both ends, so that a click at the very start is kept. Cutting a sound off is
    itself a click, on all channels at once, which fading ``fade`` samples in and out prevents.
    Each channel's mean is removed. ``bins`` stands in for the layout's.
    """
    n_sensors, n_samples = scene.shape
    n_fft, hop = layout.n_fft, layout.hop
    kept, n_bins = (layout.bins, len(layout.frequencies)) if bins is None else (bins, len(bins))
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
        spectra = np.empty((*frames.shape[:2], n_bins), np.result_type(scene, 1j))
        spectrogram = np.empty((high - low, n_fft // 2 + 1), scene.dtype)
        # A little at a time stays in the processor's cache.
        for part in chunks(high - low, n_sensors * n_fft, 2**15):
            whole = rfft(frames[:, part] * window)
            spectra[:, part], spectrogram[part] = whole[..., kept], np.abs(whole[0])
        yield spectra, spectrogram**2
