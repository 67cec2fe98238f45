"""Azimuth with elevation: a sphere, a hemisphere, or part of one."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._sphere import azimuth_elevation, unit_vectors
from .._validation import MAX_GRID_POINTS, take_sources
from .._wording import either, option
from ..arrays import SensorArray
from ..peaks import find_mesh_peaks
from ._ambiguity import warn_of_twins_in_sky
from ._arc import check_grid, check_size, into_sector, sector_of
from ._ascent import Ascent
from ._charts import DirectionCosines, TangentPlane
from ._layouts import Bounds, disc, nearest_neighbours, rings, solid_angle
from ._space import LOOK_ALIKE, DirectionSpace, Objective, compact

_CIRCLE, _POLES = (-180.0, 180.0), (-90.0, 90.0)
# Radians of RMS phase: between scan points, and from a peak to where a second is sought.
_SCAN_SPACING, _BESIDE = 0.45, 0.9
# A small array is searched as finely as one whose phases turn this fast with direction.
_SLOWEST_RATE = 2.5


def _is_thin(rate: float, wider: float) -> bool:
    """Whether an extent is no more than a fault of construction or of the survey."""
    return rate <= 0.05 * wider and rate <= 0.3


def _check_points(grid: ArrayLike) -> NDArray:
    points = np.array(grid, dtype=float)
    valid = points.shape[1:] == (2,) and np.isfinite(points).all() and len(points) > 3
    if not valid or np.abs(points[:, 1]).max() > 90 or not np.ptp(points, axis=0).all():
        raise ValueError(
            "A 2-D grid must be (n_grid, 2): finite azimuths, and elevations within ±90°, with "
            "more than one of each."
        )
    if len(points) > MAX_GRID_POINTS or np.ptp(points[:, 0]) > 360:
        raise ValueError(f"The limit for grid is {MAX_GRID_POINTS} points, over 360° of azimuth.")
    return points


class Sky(DirectionSpace):
    """Directions between two azimuths and two elevations, on one side of a flat array."""

    n_angles = 2

    def __init__(
        self, array: SensorArray, grid: ArrayLike | None, elevations: Bounds | None, aliases: bool
    ) -> None:
        super().__init__(array, aliases)
        squares, axes = np.linalg.eigh(self.phase_metric)
        self._rates, self._axes = np.sqrt(np.abs(squares[::-1])), axes.T[::-1]
        if _is_thin(self._rates[1], self._rates[0]):
            raise ValueError(
                "The sensors lie on a line, which measures only the angle to its axis, so it "
                f"cannot search elevation. Leave {either('elevation unset', '--elevation out')} or "
                "fix it with a number, or use a flat or solid array."
            )
        self._points, sector = None, None
        if np.ndim(grid) == 2:  # type: ignore[arg-type]
            self._points = _check_points(grid)  # type: ignore[arg-type]
            sector = sector_of(np.unique(self._points[:, 0]))
            elevations = elevations or (self._points[:, 1].min(), self._points[:, 1].max())
        elif grid is not None:
            sector = sector_of(check_grid(grid))
        self.sector, self.elevations = sector or _CIRCLE, elevations or _POLES
        self._chart = TangentPlane()
        self._normal: NDArray | None = None
        if _is_thin(self._rates[2], self._rates[1]):
            self._face(self._side(sector, elevations))
        self._bounded = bool(sector or elevations) and self._excludes_some()

    def _side(self, sector: Bounds | None, elevations: Bounds | None) -> NDArray:
        """Return a flat array's normal on the side to search: up, +x, or where the user looks."""
        normal = self._axes[2].round(12)
        lying = abs(normal[2]) > 0.7
        normal = normal * np.sign(normal[2] if lying else normal[0 if abs(normal[0]) > 0.02 else 1])
        if not (elevations if lying else sector):
            return normal + 0.0
        heights = unit_vectors(*rings(self.sector, self.elevations, 5).T) @ normal
        # A tilted array's own horizon cuts through any bounds, and then the larger part is meant.
        if lying and normal[2] > 0.996 and self.elevations[0] < 0 < self.elevations[1]:
            raise ValueError(
                "A horizontal array cannot tell above from below, so it cannot search elevations "
                f"from {self.elevations[0]:g}° to {self.elevations[1]:g}°. Keep to one side, such "
                f"as {either('elevation=(0, 90) or (-90, 0)', '--elevation 0 90, or -90 0')}."
            )
        if abs(normal[2]) < 0.09 and heights.min() < -0.1 and heights.max() > 0.1:
            raise ValueError(
                "An upright flat array cannot tell front from back, so it cannot search azimuths "
                f"from {self.sector[0]:g}° to {self.sector[1]:g}°. Keep the {option('grid')} to "
                "one side."
            )
        return (normal if heights.mean() > -1e-3 else -normal) + 0.0

    def _face(self, normal: NDArray) -> None:
        self._normal = normal
        self._chart = DirectionCosines(self._axes[:2].round(15), normal)
        tilt = float(np.degrees(np.arccos(min(abs(normal[2]), 1))))
        low, high = (0.0 - tilt, 90.0) if normal[2] >= 0 else (-90.0, tilt)
        self.elevations = max(self.elevations[0], low), min(self.elevations[1], high)
        if normal[2] == 0 and self.sector == _CIRCLE:
            ahead = round(float(azimuth_elevation(normal)[0]), 9)
            self.sector = (ahead - 90, ahead + 90) if abs(ahead) <= 90 else _CIRCLE

    def _excludes_some(self) -> bool:
        everywhere = self._facing(unit_vectors(*rings(_CIRCLE, _POLES, 10).T))
        return bool(np.abs(self._boxed(everywhere) - everywhere).max() > 1e-6)

    def _facing(self, vectors: NDArray) -> NDArray:
        return vectors if self._normal is None else vectors[vectors @ self._normal > -1e-9]

    def _boxed(self, vectors: NDArray) -> NDArray:
        angles = self.to_angles(vectors)
        return unit_vectors(
            angles[..., 0].clip(*self.sector), angles[..., 1].clip(*self.elevations)
        )

    @cached_property
    def _default_step(self) -> float:
        """Degrees between grid points: at most 2, and about four to a beamwidth."""
        wanted = np.degrees(0.4 / self._rates[0])
        step = next((step for step in (2.0, 1.5, 1.0, 0.5) if step <= wanted), wanted)
        area = solid_angle(self.sector, self.elevations)
        check_size(self.array, area * (self._rates[0] / _SCAN_SPACING) ** 2)
        finest = np.degrees(np.sqrt(1.05 * area / MAX_GRID_POINTS))
        return float(max(min(step, np.degrees(np.sqrt(area)) / 16), finest))

    @cached_property
    def grid(self) -> NDArray:
        if self._points is not None:
            return self._points
        points = rings(self.sector, self.elevations, self._default_step)
        if self._normal is None:
            return points
        return points[self.to_vectors(points) @ self._normal > -1e-9]

    @cached_property
    def grid_step(self) -> float:
        if self._points is None:
            return self._default_step
        gaps = self.distance(self.grid_vectors, self.grid_vectors[self.neighbours[:, 2]])
        return float(gaps.max())

    @cached_property
    def _widened(self) -> tuple[Sky, slice] | None:
        if not self._bounded:
            return None
        whole = Sky(self.array, None, None, self._aliases)
        if self._normal is not None:
            whole.sector, whole.elevations = _CIRCLE, _POLES
            whole._face(self._normal)
        try:
            others = whole.grid
        except ValueError:
            return None  # Too large an array to search beyond the user's bounds.
        vectors = whole.to_vectors(others)
        outside = self.distance(vectors, self._boxed(vectors)) > 0.3 * whole._default_step
        whole._points = whole.grid = np.vstack([self.grid, others[outside]])
        return whole, slice(len(self.grid))

    def to_vectors(self, angles: ArrayLike) -> NDArray:
        pairs = np.asarray(angles, dtype=float)
        return unit_vectors(pairs[..., 0], pairs[..., 1])

    def to_angles(self, vectors: NDArray) -> NDArray:
        angles = azimuth_elevation(vectors)
        angles[..., 0] = into_sector(angles[..., 0], self.sector)
        return angles

    def _steering_arguments(self, vectors: NDArray) -> tuple:
        return tuple(self.to_angles(vectors).T)

    def _inset(self, vectors: NDArray, margin: float) -> NDArray:
        return self._chart.move(vectors, self._chart.inset(vectors, margin))

    def coarse(self, spacing: float) -> NDArray:
        return self._spread(np.minimum(spacing / self._rates[:2], 0.35))

    def _spread(self, steps: NDArray) -> NDArray:
        """Cover the space, with steps along the array's longest and its second axis."""
        if isinstance(self._chart, DirectionCosines) and not self._bounded:
            check_size(self.array, 3.7 / steps.prod())
            return self._chart.lift(disc(steps))
        check_size(self.array, solid_angle(self.sector, self.elevations) / steps[0] ** 2)
        points = rings(self.sector, self.elevations, np.degrees(steps[0]))
        return self._facing(self.to_vectors(points))

    def tangents(self, vectors: NDArray) -> NDArray:
        return self._chart.tangents(vectors)

    def move(self, vectors: NDArray, steps: NDArray) -> NDArray:
        moved = self._chart.move(vectors, steps)
        return self._boxed(moved) if self._bounded else moved

    def clip(self, vectors: NDArray) -> NDArray:
        # A direction behind a flat array is heard as its mirror image.
        return self.move(vectors, np.zeros(2))

    @cached_property
    def _search_rates(self) -> NDArray:
        rates = np.maximum(self._rates, _SLOWEST_RATE)
        return rates * [1, 1, self._normal is None]

    @cached_property
    def _scan(self) -> tuple[NDArray, NDArray]:
        points = self._spread(_SCAN_SPACING / self._search_rates[:2])
        lattice = self._normal is not None and not self._bounded
        spread = points @ self._axes.T * self._search_rates if lattice else points
        return points, nearest_neighbours(spread, 6)

    @property
    def scan_points(self) -> NDArray:
        return self._scan[0] if self.whole is self else self.whole.scan_points

    @cached_property
    def neighbours(self) -> NDArray:
        """The indices of each grid point's nearest others, of shape (n_grid, 8)."""
        return nearest_neighbours(self.grid_vectors, 8)

    def peaks(self, spectra: NDArray, n_peaks: int) -> tuple[NDArray, NDArray]:
        return find_mesh_peaks(spectra, self.grid_vectors, self.neighbours, n_peaks)

    def _ascent(self, objective: Objective) -> Ascent:
        return Ascent(self._chart, self._axes.T * self._search_rates**2 @ self._axes, objective)

    def refine(self, vectors: NDArray, objective: Objective) -> NDArray:
        return self.clip(self._ascent(objective).run(vectors)[0])

    def _summits(
        self, values: NDArray, objective: Objective, counts: NDArray, among: NDArray | None = None
    ) -> NDArray:
        ascent, width = self._ascent(objective), max(1, counts.max())
        # A coarse scan misjudges heights a little, so a few more peaks are climbed than are kept.
        starts, heights = find_mesh_peaks(values, *self._scan, 2 * width + 2, among)
        last = take_sources(heights, np.maximum(counts - 1, 0)[:, None])
        slack = 0.2 * (heights[:, :1] - values.min(axis=1, keepdims=True))
        spare = np.arange(starts.shape[1]) >= (2 * counts + 2 * (counts > 0))[:, None]
        starts[spare | (heights < last - slack)] = np.nan
        tops, heights, ridges = ascent.run(starts)
        # Two peaks within a scan step of each other show as one, on a ridge.
        ridges[counts < 2] = np.nan
        ridges[np.arange(ridges.shape[1]) >= counts[:, None]] = np.nan
        if not np.isnan(ridges).all():
            # Among three or more, one may also hide closer in, or past a neighbour.
            crowded = np.where(counts[:, None, None] > 2, ridges, np.nan)
            steps = [_BESIDE * ridges, _BESIDE / 2 * crowded, 1.8 * _BESIDE * crowded]
            beside = [
                self._chart.move(tops[:, :width], side * step[:, :width])
                for step in steps[: 3 if width > 2 else 1]
                for side in (1, -1)
            ]
            more, more_heights, _ = ascent.run(np.hstack(beside))
            tops, heights = np.hstack([tops, more]), np.hstack([heights, more_heights])
        order = np.argsort(-heights, axis=1)[:, : max(1, (~np.isnan(heights)).sum(axis=1).max())]
        tops = take_sources(tops, order)
        kept = ~np.isnan(tops[..., 0]) & ~self._repeated(tops, ascent.metric)
        tops = compact(tops, kept & (kept.cumsum(axis=1) <= counts[:, None]), width)
        return self._boxed(tops) if self._bounded else tops

    def _repeated(self, tops: NDArray, metric: NDArray) -> NDArray:
        """Whether each peak is a higher one again, or its alias from beyond the horizon."""
        gaps = tops[:, :, None] - tops[:, None]
        apart = ((gaps @ metric) * gaps).sum(axis=-1)
        same = apart < 0.02**2
        if self._aliases:
            on_horizon = False if self._normal is None else tops @ self._normal < 1e-6
            alike = np.where(on_horizon, LOOK_ALIKE, 0.9999)[..., None]
            same |= (self.overlap(tops, tops) > alike) & (apart > 4)
        return (same & np.tri(tops.shape[1], k=-1, dtype=bool)).any(axis=2)

    def warn_if_ambiguous(self) -> None:
        if self._aliases:
            warn_of_twins_in_sky(self)
