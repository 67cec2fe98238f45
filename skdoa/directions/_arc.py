"""Azimuth alone: a sector or a full circle, at one elevation."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._algebra import clip
from .._sphere import unit_vectors
from .._validation import MAX_GRID_POINTS
from .._wording import either
from ..arrays import SensorArray, is_plain_ula
from ..peaks import find_peaks, refine_peaks
from ._ambiguity import warn_of_reversals, warn_of_twins_on_arc
from ._space import DirectionSpace, Objective

_QUARTER_TURN = np.array([[0.0, 1, 0], [-1, 0, 0], [0, 0, 0]])


def check_grid(grid: ArrayLike) -> NDArray:
    """Return a user's grid as ascending float degrees."""
    if np.size(grid) > MAX_GRID_POINTS:
        raise ValueError(f"grid has {np.size(grid)} points; the limit is {MAX_GRID_POINTS}.")
    angles = np.array(grid, dtype=float)
    if angles.ndim != 1 or len(angles) < 3 or not np.isfinite(angles).all():
        raise ValueError(
            "grid must be a 1-D list of at least 3 finite angles, in degrees. Pairs of azimuth "
            "and elevation need elevation=True."
        )
    if (np.diff(angles) <= 0).any() or angles[-1] - angles[0] > 360:
        raise ValueError("grid must ascend, without repeats, over at most 360 degrees.")
    return angles


def sector_of(grid: NDArray) -> tuple[float, float]:
    """Return a grid's ends, which are 360° apart if it comes within a step of its start."""
    closed = 360 - (grid[-1] - grid[0]) <= np.diff(grid).max() * 1.001
    return float(grid[0]), float(grid[0] + 360 if closed else grid[-1])


