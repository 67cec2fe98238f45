"""Ideal geometries in plain types."""

from __future__ import annotations

from typing import Any

from ._geometries import UCA, ULA, URA, SensorArray

# Each geometry by an argument that tells it from those after it.
_GEOMETRIES: dict[str, Any] = {"n_x": URA, "radius": UCA, "spacing": ULA, "positions": SensorArray}


def geometry_to_json(array: SensorArray) -> dict[str, Any]:
    """Describe an ideal array. A subclass is described as the class that it extends."""
    kind = next(kind for kind in _GEOMETRIES.values() if isinstance(array, kind))
    if kind(**kind._arguments(array)) != array:
        kind = SensorArray
    return {"geometry": kind.__name__, **kind._arguments(array)}


def geometry_from_json(description: dict[str, Any]) -> SensorArray:
    """Rebuild what `geometry_to_json` described."""
    # Older files name a subclass, beside the arguments of the class that it extended.
    arguments = {name: value for name, value in description.items() if name != "geometry"}
    for telling, kind in _GEOMETRIES.items():
        if telling in arguments:
            return kind(**arguments)
    raise ValueError(f"The geometry {description.get('geometry')!r} is unknown.")
