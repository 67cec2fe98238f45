"""Faults that show in one channel's values: silence and clipping."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

_CLIPPED_SHARE, _CLIPPED_COUNT = 0.02, 8
_N_LEVELS, _MIN_LEVELS = 4096, 24


def find_dead(scenes: NDArray, excerpt: NDArray) -> NDArray:
    """Mark the channels that are zero, or constant while the others swing."""
    dead = excerpt[..., 0] == excerpt[..., -1]
    for index in np.flatnonzero(dead.any(axis=1)):
        scene, sample = scenes[index], excerpt[index]
        for channel in np.flatnonzero(dead[index]):
            dead[index, channel] = (scene[channel] == scene[channel, 0]).all()
        constant, value = dead[index], sample[:, 0]
        if constant.all():
            dead[index] = (value == 0) & value.any()
        elif constant.any():
            others = sample[~constant]
            size = np.abs(others)
            # A still target is constant, and so is the channel that phases are measured against.
            reference = (value == 1) | np.isclose(np.abs(value), size.mean(), 1e-3, 0)
            swinging = others.var(axis=1).mean() > 1e-3 * np.mean(size**2)
            innocent = (reference | ~swinging) & (scene.dtype.kind == "c")
            dead[index] = constant & ((value == 0) | ~innocent)
    return dead


def find_clipped(scenes: NDArray) -> NDArray:
    """Mark the channels whose values pile up at their highest or lowest."""
    n_scenes, n_sensors, n_samples = scenes.shape
    clipped = np.zeros((n_scenes, n_sensors), bool)
    if n_samples < 2 * _MIN_LEVELS:
        return clipped
    values = scenes.view(float)
    ends = (values == values.max(axis=2, keepdims=True)) | (
        values == values.min(axis=2, keepdims=True)
    )
    least = max(_CLIPPED_COUNT, _CLIPPED_SHARE * values.shape[2])
    for index, channel in np.argwhere(np.count_nonzero(ends, axis=2) >= least):
        # I and Q have the same limits.
        parts = values[index, channel].reshape(n_samples, -1).T
        clipped[index, channel] = all(map(_piles_up, parts))
    return clipped


def _piles_up(values: NDArray) -> bool:
    """Tell clipping from a tone's crest, a constellation and a coarse converter."""
    low, high = values.min(), values.max()
    if low == high:
        return False
    counts = np.bincount(np.rint((values - low) / (high - low) * _N_LEVELS).astype(int))
    if np.count_nonzero(counts) < _MIN_LEVELS:
        return False
    # Digital silence between clicks piles up too, but at zero.
    rails = ((counts, low), (counts[::-1], high))
    return any(
        rail and side[0] > 4 * max(1, side[1 : _N_LEVELS // 4].max()) for side, rail in rails
    )
