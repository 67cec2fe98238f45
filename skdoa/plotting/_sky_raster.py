"""From scattered directions to pixels of azimuth and elevation."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..directions import unit_vectors

_FINEST_STEP, _COARSEST_STEP = 0.25, 1.0
_NEIGHBOURS = 6


class SkyRaster:
    """Pixels over the part of the sphere that a grid of shape (n_grid, 2) covers."""

    def __init__(self, grid: ArrayLike) -> None:
        from scipy.spatial import KDTree

        self.grid = np.asarray(grid, dtype=float)
        if self.grid.shape[1:] != (2,) or len(self.grid) < 3 or not np.isfinite(self.grid).all():
            raise ValueError("grid must have 3 or more rows, each a finite azimuth and elevation.")
        self._tree = KDTree(unit_vectors(*self.grid.T))
        gaps = self._tree.query(self._tree.data, k=min(4, len(self.grid)))[0][:, -1]
        self._spacing = max(float(np.degrees(np.quantile(gaps, 0.95))), 1e-3)
        step = np.clip(self._spacing / 2, _FINEST_STEP, _COARSEST_STEP)
        self.azimuths, self.elevations = (
            np.linspace(low, high, max(int((high - low) / step) + 1, 32))
            for low, high in (self._azimuth_limits(), self._elevation_limits())
        )

    @property
    def all_round(self) -> bool:
        """Whether every azimuth is covered."""
        return bool(np.ptp(self.azimuths) == 360)

    def wrapped(self, azimuths: NDArray) -> NDArray:
        """Return the equal azimuths that are nearest to the raster."""
        middle = self.azimuths[[0, -1]].mean()
        return (azimuths - middle + 180) % 360 - 180 + middle

    def image(self, values: NDArray) -> NDArray:
        """Interpolate the grid's values, to shape (n_elevations, n_azimuths); NaN is outside."""
        distance, index = self._nearest(min(_NEIGHBOURS, len(self.grid)))
        # A weight reaches 0 as its point stops being a neighbour, so the image has no edges.
        weights = (1 - distance / (distance[..., -1:] * 1.001)) ** 2 / (distance + 1e-9)
        blended = (weights * values[index]).sum(axis=-1) / weights.sum(axis=-1)
        return np.where(np.degrees(distance[..., 0]) > 1.5 * self._spacing, np.nan, blended)

    def profiles(self, spectra: NDArray) -> tuple[NDArray, NDArray]:
        """Return each scene's highest value at each azimuth, and at each elevation."""
        index = self._nearest(1)[1]
        images = (spectrum[index] for spectrum in spectra)
        by_azimuth, by_elevation = zip(*((i.max(0), i.max(1)) for i in images), strict=True)
        return np.array(by_azimuth), np.array(by_elevation)

    def _nearest(self, count: int) -> tuple[NDArray, NDArray]:
        return self._tree.query(unit_vectors(*np.meshgrid(self.azimuths, self.elevations)), count)

    def _azimuth_limits(self) -> tuple[float, float]:
        # A pole has every azimuth, and so says nothing of the sector.
        azimuths, elevations = self.grid[abs(self.grid[:, 1]) < 90 - 1e-6].T
        widest_step = 2 * self._spacing / np.cos(np.radians(abs(elevations).min()))
        turn = np.sort(azimuths % 360)
        gaps = np.diff(turn, append=turn[0] + 360)
        if gaps.max() <= min(widest_step, 90):
            return -180, 180
        span = 360 - gaps.max()
        middle = (turn[gaps.argmax()] - span / 2 + 180) % 360 - 180
        return middle - max(span, 1) / 2, middle + max(span, 1) / 2

    def _elevation_limits(self) -> tuple[float, float]:
        low, high = self.grid[:, 1].min(), self.grid[:, 1].max()
        reach = self._spacing
        return (-90 if low < reach - 90 else low), (90 if high > 90 - reach else high)
