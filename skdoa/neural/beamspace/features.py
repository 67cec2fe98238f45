"""What the beamspace network sees: log beam powers round the circle of spatial frequency.

The circle has a fixed number of sectors a sensor, so a beam has one shape at every array size.
Nothing here depends on the gain, on a snapshot's phase, or on the order of the snapshots.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...arrays import lag_sums
from ...covariance import forward_backward_average, spatial_smoothing
from . import subspace
from .scaled_scenes import ScaledScenes, power

SECTORS_PER_SENSOR, BEAMS_PER_SECTOR, CELLS_PER_SECTOR = 2, 2, 8
CELLS_PER_SENSOR = SECTORS_PER_SENSOR * CELLS_PER_SECTOR

# The network's inputs, by name and in the order of its weights. A "rough" covariance has the first
# of the loadings, a "middle" one the second, and a "sharp" one the third.
_BEAMFORMERS = ("plain", "tapered", "rough capon", "middle capon", "nulling", "sharp capon")
_LEVELS = ("energy", "rough distance", "middle distance", "sharp distance")
_BEAM_POWERS = (
    "rough norm",
    "rough capon",
    "rough bartlett",
    "middle norm",
    "middle slope",
    "sharp norm",
    "sharp slope",
    "smoothed middle norm",
    "smoothed middle capon",
    "smoothed sharp norm",
    "plain bartlett",
)
_CELL_POWERS = ("middle capon", "sharp capon", "smoothed sharp capon")
_SLOPES = ("middle", "sharp")
_SIZES = ("snapshots", "sensors", "ripple")
_N_SUBSPACE_FEATURES = (
    subspace.N_BEAM_SPECTRA * BEAMS_PER_SECTOR
    + subspace.N_CELL_SPECTRA * CELLS_PER_SECTOR
    + subspace.N_SUMMARIES
)
# Once with the spikes discounted, and once with them, since a burst may be the source.
_SUBSPACE_TRUSTS = (lambda energy: 1 / (energy + 0.5), np.ones_like)

N_BEAM_FEATURES = len(_BEAMFORMERS) * BEAMS_PER_SECTOR
N_LEVEL_FEATURES = len(_LEVELS)
N_SCENE_FEATURES = (
    (len(_BEAM_POWERS) + len(_SLOPES)) * BEAMS_PER_SECTOR
    + len(_CELL_POWERS) * CELLS_PER_SECTOR
    + len(_SIZES)
    + len(_SUBSPACE_TRUSTS) * _N_SUBSPACE_FEATURES
)

_LOADINGS = {"rough": 0.3, "middle": 0.03, "sharp": 0.001}
# The longest record in training. Longer ones are presented as cleaner records of this length.
MOST_SNAPSHOTS = 1024


@lru_cache(maxsize=16)
def _steering(n_sensors: int, n_points: int) -> NDArray:
    frequency = (np.arange(n_points) + 0.5) / n_points
    return np.exp(2j * np.pi * np.outer(np.arange(n_sensors), frequency)).astype(np.complex64)


def _inverse_of_average(covariance: NDArray, loading: float) -> NDArray:
    """Invert a forward-backward average ``A + iB`` through the real ``A + BJ``, which is faster.

    ``J`` reverses the columns. Products of such matrices carry over to their real forms.
    """
    loaded = covariance.real + loading * np.eye(covariance.shape[-1], dtype=np.float32)
    half = 0.5 * np.linalg.inv(loaded + covariance.imag[..., ::-1].astype(float))
    inverse = np.empty_like(covariance)
    inverse.real, inverse.imag = half + half[:, ::-1, ::-1], half[..., ::-1] - half[:, ::-1]
    return inverse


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
    logs = powers + np.float32(1e-4)
    return np.multiply(np.log(logs, out=logs), 0.4, out=logs)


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
        scaled.covariance(trust), n_effective.clip(1, MOST_SNAPSHOTS)[:, None], beams, cells
    )
    parts = [values.reshape(*shape, -1) for values in spectra]
    parts.append(np.repeat(summaries[:, None], shape[1], axis=1))
    return presence * np.concatenate(parts, axis=-1)


class _Groups(NamedTuple):
    """The features of each kind, by name."""

    beamformers: dict[str, NDArray]
    levels: dict[str, NDArray]
    beam_powers: dict[str, NDArray]
    cell_powers: dict[str, NDArray]
    slopes: dict[str, NDArray]
    sizes: dict[str, NDArray]


def _add_plain(found: _Groups, scaled: ScaledScenes, beams: NDArray) -> None:
    n_sensors = len(beams)
    taper = np.hanning(n_sensors + 2)[1:-1, None].astype(np.float32)
    found.beamformers.update(plain=beams / n_sensors, tapered=beams * (taper / taper.sum()))
    found.levels["energy"] = scaled.energy
    found.beam_powers["plain bartlett"] = _scan(scaled.plain_covariance, beams) / n_sensors
    found.sizes["snapshots"] = np.minimum(scaled.n_live[:, 0], MOST_SNAPSHOTS) / 16
    found.sizes["sensors"] = np.full(len(scaled.energy), n_sensors / 16)


def _add_adaptive(found: _Groups, scaled: ScaledScenes, beams: NDArray, cells: NDArray) -> NDArray:
    """Add three passes, each trusting less the snapshots that the one before found unusual.

    Returns the last one's covariance.
    """
    n_sensors, trust = len(beams), 1 / (scaled.energy + 0.1)
    for name, loading in _LOADINGS.items():
        forward = scaled.covariance(trust)
        covariance = forward_backward_average(forward)
        inverse = _inverse_of_average(covariance, loading)
        weights, gain = inverse @ beams, _scan(inverse, beams)
        found.beamformers[f"{name} capon"] = weights * (1 / gain)[:, None]
        found.beam_powers[f"{name} norm"] = gain / power(weights).sum(axis=1)
        if name == "rough":
            found.beam_powers["rough capon"] = n_sensors / gain
            found.beam_powers["rough bartlett"] = _scan(covariance, beams) / n_sensors
            # One source through phase errors is equally loud at all sensors; two coherent are not.
            ripple = np.log(np.einsum("nii->ni", forward).real + 1e-3).var(axis=1)
            found.sizes["ripple"] = 10 * ripple + 1e-3
        else:
            nulling, slope_power, found.slopes[name] = _slope_beams(inverse, beams, weights, gain)
            found.beamformers.setdefault("nulling", nulling)
            found.beam_powers[f"{name} slope"] = slope_power
            found.cell_powers[f"{name} capon"] = n_sensors / _scan(inverse, cells)
        found.levels[f"{name} distance"] = distance = scaled.quadratic_form(inverse)
        trust = 1 / ((distance + 0.02) * (scaled.energy + 0.1))
    return covariance


def _add_smoothed(found: _Groups, covariance: NDArray, beams: NDArray, cells: NDArray) -> None:
    """Add spectra over subarrays, which separate coherent sources and serve a single snapshot."""
    size = len(beams) - max(1, len(beams) // 3)
    smoothed = spatial_smoothing(covariance, size)
    for name in ("middle", "sharp"):
        inverse = np.linalg.inv(smoothed + _LOADINGS[name] * np.eye(size, dtype=np.float32))
        gain = _scan(inverse, beams)
        found.beam_powers[f"smoothed {name} norm"] = gain / power(inverse @ beams[:size]).sum(
            axis=1
        )
        if name == "middle":
            found.beam_powers["smoothed middle capon"] = size / gain
        else:
            found.cell_powers["smoothed sharp capon"] = size / _scan(inverse, cells)


def _of_snapshots(found: _Groups, scaled: ScaledScenes, n_sectors: int) -> list[NDArray]:
    beamformers = np.broadcast_arrays(*(found.beamformers[name] for name in _BEAMFORMERS))
    n_scenes, n_sensors, _ = beamformers[0].shape
    bank = np.stack(beamformers, axis=-1).reshape(n_scenes, n_sensors, -1)
    levels = np.stack([found.levels[name] for name in _LEVELS], axis=-1)

    def describe(picked: NDArray) -> list[NDArray]:
        outputs = scaled.snapshots(picked).conj() * np.float32(n_sensors**0.5) @ bank
        own_levels = np.take_along_axis(levels, picked[..., None], axis=1)
        return [_compress(np.abs(outputs) ** 2), _compress(own_levels)]

    beam_powers, shown_levels = scaled.show(describe)
    return [beam_powers.reshape(n_scenes, -1, n_sectors, N_BEAM_FEATURES), shown_levels[:, :, None]]


def features(scaled: ScaledScenes) -> list[NDArray]:
    """Return the network's three inputs.

    They are each shown snapshot's beam powers (n_scenes, n_shown, n_sectors, N_BEAM_FEATURES)
    and levels (n_scenes, n_shown, 1, N_LEVEL_FEATURES), and the scene's spectra (n_scenes,
    n_sectors, N_SCENE_FEATURES).
    """
    n_scenes, n_sensors, _ = scaled.shape
    n_sectors = SECTORS_PER_SENSOR * n_sensors
    beams = _steering(n_sensors, BEAMS_PER_SECTOR * n_sectors)
    cells = _steering(n_sensors, CELLS_PER_SECTOR * n_sectors)
    found = _Groups({}, {}, {}, {}, {}, {})
    _add_plain(found, scaled, beams)
    _add_smoothed(found, _add_adaptive(found, scaled, beams, cells), beams, cells)

    spectra = [_compress(found.beam_powers[name]) for name in _BEAM_POWERS]
    spectra += [_compress(found.cell_powers[name]) for name in _CELL_POWERS]
    spectra += [found.slopes[name] for name in _SLOPES]
    scene = [values.reshape(n_scenes, n_sectors, -1) for values in spectra]
    sizes = np.column_stack([found.sizes[name] for name in _SIZES]).astype(np.float32)
    scene.append(np.repeat(_compress(sizes)[:, None], n_sectors, axis=1))
    scene += [_subspace(scaled, trust(scaled.energy), beams, cells) for trust in _SUBSPACE_TRUSTS]
    return [*_of_snapshots(found, scaled, n_sectors), np.concatenate(scene, axis=-1)]