class Arc(DirectionSpace):
    """Azimuths at one elevation."""

    n_angles = 1
    _is_whole = False

    def __init__(
        self, array: SensorArray, grid: ArrayLike | None, elevation: float | None, aliases: bool
    ) -> None:
        super().__init__(array, aliases)
        if elevation is not None and abs(elevation) > 89.9:
            raise ValueError(
                f"At an elevation of {elevation:g}° every azimuth is one direction. To search near "
                f"the pole, use {either('elevation=True', '--elevation')} or a range."
            )
        self._elevation, self.elevations = elevation, (elevation or 0.0,) * 2
        self._level = float(np.cos(np.radians(elevation or 0)))
        # From an elevation, azimuth sees the array shrunk.
        self._seen = SensorArray(array.xyz * [self._level, self._level, 1]) if elevation else array
        low, high = self._field = self._seen.field_of_view
        extents, axes = np.linalg.eigh(self.phase_metric[:2, :2])
        is_line = extents[0] <= 1e-12 * extents[1]
        normal = round(float(np.degrees(np.arctan2(axes[1, 0], axes[0, 0]))), 6)
        if is_line and not aliases:
            self._field = ((low + high) / 2 - 90, (low + high) / 2 + 90)
        self._given = None if grid is None else check_grid(grid)
        self.sector = self._field if self._given is None else sector_of(self._given)
        middle = sum(self.sector) / 2
        broadside = normal + 180 * round((middle - normal) / 180)
        one_side = max(abs(end - broadside) for end in self.sector) <= 90 + 1e-5
        self._broadside = broadside if is_line and one_side else None

    @cached_property
    def grid(self) -> NDArray:
        if self._given is not None:
            return self._given
        return self._seen.default_grid() if self._aliases else self._seen.default_grid(self._field)

    @cached_property
    def grid_step(self) -> float:
        return float(np.diff(self.grid).max() * self._level)

    @cached_property
    def period(self) -> float | None:
        # A line's whole field of view closes too: ±90° are one direction to a half-wavelength ULA,
        # and would otherwise turn a source near one end into two.
        low, high = self.sector
        if high - low >= 360 - 1e-9:
            return 360.0
        points = self.to_vectors([low, (low + high) / 2, high])
        _, middle, last = self.overlap(points[:1], points)[0]
        # A measured line's ends are alike to within its own error.
        alike = 1 - max(2e-9, min(4 * self.array.response_error, 0.1) ** 2)
        return high - low if self._aliases and last > alike > middle else None

    @cached_property
    def _widened(self) -> tuple[Arc, slice] | None:
        if self._given is None or self._is_whole or self.period is not None:
            return None
        low, high = self._surroundings()
        try:
            others = self._seen.default_grid((low, high))
        except ValueError:
            return None  # Too large an array to search beyond the user's sector.
        margin = 0.3 * (others[1] - others[0])
        before = others[others < self._given[0] - margin]
        grid = np.concatenate([before, self._given, others[others > self._given[-1] + margin]])
        if not len(self._given) < len(grid) <= MAX_GRID_POINTS:
            return None
        whole = Arc(self.array, grid, self._elevation, self._aliases)
        whole._is_whole = True
        return whole, slice(len(before), len(before) + len(self._given))

    def _surroundings(self) -> tuple[float, float]:
        """Return a sector around the user's that holds each of the array's responses once."""
        middle, half = sum(self.sector) / 2, (self._field[1] - self._field[0]) / 2
        if self._broadside is None or half > 90:
            return (middle - 180, middle + 180) if half > 90 else self.sector
        reach = np.sin(np.radians(half))
        centre = np.clip(np.mean(self._ends), reach - 1, 1 - reach)
        ends = np.degrees(np.arcsin(np.clip([centre - reach, centre + reach], -1, 1)))
        return self._broadside + ends[0], self._broadside + ends[1]

    @property
    def scan_points(self) -> NDArray:
        return self.whole.grid_vectors

    def to_vectors(self, angles: ArrayLike) -> NDArray:
        return unit_vectors(angles, self._elevation)

    def to_angles(self, vectors: NDArray) -> NDArray:
        azimuth = np.degrees(np.arctan2(vectors[..., 1], vectors[..., 0]))
        return into_sector(azimuth, self.sector)

    def _steering_arguments(self, vectors: NDArray) -> tuple:
        return self.to_angles(vectors), *(() if self._elevation is None else (self._elevation,))

    def _inset(self, vectors: NDArray, margin: float) -> NDArray:
        low, high = self._ends
        return self._at(self._coordinate(self.to_angles(vectors)).clip(low + margin, high - margin))

    def _coordinate(self, angles: ArrayLike) -> NDArray:
        if self._broadside is None:
            return np.radians(angles)
        return np.sin(np.radians(np.subtract(angles, self._broadside)))

    @cached_property
    def _ends(self) -> NDArray:
        return self._coordinate(self.sector)

    def _at(self, coordinate: NDArray) -> NDArray:
        if self._broadside is None:
            return self.to_vectors(np.degrees(coordinate))
        return self.to_vectors(self._broadside + np.degrees(np.arcsin(clip(coordinate, -1, 1))))

    def coarse(self, spacing: float) -> NDArray:
        outline = np.linspace(self._ends[0], self._ends[1], 129)
        points = self._at(outline)
        # A small array, or a thin one seen end on, still gets a point every 20° or so.
        strides = np.maximum(
            self.phase_distance(points[1:], points[:-1]) / spacing, np.diff(outline) / 0.35
        )
        travelled = np.concatenate([[0], strides.cumsum()])
        n_steps = max(2, int(np.ceil(travelled[-1])))
        check_size(self.array, n_steps)
        stops = np.linspace(0, travelled[-1], n_steps + 1)[: n_steps + (self.period is None)]
        return self._at(np.interp(stops, travelled, outline))

    def tangents(self, vectors: NDArray) -> NDArray:
        if self._broadside is None:
            return (vectors @ _QUARTER_TURN)[..., None, :]
        ahead = unit_vectors(self._broadside)
        along = ahead @ _QUARTER_TURN
        slope = (vectors @ along) / np.maximum(vectors @ ahead, 1e-2)
        return (self._level * (along - slope[..., None] * ahead))[..., None, :]

    def move(self, vectors: NDArray, steps: NDArray) -> NDArray:
        if self._broadside is None and self.period == 360:
            turn = np.arctan2(vectors[..., 1], vectors[..., 0]) + steps[..., 0]
            return self.to_vectors(np.degrees(turn))
        low, high = self._ends
        moved = self._coordinate(self.to_angles(vectors)) + steps[..., 0]
        inside = clip(moved, low, high)
        if self.period is not None:
            beyond = np.abs(moved - inside) > 1e-12
            inside = np.where(beyond, (moved - low) % (high - low) + low, inside)
        return self._at(inside)

    def clip(self, vectors: NDArray) -> NDArray:
        return self.to_vectors(self.to_angles(vectors).clip(*self.sector))

    def peaks(self, spectra: NDArray, n_peaks: int) -> tuple[NDArray, NDArray]:
        angles, heights = find_peaks(spectra, self.grid, n_peaks, period=self.period)
        return self.to_vectors(angles), heights

    def refine(self, vectors: NDArray, objective: Objective) -> NDArray:
        return self.to_vectors(self._climb(self.to_angles(vectors), objective))

    def _climb(self, angles: NDArray, objective: Objective) -> NDArray:
        def height(at: NDArray) -> NDArray:
            return objective(self.to_vectors(at), slice(None))

        return refine_peaks(angles, self.grid, height, period=self.period)

    def _summits(
        self, values: NDArray, objective: Objective, counts: NDArray, among: NDArray | None = None
    ) -> NDArray:
        return self.to_vectors(self._summit_angles(values, objective, counts, among))

    def search_angles(self, values: NDArray, objective: Objective, counts: NDArray) -> NDArray:
        if self.whole is not self:
            return super().search_angles(values, objective, counts)
        return self._summit_angles(values, objective, counts)

    def _summit_angles(
        self, values: NDArray, objective: Objective, counts: NDArray, among: NDArray | None = None
    ) -> NDArray:
        width = max(1, counts.max())
        angles = find_peaks(values, self.grid, width, period=self.period, among=among)[0]
        angles[np.arange(width) >= counts[:, None]] = np.nan
        return self._climb(angles, objective)

    def warn_if_ambiguous(self) -> None:
        if self._aliases and (self._given is not None or not is_plain_ula(self.array._drawn)):
            warn_of_twins_on_arc(self, self._reversible_axes)

    @cached_property
    def _reversible_axes(self) -> NDArray:
        """Vectors (n, 3) that a flat array at half-wavelength spacing hears as their opposites."""
        if not self._aliases or self._given is not None or self.period != 360:
            return np.empty((0, 3))
        respond = self.steering if self.array._drawn is self.array else self.array._drawn.response
        ahead, behind = (respond(self.to_vectors(self.grid + turn)) for turn in (0, 180))
        lengths = np.linalg.norm(ahead, axis=0) * np.linalg.norm(behind, axis=0)
        likeness = np.abs((ahead.conj() * behind).sum(axis=0)) / (lengths + 1e-300)
        angles, heights = find_peaks(likeness[None], self.grid, 8, period=360)
        return self.to_vectors(angles[heights > 0.999])

    def warn_if_reversible(self, angles: NDArray) -> None:
        warn_of_reversals(self, angles)


def into_sector(azimuth: NDArray, sector: tuple[float, float]) -> NDArray:
    """Add the turns that bring degrees nearest to a sector. A full circle includes its start."""
    start = (sector[0] + sector[1]) / 2 - 180 - 1e-9
    return azimuth - 360 * np.floor((azimuth - start) / 360)


def check_size(array: SensorArray, n_points: float) -> None:
    """Refuse a search that needs too many points."""
    if n_points > 4 * MAX_GRID_POINTS:
        raise ValueError(
            f"An aperture of {array.aperture:.0f} wavelengths needs over {4 * MAX_GRID_POINTS} "
            "search points. Check that positions are in wavelengths, or narrow the search."
        )
