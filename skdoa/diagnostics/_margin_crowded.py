"""The errors of as many directions as there are sensors or more, which leave no noise subspace."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..covariance import unit_covariance
from ..directions import DirectionSpace
from ..likelihood import adjoint, diagonal
from ._margin_interval import Errors


def covariance_errors(
    space: DirectionSpace, scenes: NDArray, vectors: NDArray, n_snapshots: int, precomputed: bool
) -> Errors:
    """Match uncorrelated sources to the covariance, weighted by its inverse (COMET).

    The fit is linear in each source's power, its power times its shift, and the noise. Its
    covariance is the Cramér-Rao bound, scaled up by any misfit past that of sampling.
    """
    n_scenes, n_sources = vectors.shape[:2]
    n_sensors, n_angles = scenes.shape[1], space.n_angles
    covariance = unit_covariance(scenes, "precomputed" if precomputed else "sample")[0]
    loaded = covariance + np.eye(n_sensors) / n_snapshots
    whitener = np.linalg.inv(np.linalg.cholesky(loaded))
    steering, slopes = space.steering_derivatives(vectors)
    steering = whitener @ steering
    slopes = whitener @ slopes.reshape(n_scenes, n_sensors, -1)
    columns = np.concatenate([slopes, steering / 2], axis=2)
    owners = np.concatenate([steering.repeat(n_angles, axis=2), steering], axis=2)
    changes = np.einsum("nip,njp->npij", columns, owners.conj())
    noise = (whitener @ adjoint(whitener))[:, None]
    design = np.concatenate([changes + adjoint(changes), noise], axis=1)
    design = design.reshape(n_scenes, -1, n_sensors**2)
    target = (whitener @ covariance @ adjoint(whitener)).reshape(n_scenes, -1, 1)

    information = (design.conj() @ design.swapaxes(1, 2)).real
    diagonal(information)[...] += 1e-9 * diagonal(information) + 1e-12
    inverse = np.linalg.inv(information)
    solution = inverse @ (design.conj() @ target).real
    misfit = (np.abs(target - design.swapaxes(1, 2) @ solution) ** 2).sum(axis=(1, 2))
    dof = max(n_sensors**2 - design.shape[1], 1)
    scale = np.maximum(misfit / dof, 1 / n_snapshots) + space.array.response_error**2 / n_sensors

    n = n_sources * n_angles
    powers = np.maximum(solution[:, n:-1], 1e-6)
    shifts = solution[:, :n].reshape(n_scenes, n_sources, n_angles) / powers
    blocks = inverse[:, :n, :n].reshape(n_scenes, n_sources, n_angles, n_sources, n_angles)
    blocks = np.einsum("niaib,n->niab", blocks, scale) / powers[..., None] ** 2
    one = np.ones((n_scenes, 1, 1))
    return Errors(one, shifts[:, :, None], blocks[:, :, None], np.full((n_scenes, 1), np.inf))
