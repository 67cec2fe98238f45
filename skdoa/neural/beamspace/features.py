"""What the beamspace network sees: log beam powers round the circle of spatial frequency.

The circle has a fixed number of sectors a sensor, so a beam has one shape at every array size.
Nothing here depends on the gain, on a snapshot's phase, or on the order of the snapshots.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ..._algebra import clip, diagonal, inner, power
from ..._validation import take_sources
from ...arrays import lag_sums, line_response
from ...covariance import forward_backward_average, spatial_smoothing
from . import subspace
from .scaled_scenes import ScaledScenes

SECTORS_PER_SENSOR, BEAMS_PER_SECTOR, CELLS_PER_SECTOR = 2, 2, 8
CELLS_PER_SENSOR = SECTORS_PER_SENSOR * CELLS_PER_SECTOR

# How many there are of each kind of feature. `features` lists them in the order of the weights.
_N_BEAMFORMERS, _N_BEAM_SPECTRA, _N_CELL_SPECTRA, _N_SLOPES, _N_SIZES = 6, 11, 3, 2, 3
_N_SUBSPACE_FEATURES = (
    subspace.N_BEAM_SPECTRA * BEAMS_PER_SECTOR
    + subspace.N_CELL_SPECTRA * CELLS_PER_SECTOR
    + subspace.N_SUMMARIES
)

N_BEAM_FEATURES, N_LEVEL_FEATURES = _N_BEAMFORMERS * BEAMS_PER_SECTOR, 4
N_SCENE_FEATURES = (
    (_N_BEAM_SPECTRA + _N_SLOPES) * BEAMS_PER_SECTOR
    + _N_CELL_SPECTRA * CELLS_PER_SECTOR
    + _N_SIZES
    + 2 * _N_SUBSPACE_FEATURES
)

# Diagonal loadings of the rough, the middle and the sharp covariance.
_LOADINGS = np.array([0.3, 0.03, 0.001], np.float32)
# The longest record in training. Longer ones are presented as cleaner records of this length.
MOST_SNAPSHOTS = 1024


@lru_cache(maxsize=8)
def _tables(n_sensors: int) -> tuple[NDArray, ...]:
    """Return the steering of the beams and of the cells, the beams' slopes, and tapered beams."""
    sizes = (SECTORS_PER_SENSOR * n_sensors * n for n in (BEAMS_PER_SECTOR, CELLS_PER_SECTOR))
    beams, cells = (line_response((np.arange(n) + 0.5) / n, n_sensors) for n in sizes)
    offset = np.arange(n_sensors)[:, None] - (n_sensors - 1) / 2
    taper = np.hanning(n_sensors + 2)[1:-1, None]
    tables = beams, cells, 1j * offset / offset.std() * beams, beams * taper / taper.sum()
    return tuple(table.astype(np.complex64) for table in tables)


def _inverse_of_average(covariance: NDArray, loading: NDArray) -> NDArray:
    """Invert a forward-backward average ``A + iB`` through the real ``A + BJ``, which is faster.

    ``J`` reverses the columns. Products of such matrices carry over to their real forms.
    """
    loaded = covariance.real + loading[..., None, None] * np.eye(covariance.shape[-1], dtype="f")
    half = 0.5 * np.linalg.inv(loaded + covariance.imag[..., ::-1].astype(float))
    inverse = np.empty(half.shape, np.complex64)
    inverse.real = half + half[..., ::-1, ::-1]
    inverse.imag = half[..., ::-1] - half[..., ::-1, :]
    return inverse


