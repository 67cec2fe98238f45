"""Between spatial frequencies (cycles per sensor) and the beamspace network's cells."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

_OFFSETS = np.arange(-4, 5)
_WINDOW = np.array([0.4, 0.8, 1, 1, 1, 1, 1, 0.8, 0.4])
_NEARER = np.less.outer(abs(_OFFSETS), abs(_OFFSETS))
_AS_NEAR = np.equal.outer(abs(_OFFSETS), abs(_OFFSETS))
# What each of a window's cells adds to the smoothed cells round it.
_REACH = np.arange(-8, 9)
_SMOOTHING = ndimage.gaussian_filter1d(np.eye(17)[4:-4], 1.0, mode="constant")


def cell_frequencies(n_cells: int) -> NDArray:
    """Return each cell's centre, from -0.5 to 0.5."""
    return wrap((np.arange(n_cells) + 0.5) / n_cells)


def wrap(frequency: NDArray) -> NDArray:
    """Fold frequencies into the range from -0.5 to 0.5."""
    return (frequency + 0.5) % 1 - 0.5


def steering(frequency: NDArray, n_sensors: int) -> NDArray:
    """Return (..., n_sensors, n) steering vectors for (..., n) frequencies, zero for NaN."""
    # Repeated products cost far less than an exponential for each sensor.
    vectors = np.empty((*frequency.shape[:-1], n_sensors, frequency.shape[-1]), complex)
    vectors[..., 0, :] = ~np.isnan(frequency)
    vectors[..., 1:, :] = np.exp(2j * np.pi * np.nan_to_num(frequency))[..., None, :]
    return vectors.cumprod(axis=-2)


def encode(frequency: NDArray, n_cells: int) -> NDArray:
    """Share each source between its two nearest cells, so that their centroid is exact."""
    targets = np.zeros((len(frequency), n_cells), np.float32)
    scene, slot = np.nonzero(~np.isnan(frequency))
    left, fraction = np.divmod(frequency[scene, slot] * n_cells - 0.5, 1)
    np.add.at(targets, (scene, left.astype(int) % n_cells), 1 - fraction)
    np.add.at(targets, (scene, (left.astype(int) + 1) % n_cells), fraction)
    return targets.clip(0, 1)


def decode(probability: NDArray, n_sources: int) -> tuple[NDArray, NDArray]:
    """Return the frequencies and confidences of the likeliest sources, most confident first.

    A peak's probability mass is its confidence. A source takes at most one unit of it, from the
    centre outwards, and lies at that unit's centroid; so a peak with two units gives two sources.
    """
    n_scenes, n_cells = probability.shape
    remaining, scene = probability.astype(float), np.arange(n_scenes)[:, None]
    frequency, mass = np.empty((2, n_scenes, n_sources))
    smoothed = ndimage.gaussian_filter1d(remaining, 1.0, mode="wrap")
    for slot in range(n_sources):
        top = smoothed.argmax(axis=1)
        near = (top[:, None] + _OFFSETS) % n_cells
        offered = remaining[scene, near] * _WINDOW
        mass[:, slot] = offered.sum(axis=1)
        taken = offered * np.clip((1 - offered @ _NEARER) / (offered @ _AS_NEAR + 1e-30), 0, 1)
        frequency[:, slot] = (top + 0.5 + taken @ _OFFSETS / (taken.sum(axis=1) + 1e-30)) / n_cells
        remaining[scene, near] -= taken
        smoothed[scene, (top[:, None] + _REACH) % n_cells] -= taken @ _SMOOTHING
    order = np.argsort(-mass, axis=1, kind="stable")
    return wrap(frequency[scene, order]), np.minimum(mass[scene, order], 1)


def mass_near(probability: NDArray, frequency: NDArray) -> NDArray:
    """Return the probability mass round each frequency, as (n_scenes, n_frequencies)."""
    n_cells = probability.shape[1]
    mass = ndimage.convolve1d(probability, np.exp(-(_OFFSETS**2) / 4.5), mode="wrap")
    left, fraction = np.divmod(frequency * n_cells - 0.5, 1)
    left = left.astype(int)
    return np.minimum(
        mass[:, left % n_cells] * (1 - fraction) + mass[:, (left + 1) % n_cells] * fraction, 1
    )
