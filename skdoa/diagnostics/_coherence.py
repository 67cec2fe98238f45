"""Faults that show in how channels go together: copies, hiss and a missing signal.

``coherence`` is each scene's covariance scaled to a unit diagonal, with zeros for the channels
that are not ``live``. A batched screen clears nearly every scene, and the rest are judged singly.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..arrays import ULA, SensorArray

# Noise alone gives two channels a squared coherence above this, over the snapshots, once in 3,000.
_CHANCE = 8
_HISS_GAP, _HISS_UNHEARD = 8, 16
_FRAME = 512
# The incoherence that single-precision samples and a change of scale can leave between copies.
_ROUNDING = 1e-11


def find_copies(coherence: NDArray, n_samples: int, array: SensorArray | None) -> NDArray:
    """Mark the channels that repeat another, noise and all."""
    unlike = 1 - coherence.real**2 - coherence.imag**2
    twins = unlike < _ROUNDING
    if (twins.sum(axis=2) > 1).any():
        # Under a loud source every pair is nearly alike, and with few snapshots some are far more
        # so by chance. That chance falls at least as the square of the ratio.
        furthest = np.max(unlike * (coherence != 0), axis=(1, 2), keepdims=True)
        twins &= (unlike < 1e-4 * furthest) | np.eye(unlike.shape[1], dtype=bool)
    copies = twins.sum(axis=2) > 1
    for index in np.flatnonzero(copies.any(axis=1)):
        firsts = np.unique(twins[index].argmax(axis=1)[twins[index].any(axis=1)])
        distinct = coherence[index][np.ix_(firsts, firsts)]
        rank = np.count_nonzero(np.linalg.eigvalsh(distinct) > 1e-10)
        # Without noise, sources repeat along an array by themselves.
        if rank < max(min(len(firsts), n_samples - 1), 2 if len(twins[index]) <= 4 else 3):
            copies[index] = False
        elif array is not None and copies[index].sum() == 2:
            copies[index] = _misplaced(coherence[index], copies[index], array)
    return copies


def _misplaced(coherence: NDArray, pair: NDArray, array: SensorArray) -> NDArray:
    """Narrow a pair of twins to the one without which the array sees sharper sources."""
    steering, misfits = plane_waves(array), []
    for channel in np.flatnonzero(pair):
        kept = (np.arange(len(pair)) != channel) & (coherence.diagonal().real > 0)
        values, vectors = np.linalg.eigh(coherence[np.ix_(kept, kept)])
        signal = vectors[:, values > max(3 * values[0], values[-1] / 10)]
        if not signal.size or len(values) < 3:
            return pair
        share = (np.abs(signal.conj().T @ steering[kept]) ** 2).sum(axis=0) / kept.sum()
        misfits.append(1 - share.max() + 1e-3)
    if max(misfits) < 4 * min(misfits):
        return pair
    return np.arange(len(pair)) == np.flatnonzero(pair)[np.argmin(misfits)]


def plane_waves(array: SensorArray, n_directions: int = 360) -> NDArray:
    """Return steering vectors all round the x-y plane, as columns."""
    if isinstance(array, ULA):
        cycles = np.arange(n_directions) / n_directions
        return np.exp(2j * np.pi * np.outer(np.arange(array.n_sensors), cycles))
    return array.steering(np.linspace(-180, 180, n_directions, endpoint=False))


def _typical(values: NDArray, live: NDArray) -> NDArray:
    """Return the median over the live channels, or the higher of the middle two."""
    ordered = np.sort(np.where(live, values, np.inf), axis=-1)
    middle = np.take_along_axis(ordered, live.sum(axis=-1, keepdims=True) // 2, axis=-1)
    return np.where(live.any(axis=-1, keepdims=True), middle, 0)


def find_hiss(scenes: NDArray, coherence: NDArray, power: NDArray, live: NDArray) -> NDArray:
    """Mark the channels with far more noise of their own than the others."""
    _, n_sensors, n_samples = scenes.shape
    identity, many = np.eye(n_sensors), n_samples >= 2 * n_sensors + 16
    if many:
        # The share of each channel that the others cannot predict.
        padded = coherence + identity * np.where(live, 1e-6, 1)[:, None]
        own = 1 / np.einsum("nii->ni", np.linalg.inv(padded)).real
    else:
        own = np.ones_like(power)
    noise = own * power * live
    hissing = (noise > _HISS_GAP * _typical(noise, live)) & (live.sum(axis=1) >= 3)[:, None]
    for index in np.flatnonzero(hissing.any(axis=1)):
        loud, rest = hissing[index], live[index] & ~hissing[index]
        # More gain raises the noise and the signal alike.
        heard = own[index, loud].min() > _HISS_GAP / 2 * np.median(own[index, rest])
        if many:
            # Sources that use up the array leave its end sensors unpredictable too.
            floor = np.linalg.eigvalsh(coherence[index][np.ix_(rest, rest)])
            level = floor[1] < 4 * floor[0] and own[index, rest].max() < 3 * own[index, rest].min()
            louder = power[index, loud].min() > 1.7 * power[index, rest].max()
            if not (louder or (level and loud.sum() == 1)):
                loud[:] = False
                continue
        if not heard:
            loud &= _is_loud_noise(scenes[index], coherence[index], rest)
        loud &= noise[index] > _HISS_GAP * noise[index, rest].max() / (2 if heard else 1)
    return hissing


def _is_loud_noise(scene: NDArray, coherence: NDArray, rest: NDArray) -> NDArray:
    """Mark channels that are steadily louder than any gain error, and unlike the rest."""
    level = np.median(np.abs(scene) ** 2, axis=1)
    margin = 1 + 8 / scene.shape[1]
    alone = (np.abs(coherence[:, rest]) ** 2).mean(axis=1) < 0.25
    return alone & (level > _HISS_UNHEARD * margin * np.median(level[rest]))


def find_unplugged(
    coherence: NDArray, power: NDArray, live: NDArray, n_samples: int, array: SensorArray
) -> NDArray:
    """Mark the channels that share nothing with the others, which share a signal."""
    if n_samples < 4 * _CHANCE:
        return np.zeros_like(live)
    squared = coherence.real**2 + coherence.imag**2
    n_live = live.sum(axis=1, keepdims=True)
    shared = (squared.sum(axis=2) - live) / np.maximum(n_live - 1, 1)
    typical = _typical(shared, live)
    bound = np.maximum(_CHANCE / n_samples, typical / 100)
    unplugged = live & (shared < bound) & (typical > 4 * bound)
    for index in np.flatnonzero(unplugged.any(axis=1)):
        deaf, rest = unplugged[index], live[index] & ~unplugged[index]
        among = coherence[index][np.ix_(rest, rest)]
        if rest.sum() <= deaf.sum() or _may_be_natural(among, power[index], deaf, rest, array):
            deaf[:] = False
    return unplugged


def _may_be_natural(
    among: NDArray, power: NDArray, deaf: NDArray, rest: NDArray, array: SensorArray
) -> bool:
    """Say whether several sources, or one by several paths, could explain the deaf channels."""
    level = np.sqrt(power[rest])
    values, vectors = np.linalg.eigh(among * np.outer(level, level))
    scaled = np.linalg.eigvalsh(among)
    as_loud = (np.abs(np.log2(power[deaf] / np.median(power[rest]))) < 1.3).any()
    # Separate signals can cancel in a channel's coherence, but not in its power.
    if len(values) == 2:
        return bool(as_loud)
    if all(v[-2] > max(4 * v[0], v[-1] / 30) for v in (values, scaled)):
        return bool(as_loud)
    if as_loud and scaled[-2] - scaled[0] > (scaled[-1] - scaled[0]) / 8:
        return True
    wave = np.zeros(len(power), complex)
    wave[rest] = vectors[:, -1]
    steering = plane_waves(array)
    misfit = 1 - (np.abs(wave.conj() @ steering) ** 2).max() / rest.sum()
    if misfit < 0.05 and rest.sum() > 2 * deaf.sum():
        return False
    size, used = np.abs(wave[rest]) ** 2, rest | deaf
    uneven = size.max() > 5 * size.min()
    return uneven or two_wave_misfit(wave[used], steering[used]) < max(misfit / 8, 0.005)


def two_wave_misfit(wave: NDArray, steering: NDArray) -> float:
    """Return the share of a unit vector that the best pair of plane waves leaves."""
    atoms = steering / np.sqrt(len(steering))
    match, overlap = atoms.conj().T @ wave, atoms.conj().T @ atoms
    room = np.maximum(1 - np.abs(overlap) ** 2, 1e-6)
    second = np.abs(match[:, None] - overlap * match) ** 2 / room
    return float(1 - (np.abs(match) ** 2 + second).max())


def judge_waveforms(scene: NDArray, live: NDArray) -> NDArray:
    """Mark one real scene's hissing and its unplugged channels, frequency by frequency."""
    found = np.zeros((2, len(scene)), bool)
    size = min(_FRAME, scene.shape[1] // 32)
    if live.sum() < 3 or size < 16:
        return found
    n_frames = scene.shape[1] // size
    frames = scene[live, : n_frames * size].reshape(-1, n_frames, size)
    spectra = np.fft.rfft(frames * np.hanning(size))[..., 2:-1].transpose(2, 0, 1)
    covariance = spectra @ spectra.conj().swapaxes(1, 2)
    power = np.einsum("bii->bi", covariance).real + 1e-150
    squared = np.abs(covariance) ** 2 / (power[:, :, None] * power[:, None, :])
    best = (squared * ~np.eye(power.shape[1], dtype=bool)).max(axis=2)
    level = power / np.median(power, axis=1, keepdims=True)

    # A microphone with more gain, or nearer the talker, is louder but no less coherent.
    noisier = 1 - best > _HISS_GAP * np.median(1 - best, axis=1, keepdims=True)
    hissing = ((level > _HISS_GAP) & (best < 0.4)) | ((level > 1.7) & noisier)
    found[0, live] = hissing.mean(axis=0) > 0.5
    heard = np.median(best, axis=1) > 0.7
    if heard.sum() >= 3:
        lonely = best[heard] < min(0.35, max(_CHANCE / n_frames, 0.05))
        # A far microphone can be out of step within a frame, but is about as loud.
        apart = (level[heard] < 0.25) | (level[heard] > 4)
        found[1, live] = (lonely & apart).mean(axis=0) > 0.8
    return found
