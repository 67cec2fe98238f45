"""Microphones wired in reverse, and channels that are no microphone of the array.

Sensors much less than a wavelength apart are in phase in any sound field, so these tests need
neither a direction nor a quiet room.
"""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.fft import rfft

from ._layout import Layout
from ._stft import hann

# Radians across a pair. A plane wave then leaves a coherence of 0.62, and 0.2 if a baffle
# lengthens the path by half.
_WIDEST_PHASE = 0.9
_FEWEST_FRAMES, _MOST_FRAMES = 6, 16
# The coherence at which a bin holds a sound, and the bins that a steady tone fills.
_COHERENT, _FEWEST_BINS = 0.8, 3
# A microphone's mean coherence with its neighbours tops the first, and a stranger's is under the
# second over as many bins as the third.
_IN_PHASE, _UNRELATED, _BINS_OF_A_STRANGER = 0.5, 0.3, 8


def neighbour_coherence(scene: NDArray, layout: Layout) -> tuple[NDArray, NDArray]:
    """Return the sum, over the low bins that hold a sound, of each pair's real coherence.

    Also returns how many bins each sum covers. Both are (n_sensors, n_sensors).
    """
    n_sensors, size = len(scene), layout.n_fft // 2
    n_blocks = scene.shape[1] // size
    if n_blocks < _FEWEST_FRAMES:
        return np.zeros((n_sensors, n_sensors)), np.zeros((n_sensors, n_sensors))
    blocks = scene[:, : n_blocks * size].reshape(n_sensors, n_blocks, size)
    loudest = np.argsort(-blocks[n_sensors // 2, :, ::3].var(axis=1))[:_MOST_FRAMES]
    starts = np.clip(loudest * size - size // 2, 0, scene.shape[1] - layout.n_fft)
    frames = sliding_window_view(scene, layout.n_fft, axis=1)[:, starts]
    frames = frames - frames.mean(axis=(1, 2), keepdims=True)
    frames = (frames / (np.abs(frames).max(axis=(1, 2), keepdims=True) + 1e-30)).astype(np.float32)
    spectra = rfft(frames * hann(layout.n_fft).astype(np.float32))
    gaps = layout.gaps + np.diag(np.full(n_sensors, np.inf))
    highest = (
        _WIDEST_PHASE / (2 * np.pi * np.maximum(gaps, 1e-9)) * layout.n_fft / layout.sample_rate
    )
    bins = np.arange(max(int(highest.max()) // 8, 2), min(int(highest.max()) + 1, size))
    low = spectra[..., bins].transpose(2, 0, 1)
    covariance = low @ low.conj().swapaxes(1, 2)
    # What a loud high sound spills into these bins has its own phases.
    floor = 1e-4 * (np.abs(spectra[n_sensors // 2]) ** 2).sum(axis=0).max() + 1e-30
    sizes = np.sqrt(np.einsum("bii->bi", covariance).real + floor)
    near = bins[:, None, None] <= highest
    coherence = covariance / (sizes[:, :, None] * sizes[:, None]) * near
    sounding = (np.abs(coherence).max(axis=2, initial=0) > _COHERENT).mean(axis=1) >= 0.5
    return coherence[sounding].real.sum(axis=0), near[sounding].sum(axis=0)


def find_reversed(scene: NDArray, layout: Layout) -> NDArray:
    """Mark the microphones whose polarity is opposite to that of most."""
    sums, counts = neighbour_coherence(scene, layout)
    none, judged = np.zeros(len(scene), bool), counts.max(axis=1) >= _FEWEST_BINS
    if (sums >= -_IN_PHASE * counts).all() or not judged.any():
        return none
    # Signs pass from neighbour to neighbour, along the most coherent pairs.
    signs = np.zeros(len(scene))
    signs[judged.argmax()] = 1
    for _ in range(judged.sum() - 1):
        pull = (sums @ signs) * (signs == 0)
        signs[np.abs(pull).argmax()] += np.sign(pull[np.abs(pull).argmax()])
    agreement = signs * (sums @ signs) / np.maximum(counts.sum(axis=1), 1)
    if (agreement[judged] < _IN_PHASE).any():
        return none
    return signs * (signs.sum() or 1) < 0


def find_strangers(scene: NDArray, layout: Layout) -> NDArray:
    """Mark the channels that are out of step with neighbours which agree among themselves."""
    sums, counts = neighbour_coherence(scene, layout)
    best = (np.abs(sums) / np.maximum(counts, 1) * (counts >= _BINS_OF_A_STRANGER)).max(axis=1)
    strangers = (best < _UNRELATED) & (counts.max(axis=1) >= _BINS_OF_A_STRANGER)
    return strangers & ((best > _COHERENT).sum() >= max(len(scene) / 2, 2))


def describe_reversed(numbers: NDArray) -> str:
    """Return the clause that names reversed channels."""
    *others, last = map(str, numbers)
    who = f"channels {', '.join(others)} and {last} have" if others else f"channel {last} has"
    return f"{who} reversed polarity, which was undone"
