"""What the beamspace network sees: log beam powers round the circle of spatial frequency.

The circle has a fixed number of sectors a sensor, so a beam has one shape at every array size.
Nothing here depends on the gain, on a snapshot's phase, or on the order of the snapshots.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ...arrays import lag_sums
from ...covariance import forward_backward_average, spatial_smoothing
from . import subspace
from .scaled_scenes import ScaledScenes, power

SECTORS_PER_SENSOR, BEAMS_PER_SECTOR, CELLS_PER_SECTOR = 2, 2, 8
CELLS_PER_SENSOR = SECTORS_PER_SENSOR * CELLS_PER_SECTOR
N_BEAM_FEATURES = 6 * BEAMS_PER_SECTOR
N_LEVEL_FEATURES = 4
_N_SUBSPACE_FEATURES = (
    subspace.N_BEAM_SPECTRA * BEAMS_PER_SECTOR
    + subspace.N_CELL_SPECTRA * CELLS_PER_SECTOR
    + subspace.N_SUMMARIES
)
N_SCENE_FEATURES = 13 * BEAMS_PER_SECTOR + 3 * CELLS_PER_SECTOR + 3 + 2 * _N_SUBSPACE_FEATURES

_LOADINGS = (0.3, 0.03, 0.001)
# The longest record in training. Longer ones are presented as cleaner records of this length.
_MOST_SNAPSHOTS = 1024


@lru_cache(maxsize=16)
def _steering(n_sensors: int, n_points: int) -> NDArray:
    frequency = (np.arange(n_points) + 0.5) / n_points
    return np.exp(2j * np.pi * np.outer(np.arange(n_sensors), frequency)).astype(np.complex64)


def _loaded_inverse(covariance: NDArray, loading: float) -> NDArray:
    return np.linalg.inv(covariance + loading * np.eye(covariance.shape[-1], dtype=np.float32))


def _inner(first: NDArray, second: NDArray) -> NDArray:
    return (first.conj() * second).real.sum(axis=-2)


def _scan(matrices: NDArray, steering: NDArray) -> NDArray:
    """Return ``a^H M a`` for each steering vector."""
    return np.maximum((lag_sums(matrices) @ steering[: matrices.shape[1]]).real, 1e-6)


def _slope_beams(
    inverse: NDArray, steering: NDArray, weights: NDArray, gain: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Capon beams for the steering vector's derivative, with a null on the beam's own direction.

    A lone source leaves nothing in them, and two unresolved ones do.
    """
    offset = np.arange(len(steering), dtype=np.float32) - (len(steering) - 1) / 2
    slope = 1j * (offset / offset.std())[:, None] * steering
    slope_weights = inverse @ slope
    cross, own = _inner(slope, weights), np.maximum(_inner(slope, slope_weights), 1e-6)
    residual = np.maximum(own - cross**2 / gain, 1e-4 * own)
    nulling = (slope_weights - weights * (cross / gain)[:, None]) * (1 / residual)[:, None]
    return nulling, len(steering) / residual, np.clip(cross / np.sqrt(gain * own), -1, 1)


def _compress(powers: NDArray) -> NDArray:
    return 0.4 * np.log(powers + np.float32(1e-4))


def _subspace(scaled: ScaledScenes, trust: NDArray, beams: NDArray, cells: NDArray) -> NDArray:
    """Return the eigenvalue features of each sector, which fade in with the record's length."""
    n_scenes, n_sensors = len(trust), len(beams)
    shape = (n_scenes, SECTORS_PER_SENSOR * n_sensors)
    presence = np.clip(scaled.n_live / n_sensors - 1, 0, 1).astype(np.float32)[..., None]
    if not presence.any():
        return np.zeros((*shape, _N_SUBSPACE_FEATURES), np.float32)
    weights = trust * scaled.live
    n_effective = weights.sum(axis=1) ** 2 / ((weights**2).sum(axis=1) + 1e-30)
    *spectra, summaries = subspace.subspace_features(
        scaled.covariance(trust), n_effective.clip(1, _MOST_SNAPSHOTS)[:, None], beams, cells
    )
    parts = [values.reshape(*shape, -1) for values in spectra]
    parts.append(np.repeat(summaries[:, None], shape[1], axis=1))
    return presence * np.concatenate(parts, axis=-1)


