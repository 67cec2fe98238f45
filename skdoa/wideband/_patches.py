"""Patches of time and frequency, and the weight of the evidence in each of their cells."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._background import Background
from ._layout import Layout, in_bands
from ._stft import transform

# A cell that is no louder than just before may be an echo, but a steady source has no others.
_STEADY_WEIGHT = 0.03
# What the last frame, and those before it, leave of their power as a cell's background.
_MEMORY = (0.7, 0.21, 0.09)
_KEPT_SHARE, _FEWEST_KEPT = 0.25, 24
_OVERHANGING = 4
# Bins from a tone, past which the window has it 45 dB down.
_NOTCH = 4
# What a cell may spill far away: from a whole frame, and from one that the scene's end cuts short.
_SIDELOBES, _CUT_SHORT = 1e-5, 0.03
_TINY = 1e-20


class Patches(NamedTuple):
    """The frames of highest weight in each band. All but ``cells`` begin with (n_bands, n_kept).

    Attributes
    ----------
    cells : complex ndarray of shape (n_bands, n_kept, bins_per_band, n_sensors)
        Spectra, scaled so that a cell's mean square is its weight.
    weight, squared_weight : ndarray
        Means over the patch's cells. A cell's weight is how sharply its power rises, times its part
        in the patch's power.
    frames : int ndarray
        The index of each patch's frame.
    power, excess : ndarray
        The patch's power, and its ratio to what is usual in the band.
    """

    cells: NDArray
    weight: NDArray
    squared_weight: NDArray
    frames: NDArray
    power: NDArray
    excess: NDArray


def single_spectra(
    scene: NDArray, layout: Layout, bins: NDArray | None = None
) -> tuple[Iterator[tuple[NDArray, NDArray]], float]:
    """Return `transform` in single precision, and the number that the scene was divided by."""
    scale = max(float(scene.max()), -float(scene.min())) or 1.0
    scaled = (scene / scale).astype(np.float32, copy=False)
    return transform(scaled, layout, layout.n_fft // 8, bins), scale


class Overview(NamedTuple):
    """A scene's power in every frame.

    Attributes
    ----------
    spectrogram : ndarray of shape (n_frames, n_fft / 2 + 1)
        At the first sensor, in all bins but those of tones.
    is_new : bool ndarray
        The cells of it that no background explains.
    levels : ndarray of shape (n_frames, n_bands)
        Against a background's, if there is one.
    """

    spectrogram: NDArray
    is_new: NDArray
    levels: NDArray


def find_patches(
    scene: NDArray, layout: Layout, tones: NDArray, background: Background | None
) -> tuple[Patches, Overview]:
    """Weigh every cell, and keep the patches in which the direct sound is likeliest to lead.

    The bins of ``tones`` are left out.
    """
    blocks, spectrograms, levels, earlier, n_frames = [], [], [], None, 0
    all_bins = np.arange(layout.n_fft // 2 + 1)
    notched = (np.abs(all_bins[:, None] - tones / layout.bin_width) < _NOTCH).any(axis=1)
    transformed, unit = single_spectra(scene, layout)
    for spectra, spectrogram in transformed:
        spilled = _spill(spectrogram, layout, notched)
        gate: Any = np.float32(1)
        if background is not None:
            white, gate, level = background.whiten(spectra, unit)
            levels.append(level)
        if len(tones):
            spectrogram *= ~notched & (spectrogram > 10 * spilled)
        spectrograms.append(spectrogram)
        if background is not None:
            # Spill is judged before whitening, which changes the units.
            gate *= _band_means(in_bands(np.abs(spectra[0]) ** 2, layout)) > 3 * spilled
            spectra, spilled = white, 0 * spilled
        spectra[..., notched[layout.bins]] = 0
        banded = in_bands(spectra, layout)
        squares = np.abs(banded)
        squares *= squares
        # A background has evened out the gains already.
        gains = _even_gains(squares) if background is None else np.ones_like(squares[:, 0, :, 0])
        power = np.einsum("mtbk,mb->tbk", squares, gains / len(scene))
        rise, earlier = _rise(power.reshape(len(power), -1), earlier)
        patch_power = _band_means(power)
        scale = (rise.reshape(power.shape) + _STEADY_WEIGHT) / (
            patch_power + _leakage(patch_power, spilled)
        )[..., None]
        scale *= (gate * (patch_power > 3 * spilled))[..., None]
        weights = scale * power

        n_kept = min(len(power), max(_FEWEST_KEPT, round(_KEPT_SHARE * len(power))))
        frames = np.argpartition(-_band_means(weights).T, n_kept - 1, axis=1)[:, :n_kept]
        kept = frames, np.arange(len(frames))[:, None]
        cells = np.moveaxis(banded, 0, -1)[kept] * np.sqrt(gains.T)[:, None, None]
        cells *= np.sqrt(scale[kept])[..., None]
        weights, usual = weights[kept], np.sort(patch_power, axis=0)[len(power) // 2, :, None]
        patch_power = patch_power[kept]
        shape = _band_means(weights), _band_means(weights**2)
        excess = patch_power / (usual + _TINY)
        blocks.append(Patches(cells, *shape, n_frames + frames, patch_power, excess))
        n_frames += len(power)
    patches = Patches(*(np.concatenate(parts, axis=1) for parts in zip(*blocks, strict=True)))
    spectrogram = np.concatenate(spectrograms)
    if background is None:
        return patches, Overview(spectrogram, np.array(True), np.empty((0, 0)))
    is_new = background.is_exceeded(spectrogram.astype(float) * unit**2)
    return patches, Overview(spectrogram, is_new, np.concatenate(levels))


def _even_gains(squares: NDArray) -> NDArray:
    """Return power gains (n_sensors, n_bands), without which one wave would look like several."""
    levels = squares.sum(axis=1).sum(axis=2)
    return np.sort(levels, axis=0)[len(levels) // 2] / (levels + _TINY + 1e-6 * levels.max(axis=0))


def _band_means(values: NDArray) -> NDArray:
    # Far quicker than a reduction along so short an axis.
    width = values.shape[-1]
    means = values.reshape(-1, width) @ np.full(width, 1 / width, values.dtype)
    return means.reshape(values.shape[:-1])


def _spill(spectrogram: NDArray, layout: Layout, notched: NDArray) -> NDArray:
    """Return the most (n_frames, 1) that tones, and sounds above the band, spill into a cell."""
    spilled = _SIDELOBES * spectrogram[:, layout.bins.stop :].max(axis=1, keepdims=True)
    steady = np.median(spilled) / _SIDELOBES
    if notched.any():
        steady = max(steady, spectrogram[:, notched].max())
        spilled = np.maximum(spilled, _SIDELOBES * steady)
    # A frame that overhangs an end is cut short, and spills far more.
    for end in (spilled[:_OVERHANGING], spilled[-_OVERHANGING - 1 :]):
        end[:] = np.maximum(end, steady * _CUT_SHORT)
    return spilled


def _leakage(power: NDArray, spilled: NDArray) -> NDArray:
    """Return what the window may spill into each band, which would point the wrong way."""
    padded = np.pad(power, ((0, 0), (1, 1)))
    far = np.full((len(power), 1), _SIDELOBES, power.dtype)
    far[:_OVERHANGING] = far[-_OVERHANGING:] = _CUT_SHORT
    distant = far * power.max(axis=1, keepdims=True) + spilled + _TINY
    return 0.01 * (padded[:, :-2] + padded[:, 2:]) + distant


def _rise(power: NDArray, earlier: NDArray | None) -> tuple[NDArray, NDArray]:
    """Return from 0 to 1 how far each cell tops its past, and the past of the next block."""
    spread, depth = power / 3, len(_MEMORY)
    beside = np.pad(spread, ((0, 0), (1, 1)), "edge")
    spread = spread + beside[:, :-2] + beside[:, 2:]
    history = np.vstack([0 * spread[:depth] if earlier is None else earlier, spread])
    past: Any = sum(part * history[depth - lag : -lag] for lag, part in enumerate(_MEMORY, 1))
    if earlier is None:
        # What came before the scene is unknown, and is taken to be like the rest of it.
        start = past[:_OVERHANGING]
        np.maximum(start, spread.mean(axis=0), out=start)
    rise = np.maximum(1 - past / (power + _TINY), 0)
    cubed = rise * rise * rise
    return cubed * cubed, history[-depth:]
