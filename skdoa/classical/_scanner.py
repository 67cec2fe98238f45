"""The quadratic form ``a^H M a`` over directions, which every classical spectrum is made of."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .._grids import grid_period
from ..arrays import ULA, SensorArray, is_plain_ula, lag_sums


class Scanner:
    """Scans Hermitian matrices of shape (n_scenes, n_sensors, n_sensors) for any geometry."""

    def __init__(self, array: SensorArray, grid: NDArray) -> None:
        self.array, self.grid = array, grid
        self.period = grid_period(array, grid)
        self.steering = array.steering(grid)
        self.scene_size = self.steering.size

    def prepare(self, matrices: NDArray) -> NDArray:
        """Return the form in which `on_grid` and `at` take the matrices."""
        return matrices

    def on_grid(self, prepared: NDArray) -> NDArray:
        """Return values of shape (n_scenes, n_grid)."""
        return (self.steering.conj() * (prepared @ self.steering)).real.sum(axis=1)

    def at(self, prepared: NDArray, angles: NDArray) -> NDArray:
        """Return values at each scene's own degrees, of shape (n_scenes, n_angles)."""
        steering = self.array.steering(angles)
        return (steering.conj() * (prepared @ steering)).real.sum(axis=1)

    def synthesize(self, powers: NDArray) -> NDArray:
        """Return the covariance of uncorrelated sources with these powers over the grid."""
        return (self.steering * powers[:, None]) @ self.steering.conj().T


class _ULAScanner(Scanner):
    """For a ULA the form is a polynomial in one phase, with ``n_sensors`` coefficients."""

    array: ULA

    def __init__(self, array: ULA, grid: NDArray) -> None:
        super().__init__(array, grid)
        self.scene_size = len(grid)
        self._table = np.ascontiguousarray(self.steering.T.conj()).view(float).T.copy()
        self._phase_step = 2j * np.pi * array.spacing

    def prepare(self, matrices: NDArray) -> NDArray:
        return lag_sums(matrices)

    def on_grid(self, prepared: NDArray) -> NDArray:
        return prepared.view(float) @ self._table

    def at(self, prepared: NDArray, angles: NDArray) -> NDArray:
        powers = np.empty((*angles.shape, prepared.shape[1]), complex)
        powers[...] = np.exp(self._phase_step * np.sin(np.radians(angles)))[..., None]
        powers[..., 0] = 1
        return (np.multiply.accumulate(powers, axis=2) @ prepared[..., None]).real[..., 0]

    def synthesize(self, powers: NDArray) -> NDArray:
        by_lag = (powers @ self._table.T).view(complex)
        both_ways = np.hstack([by_lag[:, :0:-1].conj(), by_lag])
        sensors = np.arange(self.array.n_sensors)
        return both_ways[:, sensors - sensors[:, None] + sensors[-1]]


def make_scanner(array: SensorArray, grid: NDArray) -> Scanner:
    """Return the fastest scanner for this geometry."""
    return _ULAScanner(array, grid) if is_plain_ula(array) else Scanner(array, grid)
