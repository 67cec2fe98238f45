"""Where directions are drawn: a sector of azimuths, or a part of the sphere."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..arrays import SensorArray
from ..directions import DirectionSpace, azimuth_elevation, direction_space, unit_vectors
from ._ranges import Range, draw, ends

_REDRAWS = 100


def uniform_elevations(rng: np.random.Generator, limits: Range, shape: tuple[int, ...]) -> NDArray:
    """Draw elevations that, with uniform azimuths, are uniform over the sphere's area."""
    low, high = ends(limits)
    sines = rng.uniform(np.sin(np.radians(low)), np.sin(np.radians(high)), shape)
    return np.clip(np.degrees(np.arcsin(sines)), low, high)


@dataclass(frozen=True)
class Sector:
    """Directions that are one azimuth each, in the x-y plane or at a fixed elevation."""

    array: SensorArray
    azimuths: Range
    elevation: float | None

    def steering(self, directions: NDArray) -> NDArray:
        """Return the array's response to directions of shape (n_scenes, width)."""
        if self.elevation is None:
            return self.array.steering(directions)
        return self.array.steering(directions, np.full_like(directions, self.elevation))

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> NDArray:
        """Draw uniformly."""
        return draw(rng, self.azimuths, shape)

    def complete(self, rng: np.random.Generator, azimuths: NDArray) -> NDArray:
        """Return the azimuths, which lack nothing."""
        return azimuths

    def contains(self, directions: NDArray) -> NDArray:
        """Mark the directions inside."""
        low, high = ends(self.azimuths)
        return (low <= directions) & (directions <= high)

    def draw_near(
        self, rng: np.random.Generator, centre: NDArray, near: NDArray, reach: float, width: int
    ) -> NDArray:
        """Draw inside, and in the ``near`` scenes within ``reach`` degrees of ``centre``."""
        low, high = ends(self.azimuths)
        # A whole circle has no ends to stop at.
        limits = (-np.inf, np.inf) if self._closes else (low, high)
        start = np.where(near[:, None], np.clip(centre - reach, *limits), low)
        stop = np.where(near[:, None], np.clip(centre + reach, *limits), high)
        return self._wrapped(start + (stop - start) * rng.random((len(near), width)))

    def partners(self, rng: np.random.Generator, directions: NDArray, gaps: NDArray) -> NDArray:
        """Return a direction ``gaps`` degrees from each, on a random side."""
        return self._wrapped(directions + gaps * rng.choice([-1, 1], len(gaps)))

    def within_phase(self, rng: np.random.Generator, centres: NDArray, phase: float) -> NDArray:
        """Move each direction by up to this RMS phase across the array, in radians."""
        axes, spreads = _principal_axes(self.array.positions[:, :2])
        rate = 2 * np.pi * spreads[0] * np.cos(np.radians(self.elevation or 0))
        steps = rng.uniform(-1, 1, (*centres.shape, 1)) * phase / rate
        if len(axes) == 2:
            return self._wrapped(centres + np.degrees(steps[..., 0]))
        moved = _shift_cosines(unit_vectors(centres, 0)[..., :2], axes, steps)
        turn = np.degrees(np.arctan2(moved[..., 1], moved[..., 0])) - centres
        return centres + (turn + 180) % 360 - 180

    @property
    def _closes(self) -> bool:
        # A ULA cannot tell front from back, so ±180° is no place where its directions meet.
        is_line = len(_principal_axes(self.array.positions[:, :2])[0]) == 1
        return bool(np.ptp(self.azimuths) == 360) and not is_line

    def _wrapped(self, directions: NDArray) -> NDArray:
        if not self._closes:
            return directions
        low = ends(self.azimuths)[0]
        return np.where(self.contains(directions), directions, (directions - low) % 360 + low)


