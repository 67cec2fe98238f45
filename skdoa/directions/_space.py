"""What every space of directions offers."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._algebra import adjoint, power
from .._sphere import angle_between
from .._validation import chunks, take_sources
from ..arrays import SensorArray, asked_by

Objective = Callable[[NDArray, Any], NDArray]
"""``objective(vectors, rows)`` gives float64 values of shape (m, n) for the m scenes that ``rows``
indexes, at vectors of shape (m, n, 3) that hold no NaN."""

# Distances are in radians of RMS phase across the array, in which a beam is about 1.6 wide.
_EDGE_TOLERANCE, _OTHER_LOBE = 0.15, 1.5
# Squared steering overlap past which a user's bounds, and not the data, choose between two lobes.
LOOK_ALIKE = 0.85


class DirectionSpace:
    """Directions that an array searches. `direction_space` makes one.

    Methods take and give unit vectors of shape (..., 3), which are NaN for an absent source.

    Attributes
    ----------
    array : SensorArray
        The geometry.
    n_angles : int
        1 for azimuth alone, and 2 with elevation.
    sector, elevations : (float, float)
        Lowest and highest azimuth and elevation, in degrees.
    phase_metric : ndarray of shape (3, 3)
        ``G``, such that ``d @ G @ d`` is the mean squared phase across the array between two
        vectors that differ by ``d``.
    """

    n_angles: ClassVar[int]
    sector: tuple[float, float]
    elevations: tuple[float, float]

    def __init__(self, array: SensorArray, aliases: bool) -> None:
        self.array, self._aliases = array, aliases
        centred = 2 * np.pi * array.xyz
        centred -= centred.mean(axis=0)
        self.phase_metric = centred.T @ centred / array.n_sensors

    def __getstate__(self) -> dict[str, Any]:
        # What is worked out on demand is no part of the state: use leaves a pickle as it was.
        return {
            name: value
            for name, value in self.__dict__.items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }

    @cached_property
    def grid(self) -> NDArray:
        """Degrees over which spectra are given: (n_grid,), or (n_grid, 2) with elevation."""
        raise NotImplementedError

    @cached_property
    def grid_step(self) -> float:
        """The most degrees between neighbours on the grid."""
        raise NotImplementedError

    @cached_property
    def period(self) -> float | None:
        """The degrees after which a search of azimuth alone meets its own start, if it does."""
        return None

    @cached_property
    def grid_vectors(self) -> NDArray:
        """The grid as vectors, of shape (n_grid, 3)."""
        return self.to_vectors(self.grid)

    @cached_property
    def _widened(self) -> tuple[DirectionSpace, slice] | None:
        """Return `whole` and `within`, unless this space is whole already."""
        raise NotImplementedError

    @property
    def whole(self) -> DirectionSpace:
        """This space without a user's bounds: where else the scene's sources may lie."""
        return self._widened[0] if self._widened else self

    @property
    def within(self) -> slice:
        """Where `grid` lies in ``whole.grid``."""
        return self._widened[1] if self._widened else slice(None)

    @property
    def scan_points(self) -> NDArray:
        """The vectors, of shape (n, 3), at which `search` starts. They cover `whole`."""
        raise NotImplementedError

    def to_vectors(self, angles: ArrayLike) -> NDArray:
        """Convert degrees, of shape (...) or with elevation (..., 2), to vectors."""
        raise NotImplementedError

    def to_angles(self, vectors: NDArray) -> NDArray:
        """Convert vectors to degrees, with azimuths in the range of `sector`."""
        raise NotImplementedError

    def coarse(self, spacing: float) -> NDArray:
        """Return vectors (n, 3) that cover the space, ``spacing`` radians of phase apart."""
        raise NotImplementedError

    def tangents(self, vectors: NDArray) -> NDArray:
        """Return how vectors change with each coordinate of `move`, as (..., n_angles, 3).

        The coordinates are those in which the array's phases stay linear to its edges: the sine for
        a line, direction cosines for a flat array, and otherwise radians.
        """
        raise NotImplementedError

    def move(self, vectors: NDArray, steps: NDArray) -> NDArray:
        """Move vectors by steps of shape (..., n_angles), without leaving the space."""
        raise NotImplementedError

    def clip(self, vectors: NDArray) -> NDArray:
        """Return the nearest vectors inside the space."""
        raise NotImplementedError

    def peaks(self, spectra: NDArray, n_peaks: int) -> tuple[NDArray, NDArray]:
        """Return the highest local maxima of spectra over `grid`, as vectors and heights."""
        raise NotImplementedError

    def refine(self, vectors: NDArray, objective: Objective) -> NDArray:
        """Move vectors of shape (n_scenes, n, 3) uphill, to the tops of their peaks."""
        raise NotImplementedError

    def warn_if_ambiguous(self) -> None:
        """Warn if two separate directions of the space have one steering vector."""
        raise NotImplementedError

    def warn_if_reversible(self, angles: NDArray) -> None:
        """Warn if estimates lie where the array hears the opposite direction alike."""

    def _steering_arguments(self, vectors: NDArray) -> tuple:
        """Return vectors (n, 3) as the degrees that ``array.steering`` takes."""
        raise NotImplementedError

    def _inset(self, vectors: NDArray, margin: float) -> NDArray:
        """Move vectors ``margin`` away from the edges of the coordinates of `move`."""
        raise NotImplementedError

    def _summits(
        self, values: NDArray, objective: Objective, counts: NDArray, among: NDArray | None = None
    ) -> NDArray:
        """Return each scene's highest refined peaks, of those that start ``among`` the points."""
        raise NotImplementedError

    def distance(self, first: NDArray, second: NDArray) -> NDArray:
        """Return great-circle degrees between vectors."""
        return angle_between(first, second)

    def phase_distance(self, first: NDArray, second: NDArray) -> NDArray:
        """Return the radians of RMS phase across the array by which vectors differ."""
        apart = first - second
        return np.sqrt(np.abs(np.vecdot(apart @ self.phase_metric, apart)))

    @cached_property
    def _responder(self) -> SensorArray:
        return asked_by(self.array, self._steering_arguments)

    def steering(self, vectors: NDArray) -> NDArray:
        """Turn vectors (..., n, 3) into steering (..., n_sensors, n), which is 0 where absent."""
        absent = np.isnan(vectors[..., None, :, 0])
        if np.count_nonzero(absent):
            return self._responder.response(self._filled(vectors)) * ~absent
        return self._responder.response(vectors)

    def steering_derivatives(
        self, vectors: NDArray, steps: NDArray | None = None
    ) -> tuple[NDArray, NDArray]:
        """Return `steering`, and its slopes along `tangents`, as (..., n_sensors, n, n_angles).

        With ``steps``, of shape (..., n, n_angles, n_angles), the slopes are along its rows.
        """
        absent = np.isnan(vectors[..., None, :, 0])
        if np.count_nonzero(absent):
            steering, slopes = self.steering_derivatives(self._filled(vectors), steps)
            return steering * ~absent, slopes * ~absent[..., None]
        steering, is_ideal = self._responder.response(vectors), self.array.is_ideal
        # Differences need room on both sides, and a tangent that is finite.
        inner = vectors if is_ideal else self._inset(vectors, 1e-4)
        tangents = self.tangents(inner) if steps is None else steps @ self.tangents(inner)
        if is_ideal:
            return steering, self.array._plane_slopes(steering, tangents, 1.0)
        return steering, self._responder.response_slopes(inner, tangents)

    def _filled(self, vectors: NDArray) -> NDArray:
        return np.where(np.isnan(vectors[..., :1]), self.to_vectors(self._corner), vectors)

    @property
    def _corner(self) -> NDArray:
        return np.array([self.sector[0], self.elevations[1]])[: self.n_angles].squeeze()

    def overlap(self, first: NDArray, second: NDArray) -> NDArray:
        """Return the squared cosine between the steering of each pair, as (..., n, m)."""
        a, b = (self.steering(vectors) for vectors in (first, second))
        a, b = (v / (np.linalg.norm(v, axis=-2, keepdims=True) + 1e-300) for v in (a, b))
        return power(adjoint(a) @ b)

    def contains(self, vectors: NDArray) -> NDArray:
        """Whether vectors lie inside, or so close to an edge that noise may have moved them out."""
        return self.phase_distance(vectors, self.clip(vectors)) <= _EDGE_TOLERANCE

    def search(self, values: NDArray, objective: Objective, counts: NDArray) -> NDArray:
        """Find each scene's highest peaks, from coarse to fine.

        Parameters
        ----------
        values : ndarray of shape (n_scenes, n_points)
            A smooth spectrum at `scan_points`.
        objective : callable
            The same spectrum anywhere: ``objective(vectors, rows)`` maps vectors (m, n, 3) to
            values (m, n), for the scenes that ``rows`` indexes.
        counts : int ndarray of shape (n_scenes,)
            The sources in each scene. One that lies outside the space takes its place in the
            count, and is left out, so that no sidelobe stands in for it.

        Returns
        -------
        ndarray of shape (n_scenes, max(1, counts.max()), 3)
            Highest first, padded with NaN.
        """
        whole = self.whole
        if whole is self:
            return self._summits(values, objective, counts)
        near = self._scan_points_inside
        found = whole._summits(values, objective, counts, near)
        # Most scenes have nothing outside that comes near their peaks, even allowing for the scan.
        rival = values.max(axis=1, where=~near, initial=-np.inf) + 0.1 * np.ptp(values, axis=1)
        heights = evaluate(objective, found, whole.scan_points[0])
        clipped = self.clip(found)
        inside = self.phase_distance(found, clipped) <= _EDGE_TOLERANCE
        rows = np.flatnonzero((inside & (heights > rival[:, None])).sum(axis=1) < counts)
        if len(rows):
            contested = self._search_both_sides(
                values[rows], lambda vectors, some: objective(vectors, rows[some]), counts[rows]
            )
            clipped[rows] = np.nan
            clipped[rows, : contested.shape[1]] = contested
        return clipped

    def search_angles(self, values: NDArray, objective: Objective, counts: NDArray) -> NDArray:
        """Return `search` in degrees."""
        return self.to_angles(self.search(values, objective, counts))

    def _search_both_sides(self, values: NDArray, objective: Objective, counts: NDArray) -> NDArray:
        whole, near = self.whole, self._scan_points_inside
        sides = ((counts + 1, near), (2 * counts + 2, ~near))
        found = np.hstack([whole._summits(values, objective, *side) for side in sides])
        return self.select(found, evaluate(objective, found, whole.scan_points[0]), counts)

    @cached_property
    def _scan_points_inside(self) -> NDArray:
        return self.contains(self.scan_points)

    def select(self, vectors: NDArray, heights: NDArray, counts: NDArray) -> NDArray:
        """Keep those of each scene's ``counts`` highest peaks over `whole` that lie inside."""
        order = np.argsort(-heights, axis=1)
        vectors = take_sources(vectors, order)
        inside, present = self.contains(vectors), ~np.isnan(vectors[..., 0])
        apart = self.phase_distance(vectors[:, :, None], vectors[:, None])
        higher = np.tri(vectors.shape[1], k=-1, dtype=bool)
        repeated = ((apart < 1e-2) & higher).any(axis=2)
        if self._aliases:
            twins = (self.overlap(vectors, vectors) > LOOK_ALIKE) & (apart > _OTHER_LOBE)
            repeated |= ~inside & (twins & (higher | inside[:, None])).any(axis=2)
        counted = present & ~repeated
        kept = counted & inside & (counted.cumsum(axis=1) <= counts[:, None])
        return compact(self.clip(vectors), kept, max(1, counts.max()))

    def confine(self, vectors: NDArray) -> NDArray:
        """Bring sources fitted over `whole`, as (n_scenes, n, 3), into this space.

        One outside becomes its alias inside if it has one, and otherwise NaN. The order is kept.
        """
        if self.whole is self:
            return vectors
        inside = self.contains(vectors)
        confined = np.where(inside[..., None], self.clip(vectors), np.nan)
        strays = ~inside & ~np.isnan(vectors[..., 0])
        if self._aliases and strays.any():
            confined[strays] = self._alias_inside(vectors[strays])
        return confined

    def _alias_inside(self, strays: NDArray) -> NDArray:
        points = self.coarse(0.5)
        nearest = np.empty((len(strays), 1, 3))
        for rows in chunks(len(strays), len(points)):
            nearest[rows, 0] = points[self.overlap(strays[rows], points).argmax(axis=1)]

        def likeness(vectors: NDArray, rows: Any) -> NDArray:
            return self.overlap(strays[rows, None], vectors)[:, 0]

        twins = self.whole.refine(nearest, likeness)
        alike = (likeness(twins, slice(None)) > 0.99) & self.contains(twins)
        return np.where(alike, self.clip(twins)[:, 0], np.nan)


def evaluate(objective: Objective, vectors: NDArray, filler: NDArray) -> NDArray:
    """Return an objective at every scene's vectors, and NaN where they are absent."""
    absent = np.isnan(vectors[..., :1])
    values = objective(np.where(absent, filler, vectors), slice(None))
    return np.where(absent[..., 0], np.nan, values)


def compact(vectors: NDArray, kept: NDArray, width: int) -> NDArray:
    """Move each scene's kept vectors to the front, in order, and pad with NaN to ``width``."""
    place = kept.cumsum(axis=1) - 1
    scene, column = np.nonzero(kept & (place < width))
    packed = np.full((len(vectors), width, 3), np.nan)
    packed[scene, place[scene, column]] = vectors[scene, column]
    return packed
