"""SigMF's ``spatial`` extension. Its axes are ours: x is boresight, y is left, and z is up."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._validation import check_number
from ._recording import Recording

GEOMETRY, CHANNEL_INDEX = "spatial:element_geometry", "spatial:channel_index"
_AZIMUTH, _BEARING, _ROTATION = (
    f"spatial:aperture_{name}" for name in ("azimuth", "bearing", "rotation")
)


def check_extensions(facts: dict[str, Any]) -> None:
    """Refuse a file that cannot be understood without an extension that we lack."""
    declared = facts.get("core:extensions") or []
    if isinstance(declared, dict):
        # Before version 1.0, each name held "optional" or the version required.
        declared = [{"name": name, "optional": v == "optional"} for name, v in declared.items()]
    for extension in declared:
        if extension.get("optional") is False and extension["name"] != "spatial":
            raise ValueError(
                f"it requires the SigMF extension {extension['name']!r}, which skdoa lacks. If its "
                'samples can be read without it, mark it "optional": true.'
            )


def element_positions(geometry: list[Any], first: int, n_channels: int) -> NDArray:
    """Return the metres of the channels from number ``first``, with NaN where they are unknown."""
    if len(geometry) != n_channels:
        geometry = geometry[first : first + n_channels]
    positions = np.full((n_channels, 3), np.nan)
    for position, element in zip(positions, geometry, strict=False):
        point = element.get("point") if isinstance(element, dict) else element
        if point is not None and len(point) in (2, 3):
            position[:] = [*point, 0][:3]
    return positions


def attitude(capture: dict[str, Any]) -> tuple[float | None, tuple[float, float]]:
    """Return boresight's compass heading; and its elevation, with the rotation about it."""
    bearing = capture.get(_BEARING) or {}
    azimuth = bearing.get("azimuth", capture.get(_AZIMUTH))
    for angle in azimuth, bearing.get("elevation"), capture.get(_ROTATION):
        check_number(angle, "an aperture's angle", optional=True)
    tilt = float(bearing.get("elevation") or 0), float(capture.get(_ROTATION) or 0) % 360
    return None if azimuth is None else float(azimuth), tilt


def carry_tilt_forward(captures: list[dict[str, Any]]) -> None:
    """Keep the mounting where a capture does not restate it. A heading may have gone stale."""
    for before, capture in itertools.pairwise(captures):
        if not capture.keys() & {_AZIMUTH, _BEARING, _ROTATION} and any(
            tilt := attitude(before)[1]
        ):
            capture |= {_BEARING: {"elevation": tilt[0]}, _ROTATION: tilt[1]}


def levelled(positions: NDArray, tilt: tuple[float, float]) -> NDArray:
    """Return an aperture's positions as mounted: rotated about +x, and then +x raised."""
    if not any(tilt):
        return positions
    # Rounded, so that a flat array that is upside down stays flat.
    raised, rotated = np.exp(1j * np.radians(tilt)).round(15)
    x, y, z = positions.T
    yz = (y + 1j * z) * rotated
    xz = (x + 1j * yz.imag) * raised
    return np.column_stack([xz.real, yz.real, xz.imag]) + 0.0


def aligned(recording: Recording, capture: dict[str, Any]) -> Recording:
    """Undo a capture's stated phase offset."""
    degrees = np.array(capture.get("spatial:phase_offset") or 0, float)
    if not degrees.any():
        return recording
    if not recording.is_complex:
        raise ValueError("it gives a phase offset for real samples. Convert them to IQ first.")
    turn = np.exp(-1j * np.radians(degrees)).reshape(-1, 1)
    return recording.map(lambda block: block * turn.astype(block.dtype))
