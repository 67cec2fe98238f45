"""Geometries in plain types, for saved files."""

from __future__ import annotations

import hashlib
from typing import Any

from ._geometries import _PROBES, UCA, ULA, URA, SensorArray, has_own_steering

# Each geometry by an argument that tells it from those after it.
_GEOMETRIES: dict[str, Any] = {"n_x": URA, "radius": UCA, "spacing": ULA, "positions": SensorArray}


def array_to_json(array: SensorArray) -> dict[str, Any]:
    """Describe a geometry in plain types. A subclass is described as the class that it extends."""
    if has_own_steering(array):
        raise ValueError(
            f"A {type(array).__name__} cannot be saved: it has its own steering, and the file "
            "holds positions but no code. Use pickle or joblib.dump, which keep the class."
        )
    kind = next(kind for kind in _GEOMETRIES.values() if isinstance(array, kind))
    if kind(**kind._arguments(array)) != array:
        kind = SensorArray
    return {"geometry": kind.__name__, **kind._arguments(array)}


def array_from_json(description: dict[str, Any]) -> SensorArray:
    """Rebuild what `array_to_json` described."""
    # Older files name a subclass, beside the arguments of the class that it extended.
    arguments = {name: value for name, value in description.items() if name != "geometry"}
    for telling, kind in _GEOMETRIES.items():
        if telling in arguments:
            return kind(**arguments)
    raise ValueError(f"The geometry {description.get('geometry')!r} is unknown.")


def array_fingerprint(array: SensorArray) -> str:
    """Return text that tells arrays apart, also those that cannot be saved."""
    response = array.steering(_PROBES).round(9) + 0.0 if has_own_steering(array) else array.xyz
    return hashlib.sha256(array.xyz.tobytes() + response.tobytes()).hexdigest()[:16]