@dataclass(frozen=True)
class Sky:
    """Directions that are an azimuth and an elevation, on their last axis.

    With ``space``, they also keep inside that, which is one side of a tilted array.
    """

    array: SensorArray
    azimuths: Range
    elevations: Range
    space: DirectionSpace | None = None

    def steering(self, directions: NDArray) -> NDArray:
        """Return the array's response to directions of shape (n_scenes, width, 2)."""
        return self.array.steering(directions[..., 0], directions[..., 1])

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> NDArray:
        """Draw uniformly over the area."""
        return self.complete(rng, np.full(shape, np.nan))

    def complete(self, rng: np.random.Generator, azimuths: NDArray) -> NDArray:
        """Draw an elevation for each azimuth, and the azimuth too where it is NaN."""
        directions = np.empty((*azimuths.shape, 2))
        missing = np.ones(azimuths.shape, bool)
        for _ in range(_REDRAWS):
            given = azimuths[missing]
            drawn = np.where(np.isnan(given), draw(rng, self.azimuths, given.shape), given)
            heights = uniform_elevations(rng, self.elevations, given.shape)
            directions[missing] = np.column_stack([drawn, heights])
            missing = ~self._in_front(directions)
            if not missing.any():
                return directions
        raise ValueError(
            "These azimuths lie mostly behind the array's plane, which elevation=True leaves out. "
            "Give elevation as (low, high), or other azimuths."
        )

    def contains(self, directions: NDArray) -> NDArray:
        """Mark the directions inside."""
        (start, stop), (low, high) = ends(self.azimuths), ends(self.elevations)
        azimuths, elevations = directions[..., 0], directions[..., 1]
        inside = ((azimuths - start) % 360 <= stop - start) & self._in_front(directions)
        return inside & (low <= elevations) & (elevations <= high)

    def draw_near(
        self, rng: np.random.Generator, centre: NDArray, near: NDArray, reach: float, width: int
    ) -> NDArray:
        """Draw inside, and in the ``near`` scenes within ``reach`` degrees of ``centre``."""
        directions = self.draw(rng, (len(near), width))
        (start, stop), (low, high) = ends(self.azimuths), ends(self.elevations)
        missing = np.repeat(near[:, None], width, axis=1)
        centres = np.broadcast_to(centre, directions.shape)
        for _ in range(_REDRAWS):
            lowest = np.cos(np.radians(min(reach, 180)))
            gaps = np.degrees(np.arccos(rng.uniform(lowest, 1, missing.sum())))
            directions[missing] = self.partners(rng, centres[missing], gaps)
            missing &= ~self.contains(directions)
            if not missing.any():
                return directions
        # The centre is outside, or the field is a sliver: stop at its edge, as a sector does.
        directions[missing] = np.clip(directions[missing], (start, low), (stop, high))
        return directions

    def partners(self, rng: np.random.Generator, directions: NDArray, gaps: NDArray) -> NDArray:
        """Return a direction ``gaps`` degrees from each, on a random side."""
        side = rng.uniform(0, 2 * np.pi, gaps.shape)
        sideways = _along_sphere(directions, np.stack([np.cos(side), np.sin(side)], axis=-1))
        turn = np.radians(gaps)[..., None]
        return self._directions(np.cos(turn) * _vectors(directions) + np.sin(turn) * sideways)

    def within_phase(self, rng: np.random.Generator, centres: NDArray, phase: float) -> NDArray:
        """Move each direction by up to this RMS phase across the array, along each of two axes."""
        axes, spreads = _principal_axes(self.array.xyz)
        steps = rng.uniform(-1, 1, centres.shape) * phase / (2 * np.pi * spreads[0])
        if len(axes) == 3:
            return self._directions(_vectors(centres) + _along_sphere(centres, steps))
        return self._directions(_shift_cosines(_vectors(centres), axes, steps[..., : len(axes)]))

    def shifted(self, directions: NDArray, offsets: NDArray) -> NDArray:
        """Add offsets to both angles; an elevation that passes a pole comes down the other side."""
        return self._directions(_vectors(directions + offsets))

    def _in_front(self, directions: NDArray) -> NDArray:
        if self.space is None or not directions.size:
            return np.ones(directions.shape[:-1], bool)
        vectors = _vectors(directions)
        return self.space.distance(vectors, self.space.clip(vectors)) < 1e-4

    def _directions(self, vectors: NDArray) -> NDArray:
        directions, middle = azimuth_elevation(vectors), np.mean(self.azimuths)
        directions[..., 0] = (directions[..., 0] - middle + 180) % 360 - 180 + middle
        return directions


def whole_sky(array: SensorArray) -> Sky:
    """Return all the directions that the array tells apart. A line is refused."""
    space = direction_space(array, elevation=True)
    return Sky(array, space.sector, space.elevations, space)


def _vectors(directions: NDArray) -> NDArray:
    return unit_vectors(directions[..., 0], directions[..., 1])


def _along_sphere(directions: NDArray, steps: NDArray) -> NDArray:
    """Return the tangent vectors with these parts towards more azimuth and more elevation."""
    azimuths, elevations = directions[..., 0], directions[..., 1]
    across, up = unit_vectors(azimuths + 90, 0), unit_vectors(azimuths, elevations + 90)
    return steps[..., :1] * across + steps[..., 1:] * up


def _principal_axes(positions: NDArray) -> tuple[NDArray, NDArray]:
    """Return the axes that the sensors spread along, as rows, and the RMS spreads, widest first."""
    # Rounding keeps a square grid's axes along its sides.
    variances, axes = np.linalg.eigh(np.cov(positions.T, bias=True).round(12))
    spread = variances > 1e-10 * variances[-1]
    return axes.T[spread][::-1], np.sqrt(variances[spread][::-1])


def _shift_cosines(vectors: NDArray, axes: NDArray, steps: NDArray) -> NDArray:
    """Add steps to unit vectors' cosines with some axes, keeping their side of those axes."""
    cosines = vectors @ axes.T
    rest = vectors - cosines @ axes
    length = np.linalg.norm(rest, axis=-1, keepdims=True)
    side = np.where(length > 1e-9, rest / np.maximum(length, 1e-9), np.linalg.svd(axes)[2][-1])
    cosines = cosines + steps
    cosines /= np.maximum(1, np.linalg.norm(cosines, axis=-1, keepdims=True))
    return cosines @ axes + side * np.sqrt(np.maximum(0, 1 - (cosines**2).sum(-1, keepdims=True)))
