"""Inputs of the paper's networks."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._validation import check_scenes


def normalize_scenes(scenes: NDArray) -> NDArray:
    """Remove what says nothing of direction: the gain, and the snapshots' order.

    Snapshots are sorted by energy and scaled to a median energy of 1. A network would otherwise
    spend much of its training learning to ignore both.
    """
    peak = np.abs(scenes).max(axis=(1, 2), keepdims=True).astype(float)
    scenes = scenes / np.where(peak > 0, peak, 1)
    energy = (scenes.real**2 + scenes.imag**2).mean(axis=1, keepdims=True)
    scenes = np.take_along_axis(scenes, np.argsort(energy, axis=2), axis=2)
    level = np.median(energy, axis=2, keepdims=True)
    level = np.where(level > 1e-24, level, energy.max(axis=2, keepdims=True) + (peak == 0))
    return (scenes / np.sqrt(level)).astype(np.complex64)


def snapshot_rows(scenes: NDArray) -> NDArray:
    """Return the paper's ``Z_0 = [Re X^T, Im X^T]``."""
    rows = scenes.swapaxes(1, 2)
    return np.concatenate([rows.real, rows.imag], axis=2, dtype=np.float32)


def covariance_image(scenes: NDArray) -> NDArray:
    """Return the sample covariance's real part, imaginary part and phase, as three channels."""
    covariance = scenes @ scenes.conj().swapaxes(1, 2) / scenes.shape[2]
    parts = [covariance.real, covariance.imag, np.angle(covariance)]
    return np.stack(parts, axis=-1, dtype=np.float32)


def preprocess(X: ArrayLike, *, normalize: bool = True) -> NDArray:
    """Turn scenes into the real matrices that a DAFC network takes.

    Parameters
    ----------
    X : complex array-like of shape (n_scenes, n_sensors, n_snapshots)
        The scenes.
    normalize : bool, default=True
        Whether first to sort the snapshots by energy, and scale them to a median energy of 1.
        False gives the paper's raw input.

    Returns
    -------
    float32 ndarray of shape (n_scenes, n_snapshots, 2 * n_sensors)
        The paper's ``Z_0 = [Re X^T, Im X^T]``.
    """
    scenes = check_scenes(X)
    return snapshot_rows(normalize_scenes(scenes) if normalize else scenes)
