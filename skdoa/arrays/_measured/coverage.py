"""Where a sweep has data: the empty caps of the sphere between its directions."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._sphere import angle_between, azimuth_elevation, unit_vectors

# Degrees. A gap is a hole if its radius is over twice the usual one, within these limits.
_HOLE_RADII = (15.5, 30.5)
# Degrees past a sweep's last direction, and off its one elevation, that still count as covered.
_MARGIN, _OFF_PLANE = 5.0, 15.0
# Labels whose elevations differ by fewer degrees are a sweep of azimuth alone.
_LEVEL = 1.0


class Gaps(NamedTuple):
    """Holes as rows of a centre and a radius; the centres of other gaps; and the usual step."""

    holes: NDArray
    between: NDArray
    step: float


def one_elevation(directions: NDArray) -> float | None:
    """Return the degrees of elevation that unit vectors share, if they do."""
    rise = azimuth_elevation(directions)[:, 1]
    return float(rise.mean()) if np.ptp(rise) < _LEVEL else None


def find_gaps(directions: NDArray) -> Gaps:
    """Return the gaps between distinct unit vectors."""
    elevation = one_elevation(directions)
    if elevation is None:
        centres, radii = _empty_caps(directions)
        caps = np.empty((0, 4))
    else:
        turn = np.sort(azimuth_elevation(directions)[:, 0])
        centres = unit_vectors(turn + np.diff(turn, append=turn[0] + 360) / 2, elevation)
        radii = angle_between(centres, unit_vectors(turn, elevation))
        caps = np.array([[0, 0, z, 90 - z * elevation - _OFF_PLANE] for z in (1, -1)])
    usual = float(np.percentile(radii, 70, method="lower"))
    is_hole = radii > np.clip(2.05 * usual, *_HOLE_RADII)
    holes = np.column_stack([centres, radii - _MARGIN])[is_hole]
    between = directions if is_hole.all() else centres[~is_hole]
    holes = np.unique(np.vstack([holes, caps[caps[:, 3] > 0]]).round(3), axis=0)
    return Gaps(holes, between, 2 * usual)


def _empty_caps(directions: NDArray) -> tuple[NDArray, NDArray]:
    """Return the circles round the spherical Delaunay triangles, which are the hull's faces."""
    from scipy.spatial import ConvexHull

    # Too few points, or points in one plane, have no hull until they are shaken.
    points = np.tile(directions, (-(-4 // len(directions)), 1))
    points = points + 1e-6 * np.random.default_rng(0).normal(size=points.shape)
    planes = ConvexHull(points / np.linalg.norm(points, axis=1, keepdims=True)).equations
    return planes[:, :3], np.degrees(np.arccos(np.clip(-planes[:, 3], -1, 1)))


def outside(holes: NDArray, vectors: NDArray) -> NDArray:
    """Mark the unit vectors (..., 3) that lie in no hole."""
    return ~(vectors @ holes[:, :3].T > np.cos(np.radians(holes[:, 3]))).any(axis=-1)
