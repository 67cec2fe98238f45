"""An array's response over a space of directions, measured in radians of RMS phase."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..directions import DirectionSpace, Scanner

# Keeps steps finite along a direction that the array hardly sees.
_LEAST_RATE = 0.1


class Local(NamedTuple):
    """The response near some directions, of shape (n_scenes, n_sources).

    Attributes
    ----------
    steering : ndarray of shape (n_scenes, n_sensors, n_sources)
        The steering vectors.
    slopes : ndarray of shape (n_scenes, n_sensors, n_sources, n_angles)
        Their derivatives along perpendicular steps of one radian of RMS phase.
    axes : ndarray of shape (n_scenes, n_sources, n_angles, 3)
        Those steps, in the coordinates of `Manifold.metric`.
    chart : ndarray of shape (n_scenes, n_sources, n_angles, n_angles)
        Those steps, along the space's own tangents.
    """

    steering: NDArray
    slopes: NDArray
    axes: NDArray
    chart: NDArray


class _SingleScanner(Scanner):
    _precision = np.complex64


class Manifold:
    """A space of directions, in units that mean the same on every array.

    Attributes
    ----------
    metric : ndarray of shape (3, 3)
        Turns the difference of two unit vectors into one whose length is radians of RMS phase.
    rates : ndarray of shape (3,)
        Its eigenvalues, ascending.
    """

    def __init__(self, space: DirectionSpace) -> None:
        self.space, self.n_angles = space, space.n_angles
        given = space.array.xyz
        self.n_sensors, self.positions = len(given), given - given.mean(axis=0)
        squares, axes = np.linalg.eigh(space.phase_metric)
        self.rates = np.sqrt(np.where(squares > 1e-12 * squares[-1], squares, 0))
        self.metric = (axes * self.rates) @ axes.T
        self.half_wavelengths = 2 * np.linalg.norm(given[:, None] - given, axis=2)
        self.steering = space.steering

    @cached_property
    def points(self) -> NDArray:
        """Unit vectors close enough together that a step from the nearest reaches any peak."""
        phase, radians = (0.3, 0.17) if self.n_angles == 1 else (0.5, 0.25)
        points = self.space.coarse(min(phase, radians * self.rates[-1]))
        return self._turning_with_the_array(len(points)) if self.space.period == 360 else points

    def _turning_with_the_array(self, n_points: int) -> NDArray:
        """Cover a circle from an azimuth that the layout fixes, so that a fit turns with it.

        The first moment of the positions that is not zero fixes that azimuth, up to a symmetry
        which the points then share. The order of the sensors plays no part.
        """
        places = self.positions[:, 0] + 1j * self.positions[:, 1]
        terms = (places / np.abs(places).max()) ** np.arange(2, self.n_sensors + 2)[:, None]
        moments = terms.sum(axis=1) / np.abs(terms).sum(axis=1)
        first = int(np.argmax(np.abs(moments) > 1e-3))
        folds = first + 2
        outline = (np.angle(moments[first], deg=True) + np.linspace(0, 360, 65)) / folds
        vectors = self.space.to_vectors(outline)
        strides = self.space.phase_distance(vectors[1:], vectors[:-1])
        travelled = np.r_[0, np.maximum(strides, 0.4 * strides.max()).cumsum()]
        stops = np.linspace(0, travelled[-1], -(-n_points // folds), endpoint=False)
        azimuths = np.interp(stops, travelled, outline) + np.arange(folds)[:, None] * 360 / folds
        return self.space.to_vectors(azimuths.ravel())

    @cached_property
    def _scanner(self) -> Scanner:
        return _SingleScanner(self.space, self.points)

    def scan(self, matrices: NDArray) -> NDArray:
        """Return ``a^H M a`` at `points` for each Hermitian matrix, in single precision."""
        return self._scanner.beams(matrices)

    def taper(self, spread: NDArray) -> NDArray:
        """Return the correlations between sensors of signals with these spreads."""
        return np.exp(-spread[:, None, None] * self.half_wavelengths)

    def linearize(self, directions: NDArray) -> Local:
        """Return the response near unit vectors of shape (n_scenes, n_sources, 3)."""
        axes = self.space.tangents(directions) @ self.metric
        chart = np.zeros((*axes.shape[:-1], self.n_angles))
        # Gram-Schmidt, whose operations the chart records.
        for index in range(self.n_angles):
            axis, steps = axes[..., index, :], chart[..., index, :]
            steps[..., index] = 1
            if index:
                overlap = np.vecdot(axis, axes[..., 0, :])[..., None]
                axis -= overlap * axes[..., 0, :]
                steps -= overlap * chart[..., 0, :]
            rate = np.maximum(np.sqrt(np.vecdot(axis, axis)), _LEAST_RATE)[..., None]
            axis /= rate
            steps /= rate
        return Local(*self.space.steering_derivatives(directions, chart), axes, chart)

    def move(self, directions: NDArray, local: Local, steps: NDArray) -> NDArray:
        """Take steps of shape (n_scenes, n_sources, n_angles) along ``local.axes``."""
        return self.space.move(directions, (steps[..., None, :] @ local.chart)[..., 0, :])
