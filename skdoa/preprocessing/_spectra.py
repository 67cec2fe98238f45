"""Windows, and the covariance between channels at each frequency."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from .._validation import chunks

# Up to here, a product for each pair is quicker than a small matrix product for each frequency.
_FEW_SENSORS = 10


@lru_cache(maxsize=4)
def window(size: int) -> NDArray:
    """Return a window with sidelobes 80 dB down, and a main lobe 3.6 bins to each side."""
    return np.kaiser(size + 1, 11)[:-1]


@lru_cache(maxsize=8)
def fade(length: int) -> NDArray:
    """Return a rise from 0 to 1 whose spectrum ends, at -60 dB, 2.7 cycles a length away."""
    slope = np.kaiser(length, 8)
    return (np.cumsum(slope) - slope / 2) / slope.sum()


def fast_length(n_samples: int) -> int:
    """Return the least length, from this one, whose Fourier transform is quick."""
    from scipy import fft

    return int(fft.next_fast_len(n_samples, real=True))


def cross_spectra(scenes: NDArray, size: int, hop: int) -> tuple[NDArray, NDArray]:
    """Return ``x x^H`` summed over all frames, as (size, n_sensors, n_sensors) by rising frequency.

    The second result is each frame's noise level.
    """
    from scipy import fft

    n_sensors = scenes.shape[1]
    total, levels = np.zeros((n_sensors, n_sensors, size), complex), []
    few = n_sensors <= _FEW_SENSORS
    room = 2**17 if few else max(2**20, 16 * n_sensors * size)
    for scene in scenes:
        frames = np.lib.stride_tricks.sliding_window_view(scene, size, axis=1)[:, ::hop]
        for part in chunks(frames.shape[1], n_sensors * size, room):
            # At unit size, so that single precision can hold the squares.
            scale = float(np.abs(frames[:, part, ::61]).max()) or 1.0
            taper = (window(size) / scale).astype(scene.real.dtype)
            spectra = fft.fft(np.multiply(frames[:, part], taper, order="C"), overwrite_x=True)
            sample = np.abs(spectra[..., :: max(1, size // 64)]) ** 2
            levels.append(np.median(sample.mean(axis=0), axis=1).astype(float) * scale**2)
            weight = np.float64(scale) ** 2
            if few:
                conjugate = spectra.conj()
                for row, spectrum in enumerate(spectra):
                    total[row, row:] += weight * (spectrum * conjugate[row:]).sum(axis=1)
            else:
                by_bin = np.ascontiguousarray(spectra.transpose(2, 0, 1))
                total += weight * (by_bin @ by_bin.conj().swapaxes(1, 2)).transpose(1, 2, 0)
    above, below = np.triu_indices(n_sensors, 1)
    total[below, above] = total[above, below].conj()
    return fft.fftshift(total.transpose(2, 0, 1), axes=0), np.concatenate(levels)
