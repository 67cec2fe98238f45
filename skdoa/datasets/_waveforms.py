"""The waveforms of real transmitters, drawn at random for each source."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ._signals import complex_normal, random_phase


def draw_waveforms(rng: np.random.Generator, shape: tuple[int, ...], pulsed: NDArray) -> NDArray:
    """Draw signals of shape (n_scenes, n_sources, n_snapshots), of power 1 while they are on.

    Each is noise, a tone, a chirp or a keyed signal, and may fade. ``pulsed`` is each source's
    chance of coming in one pulse or a train of them.
    """
    n_snapshots = shape[2]
    signals = np.empty(shape, np.complex64)
    choice = rng.choice(len(_WAVEFORMS), shape[:2], p=[0.5, 0.15, 0.1, 0.25])
    for index, waveform in enumerate(_WAVEFORMS):
        chosen = choice == index
        signals[chosen] = waveform(rng, (int(chosen.sum()), n_snapshots))
    if n_snapshots > 16:
        fading, gated = rng.random(shape[:2]) < 0.1, rng.random(shape[:2]) < pulsed
        signals[fading] *= _fading(rng, (int(fading.sum()), n_snapshots))
        on = _pulses(rng, (int(gated.sum()), n_snapshots))
        # A pulse that falls where its source is keyed off would leave nothing of it.
        signals[gated] *= on | ~(on * signals[gated]).any(axis=1, keepdims=True)
    return signals


def _turns(cycles: NDArray) -> NDArray:
    phase = (2 * np.pi * (cycles - np.floor(cycles))).astype(np.float32)
    return np.cos(phase) + 1j * np.sin(phase)


def tones(rng: np.random.Generator, shape: tuple[int, int]) -> NDArray:
    """Draw tones of amplitude 1 and any frequency, as (n_tones, n_snapshots)."""
    frequency, start = rng.random((2, shape[0], 1))
    return _turns(start + frequency * np.arange(shape[1]))


def _chirps(rng: np.random.Generator, shape: tuple[int, int]) -> NDArray:
    frequency, start, sweep = rng.random((3, shape[0], 1))
    time = np.arange(shape[1])
    return _turns(start + (frequency + (sweep - 0.5) * time / shape[1]) * time)


def _keyed(rng: np.random.Generator, shape: tuple[int, int]) -> NDArray:
    """Draw BPSK, QPSK, 16-QAM or on-off keying, at 1 to 16 samples a symbol."""
    levels = np.array([-3, -1, 1, 3]) / np.sqrt(10)
    alphabets = np.array(
        [
            np.tile([1, -1], 8),
            np.tile([1, 1j, -1, -1j], 4),
            (levels[:, None] + 1j * levels).ravel(),
            np.tile([0, 1], 8) if shape[1] > 64 else np.tile([1, -1], 8),
        ],
        np.complex64,
    )
    length = int(rng.integers(1, np.clip(shape[1] // 16, 1, 16) + 1))
    symbols = rng.integers(16, size=(shape[0], -(-shape[1] // length)))
    signals = alphabets[rng.integers(4, size=(shape[0], 1)), symbols].repeat(length, axis=1)
    return signals[:, : shape[1]] * tones(rng, shape)


_WAVEFORMS = (complex_normal, tones, _chirps, _keyed)


def _fading(rng: np.random.Generator, shape: tuple[int, int]) -> NDArray:
    """Sum six paths, whose Doppler shifts turn them up to ten times in the record."""
    doppler = rng.uniform(0.5, 10, (shape[0], 1, 1)) * np.cos(
        rng.uniform(0, np.pi, (shape[0], 6, 1))
    )
    paths = random_phase(rng, doppler.shape) * _turns(doppler * np.linspace(0, 1, 128))
    return paths.sum(axis=1)[:, np.arange(shape[1]) * 128 // shape[1]] / np.float32(6**0.5)


def _pulses(rng: np.random.Generator, shape: tuple[int, int]) -> NDArray:
    """Return when each source is on: at least four snapshots, in up to twelve even pulses."""
    size, n_snapshots = (shape[0], 1), shape[1]
    duty = np.exp(rng.uniform(np.log(max(0.004, 4 / n_snapshots)), np.log(0.7), size))
    n_pulses = np.where(rng.random(size) < 0.5, 1, rng.integers(2, 13, size))
    period = n_snapshots // np.minimum(n_pulses, np.floor(duty * n_snapshots / 2)).astype(int)
    return (np.arange(n_snapshots) + rng.integers(n_snapshots, size=size)) % period < duty * period