def _adapt(scaled: ScaledScenes) -> tuple[NDArray, NDArray, NDArray]:
    """Make three passes, each trusting less the snapshots that the one before found unusual.

    Returns seven matrices a scene: the rough, middle and sharp inverse; the middle and sharp
    inverse over subarrays, padded with zeros, which separate coherent sources and serve a single
    snapshot; and the rough and the plain covariance. Then come each snapshot's energy and three
    Mahalanobis distances, and the sensors' rough powers.
    """
    n_scenes, n_sensors, n_snapshots = scaled.shape
    matrices = np.zeros((n_scenes, 7, n_sensors, n_sensors), np.complex64)
    levels = np.empty((n_scenes, n_snapshots, N_LEVEL_FEATURES), np.float32)
    levels[..., 0], trust = scaled.energy, 1 / (scaled.energy + 0.1)
    for index in range(len(_LOADINGS)):
        forward = scaled.covariance(trust)
        covariance = forward_backward_average(forward)
        if not index:
            matrices[:, 5], sensor_powers = covariance, diagonal(forward)
        matrices[:, index] = inverse = _inverse_of_average(covariance, _LOADINGS[index, None])
        levels[..., index + 1] = distance = scaled.quadratic_form(inverse)
        trust = 1 / ((distance + 0.02) * (scaled.energy + 0.1))
    size = _subarray_size(n_sensors)
    smoothed = spatial_smoothing(covariance, size)[:, None]
    matrices[:, 3:5, :size, :size] = _inverse_of_average(smoothed, _LOADINGS[1:])
    matrices[:, 6] = scaled.plain_covariance
    return matrices, levels, sensor_powers


