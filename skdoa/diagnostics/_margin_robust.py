"""A robust search, for directions that may be interference or noise, and far from any source."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from .._algebra import unmixing
from ..covariance import unit_covariance
from ..directions import DirectionSpace
from ..likelihood import Manifold, condense, fit_point_sources, fit_with_interference, power
from ._margin_subspace import departure

# The search costs the cube of the sensors for each source.
_MOST_SENSORS, _MOST_SOURCES = 64, 8
# Log-likelihood that a source must add. White noise adds more than the first, at the best of a
# hundred beams, about once in a thousand scenes. The second, for interference, is from simulation.
_GAIN_IN_NOISE, _GAIN_IN_INTERFERENCE = 10.0, 60.0
# A beam with this many times the power of the strongest residual is a plane wave: a spread of
# more than 0.1 radians of RMS phase would leave more.
_SHARP = 100
# A residual of this many times the floor is what 5 dB between two receivers' noise leaves.
_MILD = 3

_manifold = lru_cache(maxsize=2)(Manifold)


def _gain(ratio: NDArray, n_snapshots: int) -> NDArray:
    """Return the log-likelihood of a source whose beam holds ``ratio`` times the noise."""
    ratio = np.maximum(ratio, 1)
    return n_snapshots * (ratio - 1 - np.log(ratio))


def burden_of_proof(
    space: DirectionSpace, scenes: NDArray, vectors: NDArray, n_snapshots: int, precomputed: bool
) -> NDArray:
    """Return the log-likelihood that a search must find for each of the vectors (n_scenes, m, 3).

    It is 0 for a direction that is in no doubt.
    """
    n_sensors, n_sources = scenes.shape[1], vectors.shape[1]
    if n_sensors > _MOST_SENSORS or n_sources >= min(n_sensors, n_snapshots):
        return np.zeros(vectors.shape[:2])
    covariance = unit_covariance(scenes, "precomputed" if precomputed else "sample")[0]
    steering = space.steering(vectors)
    seen = departure(covariance, np.linalg.qr(steering)[0], steering[..., :0], n_snapshots, True)
    weights = power(unmixing(steering) @ seen.vectors)
    beams = (weights * seen.values[:, None]).sum(axis=2) / (weights.sum(axis=2) + 1e-300)
    faint = (_gain(beams / seen.floor[:, None], n_snapshots) < _GAIN_IN_NOISE).any(axis=1)
    loudest = np.column_stack([seen.levels, seen.floor])[:, 0]
    interfered = seen.spikes.any(axis=(1, 2))
    # Receivers whose noise differs a little leave a weak and steady residual, which makes no ghost
    # much stronger than itself.
    if (mild := interfered & (loudest < _MILD * seen.floor)).any():
        mild &= beams.min(axis=1) > 1.5 * loudest
        interfered &= ~mild if precomputed else ~mild | _is_spiky(scenes, covariance)
    burden = np.where(interfered, _GAIN_IN_INTERFERENCE, faint * _GAIN_IN_NOISE)
    burden *= covariance.any(axis=(1, 2))
    return burden[:, None] * (beams < _SHARP * loudest[:, None])


def _is_spiky(scenes: NDArray, covariance: NDArray) -> NDArray:
    """Test whether the snapshots' power varies half as much again as Gaussian data's would."""
    sample = scenes[..., :: max(1, scenes.shape[2] // 4096)].astype(complex)
    energy = power(sample).sum(axis=1)
    gaussian = power(covariance).sum(axis=(1, 2)) * (energy.mean(axis=1) / scenes.shape[1]) ** 2
    return energy.var(axis=1) > 1.5 * gaussian


def robust_directions(
    space: DirectionSpace,
    scenes: NDArray,
    counts: NDArray,
    burden: NDArray,
    n_snapshots: int,
    precomputed: bool,
) -> NDArray:
    """Return each scene's strongest source, and up to ``counts`` in all that meet its burden."""
    n_sensors, manifold = scenes.shape[1], _manifold(space)
    found = np.full((len(scenes), _MOST_SOURCES, 3), np.nan)
    sought = np.minimum(counts + 1, min(_MOST_SOURCES, n_sensors - 1))
    for n_sources in map(int, np.unique(sought)):
        rows = sought == n_sources
        some = scenes if rows.all() else scenes[rows]
        if precomputed:
            # A covariance does not show which snapshots the interference was in.
            points = fit_point_sources(manifold, unit_covariance(some, "precomputed")[0], n_sources)
            directions, snr = points.directions, points.powers / points.noise[:, None]
        else:
            fit = fit_with_interference(manifold, condense(some)[0], n_sources, 2)
            directions = fit.directions[:, 1:]
            snr = fit.powers[:, 1:] / fit.noise.mean(axis=1, keepdims=True)
        gain = _gain(1 + n_sensors * snr, n_snapshots)
        rank = (-gain).argsort(axis=1).argsort(axis=1)
        sure = (rank == 0) | (gain > burden[rows, None]) & (rank < counts[rows, None])
        found[rows, :n_sources] = np.where(sure[..., None], directions, np.nan)
    return found
