"""Between spatial frequencies (cycles per sensor) and the beamspace network's cells."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..._algebra import clip
from ...arrays import line_response

steering = line_response

_OFFSETS = np.arange(-4, 5)
_WINDOW = np.array([0.4, 0.8, 1, 1, 1, 1, 1, 0.8, 0.4])
_GAUSSIAN = np.exp(-(_OFFSETS**2) / 2) / np.exp(-(_OFFSETS**2) / 2).sum()
_NEARER = np.less.outer(abs(_OFFSETS), abs(_OFFSETS)).astype(float)
_AS_NEAR = np.equal.outer(abs(_OFFSETS), abs(_OFFSETS)).astype(float)
# What each of a window's cells adds to the smoothed cells round it.
_REACH = np.arange(-8, 9)
_SMOOTHING = ndimage.correlate1d(np.eye(17)[4:-4], _GAUSSIAN, mode="constant")


def cell_frequencies(n_cells: int) -> NDArray:
    """Return each cell's centre, from -0.5 to 0.5."""
    return wrap((np.arange(n_cells) + 0.5) / n_cells)


def wrap(frequency: NDArray) -> NDArray:
    """Fold frequencies into the range from -0.5 to 0.5."""
    return (frequency + 0.5) % 1 - 0.5


def encode(frequency: NDArray, n_cells: int) -> NDArray:
    """Share each source between its two nearest cells, so that their centroid is exact."""
    targets = np.zeros((len(frequency), n_cells), np.float32)
    scene, slot = np.nonzero(~np.isnan(frequency))
    left, fraction = np.divmod(frequency[scene, slot] * n_cells - 0.5, 1)
    np.add.at(targets, (scene, left.astype(int) % n_cells), 1 - fraction)
    np.add.at(targets, (scene, (left.astype(int) + 1) % n_cells), fraction)
    return targets.clip(0, 1)


def decode(probability: NDArray, n_sources: int, floor: float = 0.0) -> tuple[NDArray, NDArray]:
    """Return the frequencies and confidences of the likeliest sources, most confident first.

    A peak's probability mass is its confidence. A source takes at most one unit of it, from the
    centre outwards, and lies at that unit's centroid; so a peak with two units gives two sources.
    The search may stop once no confidence above ``floor`` is left, and give 0 for the rest.
    """
    n_scenes, n_cells = probability.shape
    remaining, scene = probability.astype(float), np.arange(n_scenes)[:, None]
    tops = np.zeros((n_sources, n_scenes, 1), int)
    offers, takings = np.zeros((2, n_sources, n_scenes, len(_WINDOW)))
    smoothed = ndimage.correlate1d(remaining, _GAUSSIAN, mode="wrap")
    for top, offered, taken in zip(tops, offers, takings, strict=True):
        near = (smoothed.argmax(axis=1, keepdims=True, out=top) + _OFFSETS) % n_cells
        held = remaining[scene, near]
        np.multiply(held, _WINDOW, out=offered)
        share = (1.0 - offered @ _NEARER) / (offered @ _AS_NEAR + 1e-30)
        np.multiply(offered, clip(share, 0.0, 1.0), out=taken)
        remaining[scene, near] = held - taken
        smoothed[scene, (top + _REACH) % n_cells] -= taken @ _SMOOTHING
        if floor and ndimage.correlate1d(remaining, _WINDOW, mode="wrap").max() < floor:
            break
    frequency = (tops[..., 0] + 0.5 + takings @ _OFFSETS / (takings.sum(axis=2) + 1e-30)) / n_cells
    mass = offers.sum(axis=2)
    order = (-mass.T).argsort(axis=1, kind="stable")
    return wrap(frequency[order, scene]), np.minimum(mass[order, scene], 1)


def mass_near(probability: NDArray, frequency: NDArray) -> NDArray:
    """Return the probability mass round each frequency, as (n_scenes, n_frequencies)."""
    n_cells = probability.shape[1]
    mass = ndimage.convolve1d(probability, np.exp(-(_OFFSETS**2) / 4.5), mode="wrap")
    left, fraction = np.divmod(frequency * n_cells - 0.5, 1)
    left = left.astype(int)
    return np.minimum(
        mass[:, left % n_cells] * (1 - fraction) + mass[:, (left + 1) % n_cells] * fraction, 1
    )
