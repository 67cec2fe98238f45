"""Warnings about what an array cannot tell apart."""

from __future__ import annotations

import warnings

import numpy as np
from numpy.typing import NDArray

from .._validation import chunks, count_angles
from ..arrays import AmbiguityWarning, SensorArray, is_plain_ula
from ._space import LOOK_ALIKE, DirectionSpace

# Towards the faces, edges and corners of a cube.
_COMPASS = np.delete(np.indices((3, 3, 3)).reshape(3, -1).T - 1.0, 13, axis=0)
_NEAR_AXIS = np.cos(np.radians(25))


def _warn_of_twins(first: str, second: str) -> None:
    warnings.warn(
        f"The grid is ambiguous for this array: {first} and {second} look alike (aliasing), so "
        "either may be reported. Narrow the grid, or use a closer spacing.",
        AmbiguityWarning,
        stacklevel=5,
    )


def warn_of_twins_on_arc(space: DirectionSpace, spared: NDArray) -> None:
    """Warn if two separate azimuths inside the grid have one steering vector.

    Those near the ``spared`` vectors are left to `warn_of_reversals`.
    """
    inner = space.grid[1:-1]
    counted = ~(space.grid_vectors[1:-1] @ spared.T > _NEAR_AXIS).any(axis=1)
    steering = space.steering(space.grid_vectors[1:-1])
    steering = steering / (np.linalg.norm(steering, axis=0) + 1e-300)
    # Path length along the array manifold tells a repeat from a mere neighbour.
    overlap = np.abs((steering[:, 1:].conj() * steering[:, :-1]).sum(axis=0))
    stride = np.arccos(np.clip(overlap, 0, 1))
    travelled = np.concatenate([[0], np.cumsum(stride)])
    probes = np.unique(np.linspace(0, len(inner) - 1, 181).astype(int))
    for rows in chunks(len(probes), len(inner)):
        probe = probes[rows]
        distance = np.arccos(np.clip(np.abs(steering[:, probe].conj().T @ steering), 0, 1))
        apart = np.abs(travelled[probe, None] - travelled)
        if space.period is not None:
            apart = np.minimum(apart, travelled[-1] - apart)
        tolerance = min(0.6 * stride.max(initial=0), 0.15)
        alike = (distance <= tolerance) & (apart > 0.2 + 4 * tolerance)
        twins = np.argwhere(alike & (counted[probe, None] | counted))
        if len(twins):
            return _warn_of_twins(f"{inner[probe[twins[0, 0]]]:.1f}°", f"{inner[twins[0, 1]]:.1f}°")


def warn_of_reversals(space: DirectionSpace, vectors: NDArray, axes: NDArray) -> None:
    """Warn if an estimate near one of the axes may belong at that axis's other end."""
    vectors = vectors[:, : count_angles(vectors).max()]
    scene, source, axis = np.nonzero(vectors @ axes.T > _NEAR_AXIS)
    for part in chunks(len(scene), space.array.n_sensors):
        near, along = vectors[scene[part], source[part]], axes[axis[part]]
        mirrored = near - 2 * (near * along).sum(axis=1, keepdims=True) * along
        likeness = space.overlap(near[:, None], mirrored[:, None])[:, 0, 0]
        both_reported = (space.distance(vectors[scene[part]], mirrored[:, None]) < 10).any(axis=1)
        doubtful = likeness > np.where(both_reported, LOOK_ALIKE, 0.998)
        if doubtful.any():
            first, second = space.to_angles(np.stack([near, mirrored])[:, doubtful.argmax()])
            warnings.warn(
                f"At half-wavelength spacing, {first:.1f}° and {second:.1f}° look alike to this "
                f"array (aliasing), so the source in scene {scene[part][doubtful.argmax()]} may "
                "be at either. If you know the sector that holds it, pass that as the grid.",
                AmbiguityWarning,
                stacklevel=5,
            )
            return


def warn_of_twins_in_sky(space: DirectionSpace) -> None:
    """Warn if directions of the space have grating lobes inside it."""
    points = space.coarse(0.6)
    # Aliases show first at the edges, where the two directions are furthest apart.
    outermost = points[(points @ _COMPASS.T).argmax(axis=0)]
    probes = np.vstack([outermost, points[:: len(points) // 8 + 1]])
    likeness = np.hstack(
        [space.overlap(probes, points[part]) for part in chunks(len(points), space.array.n_sensors)]
    )
    far = space.phase_distance(probes[:, None], points) > 2
    starts = points[(likeness * far).argmax(axis=1)][:, None]
    twins = space.clip(
        space.whole.refine(starts, lambda at, rows: space.overlap(probes[rows, None], at)[:, 0])
    )
    alike = space.overlap(probes[:, None], twins)[:, 0, 0] > 0.999
    alike &= space.phase_distance(probes, twins[:, 0]) > 2
    # Opposite horizons are one direction at half-wavelength spacing, as the ends of a line are.
    alike &= space.distance(probes, -twins[:, 0]) > 20
    if alike.any():
        pair = space.to_angles(np.stack([probes, twins[:, 0]], axis=1)[alike.argmax()])
        _warn_of_twins(*(f"(azimuth {a:.0f}°, elevation {e:.0f}°)" for a, e in pair))


def warn_if_aliased(array: SensorArray, angles: NDArray) -> None:
    """Warn if an estimate could be the alias of a source outside the field of view."""
    if not is_plain_ula(array) or array.spacing <= 0.5:
        return
    frequency = array.to_frequency(angles[~np.isnan(angles)])
    twin = frequency - np.sign(frequency)
    if ((np.abs(twin) <= array.spacing) & (frequency != 0)).any() or array.spacing >= 1:
        warnings.warn(
            f"At a spacing of {array.spacing:g} wavelengths, sources beyond "
            f"±{array.field_of_view[1]:.1f}° alias into that field of view, so these angles are "
            "ambiguous. If you know the sector that holds the sources, pass it as the grid.",
            AmbiguityWarning,
            stacklevel=4,
        )
