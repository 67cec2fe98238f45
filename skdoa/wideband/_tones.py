"""Steady tones, which one long transform shows more sharply than any patch does."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.fft import rfft

from ._layout import Layout
from ._stft import hann

# More lines than this are a hum or a voice, whose harmonics vote together.
_MOST_TONES = 4
# In frames: the excerpt that is transformed, and the shortest that outlasts any vowel.
_EXCERPT, LONGER_THAN_A_VOWEL = 32, 14
# Noise tops its median by this factor with a probability of 2 ** -30 in each bin.
_PROMINENCE = 30
# Bins to each side in which the window keeps a steady tone, and the share that must lie there.
_LOBE, _PURITY = 2, 0.9
# The variation of a tone's level that noise 15 dB down gives. A voice on one pitch has far more.
_N_BLOCKS, _MOST_RIPPLE = 8, 0.13
# A line this far under the strongest is its distortion or its quantisation.
_FAINTEST = 1e-3
_MAINS = 50, 60


def find_tones(scene: NDArray, layout: Layout, band: tuple[float, float]) -> NDArray:
    """Return the hertz of the few steady tones within a band, or none if they are many."""
    size = min(scene.shape[1] // layout.hop * layout.hop, _EXCERPT * layout.n_fft)
    if size < 2 * layout.n_fft:
        return np.empty(0)
    excerpt = scene[0, (scene.shape[1] - size) // 2 :][:size].astype(float)
    excerpt -= excerpt.mean()
    power = np.abs(rfft(excerpt * hann(size))) ** 2
    # Each stretch spans several STFT bins, and so holds the skirts of whatever is not steady.
    reach = max(2 * size // layout.n_fft, 8)
    stretches = power[: len(power) // reach * reach].reshape(-1, reach)
    floors = np.partition(stretches, reach // 2, axis=1)[:, reach // 2]
    peaks = stretches.argmax(axis=1) + reach * np.arange(len(stretches))
    standing = power[peaks] > _PROMINENCE * np.maximum(floors, np.roll(floors, 1) / 2)
    standing &= power[peaks] > _FAINTEST * power[peaks].max(where=standing, initial=0)
    tones = []
    for peak, floor in zip(peaks[standing], floors[standing], strict=True):
        around = power[max(peak - reach // 2, 0) : peak + reach // 2 + 1]
        bins = np.arange(max(peak - _LOBE, 0), min(peak + _LOBE + 1, len(power)))
        line = power[bins]
        if power[peak] == around.max() and line.sum() > _PURITY * (around - 2 * floor).sum():
            turns = line @ bins / line.sum() / size
            if _ripple(excerpt, turns) < _MOST_RIPPLE:
                tones.append(turns * layout.sample_rate)
    hertz = np.array(tones)
    hertz = hertz[(hertz >= band[0]) & (hertz <= band[1])]
    most = _MOST_TONES if size >= LONGER_THAN_A_VOWEL * layout.n_fft else 1
    if (~is_mains_hum(hertz, layout)).sum() > most or (most == 1 and standing.sum() > 2):
        return np.empty(0)
    return hertz


def is_mains_hum(hertz: NDArray, layout: Layout) -> NDArray:
    """Mark the tones below the band that are the mains' own, or several of its harmonics."""
    below, hum = hertz < layout.frequencies[0], np.zeros(len(hertz), bool)
    for mains in _MAINS:
        orders = np.maximum(np.rint(hertz / mains), 1)
        harmonics = np.abs(hertz / (mains * orders) - 1) < 0.01
        if (harmonics & below).sum() > 1 or (harmonics & (orders == 1)).any():
            hum |= harmonics & below
    return hum


def _ripple(samples: NDArray, turns: float) -> float:
    """Return the relative deviation, from block to block, of the level at one frequency."""
    size = len(samples) // _N_BLOCKS
    wave = hann(size) * np.exp(2j * np.pi * turns * np.arange(size))
    blocks = samples[: _N_BLOCKS * size].reshape(_N_BLOCKS, size)
    levels = np.hypot(blocks @ wave.real, blocks @ wave.imag)
    return float(levels.std() / levels.mean())
