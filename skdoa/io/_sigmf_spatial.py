"""SigMF's ``spatial`` extension. Its axes are ours: x is boresight, y is left, and z is up."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._recording import Recording

GEOMETRY, CHANNEL_INDEX = "spatial:element_geometry", "spatial:channel_index"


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


def heading(capture: dict[str, Any]) -> float | None:
    """Return the compass heading of +x, unless the array is tilted, when one angle is too few."""
    bearing = capture.get("spatial:aperture_bearing") or {}
    if bearing.get("elevation") or capture.get("spatial:aperture_rotation", 0) % 360:
        return None
    azimuth = bearing.get("azimuth", capture.get("spatial:aperture_azimuth"))
    return None if azimuth is None else float(azimuth)


def aligned(recording: Recording, capture: dict[str, Any]) -> Recording:
    """Undo a capture's stated phase offset."""
    degrees = np.array(capture.get("spatial:phase_offset") or 0, float)
    if not degrees.any():
        return recording
    if not recording.is_complex:
        raise ValueError("it gives a phase offset for real samples. Convert them to IQ first.")
    turn = np.exp(-1j * np.radians(degrees)).reshape(-1, 1)
    return recording.map(lambda block: block * turn.astype(block.dtype))
