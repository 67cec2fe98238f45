"""The cells of time and frequency that a direct search is given.

Each ``spectrogram`` is one sensor's power, of shape (n_frames, n_fft / 2 + 1).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._layout import Layout
from ._patches import single_spectra

_MOST_BINS, _MOST_FRAMES, _FEWEST_CELLS = 48, 64, 6
# Noise tops its mean by the first factor in 3 cells of 10 million. Over 16 frames, which hold
# about 8 independent values, it does so by the second in 5 bins of 100,000.
_LOUD_CELL, _LOUD_BIN, _FRAMES_OF_A_BIN = 15, 3, 16
# The faintest cell that is used, against the loudest.
_DYNAMIC_RANGE = 0.01
# A narrow sound lies within this ratio of its peak's frequency, or within this many bins.
_NARROW_RATIO, _NARROW_BINS = 1.35, 4


class Cells(NamedTuple):
    """Chosen cells.

    Attributes
    ----------
    spectra : ndarray of shape (n_bins, n_frames, n_sensors)
        Of unit modulus.
    weights : ndarray of shape (n_bins, n_frames)
        0 for a cell that is not chosen.
    hertz : ndarray of shape (n_bins,)
        Each bin's frequency.
    levels : ndarray of shape (n_bins, n_sensors)
        The logarithm of each sensor's amplitude.
    """

    spectra: NDArray
    weights: NDArray
    hertz: NDArray
    levels: NDArray


def _as_cells(spectra: NDArray, chosen: NDArray | bool, hertz: NDArray) -> Cells:
    sizes = np.abs(spectra) + 1e-30
    # The weakest sensor's size, so that one channel's own crackle has no weight.
    weights = sizes.min(axis=2) * chosen
    levels = np.log((weights[..., None] * sizes**2).sum(axis=1) + 1e-100) / 2
    return Cells(spectra / sizes, weights, hertz, levels)


def above_band(spectrogram: NDArray, layout: Layout, beside_others: bool) -> NDArray:
    """Mark the loud cells above the band. Beside others, those that nothing in it accompanies."""
    low, high = layout.bins.start, layout.bins.stop
    marked = np.zeros(spectrogram.shape, bool)
    inside, outside = spectrogram[:, low:high], spectrogram[:, high:-1]
    if not outside.size or (loudest := outside.max()) < 0.1 * _DYNAMIC_RANGE * inside.max():
        return marked
    means = spectrogram.mean(axis=0)
    floor = min(np.median(means[low:high]), np.median(means[high:-1]))
    steady = (means[high:-1] > _LOUD_BIN * floor) & (len(spectrogram) >= _FRAMES_OF_A_BIN)
    least = _DYNAMIC_RANGE * max(loudest, inside.max() * (3 if beside_others else 0.1))
    if beside_others:
        company = inside[:, inside.shape[1] // 2 :].mean(axis=1, keepdims=True)
        least = np.maximum(least, _LOUD_CELL * company)
    marked[:, high:-1] = ((outside > _LOUD_CELL * floor) | steady) & (outside > least)
    return marked


def has_bursts(spectrogram: NDArray, marked: NDArray) -> bool:
    """Whether the marked cells come and go, as the sensors' own noise does not."""
    bins = np.flatnonzero(marked.any(axis=0))
    loud = spectrogram[:, bins] > 2 * _LOUD_CELL * np.median(spectrogram[:, bins], axis=0)
    return bool(np.count_nonzero(loud & marked[:, bins]) >= 4 * _FEWEST_CELLS)


def narrow_peak(spectrogram: NDArray, layout: Layout, lowest: int) -> tuple[NDArray, slice, float]:
    """Mark the cells of the highest narrow peak from bin ``lowest`` to the top of the band.

    Also returns its bins, and its share of the power that stands above the noise.
    """
    means, high = spectrogram.mean(axis=0), layout.bins.stop
    peak = lowest + int(means[lowest:high].argmax())
    reach = max(_NARROW_BINS, round(peak * (_NARROW_RATIO - 1)))
    bins = slice(max(peak - reach, 1), min(peak + reach + 1, len(means) - 1))
    # A rumble rises towards 0 Hz, and so is no peak.
    sides = max(means[bins.start : peak + 1].min(), means[peak : bins.stop].min())
    marked = np.zeros(spectrogram.shape, bool)
    if means[peak] <= 2 * _LOUD_BIN * sides:
        return marked, bins, 0.0
    marked[:, bins] = spectrogram[:, bins] > max(means[peak] / 4, _LOUD_BIN * sides)
    excess = np.maximum(means - 1.5 * np.median(means[lowest:high]), 0)
    return marked, bins, float(excess[bins].sum() / (excess[lowest:high].sum() + 1e-30))


def gather(scene: NDArray, layout: Layout, spectrogram: NDArray, marked: NDArray) -> Cells | None:
    """Return the loudest of the marked cells, in bins spread over all that hold any."""
    if np.count_nonzero(marked) < _FEWEST_CELLS:
        return None
    power = spectrogram * marked
    totals = power.sum(axis=0)
    held = np.flatnonzero(totals)
    parts = np.array_split(held, min(len(held), _MOST_BINS))
    bins = np.array([part[totals[part].argmax()] for part in parts])
    frames = np.argsort(-power[:, bins].T, axis=1)[:, :_MOST_FRAMES]
    blocks = single_spectra(scene, layout, bins)[0]
    spectra = np.concatenate([block for block, _ in blocks], axis=1).T
    rows = np.arange(len(bins))[:, None]
    spectra = spectra[rows, frames].astype(complex)
    # A narrow sound's frequency is the centroid of the bins that it spills into.
    near = np.clip(bins[:, None] + np.arange(-2, 3), 0, spectrogram.shape[1] - 1)
    spill = spectrogram.sum(axis=0, dtype=float)[near]
    hertz = (spill * near).sum(axis=1) / spill.sum(axis=1) * layout.bin_width
    return _as_cells(spectra, marked[frames, bins[:, None]], hertz)


def tone_cells(scene: NDArray, layout: Layout, hertz: float) -> Cells:
    """Return a tone's phases in a few long frames, whose scatter shows the noise."""
    size = min(scene.shape[1] // 4, 8 * layout.n_fft)
    starts = np.linspace(
        0, scene.shape[1] - size, min(2 * scene.shape[1] // size - 1, _MOST_FRAMES)
    )
    turns = hertz / layout.sample_rate * np.arange(size)
    basis = np.array([np.cos(2 * np.pi * turns), -np.sin(2 * np.pi * turns), np.ones(size)])
    # A least-squares fit, since a short frame does not part a low tone from its image.
    window = np.hanning(size + 2)[1:-1]
    solver = np.linalg.pinv((basis * window) @ basis.T)[:2] @ (basis * window)
    fitted = np.array([scene[:, at : at + size] @ solver.T for at in starts.astype(int)])
    spectra = (fitted @ [1, 1j])[None]
    return _as_cells(spectra / (np.abs(spectra).max() + 1e-300), True, np.array([hertz]))