def features(scenes: NDArray) -> list[NDArray]:
    """Return the network's three inputs.

    They are each shown snapshot's beam powers (n_scenes, n_shown, n_sectors, N_BEAM_FEATURES)
    and levels (n_scenes, n_shown, 1, N_LEVEL_FEATURES), and the scene's spectra (n_scenes,
    n_sectors, N_SCENE_FEATURES).
    """
    n_scenes, n_sensors, _ = scenes.shape
    n_sectors = SECTORS_PER_SENSOR * n_sensors
    beams = _steering(n_sensors, BEAMS_PER_SECTOR * n_sectors)
    cells = _steering(n_sensors, CELLS_PER_SECTOR * n_sectors)
    scaled = ScaledScenes(scenes)
    taper = np.hanning(n_sensors + 2)[1:-1, None].astype(np.float32)
    beamformers = [beams / n_sensors, beams * (taper / taper.sum())]
    levels, coarse, fine, slopes = [scaled.energy], [], [], []

    # Each pass trusts less the snapshots that the one before found unusual.
    trust = 1 / (scaled.energy + 0.1)
    for loading in _LOADINGS:
        covariance = scaled.covariance(trust)
        if loading == _LOADINGS[0]:
            # One source through phase errors is equally loud at all sensors; two coherent are not.
            ripple = np.log(np.einsum("nii->ni", covariance).real + 1e-3).var(axis=1)
        covariance = forward_backward_average(covariance)
        inverse = _loaded_inverse(covariance, loading)
        weights = inverse @ beams
        gain = _scan(inverse, beams)
        beamformers.append(weights * (1 / gain)[:, None])
        coarse.append(gain / power(weights).sum(axis=1))
        if loading == _LOADINGS[0]:
            coarse += [n_sensors / gain, _scan(covariance, beams) / n_sensors]
        else:
            nulling, slope_power, slope = _slope_beams(inverse, beams, weights, gain)
            beamformers += [nulling] if loading == _LOADINGS[1] else []
            fine.append(n_sensors / _scan(inverse, cells))
            coarse.append(slope_power)
            slopes.append(slope)
        levels.append(scaled.quadratic_form(inverse))
        trust = 1 / ((levels[-1] + 0.02) * (scaled.energy + 0.1))

    # Smoothing over subarrays separates coherent sources, and serves a single snapshot.
    size = n_sensors - max(1, n_sensors // 3)
    smoothed = spatial_smoothing(covariance, size)
    for loading in _LOADINGS[1:]:
        inverse = _loaded_inverse(smoothed, loading)
        gain = _scan(inverse, beams)
        coarse.append(gain / power(inverse @ beams[:size]).sum(axis=1))
        if loading == _LOADINGS[1]:
            coarse.append(size / gain)
    fine.append(size / _scan(inverse, cells))
    coarse.append(_scan(scaled.covariance(np.ones_like(trust)), beams) / n_sensors)

    n_live = np.minimum(scaled.n_live, _MOST_SNAPSHOTS)
    sizes = np.column_stack([n_live / 16, np.full(n_scenes, n_sensors / 16), 10 * ripple + 1e-3])
    scene = [_compress(values) for values in coarse + fine] + slopes
    scene = [values.reshape(n_scenes, n_sectors, -1) for values in scene]
    scene.append(np.repeat(_compress(sizes.astype(np.float32))[:, None], n_sectors, axis=1))
    # Once with the spikes discounted, and once with them, since a burst may be the source.
    for trust in (1 / (scaled.energy + 0.5), np.ones_like(scaled.energy)):
        scene.append(_subspace(scaled, trust, beams, cells))

    bank = np.stack(np.broadcast_arrays(*beamformers), axis=-1).reshape(n_scenes, n_sensors, -1)
    all_levels = np.stack(levels, axis=-1)

    def describe(picked: NDArray) -> NDArray:
        beam_powers = power(scaled.snapshots(picked).conj() * np.float32(n_sensors**0.5) @ bank)
        own_levels = np.take_along_axis(all_levels, picked[..., None], axis=1)
        return _compress(np.concatenate([own_levels, beam_powers], axis=-1))

    shown_levels, shown_beams = np.split(scaled.show(describe), [N_LEVEL_FEATURES], axis=-1)
    return [
        shown_beams.reshape(n_scenes, -1, n_sectors, N_BEAM_FEATURES),
        shown_levels[:, :, None],
        np.concatenate(scene, axis=-1),
    ]
