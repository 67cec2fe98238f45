"""Warnings about what an array cannot tell apart."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .._validation import chunks, count_angles
from .._wording import either, option, warn
from ..arrays import AmbiguityWarning, SensorArray, is_plain_ula
from ._space import LOOK_ALIKE, DirectionSpace

# Towards the faces, edges and corners of a cube.
_COMPASS = np.delete(np.indices((3, 3, 3)).reshape(3, -1).T - 1.0, 13, axis=0)
_NEAR_AXIS = np.cos(np.radians(25))


def _warn_of_twins(first: str, second: str) -> None:
    warn(
        f"The grid is ambiguous for this array: {first} and {second} look alike (aliasing), so "
        f"either may be reported. Narrow the {option('grid')}, or use a closer spacing.",
        AmbiguityWarning,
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


def find_reversals(space: DirectionSpace, angles: NDArray) -> dict[int, str]:
    """Describe, by scene, the estimates that the array hears as it hears the opposite direction."""
    axes, found = getattr(space, "_reversible_axes", ()), {}
    if not len(axes):
        return {}
    vectors = space.to_vectors(angles[:, : count_angles(angles).max()])
    scene, source, axis = np.nonzero(vectors @ np.transpose(axes) > _NEAR_AXIS)
    for part in chunks(len(scene), space.array.n_sensors):
        near, along = vectors[scene[part], source[part]], np.asarray(axes)[axis[part]]
        mirrored = near - 2 * (near * along).sum(axis=1, keepdims=True) * along
        likeness = space.overlap(near[:, None], mirrored[:, None])[:, 0, 0]
        both_reported = (space.distance(vectors[scene[part]], mirrored[:, None]) < 10).any(axis=1)
        doubtful = likeness > np.where(both_reported, LOOK_ALIKE, 0.998)
        pairs = space.to_angles(np.stack([near, mirrored], axis=1)[doubtful])
        for row, (first, second) in zip(scene[part][doubtful].tolist(), pairs, strict=True):
            found[row] = (
                f"{first:.1f}° and {second:.1f}° look alike to this array at half-wavelength "
                "spacing (aliasing), so the source may be at either"
            )
    return found


def find_aliases(array: SensorArray, angles: NDArray) -> dict[int, str]:
    """Describe, by scene, the estimates that could be aliases from outside the field of view."""
    array = array._drawn
    if not is_plain_ula(array) or array.spacing <= 0.5:
        return {}
    frequency = array.to_frequency(angles).reshape(len(angles), -1)
    folded = (np.abs(frequency - np.sign(frequency)) <= array.spacing) & (frequency != 0)
    clause = (
        f"the angles are ambiguous: at a spacing of {array.spacing:g} wavelengths, sources beyond "
        f"±{array.field_of_view[1]:.1f}° alias into that field of view"
    )
    return dict.fromkeys(np.flatnonzero(folded.any(axis=1) | (array.spacing >= 1)).tolist(), clause)


def _warn_of_first(findings: dict[int, str]) -> None:
    for scene, clause in list(findings.items())[:1]:
        remedy = either("pass it as the grid", "give it as --grid LOW HIGH")
        warn(f"In scene {scene}, {clause}. If you know the sector, {remedy}.", AmbiguityWarning)


def warn_of_reversals(space: DirectionSpace, angles: NDArray) -> None:
    """Warn if an estimate near one of the space's axes may belong at that axis's other end."""
    _warn_of_first(find_reversals(space, angles))


def warn_if_aliased(array: SensorArray, angles: NDArray) -> None:
    """Warn if an estimate could be the alias of a source outside the field of view."""
    _warn_of_first(find_aliases(array, np.atleast_1d(angles)))
