"""The few leading eigenvectors that subspace methods use."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import zheevx

# Outside these bounds, LAPACK's whole decomposition is as fast.
_MOST_VECTORS, _FEWEST_SENSORS, _FEWEST_SCENES = 4, 8, 16
_RESIDUAL_TOLERANCE = 1e-9


def leading_eigenpairs(covariance: NDArray, count: int) -> tuple[NDArray, NDArray]:
    """Return each unit-power covariance's largest eigenvalues, descending, and their vectors."""
    n_scenes, n_sensors, _ = covariance.shape
    if count <= _MOST_VECTORS and n_sensors >= _FEWEST_SENSORS and n_scenes >= _FEWEST_SCENES:
        with suppress(np.linalg.LinAlgError):
            return _by_inverse_iteration(covariance, count)
    if n_scenes == 1:
        # LAPACK's driver for a few eigenpairs takes half the time, but has no batched form.
        values, vectors, n_found, _, failed = zheevx(
            covariance[0], range="I", lower=1, il=n_sensors - count + 1, iu=n_sensors
        )
        if n_found == count and not failed:
            return values[None, count - 1 :: -1], vectors[None, :, count - 1 :: -1]
    return _by_decomposition(covariance, count)


def _by_decomposition(covariance: NDArray, count: int) -> tuple[NDArray, NDArray]:
    values, vectors = np.linalg.eigh(covariance)
    return values[:, : -count - 1 : -1], vectors[:, :, : -count - 1 : -1]


def _by_inverse_iteration(covariance: NDArray, count: int) -> tuple[NDArray, NDArray]:
    """Solve once at each eigenvalue, and decompose whole any scene that this fails."""
    n_scenes, n_sensors, _ = covariance.shape
    values = np.linalg.eigvalsh(covariance)[:, : -count - 1 : -1]
    # Just beside the eigenvalue, so that the system is not exactly singular.
    shifts = values + 1e-14 * (1 + values[:, :1])
    sensors, shifted, columns = np.arange(n_sensors), covariance.copy(), []
    for column in range(count):
        shifted[:, sensors, sensors] = covariance[:, sensors, sensors] - shifts[:, column, None]
        # A chirp has a share of every direction; each column has its own, for equal eigenvalues.
        start = np.exp(1j * (column + 1) * sensors**2)[:, None]
        columns.append(np.linalg.solve(shifted, np.broadcast_to(start, (n_scenes, n_sensors, 1))))
    vectors = np.linalg.qr(np.concatenate(columns, axis=2))[0]
    residual = np.linalg.norm(covariance @ vectors - vectors * values[:, None], axis=1)
    failed = ~(residual <= _RESIDUAL_TOLERANCE * values).all(axis=1)
    if failed.any():
        values[failed], vectors[failed] = _by_decomposition(covariance[failed], count)
    return values, vectors