def _subarray_size(n_sensors: int) -> int:
    return n_sensors - max(1, n_sensors // 3)


def _times(matrices: NDArray, table: NDArray) -> NDArray:
    # One flat product is much faster than a batch of small ones.
    return (matrices.reshape(-1, len(table)) @ table).reshape(*matrices.shape[:-1], -1)


def _slope_beams(
    inverses: NDArray, slope: NDArray, weights: NDArray, gains: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Capon beams for the steering vector's derivative, with a null on the beam's own direction.

    A lone source leaves nothing in them, and two unresolved ones do. Returns the first inverse's
    beams, and each inverse's powers and correlations between slope and beam.
    """
    slope_weights = _times(inverses, slope)
    cross, own = inner(slope, weights), np.maximum(inner(slope, slope_weights), 1e-6)
    leak = cross / gains
    inverse_residual = 1 / np.maximum(own - cross * leak, 1e-4 * own)
    nulling = (slope_weights[:, 0] - weights[:, 0] * leak[:, :1]) * inverse_residual[:, :1]
    return nulling, len(slope) * inverse_residual, clip(cross / np.sqrt(gains * own), -1, 1)


def _compress(powers: NDArray) -> NDArray:
    logs = powers + np.float32(1e-4)
    return np.multiply(np.log(logs, out=logs), 0.4, out=logs)


def _subspace(scaled: ScaledScenes, trust: NDArray, beams: NDArray, cells: NDArray) -> NDArray:
    """Return the eigenvalue features of each sector, which fade in with the record's length."""
    n_scenes, n_sensors = len(trust), len(beams)
    shape = (n_scenes, SECTORS_PER_SENSOR * n_sensors)
    presence = clip(scaled.n_live / n_sensors - 1, 0, 1).astype(np.float32)[..., None]
    weights = trust * scaled.live
    n_effective = weights.sum(axis=1) ** 2 / ((weights**2).sum(axis=1) + 1e-30)
    *spectra, summaries = subspace.subspace_features(
        scaled.covariance(trust), n_effective.clip(1, MOST_SNAPSHOTS)[:, None], beams, cells
    )
    parts = [values.reshape(*shape, -1) for values in spectra]
    parts.append(np.repeat(summaries[:, None], shape[1], axis=1))
    return presence * np.concatenate(parts, axis=-1)


def _by_sector(spectra: NDArray, n_sectors: int) -> NDArray:
    """Turn (n_scenes, n_spectra, n_points) into each sector's points of every spectrum."""
    by_sector = spectra.reshape(*spectra.shape[:2], n_sectors, -1).swapaxes(1, 2)
    return by_sector.reshape(len(spectra), n_sectors, -1)


def features(scaled: ScaledScenes) -> list[NDArray]:
    """Return the network's three inputs.

    They are each shown snapshot's beam powers (n_scenes, n_shown, n_sectors, N_BEAM_FEATURES)
    and levels (n_scenes, n_shown, 1, N_LEVEL_FEATURES), and the scene's spectra (n_scenes,
    n_sectors, N_SCENE_FEATURES).
    """
    n_scenes, n_sensors, _ = scaled.shape
    n_sectors = SECTORS_PER_SENSOR * n_sensors
    beams, cells, slope, tapered = _tables(n_sensors)
    matrices, levels, sensor_powers = _adapt(scaled)
    lags = lag_sums(matrices.reshape(-1, n_sensors, n_sensors)).reshape(matrices.shape[:3])
    forms = np.maximum(_times(lags, beams).real, 1e-6)
    gains, weights = forms[:, :5], _times(matrices[:, :5], beams)
    nulling, slope_powers, slopes = _slope_beams(
        matrices[:, 1:3], slope, weights[:, 1:3], gains[:, 1:3]
    )
    sizes = np.array([n_sensors] * 3 + [_subarray_size(n_sensors)] * 2, np.float32)[:, None]
    norms, capon, bartlett = (
        gains / power(weights).sum(axis=2),
        sizes / gains,
        forms[:, 5:] / n_sensors,
    )
    rough = norms[:, 0], capon[:, 0], bartlett[:, 0]
    middle, sharp = (norms[:, 1], slope_powers[:, 0]), (norms[:, 2], slope_powers[:, 1])
    smoothed = norms[:, 3], capon[:, 3], norms[:, 4]
    beam_spectra = np.array([*rough, *middle, *sharp, *smoothed, bartlett[:, 1]]).swapaxes(0, 1)
    sharpest = [1, 2, 4]
    cell_spectra = sizes[sharpest] / np.maximum(_times(lags[:, sharpest], cells).real, 1e-6)

    summary = np.empty((n_scenes, n_sectors, _N_SIZES), np.float32)
    summary[..., 0], summary[..., 1] = (
        np.minimum(scaled.n_live, MOST_SNAPSHOTS) / 16,
        n_sensors / 16,
    )
    # One source through phase errors is equally loud at all sensors; two coherent are not.
    summary[..., 2] = 10 * np.log(sensor_powers + 1e-3).var(axis=1, keepdims=True) + 1e-3
    spectra = _compress(beam_spectra), _compress(cell_spectra), slopes
    scene = [*(_by_sector(values, n_sectors) for values in spectra), _compress(summary)]
    if scaled.n_live.max() > n_sensors:
        # Once with the spikes discounted, and once with them, since a burst may be the source.
        trusts = 1 / (scaled.energy + 0.5), np.ones_like(scaled.energy)
        scene += [_subspace(scaled, trust, beams, cells) for trust in trusts]
    else:
        scene.append(np.zeros((n_scenes, n_sectors, 2 * _N_SUBSPACE_FEATURES), np.float32))

    bank = np.empty((n_scenes, *beams.shape, _N_BEAMFORMERS), np.complex64)
    bank[..., 0], bank[..., 1], bank[..., 4] = beams / n_sensors, tapered, nulling
    for index, place in enumerate((2, 3, 5)):
        bank[..., place] = weights[:, index] * (1 / gains[:, index, None])

    def describe(picked: NDArray) -> list[NDArray]:
        snapshots = scaled.snapshots(picked).conj() * np.float32(n_sensors**0.5)
        outputs = snapshots @ bank.reshape(n_scenes, n_sensors, -1)
        return [_compress(power(outputs)), _compress(take_sources(levels, picked))]

    beam_powers, shown_levels = scaled.show(describe)
    beam_powers = beam_powers.reshape(n_scenes, -1, n_sectors, N_BEAM_FEATURES)
    return [beam_powers, shown_levels[:, :, None], np.concatenate(scene, axis=-1)]
